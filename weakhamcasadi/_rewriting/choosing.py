"""A problem with choices: relax, round to some sequences, and optimize their switching times."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from .._arrays import Floats
from .._errors import SolveError
from .._numerics.monitor import LimitError
from .._problem.modes import Menu, Schedule, relaxed
from .._problem.statement import Statement
from .._solution import Solution, amended, result_of
from .rounding import Rounding, merged, rounded
from .settings import Settings, SolveStatement
from .switching import Attempt, Switching, staggered
from .weights import rounding_of

# Every sequence is tried if they have no more intervals than this in all, which takes seconds.
# Otherwise only the nearest few are, and on a held grid some with one switch moved.
_ALL_INTERVALS, _NEAREST, _MOST_SHIFTS = 300, 4, 40
# Sequences are compared on a mesh like the relaxed solution's, within these numbers of elements.
_ELEMENTS, _POINTS = (8, 40), 4
# Objectives on a mesh that nobody has refined count as equal within this share.
_COARSE = 1e-6
# Weights are those of a bang-bang solution if, in the mean, they are this near to 0 or 1.
_INTEGRAL = 1e-2
# Where they are not and there is no limit: the switches to add first, and the most to take in all.
_FIRST_SWITCHES, _MOST_SWITCHES = 8, 64


def with_choices(
    statement: Statement, menus: list[Menu], settings: Settings, solve: SolveStatement
) -> Solution:
    bound = solve(relaxed(statement, menus), replace(settings, accurate=None))
    if bound.status == "unconverged":
        ending = result_of(bound).outcome.ending
        raise SolveError(
            f"The solve failed: with its choices relaxed, {bound.message}.", bound, ending
        )
    return _Chooser(Switching(statement, menus, solve), menus, bound, settings).solution()


class _Chooser:
    def __init__(
        self, switching: Switching, menus: list[Menu], bound: Solution, settings: Settings
    ) -> None:
        self._switching, self._menus, self._settings = switching, menus, settings
        self._bound, self._relaxed = bound, result_of(bound)
        self._coarse = settings
        if settings.tol is not None:
            counts = [int(np.clip(len(mesh), *_ELEMENTS)) for mesh in self._relaxed.iterate.meshes]
            # Radau's last point holds a state constraint at a switch, where it is tightest.
            schemes = settings.scheme or "radau"
            self._coarse = replace(
                settings, tol=None, accurate=None, elements=counts, points=_POINTS, scheme=schemes
            )
        self._trials: dict[bytes, Attempt] = {}
        self._finished: dict[bytes, Attempt] = {}
        self._tried_all = False
        # The choices that may switch as often as they like.
        self._unlimited = [
            np.array(
                [not menu.holds and c.max_switches is None and not c.dwell for c in menu.choices]
            )
            for menu in menus
        ]

    def solution(self) -> Solution:
        try:
            best, needed = self._best()
        except LimitError as limit:
            if not (solved := [t for t in self._trials.values() if t.cost < np.inf]):
                raise SolveError(
                    f"The solve failed: {limit} before a sequence was found.", ending=limit.ending
                ) from None
            cause = f"{limit} while sequences were tried"
            return self._presented(min(solved, key=_cost), "inaccurate", cause)
        if best.cost == np.inf and self._lowest().cost < np.inf:
            cause = f"the best sequence is solved only on a coarse mesh: {best.solution.message}"
            return self._presented(self._lowest(), "inaccurate", cause)
        if best.cost == np.inf:
            return self._presented(
                best,
                "unconverged",
                f"the relaxed problem has a solution, but none of the {len(self._trials)} "
                "sequences that were tried has. Allow more switches or a finer grid, or make "
                f"constraints soft. For the nearest sequence, {best.solution.message}",
            )
        status, words = best.solution.status, [best.solution.message, self._verdict(best)]
        if needed and status == "optimal":
            status = "inaccurate"
            words[0] = (
                f"the relaxed optimum mixes its values, and to meet tol = {self._settings.tol:g} "
                f"may take {needed:.0e} switches. Give choose() a max_switches or a dwell"
            )
        return self._presented(best, status, ". ".join(words))

    def _best(self) -> tuple[Attempt, float]:
        """And the switches that `tol` would take, if there is no limit and it is not met."""
        stated = [_stated_limits(menu) for menu in self._menus]
        roundings = [
            rounding_of(m, self._relaxed, most) for m, most in zip(self._menus, stated, strict=True)
        ]
        plain = [_dominant_switches(rounding) for rounding in roundings]
        if all(map(_is_integral, roundings)):
            nearest = [
                rounded(r._replace(max_switches=most), exhaustive=False)[0][0]
                for r, most in zip(roundings, map(np.minimum, stated, plain), strict=True)
            ]
            if self._meets_bound(trial := self._finish(self._tried(nearest))):
                return trial, 0
        # Chattering mends no gap that is left by the limits on other choices.
        is_open = all(free.all() for free in self._unlimited) and self._settings.tol is not None
        added = float(_FIRST_SWITCHES)
        while True:
            limits = map(np.where, self._unlimited, [least + added for least in plain], stated)
            self._search(
                [
                    rounding_of(m, self._relaxed, most)
                    for m, most in zip(self._menus, limits, strict=True)
                ]
            )
            best = self._finish_best()
            if not is_open or self._meets_bound(best) or self._gap(best) < 0:
                return best, 0
            # The deviation from the weights falls as 1 / switches, and the gap as its square.
            ratio = self._gap(best) / self._allowed(best) if best.cost < np.inf else 0
            added = max(2.0, 1.2 * math.sqrt(ratio)) * added
            if added > _MOST_SWITCHES:
                return best, added
            added = math.ceil(added)

    def _search(self, roundings: list[Rounding]) -> None:
        found = [
            _worth_trying(r, bool(free.any()))
            for r, free in zip(roundings, self._unlimited, strict=True)
        ]
        options = [schedules for schedules, _ in found]
        self._tried_all = all(complete for _, complete in found)
        count = math.prod(map(len, options))
        if len(options) == 1 or count * len(options) <= _ALL_INTERVALS / _NEAREST:
            candidates: Iterator[list[Schedule]] = map(list, product(*options))
        else:
            self._tried_all, candidates = False, self._one_phase_at_a_time(options)
        for schedules in candidates:
            if self._reaches_bound(self._tried(schedules)):
                self._tried_all = False
                return
        if not self._tried_all:
            self._shift_held_switches(roundings)

    def _one_phase_at_a_time(self, options: list[list[Schedule]]) -> Iterator[list[Schedule]]:
        yield [schedules[0] for schedules in options]
        for k, schedules in enumerate(options):
            for schedule in schedules[1:_NEAREST]:
                best = self._lowest()
                others = [s[0] for s in options] if best.cost == np.inf else best.schedules
                yield [*others[:k], schedule, *others[k + 1 :]]

    def _shift_held_switches(self, roundings: list[Rounding]) -> None:
        """Moves one switch by one knot, for as long as that gains."""
        most, best = len(self._trials) + _MOST_SHIFTS, None
        while best is not (best := self._lowest()):
            for k, rounding in enumerate(roundings):
                for shifted in _shifted(rounding, best.schedules[k]) if rounding.is_held else ():
                    if len(self._trials) < most and self._lowest() is best:
                        self._tried([*best.schedules[:k], shifted, *best.schedules[k + 1 :]])

    def _lowest(self) -> Attempt:
        return min(self._trials.values(), key=_cost)

    def _tried(self, schedules: list[Schedule]) -> Attempt:
        if (key := self._key(schedules)) not in self._trials:
            self._settings.monitor.check()
            start = list(map(staggered, self._menus, schedules))
            self._trials[key] = trial = self._switching.optimized(start, self._bound, self._coarse)
            self._settings.monitor.log(f"sequence {len(self._trials)}: {trial.solution!r}")
        return self._trials[key]

    def _finish(self, trial: Attempt) -> Attempt:
        """To the user's tolerance."""
        if trial.cost == np.inf or self._settings.tol is None:
            return trial
        if (key := self._key(trial.schedules)) not in self._finished or trial.cost < self._finished[
            key
        ].cost - _COARSE * abs(trial.cost):
            self._settings.monitor.check()
            self._finished[key] = self._switching.optimized(
                trial.schedules, trial.solution, self._settings
            )
        return self._finished[key]

    def _finish_best(self) -> Attempt:
        """A coarse mesh may flatter a sequence, so the next is finished too if it could win."""
        ranked = sorted(self._trials.values(), key=_cost)
        best = self._finish(ranked[0])
        for trial in ranked[1:_NEAREST]:
            if trial.cost < best.cost - (self._allowed(best) if best.cost < np.inf else 0):
                best = min(best, self._finish(trial), key=_cost)
        return best

    def _key(self, schedules: list[Schedule]) -> bytes:
        pairs = zip(self._menus, schedules, strict=True)
        return b"|".join(
            s.modes.tobytes() + (s.fractions.tobytes() if m.holds else b"") for m, s in pairs
        )

    def _gap(self, trial: Attempt) -> float:
        return trial.cost - self._relaxed.iterate.objective

    def _allowed(self, trial: Attempt) -> float:
        """The gap that counts as none: `tol`, and what the two objectives may be in error."""
        if self._settings.tol is None:
            return _COARSE * abs(trial.cost)
        solved = [s for s in (self._bound, trial.solution) if s.status == "optimal"]
        return self._settings.tol * abs(trial.cost) + sum(
            result_of(s).outcome.half_width for s in solved
        )

    def _reaches_bound(self, coarse: Attempt) -> bool:
        is_near = coarse.cost < np.inf and self._gap(coarse) <= _COARSE * abs(coarse.cost)
        return is_near and self._meets_bound(self._finish(coarse))

    def _meets_bound(self, trial: Attempt) -> bool:
        return trial.cost < np.inf and abs(self._gap(trial)) <= self._allowed(trial)

    def _verdict(self, best: Attempt) -> str:
        gap, count = self._gap(best), len(self._trials)
        is_certified = best.solution.status == self._bound.status == "optimal"
        if is_certified and self._meets_bound(best):
            return "The sequence is certified too, since it meets the relaxed optimum"
        among = "all that the limits allow" if self._tried_all else f"{count} that were tried"
        words = f"The sequence is the best of {among}"
        if best.solution.status == "optimal":
            times = "rest is" if all(m.holds for m in self._menus) else "switching times are"
            words = f"The {times} certified for this sequence, which is the best of {among}"
        if gap < -self._allowed(best):
            return f"{words}. It beats the relaxed optimum, which is thus a local one and no bound"
        doubt = ", but is itself inaccurate" if self._bound.status == "inaccurate" else ""
        return f"{words}. The relaxed optimum is better by {max(gap, 0):.1e}{doubt}"

    def _presented(self, best: Attempt, status: str, message: str) -> Solution:
        return amended(
            best.solution, status=status, message=message, relaxed_objective=self._bound.objective
        )


def _cost(trial: Attempt) -> float:
    return trial.cost


def _stated_limits(menu: Menu) -> Floats:
    return np.array(
        [np.inf if c.max_switches is None else c.max_switches for c in menu.choices], float
    )


def _dominant_switches(rounding: Rounding) -> Floats:
    """How often the heaviest value of each choice changes."""
    return np.array([np.count_nonzero(np.diff(w.argmax(axis=1))) for w in rounding.weights], float)


def _is_integral(rounding: Rounding) -> bool:
    return all(np.diff(rounding.edges) @ (1 - w.max(axis=1)) < _INTEGRAL for w in rounding.weights)


def _worth_trying(rounding: Rounding, is_unlimited: bool) -> tuple[list[Schedule], bool]:
    """And whether every sequence that the limits allow is among them, or is part of one."""
    schedules, complete = rounded(rounding, exhaustive=not is_unlimited)
    if complete and not rounding.is_held and not rounding.dwell.any():
        # Intervals can shrink to nothing, so the longest sequences include the others.
        longest = max(len(schedule.modes) for schedule in schedules)
        schedules = [
            s for k, s in enumerate(schedules) if k < _NEAREST / 2 or len(s.modes) == longest
        ]
    if complete and sum(len(schedule.modes) for schedule in schedules) <= _ALL_INTERVALS:
        return schedules, True
    return schedules[: 1 if is_unlimited else _NEAREST], False


def _shifted(rounding: Rounding, schedule: Schedule) -> Iterator[Schedule]:
    """The schedules on the grid with one switch a step earlier or later, within the limits."""
    edges = rounding.edges
    steps = schedule.modes[np.searchsorted(schedule.fractions, edges[:-1], "right") - 1]
    for step, j in np.argwhere(np.diff(steps, axis=0)).tolist():
        for changed, source in ((step, step + 1), (step + 1, step)):
            modes = steps.copy()
            modes[changed, j] = steps[source, j]
            switches = np.flatnonzero(np.diff(modes[:, j])) + 1
            lengths = np.diff(np.concatenate([[0], edges[switches], [1]]))
            is_allowed = (rounding.modes == modes[changed]).all(axis=1).any()
            if (
                is_allowed
                and rounding.may_switch[switches, j].all()
                and lengths.min() >= rounding.dwell[j] - 1e-9
            ):
                yield merged(Schedule(edges, modes))
