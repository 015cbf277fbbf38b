"""A second start for a model whose time runs from 0 to 1, scaled by a duration without a guess.

From a duration that is far too short, infeasibility has a local minimum where it is zero and
nothing moves. The core tries longer phases for that reason, but here the duration is a plain Var.
"""

from collections.abc import Callable
from typing import Any

from pyomo.core import Var
from pyomo.dae import ContinuousSet

from weakhamcasadi._errors import Ending

from .._load.answer import Answer
from .._model.checkpoint import undone_on_error
from .._model.guesses import assign
from .._model.layout import owned, time_sets
from .._request import InfeasibleError, Request, UnsolvedError

# Hours, in seconds. Too long a duration does less harm than too short a one: it shrinks.
_LONG = 1e4


def with_longer_durations(model: Any, solve: Callable[[], Answer], request: Request) -> Answer:
    """The first failure stands if that does not help. The caller then undoes the new guess."""
    if not (durations := _unguessed_durations(model)):
        return solve()
    try:
        with undone_on_error(model):
            return solve()
    except UnsolvedError as error:
        if error.at_limit or error.ending is Ending.UNBOUNDED or isinstance(error, InfeasibleError):
            raise
        failure = error
    request.log(f"Starting again, with {_LONG:g} for {', '.join(v.name for v in durations)}")
    for duration in durations:
        assign(duration, _LONG)
    try:
        return solve()
    except UnsolvedError as error:
        raise (error if error.at_limit else failure) from None


def _unguessed_durations(model: Any) -> list[Any]:
    """The constants that might be: those that cannot be negative."""
    if not any((time.first(), time.last()) == (0, 1) for time in owned(model, ContinuousSet)):
        return []
    constants = (v for found in owned(model, Var) if not time_sets(found) for v in found.values())
    return [v for v in constants if not (v.fixed or v.value) and v.has_lb() and v.lb >= 0]
