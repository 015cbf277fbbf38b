"""What a solve was asked for, and how it can fail."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from pyomo.opt import TerminationCondition

from weakhamcasadi import ProblemError
from weakhamcasadi._driver.request import positive
from weakhamcasadi._numerics.monitor import Monitor

_SOLVERS = ("auto", "ipopt", "newton")
# Words in the cause of a failure, as IPOPT and weakhamcasadi give it.
_CONDITIONS = {
    "max_time": TerminationCondition.maxTimeLimit,
    "time_exceeded": TerminationCondition.maxTimeLimit,
    "max_iter": TerminationCondition.maxIterations,
    "maximum_iterations": TerminationCondition.maxIterations,
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "diverging": TerminationCondition.unbounded,
}


class UnsolvedError(Exception):
    """The solve failed. The message gives the cause."""

    # The variables, where IPOPT has stalled.
    last: Any = None

    @property
    def condition(self) -> TerminationCondition:
        cause = str(self).lower()
        found = (condition for word, condition in _CONDITIONS.items() if word in cause)
        return next(found, TerminationCondition.solverFailure)

    @property
    def at_limit(self) -> bool:
        return self.condition is TerminationCondition.maxTimeLimit or "max_iter" in str(self)


@dataclass
class Request:
    solver: str = "auto"
    # IPOPT's options, by their bare names.
    options: dict[str, Any] = field(default_factory=dict)
    max_iter: int | None = None
    max_time: float | None = None
    verbose: bool = False
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        if self.solver not in _SOLVERS:
            raise ProblemError(f"solver is one of {_SOLVERS}, not {self.solver!r}.")
        if self.max_iter is not None:
            self.max_iter = math.ceil(positive(self.max_iter, "max_iter"))
        if self.max_time is not None:
            self.max_time = positive(self.max_time, "timelimit")

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float | None:
        if self.max_time is None:
            return None
        if (left := self.max_time - self.seconds) <= 0:
            raise UnsolvedError(f"the limit of {self.max_time:g} seconds (max_time) was reached")
        return left

    def monitor(self) -> Monitor:
        """For one run of an optimizer, which gets `max_iter` iterations and the time left."""
        return Monitor(self.max_iter, self.max_time, self.verbose, self.started)

    def log(self, line: str) -> None:
        if self.verbose:
            print(line, flush=True)
