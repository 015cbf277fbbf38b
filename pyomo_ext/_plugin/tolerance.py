"""Solves an undiscretized model to a tolerance, and leaves it on the final mesh."""

from bisect import bisect_left
from typing import Any

from pyomo.core import ConstraintList, Param

import weakhamcasadi as wh
from weakhamcasadi._elements.gauss import Scheme

from .._load.answer import Answer, kept
from .._load.loading import load
from .._model.checkpoint import undone, undone_on_error
from .._model.layout import owned, position, split
from .._model.listed import full_layout
from .._request import InfeasibleError, Request, UnsolvedError
from .._transform.checks import (
    check_expandable,
    staleness,
    using_new_points,
    warn_of_missing_starts,
    warn_of_reading,
)
from .._transform.damping import undamped_state
from .._transform.edges import classify
from .._transform.grid import TimeGrid, grids, in_use, undiscretized
from .._transform.spacing import spread
from .._transform.thresholds import with_thresholds
from .._transform.ties import untie
from .._transform.transformation import transform
from .._translate.formulas import NoLiftError
from .._translate.lift import Lift
from .continuous import TRIAL_ELEMENTS, TRIAL_POINTS, solve_lifted
from .meshes import COARSE_ELEMENTS, Seed, by_refinement, on_fixed_mesh, start_on, strip

# For a model whose meaning depends on its points, and so cannot be refined.
_FIXED_ELEMENTS, _FIXED_POINTS = 20, 4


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

    def meshes(elements: int, points: int, scheme: Scheme = Scheme.GAUSS) -> list[TimeGrid]:
        return [
            TimeGrid(time, list(time), spread(mark, elements), points, scheme, mark)
            for time, mark in zip(times, marks, strict=True)
        ]

    def lifted_from(start: Seed) -> Lift:
        with undone(model):
            all_edges = [transform(model, grid) for grid in meshes(_FIXED_ELEMENTS, TRIAL_POINTS)]
            start.apply(model)
            return Lift(model, all_edges)

    def solution_of(lift: Lift) -> tuple[Lift, wh.Solution]:
        """If the guess leads nowhere, from the start that collocation would have found."""
        guess = before.solution if (before := kept(model)) else None
        try:
            return lift, solve_lifted(lift, request, tol=tol, guess=guess)
        except (UnsolvedError, wh.ProblemError) as failure:
            if isinstance(failure, InfeasibleError) or getattr(failure, "at_limit", False):
                raise
            request.log(f"Starting from a fixed mesh, since: {failure}")
            try:
                start = start_on(
                    model, meshes(_FIXED_ELEMENTS, _FIXED_POINTS, Scheme.RADAU), request
                )
            except UnsolvedError as second:
                raise (second if second.at_limit else failure) from None
        lift = lifted_from(start)
        return lift, solve_lifted(lift, request, tol=tol)

    scheme = Scheme.GAUSS
    try:
        with undone(model):
            trials = meshes(TRIAL_ELEMENTS, TRIAL_POINTS)
            all_edges = [transform(model, grid) for grid in trials]
            for edges in all_edges:
                warn_of_reading(edges)
            warn_of_missing_starts(model)
            stale = next((grid.stale for grid in trials if grid.stale), None)
            lift = None
            try:
                lift = None if stale else Lift(model, all_edges)
            finally:
                if lift is None and any(e.higher_index or undamped_state(e) for e in all_edges):
                    scheme = Scheme.RADAU
        if lift is not None:
            lift, solution = solution_of(lift)
            with undone_on_error(model):
                return load(model, lift, solution, tol)
    except NoLiftError as error:
        request.log(f"Refining uniformly, since the model has no continuous form: {error}")
        answer = by_refinement(model, meshes(COARSE_ELEMENTS, _FIXED_POINTS, scheme), tol, request)
        answer.message += f", since {error}"
        return answer
    for grid in meshes(_FIXED_ELEMENTS, _FIXED_POINTS, scheme):
        transform(model, grid)
    return _kept_fixed(model, f"{stale}, and was not rebuilt for the new points", request)


def _kept_fixed(model: Any, reason: str, request: Request) -> Answer:
    doubt = f"the mesh was kept fixed, because {reason}"
    try:
        answer = on_fixed_mesh(model, request)
    except UnsolvedError as failure:
        raise UnsolvedError(f"{failure}; {doubt}", failure.ending) from None
    answer.doubt = f"{answer.doubt}; {doubt}" if answer.doubt else doubt
    return answer


def _data(model: Any, grid: TimeGrid) -> dict[str, Any]:
    """What a user can set at the points that a solve added, and a new mesh would lose.

    What a new mesh inherits from the user's own points is None.
    """
    layout, found = full_layout(model, grid.time), dict[str, Any]()
    following = {when: grid.given[bisect_left(grid.given, when)] for when in grid.new}

    def lost(settings: dict[float, Any], *, inherits: bool = True) -> Any:
        new = {when: setting for when, setting in settings.items() if when in following}
        is_kept = inherits and all(new[when] == settings.get(following[when]) for when in new)
        return None if is_kept else new

    for name, family in layout.variables.items():
        members = family.at.items()
        given = {
            (v.fixed, _stated(v._lb), _stated(v._ub)) for t, v in members if t not in following
        }
        found[name] = lost(
            {t: (v.fixed and (v.value,), _stated(v._lb), _stated(v._ub)) for t, v in members},
            inherits=len(given) == 1,
        )
    for name, family in layout.rows.items():
        rows = [family.at[when] for when in grid.inner if when in family.at]
        if rows and rows[0].parent_component().active:
            is_listed = isinstance(rows[0].parent_component(), ConstraintList)
            if is_listed or not all(row.active for row in rows):
                found[name] = [row.active for row in rows]
    for param in owned(model, Param):
        if param.mutable and (place := position(param, grid.time)) is not None:
            series: dict[Any, dict[float, Any]] = {}
            for index, member in param._data.items():
                when, rest = split(index, place)
                series.setdefault(rest, {})[when] = member(exception=False)
            found |= {f"{param.name}{list(rest) or ''}": lost(at) for rest, at in series.items()}
    return found


def _stated(bound: Any) -> Any:
    """A bound that is a mutable Param may change its value: its rule then gives the new one."""
    return bound if bound is None or isinstance(bound, int | float) else "expression"


def _pinned(model: Any, grid: TimeGrid) -> str | None:
    """What ties the model to the points that the last solve added, if anything does."""
    if grid.stale or grid.reduced:
        return grid.stale or f"{grid.reduced[0].name} is held on its elements"
    for name, now in _data(model, grid).items():
        # Of a component that is new since then, only listed rows are not rebuilt by a rule.
        before = grid.data.get(name, None if isinstance(now, list) else now)
        if now is not None and now != before:
            return f"{name} was changed at points that the last solve added to {grid.time.name}"
    untie(grid)
    edges = classify(model, grid)
    if stated := using_new_points(model, edges):
        return f"{stated} uses points that the last solve added to {grid.time.name}"
    return staleness(model, edges)
