"""Takes the user's relations apart into rows g == 0 and g <= 0."""

import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca

from .._errors import ProblemError
from .._pickling import Portable
from .expressions import Lowering, brief, in_order, numbers

_AT_MOST = (ca.OP_LE, ca.OP_LT)
# The operations of MX that only pick, repeat or move entries.
_ARRANGING = (
    ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_RESHAPE, ca.OP_TRANSPOSE, ca.OP_GETNONZEROS,
    ca.OP_HORZREPMAT,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Bounded:
    lower: Any
    expression: Any
    upper: Any


def bounded(lower: Any, expression: Any, upper: Any) -> Bounded:
    """The relation lower <= expression <= upper, for `subject_to`, which checks it.

    lower, upper: numbers, which may be infinite, or expressions.
    """
    return Bounded(lower, expression, upper)


class Row(NamedTuple):
    """g == 0 or g <= 0. Its multiplier, times `sign`, counts towards the handle's `entry`."""

    g: ca.SX
    equality: bool
    entry: int = 0
    sign: float = 1.0
    # In words, or as the two sides that were compared, which are put into words only if needed.
    label: str | tuple[ca.SX, ca.SX] | None = None
    # How often index reduction has differentiated the stated equality.
    order: int = 0
    # It only defines an unknown that a rewriting added, and restrains nothing that was stated.
    is_auxiliary: bool = False

    def __str__(self) -> str:
        if isinstance(self.label, str):
            return self.label
        left, right = self.label or (self.g, ca.SX(0))
        if right.is_zero() and left.op() == ca.OP_SUB:
            left, right = left.dep(0), left.dep(1)
        if left.is_constant():
            return f"{_bare(right)} {'==' if self.equality else '>='} {_bare(left)}"
        return f"{_bare(left)} {'==' if self.equality else '<='} {_bare(right)}"


def _bare(expression: ca.SX) -> str:
    """Without the brackets that CasADi puts around an operation."""
    text = brief(expression)
    return text[1:-1] if text.startswith("(") and text.endswith(")") else text


class Weights(NamedTuple):
    """Of a soft constraint's excess."""

    linear: float
    quadratic: float

    @classmethod
    def stated(cls, soft: Any) -> "Weights":
        given = numbers(soft, "The weight of a soft constraint").ravel().tolist()
        if isinstance(soft, bool) or len(given) not in (1, 2) or min(given) < 0 or not any(given):
            raise ProblemError(
                "soft is the quadratic weight of the excess, or (linear, quadratic), with none "
                f"negative and one above 0, not {brief(soft)}."
            )
        return cls(*[0.0, *given][-2:])


class Constraint(Portable):
    """The handle that `subject_to` and `link` return, for `sol.multiplier` and `sol.jumps`."""

    def __init__(self, relations: Any, lower: Lowering, soft: Any = None) -> None:
        self._soft = None if soft is None else Weights.stated(soft)
        found = list(_entries(relations, lower))
        self._size, self._token = len(found), uuid.uuid4().hex
        self._rows = [row._replace(entry=k) for k, rows in enumerate(found) for row in rows]

    def __eq__(self, other: object) -> bool:
        """A pickled copy of a handle serves as well as the handle."""
        return isinstance(other, Constraint) and other._token == self._token

    def __hash__(self) -> int:
        return hash(self._token)

    def __repr__(self) -> str:
        shown = ", ".join(map(str, self._rows[:3]))
        return f"Constraint({shown}{', ...' if len(self._rows) > 3 else ''})"


def _entries(relation: Any, lower: Lowering) -> Iterator[list[Row]]:
    """The rows of each scalar entry of a relation."""
    if isinstance(relation, list | tuple):
        for part in relation:
            yield from _entries(part, lower)
    elif isinstance(relation, Bounded):
        low, middle, high = relation.lower, relation.expression, relation.upper
        middle = lower(middle, "A side of a relation")
        low, high = (in_order(middle, bound, "A bound") for bound in (low, high))
        for sides in _broadcast((low, middle, high), lower):
            yield _between(*sides)
    elif isinstance(relation, ca.MX):
        yield from _mx_entries(relation, lower)
    elif isinstance(relation, ca.SX):
        for entry in lower(relation, "A relation").nonzeros():
            yield from _scalar_entries(entry)
    else:
        raise ProblemError(
            f"subject_to needs a relation between CasADi expressions, such as x <= 1, "
            f"but got {brief(relation)}."
        )


def _mx_entries(whole: ca.MX, lower: Lowering) -> Iterator[list[Row]]:
    # The sides are lowered apart, since lowering the whole would fold 0 <= x**2 to 1.
    for relation in _operands(whole, (ca.OP_AND,)):
        operation = relation.op()
        terms = [relation.dep(k) for k in range(relation.n_dep())]
        if operation in _AT_MOST:
            for sides in _broadcast(_operands(relation, _AT_MOST), lower):
                yield from _chained(sides)
        elif operation == ca.OP_EQ:
            for left, right in _broadcast(terms, lower):
                yield _equated(left, right)
        elif operation in _ARRANGING and all(term.is_dense() for term in terms):
            yield from _arranged(relation, terms, lower)
        else:
            yield from _entries(lower(relation, "A relation"), lower)


def _arranged(relation: ca.MX, terms: list[ca.MX], lower: Lowering) -> list[list[Row]]:
    """The entries of the terms, in the order in which the relation has them."""
    if relation.op() == ca.OP_GETNONZEROS and terms[0].op() not in (*_AT_MOST, ca.OP_EQ):
        # What is not picked need not be a relation.
        return list(_entries(lower(relation, "A relation"), lower))
    found = [list(_entries(term, lower)) for term in terms]
    if any(len(part) != term.numel() for part, term in zip(found, terms, strict=True)):
        if relation.op() == ca.OP_GETNONZEROS:
            return list(_entries(lower(relation, "A relation"), lower))
        return [rows for part in found for rows in part]
    entries = [rows for part in found for rows in part]
    symbols = [ca.MX.sym("term", *term.shape) for term in terms]
    moved = ca.Function("moved", [ca.veccat(*symbols)], relation.eval_mx(symbols))
    return [entries[int(k)] for k in moved(range(len(entries))).nonzeros()]


def _scalar_entries(whole: ca.SX) -> Iterator[list[Row]]:
    for relation in _operands(whole, (ca.OP_AND,)):
        operation = relation.op()
        if operation in _AT_MOST:
            yield from _chained([relation])
        elif operation == ca.OP_EQ:
            yield _equated(relation.dep(0), relation.dep(1))
        elif operation == ca.OP_CONST:
            raise ProblemError(
                f"A relation is the constant {relation}: CasADi folds those it can decide, such as "
                "x**2 >= 0, and with them the other side of a two-sided one. Leave it out, or "
                "write wh.bounded(lower, expression, upper)."
            )
        else:
            raise ProblemError(f"{brief(relation)} is not a relation. Use ==, <= or >=.")


def _operands(expression: Any, operations: tuple[int, ...]) -> list[Any]:
    """From left to right, however these operations nest. There may be too many for recursion."""
    found, waiting = [], [expression]
    while waiting:
        if (node := waiting.pop()).op() in operations:
            waiting += [node.dep(1), node.dep(0)]
        else:
            found.append(node)
    return found


def _chained(terms: Any) -> Iterator[list[Row]]:
    """a <= b <= c and so on, as Opti reads it. Beyond three sides, each link is an entry."""
    sides = [side for term in terms for side in _operands(term, _AT_MOST)]
    if len(sides) == 3:
        yield _between(*sides)
    else:
        yield from (_at_most(left, right, 1.0) for left, right in pairwise(sides))


def _broadcast(terms: Any, lower: Lowering) -> Iterator[tuple[ca.SX, ...]]:
    lowered = [lower(term, "A side of a relation") for term in terms]
    shapes = [term.shape for term in lowered]
    sized = {(term.numel(), 1) if term.is_vector() else term.shape for term in lowered} - {(1, 1)}
    if len(sized) > 1:
        raise ProblemError(f"The sides of a relation have shapes {shapes}, which do not match.")
    count = math.prod(sized.pop()) if sized else 1
    scalars = [term.nonzeros() * (count if term.is_scalar() else 1) for term in lowered]
    return zip(*scalars, strict=True)


def _equated(left: ca.SX, right: ca.SX) -> list[Row]:
    # MX stores x == 1 as 1 == x, so the constant side decides the sign.
    sides = (right, left) if left.is_constant() else (left, right)
    return [Row(ca.SX.binary(ca.OP_SUB, *sides), True, label=(left, right))]


def _between(low: ca.SX, middle: ca.SX, high: ca.SX) -> list[Row]:
    if low.is_constant() and high.is_constant():
        if float(low) > float(high):
            raise ProblemError(
                f"The lower bound {low} on {brief(middle)} is above its upper bound {high}."
            )
        if float(low) == float(high):
            return [Row(middle - high, True, label=(middle, high))]
    return _at_most(low, middle, -1.0) + _at_most(middle, high, 1.0)


def _at_most(left: ca.SX, right: ca.SX, sign: float) -> list[Row]:
    if _is(left, -math.inf) or _is(right, math.inf):
        return []
    if left.is_constant() and right.is_constant() and float(left) <= float(right):
        return []
    if right.is_zero() and left.op() == ca.OP_SUB and left.dep(0).op() in (ca.OP_FABS, ca.OP_SQ):
        left, right = left.dep(0), left.dep(1)
    if left.op() == ca.OP_SQ and right.is_constant() and float(right) > 0:
        # As two rows a switch from one side to the other is a junction.
        root = math.sqrt(float(right))
        return _at_most(ca.fabs(left.dep(0)), ca.SX(root), sign / (2 * root))
    if left.op() == ca.OP_FABS:  # two smooth rows in place of a kinked one
        return _at_most(-left.dep(0), right, sign) + _at_most(left.dep(0), right, sign)
    return [Row(left - right, False, sign=sign, label=(left, right))]


def _is(expression: ca.SX, value: float) -> bool:
    return bool(expression.is_constant()) and float(expression) == value
