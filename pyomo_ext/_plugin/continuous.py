"""Hands a model's continuous form to the core, and words its failures for a Pyomo user."""

from typing import Any

import weakhamcasadi as wh
from weakhamcasadi._errors import Ending, accuracy_warnings_muted

from .._request import Request, UnsolvedError, in_pyomo_terms
from .._translate.lift import Lift

# The mesh on which the rows are classified, and the guesses read.
TRIAL_ELEMENTS, TRIAL_POINTS = 8, 2
_LIMITS = (Ending.ITERATION_LIMIT, Ending.TIME_LIMIT)


def solve_lifted(lift: Lift, request: Request, **settings: Any) -> wh.Solution:
    """`settings` are those of `Problem.solve` that the request does not give."""
    # The plugin gives its own warning, from the user's line.
    with accuracy_warnings_muted():
        try:
            return lift.ocp.solve(
                solver=request.solver,
                options=request.options,
                max_iter=request.max_iter,
                max_time=request.seconds_left,
                verbose=request.verbose,
                **settings,
            )
        except wh.SolveError as error:
            cause = str(error).removeprefix("The solve failed: ").rstrip(".")
            raise UnsolvedError(cause, error.ending, at_limit=error.ending in _LIMITS) from None
        except wh.ProblemError as error:
            raise wh.ProblemError(in_pyomo_terms(str(error))) from None
