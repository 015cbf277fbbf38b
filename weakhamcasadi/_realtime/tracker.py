"""Follows one frame's root as the parameters and the time move. `c/newton.c` is its twin."""

import numpy as np

from .._arrays import Floats
from .._kernels import Batch
from .._numerics.tracking import RootTracker, TrackingStatus
from .control import PoolControls
from .equations import PoolSystem
from .frame import Frame
from .limits import ControlLimits
from .parameters import Parameters


class Tracker:
    def __init__(self, frame: Frame, parameters: Parameters, tol: float) -> None:
        self.frame, self.iterations = frame, 0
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
        self._root = pool.copy()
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
        found, frame = self._known(values)[0], self.frame
        count = frame.known.stop - frame.known.start
        if not (np.isfinite(found).all() and min(found[count:], default=0) >= 0):
            return TrackingStatus.REFUSED
        self._since_root += shift
        with np.errstate(all="ignore"):
            frame.advance(self.pool, found[:count], shift + self._behind)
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

    def control(self, t: float) -> Floats | None:
        """None where it takes the solution's own reading."""
        pool, barrier = self.pool, self._newton.barrier
        with np.errstate(all="ignore"):
            t = self._clock.inner(np.array([t]), pool[self._breaks]).item()
            tried = [law(pool, t, barrier) for law in self._laws]
        found = [(k, controls) for k, controls in enumerate(tried) if controls is not None]
        return self._limits(*found[0], t, pool[self.frame.known]) if len(found) == 1 else None

    def _return_to_root(self) -> None:
        self.pool[:] = self._root
        self._newton.reset()
