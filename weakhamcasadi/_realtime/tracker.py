"""Follows one frame's root as the parameters and the time move. `c/newton.c` is its twin."""

from functools import cached_property

import numpy as np

from .._arrays import Floats
from .._kernels import Batch
from .._numerics.quadratic import QpStatus
from .._numerics.tracking import RootTracker, TrackingStatus
from .._results.reading import Reading
from .control import PoolControls
from .equations import PoolSystem
from .frame import Frame
from .limits import ControlLimits
from .outputs import Outputs, SteppedReading
from .parameters import Parameters
from .stepping import Stepper


class Tracker:
    def __init__(self, frame: Frame, parameters: Parameters, outputs: Outputs, tol: float) -> None:
        self.frame, self.iterations, self._outputs = frame, 0, outputs
        self._known = Batch(parameters.function, 1)
        self._system = PoolSystem(frame)
        self.pool, self._newton = self._system.pool, RootTracker(self._system, tol)
        phases = () if frame.has_arcs else range(len(frame.breaks))
        self._laws = [PoolControls(frame, phase) for phase in phases]
        model = frame.origin.conditions.model
        self._clock, self._limits = model.clock, ControlLimits(model)
        self._breaks = np.concatenate(frame.breaks)
        self.load(frame.start)

    def load(self, pool: Floats) -> None:
        """Goes on from this root."""
        self._root, self._stepped = pool.copy(), False
        # The time that has passed since the root, and how much of it the pool has not moved by.
        self._since_root = self._behind = 0.0
        self._return_to_root()
        with np.errstate(all="ignore"):
            self.objective, _, concave = self._system.verdict()
            self._newton.factor()
        # On a coarse mesh, even a minimum can fail the test of each point alone.
        self._watches_curvature = not concave

    def run(self, values: Floats, shift: float, cap: int) -> int:
        """A `TrackingStatus`. After a failure the pool is back at the last root."""
        if (known := self._checked(values)) is None:
            return TrackingStatus.REFUSED
        self._since_root, self._stepped = self._since_root + shift, False
        with np.errstate(all="ignore"):
            self.frame.advance(self.pool, known, shift + self._behind)
            status, self._behind = self._newton.converge(cap), 0.0
            self.iterations = self._newton.iterations
            self.objective, loose, concave = self._system.verdict()
            if status == TrackingStatus.CAPPED:
                return status
            if status == TrackingStatus.FAILED or loose or (concave and self._watches_curvature):
                status, self._behind = TrackingStatus.FAILED, self._since_root
                self._return_to_root()
                self.objective = self._system.verdict()[0]
            else:
                self._root[:], self._since_root = self.pool, 0.0
        return status

    def step(self, values: Floats, shift: float) -> tuple[int, Floats | None]:
        """A `TrackingStatus`, and the first controls if they are at hand.

        Whatever a capped solve has left, it starts from the last good plan.
        """
        if (known := self._checked(values)) is None:
            return TrackingStatus.REFUSED, None
        self._return_to_root()
        self._since_root, self._behind, self._stepped = self._since_root + shift, 0.0, True
        with np.errstate(all="ignore"):
            self.frame.advance(self.pool, known, self._since_root)
            status, self.iterations = self._stepper.step(self.pool), self._stepper.iterations
        if status == QpStatus.SOLVED:
            self._root[:], self._since_root = self.pool, 0.0
            return TrackingStatus.CONVERGED, None
        infeasible = status == QpStatus.INFEASIBLE
        return TrackingStatus.INFEASIBLE if infeasible else TrackingStatus.FAILED, None

    def output(self, name: str) -> Floats:
        return self.reading().value(self._outputs.checked(name), None, None, "right")

    def reading(self) -> Reading:
        kind = SteppedReading if self._stepped else Reading
        return kind(self.frame.iterate(self.pool), self.frame.scales)

    def control(self, t: float) -> Floats | None:
        """None where it takes the solution's own reading."""
        if self._stepped:
            return None
        pool, barrier = self.pool, self._newton.barrier
        with np.errstate(all="ignore"):
            t = self._clock.inner(np.array([t]), pool[self._breaks]).item()
            tried = [law(pool, t, barrier) for law in self._laws]
        found = [(k, controls) for k, controls in enumerate(tried) if controls is not None]
        return self._limits(*found[0], t, pool[self.frame.known]) if len(found) == 1 else None

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.frame)

    def _checked(self, values: Floats) -> Floats | None:
        """The known constants, if they are finite and their times are in order."""
        found, count = self._known(values)[0], self.frame.known.stop - self.frame.known.start
        is_valid = np.isfinite(found).all() and min(found[count:], default=0) >= 0
        return found[:count] if is_valid else None

    def _return_to_root(self) -> None:
        self.pool[:] = self._root
        self._newton.reset()
