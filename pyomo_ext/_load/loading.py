"""Puts a continuous solution into the user's model, on the mesh that it was found on."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np

import weakhamcasadi as wh
from weakhamcasadi._arrays import Floats
from weakhamcasadi._elements.gauss import interpolation

from .._model.components import sign_of
from .._model.guesses import assign
from .._request import in_pyomo_terms
from .._transform.edges import Edges
from .._transform.grid import TimeGrid
from .._transform.spacing import distinct, rounded, spread
from .._transform.transformation import transform
from .._translate.elimination import column
from .._translate.lift import Lift
from .._translate.phase import LiftedPhase
from .answer import Answer
from .consistency import make_consistent

# An element end this near another, as a share of the horizon, is the same one.
_TOGETHER = 1e-9
# Scripts plot straight lines between the points, so a mesh of one element will not do.
_LEAST_ELEMENTS, _LEAST_POINTS = 10, 3


def load(model: Any, lift: Lift, solution: wh.Solution, tol: float) -> Answer:
    """Raises NoLiftError if the rules, called on the final mesh, say what the lift did not."""
    doubt = None if solution.status == "optimal" else in_pyomo_terms(solution.message)
    answer = Answer(solution.message, doubt, solution=solution)
    all_edges = [transform(model, _grid(phase, solution)) for phase in lift.phases]
    for phase, edges in zip(lift.phases, all_edges, strict=True):
        phase.formulas.verify(edges.layout, edges.grid.inner)
        _load_phase(phase, edges, solution, answer)
    singles = [pair for pair in lift.known.values() if pair[0].is_variable_type()]
    if singles:
        values = np.atleast_1d(solution.value(column(expression for _, expression in singles)))
        for (variable, _), value in zip(singles, values.tolist(), strict=True):
            assign(variable, value)
    for edges in all_edges:
        if broken := make_consistent(edges, math.sqrt(tol)):
            answer.doubt = answer.doubt or f"{broken.name} does not hold for the loaded values"
    for member, handle in lift.handles:
        if sign := sign_of(member):
            answer.multipliers[id(member)] = member, sign * float(solution.multiplier(handle))
    if lift.is_steered:
        answer.message += (
            ". The equations have many solutions, and this is the one of least squares"
        )
        answer.costates, answer.multipliers = {}, {}
    return answer


def _grid(phase: LiftedPhase, solution: wh.Solution) -> TimeGrid:
    """Gauss elements, even if it was solved on Radau's.

    Their last point lies on a switch, where a rule that says `t < 5` gives the next piece's value.
    An Integral would then weigh that value in, and be off by a share of the element.
    """
    found, points = solution.mesh(phase.phase)
    edges, horizon = distinct(phase.given), phase.given[-1] - phase.given[0]
    for edge in (rounded(when, horizon) for when in found.tolist()):
        k = bisect_left(edges, edge)
        if 0 < k < len(edges) and min(edge - edges[k - 1], edges[k] - edge) > _TOGETHER * horizon:
            edges.insert(k, edge)
    ncp = max(int(points.max()), _LEAST_POINTS)
    return TimeGrid(phase.time, phase.given, spread(edges, _LEAST_ELEMENTS), ncp)


def _load_phase(phase: LiftedPhase, edges: Edges, solution: wh.Solution, answer: Answer) -> None:
    grid, layout = edges.grid, edges.layout
    times = grid.edges + grid.inner
    # Rounding may have put an edge just before its junction, where it would read the left limit.
    found = solution.mesh(phase.phase)[0]
    nearest = found[np.abs(found - np.array(grid.edges)[:, None]).argmin(axis=1)]
    close = np.abs(nearest - grid.edges) <= _TOGETHER * grid.widths.sum()
    read = np.append(np.where(close, nearest, grid.edges), grid.inner)

    values = solution.value(column(phase.values.values()), read, phase=phase.phase)
    for name, profile in zip(phase.values, np.atleast_2d(values), strict=True):
        members = layout.variables[name].at
        for when, value in zip(times, _finite(profile, grid).tolist(), strict=True):
            if when in members:
                assign(members[when], value)
    for state, (rate, _) in edges.idle.items():
        values = np.array([state.at[when].value for when in grid.inner], dtype=float)
        if np.isfinite(values).all():
            for when, value in zip(times, _slopes(values, grid).tolist(), strict=True):
                assign(rate.at[when], value)
    for twin, edge in grid.twins.items():
        for family in layout.variables.values():
            if twin in family.at and edge in family.at and family.at[edge].value is not None:
                assign(family.at[twin], family.at[edge].value)

    costates = solution.costate(column(phase.states.values()), read, phase=phase.phase)
    for name, costate in zip(phase.states, np.atleast_2d(costates).tolist(), strict=True):
        members = layout.variables[name].at
        answer.costates |= {
            id(members[t]): (members[t], v) for t, v in zip(times, costate, strict=True)
        }
    for (kind, name), handle in phase.handles.items():
        members = (layout.rows if kind == "row" else layout.variables)[name].at
        try:
            densities = sign_of(members[grid.inner[0]]) * solution.multiplier(handle, read)
        except ValueError:  # an equality between states has none
            continue
        for when, value in zip(times, densities.tolist(), strict=True):
            if when in members:
                answer.multipliers[id(members[when])] = members[when], value


def _finite(values: Floats, grid: TimeGrid) -> Floats:
    """Where a formula has no value at an edge, as 0 / 0, its polynomial's."""
    at_edges, inner = np.split(values, [len(grid.edges)])
    starts, ends = interpolation(grid.rule.points, [0, 1]) @ inner.reshape(-1, grid.ncp).T
    return np.append(np.where(np.isfinite(at_edges), at_edges, np.append(starts, ends[-1])), inner)


def _slopes(inner: Floats, grid: TimeGrid) -> Floats:
    """The rate of each element's polynomial, at the edges and then the Gauss points."""
    values = inner.reshape(-1, grid.ncp)
    rises = values - (values @ interpolation(grid.rule.points, [0])[0])[:, None]
    rates = np.linalg.solve(grid.rule.integration, rises.T).T / grid.widths[:, None]
    return _finite(np.append(np.full(len(grid.edges), np.nan), rates), grid)
