"""The built-in Newton, for any square system with a sparse Jacobian."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Floats
from .._errors import ProblemError, SolveError
from .._numerics.factors import Solve, sparse_lu
from .._numerics.monitor import LimitError, Monitor
from .._numerics.newton import DivergenceError, SquareSystem, newton_or_continuation
from .._problem.expressions import number, numbers


def find_root(
    residual: Callable[[Floats], Any],
    jacobian: Callable[[Floats], Any],
    guess: Any,
    *,
    positive: Iterable[int] = (),
    tol: float = 1e-10,
    max_iter: int | None = None,
    max_time: float | None = None,
    verbose: bool = False,
) -> Floats:
    """Returns a root of a square system, by damped Newton and, if that fails, by continuation.

    residual, jacobian: take a vector, and give a vector and a dense, SciPy or CasADi matrix.
    guess: a number for each unknown.
    positive: the places of the unknowns that must stay above zero.
    tol: bounds the last step, against the larger of 1 and each unknown's guess.
    max_iter, max_time, verbose: as in `Problem.solve`.

    Raises `ProblemError` if an argument or a shape is wrong, and `SolveError` if it finds no root.
    """
    start, kept = numbers(guess, "The guess").ravel(), np.fromiter(positive, dtype=int)
    if ((kept < 0) | (kept >= len(start))).any() or (start[kept] <= 0).any():
        raise ProblemError("positive= must list places at which the guess is above zero.")
    if not (tol := number(tol, "tol")) > 0:
        raise ProblemError(f"tol must be above 0, not {tol:g}.")

    def value(z: Floats) -> Floats:
        found = np.asarray(residual(z), dtype=float).ravel()
        if found.shape != start.shape:
            raise ProblemError(f"The residual has {found.size} entries, for {start.size} unknowns.")
        return found

    def factor(z: Floats) -> Solve:
        given = jacobian(z)
        matrix = sparse.csc_matrix(
            given.sparse() if hasattr(given, "sparse") else given, dtype=float
        )
        if matrix.shape != 2 * start.shape:
            raise ProblemError(f"The Jacobian has shape {matrix.shape}, not {2 * start.shape}.")
        return sparse_lu(matrix)

    system = SquareSystem(value, factor, np.maximum(np.abs(start), 1), kept)
    monitor = Monitor(max_iter, max_time, verbose)
    try:
        with np.errstate(all="ignore"):
            return newton_or_continuation(system, start, tol, monitor)
    except (DivergenceError, LimitError) as error:
        raise SolveError(f"No root was found: {error}.") from None
