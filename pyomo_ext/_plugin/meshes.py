"""Solves a model on one mesh after another: to start a fine one, or to reach a tolerance."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from weakhamcasadi import ProblemError
from weakhamcasadi._elements.gauss import interpolation
from weakhamcasadi._numerics.refinement import refine_to_tolerance

from .._load.answer import Answer, kept
from .._load.loading import load
from .._model.checkpoint import Checkpoint, undone
from .._model.components import objective_of
from .._model.guesses import Waypoints, assign
from .._model.layout import TimeLayout
from .._model.tape import evaluated
from .._request import Request, UnsolvedError
from .._transform.checks import using_new_points
from .._transform.edges import Edges
from .._transform.grid import TimeGrid, grids
from .._transform.spacing import spread
from .._transform.thresholds import with_thresholds
from .._transform.ties import untie
from .._transform.transformation import transform
from .._transform.weak_form import undiscretize
from .._translate.formulas import NoLiftError
from .._translate.lift import Lift
from .continuous import TRIAL_ELEMENTS, TRIAL_POINTS, solve_lifted
from .fixed import Discrete

# Few enough that a poor guess costs little, and enough to show the solution's shape.
COARSE_ELEMENTS, _COARSE_POINTS = 8, 3
# Up to this many elements a cold start is as likely to work as a coarse one.
_FINE = 40
# Beyond these, building the next mesh's Pyomo expressions alone takes many seconds.
_MOST_ELEMENTS, _MOST_VARIABLES = 1024, 200_000
# IPOPT's own start is 0.01 inside each bound, under a barrier of 0.1. That would undo a coarse
# mesh's work wherever a variable is small, as a rate constant is.
_NEAR = {
    "mu_init": 1e-6,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "bound_mult_init_method": "mu-based",
}

# By the names of a ContinuousSet and of a family.
Profiles = dict[tuple[str, str], Waypoints]


class Seed(NamedTuple):
    """Values for a model on any mesh."""

    profiles: Profiles
    constants: list[tuple[Any, float]]

    def apply(self, model: Any) -> None:
        _apply(model, self.profiles)
        for variable, found in self.constants:
            assign(variable, found)


def on_fixed_mesh(model: Any, request: Request) -> Answer:
    """From the model's values. A cold start on a fine mesh goes by way of a coarse one.

    If both fail, the core finds a start.
    """
    before, meshes = kept(model), grids(model)
    program = Discrete(model)
    starts = ["values"]
    is_refined = any(len(g.points) > max(COARSE_ELEMENTS, len(g.given) - 1) for g in meshes)
    if is_refined and not any(_is_tied_to_mesh(model, edges) for edges in program.all_edges):
        # A coarse mesh forgets which controls are held, so then it is the second choice.
        fine = any(len(g.points) > _FINE for g in meshes) and not any(g.reduced for g in meshes)
        cold = before is None and _is_cold(program)
        starts = ["coarse", "values"] if fine and cold else ["values", "coarse"]
        starts.append("continuous")
    if before is not None and before.warm is not None:
        # The last solve's multipliers mislead if the model has changed much.
        starts.insert(0, "warm")
    original, failure = Checkpoint(model), None
    for start in starts:
        try:
            asked = request
            if start in ("coarse", "continuous"):
                _start_elsewhere(model, meshes, request, _coarse if start == "coarse" else _lifted)
                asked = replace(request, options=_NEAR | request.options)
            warm = before.warm if before and start == "warm" else None
            return program.load(program.solve(asked, warm, checked=True))
        except UnsolvedError as error:
            original.restore_values()
            if error.at_limit:
                raise
            failure = error if start == "values" or failure is None else failure
    raise failure or UnsolvedError("no start was found")


def start_on(model: Any, meshes: list[TimeGrid], request: Request) -> Seed:
    """The answer of an undiscretized model on these meshes, as a start for others."""
    with undone(model):
        for grid in meshes:
            transform(model, grid)
        return _rough_answer(model, request)


def by_refinement(model: Any, meshes: list[TimeGrid], tol: float, request: Request) -> Answer:
    """For a model that does not translate into a `Problem`, and so gets no certificate."""
    last, error = refine_to_tolerance(_Halving(model, request), meshes, tol)
    answer = last.answer
    answer.message = f"refined to {last.elements} elements"
    if not error <= tol:
        answer.doubt = (
            f"on {last.elements} elements the objective still changes by {last.change:.0e} and "
            f"the states by {last.moved:.0e}"
        )
    else:
        answer.message += ", until the answer no longer changed"
    answer.message += ", with no certificate"
    return answer


class _Level(NamedTuple):
    """The solve on one mesh, with the objectives of all meshes so far."""

    meshes: list[TimeGrid]
    answer: Answer
    objectives: list[float]
    # The largest change of a state since the mesh before, against its size.
    moved: float
    unknowns: int

    @property
    def elements(self) -> int:
        return max(len(grid.points) for grid in self.meshes)

    @property
    def change(self) -> float:
        """The larger of the objective's last two relative changes."""
        size = max(abs(self.objectives[-1]), 1e-6)
        return float(np.abs(np.diff(self.objectives[-3:])).max(initial=0)) / size


class _Halving:
    """A `Refinement` that halves every element.

    The model has no rates to evaluate between its points, so nothing tells where its error is.
    """

    def __init__(self, model: Any, request: Request) -> None:
        self._model, self._request = model, request

    def solve(self, meshes: list[TimeGrid], coarser: _Level | None) -> _Level:
        model, profiles = self._model, _profiles(self._model) if coarser else {}
        for grid in coarser.meshes if coarser else ():
            strip(model, grid)
        for grid in meshes:
            transform(model, grid)
        _apply(model, profiles)
        program = Discrete(model)
        answer = program.load(program.solve(self._request, checked=True), quiet=True)
        objectives = [
            *(coarser.objectives if coarser else ()),
            evaluated(objective_of(model)[0].expr),
        ]
        moved = _movement(program, profiles)
        level = _Level(meshes, answer, objectives, moved, len(program.program.variables))
        self._request.log(
            f"{level.elements} elements: objective {objectives[-1]:.12g}, states moved {moved:.0e}"
        )
        return level

    def error(self, level: _Level) -> float:
        # One small change can be luck, where a junction lies inside an element.
        if len(level.objectives) < 3:
            return np.inf
        # The objective converges as the square of the states.
        return max(level.change, level.moved**2)

    def refine(self, level: _Level, error: float) -> list[TimeGrid] | None:
        is_large = 2 * level.elements > _MOST_ELEMENTS or 2 * level.unknowns > _MOST_VARIABLES
        if is_large and len(level.objectives) > 1:
            return None
        return [TimeGrid(g.time, g.given, _halved(g.edges), g.ncp, g.scheme) for g in level.meshes]


def strip(model: Any, grid: TimeGrid) -> None:
    untie(grid)
    undiscretize(model, grid)


def _halved(edges: list[float]) -> list[float]:
    pairs = zip(edges, edges[1:], strict=False)
    return [*(edge for pair in pairs for edge in spread(pair, 2)[:2]), edges[-1]]


def _is_cold(program: Discrete) -> bool:
    """Whether no state has a guess that varies between the Gauss points."""
    return all(
        len({state.at[when].value for when in edges.grid.inner}) == 1
        for edges in program.all_edges
        for state in edges.states
    )


def _start_elsewhere(
    model: Any,
    meshes: list[TimeGrid],
    request: Request,
    seed_of: Callable[[Any, list[TimeGrid], Profiles, Request], Seed],
) -> None:
    """Gives every variable its value from a solve of the model without its mesh."""
    profiles, found = _profiles(model), None
    with undone(model), suppress(ProblemError, NoLiftError):
        for grid in meshes:
            strip(model, grid)
        found = seed_of(model, meshes, profiles, request)
    if found is None:
        raise UnsolvedError("the model exists on its own mesh only")
    found.apply(model)


def _coarse(model: Any, meshes: list[TimeGrid], profiles: Profiles, request: Request) -> Seed:
    request.log(f"Starting on {COARSE_ELEMENTS} elements")
    for grid in meshes:
        edges = spread(grid.given, COARSE_ELEMENTS)
        transform(model, TimeGrid(grid.time, grid.given, edges, _COARSE_POINTS, grid.scheme))
    _apply(model, profiles)
    return _rough_answer(model, request)


def _lifted(model: Any, meshes: list[TimeGrid], profiles: Profiles, request: Request) -> Seed:
    """The rows get one run of IPOPT, which a poor guess traps. The core has ways out of that."""
    request.log("Starting from the continuous form")
    with undone(model):
        all_edges = []
        for grid in meshes:
            marks = with_thresholds(model, grid.time)
            edges = spread(marks, TRIAL_ELEMENTS)
            trial = TimeGrid(grid.time, grid.given, edges, TRIAL_POINTS, marks=marks)
            all_edges.append(transform(model, trial))
        _apply(model, profiles)
        lift = Lift(model, all_edges)
    mesh = {"elements": 2 * COARSE_ELEMENTS, "points": _COARSE_POINTS}
    load(model, lift, solve_lifted(lift, request, **mesh), tol=1.0)
    return _seed(model, (variable for variable, _ in lift.known.values()))


def _rough_answer(model: Any, request: Request) -> Seed:
    program = Discrete(model)
    rough = replace(request, options=request.options | {"tol": 1e-7})
    program.load(program.solve(rough), quiet=True)
    return _seed(model, (v for v in program.program.variables if id(v) not in program.place))


def _seed(model: Any, constants: Iterable[Any]) -> Seed:
    return Seed(_profiles(model), [(v, v.value) for v in constants if v.is_variable_type()])


def _is_tied_to_mesh(model: Any, edges: Edges) -> bool:
    grid, families = edges.grid, edges.layout.variables.values()
    is_fixed = (family.at[t].fixed for family in families for t in grid.new if t in family.at)
    return bool(grid.stale or any(is_fixed) or using_new_points(model, edges))


def _profiles(model: Any) -> Profiles:
    found = {}
    for grid in grids(model):
        for name, family in TimeLayout(model, grid.time).variables.items():
            known = sorted(
                (t, member.value) for t, member in family.at.items() if member.value is not None
            )
            if len(known) > len(grid.given):
                times, values = np.array(known, dtype=float).T
                found[grid.time.name, name] = times, values
    return found


def _apply(model: Any, profiles: Profiles) -> None:
    for grid in grids(model) if profiles else ():
        for name, family in TimeLayout(model, grid.time).variables.items():
            if (profile := profiles.get((grid.time.name, name))) is not None:
                values = np.interp(list(family.at), *profile).tolist()
                for variable, found in zip(family.at.values(), values, strict=True):
                    assign(variable, found)


def _movement(program: Discrete, earlier: Profiles) -> float:
    """The largest change in a state at the earlier mesh's points, against the state's size."""
    moved = 0.0 if earlier else np.inf
    for edges in program.all_edges if earlier else ():
        grid = edges.grid
        for state in edges.states:
            times, before = earlier[grid.time.name, state.name]
            element = np.clip(np.searchsorted(grid.edges, times) - 1, 0, len(grid.points) - 1)
            local = (times - np.array(grid.edges)[element]) / grid.widths[element]
            nodes = [
                (start, *points) for start, points in zip(grid.edges, grid.points, strict=False)
            ]
            values = np.array(
                [[state.at[when].value for when in places] for places in nodes], float
            )
            now = (interpolation([0, *grid.rule.points], local) * values[element]).sum(axis=1)
            moved = max(moved, float(np.abs(now - before).max() / (np.abs(before).max() + 1e-9)))
    return moved
