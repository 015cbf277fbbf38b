"""Decides which of the user's rows hold at element ends.

The weak form has no control at an element's end. A variable there is *loose* if the states do
not determine it, as a control and all that depends on it. Rows with a loose variable leave the
problem, since they would constrain a value that does nothing. Matching rows to variables tells
which they are: the underdetermined part of the Dulmage-Mendelsohn decomposition.

Radau elements end on a collocation point, so only the start of the horizon is such an end.
"""

from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Objective

from .._model.layout import Family, TimeLayout
from .._model.listed import full_layout
from .._model.matching import matched, undetermined
from .._model.tape import variables_in
from .grid import TimeGrid
from .weak_form import integrals

Variables = dict[int, Any]


@dataclass(eq=False)
class Edges:
    """The classification of one grid's element ends. Dicts are by id."""

    grid: TimeGrid
    layout: TimeLayout
    # The rate and the rows of each state. A DerivativeVar that nothing uses makes no state.
    states: dict[Family, tuple[Family, Family]] = field(default_factory=dict)
    idle: dict[Family, tuple[Family, Family]] = field(default_factory=dict)
    # Each loose variable, with the number of its edge.
    loose: dict[int, tuple[Any, int]] = field(default_factory=dict)
    # The loose variables that the objective or a remaining row uses, and those under a limit.
    needed: set[int] = field(default_factory=set)
    limited: set[Family] = field(default_factory=set)
    # The variables that some row or Integral uses inside the elements.
    used: set[Family] = field(default_factory=set)
    # The rows with a loose variable, each with the number of its edge.
    loose_rows: list[tuple[Any, int]] = field(default_factory=list)
    # Rows at edges that would repeat those at the Gauss points.
    repeated: list[Any] = field(default_factory=list)
    higher_index: dict[str, None] = field(default_factory=dict)
    # Families of rows that reach from one point of the mesh to another.
    reaching: list[Family] = field(default_factory=list)
    # The rows at the user's edges that are no instance of a row for all times.
    particular: list[Any] = field(default_factory=list)

    @property
    def dropped(self) -> list[Any]:
        return [row for row, _ in self.loose_rows] + self.repeated


def classify(model: Any, grid: TimeGrid) -> Edges:
    return _Classifier(model, grid).edges


class _Classifier:
    def __init__(self, model: Any, grid: TimeGrid) -> None:
        self.model, self.grid = model, grid
        self.layout = layout = full_layout(model, grid.time)
        self.edges = Edges(grid, layout)
        self.number = grid.ends
        self.links = {}
        for link in grid.links:
            for index, row in link.rows._data.items():
                if id(row) in layout.place and layout.place[id(row)][1] == grid.edges[-1]:
                    state, rate = (layout.family(component[index]) for component in link[:2])
                    self.links[state] = rate, layout.family(row)
        ours = {rows for _, rows in self.links.values()}
        self.families = [family for family in layout.rows.values() if family not in ours]
        self.used = self.edges.used
        # Rows that hold at all times, at each edge, and all other rows.
        self.instances: list[tuple[Any, int, Variables]] = []
        self.others = [(row, variables_in(row.expr)) for row in layout.others]
        # The variables at the user's points that rows inside elements read, and those of them that
        # their own family is held at, as in u[t] == u[floor(t)].
        self.sampled, self.held = set[int](), set[int]()
        for family in self.families:
            self._sort(family)
        self._find_states()
        self._find_loose()
        if grid.is_radau:
            self._keep_the_start()

    def _sort(self, family: Family) -> None:
        grid, place = self.grid, self.layout.place
        active = {when: row for when, row in family.at.items() if row.active}
        inner = [when for when in active if when not in self.number]
        # The first and last can reach only the ends of the horizon, which any row may use.
        probes = {when: variables_in(active[when].expr) for when in inner[:1] + inner[-1:]}
        elsewhere = {
            place[key][1]
            for when, variables in probes.items()
            for key in variables
            if key in place and place[key][1] != when
        }
        if reaches := not elsewhere.issubset(grid.given):
            self.edges.reaching.append(family)
        elif elsewhere:
            for when in inner:
                self._note_samples(active[when], when)
        for variables in probes.values():
            self.used.update(place[key][0] for key in variables if key in place)
        for when, row in active.items():
            k = self.number.get(when)
            if k is None and not reaches:
                continue
            variables = variables_in(row.expr)
            if k is None or reaches:
                self.others.append((row, variables))
            elif self._is_instance(row, variables, [active.get(t) for t in grid.beside(k)], probes):
                self.instances.append((row, k, variables))
            else:
                self.others.append((row, variables))
                self.edges.particular.append(row)

    def _note_samples(self, row: Any, when: float) -> None:
        place = self.layout.place
        keys = variables_in(row.expr).keys() & place.keys()
        now = {place[key][0] for key in keys if place[key][1] == when}
        for key in (key for key in keys if place[key][1] != when):
            (self.held if row.equality and place[key][0] in now else self.sampled).add(key)

    def _is_instance(
        self, row: Any, variables: Variables, beside: list[Any], probes: dict[float, Variables]
    ) -> bool:
        """Whether a row at an edge is of one kind with the row at a Gauss point next to it."""
        alike = [other for other in beside if other is not None and other.equality == row.equality]
        if not alike:
            return False
        ours = self._families(variables)
        if any(ours == self._families(probe) for probe in probes.values()):
            return True
        for other in alike:
            theirs = self._families(variables_in(other.expr))
            self.used |= theirs
            # A factor of zero, as t at 0, takes a variable out; an end condition takes the rate.
            rates = {rate for rate, _ in self.links.values()}
            if ours <= theirs and not (theirs - ours) & rates:
                return True
        return False

    def _families(self, variables: Variables) -> set[Family]:
        place = self.layout.place
        return {place[key][0] for key in variables if key in place}

    def _find_states(self) -> None:
        grid, edges = self.grid, self.edges
        # The quadratures, and not their rules, which later transformations may have outdated.
        for found in integrals(self.model, grid.time):
            for integral in found.values():
                self.used |= self._families(variables_in(integral.expr))
        unsure = {rate for rate, _ in self.links.values()} - self.used
        if unsure:
            expressions = [
                row.expr
                for family in self.families
                for when, row in family.at.items()
                if row.active and when not in self.number
            ]
            for expression in expressions + [row.expr for row in self.layout.others] + self._costs:
                self.used |= self._families(variables_in(expression))
            for rate in unsure:
                inside = (rate.at[when] for when in grid.inner)
                if any(v.fixed or v.has_lb() or v.has_ub() for v in inside):
                    self.used.add(rate)

        def is_state(family: Family) -> bool:
            return family in self.links and (
                self.links[family][0] in self.used or is_state(self.links[family][0])
            )

        for family, link in self.links.items():
            (edges.states if is_state(family) else edges.idle)[family] = link
        for _, rows in edges.idle.values():
            edges.repeated += [rows.at[end] for end in grid.ends if end in rows.at]

    @property
    def _costs(self) -> list[Any]:
        return [
            objective.expr
            for objective in self.model.component_data_objects(Objective, active=True)
        ]

    def _keep_the_start(self) -> None:
        """Radau elements have no ties, so their start is left to its rows if anything reads it."""
        edges, first = self.edges, self.grid.inner[0]
        is_whole = all(rows.at[first].active for _, rows in self.links.values())
        edges.repeated, edges.higher_index = [], {}
        if edges.needed or not is_whole:
            edges.loose, edges.loose_rows, edges.needed = {}, [], set()

    def _find_loose(self) -> None:
        grid, edges = self.grid, self.edges
        free: dict[int, tuple[Any, int]] = {}
        # Free at the edge or next to it: a value fixed at one time is an end condition.
        algebraic: set[int] = set()
        beside = [grid.beside(k) for k in range(len(grid.edges))]
        for family in self.layout.variables.values():
            if family in edges.states:
                continue
            for edge, k in grid.ends.items():
                if (variable := family.at.get(edge)) is None:
                    continue
                if not (variable.fixed or id(variable) in self.held):
                    free[id(variable)] = variable, k
                near = (family.at.get(when) for when in beside[k])
                if not variable.fixed or any(
                    other is not None and not other.fixed for other in near
                ):
                    algebraic.add(id(variable))

        equalities = [instance for instance in self.instances if instance[0].equality]
        partners = matched([[key for key in held if key in algebraic] for _, _, held in equalities])
        kept = []
        for (row, k, variables), partner in zip(equalities, partners, strict=True):
            if partner is None and k:
                edges.repeated.append(row)
                if not all(v.fixed for v in variables.values()):
                    edges.higher_index[row.parent_component().name] = None
            else:
                kept.append(variables)
        kept += [variables for row, variables in self.others if row.equality]
        loose = undetermined([[key for key in held if key in free] for held in kept], free)

        edges.loose = {key: entry for key, entry in free.items() if key in loose}
        repeated = set(map(id, edges.repeated))
        for row, k, variables in self.instances:
            if id(row) not in repeated and not loose.isdisjoint(variables):
                edges.loose_rows.append((row, k))
                if not row.equality:
                    edges.limited |= self._families(variables)
        edges.needed |= loose & self.sampled
        for variables in [held for _, held in self.others] + list(map(variables_in, self._costs)):
            edges.needed |= loose.intersection(variables)
        for row, variables in self.others:
            if not row.equality and not loose.isdisjoint(variables):
                edges.limited |= self._families(variables)
        for family in edges.idle:
            edges.needed |= loose.intersection(id(family.at[edge]) for edge in grid.edges)
