"""Damped Newton, and the continuation of thesis section 10.2 for starts too poor for it.

Progress is judged by the size of the next correction, not of the residual, so the units of the rows
do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, Indices, largest
from .band import SingularError, Solve
from .monitor import Monitor

# Factors are kept while each step with them shrinks the correction at least this much.
_KEEP_FACTORS = 0.05
_LEAST_DAMPING = 1 / 256
# A correction this small that no longer shrinks is rounding, magnified by the conditioning.
_ROUNDING = 1e-7
# The share of the way to zero that a positive unknown may go in one step.
_TO_BOUNDARY = 0.995


class DivergenceError(Exception):
    """No root was found. `last` is the last iterate."""

    def __init__(self, cause: str, last: Floats) -> None:
        super().__init__(cause)
        self.last = last


@dataclass(frozen=True)
class Equations:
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


def newton(equations: Equations, z: Floats, tol: float, monitor: Monitor, most: int = 40) -> Floats:
    """A root, to within `tol` of each unknown's size, using at most `most` factorizations."""
    residual, damping = equations.residual(z), 1.0
    if not np.isfinite(residual).all():
        raise DivergenceError("the equations are not finite at the start", z)
    for _ in range(most):
        try:
            solve = equations.factor(z)
        except SingularError:
            raise DivergenceError("the Jacobian is singular", z) from None
        step, fresh = solve(residual), True
        length = equations.length(step)
        if length == np.inf:
            raise DivergenceError("the Jacobian is singular", z)
        while True:
            room = _room(z, step, equations.positive)
            if room == 1 and largest(step / equations.sizes) <= tol:
                return z - step
            monitor.check()
            damping = min(damping, room)
            trial = z - damping * step
            trial_residual = equations.residual(trial)
            correction = solve(trial_residual)
            contraction = equations.length(correction) / length
            # A step cut short by the boundary is judged only against plain divergence.
            if contraction > (1 - damping / 4 if damping < room or room == 1 else 2):
                if not fresh:
                    break
                if length < _ROUNDING:
                    return z
                damping /= 2 if contraction < 4 else 4
                if damping < _LEAST_DAMPING * room:
                    raise DivergenceError("Newton's method stalled", z)
                continue
            monitor.spend(1, len(z))
            monitor.log(
                f"  Newton {monitor.iterations:4}  step {length:8.1e}  damping {damping:.3g}"
            )
            z, residual, step, fresh = trial, trial_residual, correction, False
            length *= contraction
            damping = 1.0 if damping == room else min(1.0, 4 * damping)
            if contraction > _KEEP_FACTORS:
                break
    raise DivergenceError(f"Newton's method did not converge in {most} steps", z)


def continuation(equations: Equations, z: Floats, tol: float, monitor: Monitor) -> Floats:
    """Follows residual(z) = (1 - s) residual(start) from s = 0 to 1 (thesis eq. 10.2-3)."""
    start, reached, stride = equations.residual(z), 0.0, 0.1
    while stride > 1e-4:
        s = min(1.0, reached + stride)
        monitor.log(f"  continuation to {s:.4g}")
        shifted = _shifted(equations, (1 - s) * start)
        try:
            z = newton(shifted, z, tol if s == 1 else max(tol, 1e-4), monitor, most=8)
        except DivergenceError:
            stride /= 4
            continue
        if s == 1:
            return z
        reached, stride = s, 2 * stride
    raise DivergenceError(f"continuation stalled {reached:.0%} of the way from the guess", z)


def _shifted(equations: Equations, offset: Floats) -> Equations:
    return replace(equations, residual=lambda z: equations.residual(z) - offset)


def _room(z: Floats, step: Floats, positive: Indices) -> float:
    """The largest share of the step, at most 1, that keeps these unknowns well above zero."""
    if not positive.size:
        return 1.0
    return _TO_BOUNDARY / max(float((step[positive] / z[positive]).max()), _TO_BOUNDARY)
