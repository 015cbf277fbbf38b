"""A mass with a beam, free in the plane (the flexible structures thesis, chapter 3).

The beam is 1 m long, of 1 kg, and does not stretch. Its direction ψ(x) is a sum of Legendre
polynomials, and its points lie at ∫ (cos ψ, sin ψ) dx. That holds the foreshortening of eq. 3.31 to
every order, which the softer beam needs: the pulse turns its root by radians. Only a torque acts,
on the mass, so the centre of mass stays at the origin. The slew is ours.
"""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from flexible_structures import bending_element
from flexible_transform import response
from numpy.polynomial import legendre
from scipy.linalg import eigh

import weakhamcasadi as wh

# The root's mass in kg and the stiffness in N m², in figures 3-3 to 3-6.
RUNS = [(0.0, 1.0), (0.0, 0.04), (1.0, 1.0), (1.0, 0.04)]
PULSE, END, STEP = 0.1, 1.0, 0.005
ANGLE, DURATION = np.pi / 2, 1.5

_NODES, _WEIGHTS = legendre.leggauss(12)
PLACES, MASSES = (_NODES + 1) / 2, _WEIGHTS / 2
# From a function's values at the places to its integrals from the root to each.
_INTEGRALS = legendre.legval(_NODES, legendre.legint(np.eye(12), lbnd=-1, scl=0.5)).T
_INTEGRALS = _INTEGRALS @ np.linalg.inv(legendre.legvander(_NODES, 11))


class Body:
    """`q` has the coefficients of ψ, and `p` their momenta."""

    def __init__(self, root_mass: float, stiffness: float, shapes: int = 5) -> None:
        self.q, self.p = ca.SX.sym("q", shapes), ca.SX.sym("p", shapes)
        self.masses = np.append(root_mass, MASSES)
        self.at_root = (-1.0) ** np.arange(shapes)
        direction = ca.DM(legendre.legvander(_NODES, shapes - 1)) @ self.q
        tangents = ca.horzcat(ca.cos(direction), ca.sin(direction))
        # The root, then the places: as seen from the root, and from the centre of mass.
        self.from_root = ca.vertcat(ca.DM(1, 2), ca.DM(_INTEGRALS) @ tangents)
        centring = np.eye(len(self.masses)) - self.masses / self.masses.sum()
        self.points = ca.DM(centring) @ self.from_root
        curvatures = legendre.legval(_NODES, legendre.legder(np.eye(shapes), scl=2))
        self.strain = ca.bilin(stiffness * curvatures * MASSES @ curvatures.T, self.q, self.q) / 2

    def inertia(self, points: ca.SX) -> ca.SX:
        """The mass matrix of q, where the masses are at these points."""
        moves = ca.jacobian(ca.vec(points), self.q)
        return moves.T @ ca.diag(np.tile(self.masses, 2)) @ moves

    @cached_property
    def energy(self) -> ca.SX:
        diagonal, upper, order = ca.ldl(ca.densify(self.inertia(self.points)), False)
        return ca.dot(self.p, ca.ldl_solve(self.p, diagonal, upper, order)) / 2 + self.strain

    def shape(self, q: np.ndarray) -> np.ndarray:
        """The points, as (times, points, 2), for q as (shapes, times)."""
        points = ca.Function("points", [self.q], [self.points])
        return np.array([points(column).full() for column in q.T])


class Motion(NamedTuple):
    times: np.ndarray
    q: np.ndarray


def marched(*start, t0: float, tf: float) -> wh.Trajectory:
    """On equal elements, which keep the energy from drifting."""
    return wh.solve_motion(*start, t0=t0, tf=tf, elements=round((tf - t0) / STEP), points=6)


def struck(body: Body, torque: float = 1.0, end: float = END, count: int = 400) -> Motion:
    """From rest, under a torque that lasts for `PULSE`."""
    system = {"q": body.q, "p": body.p, "hamiltonian": body.energy}
    rest, times = np.zeros(body.q.numel()), np.linspace(0, end, count + 1)
    pushed = marched(system | {"force": torque * body.at_root}, rest, rest, t0=0, tf=PULSE)
    start = pushed.value(body.q, PULSE), pushed.value(body.p, PULSE)
    free = marched(system, *start, t0=PULSE, tf=end)
    during = times < PULSE
    q = np.hstack([pushed.value(body.q, times[during]), free.value(body.q, times[~during])])
    return Motion(times, q)


def linear_pulse(root_mass: float, stiffness: float) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the root's sideways place and angle, by the linear element (eq. 3.27)."""

    def transfer(s: np.ndarray) -> np.ndarray:
        element = bending_element(s, stiffness)
        element[:, 0, 0] += root_mass * s**2
        return np.linalg.inv(element)[:, :2, 1].T

    return response(transfer, lambda t: t < PULSE, END, steps=2000)


def spinning_frequency(rate: float, shapes: int = 7) -> float:
    """The lowest frequency of a beam of unit stiffness whose root is turned at a steady rate.

    In the turning frame, the potential is the strain less rate² / 2 times the moment of inertia.
    """
    body = Body(0.0, 1.0, shapes)
    spin = rate**2 / 2 * ca.dot(ca.DM(body.masses), ca.sum2(body.from_root**2))
    matrices = [ca.hessian(body.strain - spin, body.q)[0], body.inertia(body.from_root)]
    clamped = np.vstack([-body.at_root[1:], np.eye(shapes - 1)])
    straight = ca.Function("straight", [body.q], matrices)(0)
    return np.sqrt(eigh(*(clamped.T @ matrix.full() @ clamped for matrix in straight))[0][0])


def problem(body: Body, angle: float = ANGLE) -> wh.Problem:
    """A turn from straight and at rest to straight and at rest, with the least effort."""
    torque, states = ca.SX.sym("torque"), ca.vertcat(body.q, body.p)
    by_q, by_p = ca.vertsplit(ca.gradient(body.energy, states), body.q.numel())
    ocp = wh.Problem()
    ode = ca.vertcat(by_p, ca.DM(body.at_root) * torque - by_q)
    slew = ocp.phase({"x": states, "u": torque, "ode": ode}, tf=DURATION)
    ocp.minimize(slew.integral(torque**2 / 2))
    ocp.subject_to([slew.at_t0(states) == 0, slew.at_tf(body.q[0]) == angle])
    ocp.subject_to(slew.at_tf(states[1:]) == 0)
    return ocp


if __name__ == "__main__":
    figure = plt.figure(figsize=(10, 8), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(3, 2))
    for (turned, moved), run in zip(above.subplots(2, 4, sharex=True).T, RUNS, strict=True):
        body = Body(*run)
        motion, (t, (place, angle)) = struck(body), linear_pulse(*run)
        turned.plot(motion.times, body.at_root @ motion.q, label="large motion")
        turned.plot(t, angle, linewidth=0.8, label="linear element")
        moved.plot(motion.times, body.shape(motion.q)[:, 0, 1])
        moved.plot(t, place, linewidth=0.8)
        turned.set_title(f"{run[0]:g} kg, EI = {run[1]:g} N m²", fontsize="medium")
        moved.set_xlabel("time, s")
    above.axes[0].set_ylabel("root's angle, rad")
    above.axes[4].set_ylabel("root's sideways place, m")
    above.legend(handles=above.axes[0].lines, loc="outside upper right", ncols=2, frameon=False)

    spun, pushed, slewed = below.subplots(1, 3)
    rates = np.linspace(0, 6, 25)
    spun.plot(rates, [spinning_frequency(rate) for rate in rates], label="with foreshortening")
    # Eq. 3.12d alone takes rate² from each frequency's square.
    still, turn = spinning_frequency(0), np.linspace(0, np.pi / 2)
    spun.plot(still * np.sin(turn), still * np.cos(turn), label="without")
    spun.set(xlabel="spin, rad/s", ylabel="lowest frequency, rad/s", ylim=(0, 5.2))
    spun.legend(frameon=False, loc="upper left")

    body = Body(1.0, 1.0, shapes=3)
    sol = problem(body).solve(tol=1e-6)
    print(sol)
    pushed.plot(sol.grid(), sol.value("torque", sol.grid()))
    pushed.set(xlabel="time, s", ylabel="torque of the slew, N m")
    for k, points in enumerate(body.shape(sol.value(body.q, np.linspace(0, DURATION, 11)))):
        slewed.plot(*points.T, "o-", markevery=[0], color=plt.cm.viridis(k / 11))
    slewed.set(xlabel="m", ylabel="m", aspect="equal")
    figure.savefig("flexible_large_motion.png")
