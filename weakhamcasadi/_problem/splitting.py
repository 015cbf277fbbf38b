"""Splits an inequality on a largest value into one smooth row for each candidate.

    max(a, b) <= c   is   a <= c and b <= c.

That covers fmax, fmin on the other side, fabs, norm_inf, norm_1, and their sums and constant
multiples. The stated g is the largest of the new ones, so its multiplier is the sum of theirs.
"""

import math
from collections.abc import Iterator

import casadi as ca

from .expressions import symbols_in
from .model import Rows
from .operations import graph_of, operations_of
from .relations import Constraint, Row

# A sum of n kinks needs 2^n rows. This many serve a norm_1 of eight entries.
_MOST_ROWS = 256
# Operations that are infinite or NaN somewhere. fmin(1, P / v) hides that at v = 0; a row cannot.
_PARTIAL = {ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_LOG, ca.OP_POW, ca.OP_CONSTPOW}
_KINKS = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS}
_LINEAR = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV}


def split(rows: Rows, given: set[int], controls: set[int]) -> Rows:
    """`given` has the keys of the symbols that cannot be optimized, time among them."""
    if _KINKS.isdisjoint(operations_of(graph_of(rows.g)[0])):
        return rows
    pairs: list[tuple[Row, Constraint | None]] = [
        (part, owner)
        for row, owner in zip(rows.stated, rows.owners, strict=True)
        for part in _parts(row, given, controls)
    ]
    return Rows([row for row, _ in pairs], [owner for _, owner in pairs])


def _parts(row: Row, given: set[int], controls: set[int]) -> list[Row]:
    if row.equality or not isinstance(row.label, tuple):
        return [row]
    is_mixed = not controls.isdisjoint(symbols_in(row.g))
    candidates = _Candidates(given, controls if is_mixed else None)
    lefts, rights = candidates.of(row.label[0], 1), candidates.of(row.label[1], -1)
    if len(lefts) == len(rights) == 1 or _are_too_many([lefts, rights]):
        return [row]
    parts = [row._replace(g=a - b, label=(a, b)) for a in lefts for b in rights]
    parts = [part for part in parts if not (part.g.is_constant() and float(part.g) <= 0)]
    # A part that holds no unknown is a condition on the data, which only the whole row can keep.
    if any(symbols_in(part.g).keys() <= given for part in parts):
        return [row]
    return parts or [row]


class _Candidates:
    """With `controls`, only their kinks are taken apart. Flags hold the others exactly."""

    def __init__(self, given: set[int], controls: set[int] | None) -> None:
        self._given, self._controls = given, controls

    def of(self, expression: ca.SX, sense: int) -> list[ca.SX]:
        """Expressions of which this one is the largest (`sense` 1) or the least (-1)."""
        # A sum or a norm of many entries is a chain too deep for recursion.
        found: dict[tuple[int, int], list[ca.SX]] = {}
        waiting = [(expression, sense)]
        while waiting:
            node, side = waiting[-1]
            operands = list(self._operands(node, side))
            if missing := [pair for pair in operands if _key(*pair) not in found]:
                waiting += missing
                continue
            found[_key(*waiting.pop())] = _combined(node, [found[_key(*p)] for p in operands])
        return found[_key(expression, sense)]

    def _operands(self, node: ca.SX, sense: int) -> Iterator[tuple[ca.SX, int]]:
        """The operands, each with its sense, if the node is monotone in them."""
        if node.is_leaf() or node.op() not in _KINKS | _LINEAR:
            return
        operation, a, b = node.op(), node.dep(0), node.dep(node.n_dep() - 1)
        if operation in _KINKS:
            if (operation == ca.OP_FMIN) == (sense < 0) and self._is_worth_splitting(node):
                yield from ((a, sense), (b, -sense if operation == ca.OP_FABS else sense))
        elif operation in (ca.OP_ADD, ca.OP_SUB):
            yield from ((a, sense), (b, sense if operation == ca.OP_ADD else -sense))
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            yield a, sense if operation == ca.OP_TWICE else -sense
        elif b.is_constant():
            yield from ((a, sense if float(b) > 0 else -sense), (b, sense))
        elif a.is_constant() and operation == ca.OP_MUL:
            yield from ((a, sense), (b, sense if float(a) > 0 else -sense))

    def _is_worth_splitting(self, kink: ca.SX) -> bool:
        symbols = symbols_in(kink).keys()
        if self._controls is not None:
            return not self._controls.isdisjoint(symbols)
        if symbols <= self._given:
            return False
        is_norm = ca.OP_FABS in (kink.op(), kink.dep(kink.n_dep() - 1).op())
        return is_norm or _PARTIAL.isdisjoint(operations_of(graph_of(kink)[0]))


def _are_too_many(operands: list[list[ca.SX]]) -> bool:
    counts = [len(candidates) for candidates in operands]
    return math.prod(counts) > max(_MOST_ROWS, *counts)


def _key(node: ca.SX, sense: int) -> tuple[int, int]:
    return node.element_hash(), sense


def _combined(node: ca.SX, operands: list[list[ca.SX]]) -> list[ca.SX]:
    """The node's candidates, from those of its operands."""
    operation = node.op()
    if operands and operation == ca.OP_FABS:
        return operands[0] + [-candidate for candidate in operands[1]]
    if operands and operation in _KINKS:
        # norm_inf starts from 0, which no absolute value is below.
        idle = operation == ca.OP_FMAX and node.dep(0).is_zero() and node.dep(1).is_op(ca.OP_FABS)
        return operands[1] if idle else operands[0] + operands[1]
    if all(len(candidates) == 1 for candidates in operands) or _are_too_many(operands):
        return [node]
    if len(operands) == 1:
        return [ca.SX.unary(operation, a) for a in operands[0]]
    return [ca.SX.binary(operation, a, b) for a in operands[0] for b in operands[1]]
