"""Solves one problem by several methods, each over a ladder of meshes or tolerances."""

import copy
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._api import Problem
from .._conditions.pontryagin import Conditions
from .._driver.request import Grid, positive, whole
from .._driver.warm import Earlier, guess_for
from .._errors import ProblemError, SolveError, accuracy_warnings_muted
from .._problem.expressions import brief, number, numbers
from .._problem.freeze import freeze, snapshot_of
from .._solution import result_of
from .baseline import solve_directly
from .comparison import Comparison, Trial
from .reference import Reference, traces_of
from .schemes import SCHEMES

METHODS = ("weak", "weak-fixed", *SCHEMES)
# A digit beyond the ladder's last rung.
_REFERENCE_TOL = 1e-11


def compare(
    problem: Problem,
    methods: Sequence[str] = METHODS,
    *,
    elements: Sequence[int] = (5, 10, 20, 40, 80),
    points: int = 4,
    tolerances: Sequence[float] = (1e-4, 1e-6, 1e-8, 1e-10),
    objective: float | None = None,
    repeats: int = 1,
    max_time: float = 20.0,
) -> Comparison:
    """Time and error of this library and of direct methods, on one problem from one guess.

    methods: "weak" solves to each of the `tolerances`. "weak-fixed", "radau", "gauss",
        "hermite-simpson", "trapezoid" and "rk4" solve on each count of even `elements` per phase.
    points: in each element, for "weak-fixed", "radau" and "gauss".
    objective: the exact one, if known. All else is measured against a tight solve of our own.
    repeats: each run is made this often, and the quickest counts.
    max_time: the seconds that one solve may iterate for. A method that takes them all stops there.

    Returns every run, failed ones too. Raises `ProblemError` if the `problem` or an argument is
    wrong.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"compare needs a Problem, not {brief(problem)}.")
    names: list[Any] = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not names or any(name not in METHODS for name in names):
        raise ProblemError(f"methods must be some of {METHODS}, not {brief(methods)}.")
    counts = [whole(count, "elements") for count in numbers(elements, "elements").ravel().tolist()]
    tols = numbers(tolerances, "tolerances").ravel().tolist()
    tols = [positive(tol, "A tolerance", below=1) for tol in tols]
    if not (counts and tols):
        raise ProblemError("elements and tolerances each need at least one entry.")
    repeats, max_time = whole(repeats, "repeats"), positive(max_time, "max_time")
    exact = None if objective is None else number(objective, "objective")
    points = Grid.of(freeze(problem), max(counts), points).points

    with np.errstate(all="ignore"):
        ladder, runs = _Ladder(problem, exact, points, max_time), []
        for name in dict.fromkeys(names):
            for setting in tols if name == "weak" else counts:
                tries = (ladder.run(name, setting) for _ in range(repeats))
                runs.append(min(tries, key=lambda run: run.seconds))
                if not runs[-1].seconds < max_time:
                    break
    return Comparison(tuple(runs), ladder.reference.objective)


def _fresh(problem: Problem) -> Problem:
    """A copy keeps no derivatives, so building is timed, and leaves the user's `last` alone."""
    return copy.copy(problem)


class _Ladder:
    def __init__(self, problem: Problem, exact: float | None, points: int, max_time: float) -> None:
        self._problem, self._points, self._max_time = problem, points, max_time
        fresh = _fresh(problem)
        solution = fresh.solve(tol=_REFERENCE_TOL)
        result = result_of(solution)
        self.reference = Reference(solution, exact)
        conditions = Conditions(freeze(fresh))
        snapshot = snapshot_of(fresh, conditions.model)
        self._guess = guess_for(conditions, snapshot, None)
        self._warm = guess_for(conditions, snapshot, Earlier.of(result.iterate))
        # The baselines are scaled by the solution's sizes, which is the best an expert could do.
        self._scales = result.scales

    def run(self, method: str, setting: Any) -> Trial:
        if method in SCHEMES:
            return self._directly(method, setting)
        mesh = (
            {"tol": setting} if method == "weak" else {"elements": setting, "points": self._points}
        )
        started = time.perf_counter()
        try:
            with accuracy_warnings_muted():
                solution = _fresh(self._problem).solve(**mesh, max_time=self._max_time)
        except SolveError as error:
            cause = error.last.message if error.last else error
            return Trial(method, setting, f"failed: {cause}", time.perf_counter() - started)
        seconds = time.perf_counter() - started
        errors = self.reference.errors(solution.objective, traces_of(solution))
        return Trial(method, setting, solution.status, seconds, np.nan, solution.objective, *errors)

    def _directly(self, method: str, elements: int) -> Trial:
        model = self._guess.conditions.model
        if method == "rk4" and any(phase.declared.z.numel() for phase in model.phases):
            return Trial(method, elements, "skipped: an explicit method cannot solve a DAE")
        scheme, limit = SCHEMES[method](self._points), {"max_wall_time": min(self._max_time, 1e20)}
        answer = solve_directly(scheme, self._guess, self._scales, elements, limit)
        status = "discrete"
        if answer.failure is not None and answer.seconds < self._max_time:
            status = "discrete, but only from the solution as its guess"
            answer = solve_directly(scheme, self._warm, self._scales, elements, limit)
        seconds = answer.seconds, answer.iterating
        if answer.failure is not None:
            return Trial(method, elements, f"failed: {answer.failure.name}", *seconds)
        objective = model.sense * answer.objective
        errors = self.reference.errors(objective, answer.traces)
        return Trial(method, elements, status, *seconds, objective, *errors)
