"""Tells which inequalities a solution in slack form holds active."""

import numpy as np

from .._arrays import Mask
from .iterate import Iterate
from .scales import Scales

# So far from its limit a point is free. In a tiny element, or where IPOPT has not converged, the
# barrier alone can make its multiplier per unit time huge.
_CLEAR = 1e-2


def active_points(iterate: Iterate, scales: Scales, phase: int) -> Mask:
    """The inequalities whose multiplier outweighs their slack, as (points, path constraints)."""
    flow = iterate.flows[phase]
    h = flow.h
    first = 2 * h.nx + h.nu
    multipliers = flow.path.points[:, first:] / scales.point(phase, h.nx)[first:]
    slack = np.maximum(-flow.g / scales.g[phase], 0)
    return (multipliers > slack) & (slack < _CLEAR) & ~h.phase.rows.equality


def active_ends(iterate: Iterate, scales: Scales) -> frozenset[int]:
    below = np.flatnonzero(iterate.boundary.inequality)
    if not below.size:
        return frozenset()
    sizes, slack = scales.boundary_rows(iterate)[1 + below], -iterate.boundary_values[1 + below]
    active = iterate.multipliers[below] * sizes / scales.cost > np.maximum(slack / sizes, 0)
    return frozenset(below[active].tolist())
