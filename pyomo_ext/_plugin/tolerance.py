"""Solves an undiscretized model to a tolerance, and leaves it on the final mesh."""

from typing import Any

from pyomo.core import Param

import weakhamcasadi as wh
from weakhamcasadi._errors import accuracy_warnings_muted

from .._load.answer import Answer, kept
from .._load.loading import load
from .._model.checkpoint import undone, undone_on_error
from .._model.components import objective_of
from .._model.layout import TimeLayout, owned, position, split
from .._model.tape import variables_in
from .._request import Request, UnsolvedError
from .._transform.checks import check_expandable, staleness, warn_of_unreached_points
from .._transform.edges import classify
from .._transform.grid import TimeGrid, grids, in_use, undiscretized
from .._transform.spacing import spread
from .._transform.thresholds import with_thresholds
from .._transform.ties import untie
from .._transform.transformation import transform
from .._translate.formulas import NoLiftError
from .._translate.lift import Lift
from .meshes import COARSE_ELEMENTS, by_refinement, on_fixed_mesh, strip

# For a model whose meaning depends on its points, and so cannot be refined.
_FIXED_ELEMENTS, _FIXED_POINTS = 20, 4
# The mesh on which the rows are classified, and the guesses read.
_TRIAL_ELEMENTS, _TRIAL_POINTS = 8, 2


def to_tolerance(model: Any, tol: float, request: Request) -> Answer:
    for grid in grids(model):
        if reason := _pinned(model, grid):
            return _kept_fixed(model, reason, request)
    for grid in grids(model):
        strip(model, grid)
    times = in_use(model, undiscretized(model))
    for time in times:
        check_expandable(model, time)
    answer = _solved(model, times, tol, request)
    for grid in grids(model):
        grid.tol, grid.data = tol, _data(model, grid)
    return answer


def _solved(model: Any, times: list[Any], tol: float, request: Request) -> Answer:
    marks = [with_thresholds(model, time) for time in times]

    def meshes(elements: int, points: int) -> list[TimeGrid]:
        pairs = zip(times, marks, strict=True)
        return [
            TimeGrid(time, list(time), spread(mark, elements), points, mark) for time, mark in pairs
        ]

    try:
        with undone(model):
            trials = meshes(_TRIAL_ELEMENTS, _TRIAL_POINTS)
            all_edges = [transform(model, grid) for grid in trials]
            for edges in all_edges:
                warn_of_unreached_points(model, edges)
            stale = next((grid.stale for grid in trials if grid.stale), None)
            lift = None if stale else Lift(model, all_edges)
        if lift is not None:
            solution = _continuous(lift, kept(model), tol, request)
            with undone_on_error(model):
                return load(model, lift, solution)
    except NoLiftError as error:
        request.log(f"Refining uniformly, since the model has no continuous form: {error}")
        answer = by_refinement(model, meshes(COARSE_ELEMENTS, _FIXED_POINTS), tol, request)
        answer.message += f", since {error}"
        return answer
    for grid in meshes(_FIXED_ELEMENTS, _FIXED_POINTS):
        transform(model, grid)
    return _kept_fixed(model, f"{stale}, and was not rebuilt for the new points", request)


def _continuous(lift: Lift, before: Answer | None, tol: float, request: Request) -> wh.Solution:
    # The plugin gives its own warning, from the user's line.
    with accuracy_warnings_muted():
        try:
            return lift.ocp.solve(
                tol=tol,
                guess=before.solution if before else None,
                solver=request.solver,
                options=request.options,
                max_iter=request.max_iter,
                max_time=request.seconds_left,
                verbose=request.verbose,
            )
        except wh.SolveError as error:
            raise UnsolvedError(str(error).removeprefix("The solve failed: ").rstrip(".")) from None


def _kept_fixed(model: Any, reason: str, request: Request) -> Answer:
    doubt = f"the mesh was kept fixed, because {reason}"
    try:
        answer = on_fixed_mesh(model, request)
    except UnsolvedError as failure:
        raise UnsolvedError(f"{failure}; {doubt}") from None
    answer.doubt = f"{answer.doubt}; {doubt}" if answer.doubt else doubt
    return answer


def _data(model: Any, grid: TimeGrid) -> dict[Any, Any]:
    """What a user can set at the points that a solve added, and a new mesh would lose."""
    new, layout = set(grid.new), TimeLayout(model, grid.time)
    found: dict[Any, Any] = {}
    for name, family in layout.variables.items():
        members = [v for when, v in family.at.items() if when in new]
        found[name] = [(v.fixed and (v.value,), _stated(v._lb), _stated(v._ub)) for v in members]
    for name, family in layout.rows.items():
        rows = [family.at[when] for when in grid.inner if when in family.at]
        if rows and rows[0].parent_component().active:
            found[name] = [row.active for row in rows]
    for param in owned(model, Param):
        if param.mutable and (place := position(param, grid.time)) is not None:
            data = param._data.items()
            found[param.name] = {
                k: v(exception=False) for k, v in data if split(k, place)[0] in new
            }
    return found


def _stated(bound: Any) -> Any:
    """A bound that is a mutable Param may change its value: its rule then gives the new one."""
    return bound if bound is None or isinstance(bound, int | float) else "expression"


def _pinned(model: Any, grid: TimeGrid) -> str | None:
    """What ties the model to the points that the last solve added, if anything does."""
    if grid.stale or grid.reduced:
        return grid.stale or f"{grid.reduced[0].name} is held on its elements"
    for name, now in _data(model, grid).items():
        if grid.data.get(name, now) != now:
            return f"{name} was changed at points that the last solve added to {grid.time.name}"
    untie(grid)
    edges = classify(model, grid)
    new, place = set(grid.new), edges.layout.place
    for stated in [objective_of(model)[0], *edges.layout.others, *edges.particular]:
        if any(key in place and place[key][1] in new for key in variables_in(stated.expr)):
            return f"{stated.name} uses points that the last solve added to {grid.time.name}"
    return staleness(model, edges)
