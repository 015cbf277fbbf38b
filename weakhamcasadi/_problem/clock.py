"""Times inside a frozen model are measured from an origin. This converts the user's to and fro.

A double near the Unix time 1.7e9 resolves only 2.4e-7 seconds, too little for a junction or for
the times of an element's points. The origin is 0 unless the horizon lies far from there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._kernels import column
from .expressions import symbols_in
from .interpolants import is_lone_spline
from .operations import called, graph_of, operations_of

# A time is a break if it is within this share of the horizon, which allows for a sum of thousands
# of steps, plus so many spacings of floats, which allow for start + k step.
KNOT_SHARE, KNOT_SPACINGS = 1e-12, 2
_Times = TypeVar("_Times", float, Floats)
_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)


class _Sum(NamedTuple):
    """coarse + fine, not yet added. `fine` is the part that comes from the model's times."""

    coarse: ca.SX
    fine: ca.SX | None = None

    @property
    def total(self) -> ca.SX:
        return self.coarse if self.fine is None else self.coarse + self.fine


@dataclass(frozen=True)
class Clock:
    """The user's time is `origin` plus the model's."""

    origin: float = 0.0
    # The keys of the symbols that are times: each phase's t, and some of the constants.
    times: frozenset[int] = frozenset()
    # The keys of the parameters, which cannot change during a solve.
    parameters: frozenset[int] = frozenset()

    def origin_of(self, key: int) -> float:
        """What to add to a symbol's value in the model, to get the user's."""
        return self.origin if key in self.times else 0.0

    def outer(self, times: _Times) -> _Times:
        return times + self.origin

    def inner(self, times: Floats, breaks: Floats) -> Floats:
        """The user's times as the model's. One that is a break, but for rounding, is that break.

        So a junction that was reported still has a left and a right side when it is read, and a
        held control at a knot is the new interval's, however the user came by the time.
        """
        inner, breaks = times - self.origin, np.sort(breaks)
        nearest = breaks[np.searchsorted((breaks[1:] + breaks[:-1]) / 2, inner)]
        rounding = KNOT_SPACINGS * np.spacing(np.abs(times)) + KNOT_SHARE * (breaks[-1] - breaks[0])
        return np.where(np.abs(inner - nearest) <= rounding, nearest, inner)

    def text(self, time: float, digits: int = 6) -> str:
        """One of the model's times for a message, with these digits after the origin's."""
        if not self.origin:
            return f"{time:.{digits}g}"
        # The horizon may lie some tens of its lengths from the origin.
        return f"{self.origin + float(f'{time:.{digits + 2}g}'):.16g}"

    def rewritten(self, expression: ca.SX, *, offset: bool = True) -> ca.SX:
        """The user's expression, in the model's times.

        Putting origin + t for t would round t away. So each node is kept as a sum of two parts for
        as long as its operations allow: t - c becomes (origin - c) + t, in which the large terms
        cancel exactly. Without `offset`, a constant term is left out of each entry. Differences of
        such values keep their digits.
        """
        if not self.origin or self.times.isdisjoint(symbols_in(expression)):
            return expression
        entries = [
            s.fine if not offset and s.fine is not None and s.coarse.is_constant() else s.total
            for s in self._sums(expression)
        ]
        return ca.SX(expression.sparsity(), column(entries))

    def _sums(self, expression: ca.SX) -> list[_Sum]:
        """One for each nonzero."""
        graph, symbols = graph_of(expression)
        nodes, results = graph.instructions_sx(), list(map(_Sum, expression.nonzeros()))
        work: dict[int, _Sum] = {}
        for k, operation in enumerate(operations_of(graph)):
            sources, targets = graph.instruction_input(k), graph.instruction_output(k)
            if operation == ca.OP_INPUT:
                symbol = symbols[sources[1]]
                is_time = symbol.element_hash() in self.times
                work[targets[0]] = _Sum(ca.SX(self.origin), symbol) if is_time else _Sum(symbol)
                continue
            terms = [work[source] for source in sources]
            if operation == ca.OP_OUTPUT:
                results[targets[1]] = terms[0]
            elif operation == ca.OP_CONST:
                work[targets[0]] = _Sum(ca.SX(graph.instruction_constant(k)))
            elif operation == ca.OP_CALL:
                outputs = _called_in_parts(nodes[k].which_function(), terms)
                work |= {place: _Sum(outputs[j]) for j, place in enumerate(targets) if place >= 0}
            else:
                timed = any(term.fine is not None for term in terms)
                found = self._in_parts(operation, terms[0], terms[-1]) if timed else None
                build = ca.SX.binary if len(terms) == 2 else ca.SX.unary
                work[targets[0]] = found or _Sum(build(operation, *(term.total for term in terms)))
        return results

    def _in_parts(self, operation: int, a: _Sum, b: _Sum) -> _Sum | None:
        """The operation on a, or on a and b, by an identity that never adds a sum's two parts."""
        fine_a, fine_b = (ca.SX(0) if term.fine is None else term.fine for term in (a, b))

        def binary(first: ca.SX, second: ca.SX) -> ca.SX:
            return ca.SX.binary(operation, first, second)

        match operation:
            case ca.OP_ADD | ca.OP_SUB:
                return _Sum(binary(a.coarse, b.coarse), binary(fine_a, fine_b))
            case ca.OP_NEG | ca.OP_TWICE:
                return _Sum(ca.SX.unary(operation, a.coarse), ca.SX.unary(operation, fine_a))
            case ca.OP_MUL | ca.OP_DIV if self._is_data(b):
                return _Sum(binary(a.coarse, b.coarse), binary(fine_a, b.coarse))
            case ca.OP_MUL if self._is_data(a):
                return _Sum(a.coarse * b.coarse, a.coarse * fine_b)
            case ca.OP_IF_ELSE_ZERO if b.fine is not None:
                return _Sum(binary(a.total, b.coarse), binary(a.total, fine_b))
            case _ if operation in _COMPARISONS:
                return _Sum(binary(fine_a - fine_b, b.coarse - a.coarse))
            case ca.OP_FMIN | ca.OP_FMAX if a.fine is None:
                return _Sum(b.coarse, binary(a.coarse - b.coarse, fine_b))
            case ca.OP_FMIN | ca.OP_FMAX:
                return _Sum(a.coarse, binary(fine_a, (b.coarse - a.coarse) + fine_b))
        # What repeats needs only the remainder of a large coarse part.
        if not self._is_data(_Sum(a.coarse)) or a.coarse.is_zero():
            return None
        match operation:
            case ca.OP_SIN | ca.OP_COS:
                sin, cos = ca.sin(a.coarse), ca.cos(a.coarse)
                first, second = (sin, cos) if operation == ca.OP_SIN else (cos, -sin)
                return _Sum(first * ca.cos(fine_a) + second * ca.sin(fine_a))
            case ca.OP_FLOOR | ca.OP_CEIL:
                whole = ca.floor(a.coarse)
                return _Sum(whole + ca.SX.unary(operation, (a.coarse - whole) + fine_a))
            case ca.OP_FMOD | ca.OP_REMAINDER if self._is_data(b):
                rest = binary(binary(a.coarse, b.coarse) + fine_a, b.coarse)
                if operation == ca.OP_FMOD:  # which has the sign of the whole
                    rest += ca.if_else(rest * a.total < 0, ca.copysign(b.coarse, a.total), 0)
                return _Sum(rest)
        return None

    def _is_data(self, term: _Sum) -> bool:
        return term.fine is None and symbols_in(term.coarse).keys() <= self.parameters


def _called_in_parts(function: ca.Function, terms: list[_Sum]) -> list[ca.SX]:
    """A B-spline keeps its knots to itself, so it is given the rounded sum a = c + f.

    Its slope makes up for the rounding: y(c + f) = y(a) + y'(a) (f - (a - c)).
    """
    totals = [term.total for term in terms]
    is_spline = function.class_name() == "BSplineInterpolant" or is_lone_spline(function)
    if not is_spline or all(term.fine is None or term.coarse.is_zero() for term in terms):
        return called(function, totals)
    # In halves, since CasADi would simplify (c + f) - c to f.
    lost = [
        ca.SX(0) if term.fine is None else term.fine - (a - term.coarse / 2 - term.coarse / 2)
        for term, a in zip(terms, totals, strict=True)
    ]
    point = ca.SX.sym("point", function.nnz_in(0))
    value = column(called(function, point.nonzeros() + totals[point.numel() :]))
    value += ca.jtimes(value, point, column(lost[: point.numel()]))
    return list(ca.substitute(value, point, column(totals[: point.numel()])).nonzeros())


def digits_for(start: float, end: float, digits: int) -> int:
    """How many significant digits show times between these two with `digits` of the span's."""
    ratio = max(abs(start), abs(end)) / (end - start) if end > start else 1.0
    return min(16, digits + max(0, math.floor(math.log10(ratio)) - 1)) if ratio > 0 else digits
