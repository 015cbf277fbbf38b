"""Transform elements in two dimensions (the flexible structures thesis, section 2.4).

A round membrane under an axisymmetric load is an exact element. A rectangle, in bending or in plane
stress, is a sum of waves that each solve its equation, fitted at points of its edges. The thesis
leaves the choice of waves open: ours run in evenly spaced directions. It prints no data, so
densities, the membrane's radius and tension, the plate's rigidity and Young's modulus are all 1.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from flexible_transform import response
from scipy.linalg import orth, svdvals
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import argrelmin
from scipy.special import iv, kv

import weakhamcasadi as wh

# The radius of the patch on which the pressure acts, as in figure 2-11.
PATCH = 0.1
MODES, DURATION = 10, 3.0
POISSON = 0.3


def membrane(radii, s: np.ndarray) -> np.ndarray:
    """The deflection under a unit pressure on the patch, as (radii, s): eq. 2.87, integrated."""
    r = np.atleast_1d(radii)[:, None]
    source = PATCH * iv(1, s * PATCH) / s
    inside = (1 - s * PATCH * kv(1, s * PATCH) * iv(0, s * r)) / s**2
    outside = source * kv(0, s * np.maximum(r, PATCH))
    return np.where(r < PATCH, inside, outside) - source * kv(0, s) * iv(0, s * r) / iv(0, s)


def membrane_frequencies(count: int) -> np.ndarray:
    """The poles of the element: where the pressure that moves the centre by 1 passes zero."""

    def pressure(omega):
        return 1 / membrane(0.0, 1j * np.atleast_1d(omega))[0].real

    grid = np.arange(1, np.pi * count, 0.01)
    signs = np.sign(pressure(grid))
    changes = grid[np.flatnonzero(signs[:-1] != signs[1:])]
    found = np.array([brentq(lambda w: pressure(w)[0], low, low + 0.01) for low in changes])
    # The sign also changes through infinity, where the centre stands still.
    return found[np.abs(pressure(found)) < 1]


def pulse(radii, duration: float = 2.2, width: float = 0.02) -> tuple[np.ndarray, np.ndarray]:
    """The times and the deflections after a brief blow of unit impulse on the patch."""

    def blow(t: np.ndarray) -> np.ndarray:
        return 2 / width * np.sin(np.pi * t / width) ** 2 * (t < width)

    return response(partial(membrane, radii), blow, duration, steps=2**10)


def problem(count: int = MODES) -> wh.Problem:
    """A steady unit pressure has bent the membrane. Bring it to rest, flat, with the least effort.

    Each mode is measured so that the pressure drives it with a factor of 1.
    """
    omega = ca.DM(membrane_frequencies(count))
    eta, speed, pressure = ca.SX.sym("eta", count), ca.SX.sym("speed", count), ca.SX.sym("pressure")
    states, ode = ca.vertcat(eta, speed), ca.vertcat(speed, pressure - omega**2 * eta)
    ocp = wh.Problem()
    calm = ocp.phase({"x": states, "u": pressure, "ode": ode}, tf=DURATION)
    ocp.minimize(calm.integral(pressure**2 / 2))
    ocp.subject_to([calm.at_t0(eta) == omega**-2, calm.at_t0(speed) == 0, calm.at_tf(states) == 0])
    return ocp


def replay(sol: wh.Solution | None) -> tuple[np.ndarray, np.ndarray]:
    """The times and the exact centre, over twice the control's time. None lets go."""

    def change(t: np.ndarray) -> np.ndarray:
        pressure = 0 if sol is None else sol.value("pressure", np.minimum(t, DURATION))
        return pressure * (t < DURATION) - 1

    times, [centre] = response(partial(membrane, 0.0), change, 2 * DURATION, steps=2**12)
    return times, centre + PATCH**2 / 4 * (1 - 2 * np.log(PATCH))


class Waves(NamedTuple):
    """At each point, what each wave exp(α x + β y) gives, as (2, points, waves)."""

    displacements: np.ndarray
    forces: np.ndarray


def _waves(numbers, points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each wave number in turn and 32 directions: the waves' values at the points, and the
    factors that a derivative along the normal and along the edge brings, as (points, waves)."""
    angles = 2 * np.pi * np.arange(32) / 32
    exponents = np.kron(numbers, [np.cos(angles), np.sin(angles)])
    tangents = normals @ np.array([[0, 1], [-1, 0]])
    return np.exp(points @ exponents), normals @ exponents, tangents @ exponents


def bending(s: complex, points: np.ndarray, normals: np.ndarray) -> Waves:
    """Deflection and slope, with Kirchhoff's shear and the moment. α² + β² = ±j s (eq. 2.91)."""
    value, n, t = _waves(np.sqrt([1j * s, -1j * s]), points, normals)
    shear, moment = -n * (n**2 + (2 - POISSON) * t**2), n**2 + POISSON * t**2
    return Waves(np.array([value, n * value]), np.array([shear, moment]) * value)


def plane_stress(s: complex, points: np.ndarray, normals: np.ndarray) -> Waves:
    """Displacements and stresses, across the edge and along it.

    The roots of eq. 2.119 are waves of compression, which move along (α, β), and of shear.
    """
    stiff, shear = 1 / (1 - POISSON**2), 1 / (2 + 2 * POISSON)
    value, n, t = _waves(s / np.sqrt([stiff, shear]), points, normals)
    compression = np.arange(n.shape[1]) < n.shape[1] // 2
    across, along = np.where(compression, [n, t], [-t, n]) * value
    stresses = stiff * (n * across + POISSON * t * along), shear * (t * across + n * along)
    return Waves(np.array([across, along]), np.array(stresses))


@dataclass(frozen=True)
class Rectangle:
    """An element about the origin, whose `waves` are `bending` or `plane_stress`."""

    waves: object
    sides: tuple[float, float] = (1.5, 1.0)

    @property
    def edge(self) -> tuple[np.ndarray, np.ndarray]:
        """Points that crowd towards the corners, and their outward normals."""
        along = np.cos(np.pi * (np.arange(14) + 0.5) / 14)
        turns = 1j ** np.arange(4)[:, None]
        points, normals = (turns * (1 + 1j * along)).ravel(), np.repeat(turns, len(along))
        points = np.column_stack([points.real, points.imag]) * self.sides / 2
        return points, np.column_stack([normals.real, normals.imag])

    def dynamic_stiffness(self, s: complex) -> np.ndarray:
        """The edge's forces from its displacements (eq. 2.96), fitted by least squares."""
        displacements, forces = map(np.vstack, self.waves(s, *self.edge))
        return forces @ np.linalg.pinv(displacements, rtol=1e-11)

    def misfit(self, omega: float, held: tuple[bool, bool]) -> float:
        """How nearly a motion of unit size meets the supports. It is zero at a natural frequency.

        Each of the two displacements is held all round, or else its force is zero. Points inside
        measure the motion's size, since many sums of waves are nearly zero everywhere.
        """
        points, normals = self.edge
        edge = self.waves(1j * omega, points, normals)
        supports = np.vstack(np.where(np.reshape(held, (2, 1, 1)), *edge))
        inside = np.vstack(self.waves(1j * omega, 0.6 * points[::2], normals[::2]).displacements)
        rows = np.vstack([supports, inside])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return svdvals(orth(rows, rcond=1e-11)[: len(supports)])[-1]

    def frequencies(self, held: tuple[bool, bool], grid: np.ndarray) -> np.ndarray:
        """The dips of the misfit that the grid sees."""
        [dips] = argrelmin(np.array([self.misfit(omega, held) for omega in grid]))

        def square(omega: float) -> float:
            return self.misfit(omega, held) ** 2

        found = [minimize_scalar(square, tuple(grid[k - 1 : k + 2]), tol=1e-9) for k in dips]
        return np.array([dip.x for dip in found if dip.fun < 1e-6])


SIMPLY_SUPPORTED = SLIDING = (True, False)

if __name__ == "__main__":
    figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
    radii = np.linspace(0, 1, 101)
    times, deflections = pulse(radii)
    for panel, frames in zip(axes[0], ([0.2, 0.5, 0.8], [1.2, 1.5, 1.8]), strict=False):
        for time in frames:
            panel.plot(radii, deflections[:, times.searchsorted(time)], label=f"t = {time}")
        panel.set(xlabel="radius", ylabel="deflection after the blow")
        panel.legend(frameon=False)

    sol = problem().solve()
    print(sol)
    axes[1, 0].plot(sol.grid(), sol.value("pressure", sol.grid()))
    axes[1, 0].set(xlabel="time", ylabel="pressure that brings it to rest")
    axes[1, 1].plot(*replay(None), color="0.7", linewidth=0.8, label="let go")
    axes[1, 1].plot(*replay(sol), label="controlled")
    axes[1, 1].set(xlabel="time", ylabel="centre of the exact membrane", ylim=(None, 0.021))
    axes[1, 1].legend(frameon=False, ncols=2, loc="upper center")

    for panel, waves, grid, title in (
        (axes[0, 2], bending, np.linspace(10, 65, 111), "simply supported plate"),
        (axes[1, 2], plane_stress, np.linspace(1.5, 4.8, 111), "plane stress, sliding edges"),
    ):
        element = Rectangle(waves)
        found = element.frequencies(SIMPLY_SUPPORTED, grid)
        print(f"{title}: {found}")
        panel.plot(grid, [element.misfit(omega, SIMPLY_SUPPORTED) for omega in grid])
        panel.plot(found, 0 * found, "o")
        panel.set(xlabel="frequency", ylabel=f"misfit: {title}")
    figure.savefig("flexible_plates.png")
