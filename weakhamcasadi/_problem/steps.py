"""Finds a step in an equality, across which the equality's rate would not keep it."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._kernels import column
from .branches import Rewriter
from .expressions import brief

_STARTS, _NEWTON_STEPS = 4, 12
# Against the size of their terms: how far to either side of a branch point the equalities are
# compared, and what they may differ by there without a step.
_ASIDE, _CONTINUOUS = 1e-12, 1e-8


class PhaseTime(NamedTuple):
    """A phase's time, with its ends where they are known."""

    t: ca.SX
    start: float | None
    end: float | None


def step_in(g: ca.SX, x: ca.SX, horizon: PhaseTime, parameters: dict[int, float]) -> str | None:
    """Where a point with g = 0 loses that by crossing a branch point, in words, if one is found.

    For each switching function c, Gauss-Newton seeks a point with g = 0 just to one side of c = 0,
    from a few seeded starts. g is then taken just to the other side. A kink, as of a linear table,
    passes this test. The cut of atan2 and the edge of a spline are left to the solution's check.
    """
    rewriter = Rewriter(x, ca.SX(0, 1), horizon.t)
    rewriter.rewritten(g)
    branches = rewriter.branches()
    if all(rewriter.incidental):
        return None
    switching = ca.substitute(branches.switching, column([branches.forced]), ca.SX(0))
    both = column([switching, g])
    given = [s for s in ca.symvar(both) if s.element_hash() in parameters]
    values = ca.DM([parameters[symbol.element_hash()] for symbol in given])
    both = ca.substitute(both, column(given), values) if given else both
    time = horizon.t.element_hash()
    free = column([horizon.t, *(s for s in ca.symvar(both) if s.element_hash() != time)])
    function = ca.Function("sides", [free], [both, ca.jacobian(both, free)])

    start = -np.inf if horizon.start is None else horizon.start
    end = np.inf if horizon.end is None else horizon.end
    first = horizon.start if horizon.start is not None else min(end - 1, 0)
    last = horizon.end if horizon.end is not None else first + 1
    margin, rng = _CONTINUOUS * (last - first), np.random.default_rng(0)
    for branch in np.flatnonzero(~np.array(rewriter.incidental)).tolist():
        rows = [branch, *range(len(branches), both.numel())]
        for side in (1, -1) * _STARTS:
            point = np.append(rng.uniform(first, last), rng.uniform(-2, 2, free.numel() - 1))
            found = _stepping(function, rows, point, side, bool(branches.counts[branch]))
            if found is not None and start + margin < found[0] < end - margin:
                if branches.by_time_alone[branch]:
                    return f"at t = {found[0]:.6g}"
                level = "an integer" if branches.counts[branch] else "0"
                return f"where {brief(switching[branch])} is {level}"
    return None


def _stepping(
    function: ca.Function, rows: list[int], point: Floats, side: int, counts: bool
) -> Floats | None:
    """A point near this one at which g steps. These rows of the function are [c, g]."""

    def at(point: Floats) -> tuple[Floats, Floats, Floats]:
        """[c, g], their gradients and the sizes of their terms."""
        values, slopes = (part.full()[rows] for part in function(point))
        values[0] -= np.rint(values[0]) if counts else 0
        return values[:, 0], slopes, np.abs(slopes) @ (1 + np.abs(point))

    for step in range(_NEWTON_STEPS):
        values, slopes, sizes = at(point)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all() and sizes[0]):
            return None
        values[0] -= side * _ASIDE * sizes[0]
        if (np.abs(values) <= _ASIDE / 10 * sizes).all():
            across = point - 2 * side * _ASIDE * sizes[0] * slopes[0] / (slopes[0] @ slopes[0])
            beyond, _, more = at(across)
            return point if (np.abs(beyond) > _CONTINUOUS * (sizes + more))[1:].any() else None
        weights = 1 / np.where(sizes > 0, sizes, 1)
        if not step:
            # The start may lie on the other side, whose equality would lead to where both hold.
            weights[1:] = 0
        point = point - np.linalg.lstsq(slopes * weights[:, None], values * weights)[0]
    return None
