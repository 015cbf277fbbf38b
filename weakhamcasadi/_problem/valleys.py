"""Takes the convex kinks out of a cost, such as fabs(x - r), since optima tend to rest on them.

A flag holds a kink on one side, which serves a path that crosses it. On the kink, the costates need
a slope between the two sides'. So a term w max(a, b) with w > 0 becomes w s, with a new unknown
s >= a, b, whose two multipliers blend the slopes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from .._kernels import column
from .expressions import brief, symbols_in
from .operations import PARTIAL, graph_of, nodes_of, operations_of
from .relations import Row

_KINKS = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS}
# Shared terms can make a small graph a huge sum.
_MOST_TERMS = 100_000


class Lifted(NamedTuple):
    expression: ca.SX
    # The new unknowns: controls on a path, and constants elsewhere. Each has two rows.
    heights: ca.SX
    rows: list[Row]
    # The places of the rows whose weight may turn out not to be positive.
    doubtful: list[int]


def lifted(cost: ca.SX, given: set[int], controls: set[int], trial: dict[int, float]) -> Lifted:
    """Kinks in `controls` are left to `kinks.py`, and those in what is `given` to the flags.

    A weight that is no number counts unless it is negative at the `trial` values of its symbols.
    """
    unchanged = Lifted(cost, ca.SX(0, 1), [], [])
    if not has_kinks(cost):
        return unchanged
    total, heights, rows, doubtful = ca.SX(0), list[ca.SX](), list[Row](), list[int]()
    for count, (weight, term) in enumerate(_terms(cost, given, set(trial))):
        if count > _MOST_TERMS:
            return unchanged
        sign = -1 if term.is_op(ca.OP_FMIN) else 1
        if not (_is_kink(term, given, controls) and _tried(sign * weight, trial) >= 0):
            total += weight * term
            continue
        a, b = term.dep(0), -term.dep(0) if term.is_op(ca.OP_FABS) else term.dep(1)
        a, b, weight, name = sign * a, sign * b, sign * weight, "-" * (sign < 0) + brief(term)
        if not symbols_in(weight).keys() <= given:
            doubtful += [len(rows), len(rows) + 1]
        elif not weight.is_constant():
            # A re-solve may give it any sign. Below 0 the kink is a ridge, and stays a kink.
            up, down = ca.fmax(weight, 0), ca.fmax(-weight, 0)
            total -= ca.fmax(down * a, down * b)
            a, b, weight, name = up * a, up * b, ca.SX(1), f"weighted {name}"
        heights.append(height := ca.SX.sym(name))
        rows += [
            Row(side - height, False, label=(side, height), is_auxiliary=True) for side in (a, b)
        ]
        total += weight * height
    return Lifted(total, column(heights), rows, doubtful) if heights else unchanged


def lifted_totals(
    rates: ca.SX,
    prices: dict[int, ca.SX],
    given: set[int],
    controls: set[int],
    trial: dict[int, float],
) -> Lifted:
    """The same for the rates of states that only add up a total, which has these prices.

    A limit on a total need not bind, so all these rows are doubtful.
    """
    rates, heights, rows = ca.SX(rates), list[ca.SX](), list[Row]()
    for state, price in prices.items():
        if _tried(price, trial) > 0:
            rates[state], found, sides, _ = lifted(rates[state], given, controls, trial)
            heights.append(found)
            rows += sides
    return Lifted(rates, column(heights), rows, list(range(len(rows))))


def has_kinks(expression: ca.SX) -> bool:
    return not _KINKS.isdisjoint(operations_of(graph_of(expression)[0]))


def _terms(cost: ca.SX, given: set[int], factors: set[int]) -> Iterator[tuple[ca.SX, ca.SX]]:
    """The cost as a sum of terms, each with a weight in what is given, or in the other factors."""

    def is_weight(node: ca.SX) -> bool:
        symbols = symbols_in(node).keys()
        return symbols <= given or (symbols <= given | factors and not has_kinks(node))

    waiting = [(ca.SX(1), cost)]
    while waiting:
        weight, node = waiting.pop()
        operation = None if node.is_leaf() else node.op()
        if operation in (ca.OP_ADD, ca.OP_SUB):
            second = weight if operation == ca.OP_ADD else -weight
            waiting += [(second, node.dep(1)), (weight, node.dep(0))]
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            waiting.append((-weight if operation == ca.OP_NEG else 2 * weight, node.dep(0)))
        elif operation == ca.OP_MUL and is_weight(node.dep(0)):
            waiting.append((weight * node.dep(0), node.dep(1)))
        elif operation in (ca.OP_MUL, ca.OP_DIV) and is_weight(node.dep(1)):
            waiting.append((ca.SX.binary(operation, weight, node.dep(1)), node.dep(0)))
        else:
            yield weight, node


def _is_kink(term: ca.SX, given: set[int], controls: set[int]) -> bool:
    if term.is_leaf() or term.op() not in _KINKS:
        return False
    symbols = symbols_in(term).keys()
    return controls.isdisjoint(symbols) and not symbols <= given and not _is_guard(term, given)


def _is_guard(kink: ca.SX, given: set[int]) -> bool:
    """Whether it may hide a side that is not finite, as fmin(1, P / v) does. A row cannot."""
    if kink.is_op(ca.OP_FABS):
        return False
    operands = [node.dep(int(node.is_op(ca.OP_DIV))) for node in nodes_of(kink, PARTIAL)]
    return not symbols_in(column(operands)).keys() <= given


def _tried(weight: ca.SX, trial: dict[int, float]) -> float:
    """Its value at the trial values, or NaN without them."""
    used = symbols_in(weight)
    if not used.keys() <= trial.keys():
        return math.nan
    values = ca.DM([trial[key] for key in used])
    return float(ca.evalf(ca.substitute(weight, column(list(used.values())), values)))
