"""Tells which inequalities a solution in slack form holds active."""

import numpy as np

from .._arrays import Mask
from .iterate import Iterate
from .scales import Scales


def active_points(iterate: Iterate, scales: Scales, phase: int) -> Mask:
    """The inequalities whose multiplier outweighs their slack, as (points, path constraints)."""
    flow = iterate.flows[phase]
    h = flow.h
    first = 2 * h.nx + h.nu
    multipliers = flow.path.points[:, first:] / scales.point(phase, h.nx)[first:]
    return (multipliers > np.maximum(-flow.g / scales.g[phase], 0)) & ~h.phase.rows.equality


def active_ends(iterate: Iterate, scales: Scales) -> frozenset[int]:
    below = np.flatnonzero(iterate.boundary.inequality)
    if not below.size:
        return frozenset()
    sizes, slack = scales.boundary_rows(iterate)[1 + below], -iterate.boundary_values[1 + below]
    active = iterate.multipliers[below] * sizes / scales.cost > np.maximum(slack / sizes, 0)
    return frozenset(below[active].tolist())
