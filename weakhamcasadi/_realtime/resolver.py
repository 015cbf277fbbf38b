"""`Resolver`: solves again and again, each time from the last answer."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._arrays import Floats
from .._driver.outcome import Outcome
from .._driver.request import positive, whole
from .._errors import AccuracyWarning, ProblemError, SolveError, warn_of_accuracy
from .._numerics.tracking import TrackingStatus
from .._problem.expressions import brief, entries, number
from .._problem.labels import by_name
from .._problem.snapshot import Snapshot
from .compiled import Compiled
from .frame import Frame, control_columns, without_arcs
from .limits import ControlLimits
from .outputs import Outputs
from .parameters import Parameters
from .quick import QuickReader
from .recovery import afresh, arcs_hold
from .source import exported
from .tracker import Tracker

# Without a cap, Newton's method gets this many iterations before the solve starts afresh.
_PATIENCE = 60
_MOST_ITERATIONS = 2**31 - 1
_MESSAGES = {
    TrackingStatus.CONVERGED: "re-solved on the same mesh",
    TrackingStatus.CAPPED: "the limit on iterations (max_iter) was reached",
    TrackingStatus.FAILED: (
        "Newton's method found no minimum, so this is the last one that it found"
    ),
}
_STEPS: dict[int, tuple[str, str]] = {
    TrackingStatus.CONVERGED: ("stepped", ""),
    TrackingStatus.INFEASIBLE: ("infeasible", "The step's linearized constraints cannot all hold"),
    TrackingStatus.FAILED: ("failed", "The step's linearization is not finite, or has no minimum"),
}

# The user's `Solution`. It makes resolvers, so this package cannot import it.
Solution = TypeVar("Solution")


class Packed(NamedTuple):
    """The result of a re-solve. Unpacking it costs more than the re-solve, so that can wait."""

    frame: Frame
    pool: Floats
    code: int
    objective: float
    reader: QuickReader

    @property
    def status(self) -> str:
        return "unconverged" if self.code else "discrete"

    def unpacked(self) -> Outcome:
        message = _MESSAGES[TrackingStatus(self.code)]
        return Outcome(self.frame.iterate(self.pool), self.frame.scales, self.status, message)


class Resolver(Generic[Solution]):
    """Warm re-solves on one solution's mesh. Made by `Solution.resolver`.

    It keeps its own values of the parameters, and never changes the problem or a solution. Each
    method raises `ProblemError` if an argument is wrong.
    """

    def __init__(
        self,
        outcome: Outcome,
        snapshot: Snapshot,
        present: Callable[[Outcome | Packed], Solution],
        jit: bool,
        tol: float,
        outputs: Mapping[str, Any] | None,
    ) -> None:
        if outcome.status == "unconverged":
            raise ProblemError(f"A resolver needs a converged solution, but {outcome.message}.")
        if outcome.is_saddle:
            raise ProblemError(f"A resolver needs a minimum to follow, but {outcome.message}.")
        self._tol, self._jit = positive(tol, "tol", below=1), bool(jit)
        self._snapshot, self._present = snapshot, present
        iterate, scales = outcome.iterate, outcome.scales
        self._clock = iterate.conditions.model.clock
        self._parameters = Parameters(iterate.conditions.model)
        self._values = iterate.constants[: self._parameters.count].copy()
        self._controls = [control_columns(phase) for phase in iterate.conditions.model.phases]
        self._limits = ControlLimits(iterate.conditions.model)
        self._outputs = Outputs(iterate.conditions.model, outputs)
        self._shape, self._iterations, self._status = self._values.shape, 0, "discrete"
        with np.errstate(all="ignore"):
            self._follow(without_arcs(iterate, scales) if jit else Frame(iterate, scales))
        if self._has_arcs:
            arcs_hold(iterate, scales, self._tol)  # builds the functions of the checks
        elif not iterate.structure.slack:
            self.solve()

    @property
    def iterations(self) -> int:
        """Newton's iterations in the latest solve, or the factorizations in the latest step."""
        return self._iterations

    @property
    def status(self) -> str:
        """That of the latest solve or, after a step, "stepped", "infeasible" or "failed"."""
        return self._status

    def set_value(self, symbol: Any, value: Any) -> None:
        """Change a parameter for the solves that follow.

        symbol: the parameter's symbol or name.
        value: numbers of its shape, or one for all entries.
        """
        places, shape = self._parameters.places(symbol, "set_value")
        what, names = f"The value of {brief(symbol)}", self._parameters.names
        value = by_name(value, [names[k] for k in places], what)
        self._values[places] = entries(value, shape, what)

    def solve(self, p: Any = None, *, shift: float = 0.0, max_iter: int | None = None) -> Solution:
        """Solve for new parameters. The status is "discrete" if it converged.

        p: all parameters in the order declared, each by columns.
        shift: the time that has passed since the last solve, to advance the start by.
        max_iter: a cap on iterations, and so on time. A solve that does not converge within it
            has the status "unconverged", and the next goes on from there. Without a cap, one
            that Newton's method cannot finish starts afresh, and failure raises `SolveError`.
        """
        p, shift = self._checked(p, shift)
        cap = _PATIENCE if max_iter is None else max_iter
        if not (type(cap) is int and 0 < cap <= _MOST_ITERATIONS):
            cap = min(whole(cap, "max_iter"), _MOST_ITERATIONS)
        before = self._tracker.pool.copy() if self._has_arcs or max_iter is None else None
        status = self._tracker.run(p, shift, cap)
        if status == TrackingStatus.REFUSED:
            raise self._parameters.refusal(p)
        self._values[:], self._iterations = p, self._tracker.iterations
        if self._has_arcs and status == TrackingStatus.CONVERGED and not self._arcs_hold():
            status = TrackingStatus.FAILED
        if status == TrackingStatus.CONVERGED or before is None:
            return self._latest(status)
        if max_iter is None:
            return self._afresh(before, shift)
        if status == TrackingStatus.CAPPED:
            return self._latest(status)
        return self._in_slack_form(before, shift, cap)

    def step(self, p: Any = None, *, shift: float = 0.0) -> Floats:
        """One real-time iteration, in bounded time. Returns the first controls.

        It linearizes once, at the last good plan advanced by `shift`, and solves that quadratic
        program exactly. If that is infeasible or fails, it warns, sets `status`, and keeps the
        advanced plan. The controls are within their hard bounds in any case.

        p, shift: as in `solve`.
        """
        p, shift = self._checked(p, shift)
        if not (self._jit or (frame := self._tracker.frame).origin.structure.slack):
            with np.errstate(all="ignore"):
                self._follow(without_arcs(frame.iterate(self._tracker.pool), frame.scales))
        code, controls = self._tracker.step(p, shift)
        if code == TrackingStatus.REFUSED:
            raise self._parameters.refusal(p)
        self._values[:], self._iterations = p, self._tracker.iterations
        self._status, reason = _STEPS[code]
        if reason:
            warn_of_accuracy(f"{reason}, so the last good plan goes on.", stacklevel=2)
        return self.control() if controls is None else controls

    def output(self, name: str) -> Floats:
        """One of the `outputs` that `Solution.resolver` was given, of the latest solve or step.

        name: its key there.
        """
        return self._tracker.output(name)

    def control(self, t: float | None = None) -> Floats:
        """All controls of the latest solution at the time `t`, by default its start.

        This is `value` of the phase's `u` as a vector, without the symbolic work. It is within
        the controls' hard bounds, even after a solve that did not converge.
        """
        tracker = self._tracker
        if t is None:
            t = self._clock.outer(float(tracker.pool[tracker.frame.breaks[0][0]]))
        elif not isinstance(t, float):
            t = number(t, "The time")
        if (found := tracker.control(t)) is not None:
            return found
        reading = tracker.reading()
        times = np.array([number(t, "The time")])
        k = int(reading.horizon.owners(times, None, "right", None)[0])
        times = reading.inner(k, times)
        with np.errstate(all="ignore"):
            controls = reading.at(k, times)[0, self._controls[k]]
        return self._limits(k, controls, times[0], tracker.pool[tracker.frame.known])

    def export(self, folder: str | os.PathLike[str], name: str = "guidance") -> list[Path]:
        """Write the solver as C that needs only libm, starting from the latest solution.

        folder: a string or a Path.
        name: a C identifier, the prefix of all that the solver declares.

        Returns the files `name`.h, `name`.c and the example `name`_main.c.
        """
        frame = self._tracker.frame
        with np.errstate(all="ignore"):
            frame = without_arcs(frame.iterate(self._tracker.pool), frame.scales)
        return exported(frame, self._parameters, self._outputs, self._tol, folder, name)

    def __reduce__(self) -> Any:
        raise TypeError("A Resolver cannot be pickled. Pickle a solution, and make one from that.")

    def _checked(self, p: Any, shift: Any) -> tuple[Floats, float]:
        if p is None:
            p = self._values
        elif not (type(p) is np.ndarray and p.shape == self._shape and p.dtype.char == "d"):
            p = self._parameters.checked(p)
        if not (isinstance(shift, float) and math.isfinite(shift)):
            shift = number(shift, "shift")
        return p, shift

    def _follow(self, frame: Frame) -> None:
        kind = Compiled if self._jit else Tracker
        self._tracker: Compiled | Tracker = kind(frame, self._parameters, self._outputs, self._tol)
        self._has_arcs, self._reader = frame.has_arcs, QuickReader(frame)

    def _arcs_hold(self) -> bool:
        frame = self._tracker.frame
        return arcs_hold(frame.iterate(self._tracker.pool), frame.scales, self._tol)

    def _latest(self, status: int) -> Solution:
        tracker = self._tracker
        packed = Packed(tracker.frame, tracker.pool.copy(), status, tracker.objective, self._reader)
        self._status = packed.status
        return self._present(packed)

    def _afresh(self, before: Floats, shift: float) -> Solution:
        frame, pool = self._tracker.frame, before.copy()
        self._tracker.load(before)  # where to go on from, should this fail too
        frame.advance(pool, self._parameters.known(self._values), shift)
        outcome = afresh(frame, pool, self._snapshot, self._tol)
        self._status = "discrete" if outcome.status == "optimal" else outcome.status
        if outcome.status == "unconverged":
            raise SolveError(f"The re-solve failed: {outcome.message}.", self._present(outcome))
        with np.errstate(all="ignore"):
            found = Frame(outcome.iterate, outcome.scales)
            if self._jit:
                self._tracker.load(found.start)
            else:
                self._follow(found)
        if outcome.status == "inaccurate":
            warnings.warn(f"The re-solve is inaccurate: {outcome.message}.", AccuracyWarning, 3)
            return self._present(outcome)
        return self._present(Outcome(outcome.iterate, outcome.scales, "discrete", "solved afresh"))

    def _in_slack_form(self, before: Floats, shift: float, cap: int) -> Solution:
        """Finding new arcs takes no bounded time, so a capped solve gives them up."""
        frame = self._tracker.frame
        with np.errstate(all="ignore"):
            self._follow(without_arcs(frame.iterate(before), frame.scales))
        status = self._tracker.run(self._values, shift, cap - self._iterations)
        self._iterations += self._tracker.iterations
        return self._latest(status)
