"""Evaluates the user's expressions on an iterate."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._conditions.adjoining import direct
from .._conditions.control_law import shown, within_bounds
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._driver.tail import Tail
from .._kernels import column, evaluate, function_of
from .._problem.expressions import brief, keys, named, names, symbols_in
from .._problem.vocabulary import Integral, Peak, Sample
from .horizon import Horizon

# From a phase, its [x, λ, u, μ] and the times, to a row for each time.
Reader = Callable[[int, Floats, Floats], Floats]

# Each zoom narrows a crest's place eightfold, and so its height by 64: six reach rounding.
_PEAK_SAMPLES, _ZOOMS = 17, 6
# An integrand that stays above this share of its mean is no rounding of the steady state.
_LASTING = 1e-8


class Reading:
    """`t` and `spans` are in the user's time, and `times` in the model's.

    Without `offset`, values lack what a far origin adds to them, so their differences keep digits.
    """

    def __init__(
        self, iterate: Iterate, scales: Scales, *, offset: bool = True, tail: Tail | None = None
    ) -> None:
        self.tail = tail
        self.iterate, self.scales, self._offset = iterate, scales, offset
        self.model = iterate.conditions.model
        self._vocabulary = self.model.vocabulary
        self.spans = self.model.clock.outer(np.array([p.breaks[[0, -1]] for p in iterate.paths]))
        self.horizon = Horizon(
            [phase.name for phase in self.model.phases], self.spans, tail is not None
        )

    def phase_index(self, phase: str) -> int:
        return self.horizon.place(phase)

    def inner(self, phase: int, t: Floats) -> Floats:
        return self.model.clock.inner(t, self.iterate.paths[phase].breaks)

    def at(self, phase: int, times: Floats, side: str = "right") -> Floats:
        """[x, λ, u, μ], with state constraints adjoined directly and controls within bounds."""
        flow = self.iterate.flows[phase]
        places = flow.path.locate(times, side)
        values = shown(self.iterate, self.scales, phase, *places)
        values = within_bounds(flow, direct(self.iterate, phase, values, *places))
        for j, levels in flow.h.phase.chosen.items():
            values[:, j] = levels[np.abs(values[:, j, None] - levels).argmin(axis=1)]
        if tail := self.tail_of(phase):
            values[times > tail.start] = tail.at(times[times > tail.start])
        return values

    def tail_of(self, phase: int) -> Tail | None:
        return self.tail if phase == len(self.model.phases) - 1 else None

    def in_costs(
        self, function: ca.Function, phase: int, values: Floats, times: Floats, side: str
    ) -> Floats:
        """A function of the phase's points that is discounted as the cost is, such as H."""
        flow, decay = self.iterate.flows[phase], np.ones((1, 1))
        if tail := self.tail_of(phase):
            values, decay = values.copy(), tail.decay(times)
            values[times > tail.start] = tail.current(times[times > tail.start])
        return decay * flow.evaluate(function, values, *flow.path.locate(times, side))

    def over_time(
        self,
        read: Reader,
        count: int,
        t: Any,
        phase: str | None,
        side: str,
        only: int | None = None,
    ) -> Floats:
        """`count` rows, each of the shape of `t`. With `only`, they are NaN outside that phase."""
        k = None if phase is None else self.phase_index(phase)

        def in_phase(j: int, outer: Floats) -> Floats:
            times = self.inner(j, outer)
            return read(j, self.at(j, times, side), times)

        return self.horizon.over_time(in_phase, count, t, k, side, only)

    def value(self, expression: Any, t: Any, phase: str | None, side: str) -> Floats:
        rewritten = partial(self.model.clock.rewritten, offset=self._offset)
        by_phase = [None if e is None else rewritten(e) for e in self.by_phase(expression)]
        chosen = None if phase is None else by_phase[self.phase_index(phase)]
        first = chosen if chosen is not None else next(e for e in by_phase if e is not None)
        if t is None:
            if not self._varying.isdisjoint(symbols_in(first)):
                raise ValueError(f"{brief(expression)} varies with time, so give the times too.")
            with np.errstate(all="ignore"):
                return shaped(
                    self._evaluated(first, None, np.empty((1, 0)), np.zeros(1))[0], first.shape
                )

        def read(k: int, values: Floats, times: Floats) -> Floats:
            there = by_phase[k]
            if there is None or there.shape != first.shape:
                return np.full((len(times), first.numel()), np.nan)
            return self._evaluated(there, k, values, times)

        return shaped(self.over_time(read, first.numel(), t, phase, side), first.shape)

    def by_phase(self, expression: Any) -> list[ca.SX | None]:
        """The expression as SX in each phase. A name may mean another symbol in each, or none."""
        phases = self.model.phases
        if not isinstance(expression, str):
            return [self._vocabulary.lower(expression, "The expression")] * len(phases)
        pools = [column([phase.declared.with_time, self.model.constants]) for phase in phases]
        found = [named(expression, pool) for pool in pools]
        if all(symbols is None for symbols in found):
            known = sorted({name for pool in pools for name in names(pool)})
            raise ValueError(f"Nothing in this solution is named {expression!r}. It has {known}.")
        return found

    def term_size(self, expression: Any) -> float:
        """How large the terms of a constant expression are, which bounds its rounding."""
        sizes = [0.0]
        for key in symbols_in(next(e for e in self.by_phase(expression) if e is not None)):
            meaning = self._vocabulary.meaning(key)
            if isinstance(meaning, Integral):
                sizes.append(self._integral(meaning._replace(integrand=ca.fabs(meaning.integrand))))
            elif isinstance(meaning, Sample):
                k = self.phase_index(meaning.phase)
                sizes.append(
                    self.scales.primal[k][self.model.phases[k].column_of(meaning.variable)]
                )
        return max(sizes)

    def largest(self, peak: Peak) -> float:
        """Over a sample of each element, closing in on the highest few."""
        k, expression = self.phase_index(peak.phase), self.model.clock.rewritten(peak.expression)
        edges = np.sort(self.iterate.paths[k].edges)
        edges = np.union1d(edges, tail.edges) if (tail := self.tail_of(k)) else edges

        def heights(times: Floats, side: str = "right") -> Floats:
            flat = times.ravel()
            values = self._evaluated(expression, k, self.at(k, flat, side), flat)
            return values.reshape(times.shape)

        with np.errstate(all="ignore"):
            highest, lower, upper = heights(edges, "left").max(), edges[:-1], edges[1:]
            for _ in range(_ZOOMS):
                times = np.linspace(lower, upper, _PEAK_SAMPLES, axis=1)
                values = heights(times)
                rows = np.argsort(-values.max(axis=1))[:_PEAK_SAMPLES]
                best = values[rows].argmax(axis=1)
                lower = times[rows, np.maximum(best - 1, 0)]
                upper = times[rows, np.minimum(best + 1, _PEAK_SAMPLES - 1)]
                highest = max(highest, values.max())
        return float(highest)

    @cached_property
    def _constants(self) -> dict[int, float]:
        values = self.iterate.constants.tolist()
        if self.tail:
            values[self.model.phases[-1].tf_index] = np.inf
        return dict(zip(keys(self.model.constants), values, strict=True))

    @cached_property
    def _varying(self) -> set[int]:
        return {key for p in self.model.phases for key in (*p.columns, p.t.element_hash())}

    def _evaluated(
        self, expression: ca.SX, phase: int | None, values: Floats, times: Floats
    ) -> Floats:
        """The expression's entries, by columns, in a row for each time."""
        symbols = symbols_in(expression)
        clocks = {p.t.element_hash() for p in self.model.phases}
        arguments = np.full((len(times), len(symbols)), np.nan)
        columns = {} if phase is None else self.model.phases[phase].columns
        primal = None if phase is None else self.iterate.flows[phase].primal(values)
        samples: dict[int, Sample] = {}
        for j, (key, symbol) in enumerate(symbols.items()):
            if primal is not None and key in columns:
                arguments[:, j] = primal[:, columns[key]]
            elif isinstance(peak := self._vocabulary.meaning(key), Peak):
                # The bound that was solved for is sharper than the curves, where they reach it.
                arguments[:, j] = min(self.largest(peak), self._constants.get(key, np.inf))
            elif key in self._constants:
                arguments[:, j] = self._constants[key]
            elif key in clocks:
                arguments[:, j] = times
            elif meaning := self._vocabulary.meaning(key):
                if isinstance(meaning, Sample):
                    samples[j] = meaning
                elif isinstance(meaning, Integral):
                    arguments[:, j] = self._integral(meaning)
            elif key not in self._varying:
                raise ValueError(f"The symbol {symbol.name()!r} is not part of this solution.")
        for name in {meaning.phase for meaning in samples.values()}:
            wanted = {j: meaning for j, meaning in samples.items() if meaning.phase == name}
            arguments[:, list(wanted)] = self._samples(name, list(wanted.values()))
        return evaluate(function_of(column(list(symbols.values())), ca.vec(expression)), arguments)

    def _samples(self, phase: str, samples: list[Sample]) -> Floats:
        k = self.phase_index(phase)
        start, end = self.spans[k]
        times = np.array(
            [sample.time(start, np.inf if self.tail_of(k) else end) for sample in samples]
        )
        self.horizon.covering(times, k)
        primal = self.iterate.flows[k].primal(self.at(k, self.inner(k, times)))
        columns = [self.model.phases[k].column_of(s.variable) for s in samples]
        return primal[np.arange(len(times)), columns]

    def _integral(self, integral: Integral) -> float:
        k = self.phase_index(integral.phase)
        path = self.iterate.paths[k]
        integrand = self.model.clock.rewritten(integral.integrand)
        values = self._evaluated(integrand, k, path.points, path.point_times)[:, 0]
        finite = float(path.point_weights @ values)
        if not (tail := self.tail_of(k)):
            return finite
        times, weights = tail.quadrature
        values = self._evaluated(integrand, k, tail.at(times), times)[:, 0]
        # What has not died away with the tail goes on for ever.
        if abs(values[-1]) * weights.sum() > _LASTING * (abs(finite) + weights @ np.abs(values)):
            return float(np.copysign(np.inf, values[-1]))
        return finite + float(weights @ values)


def shaped(rows: Floats, shape: tuple[int, int]) -> Floats:
    """From a row for each entry, by columns, to () for a scalar, (n,) for a column, or (n, m)."""
    if shape[1] == 1:
        return rows[0] if shape[0] == 1 else rows
    return np.swapaxes(rows.reshape(shape[1], shape[0], *rows.shape[1:]), 0, 1)
