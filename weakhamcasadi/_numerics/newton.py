"""Damped Newton, and the continuation of thesis section 10.2 for starts too poor for it.

Progress is judged by the size of the next correction, not of the residual, so the units of the rows
do not matter. `tracking.py` has the twin for re-solves, and says why.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Indices, largest
from .factors import SingularError, Solve
from .monitor import Monitor

# Below this damping, a start is better served by continuation than by more halving.
LEAST_DAMPING = 1 / 256
# Steps recede once they are this many times the shortest so far. Damping below this is then heavy.
_RECEDING, _HEAVY_DAMPING = 1.5, 0.1
# A correction this small that no longer shrinks is rounding, magnified by the conditioning.
ROUNDING = 1e-7
# The share of the way to zero that a positive unknown may go in one step.
FRACTION_TO_BOUNDARY = 0.995
# Factors are kept while each step with them gains over a digit, for a fraction of their cost.
_KEEP_FACTORS = 0.05
# A stride of the continuation, as a share of the way: the first, and one too short to get there.
_FIRST_STRIDE, _LEAST_STRIDE = 0.1, 1e-4
# A root on the way is only the next start. One that takes many factors calls for a shorter stride.
_STRIDE_TOL, _STRIDE_FACTORS = 1e-4, 8


class DivergenceError(Exception):
    """No root was found. `last` is the last iterate."""

    def __init__(self, cause: str, last: Floats) -> None:
        super().__init__(cause)
        self.last = last


@dataclass(frozen=True)
class SquareSystem:
    """residual(z) = 0, where factor(z) gives a function that applies the Jacobian's inverse."""

    residual: Callable[[Floats], Floats]
    factor: Callable[[Floats], Solve]
    sizes: Floats
    # The unknowns that must stay above zero.
    positive: Indices

    def length(self, step: Floats) -> float:
        """Root mean square of the scaled step; NaN becomes infinity."""
        scaled = step / self.sizes
        length = float(np.sqrt(scaled @ scaled / len(scaled)))
        return length if length == length else np.inf


def newton(
    system: SquareSystem,
    z: Floats,
    tol: float,
    monitor: Monitor,
    most: int = 40,
    *,
    patient: bool = True,
) -> Floats:
    """A root, to within `tol` of each unknown's size, using at most `most` factorizations.

    With the step Δ = J⁻¹ r(z), a damping α is accepted by the natural monotonicity test

        |J⁻¹ r(z - α Δ)| <= (1 - α / 4) |Δ|

    The correction on the left takes no new factors. While it shrinks quickly it is also the next
    step, as in the chord method.

    Steps that grow while they need heavy damping lead towards a singular Jacobian, and seldom past
    it to a root. A caller with other starts to try need not be `patient` with those.
    """
    residual, damping, shortest = system.residual(z), 1.0, np.inf
    if not np.isfinite(residual).all():
        raise DivergenceError("the equations are not finite at the start", z)
    for _ in range(most):
        if monitor.work > monitor.budget:
            raise DivergenceError("Newton's method used up its share of the work", z)
        try:
            solve = system.factor(z)
        except SingularError:
            raise DivergenceError("the Jacobian is singular", z) from None
        step, fresh = solve(residual), True
        length = system.length(step)
        if length == np.inf:
            raise DivergenceError("the Jacobian is singular", z)
        is_receding = not patient and length > _RECEDING * shortest
        least_damping, shortest = (
            _HEAVY_DAMPING if is_receding else LEAST_DAMPING,
            min(shortest, length),
        )
        while True:
            longest = fraction_to_boundary(z, step, system.positive)
            if longest == 1 and largest(step / system.sizes) <= tol:
                return z - step
            monitor.check()
            damping = min(damping, longest)
            trial = z - damping * step
            trial_residual = system.residual(trial)
            correction = solve(trial_residual)
            contraction = system.length(correction) / length
            # A step cut short by the boundary is judged only against plain divergence.
            if contraction > (1 - damping / 4 if damping < longest or longest == 1 else 2):
                if not fresh:
                    break
                if length < ROUNDING:
                    return z
                damping /= 2 if contraction < 4 else 4
                if damping < least_damping * longest:
                    raise DivergenceError("Newton's method stalled", z)
                continue
            monitor.spend(1, len(z) // 4)  # the factors are charged where they are made
            monitor.log(
                f"  Newton {monitor.iterations:4}  step {length:8.1e}  damping {damping:.3g}"
            )
            z, residual, step, fresh = trial, trial_residual, correction, False
            length *= contraction
            damping = 1.0 if damping == longest else min(1.0, 4 * damping)
            if contraction > _KEEP_FACTORS:
                break
    raise DivergenceError(f"Newton's method did not converge in {most} steps", z)


def continuation(system: SquareSystem, z: Floats, tol: float, monitor: Monitor) -> Floats:
    """Follows residual(z) = (1 - s) residual(start) from s = 0 to 1 (thesis eq. 10.2-3)."""
    start, reached, stride = system.residual(z), 0.0, _FIRST_STRIDE
    while stride > _LEAST_STRIDE:
        s = min(1.0, reached + stride)
        monitor.log(f"  continuation to {s:.4g}")
        shifted, aim = _shifted(system, (1 - s) * start), tol if s == 1 else max(tol, _STRIDE_TOL)
        try:
            z = newton(shifted, z, aim, monitor, _STRIDE_FACTORS)
        except DivergenceError:
            stride /= 4
            continue
        if s == 1:
            return z
        reached, stride = s, 2 * stride
    raise DivergenceError(f"continuation stalled {reached:.0%} of the way from the guess", z)


def newton_or_continuation(system: SquareSystem, z: Floats, tol: float, monitor: Monitor) -> Floats:
    """For a start that may be far from the root."""
    try:
        return newton(system, z, tol, monitor)
    except DivergenceError:
        return continuation(system, z, tol, monitor)


def fraction_to_boundary(z: Floats, step: Floats, positive: Indices) -> float:
    """The largest α <= 1 for which z - α step keeps these unknowns well above zero."""
    if not positive.size:
        return 1.0
    reach = float((step[positive] / z[positive]).max())
    return FRACTION_TO_BOUNDARY / max(reach, FRACTION_TO_BOUNDARY)


def _shifted(system: SquareSystem, offset: Floats) -> SquareSystem:
    return replace(system, residual=lambda z: system.residual(z) - offset)
