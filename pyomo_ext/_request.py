"""What a solve was asked for, how it can fail, and how it tells the user."""

import contextlib
import inspect
import math
import os
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import pyomo

from weakhamcasadi import ProblemError
from weakhamcasadi._driver.request import positive
from weakhamcasadi._errors import Ending
from weakhamcasadi._numerics.monitor import Monitor

_SOLVERS = ("auto", "ipopt", "newton")
# The core's advice, and what a Pyomo user can do in its place.
_ADVICE = {
    "Give another guess with set_initial": "Give the Vars other starting values",
    "or set_nominal where": "or a scaling_factor Suffix where",
    ", or state the arcs with set_arcs": "",
    "with if_else, or end a phase on it": "with Expr_if, or make its time a point of the set",
    "or end a phase on it": "or make its time a point of the set",
    "(max_time) was reached": "(timelimit) was reached",
}
_INSIDE = (os.path.dirname(__file__), os.path.dirname(pyomo.__file__), contextlib.__file__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def in_pyomo_terms(message: str) -> str:
    for theirs, ours in _ADVICE.items():
        message = message.replace(theirs, ours)
    return message


class UnsolvedError(Exception):
    """The solve failed. The message gives the cause."""

    # The variables, where IPOPT has stalled.
    last: Any = None

    def __init__(
        self, cause: str, ending: Ending = Ending.OTHER, *, at_limit: bool = False
    ) -> None:
        """`at_limit` says that the user's own limit on iterations has ended it."""
        super().__init__(in_pyomo_terms(cause))
        self.ending, self.at_limit = ending, at_limit or ending is Ending.TIME_LIMIT


class InfeasibleError(UnsolvedError):
    """The model's own numbers conflict, so that no other start can help."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the model is infeasible: {cause}", Ending.INFEASIBLE)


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
            raise UnsolvedError(
                f"the limit of {self.max_time:g} seconds (timelimit) was reached", Ending.TIME_LIMIT
            )
        return left

    def monitor(self) -> Monitor:
        """For one run of an optimizer, which gets `max_iter` iterations and the time left."""
        return Monitor(self.max_iter, self.max_time, self.verbose, self.started)

    def log(self, line: str) -> None:
        if self.verbose:
            print(line, flush=True)
