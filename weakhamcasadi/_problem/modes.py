"""The two ordinary problems that stand for one with choices. A *mode* is a value for each choice.

Relaxed, by outer convexification: a choice among v₀ … vₙ becomes weights w₁ … wₙ >= 0 with a sum
of at most 1, and every expression e(u) becomes e(v₀) + Σ wᵢ (e(vᵢ) - e(v₀)). Each path of the true
problem is one of this, so its optimum bounds the true one.

Scheduled: the sequence of modes is given. The chosen controls are held at their values, between
knots that are optimized, or that stay on the grid where the user holds them.
"""

import math
from itertools import product
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices, Mask
from .._errors import ProblemError
from .._kernels import column, dependence, evaluate, function_of, take
from .choices import Choice
from .copies import copied, replace_controls, shallow, with_rows
from .expressions import keys, symbols_in
from .holds import Hold
from .operations import is_smooth
from .relations import Row, bounded
from .snapshot import Waypoints
from .statement import Statement
from .vocabulary import Integral, Peak, Sample

# Rounding tries each mode at each step. This many serve eight controls that are on or off.
_MOST_MODES = 256
# A value meets a constraint on the chosen controls that it misses by no more than this.
_ROUNDING = 1e-12
# A guess steps this share of the phase before a knot, so that the knot reads the new value.
_BEFORE = 1e-10


class Schedule(NamedTuple):
    """The modes of one phase, as places among each choice's values, between these fractions."""

    # (intervals + 1,), from 0 to 1, and (intervals, choices).
    fractions: Floats
    modes: Indices


class Linearized(NamedTuple):
    """How the states depart from the relaxed path under one mode: δx' = slopes δx + push.

    Integrals that are constrained count as states. The lists have an entry for each mode.
    """

    slopes: ca.SX
    pushes: list[ca.SX]
    # [g, ∂g/∂x] of the inequalities along the path, and of those at the phase's end.
    limits: list[ca.SX]
    end_limits: ca.SX


class Menu:
    """The choices of one phase, and the modes that its constraints on them alone allow."""

    def __init__(self, statement: Statement, place: int) -> None:
        self.place, self._statement, self._phase = place, statement, statement._phases[place]
        phase, self.name = self._phase, self._phase.name
        self.controls = column([choice.controls for choice in phase._choices])
        rows = [row.g for constraint in statement._constraints for row in constraint._rows]
        used = map(statement._vocabulary.meaning, symbols_in(column([statement._objective, *rows])))
        self._used = [meaning for meaning in used if meaning and meaning.phase == self.name]
        self._check_uses()
        self._data = column(list(statement._parameters.values()))
        self._numbers = [statement._values[key] for key in statement._parameters]
        self.choices = [self._narrowed(choice) for choice in phase._choices]
        counts = [len(choice.values) for choice in self.choices]
        if math.prod(counts) > _MOST_MODES:
            raise ProblemError(
                f"The choices of phase {self.name!r} have {math.prod(counts):,} combinations, and "
                f"the limit is {_MOST_MODES}. List those that can occur, as the rows of one choice."
            )
        modes = np.array(list(product(*map(range, counts))))
        allowed = self._allowed(self.controls, self.values(modes))
        self.modes: Indices = modes[allowed]
        self._are_coupled = not allowed.all()
        # For each choice, the values that are mixed, and the weights of all but the first.
        self._corners = [self._mixed_values(choice) for choice in self.choices]
        self.weights = [
            ca.SX.sym(f"weight({choice.name})", len(choice.values) - 1) for choice in self._corners
        ]
        # For each choice, where the user holds the controls on a grid.
        self.holds = [phase._holds[key] for key in self._first_keys if key in phase._holds]

    def values(self, modes: Indices) -> Floats:
        """(modes, controls)."""
        return np.hstack([c.values[modes[:, j]] for j, c in enumerate(self.choices)])

    def shares(self, choice: int, weights: Floats) -> Floats:
        """From the weights of the relaxation to those of each value, in a row for each time."""
        values, corners = self.choices[choice].values, self._corners[choice].values
        shares = np.clip(np.column_stack([1 - weights.sum(axis=1), weights]), 0, 1)
        shares /= shares.sum(axis=1, keepdims=True)
        return shares if len(corners) == len(values) else _shared(shares @ corners[:, 0], values)

    def linearized(self) -> Linearized:
        phase, statement = self._phase, self._statement
        ends = column(
            [row.g for c in statement._constraints for row in c._rows if not row.equality]
        )
        meanings = [(s, statement._vocabulary.meaning(key)) for key, s in symbols_in(ends).items()]
        integrals = [
            (s, m) for s, m in meanings if isinstance(m, Integral) and m.phase == self.name
        ]
        so_far = column([symbol for symbol, _ in integrals])
        states = column([phase._x, phase._quad, so_far])
        rates = column([phase._ode, phase._quad_rate, *(m.integrand for _, m in integrals)])
        at_end = column([phase._sample("tf")[: phase._x.numel() + phase._quad.numel()], so_far])
        ends = take(ends, np.flatnonzero(dependence(ends, at_end).any(axis=1)))
        # A continuous control in a row may yet make room for any mode.
        moving = {*keys(phase._u), *keys(phase._z), *keys(column(list(phase._rates.values())))}
        moving -= set(keys(self.controls))
        rows = [row for row in self._hard_rows if not row.equality and not self._is_static(row)]
        g = column([row.g for row in rows if moving.isdisjoint(symbols_in(row.g))])

        def by_mode(expression: ca.SX) -> list[ca.SX]:
            levels = map(ca.DM, self.values(self.modes))
            return [ca.substitute(expression, self.controls, ca.SX(level)) for level in levels]

        mixed = self._mixed(rates)
        return Linearized(
            ca.jacobian(mixed, states),
            [rate - mixed for rate in by_mode(rates)],
            by_mode(ca.horzcat(g, ca.jacobian(g, states))),
            ca.horzcat(ends, ca.jacobian(ends, at_end)),
        )

    def relax(self, statement: Statement) -> None:
        """In a copy with a vocabulary of its own."""
        phase, placeholders = statement._phases[self.place], statement._vocabulary.placeholders
        for key, (symbol, meaning) in list(placeholders.items()):
            if isinstance(meaning, Integral | Peak) and meaning.phase == self.name:
                placeholders[key] = symbol, type(meaning)(self.name, self._mixed(meaning[1]))
        phase._ode, phase._alg, phase._quad_rate = map(
            self._mixed, (phase._ode, phase._alg, phase._quad_rate)
        )
        phase._constraints = [
            with_rows(c, [self._mixed_row(r) for r in c._rows if c._soft or self._may_bind(r)])
            for c in phase._constraints
        ]
        chosen = set(keys(self.controls))
        guesses = [phase._guesses.get(phase._index[key]) for key in self._first_keys]
        kept = [u for u in phase._u.nonzeros() if u.element_hash() not in chosen]
        phase._holds = {key: hold for key, hold in phase._holds.items() if key not in chosen}
        phase._choices = []
        replace_controls(phase, column([*kept, *self.weights]))
        for j, weights in enumerate(self.weights):
            if weights.numel():
                phase.subject_to(
                    [bounded(0, weights, np.inf), bounded(-np.inf, ca.sum1(weights), 1)]
                )
            for i, key in enumerate(keys(weights), start=1):
                phase._guesses[phase._index[key]] = _weight_guess(self._corners[j], i, guesses[j])
                phase._nominals[phase._index[key]] = 1.0
                phase._holds |= {key: self.holds[j]} if self.holds else {}

    def schedule(self, statement: Statement, schedule: Schedule, knots: Floats) -> None:
        """In a copy. `knots` are the times of the schedule's inner fractions, for a held grid."""
        phase, values = statement._phases[self.place], self.values(schedule.modes)
        phase._choices, phase._arcs, first = [], None, 0
        phase._constraints = [
            with_rows(c, [row for row in c._rows if c._soft or not self._is_static(row)])
            for c in phase._constraints
        ]
        inner = schedule.fractions[1:-1]
        for j, choice in enumerate(self.choices):
            switches = np.flatnonzero(np.diff(schedule.modes[:, j]))
            times = knots if self.holds and not self.holds[j].relative else inner
            for key in keys(choice.controls):
                levels = values[np.append(0, switches + 1), first]
                phase._holds[key] = Hold(
                    tuple(times[switches].tolist()),
                    times is inner,
                    0,
                    tuple(levels.tolist()),
                    None if self.holds else choice.dwell,
                )
                steps = np.add.outer(inner[switches], [-2 * _BEFORE, -_BEFORE]).ravel()
                phase._guesses[phase._index[key]] = Waypoints(
                    np.concatenate([[0], steps, [1]]), np.repeat(levels, 2)
                )
                phase._nominals.setdefault(phase._index[key], np.abs(choice.values).max() or 1.0)
                first += 1

    @property
    def _first_keys(self) -> list[int]:
        return [keys(choice.controls)[0] for choice in self._phase._choices]

    @property
    def _hard_rows(self) -> list[Row]:
        return [row for c in self._phase._constraints if not c._soft for row in c._rows]

    def _is_static(self, row: Row, controls: ca.SX | None = None) -> bool:
        """Whether it holds these chosen controls, or any, and else only parameters."""
        used = symbols_in(row.g).keys() - set(keys(self._data))
        return bool(used) and used <= set(keys(self.controls if controls is None else controls))

    def _may_bind(self, row: Row) -> bool:
        """A row that every value meets would only repeat the bounds on the weights."""
        if any(self._is_static(row, choice.controls) for choice in self.choices):
            return False
        return self._are_coupled or not self._is_static(row)

    def _allowed(self, controls: ca.SX, values: Floats) -> Mask:
        rows = [row for row in self._hard_rows if self._is_static(row, controls)]
        if not rows:
            return np.ones(len(values), dtype=bool)
        excess = column([ca.fabs(row.g) if row.equality else row.g for row in rows])
        arguments = np.hstack([values, np.tile(self._numbers, (len(values), 1))])
        found = evaluate(function_of(column([controls, self._data]), excess), arguments)
        allowed: Mask = (found <= _ROUNDING * np.abs(values).max()).all(axis=1)
        if not allowed.any():
            raise ProblemError(
                f"No choice in phase {self.name!r} meets {' and '.join(map(str, rows))}."
            )
        return allowed

    def _narrowed(self, choice: Choice) -> Choice:
        return choice._replace(values=choice.values[self._allowed(choice.controls, choice.values)])

    def _mixed_values(self, choice: Choice) -> Choice:
        """Where a control enters only linearly, its extremes mix to all the values between.

        Weights for those would not be unique, and could chatter where one value would do.
        """
        phase, values = self._phase, choice.values
        rows = [r.g for c in phase._constraints for r in c._rows if c._soft or self._may_bind(r)]
        costs = [meaning[1] for meaning in self._used if isinstance(meaning, Integral | Peak)]
        entries = column([phase._ode, phase._alg, phase._quad_rate, *rows, *costs]).nonzeros()
        is_linear = all(_is_linear(entry, choice.controls) for entry in entries)
        if len(values) > 2 and choice.controls.numel() == 1 and is_linear:
            return choice._replace(values=np.array([values.min(axis=0), values.max(axis=0)]))
        return choice

    def _mixed(self, expressions: ca.SX) -> ca.SX:
        entries = list(expressions.nonzeros())
        for choice, weights in zip(self._corners, self.weights, strict=True):
            entries = [_convexified(entry, choice, weights) for entry in entries]
        return column(entries)

    def _mixed_row(self, row: Row) -> Row:
        if symbols_in(row.g).keys().isdisjoint(keys(self.controls)):
            return row
        return row._replace(g=self._mixed(row.g), label=str(row))

    def _check_uses(self) -> None:
        phase = self._phase
        chosen, where = symbols_in(self.controls), f"in phase {self.name!r}"
        samples = [meaning for meaning in self._used if isinstance(meaning, Sample)]
        for key, symbol in chosen.items():
            if key in phase._rates or any(s.variable == phase._index[key] for s in samples):
                raise ProblemError(
                    f"{symbol.name()!r} is chosen {where}, so it jumps: it has no rate and cannot "
                    "be held linear or taken at a single time. Use max_switches or dwell instead."
                )
        if chosen.keys() <= phase._holds.keys():
            for choice in phase._choices:
                if len({phase._holds[key] for key in keys(choice.controls)}) > 1:
                    raise ProblemError(
                        f"{choice.name} are chosen together {where}, so hold them on one grid."
                    )
        elif phase._holds or any(isinstance(sample.when, float) for sample in samples):
            raise ProblemError(
                f"Switching times {where} cannot move past the knots of a hold or the times of "
                "at(). Hold all its chosen controls too, or split the phase at those times."
            )


def menus_of(statement: Statement) -> list[Menu]:
    return [Menu(statement, k) for k, phase in enumerate(statement._phases) if phase._choices]


def relaxed(statement: Statement, menus: list[Menu]) -> Statement:
    twin = copied(statement)
    twin._vocabulary = shallow(statement._vocabulary)
    for phase in twin._phases:
        # A sample that is made from now on has a meaning in only one of the two vocabularies.
        phase._samples = dict(phase._samples)
    for menu in menus:
        menu.relax(twin)
    return twin


def _is_linear(expression: ca.SX, controls: ca.SX) -> bool:
    if symbols_in(expression).keys().isdisjoint(keys(controls)):
        return True
    return bool(is_smooth(expression) and ca.is_linear(expression, controls))


def _shared(means: Floats, values: Floats) -> Floats:
    """The weights of one control's values, if each mean is shared by the two next to it."""
    order = np.argsort(values[:, 0])
    return np.column_stack(
        [np.interp(means, values[order, 0], order == j) for j in range(len(order))]
    )


def _convexified(expression: ca.SX, choice: Choice, weights: ca.SX) -> ca.SX:
    controls, values = choice.controls, choice.values
    if symbols_in(expression).keys().isdisjoint(keys(controls)):
        return expression
    if weights.numel() and _is_linear(expression, controls):
        mean = ca.DM(values[0]) + ca.mtimes(ca.DM((values[1:] - values[0]).T), weights)
        return ca.substitute(expression, controls, mean)
    first, *rest = (ca.substitute(expression, controls, ca.SX(ca.DM(row))) for row in values)
    return sum((w * (e - first) for w, e in zip(weights.nonzeros(), rest, strict=True)), first)


def _weight_guess(choice: Choice, place: int, guess: Waypoints | ca.SX | None) -> Waypoints:
    """Without a guess of numbers for one control, all values weigh the same."""
    if not isinstance(guess, Waypoints) or choice.controls.numel() > 1:
        return Waypoints(np.array([0.0, 1.0]), np.full(2, 1 / len(choice.values)))
    return Waypoints(guess.fractions, _shared(guess.values, choice.values)[:, place])
