"""Prepares a model's element ends for any NLP solver.

Rows with a loose variable are deactivated, and each loose variable is tied to the Gauss points
next to it, so that the solver returns a value there. A tie never restricts the optimum.
"""

from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint

from weakhamcasadi._elements.gauss import interpolation

from .._model.layout import Family
from .edges import Edges, classify
from .grid import TimeGrid
from .weak_form import ROWS_SUFFIX, add, weighted


class _Tie(ConstraintData):
    """Gives way when its variable is fixed, which users do after the transformation."""

    __slots__ = ()

    @property
    def active(self) -> bool:
        return self._active and not self.expr.args[0].fixed


class Ties(IndexedConstraint):
    """The ties of one grid, and the user's rows that they stand in for."""

    _ComponentDataClass = _Tie

    def __init__(self) -> None:
        super().__init__(AnyIndex)
        self.replaced: list[tuple[Any, list[Any]]] = []


def untie(grid: TimeGrid) -> None:
    """Takes the ties out, and puts the user's rows back."""
    for ties in [added for added in grid.added if isinstance(added, Ties)]:
        block = ties.parent_block()
        if block is None:
            continue
        for row, beside in ties.replaced:
            # A row stays off if the user has since turned off those around it.
            if row.parent_component().active and any(other.active for other in beside):
                row.activate()
        block.del_component(ties)


def tie(model: Any, grid: TimeGrid) -> Edges:
    """Classifies the element ends anew, and changes the model to match."""
    untie(grid)
    edges = classify(model, grid)
    ties = add(model, f"{grid.time.local_name}_edge{ROWS_SUFFIX}", Ties(), grid.added)
    number = {edge: k for k, edge in enumerate(grid.edges)}
    for row in edges.dropped:
        family, when = edges.layout.place[id(row)]
        beside = [family.at[t] for t in grid.beside(number[when]) if t in family.at]
        ties.replaced.append((row, beside))
        row.deactivate()
    rates = {rate for rate, _ in edges.idle.values()}
    to_start, to_end = interpolation(grid.rule.points, [0, 1]).tolist()
    for variable, k in edges.loose.values():
        family = edges.layout.family(variable)
        points = grid.points[max(k - 1, 0)]
        if not (family in edges.used or family in rates or id(variable) in edges.needed):
            continue
        if any(when not in family.at for when in (*points, *grid.beside(k))):
            continue
        if family in edges.limited or variable.lb is not None or variable.ub is not None:
            relation = _between(variable, family, grid, k)
        else:
            relation = weighted(variable, to_end if k else to_start, [family.at[t] for t in points])
        row = _Tie(relation, ties)
        row._index = family.name, grid.edges[k]
        ties._data[row._index] = row
    return edges


def _between(variable: Any, family: Family, grid: TimeGrid, k: int) -> Any:
    """A mean of the two nearest values, which unlike a polynomial keeps within bounds."""
    times = grid.beside(k)
    nearness = [1 / abs(when - grid.edges[k]) for when in times]
    weights, offset = [], 0.0
    near = [family.at[when] for when in times]
    for neighbour, share in zip(near, nearness, strict=True):
        slope, shift = _onto(neighbour.bounds, variable.bounds)
        weights.append(slope * share / sum(nearness))
        offset += shift * share / sum(nearness)
    return weighted(variable, weights, near, *([offset] if offset else []))


def _onto(source: tuple[Any, Any], target: tuple[Any, Any]) -> tuple[float, float]:
    """The slope and shift of a line that takes one pair of bounds to another."""
    pairs = [(a, b) for a, b in zip(source, target, strict=True) if None not in (a, b)]
    if not pairs:
        return 1.0, 0.0
    (a, b), (c, d) = pairs[0], pairs[-1]
    slope = 1.0 if a == c else (d - b) / (c - a)
    return slope, b - slope * a
