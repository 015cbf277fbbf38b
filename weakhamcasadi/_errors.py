"""The errors and the warning that users can catch."""

from typing import Any


class ProblemError(ValueError):
    """The model or an argument is wrong. Raised before any solve."""


class SolveError(RuntimeError):
    """A solve failed. `last` is the last iterate, as a Solution with status "unconverged".

    It is None if `max_time` ran out while the problem was still being built.
    """

    def __init__(self, message: str, last: Any = None) -> None:
        super().__init__(message)
        self.last = last


class AccuracyWarning(UserWarning):
    """The solution is the best found, but a check behind "optimal" does not hold."""
