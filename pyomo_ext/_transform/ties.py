"""Prepares the ends of Gauss elements for any NLP solver.

Rows with a loose variable are deactivated, and each loose variable is tied to the Gauss points
next to it, so that the solver returns a value there. A tie never restricts the optimum.

Scripts and libraries go on to fix variables and add rows, which changes what is loose. Pyomo tells
nobody of that, but every solver's writer asks each Constraint whether it is active before it reads
the rows. That is when the ties look at the model again.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Constraint, Set, Var
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint

from weakhamcasadi._elements.gauss import interpolation

from .._model.layout import Bookkeeping, Family
from .._model.tape import variables_in
from .damping import warn_of_undamped
from .edges import Edges, classify
from .grid import TimeGrid, grid_of
from .weak_form import ROWS_SUFFIX, add, weighted

# By a family's name and a time.
Relations = dict[tuple[str, float], Any]
_HELD = ContextVar("held", default=False)


@dataclass
class _State:
    # The user's rows that were deactivated, each with the rows at the Gauss points beside it.
    replaced: list[tuple[Any, list[Any]]] = field(default_factory=list)
    # The model's `_structure` when the ties were made. None keeps them as they are.
    seen: bytes | None = None


class Ties(IndexedConstraint, Bookkeeping):
    """The ties of one grid, and the user's rows that they stand in for."""

    _data: dict[Any, Any]

    def __init__(self, time: Any) -> None:
        self.state, self.time, self.names = _State(), time, Set(dimen=1)
        super().__init__(self.names, time)

    @property
    def active(self) -> bool:
        block, seen = self.parent_block(), self.state.seen
        watches = self._active and seen is not None and block is not None and not _HELD.get()
        if watches and seen != _structure(block):
            self._follow()
        return bool(self._active)

    def fill(self, relations: Relations) -> None:
        """Rows that stay keep their identity, by which Suffixes and solvers know them."""
        self.names.update(dict.fromkeys(name for name, _ in relations))
        before, self._data = self._data, {}
        for index, relation in relations.items():
            if (row := before.get(index)) is None:
                row = ConstraintData(relation, self)
            else:
                row.set_value(relation)
            row._index, row._active, self._data[index] = index, True, row
        self.state.seen = _structure(self.parent_block())

    def _follow(self) -> None:
        """Ties anew, in the middle of a walk that has passed the rows declared before these."""
        block, grid = self.parent_block(), grid_of(self.time)
        if grid is None:
            return
        self.state.seen = None
        ahead = {id(component) for component in block.component_objects(Constraint)}
        for component in block.component_objects(Constraint, descend_into=False):
            if component is self:
                break
            ahead.discard(id(component))
        was_off = [row for row, _ in self.state.replaced if not row.active]
        _put_back(self)
        edges = classify(block.model(), grid)
        relations, dropped = _relations(edges), set(map(id, edges.dropped))
        off = [row for row in edges.dropped if id(row.parent_component()) in ahead]
        for row in was_off:
            if row.active and id(row.parent_component()) not in ahead:
                off.append(row)
                if id(row) not in dropped:
                    relations[_index(row, edges)] = row.expr
        _take_out(self, off, edges)
        for row, _ in edges.loose_rows:
            if row.active and row.equality:
                for key in variables_in(row.expr).keys() & edges.loose.keys():
                    relations.pop(_index(edges.loose[key][0], edges), None)
        self.fill(relations)
        warn_of_undamped(edges)


def untie(grid: TimeGrid) -> None:
    """Puts the user's rows back, before the ties are made anew or removed."""
    if grid.ties is not None:
        grid.ties.state.seen = None
        _put_back(grid.ties)


def tie(model: Any, grid: TimeGrid) -> Edges:
    """Classifies the element ends anew, and changes a model on Gauss elements to match."""
    untie(grid)
    edges = classify(model, grid)
    if grid.is_radau:
        return edges
    if grid.ties is None or grid.ties.parent_block() is None:
        name = f"{grid.time.local_name}_edge{ROWS_SUFFIX}"
        grid.ties = add(model, name, Ties(grid.time), grid.added)
    _take_out(grid.ties, edges.dropped, edges)
    grid.ties.fill(_relations(edges))
    return edges


@contextmanager
def ties_held() -> Iterator[None]:
    """Keeps ties from following the model, for a caller that edits it and ties it anew itself."""
    token = _HELD.set(True)
    try:
        yield
    finally:
        _HELD.reset(token)


def _structure(block: Any) -> bytes:
    """Which rows are active, and which variables are fixed or bounded."""
    model = block.model()
    flags = [inner.active for inner in model.block_data_objects()]
    for rows in model.component_objects(Constraint):
        if not (isinstance(rows, Ties) or rows.is_reference()):
            flags += [row._active for row in rows._data.values()]
    for variables in model.component_objects(Var):
        if not variables.is_reference():
            members = variables._data.values()
            flags += [v._fixed + 2 * (v._lb is None) + 4 * (v._ub is None) for v in members]
    return bytes(flags)


def _put_back(ties: Ties) -> None:
    for row, beside in ties.state.replaced:
        # A row stays off if the user has since turned off those around it.
        component = row.parent_component()
        if component is not None and component.active and any(other.active for other in beside):
            row.activate()
    ties.state.replaced = []


def _take_out(ties: Ties, rows: list[Any], edges: Edges) -> None:
    grid, replaced = edges.grid, []
    for row in rows:
        family, when = edges.layout.place.get(id(row), (None, 0.0))
        if family is not None:
            beside = [family.at[t] for t in grid.beside(grid.ends[when]) if t in family.at]
            replaced.append((row, beside))
            row.deactivate()
    ties.state.replaced = replaced


def _index(member: Any, edges: Edges) -> tuple[str, float]:
    family, when = edges.layout.place[id(member)]
    return family.name, when


def _relations(edges: Edges) -> Relations:
    grid, relations = edges.grid, {}
    rates = {rate for rate, _ in edges.idle.values()}
    to_start, to_end = interpolation(grid.rule.points, [0, 1]).tolist()
    for variable, k in edges.loose.values():
        family = edges.layout.family(variable)
        points = grid.points[max(k - 1, 0)]
        if not (family in edges.used or family in rates or id(variable) in edges.needed):
            continue
        if any(when not in family.at for when in (*points, *grid.beside(k))):
            continue
        if not variable.is_continuous():
            # A mean of both sides would keep it from switching here.
            relation = weighted(variable, [1.0], [family.at[grid.beside(k)[0]]])
        elif family in edges.limited or variable.lb is not None or variable.ub is not None:
            relation = _between(variable, family, grid, k)
        else:
            relation = weighted(variable, to_end if k else to_start, [family.at[t] for t in points])
        relations[_index(variable, edges)] = relation
    return relations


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
