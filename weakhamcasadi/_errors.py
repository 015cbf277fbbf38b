"""The errors and the warning that users can catch."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any


class Ending(Enum):
    """Why a solve failed, for front ends that must report it in their own terms."""

    INFEASIBLE = auto()
    UNBOUNDED = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    OTHER = auto()


class ProblemError(ValueError):
    """The model or an argument is wrong. The message names the symbol or the equation."""


class SolveError(RuntimeError):
    """A solve failed. `last` is the last iterate, as a Solution with status "unconverged".

    It is None if `max_time` ran out while the problem was still being built.
    """

    def __init__(self, message: str, last: Any = None, ending: Ending = Ending.OTHER) -> None:
        super().__init__(message)
        self.last, self.ending = last, ending


class AccuracyWarning(UserWarning):
    """The solution is the best found, but a check behind "optimal" does not hold."""


# Each thread has its own, whereas the filters of `warnings` belong to the whole process.
_MUTED = ContextVar("muted", default=False)


@contextmanager
def accuracy_warnings_muted() -> Iterator[None]:
    """For a caller that reports the status in its own way."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn_of_accuracy(message: str, stacklevel: int) -> None:
    if not _MUTED.get():
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)


@contextmanager
def missing_derivatives_named() -> Iterator[None]:
    """CasADi tells that a Function has no derivative only when it is asked for one."""
    try:
        yield
    except RuntimeError as error:
        if not (found := re.search(r"Derivatives cannot be calculated for (\w+)", str(error))):
            raise
        raise ProblemError(
            f"The model calls {found[1]!r}, which has no derivatives. Optimal control needs first "
            "and second ones. Give a Callback the option enable_fd=True or a Jacobian that can be "
            "differentiated in turn, and generate an external function's Jacobians with it."
        ) from None
