"""What a model says at all times, read off its rules at numeric times.

A rule may branch on t, look it up in a table or hand it to `math.sin`, so it is never given a
symbol. It is called at many times instead. Between the times at which it changes form, only its
numbers vary, and each is fitted to rounding error by a Chebyshev series.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from weakhamcasadi import ProblemError
from weakhamcasadi._arrays import Floats

from .._model.checkpoint import undone
from .._model.expansion import expand, integrand
from .._model.layout import TimeLayout
from .._model.listed import full_layout
from .._model.tape import Operation, is_free, number, record, replay
from .._transform.grid import TimeGrid
from .._transform.spacing import rounded
from .._transform.weak_form import integrals
from .program import ModelRow

# Even, so that none is in the middle: Pyomo drops a term whose factor is exactly 0 or 1.
_NODES = chebyshev.chebpts1(24)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_ROUNDING = 1e-13
# Shares of the horizon: a jump is located to the first, and then kept clear of by the second.
_LOCATED, _CLEARANCE = 1e-11, 1e-10
# Only a jump or a kink makes a piece this narrow.
_NARROW = 1e-7
_MOST_FORMULAS = 150_000
# Samples scattered over the horizon look for short pulses: more of them where they are cheap.
_SCATTERED_FORMULAS, _SCATTERED_TIMES = 1000, (40, 200)

# "row", "variable" or "integral", and a name.
Key = tuple[str, str]


class NoLiftError(Exception):
    """The model is no optimal control problem in continuous time. The message says why."""


class Shape(NamedTuple):
    """Each leaf is a family's name, or the id of a constant or of a value at one time."""

    operations: tuple[Operation, ...]
    leaves: tuple[str | int, ...]
    # Which limits follow the tape's own numbers: "==", "<=", ">=", both, or none.
    limits: tuple[str, ...]


class Formula(NamedTuple):
    shape: Shape
    numbers: list[float]


class Piece(NamedTuple):
    start: float
    end: float
    # Chebyshev coefficients, as (degree + 1, numbers).
    series: dict[Key, tuple[Shape, Floats]]

    def at(self, key: Key, when: float) -> Formula:
        shape, series = self.series[key]
        place = (2 * when - self.start - self.end) / (self.end - self.start)
        found = series[0] if len(series) == 1 else chebyshev.chebval(place, series)
        return Formula(shape, np.asarray(found).tolist())


def relation(shape: Shape, leaves: Iterable[Any], numbers: list[Any]) -> ca.SX:
    """The body, with the limits beneath it."""
    count = len(numbers) - len(shape.limits)
    return ca.vertcat(replay(shape.operations, list(leaves), numbers[:count]), *numbers[count:])


class Formulas:
    """The rows, bounds and integrands of one ContinuousSet, as functions of its time."""

    def __init__(self, model: Any, grid: TimeGrid, ours: set[str]) -> None:
        """`ours` names the families of rows that the transformation wrote."""
        time, given = grid.time, grid.given
        self._model, self._time, self._given, self._ours = model, time, given, ours
        self._inherited = grid.inherited
        self._horizon = given[-1] - given[0]
        self.constants: dict[int, Any] = {}
        self._samples: dict[float, dict[Key, Formula]] = {}
        self._sizes: dict[tuple[Key, Shape], Floats] = {}
        self._stated = stated = grid.marks
        self._sample(a + 0.47 * (b - a) for a, b in pairwise(stated))
        size = len(next(iter(self._samples.values())))
        count = np.clip(_SCATTERED_FORMULAS // max(size, 1), *_SCATTERED_TIMES)
        scattered = given[0] + self._horizon * (np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1)
        self._sample(scattered.tolist())
        self.pieces = self._cover(stated, 1e-15)
        if breaks := self._breaks() + self._broken_cuts():
            self.pieces = self._cover(sorted({*stated, *breaks}), _CLEARANCE)
        if self._breaks():
            raise NoLiftError(f"its rules vary too roughly with {time.name}")
        self.keys = list(self.pieces[0].series)
        for piece in self.pieces:
            if changed := piece.series.keys() ^ set(self.keys):
                raise NoLiftError(f"{min(changed)[1]} exists on only a part of {time.name}")

    @property
    def sampled_times(self) -> list[float]:
        """Times that resolve every number of the model: the nodes of each piece's fit."""
        return [when for piece in self.pieces for when in _nodes(piece.start, piece.end)]

    def symbolic(self, key: Key, t: ca.SX, symbol: Callable[[Any], ca.SX]) -> tuple[Shape, ca.SX]:
        """The shape on the first piece, and the `relation` over the whole horizon."""
        runs = []
        for shape, group in groupby(self.pieces, lambda piece: piece.series[key][0]):
            pieces = list(group)
            count = pieces[0].series[key][1].shape[1]
            numbers = [_piecewise(pieces, key, k, t) for k in range(count)]
            runs.append((pieces[0].start, relation(shape, map(symbol, shape.leaves), numbers)))
        if len({piece.series[key][0].limits for piece in self.pieces}) > 1:
            raise NoLiftError(f"{key[1]} changes its kind of limit along {self._time.name}")
        return self.pieces[0].series[key][0], _chosen(runs, t)

    def agrees(self, key: Key, found: Formula | None, when: float) -> bool:
        """Whether the fit gives this formula at this time, from either side."""
        starts = [piece.start for piece in self.pieces]
        near = _CLEARANCE * self._horizon
        first = max(bisect_left(starts, when - near) - 1, 0)
        return found is not None and any(
            key in piece.series and self._same(key, piece.at(key, when), found)
            for piece in self.pieces[first : bisect_right(starts, when + near)]
        )

    def verify(self, layout: TimeLayout, times: list[float]) -> None:
        """Holds the fit against the rules as they were called at these times."""
        for when, found in self._read(layout, times).items():
            for key in found.keys() | self.keys:
                if not self.agrees(key, found.get(key), when):
                    raise NoLiftError(
                        f"{key[1]} changes abruptly near {self._time.name} = {when:g}"
                    )

    def of_row(self, row: Any, layout: TimeLayout, when: float, unknown: Any = is_free) -> Formula:
        lower, body, upper = ModelRow.of(row)[:3]
        return self._formula(body, lower, upper, row, layout, when, unknown)

    def of_bounds(self, variable: Any, layout: TimeLayout, when: float) -> Formula:
        lower, upper = variable.bounds
        return self._formula(variable, lower, upper, variable, layout, when, lambda _: True)

    def _formula(
        self,
        body: Any,
        lower: Any,
        upper: Any,
        source: Any,
        layout: TimeLayout,
        when: float,
        unknown: Any,
    ) -> Formula:
        try:
            tape = record(body, unknown)
        except ProblemError as error:
            raise ProblemError(f"In {source.name}, {error}.") from None
        leaves: list[str | int] = []
        for leaf in tape.leaves:
            family, there = layout.place.get(id(leaf), (None, when))
            if (there != when and there not in self._given) or not leaf.is_variable_type():
                name = source.parent_component().name
                raise NoLiftError(f"{name} uses {leaf.name} at all times")
            if family is None or there != when:
                self.constants[id(leaf)] = leaf
                leaves.append(id(leaf))
            else:
                leaves.append(family.name)
        limits = {"==": lower} if lower == upper else {">=": lower, "<=": upper}
        limits = {kind: limit for kind, limit in limits.items() if limit is not None}
        shape = Shape(tape.operations, tuple(leaves), tuple(limits))
        return Formula(shape, [*tape.numbers, *map(float, limits.values())])

    def _read(self, layout: TimeLayout, times: list[float]) -> dict[float, dict[Key, Formula]]:
        members = [
            integral for found in integrals(self._model, self._time) for integral in found.values()
        ]
        named = [(integral.name, integral) for integral in members]
        rows = [family for name, family in layout.rows.items() if name not in self._ours]
        samples = {}
        for when in times:
            found: dict[Key, Formula] = {}
            for family in rows:
                row = family.at.get(when)
                if row is not None and row.active and row.parent_component().active:
                    found["row", family.name] = self.of_row(row, layout, when)
            for name, family in layout.variables.items():
                if (variable := family.at.get(when)) is None:
                    continue
                if variable.fixed:
                    found["fixed", name] = Formula(
                        Shape((("number",),), (), ()), [number(variable)]
                    )
                elif variable.bounds != (None, None):
                    found["variable", name] = self.of_bounds(variable, layout, when)
            for name, integral in named:
                body = integrand(integral, when)
                found["integral", name] = self._formula(
                    body, None, None, integral, layout, when, is_free
                )
            samples[when] = found
        return samples

    def _sample(self, times: Iterable[float]) -> None:
        new = sorted(set(times) - self._samples.keys() - set(self._given))
        size = len(next(iter(self._samples.values()), ()))
        count = len(self._samples) + len(new)
        if count * size > _MOST_FORMULAS and count > 200 + 60 * len(self._stated):
            raise NoLiftError(
                f"its rules change form at too many times that are not points of {self._time.name}"
            )
        with undone(self._model):
            expand(
                self._model, self._time, [t for t in new if t not in self._time], self._inherited
            )
            found = self._read(full_layout(self._model, self._time), new)
        self._samples |= found
        for sample in found.values():
            for key, (shape, numbers) in sample.items():
                sizes = self._sizes.get((key, shape), 0.0)
                self._sizes[key, shape] = np.fmax(sizes, np.abs(numbers))

    def _cover(self, favoured: list[float], clearance: float) -> list[Piece]:
        """Splits the horizon, at favoured times first, until each piece is resolved."""
        margin = max(clearance * self._horizon, 4 * float(np.spacing(np.abs(favoured).max())))
        pieces, windows = [], [(favoured[0], favoured[-1])]
        while windows:
            self._sample(
                t for a, b in windows for t in (*_nodes(a, b), a + margin, b - margin) if a < t < b
            )
            times, unresolved = sorted(self._samples), []
            for a, b in windows:
                checks = times[bisect_left(times, a + margin) : bisect_right(times, b - margin)]
                if (piece := self._fitted(a, b, checks)) is not None:
                    pieces.append(piece)
                elif b - a < max(_LOCATED * self._horizon, 1000 * margin * (clearance < _LOCATED)):
                    pieces.append(Piece(a, b, {}))
                else:
                    inside = favoured[bisect_right(favoured, a) : bisect_left(favoured, b)]
                    cut = inside[len(inside) // 2] if inside else _roundest(a, b)
                    unresolved += [(a, cut), (cut, b)]
            windows = unresolved
        return sorted(pieces, key=lambda piece: piece.start)

    def _fitted(self, start: float, end: float, checks: list[float]) -> Piece | None:
        samples = [self._samples.get(when) for when in _nodes(start, end)]
        if not (first := samples[0]) or any(
            not sample or sample.keys() != first.keys() for sample in samples
        ):
            return None
        piece = Piece(start, end, {})
        for key, (shape, numbers) in first.items():
            formulas = [sample[key] for sample in samples if sample]
            if any(formula.shape != shape for formula in formulas):
                return None
            series = np.array([numbers])
            if any(formula.numbers != numbers for formula in formulas):
                values = np.array([formula.numbers for formula in formulas])
                series = _FIT @ (values - numbers)
                series[0] += numbers
                series[1:] *= np.abs(series[1:]) > _ROUNDING / 10 * self._sizes[key, shape]
                if not (np.abs(series[-4:]) <= _ROUNDING * self._sizes[key, shape]).all():
                    return None
            piece.series[key] = shape, series
        for when in set(checks).difference(_nodes(start, end)):
            found = self._samples[when]
            if found.keys() != first.keys():
                return None
            if not all(
                self._same(key, piece.at(key, when), formula) for key, formula in found.items()
            ):
                return None
        return piece

    def _same(self, key: Key, fitted: Formula, found: Formula) -> bool:
        if fitted.shape == found.shape:
            return fitted.numbers == found.numbers or bool(
                (
                    np.abs(np.subtract(fitted.numbers, found.numbers))
                    <= 100 * _ROUNDING * self._sizes[key, fitted.shape]
                ).all()
            )
        # Pyomo simplified one of them, so they are compared at arbitrary values.
        names = dict.fromkeys(fitted.shape.leaves + found.shape.leaves)
        values = {name: 0.3 + 0.6 * (0.618 * k % 1) for k, name in enumerate(names, start=1)}
        ours, theirs = (
            ca.DM(relation(shape, map(values.get, shape.leaves), numbers)).full().ravel()
            for shape, numbers in (fitted, found)
        )
        if fitted.shape.limits != found.shape.limits:
            return False
        gaps = [values[0] - values[1:] if len(values) > 1 else values for values in (ours, theirs)]
        return bool(
            np.allclose(gaps[0], gaps[1], rtol=0, atol=100 * _ROUNDING * np.abs(ours).max())
        )

    def _breaks(self) -> list[float]:
        """The time at which each run of narrow pieces is narrowest."""
        found, given = [], set(self._stated)

        def is_narrow(piece: Piece) -> bool:
            stated = piece.start in given and piece.end in given
            return piece.end - piece.start < _NARROW * self._horizon and not stated

        for narrow, run in groupby(self.pieces, is_narrow):
            if narrow:
                least = min(run, key=lambda piece: (bool(piece.series), piece.end - piece.start))
                middle = (least.start + least.end) / 2
                reach = least.end - least.start + _LOCATED * self._horizon
                short = (rounded(float(f"{middle:.{n}g}"), self._horizon) for n in range(1, 18))
                options = (*self._stated, *short)
                found.append(next(option for option in options if abs(option - middle) <= reach))
        return found

    def _broken_cuts(self) -> list[float]:
        """The cuts between wide pieces that have hit a jump or a kink: no fit passes over them."""
        windows = {}
        for left, right in pairwise(self.pieces):
            reach = min(left.end - left.start, right.end - right.start) / 2
            if reach > _NARROW * self._horizon and left.end not in self._stated:
                windows[left.end] = left.end - reach, left.end + reach
        if windows:
            self._sample(t for window in windows.values() for t in _nodes(*window))
        return [cut for cut, window in windows.items() if self._fitted(*window, []) is None]


def _roundest(start: float, end: float) -> float:
    """The number of fewest digits near the middle. Data change at such times more than others."""
    middle = (start + end) / 2
    options = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(option for option in options if abs(option - middle) <= (end - start) / 4)


def _nodes(start: float, end: float) -> list[float]:
    return ((start + end) / 2 + (end - start) / 2 * _NODES).tolist()


def _piecewise(pieces: list[Piece], key: Key, slot: int, t: ca.SX) -> ca.SX:
    runs: list[tuple[float, ca.SX]] = []
    level = None
    for piece in pieces:
        series = np.trim_zeros(piece.series[key][1][:, slot], "b").tolist() or [0.0]
        if len(series) > 1 or series != level:
            runs.append((piece.start, _clenshaw(series, piece, t)))
        level = series
    return _chosen(runs, t)


def _clenshaw(series: list[float], piece: Piece, t: ca.SX) -> ca.SX:
    place = (t - (piece.start + piece.end) / 2) * (2 / (piece.end - piece.start))
    last, before = ca.SX(0), ca.SX(0)
    for coefficient in series[:0:-1]:
        last, before = coefficient + 2 * place * last - before, last
    return series[0] + place * last - before


def _chosen(runs: list[tuple[float, ca.SX]], t: ca.SX) -> ca.SX:
    """Each expression from its own start to the next one's."""
    if len(runs) == 1:
        return runs[0][1]
    half = len(runs) // 2
    return ca.if_else(t < runs[half][0], _chosen(runs[:half], t), _chosen(runs[half:], t))
