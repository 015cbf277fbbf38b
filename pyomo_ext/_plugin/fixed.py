"""Solves a transformed model on its own mesh."""

from typing import Any

import numpy as np
from pyomo.core import Constraint

import weakhamcasadi as wh
from weakhamcasadi._arrays import Floats

from .._load.answer import Answer, Numbers
from .._load.edge_values import set_edge_values, unresolved
from .._model.components import check_same_model, objective_of, sign_of
from .._model.guesses import CONSTANT_GUESS, Factors, assign, waypoints
from .._model.layout import Family
from .._model.tape import NodeKind, kind_of
from .._request import Request, UnsolvedError, warn
from .._transform.checks import check_continuous
from .._transform.damping import ADVICE, higher_index
from .._transform.edges import Edges
from .._transform.grid import grids
from .._transform.ties import Ties, tie
from .._transform.weak_form import costates
from .._translate import scaling
from .._translate.program import ModelRow, RowProgram
from .._translate.scaling import Box, Point

# Values this many times their sizes leave too few digits for IPOPT's absolute tolerance.
_OUTGROWN = 1e3
_SADDLE = "it is stationary but no minimum. The problem may be unbounded; if not, try another guess"


class Discrete:
    """The nonlinear program of a transformed model, as the model stands now."""

    def __init__(self, model: Any) -> None:
        self.model, self.factors = model, Factors(model)
        self.all_edges = [tie(model, grid) for grid in grids(model)]
        self.place = {key: place for e in self.all_edges for key, place in e.layout.place.items()}
        objective, self.sense = objective_of(model)
        scale = self.factors.of(objective) if hasattr(objective, "sense") else None
        rows = [ModelRow(None, self.sense * objective.expr, None, objective, scale or 1.0)]
        places = (self.place[key] for edges in self.all_edges for key in edges.needed)
        tied = {(family.name, when) for family, when in places}
        # On Radau elements these are still active, as other solvers expect.
        loose = {id(row) for edges in self.all_edges for row, _ in edges.loose_rows}
        for component in model.component_objects(Constraint, active=True):
            if component.is_reference():
                continue
            for member in component._data.values():
                if (
                    member.active
                    and id(member) not in loose
                    and (not isinstance(component, Ties) or member.index() in tied)
                ):
                    rows.append(ModelRow.of(member, self._factor(member) or 1.0))
        self.program = RowProgram(rows)
        if (self.program.lower == self.program.upper).sum() > len(self.program.variables):
            # Above index 1, a row at the start repeats the initial conditions. IPOPT only counts
            # them, and with collocation the rows there have as many variables to spare.
            at_start = (row for e in self.all_edges for row, k in e.loose_rows if k == 0)
            self.program = RowProgram([*rows, *map(ModelRow.of, at_start)])
        check_continuous(self.program.variables)
        for component in {
            id(c := v.parent_component()): c for v in self.program.variables
        }.values():
            check_same_model(component, model)

    def solve(self, request: Request, warm: Point | None = None, *, checked: bool = False) -> Point:
        """`checked` adds the second-order check, for a point that is to be the answer."""
        variables = self.program.variables
        real = [kind_of(leaf) is NodeKind.VARIABLE for leaf in variables]
        bounds = [
            v.bounds if plain else (None, None) for v, plain in zip(variables, real, strict=True)
        ]
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T
        box = Box(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))
        self._fill_guesses()
        start = np.array([leaf(exception=False) for leaf in variables], dtype=float)
        start = np.nan_to_num(start)
        if warm is not None and tuple(map(len, warm[:2])) != (len(start), len(self.program.lower)):
            warm = None
        sizes = self._sizes(start)
        try:
            return scaling.minimize(self.program, start, sizes, box, request, warm, checked)
        except UnsolvedError as failure:
            if failure.last is None or not _OUTGROWN < np.abs(failure.last).max() < np.inf:
                raise
            start = failure.last * sizes
        return scaling.minimize(
            self.program, start, self._sizes(start), box, request, None, checked
        )

    def load(self, point: Point, quiet: bool = False) -> Answer:
        """Puts the values into the model, and the true controls at element ends."""
        for variable, value in zip(self.program.variables, point.x.tolist(), strict=True):
            if kind_of(variable) is NodeKind.VARIABLE:
                variable.set_value(value, skip_validation=True)
        answer = Answer("solved on a fixed mesh", _SADDLE if point.is_saddle else None, warm=point)
        answer.duals, answer.reduced_costs = self.duals(point)
        weights = self.program.integral_weights(np.append(1.0, point.on_rows))
        for edges in self.all_edges:
            at_edges = self._costates(edges, answer)
            set_edge_values(edges, at_edges, weights)
            if not quiet:
                _warn_of_accuracy(edges)
        self._multipliers(answer)
        return answer

    def duals(self, point: Point) -> tuple[Numbers, Numbers]:
        rows = (row.source for row in self.program.rows[1:])
        on_rows, on_bounds = (
            {
                id(member): (member, value)
                for member, value in zip(members, values.tolist(), strict=True)
            }
            for members, values in (
                (rows, -self.sense * point.on_rows),
                (self.program.variables, -self.sense * point.on_bounds),
            )
        )
        return on_rows, on_bounds

    def _factor(self, member: Any) -> float | None:
        if not self.factors:
            return None
        if id(member) not in self.place:
            return self.factors.of(member)
        return self.factors.of(member) or self.factors.of_family(self.place[id(member)][0])

    def _fill_guesses(self) -> None:
        filled: dict[Family, tuple[Floats, Floats]] = {}
        for variable in self.program.variables:
            if kind_of(variable) is not NodeKind.VARIABLE or variable.value is not None:
                continue
            if id(variable) not in self.place:
                assign(variable, CONSTANT_GUESS)
                continue
            family, when = self.place[id(variable)]
            if family not in filled:
                filled[family] = waypoints(family)
            times, values = filled[family]
            assign(variable, np.interp(when, times, values) if len(times) > 1 else values[0])

    def _sizes(self, start: Floats) -> Floats:
        sizes: dict[Family, float] = {}
        starts = dict(zip(map(id, self.program.variables), start.tolist(), strict=True))
        for edges in self.all_edges:
            given = {}
            for family in edges.layout.variables.values():
                given[family] = factor = self.factors.of_family(family)
                largest = max(abs(starts.get(id(v)) or v.value or 0) for v in family.at.values())
                sizes[family] = 1 / factor if factor else max(1.0, largest)
            for state, (rate, _) in edges.states.items():
                if not given[rate]:
                    sizes[rate] = sizes[state] / edges.grid.widths.sum()
        found = np.maximum(np.abs(start), 1.0)
        for k, variable in enumerate(self.program.variables):
            if id(variable) in self.place:
                found[k] = sizes[self.place[id(variable)][0]]
            elif factor := self.factors.of(variable):
                found[k] = 1 / factor
        return found

    def _costates(self, edges: Edges, answer: Answer) -> dict[Family, Floats]:
        """Keeps them all, and returns those at the edges, for the minimized objective."""
        grid, found = edges.grid, {}
        times = [when for stages in grid.stages for when in stages]
        for state, (_, rows) in (edges.states | edges.idle).items():
            duals = [answer.duals.get(id(rows.at[when]), (None, 0.0))[1] for when in times]
            at_edges, inside = costates(grid, -np.reshape(duals, (len(grid.stages), -1)))
            values = np.append(inside, at_edges).tolist()
            for when, value in zip(grid.inner + grid.edges, values, strict=True):
                answer.costates[id(state.at[when])] = state.at[when], value
            found[state] = self.sense * at_edges
        return found

    def _multipliers(self, answer: Answer) -> None:
        weights = answer.duals | answer.reduced_costs
        for key, (member, dual) in weights.items():
            if hasattr(member, "ub") and (sign := sign_of(member)):
                answer.multipliers[key] = member, -sign * dual
        for edges in self.all_edges:
            grid, ours = edges.grid, {rows for _, rows in (edges.states | edges.idle).values()}
            particular = set(map(id, edges.particular))
            for family in (*edges.layout.rows.values(), *edges.layout.variables.values()):
                inner = [family.at.get(when) for when in grid.inner]
                sign = next((sign_of(instance) for instance in inner if id(instance) in weights), 0)
                if family in ours or not sign:
                    continue
                ends = [family.at.get(when) if when in grid.ends else None for when in grid.edges]
                ends = [None if id(instance) in particular else instance for instance in ends]
                inside, at_ends = (
                    np.array(
                        [-sign * weights.get(id(instance), (None, 0.0))[1] for instance in members]
                    )
                    for members in (inner, ends)
                )
                densities = np.concatenate(_densities(inside, at_ends, grid.weights)).tolist()
                for instance, density in zip(inner + ends, densities, strict=True):
                    if instance is not None:
                        answer.multipliers[id(instance)] = instance, density


def _densities(inner: Floats, ends: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Multipliers per unit time. That of a row at an edge is shared among its two neighbours."""
    masses, widths = (array.reshape(len(ends) - 1, -1).copy() for array in (inner, weights))
    shared = ends / 2
    shared[[0, -1]] *= 2
    masses[:, 0] += shared[:-1]
    masses[:, -1] += shared[1:]
    density = masses / widths
    before, after = (
        np.append(density[0, 0], density[:, -1]),
        np.append(density[:, 0], density[-1, -1]),
    )
    return density.ravel(), (before + after) / 2


def _warn_of_accuracy(edges: Edges) -> None:
    if edges.grid.is_radau:
        return
    if edges.higher_index:
        warn(higher_index(edges), wh.AccuracyWarning)
    elif name := unresolved(edges):
        warn(
            f"{name} changes too fast for this mesh, and Gauss points do not damp a stiff mode: "
            f"the solution may be far off. {ADVICE}.",
            wh.AccuracyWarning,
        )
