"""Reads variables at one time straight from a re-solve's pool, without unpacking a solution."""

import threading
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._numerics.barrier import LAST_BARRIER
from .._problem.clock import KNOT_SHARE
from .._results.reading import shaped
from .control import PoolControls
from .frame import Frame


class QuickReader:
    """For a frame of one phase, without arcs or a far origin. All its solutions share one."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._busy = frame, threading.Lock()
        model = frame.origin.conditions.model
        self._phase, self._lower = model.phases[0], model.vocabulary.lower
        self._applies = len(model.phases) == 1 and not (frame.has_arcs or model.clock.origin)

    def value(self, pool: Floats, expression: Any, t: float) -> Floats | None:
        """None for all but states and controls, which takes the solution's own reading."""
        if not (self._applies and isinstance(expression, ca.SX | ca.MX)):
            return None
        symbols, nx = self._lower(expression, "The expression"), self._phase.nx
        columns = [self._phase.columns.get(s.element_hash(), -1) for s in symbols.nonzeros()]
        breaks = pool[self._frame.breaks[0]].tolist()
        # Which side of a knot a rounded time is on is for that reading to say.
        margin = 2 * KNOT_SHARE * (abs(breaks[0]) + abs(breaks[-1]))
        if min(columns, default=-1) < 0 or any(0 < knot - t <= margin for knot in breaks):
            return None
        with self._busy, np.errstate(all="ignore"):
            values = self._law.values(pool, t, LAST_BARRIER, with_controls=max(columns) >= nx)
        if values is None:
            return None
        return shaped(values[[k if k < nx else k + nx for k in columns]], symbols.shape)

    @cached_property
    def _law(self) -> PoolControls:
        return PoolControls(self._frame, 0)
