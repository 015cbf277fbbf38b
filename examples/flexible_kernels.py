"""Distributed feedback on a pinned beam (the flexible structures thesis, chapter 6).

The beam is v_tt + v_xxxx = f on 0 < x < 1, and the cost is ½ ∬ qU v_xx² + qT v_t² + r f². On a
uniform beam each shape √2 sin(nπx) is a regulator of its own. Their gains, summed over the shapes,
are the kernels of the law f(x) = -∫ k₁(x, y) v_xx(y) + k₂(x, y) v_t(y) dy.
"""

from functools import cache
from typing import NamedTuple

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import weakhamcasadi as wh

# The gains of further shapes are continued from the last one.
SHAPES, ALL_SHAPES = 15, 2000


class Weights(NamedTuple):
    strain: float
    kinetic: float
    control: float

    @property
    def collocated(self) -> float:
        """The size of the delta function in k₂ (eq. 6.78), which is the gain of the short waves."""
        return np.sqrt((self.strain + self.kinetic) / self.control)


# Table 6-1: J_d and J_v as printed, on 8, 16 and 32 lumped elements and on the continuous beam.
ELEMENTS = (8, 16, 32, None)
TABLE = {
    Weights(1, 1, 1e-4): ([13.68, 13.28, 13.19, 13.15], [0.00650, 0.00681, 0.00694, 0.00707]),
    Weights(1, 1, 1e-3): ([22.02, 21.72, 21.65, 21.64], [0.0216, 0.0224, 0.0221, 0.0224]),
    Weights(1, 1, 1e-2): ([56.79, 56.67, 56.64, 56.63], [0.0699, 0.0703, 0.0705, 0.0707]),
    Weights(10, 1, 1e-2): ([158.48, 156.62, 156.18, 156.13], [0.153, 0.160, 0.163, 0.166]),
}


def regulator(weights: Weights, frequency: float, start: tuple[float, float]) -> wh.Solution:
    """One shape, from this curvature and speed, over a horizon that is as good as infinite."""
    curvature, speed, force = (ca.SX.sym(name) for name in ("curvature", "speed", "force"))
    states = ca.vertcat(curvature, speed)
    ode = ca.vertcat(-frequency * speed, frequency * curvature + force)
    # Short waves die out at half the collocated gain. The longest may be overdamped, and creep.
    decay = min(weights.collocated / 2, frequency * np.sqrt(weights.strain / sum(weights[:2])))
    ocp = wh.Problem()
    phase = ocp.phase({"x": states, "u": force, "ode": ode}, tf=10 / decay)
    ocp.subject_to(phase.at_t0(states) == ca.DM(start))
    ocp.minimize(phase.integral(ca.dot(ca.DM(weights), ca.vertcat(states, force) ** 2) / 2))
    return ocp.solve(tol=1e-6)


def frequency(n: int, elements: int | None = None) -> float:
    """Of shape n, on the continuous beam or with the finite differences of eq. 6.49."""
    if elements is None:
        return (n * np.pi) ** 2
    return (2 * elements * np.sin(n * np.pi / (2 * elements))) ** 2


def displacement_cost(weights: Weights, elements: int | None) -> float:
    """J_d, from rest in the shape sin 2πx."""
    return regulator(weights, frequency(2, elements), (-frequency(2) / np.sqrt(2), 0)).objective


def impulse_cost(weights: Weights, elements: int | None) -> float:
    """J_v as the table has it: the cost of a unit speed of the middle node, with unit node masses.

    A true impulse has infinite energy. The continuous figure is the limit of the lumped ones, which
    is the cost of a short wave.
    """
    if elements is None:
        return regulator(weights, frequency(SHAPES), (0, 1)).objective
    odd = range(1, elements, 2)
    return (
        2
        / elements
        * sum(regulator(weights, frequency(n, elements), (0, 1)).objective for n in odd)
    )


@cache
def gains(weights: Weights) -> np.ndarray:
    """The feedback on curvature and on speed, as (2, SHAPES)."""
    solutions = (regulator(weights, frequency(n), (1, 1)) for n in range(1, SHAPES + 1))
    return -np.array([sol.gain(0) for sol in solutions]).T


def thesis_gains(weights: Weights, wavenumber: np.ndarray) -> np.ndarray:
    """Eq. 6.72 to 6.75: the transformed kernels of the infinite beam."""
    square = wavenumber**2
    ratio = weights.strain / weights.control
    on_curvature = -ratio / (square + np.sqrt(square**2 + ratio))
    on_speed = np.sqrt(weights.kinetic / weights.control - 2 * square * on_curvature)
    return np.array([on_curvature, on_speed])


def kernels(weights: Weights, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """k₁, and k₂ without its delta function, as (2, x, y)."""
    smooth = gains(weights) - [[0], [weights.collocated]]
    n = np.arange(1, ALL_SHAPES + 1)
    # For short waves these fall as 1/n² and 1/n⁴.
    smooth = np.hstack([smooth, smooth[:, -1:] * (SHAPES / n[SHAPES:]) ** [[2], [4]]])
    at_x, at_y = (np.sin(np.pi * np.outer(own, n)) for own in (x, y))
    return 2 * (smooth[:, None] * at_x) @ at_y.T


def infinite_kernels(weights: Weights, distance: np.ndarray) -> np.ndarray:
    """Eq. 6.76 and 6.78, by the midpoint rule for their inverse Fourier transforms."""
    wavenumber = np.arange(0.25, np.pi * ALL_SHAPES, 0.5)
    smooth = thesis_gains(weights, wavenumber) - [[0], [weights.collocated]]
    return 0.5 / np.pi * smooth @ np.cos(np.outer(wavenumber, distance))


if __name__ == "__main__":
    print("| Cost | qU, qT, r | 8 elements | 16 elements | 32 elements | Continuous |")
    print("| --- | --- |" + " ---: |" * 4)
    costs = {}
    for k, (name, cost) in enumerate({"J_d": displacement_cost, "J_v": impulse_cost}.items()):
        for weights, printed in TABLE.items():
            costs[name, weights] = ours = [cost(weights, count) for count in ELEMENTS]
            cells = (f"{a:.5g} ({b:g})" for a, b in zip(ours, printed[k], strict=True))
            print(f"| {name} | {', '.join(f'{w:g}' for w in weights)} | {' | '.join(cells)} |")

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    y = np.linspace(0, 1, 201)
    for color, weights in zip(("C0", "C1", "C2"), TABLE, strict=False):
        exact = thesis_gains(weights, np.pi * np.arange(1, SHAPES + 1))
        error = np.abs(gains(weights) - exact).max() / np.abs(exact).max()
        finite, infinite = kernels(weights, [0.5], y)[:, 0], infinite_kernels(weights, y - 0.5)
        print(
            f"r = {weights.control:g}: gains within {error:.0e} of eq. 6.74; k₁ and k₂ at the "
            f"middle {finite[:, 100].round(2)}, on the infinite beam {infinite[:, 100].round(2)}"
        )
        for own, ours, theirs in zip(axes, finite, infinite, strict=True):
            own.plot(y, ours, color, label=f"r = {weights.control:g}")
            own.plot(y, theirs, "k:", linewidth=1)
    axes[0].set(xlabel="y", ylabel="k₁(½, y), on curvature")
    axes[1].set(xlabel="y", ylabel="k₂(½, y), on speed, less its delta")
    axes[0].plot([], "k:", linewidth=1, label="infinite beam")
    axes[0].legend(frameon=False)
    figure.savefig("flexible_kernels.png")
