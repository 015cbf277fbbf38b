"""Solves a problem for given sequences of modes, and mends a sequence that has a mode too many."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._driver.warm import Earlier, Track
from .._problem.copies import copied
from .._problem.expressions import names
from .._problem.modes import Menu, Schedule
from .._problem.statement import Statement
from .._solution import Solution, result_of
from .rounding import merged
from .settings import Settings, SolveStatement

# An interval shorter than this share of its phase has collapsed: its effect is below any tol.
_COLLAPSED = 1e-6
# Two switches that were rounded to one time start this far apart, against the next interval.
_APART = 1e-2
# Each round drops an interval or reorders switches. The latter could go on for ever.
_MOST_REORDERINGS = 8


class Attempt(NamedTuple):
    """A solution, with its schedules at the times that it has found."""

    solution: Solution
    schedules: list[Schedule]

    @property
    def cost(self) -> float:
        """As minimized."""
        failed = self.solution.status == "unconverged"
        return np.inf if failed else result_of(self.solution).iterate.objective


class Switching:
    def __init__(self, statement: Statement, menus: list[Menu], solve: SolveStatement) -> None:
        self._statement, self._menus, self._solve = statement, menus, solve

    def optimized(self, schedules: list[Schedule], start: Solution, settings: Settings) -> Attempt:
        """Until no interval collapses. Switches of two choices that meet are tried swapped."""
        trial, reorderings = self._solved(schedules, start, settings), _MOST_REORDERINGS
        while any(_collapsed(schedule).any() for schedule in trial.schedules):
            start = start if trial.cost == np.inf else trial.solution
            shorter = list(map(_without_collapsed, trial.schedules))
            swapped = list(map(_swapped, self._menus, trial.schedules))
            if reorderings and any(
                len(a.modes) > len(b.modes) for a, b in zip(swapped, shorter, strict=True)
            ):
                other, reorderings = self._solved(swapped, start, settings), reorderings - 1
                if other.cost < trial.cost - _COLLAPSED**2 * abs(trial.cost) and _has_opened(
                    other, shorter
                ):
                    trial = other
                    continue
            trial = self._solved(shorter, start, settings)
        return trial

    def _solved(self, schedules: list[Schedule], start: Solution, settings: Settings) -> Attempt:
        twin, earlier = copied(self._statement), Earlier.of(result_of(start).iterate)
        for menu, schedule in zip(self._menus, schedules, strict=True):
            ends = result_of(start).reading.spans[menu.place]
            menu.schedule(twin, schedule, np.interp(schedule.fractions[1:-1], [0, 1], ends))
            if track := earlier.tracks[menu.name]:
                earlier.tracks[menu.name] = _without(track, names(menu.controls))
        solution = self._solve(twin, replace(settings, guess=earlier))
        iterate, found = result_of(solution).iterate, []
        for menu, schedule in zip(self._menus, schedules, strict=True):
            flow = iterate.flows[menu.place]
            if not menu.holds and flow.path.duration > 0:
                inner = (np.array(flow.stops) - flow.path.breaks[0]) / flow.path.duration
                fractions = np.maximum.accumulate(np.concatenate([[0], inner.clip(0, 1), [1]]))
                schedule = Schedule(fractions, schedule.modes)
            found.append(schedule)
        return Attempt(solution, found)


def staggered(menu: Menu, schedule: Schedule) -> Schedule:
    """With switches at one time set apart, where the modes between them are allowed."""
    if menu.holds:
        return schedule
    starts, modes = [0.0], [schedule.modes[0]]
    intervals = zip(
        schedule.fractions[1:], np.diff(schedule.fractions)[1:], schedule.modes[1:], strict=False
    )
    for time, length, mode in intervals:
        for j in np.flatnonzero(mode != modes[-1]):
            between = np.where(np.arange(len(mode)) <= j, mode, modes[-1])
            if _is_allowed(menu, between):
                starts.append(time)
                modes.append(between)
                time += _APART * length
    return Schedule(np.append(starts, 1), np.array(modes))


def _collapsed(schedule: Schedule) -> np.ndarray:
    return np.diff(schedule.fractions) < _COLLAPSED


def _has_opened(trial: Attempt, shorter: list[Schedule]) -> bool:
    pairs = zip(map(_without_collapsed, trial.schedules), shorter, strict=True)
    return any(not np.array_equal(a.modes, b.modes) for a, b in pairs)


def _without_collapsed(schedule: Schedule) -> Schedule:
    kept = ~_collapsed(schedule)
    starts = schedule.fractions[:-1][kept]
    return merged(Schedule(np.concatenate([[0], starts[1:], [1]]), schedule.modes[kept]))


def _swapped(menu: Menu, schedule: Schedule) -> Schedule:
    """Each collapsed interval between the switches of two choices is opened the other way round."""
    fractions, modes = schedule.fractions.copy(), schedule.modes.copy()
    collapsed = _collapsed(schedule)
    for k in np.flatnonzero(collapsed[1:-1] & ~collapsed[:-2] & ~collapsed[2:]) + 1:
        first, second = modes[k] != modes[k - 1], modes[k] != modes[k + 1]
        between = np.where(second, modes[k + 1], modes[k - 1])
        if not (first & second).any() and _is_allowed(menu, between):
            modes[k] = between
            fractions[k + 1] += _APART * (fractions[k + 2] - fractions[k + 1])
    return _without_collapsed(Schedule(fractions, modes))


def _is_allowed(menu: Menu, mode: np.ndarray) -> bool:
    return bool((menu.modes == mode).all(axis=1).any())


def _without(track: Track, dropped: list[str]) -> Track:
    kept = [j for j, name in enumerate(track.names) if name not in dropped]
    return Track([track.names[j] for j in kept], track.fractions, track.values[:, kept])
