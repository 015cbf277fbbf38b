"""What a rewriting is given: the arguments of the solve, and the way to the driver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._driver.warm import Earlier
from .._numerics.monitor import Monitor
from .._problem.statement import Statement
from .._solution import Solution, result_of
from .._storage.saved import SavedSolution, as_earlier


@dataclass(frozen=True, eq=False)
class Settings:
    """Those of `Problem.solve`. `tol` is None on a fixed mesh, and the monitor has the limits."""

    tol: float | None
    accurate: Any
    elements: Any
    points: int | None
    scheme: Any
    arcs: bool
    solver: str
    guess: Solution | SavedSolution | Earlier | None
    options: dict[str, Any]
    monitor: Monitor


def earlier_of(guess: Solution | SavedSolution | Earlier | None) -> Earlier | None:
    if isinstance(guess, Solution):
        return Earlier.of(result_of(guess).iterate)
    return as_earlier(guess) if isinstance(guess, SavedSolution) else guess


# A solve that fails returns its last iterate, with the status "unconverged".
SolveStatement = Callable[[Statement, Settings], Solution]
