"""Honours the labels of pandas objects, without importing pandas."""

import re
import sys
from typing import Any

from .._errors import ProblemError

_BY_POSITION = "Pass .to_numpy() to go by position."


def is_labelled(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def by_name(value: Any, names: list[str], what: str) -> Any:
    """The value with a row for each name in turn, if it is labelled by strings."""
    if not is_labelled(value):
        return value
    worded = [k for k, axis in enumerate(value.axes) if any(isinstance(s, str) for s in axis)]
    for k in worded:
        if sorted(map(str, value.axes[k])) == sorted(names) and value.axes[k].is_unique:
            return (value.T if k else value).loc[names]
    labels = [label for k in worded for label in value.axes[k]]
    # The entries of one symbol have no names of the user's, so other words contradict nothing.
    is_one_symbol = len({re.sub(r"_\d+$", "", name) for name in names}) == 1
    if labels and not (is_one_symbol and set(names).isdisjoint(labels)):
        raise ProblemError(
            f"{what} has the labels {_shown(labels)}, but is for {_shown(names)}. {_BY_POSITION}"
        )
    return value


def in_order_of(first: Any, second: Any, what: str) -> Any:
    """The second with its rows paired to those of the first, where both have an index."""
    if not (is_labelled(first) and is_labelled(second)) or first.index.equals(second.index):
        return second
    unique = first.index.is_unique and second.index.is_unique
    if not (unique and len(first) == len(second) and first.index.isin(second.index).all()):
        raise ProblemError(
            f"{what} have indexes that do not pair up: {_shown(first.index)} and "
            f"{_shown(second.index)}. {_BY_POSITION}"
        )
    return second.loc[first.index]


def index_of_times(value: Any) -> Any:
    """The index, if it is of floats and so does not just count rows. Otherwise None."""
    axes = value.axes if is_labelled(value) else ()
    return next((axis for axis in axes if axis.dtype.kind == "f"), None)


def _shown(labels: Any) -> str:
    return f"[{', '.join(map(repr, labels[:6]))}{', ...' if len(labels) > 6 else ''}]"
