"""Honours the labels of pandas objects, without importing pandas."""

import re
import sys
from typing import Any

from .._errors import ProblemError

_BY_POSITION = "Pass .to_numpy() to go by position."


def is_labelled(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def has_fields(value: Any) -> bool:
    """Whether it is a named tuple, such as a row from `DataFrame.itertuples`."""
    return isinstance(value, tuple) and hasattr(value, "_fields")


def by_name(value: Any, names: list[str], what: str) -> Any:
    """The value with a row for each name in turn, if it is labelled by strings."""
    if has_fields(value):
        return _by_field(value, names, what)
    if not is_labelled(value):
        return value
    worded = [k for k, axis in enumerate(value.axes) if any(map(_is_worded, axis))]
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


def _is_worded(label: Any) -> bool:
    return any(map(_is_worded, label)) if isinstance(label, tuple) else isinstance(label, str)


def _by_field(value: Any, names: list[str], what: str) -> Any:
    """It is a tuple too, and so goes by position where its fields contradict no name."""
    fields = list(value._fields)
    if sorted(fields) == sorted(names):
        return [getattr(value, name) for name in names]
    if any(field in names and names[k : k + 1] != [field] for k, field in enumerate(fields)):
        raise ProblemError(
            f"{what} has the fields {_shown(fields)}, but is for {_shown(names)}. Pass a plain "
            "tuple to go by position."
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


def on_grid(grid: Any, knots: Any, values: Any, what: str) -> Any:
    """A table's values in the order of its grid, whose numbers are `knots`."""
    grid, values = (
        part.squeeze() if is_labelled(part) and part.ndim == 2 else part for part in (grid, values)
    )
    if is_labelled(grid) or not is_labelled(values):
        return in_order_of(grid, values, what)
    # Whole numbers in an index may only count the rows, unless the grid is an index too.
    index = values.index
    is_grid = index.dtype.kind == "f" or isinstance(grid, sys.modules["pandas"].Index)
    if is_grid and index.is_unique and len(index) == len(knots) and index.isin(knots).all():
        return values.sort_index()
    return values


def index_of_times(value: Any) -> Any:
    """The index, if it is of floats and so does not just count rows. Otherwise None."""
    axes = value.axes if is_labelled(value) else ()
    return next((axis for axis in axes if axis.dtype.kind == "f"), None)


def _shown(labels: Any) -> str:
    return f"[{', '.join(map(repr, labels[:6]))}{', ...' if len(labels) > 6 else ''}]"
