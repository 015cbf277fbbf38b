"""Freezes a statement into a Model."""

import math
from collections.abc import Iterable

import casadi as ca
import numpy as np

from .._errors import ProblemError
from .._kernels import column, dependence, take
from .._numerics.monitor import Monitor
from .branches import flagged
from .checks import advice, check_controls, check_phases, check_unknowns_in
from .expressions import keys, names, symbols_in
from .index import Reduction
from .kinks import Relaxed, relaxed
from .layout import Layout
from .model import HeldRow, Model, PhaseModel, Rows, Stated
from .outputs import in_states
from .peaks import bounding_row, peaks_in, pressed_down
from .phase import Phase
from .relations import Constraint, Row
from .snapshot import Snapshot, StatedArc
from .soft import softened
from .splitting import split
from .statement import Statement
from .time_limits import without_time_limits
from .times import Free, Time
from .valleys import has_kinks, lifted, lifted_totals
from .vocabulary import Integral, Sample


def freeze(statement: Statement, monitor: Monitor | None = None, *, bold: bool = True) -> Model:
    """A `bold` model also relaxes those kinks in controls that need a check afterwards.

    The monitor's limits can end the work on a phase of very many knots.
    """
    check_phases(statement)
    return _Freezer(statement, bold, monitor or Monitor()).model()


def snapshot_of(statement: Statement, model: Model) -> Snapshot:
    """The statement's present values, guesses, nominal sizes and arcs, for a solve of its model."""
    clock = model.clock
    values = {key: value - clock.origin_of(key) for key, value in statement._values.items()}
    snapshot = Snapshot(values, [], [], [])
    for phase, frozen in zip(statement._phases, model.phases, strict=True):
        snapshot.guesses.append(
            {
                frozen.column_of(j): clock.rewritten(guess) if isinstance(guess, ca.SX) else guess
                for j, guess in phase._guesses.items()
            }
        )
        snapshot.nominals.append({frozen.column_of(j): n for j, n in phase._nominals.items()})
        arcs = phase._arcs
        snapshot.arcs.append(
            arcs and [StatedArc(what, a - clock.origin, b - clock.origin) for what, a, b in arcs]
        )
    return snapshot


def _stacked(constraints: list[Constraint], first: Iterable[Row] = ()) -> Rows:
    pairs: list[tuple[Row, Constraint | None]] = [(row, None) for row in first]
    pairs += [(row, constraint) for constraint in constraints for row in constraint._rows]
    return Rows([row for row, _ in pairs], [owner for _, owner in pairs])


def _bounds(value: ca.SX, lower: float, upper: float, name: str) -> list[Row]:
    if lower == upper:
        return [Row(value - upper, True, label=f"{name} == {upper:.12g}")]
    below = (
        [Row(lower - value, False, label=f"{name} >= {lower:.12g}")] if lower > -math.inf else []
    )
    above = [Row(value - upper, False, label=f"{name} <= {upper:.12g}")] if upper < math.inf else []
    return below + above


class _Freezer:
    def __init__(self, statement: Statement, bold: bool, monitor: Monitor) -> None:
        self.statement, self.bold, self.monitor = statement, bold, monitor
        self.known = dict(statement._parameters)
        self.unknown = {key: variable.symbol for key, variable in statement._variables.items()}
        self.added: list[Row] = []
        for variable in statement._variables.values():
            name = variable.symbol.name()
            self.added += _bounds(variable.symbol, variable.lower, variable.upper, name)
        for time in statement._times:
            self._add_time(time)

    def model(self) -> Model:
        statement = self.statement
        rows = split(_stacked(statement._constraints), set(self.known), set())
        objective = statement._sense * statement._objective
        in_rows = symbols_in(rows.g)
        used = symbols_in(objective) | in_rows
        self.peaks = peaks_in(statement._vocabulary, column(list(used.values())))
        self.unknown |= {key: symbol for key, (symbol, _) in self.peaks.items()}
        rows = pressed_down([symbol for symbol, _ in self.peaks.values()], objective, rows)
        stated = {phase.name: phase for phase in statement._phases}
        samples: dict[str, list[Sample]] = {name: [] for name in stated}
        running = {name: ca.SX(0) for name in stated}
        tracked: dict[str, list[tuple[ca.SX, ca.SX]]] = {name: [] for name in stated}
        for key, symbol in used.items():
            if key in self.known or key in self.unknown:
                continue
            if (meaning := statement._vocabulary.meaning(key)) is None:
                place = "A constraint" if key in in_rows else "The objective"
                raise ProblemError(f"{place} uses {advice(self.statement, key, symbol, None)}")
            if isinstance(meaning, Sample):
                samples[meaning.phase].append(meaning)
                continue
            assert isinstance(meaning, Integral)
            weight = ca.jacobian(objective, symbol)
            if key in in_rows or not self._is_plain_weight(objective, weight):
                tracked[meaning.phase].append((symbol, meaning.integrand))
            else:
                running[meaning.phase] += weight * meaning.integrand
                objective = ca.substitute(objective, symbol, ca.SX(0))
        check_unknowns_in(rows, set(self.known))
        rows, penalty, excess = softened(rows, "excess")
        objective += penalty
        self.unknown |= symbols_in(excess)
        self.stated_count = len(rows)
        objective, heights, sides, _ = lifted(objective, set(self.known), set(), {})
        # What the optimum presses down: the objective, and each inequality that binds.
        self.pressed = objective + ca.sum1(take(rows.g, np.flatnonzero(~rows.equality)))
        self.added += sides
        self.unknown |= symbols_in(heights)
        values = {key: statement._values[key] for key in statement._parameters}
        self.reduction, self.path_rows = Reduction(rows, values), dict[Phase, Rows]()
        self.stated_rows: dict[Phase, Rows] = {}
        layouts = [self._layout(p, running[n], tracked[n], samples[n]) for n, p in stated.items()]
        self.added += self.reduction.added
        constants = self.known | self.unknown | symbols_in(column(self.reduction.unknowns))
        places = {key: k for k, key in enumerate(constants)}
        phases = [
            self._phase(layout, running[name], tracked[name], places)
            for name, layout in zip(stated, layouts, strict=True)
        ]
        return Model(
            phases=phases,
            constants=column(list(constants.values())),
            known_count=len(self.known),
            objective=objective,
            rows=rows.extended(self.added),
            sense=statement._sense,
            parameter_count=len(statement._parameters),
            variables=dict(statement._variables),
            times=tuple(statement._times),
            constraints=tuple(statement._constraints),
            vocabulary=statement._vocabulary,
        )

    def _is_plain_weight(self, objective: ca.SX, weight: ca.SX) -> bool:
        """Whether the objective is this known weight times an integral, plus other terms."""
        # A step in the integral has no derivative, so it would not show in the weight.
        return symbols_in(weight).keys() <= self.known.keys() and bool(objective.is_smooth())

    def _add_time(self, time: Time) -> None:
        name, value = time.symbol.name(), time.value
        length = time.symbol if time.origin is None else time.symbol - time.origin.symbol
        needs = symbols_in(value) if isinstance(value, ca.SX) else {}
        for key, symbol in needs.items():
            if key not in self.known and key not in self.unknown:
                raise ProblemError(
                    f"{name} uses {symbol.name()!r}. A time may use only declared parameters, "
                    "declared variables and the times of earlier phases."
                )
        if time.origin is not None:
            needs |= symbols_in(time.origin.symbol)
        key = time.symbol.element_hash()
        if isinstance(value, Free):
            what = name if time.origin is None else f"the duration up to {name}"
            self.added += _bounds(length, value.lower, value.upper, what)
        elif needs.keys() <= self.known.keys():
            self.known[key] = time.symbol
            return
        else:
            self.added.append(Row(length - value, True, label=f"the definition of {name}"))
        self.unknown[key] = time.symbol

    def _layout(
        self,
        phase: Phase,
        running: ca.SX,
        tracked: list[tuple[ca.SX, ca.SX]],
        samples: list[Sample],
    ) -> Layout:
        used: set[int] = set()
        bounding = self._peak_rows(phase)
        if phase._rates:
            rows = _stacked(phase._constraints, bounding).g
            used = set(
                symbols_in(column([running, rows, *(integrand for _, integrand in tracked)]))
            )
        sampled = {sample.when for sample in samples}
        layout = Layout(phase, used, sampled, [symbol for symbol, _ in tracked], self.monitor)
        algebraic = [Row(g, True, label=f"alg[{k}]") for k, g in enumerate(phase._alg.nonzeros())]
        path_rows, on_ends = without_time_limits(
            _stacked(phase._constraints, algebraic), phase, set(self.known)
        )
        self.added += on_ends
        stated = self.stated_rows[phase] = split(
            path_rows.extended(bounding),
            {*self.known, phase._t.element_hash()},
            {*keys(layout.u), *keys(column(layout.promoted))},
        )
        self.path_rows[phase] = in_states(
            self.reduction.reduced(layout, stated), phase._z, layout.x, layout.u
        )
        self._add_algebraic_samples(layout, samples)
        self.unknown |= symbols_in(column([layout.times, *(r.value for r in layout.restarts)]))
        self.added += layout.definitions()
        if not layout.free:
            self._add_durations(phase, [] if layout.moving else layout.stops)
        return layout

    def _peak_rows(self, phase: Phase) -> list[Row]:
        return [bounding_row(*pair) for pair in self.peaks.values() if pair[1].phase == phase.name]

    def _check_no_peaks_in(self, phase: Phase, expressions: list[ca.SX]) -> None:
        """Only its own bounding row may hold a peak along the path."""
        inner = [peak.expression for _, peak in self.peaks.values() if peak.phase == phase.name]
        stated = column([*expressions, *inner, phase._alg, _stacked(phase._constraints).g])
        for key, (symbol, _) in peaks_in(self.statement._vocabulary, stated).items():
            raise ProblemError(
                f"Phase {phase.name!r} uses {advice(self.statement, key, symbol, phase)}"
            )

    def _add_algebraic_samples(self, layout: Layout, samples: list[Sample]) -> None:
        """An algebraic variable at a single time is a constant, held by its equations there."""
        phase, first_u = layout.phase, layout.first_promoted
        first_z = first_u + phase._u.numel()
        promoted = {phase._index.get(symbol.element_hash()) for symbol in layout.promoted}
        wanted = [s for s in samples if s.variable >= first_u and s.variable not in promoted]
        if not wanted:
            return
        controls = take(phase._variables, [j for j in range(first_u, first_z) if j not in promoted])
        rows = self.path_rows[phase]
        alg = rows.where(lambda owner: owner is None)
        alg = take(alg.g, np.flatnonzero(alg.equality))
        free = np.flatnonzero(~dependence(alg, controls).any(axis=1))
        equations = take(alg, free)
        held = first_z + np.flatnonzero(dependence(equations, phase._z).any(axis=0))
        for sample in wanted:
            if sample.variable not in held or len(held) != len(free):
                raise ProblemError(
                    f"The objective or a constraint uses {phase._names[sample.variable]!r} of "
                    f"phase {phase.name!r} at a single time, where it can change at no cost, as "
                    "a control can. Hold the control, or limit or penalize its rate, phase.der(u)."
                )
        for when in dict.fromkeys(sample.when for sample in wanted):
            time = {"t0": phase._start.symbol, "tf": phase._end.symbol}.get(str(when), when)
            there = column([phase._sample(when), ca.SX(time)])
            at_sample = ca.substitute(equations, phase._with_time, there)
            self.added += [Row(g, True) for g in at_sample.nonzeros()]
            self.unknown |= symbols_in(take(there, held))

    def _phase(
        self,
        layout: Layout,
        running: ca.SX,
        tracked: list[tuple[ca.SX, ca.SX]],
        places: dict[int, int],
    ) -> PhaseModel:
        phase, x, nx = layout.phase, layout.x, layout.x.numel()
        rows = self.path_rows[phase]
        rates = column(
            [phase._ode, phase._quad_rate, *layout.rates, *(rate for _, rate in tracked)]
        )
        if self.peaks:
            self._check_no_peaks_in(phase, [rates, running])
        q = self._constants_in(phase, column([rates, running, rows.g]), places)
        check_unknowns_in(rows, {*self.known, phase._t.element_hash()})
        check_controls(layout, column([rates, running]), rows)
        hard = self.stated_rows[phase].where(lambda owner: not (owner and owner._soft))
        rows, penalty, excess = softened(rows, f"{phase.name}.excess")
        running, layout.u = running + penalty, column([layout.u, excess])
        rows, held_rows = self._without_held_rows(layout, rows)
        outputs, branches, rows, layout.u, doubtful = self._smoothed(layout, rates, running, rows)
        xu = column([x, layout.u])
        restarts = [(r.station, r.state, places[r.value.element_hash()]) for r in layout.restarts]
        return PhaseModel(
            name=phase.name,
            declared=phase._declared,
            constraints=tuple(phase._constraints),
            x=x,
            u=layout.u,
            t=phase._t,
            ode=outputs[:nx, 0],
            running=outputs[nx],
            g=take(outputs, range(nx + 1, outputs.numel())),
            rows=rows,
            branches=branches,
            stated=Stated(rates, running, hard),
            state_names=names(x),
            control_names=names(layout.u),
            q=column(list(q.values())),
            q_index=np.array([places[key] for key in q], dtype=int),
            t0_index=places[phase._start.symbol.element_hash()],
            tf_index=places[phase._end.symbol.element_hash()],
            stops=layout.stops,
            stations=layout.stations,
            stop_index=np.array([places[key] for key in keys(layout.times)], dtype=int),
            restarts=np.array(restarts, dtype=int).reshape(-1, 3),
            held_rows=held_rows,
            columns={key: k for k, key in enumerate(keys(xu))},
            doubtful_kinks=np.array(doubtful, dtype=int).reshape(-1, 2),
            chosen={
                j: np.unique(hold.levels) for j, hold in layout.constant.items() if hold.levels
            },
            free_stops=layout.free,
        )

    def _smoothed(self, layout: Layout, rates: ca.SX, running: ca.SX, rows: Rows) -> Relaxed:
        """With kinks as controls where that is likely to keep the optimum, and flags elsewhere."""
        statement, t, doubtful = self.statement, layout.phase._t, list[int]()
        # Values at which a weight shows its likely sign.
        trial = dict.fromkeys([t.element_hash(), *statement._variables], 1.0)
        trial |= {key: statement._values[key] for key in statement._parameters}
        u, stated = layout.u, column([rates, running, rows.g])
        if has_kinks(stated):
            known = {*self.known, t.element_hash()}, set(keys(u)), trial if self.bold else {}
            prices = self._prices(layout, stated) if self.bold else {}
            found = lifted_totals(rates, prices, *known), lifted(running, *known)
            for _, heights, sides, unsure in found:
                doubtful += [len(rows) + place for place in unsure]
                rows, u = rows.extended(sides), column([u, heights])
            rates, running = (part.expression for part in found)
        outputs, branches, kinks = flagged(column([rates, running, rows.g]), layout.x, u, t)
        if kinks and (more := relaxed(rates, running, rows, layout.x, u, t, trial, bold=self.bold)):
            return more._replace(doubtful=doubtful + more.doubtful)
        return Relaxed(outputs, branches, rows, u, doubtful)

    def _prices(self, layout: Layout, on_the_path: ca.SX) -> dict[int, ca.SX]:
        """The slope of `pressed` by the last value of each state that acts on nothing before it."""
        used, last = symbols_in(on_the_path), layout.stations[-1]
        totals = [k for k, key in enumerate(keys(layout.x)) if key not in used]
        return {k: ca.jacobian(self.pressed, last[k]) for k in totals}

    def _without_held_rows(self, layout: Layout, rows: Rows) -> tuple[Rows, list[HeldRow]]:
        """Moves the constraints on held controls alone to the model's own rows.

        Those on states stay, and are repeated there for each knot.
        """
        kept, held = [], []
        for k, (row, owner) in enumerate(zip(rows.stated, rows.owners, strict=True)):
            found = layout.on_holds(row.g)
            if found is None:
                kept.append(k)
                found = [] if row.equality else [(j, j, g) for j, g in layout.on_knots(row.g)]
            if not found:
                continue
            words = str(row)
            for first, last, g in self.monitor.watched(found):
                held.append(HeldRow(self.stated_count + len(self.added), first, last, row, owner))
                self.added.append(Row(g, row.equality, label=f"{words} at knot {first}"))
        if not held:
            return rows, held
        return Rows([rows.stated[k] for k in kept], [rows.owners[k] for k in kept]), held

    def _add_durations(self, phase: Phase, stops: list[float]) -> None:
        start, end = phase._start.symbol, phase._end.symbol
        label = f"the duration of phase {phase.name!r} >= 0"
        gaps = [start - stops[0], stops[-1] - end] if stops else [start - end]
        for gap in gaps:
            if not symbols_in(gap).keys() <= self.known.keys():
                self.added.append(Row(gap, False, label=label))

    def _constants_in(
        self, phase: Phase, outputs: ca.SX, places: dict[int, int]
    ) -> dict[int, ca.SX]:
        varying = {*keys(phase._with_time), *(r.element_hash() for r in phase._rates.values())}
        for key, symbol in symbols_in(phase._with_time).items():
            if key in places:
                raise ProblemError(
                    f"{symbol.name()!r} is both a constant and a variable of phase {phase.name!r}."
                )
        used = {key: symbol for key, symbol in symbols_in(outputs).items() if key not in varying}
        for key, symbol in (symbols_in(phase._p) | used).items():
            is_placeholder = self.statement._vocabulary.meaning(key) and key not in self.peaks
            if key not in places or is_placeholder:
                raise ProblemError(
                    f"Phase {phase.name!r} uses {advice(self.statement, key, symbol, phase)}"
                )
        return used
