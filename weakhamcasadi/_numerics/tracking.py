"""Newton's method that follows a root as the system's data move, in a bounded number of steps.

The factors outlive each solve. The first step with them is the prediction by sensitivities, and
they are renewed only when steps stop shrinking quickly.

Each inequality is g + σ = 0 with μ σ = τ. After every step, μ and σ are put back on that curve
with their difference kept. At a tiny τ this is a primal-dual active-set method: a constraint comes
on or goes off in a single step. Where that fails, τ is raised and followed down again by
Mehrotra's predictor and corrector.

This is a twin of `newton.py` and `barrier.py`, since those need as many steps as they need, and
start afresh each time. This one stops at a cap and goes on later, and `_realtime/c/newton.c` must
take the same steps. tests/numerics/test_tracking.py holds it to the first two, and
tests/realtime/test_twins.py to the C.
"""

from enum import IntEnum
from typing import Protocol

import numpy as np

from .._arrays import Floats, Indices, largest
from .barrier import LAST_BARRIER
from .newton import FRACTION_TO_BOUNDARY, LEAST_DAMPING, ROUNDING

# Factors cost some ten steps, so they are kept while each step shrinks at least this much.
KEEP_FACTORS = 0.1
# The error left after a step is about the next step. That is foretold from the contraction of the
# last two, times this margin, and never as less than this share.
CONTRACTION_MARGIN, LEAST_CONTRACTION = 2.0, 0.01
# Active sets that have not settled after this many changes, or steps, are cycling.
MOST_SWITCHES, MOST_ACTIVE_STEPS = 8, 14
# A new active set is nearly singular if its step is this many sizes, or times the last step.
LONGEST_STEP, MOST_STEP_GROWTH = 1e4, 10.0
# The barrier to restart from, against the mean multiplier, and the steps that it is given.
RESTART_BARRIER, MOST_INTERIOR_STEPS = 0.1, 60
# The barrier stays above this times the squared residual, or it would pin the wrong active set.
BARRIER_LAG = 0.03
# A scaled residual this far below the tolerance is solved, whatever the step along flat directions.
RESIDUAL_SHARE = 1e-3


class TrackingStatus(IntEnum):
    """The generated C returns the same numbers."""

    CONVERGED = 0
    # Stopped by the cap. The next solve goes on from here.
    CAPPED = 1
    # No root was found, or none that the caller takes.
    FAILED = 2
    # The caller did not take the data, and nothing has changed.
    REFUSED = 3
    # The linearized constraints of a real-time step cannot all hold.
    INFEASIBLE = 4


class InPlaceSystem(Protocol):
    """A square system that holds its unknowns `z` and its latest factors."""

    z: Floats
    sizes: Floats
    # The places of each inequality's μ and σ, as (2, pairs). The row of σ is μ σ - barrier.
    pairs: Indices
    # What the latest factors multiplied each row by.
    row_scales: Floats

    def residual(self) -> Floats: ...

    def factor(self) -> bool:
        """Returns whether the Jacobian at z has factors."""

    def correction(self, residual: Floats) -> Floats:
        """J⁻¹ residual by the latest factors, as a share of each unknown's size."""

    def set_barrier(self, barrier: float) -> None:
        """In units of the sizes of μ and σ."""


class RootTracker:
    """`iterations` counts the steps of the latest `converge`."""

    def __init__(self, system: InPlaceSystem, tol: float) -> None:
        self._system, self._tol, self.iterations = system, tol, 0
        self._z, self._pairs, self._pair_sizes = system.z, system.pairs, system.sizes[system.pairs]
        self.reset()

    def reset(self) -> None:
        """Forgets the factors and any raised barrier, for a z that was set from outside."""
        # While the barrier is raised, `_interior` counts down the steps that are left to it.
        self._factored, self._interior = False, 0
        self._set_barrier(LAST_BARRIER)

    def factor(self) -> bool:
        """Renews the factors at z, and returns whether there are any."""
        self._factored_on, self._factored = self._active_set(), self._system.factor()
        return self._factored

    def converge(self, cap: int) -> TrackingStatus:
        """Moves z to the root in at most `cap` steps."""
        self.iterations = 0
        status = self._with_inequalities(cap) if self._pairs.size else self._by_active_sets(cap)
        if status == TrackingStatus.CAPPED:
            self._factored = False
        return status

    def _with_inequalities(self, cap: int) -> TrackingStatus:
        if not self._interior:
            self._centre()
            start = self._z.copy()
            status = self._by_active_sets(min(cap, MOST_ACTIVE_STEPS))
            out_of_steps = status == TrackingStatus.CAPPED and cap <= MOST_ACTIVE_STEPS
            if status == TrackingStatus.CONVERGED or out_of_steps:
                return status
            self._z[:], self._interior = start, MOST_INTERIOR_STEPS
            mu = start[self._pairs[0]] / self._pair_sizes[0]
            self._set_barrier(RESTART_BARRIER * max(1.0, float(mu.mean())))
            self._centre()
        return self._by_predictor_corrector(cap)

    def _by_active_sets(self, cap: int) -> TrackingStatus:
        """Chord steps under the natural monotonicity test, with new factors for each active set."""
        z, switches, damping = self._z, 0, 1.0
        # The last point that was accepted, its step and length, and whether its factors were new.
        base, step, length, fresh = z, z, np.inf, False
        while self.iterations < cap:
            self.iterations += 1
            residual = self._system.residual()
            switched = self._factored and self._has_switched()
            renewed = (switched or not self._factored) and bool(np.isfinite(residual).all())
            switches += switched
            if switches > MOST_SWITCHES or (renewed and not self.factor()) or not self._factored:
                return TrackingStatus.FAILED
            if self._pairs.size and self._error(residual) <= RESIDUAL_SHARE * self._tol:
                return TrackingStatus.CONVERGED
            correction, size = self._correction(residual)
            if switched:  # steps on different active sets need not shrink
                most = min(LONGEST_STEP, MOST_STEP_GROWTH * max(length, 1))
            else:
                most = (1 - damping / 4) * length
            if not size < most:
                if length == np.inf or switched:
                    return TrackingStatus.FAILED
                if not fresh:
                    z[:], self._factored, length = base, False, np.inf
                    continue
                if length < ROUNDING:
                    return TrackingStatus.CONVERGED
                damping /= 2
                if damping < LEAST_DAMPING:
                    return TrackingStatus.FAILED
            else:
                contraction = 1.0
                if length < np.inf and damping == 1 and not switched:
                    contraction = max(CONTRACTION_MARGIN * size / length, LEAST_CONTRACTION)
                if size * min(contraction, 1.0) <= self._tol:
                    z -= correction
                    self._centre()
                    return TrackingStatus.CONVERGED
                if not renewed and size > KEEP_FACTORS * length:
                    if not self.factor():
                        return TrackingStatus.FAILED
                    (correction, size), renewed = self._correction(residual), True
                base, step, length, fresh = z.copy(), correction, size, renewed
                damping = min(1.0, 4 * damping)
            np.subtract(base, step if damping == 1 else damping * step, out=z)
            self._centre()
        return TrackingStatus.CAPPED

    def _by_predictor_corrector(self, cap: int) -> TrackingStatus:
        """Mehrotra's method. The residual judges, as directions may be flat.

        The predictor aims at μ σ = 0. If it could take the mean of μ σ from `gap` to `left`, the
        barrier becomes gap (left / gap)³, and the corrector adds the predictor's δμ δσ to its rows.
        """
        z, pairs, units = self._z, self._pairs, self._pair_sizes.prod(axis=0)
        while self.iterations < cap:
            self.iterations, self._interior = self.iterations + 1, self._interior - 1
            residual, both = self._system.residual(), z[pairs]
            if not (self._interior and self.factor()):
                return TrackingStatus.FAILED
            error = self._error(residual)
            if self.barrier == LAST_BARRIER and error <= RESIDUAL_SHARE * self._tol:
                self._interior = 0
                return TrackingStatus.CONVERGED
            residual[pairs[1]] = both.prod(axis=0)
            predictor = self._correction(residual)[0][pairs]
            shares = 1 / (predictor / both).max(axis=1, initial=1.0)
            gap = float(np.mean(residual[pairs[1]] / units))
            left = float(np.mean((both - shares[:, None] * predictor).prod(axis=0) / units))
            # Products, since a power of a Python float raises where it overflows.
            wanted = gap * (left / gap) * (left / gap) * (left / gap)
            self._set_barrier(max(min(gap, max(wanted, BARRIER_LAG * error * error)), LAST_BARRIER))
            residual[pairs[1]] += shares.min() * predictor.prod(axis=0) - self.barrier * units
            step, size = self._correction(residual)
            if not size < np.inf:
                return TrackingStatus.FAILED
            reach = (step[pairs] / both).max(axis=1, initial=FRACTION_TO_BOUNDARY)
            dual, primal = FRACTION_TO_BOUNDARY / reach
            z -= primal * step
            z[pairs[0]] = both[0] - dual * step[pairs[0]]
        return TrackingStatus.CAPPED

    def _error(self, residual: Floats) -> float:
        return largest(residual * self._system.row_scales)

    def _correction(self, residual: Floats) -> tuple[Floats, float]:
        """Newton's, and its largest share of a size."""
        shares = self._system.correction(residual)
        return shares * self._system.sizes, np.abs(shares).max()

    def _active_set(self) -> bytes:
        mu, sigma = self._z[self._pairs] / self._pair_sizes
        return bytes((mu > sigma).tobytes())

    def _has_switched(self) -> bool:
        return bool(self._pairs.size) and self._active_set() != self._factored_on

    def _set_barrier(self, barrier: float) -> None:
        self.barrier = barrier
        self._system.set_barrier(barrier)

    def _centre(self) -> None:
        if (pairs := self._pairs).size:
            sizes = self._pair_sizes
            self._z[pairs] = centred(self._z[pairs] / sizes, self.barrier) * sizes


def centred(pairs: Floats, barrier: float) -> Floats:
    """[μ, σ], as (2, pairs) in units of their sizes, with μ σ = barrier restored and μ - σ kept."""
    half = (pairs[0] - pairs[1]) / 2
    larger = np.abs(half) + np.sqrt(half * half + barrier)
    both = np.array([larger, barrier / larger])
    return np.where(half > 0, both, both[::-1])
