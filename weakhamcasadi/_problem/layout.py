"""Sorts a phase's variables into states and controls, and lays out its interior times.

A control becomes a state when the problem uses its rate, or when it is held. One that is held
constant has the rate 0 and *restarts* at each knot, from a value that is an unknown constant. One
that is held linear has a slope that does so.
"""

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._errors import ProblemError
from .._kernels import column, dependence, take
from .._numerics.monitor import Monitor
from .expressions import keys, names, symbols_in
from .holds import Hold
from .operations import is_stepless
from .phase import Phase
from .relations import Row
from .times import time_rounding
from .vocabulary import MovingKnot, When


class Restart(NamedTuple):
    """A state takes a new value at this station."""

    station: int
    state: int
    value: ca.SX


class Layout:
    """`x` is the user's states, `quad`, the controls that became states, then the integrals."""

    def __init__(
        self,
        phase: Phase,
        used: set[int],
        sampled: set[When],
        integrals: list[ca.SX],
        monitor: Monitor,
    ) -> None:
        """`used` has the symbols of the phase's expressions, and `sampled` their samples' times."""
        self.phase, self._monitor = phase, monitor
        self.first_promoted = phase._x.numel() + phase._quad.numel()
        self.promoted: list[ca.SX] = []
        self.rates: list[ca.SX] = []
        # By state: the hold of each that is constant between knots, and of each that is linear.
        self.constant: dict[int, Hold] = {}
        self.linear: dict[int, Hold] = {}
        controls = phase._u
        if phase._holds or phase._rates:
            controls = column([self._promote(u, used) for u in phase._u.nonzeros()])
        so_far = ca.SX.sym(f"{phase.name}.integral", len(integrals))
        self.x = column([phase._x, phase._quad, *self.promoted, so_far])
        self.u = column([controls, phase._z])

        self.moving = any(hold.relative and hold.knots for hold in self.constant.values())
        absolute = sorted(when for when in sampled if isinstance(when, float))
        if self.moving and (
            absolute or any(h.knots and not h.relative for h in self.constant.values())
        ):
            raise ProblemError(
                f"Phase {phase.name!r} has a hold on equal intervals that move with its ends, and "
                "also absolute times. Give the hold its times, or split the phase."
            )
        self.free = self.moving and any(h.dwell is not None for h in self.constant.values())
        fractions = sorted(when.fraction for when in sampled if isinstance(when, MovingKnot))
        if fractions and not self.moving:
            raise ProblemError(f"Phase {phase.name!r} has moves of a hold that it no longer has.")
        self.stops = absolute or fractions
        knots = {
            state: [self._stop(t) for t in monitor.watched(h.knots)]
            for state, h in self.constant.items()
        }
        self._knots = {
            state: [bisect_left(self.stops, t) + 1 for t in times] for state, times in knots.items()
        }
        self.times = ca.SX.sym(f"{phase.name}.knot", len(self.stops) if self.moving else 0)
        self.restarts: list[Restart] = []
        self.stations = self._stations(sampled, integrals)

    def definitions(self) -> list[Row]:
        """The rows that start the integrals from 0 and that place the knots that move."""
        start, end = self.phase._start.symbol, self.phase._end.symbol
        at_start = self.stations[0].nonzeros()
        del at_start[self.first_promoted : self.first_promoted + len(self.promoted)]
        rows = [
            Row(g, True, label="an integral's start from 0")
            for g in at_start[self.phase._x.numel() :]
        ]
        restarted = {restart[:2]: restart.value for restart in self.restarts}
        for state, hold in self.constant.items():
            values = [self.stations[0][state], *(restarted[k, state] for k in self._knots[state])]
            pairs = zip(values, hold.levels, strict=False)
            rows += [Row(value - level, True, label="a chosen value") for value, level in pairs]
        if self.free:
            rows += self._dwell_times()
        elif self.moving:
            gaps = self.times - start - ca.DM(self.stops) * (end - start)
            rows += [Row(g, True, label="the time of a hold's knot") for g in gaps.nonzeros()]
        return rows

    def on_holds(self, g: ca.SX) -> list[tuple[int, int, ca.SX]] | None:
        """A path constraint as finitely many, if it holds nothing that varies but held controls.

        Each comes with the first and last station of the time that it stands for.
        """
        if not self.constant:
            return None
        uses = np.flatnonzero(dependence(g, column([self.x, self.u, self.phase._t]))[0]).tolist()
        linear = [state for state in uses if state in self.linear]
        constant = [state for state in uses if state in self.constant]
        if not uses or len(linear + constant) < len(uses):
            return None
        # Only what is linear between the knots is greatest on them.
        if linear and not (is_stepless(g) and ca.is_linear(g, take(self.x, linear))):
            return None
        knots = {k for state in constant + [s + 1 for s in linear] for k in self._knots[state]}
        ends = sorted(knots | {0, len(self.stops) + 1})
        if not constant:
            places = [(k, k, k) for k in ends]
        elif linear:
            places = [(a, k, k) for a, b in pairwise(ends) for k in (a, b)]
        else:
            places = [(a, a, b) for a, b in pairwise(ends)]
        restarted = {restart[:2]: restart.value for restart in self.restarts}
        values = []
        for start, first, _ in self._monitor.watched(places):
            values += [self.stations[first][state] for state in linear]
            values += [
                restarted[start, s] if (start, s) in restarted else self.stations[start][s]
                for s in constant
            ]
        varying = take(self.x, linear + constant)
        held = set(keys(varying))
        rest = column([symbol for key, symbol in symbols_in(g).items() if key not in held])
        mapped = ca.Function("held", [varying, rest], [g]).map(len(places))
        rows = mapped(ca.reshape(column(values), len(uses), len(places)), rest).nonzeros()
        return [(first, last, row) for (_, first, last), row in zip(places, rows, strict=True)]

    def on_knots(self, g: ca.SX) -> list[tuple[int, ca.SX]]:
        """A constraint on states at each knot of a hold, with the knot's station.

        No Gauss point lies on a knot, yet a held plan is sampled there, and has its corners there.
        One that holds a control that restarts is taken on both sides.
        """
        uses = dependence(g, column([self.x, self.u, self.phase._t]))[0]
        if not self.restarts or uses[self.x.numel() : -1].any() or not uses[:-1].any():
            return []
        restarted: dict[int, ca.SX] = {}
        for station, state, value in self.restarts:
            leaving = restarted.setdefault(station, ca.SX(self.stations[station]))
            leaving[state] = value
        both_sides = {restart.station for restart in self.restarts if uses[restart.state]}
        # Data that step at a knot belong to one side of it, so each side is taken just off it.
        may_step = bool(both_sides and uses[-1] and not is_stepless(g))
        if may_step and self.moving:
            return []  # The rows would jump as a knot moves across a step.
        off = time_rounding(self.stops) if may_step else 0.0
        places = [(k, self.stations[k], -off * (k in both_sides)) for k in sorted(restarted)]
        places += [(k, restarted[k], off) for k in sorted(both_sides)]
        times = self.times if self.moving else ca.SX(ca.DM(self.stops))
        varying = column([self.x, self.phase._t])
        held = set(keys(varying))
        rest = column([symbol for key, symbol in symbols_in(g).items() if key not in held])
        mapped = ca.Function("knots", [varying, rest], [g]).map(len(places))
        arguments = ca.hcat([column([x, times[k - 1] + shift]) for k, x, shift in places])
        rows = mapped(arguments, rest).nonzeros()
        return [(k, row) for (k, *_), row in zip(places, rows, strict=True)]

    def _dwell_times(self) -> list[Row]:
        """Switching times that are optimized stay in order, and apart by each control's dwell."""
        times = [self.phase._start.symbol, *self.times.nonzeros(), self.phase._end.symbol]
        least = dict.fromkeys(pairwise(range(len(times))), 0.0)
        for state, hold in self.constant.items():
            if hold.dwell and self._knots[state]:
                for pair in pairwise([0, *self._knots[state], len(times) - 1]):
                    least[pair] = max(least.get(pair, 0.0), hold.dwell)
        return [
            Row(dwell + times[a] - times[b], False, label=f"the time between switches >= {dwell:g}")
            for (a, b), dwell in least.items()
        ]

    def _promote(self, control: ca.SX, used: set[int]) -> ca.SX:
        """Makes states of the control and its rates, as far as needed. Returns what stays free."""
        chain = [control]
        while chain[-1].element_hash() in self.phase._rates:
            chain.append(self.phase._rates[chain[-1].element_hash()])
        depth = max(k for k, symbol in enumerate(chain) if not k or symbol.element_hash() in used)
        hold = self.phase._holds.get(control.element_hash())
        if hold is None:
            self.promoted += chain[:depth]
            self.rates += chain[1 : depth + 1]
            return chain[depth]
        if depth > hold.order:
            raise ProblemError(
                f"The problem uses {chain[depth].name()!r}, but {control.name()!r} is held with "
                f"order={hold.order}, so that rate is 0 between the knots and infinite on them."
            )
        state = self.first_promoted + len(self.promoted)
        self.constant[state + hold.order] = hold
        self.linear |= {state: hold} if hold.order else {}
        self.promoted += chain[: hold.order + 1]
        self.rates += [*chain[1 : hold.order + 1], ca.SX(0)]
        return ca.SX(0, 1)

    def _stop(self, time: float) -> float:
        """Adds the time to the stops, unless one is there already to within rounding."""
        place = bisect_left(self.stops, time)
        near = time_rounding([time, *self.stops[:1], *self.stops[-1:]])
        for stop in self.stops[max(place - 1, 0) : place + 1]:
            if abs(stop - time) <= near:
                return stop
        self.stops.insert(place, time)
        return time

    def _stations(self, sampled: set[When], integrals: list[ca.SX]) -> list[ca.SX]:
        """x on arriving at each time. A sample of a control that restarts is its new value."""
        phase, stations = self.phase, []
        variables = [phase._index.get(key) for key in keys(column(self.promoted))]
        restarting: dict[int, list[int]] = {}
        for state, knots in self._knots.items():
            for k in knots:
                restarting.setdefault(k, []).append(state)
        count, state_names = self.x.numel(), names(self.x)
        times: list[When] = ["t0", *(MovingKnot(t) if self.moving else t for t in self.stops), "tf"]
        for k, when in enumerate(self._monitor.watched(times)):
            named = isinstance(when, str) or when in sampled
            if not (self.promoted or integrals):
                stations.append(phase._sample(when)[: self.first_promoted, 0])
                continue
            station = ca.SX.sym("x", count)
            if named:
                sample = phase._sample(when)
                station[: self.first_promoted] = sample[: self.first_promoted]
            for state, variable in enumerate(variables, start=self.first_promoted):
                stated = sample[variable] if named and variable is not None else None
                if state in restarting.get(k, ()):
                    name = f"{state_names[state]}({phase.name}.knot_{k})"
                    self.restarts.append(
                        Restart(k, state, ca.SX.sym(name) if stated is None else stated)
                    )
                elif stated is not None:
                    station[state] = stated
            if when == "tf" and integrals:
                station[-len(integrals) :] = column(integrals)
            stations.append(station)
        return stations
