"""Reads a guess that is given as numbers, in any of its shapes."""

from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._errors import ProblemError
from .expressions import entries, in_order, numbers
from .labels import in_order_of, index_of_times, is_labelled
from .snapshot import Waypoints


def waypoints_of(symbols: ca.SX, guess: Any, t: Any, what: str) -> list[Waypoints]:
    """For each of the symbols in turn. `guess` and `t` are as in `Phase.set_initial`."""
    if is_labelled(guess):
        guess, t = _labelled_waypoints(symbols, guess, t, what)
    else:
        guess = in_order(symbols, guess, what)
    values = _waypoint_rows(numbers(guess, what), symbols.shape, what)
    fractions = _fractions(t, values.shape[1], what)
    return [Waypoints(fractions, row) for row in values]


def _labelled_waypoints(symbols: ca.SX, guess: Any, t: Any, what: str) -> tuple[Any, Any]:
    """A pandas guess with a row for each symbol, and its times, which may be its index."""
    is_series = guess.ndim == 1
    if is_series and symbols.numel() > 1:
        return in_order(symbols, guess, what), t
    if is_labelled(t):
        guess = in_order_of(t, guess, f"{what} and its `t`")
    t = index_of_times(guess) if t is None else t
    ordered = in_order(symbols, guess, what)
    # Columns with names are variables, which the shape of a square frame cannot tell.
    by_columns = ordered is guess and not is_series and guess.columns.inferred_type == "string"
    return ordered.T if by_columns else ordered, t


def _waypoint_rows(guess: Floats, shape: tuple[int, int], what: str) -> Floats:
    """The guess as (variables, waypoints)."""
    count = shape[0] * shape[1]
    if guess.size and count == 1 and guess.squeeze().ndim <= 1:
        return guess.reshape(1, -1)
    if guess.size in (1, count):
        return entries(guess, shape, what)[:, None]
    if guess.size and guess.ndim == 2 and count in guess.shape:
        return guess if len(guess) == count else guess.T
    raise ProblemError(
        f"{what} has shape {guess.shape}. Give ({count},) for constants "
        f"or ({count}, k) for k waypoints."
    )


def _fractions(times: Any, count: int, what: str) -> Floats:
    if times is None:
        return np.linspace(0, 1, count)
    given = numbers(times, f"{what}: `t`").ravel()
    if given.size != count or (np.diff(given) <= 0).any():
        raise ProblemError(f"{what} has {count} waypoints, so `t` needs {count} increasing times.")
    return (given - given[0]) / (given[-1] - given[0] or 1.0)
