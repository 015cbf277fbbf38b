"""Follows the central path of a primal-dual system down to a barrier too small to matter.

An inequality g <= 0 becomes g + σ = 0 with the complementarity μ σ = τ, for a barrier τ > 0. The
roots for all τ are the central path, which ends in the KKT point.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Floats
from .newton import DivergenceError

# What is left of μ σ, in units of the cost. A weakly active constraint is off by its square root.
LAST_BARRIER = 1e-14
# The factor by which the barrier falls: at first, and at best. μ or σ falls by as much, and the
# fraction to the boundary allows little more than 100 in one step.
_FIRST_FALL, _STEEPEST_FALL = 0.1, 0.01
# A path that cannot be followed even by halves has a turning point.
_GENTLEST_FALL = 0.5

# From a start and a tolerance to a root. It raises DivergenceError.
Finder = Callable[[Floats, float], Floats]


def follow_barrier(
    find: Finder,
    set_barrier: Callable[[float], None],
    z: Floats,
    barrier: float,
    last: float,
    tol: float,
) -> Floats:
    """The root at the barrier `last`, to `tol`, from z for a system that is at `barrier` now.

    The roots on the way are found only to √τ, which is how far the path is from its end at worst.
    """
    if barrier <= last:
        return find(z, tol)
    z, fall = find(z, max(tol, np.sqrt(barrier))), _FIRST_FALL
    while barrier > last:
        lower = max(barrier * fall, last)
        set_barrier(lower)
        try:
            z = find(z, tol if lower == last else max(tol, np.sqrt(lower)))
        except DivergenceError:
            fall = np.sqrt(fall)
            if fall > _GENTLEST_FALL:
                raise
        else:
            barrier, fall = lower, max(fall**1.5, _STEEPEST_FALL)
    return z
