"""The direct transcriptions that we compare with, each as the equations of one element.

None of this uses the library's own elements, so that agreement with them means something. On one
mesh the two must give the same states and costates, and a test holds them to that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

# From x, u and a place in the element, from 0 to 1, to the element's width times [f, L].
Rate = Callable[[ca.SX, ca.SX, float], ca.SX]
# From the rate, the states as columns and the controls as columns, to the defects and the cost.
Defects = Callable[[Rate, list[ca.SX], list[ca.SX]], tuple[list[ca.SX], ca.SX]]


@dataclass(frozen=True)
class DirectScheme:
    """An element's states lie at `places`, which run from 0 to 1.

    Its controls and path constraints lie at those of them that `controlled` lists. Of the
    multiplier of a constraint at a node, the element on the right owns the share `on_states` for a
    state constraint, and `on_controls` for any other.
    """

    places: tuple[float, ...]
    controlled: tuple[int, ...]
    equations: Defects
    on_states: float = 0.0
    on_controls: float = 0.0

    @property
    def shares_controls(self) -> bool:
        """Whether neighbouring elements have one control at their common node."""
        return {0, len(self.places) - 1} <= set(self.controlled)


def collocation(points: int, kind: str) -> DirectScheme:
    """In differential form, at CasADi's "radau" or "legendre" points."""
    roots = ca.collocation_points(points, kind)
    slope, end, weights = ca.collocation_coeff(roots)
    # CasADi weighs the left node too, and then drops it. One Radau point is left with half the sum.
    weights /= ca.sum1(weights)
    joined = kind == "legendre"

    def equations(rate: Rate, x: list[ca.SX], u: list[ca.SX]) -> tuple[list[ca.SX], ca.SX]:
        polynomial = ca.hcat(x[: points + 1])
        rates = ca.hcat([rate(x[k + 1], u[k], roots[k]) for k in range(points)])
        defects = ca.horzsplit(rates[:-1, :] - polynomial @ slope)
        return defects + [polynomial @ end - x[-1]] * joined, rates[-1, :] @ weights

    return DirectScheme((0.0, *roots, *[1.0] * joined), tuple(range(1, points + 1)), equations)


def _trapezoid(rate: Rate, x: list[ca.SX], u: list[ca.SX]) -> tuple[list[ca.SX], ca.SX]:
    step = (rate(x[0], u[0], 0) + rate(x[1], u[1], 1)) / 2
    return [x[0] + step[:-1] - x[1]], step[-1]


def _hermite_simpson(rate: Rate, x: list[ca.SX], u: list[ca.SX]) -> tuple[list[ca.SX], ca.SX]:
    """The separated form, with a state and a control of its own at the midpoint."""
    left, middle, right = (rate(x[k], u[k], k / 2) for k in range(3))
    step = (left + 4 * middle + right) / 6
    hermite = (x[0] + x[2]) / 2 + (left - right)[:-1] / 8 - x[1]
    return [hermite, x[0] + step[:-1] - x[2]], step[-1]


def _rk4(rate: Rate, x: list[ca.SX], u: list[ca.SX]) -> tuple[list[ca.SX], ca.SX]:
    """One step, under a constant control."""
    stages = [rate(x[0], u[0], 0)]
    for place in (0.5, 0.5, 1.0):
        stages.append(rate(x[0] + place * stages[-1][:-1], u[0], place))
    step = ca.hcat(stages) @ (np.array([1, 2, 2, 1]) / 6)
    return [x[0] + step[:-1] - x[1]], step[-1]


# Each takes the number of points, which only the first two can choose.
SCHEMES: dict[str, Callable[[int], DirectScheme]] = {
    "radau": lambda points: collocation(points, "radau"),
    "gauss": lambda points: collocation(points, "legendre"),
    "hermite-simpson": lambda _: DirectScheme(
        (0.0, 0.5, 1.0), (0, 1, 2), _hermite_simpson, 0.5, 0.5
    ),
    "trapezoid": lambda _: DirectScheme((0.0, 1.0), (0, 1), _trapezoid, 0.5, 0.5),
    "rk4": lambda _: DirectScheme((0.0, 1.0), (0,), _rk4, 0.5, 1.0),
}
