"""Newton's method that follows a root as the parameters move. `c/newton.c` is its twin.

The factors outlive each solve. The first step with them is the prediction by sensitivities, and
they are renewed only when steps stop shrinking quickly.

Each inequality is g + σ = 0 with μ σ = τ. After every step, μ and σ are put back on that curve
with their difference kept. At a tiny τ this is an active-set method: a constraint comes on or
goes off in a single step. Where that fails, as it may for bang-bang controls and state
constraints, τ is raised and followed down again as in an interior-point method.
"""

from enum import IntEnum

import numpy as np

from .._arrays import Floats, largest
from .._kernels import Batch
from .._numerics.barrier import LAST_BARRIER
from .control import ControlLaw
from .equations import Equations
from .frame import Frame, centred
from .parameters import Parameters

# Factors cost some ten steps, so they are kept while each step shrinks at least this much.
KEEP_FACTORS = 0.1
# The error left after a step is about the next step. That is foretold from how the last two
# shrank, with this margin, and never as less than this share.
CAUTION, LEAST_SHRINKING = 2.0, 0.01
LEAST_DAMPING = 1 / 256
# A step this small that no longer shrinks is rounding, magnified by the conditioning.
ROUNDING = 1e-7
# Active sets that have not settled after this many changes, or steps, are going round in circles.
MOST_SWITCHES, MOST_ACTIVE = 8, 14
# An active set is given up if its step is this many sizes, or this many times the last step.
WILD, WILD_GROWTH = 1e4, 10.0
# The barrier to restart from, against the mean multiplier, and the iterations that it is given.
RESTART_BARRIER, MOST_INTERIOR = 0.1, 60
# The share of the way to zero that μ or σ may go in a step.
TO_BOUNDARY = 0.995
# The barrier stays above LAG times the squared residual, which ends at SOLVED times the tolerance.
LAG, SOLVED = 0.03, 1e-3


class Status(IntEnum):
    CONVERGED = 0
    # Stopped by the cap. The next solve goes on from here.
    CAPPED = 1
    # No root was found that can be a minimum. The pool is back at the last one.
    FAILED = 2
    # The parameters were not taken, and nothing has changed.
    REFUSED = 3


class Tracker:
    def __init__(self, frame: Frame, parameters: Parameters, tol: float) -> None:
        self.frame, self.tol, self.iterations = frame, tol, 0
        self._known = Batch(parameters.function, 1)
        self._equations = Equations(frame)
        self.pool, self._z = self._equations.pool, self._equations.pool[: frame.size]
        self._pair_sizes = frame.sizes[frame.pairs]
        phases = () if frame.has_arcs else range(len(frame.breaks))
        self._laws = [ControlLaw(frame, phase) for phase in phases]
        self.load(frame.start)

    def load(self, pool: Floats) -> None:
        """Goes on from this root."""
        self._root = pool.copy()
        # The time that has passed since the root, and how much of it the pool has not moved by.
        self._since_root = self._behind = 0.0
        self._return_to_root()
        with np.errstate(all="ignore"):
            self.objective, _, concave = self._equations.verdict()
            self._factor()
        # On a coarse mesh, even a minimum can fail the test of each point alone.
        self._watches_curvature = not concave

    def run(self, values: Floats, shift: float, cap: int) -> int:
        found, frame = self._known(values)[0], self.frame
        count = frame.known.stop - frame.known.start
        if not (np.isfinite(found).all() and min(found[count:], default=0) >= 0):
            return Status.REFUSED
        self.iterations = 0
        self._since_root += shift
        with np.errstate(all="ignore"):
            frame.advance(self.pool, found[:count], shift + self._behind)
            status, self._behind = self._converge(cap), 0.0
            self.objective, loose, concave = self._equations.verdict()
            if status == Status.CAPPED:
                self._factored = False
            elif status == Status.FAILED or loose or (concave and self._watches_curvature):
                status, self._behind = Status.FAILED, self._since_root
                self._return_to_root()
                self.objective = self._equations.verdict()[0]
            else:
                self._root[:], self._since_root = self.pool, 0.0
        return status

    def control(self, t: float) -> Floats | None:
        """None where it takes the solution's own reading."""
        with np.errstate(all="ignore"):
            found = [
                own for law in self._laws if (own := law(self.pool, t, self._barrier)) is not None
            ]
        return found[0] if len(found) == 1 else None

    def _return_to_root(self) -> None:
        self.pool[:] = self._root
        # While the barrier is raised, `_interior` counts down the iterations that are left to it.
        self._factored, self._interior = False, 0
        self._set_barrier(LAST_BARRIER)

    def _converge(self, cap: int) -> Status:
        if not self.frame.pairs.size:
            return self._by_active_sets(cap)
        if not self._interior:
            self._centre()
            start = self._z.copy()
            status = self._by_active_sets(min(cap, MOST_ACTIVE))
            if status == Status.CONVERGED or (status == Status.CAPPED and cap <= MOST_ACTIVE):
                return status
            self._z[:], self._interior = start, MOST_INTERIOR
            mu = start[self.frame.pairs[0]] / self._pair_sizes[0]
            self._set_barrier(RESTART_BARRIER * max(1.0, float(mu.mean())))
            self._centre()
        return self._by_barriers(cap)

    def _by_active_sets(self, cap: int) -> Status:
        z, switches, damping = self._z, 0, 1.0
        # The last point that was accepted, its step and length, and whether its factors were new.
        base, step, length, fresh = z, z, np.inf, False
        while self.iterations < cap:
            self.iterations += 1
            residual = self._equations.residual()
            switched = self._factored and self._has_switched()
            renewed = (switched or not self._factored) and bool(np.isfinite(residual).all())
            switches += switched
            if switches > MOST_SWITCHES or (renewed and not self._factor()) or not self._factored:
                return Status.FAILED
            if self.frame.pairs.size and self._error(residual) <= SOLVED * self.tol:
                return Status.CONVERGED  # where directions are flat, steps never shrink
            correction, size = self._correction(residual)
            # Steps on different active sets need not shrink.
            most = (
                min(WILD, WILD_GROWTH * max(length, 1)) if switched else (1 - damping / 4) * length
            )
            if not size < most:
                if length == np.inf or switched:
                    return Status.FAILED
                if not fresh:
                    z[:], self._factored, length = base, False, np.inf
                    continue
                if length < ROUNDING:
                    return Status.CONVERGED
                damping /= 2
                if damping < LEAST_DAMPING:
                    return Status.FAILED
            else:
                measured = length < np.inf and damping == 1 and not switched
                shrinking = max(CAUTION * size / length, LEAST_SHRINKING) if measured else 1.0
                if size * min(shrinking, 1.0) <= self.tol:
                    z -= correction
                    self._centre()
                    return Status.CONVERGED
                if not renewed and size > KEEP_FACTORS * length:
                    if not self._factor():
                        return Status.FAILED
                    (correction, size), renewed = self._correction(residual), True
                base, step, length, fresh = z.copy(), correction, size, renewed
                damping = min(1.0, 4 * damping)
            np.subtract(base, step if damping == 1 else damping * step, out=z)
            self._centre()
        return Status.CAPPED

    def _by_barriers(self, cap: int) -> Status:
        """Mehrotra's predictor and corrector. The residual judges, as directions may be flat."""
        z, pairs, units = self._z, self.frame.pairs, self._pair_sizes.prod(axis=0)
        while self.iterations < cap:
            self.iterations, self._interior = self.iterations + 1, self._interior - 1
            residual, both = self._equations.residual(), z[pairs]
            if not (self._interior and self._factor()):
                return Status.FAILED
            error = self._error(residual)
            if self._barrier == LAST_BARRIER and error <= SOLVED * self.tol:
                self._interior = 0
                return Status.CONVERGED
            # Each product has the row of its σ. How far they can fall at once sets the barrier.
            residual[pairs[1]] = both.prod(axis=0)
            fall = self._correction(residual)[0][pairs]
            shares = 1 / (fall / both).max(axis=1, initial=1.0)
            gap = float(np.mean(residual[pairs[1]] / units))
            left = float(np.mean((both - shares[:, None] * fall).prod(axis=0) / units))
            wanted = max(gap * (left / gap) * (left / gap) * (left / gap), LAG * error * error)
            self._set_barrier(max(min(gap, wanted), LAST_BARRIER))
            residual[pairs[1]] += shares.min() * fall.prod(axis=0) - self._barrier * units
            step, size = self._correction(residual)
            if not size < np.inf:
                return Status.FAILED
            shares = TO_BOUNDARY / (step[pairs] / both).max(axis=1, initial=TO_BOUNDARY)
            z -= shares[1] * step
            z[pairs[0]] = both[0] - shares[0] * step[pairs[0]]
        return Status.CAPPED

    def _error(self, residual: Floats) -> float:
        return largest(residual * self._equations.row_scales)

    def _correction(self, residual: Floats) -> tuple[Floats, float]:
        """Newton's, and its largest share of a size."""
        shares = self._equations.correction(residual)
        return shares * self.frame.sizes, np.abs(shares).max()

    def _factor(self) -> bool:
        self._factored_on, self._factored = self._active(), self._equations.factor()
        return self._factored

    def _active(self) -> bytes:
        mu, sigma = self._z[self.frame.pairs] / self._pair_sizes
        return bytes((mu > sigma).tobytes())

    def _has_switched(self) -> bool:
        return bool(self.frame.pairs.size) and self._active() != self._factored_on

    def _set_barrier(self, barrier: float) -> None:
        self._barrier = barrier
        self.pool[self.frame.barriers] = barrier * self.frame.barrier_units

    def _centre(self) -> None:
        if (pairs := self.frame.pairs).size:
            sizes = self._pair_sizes
            self._z[pairs] = centred(self._z[pairs] / sizes, self._barrier) * sizes
