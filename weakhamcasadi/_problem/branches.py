"""Finds the kinks and steps of a model, and gives each a flag that can hold it on one side.

Every operation that is not known to be smooth is rewritten through comparisons and floors, which
get the flags. One that has no such rewriting makes the model rough.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Mask
from .._kernels import column
from .calls import opened
from .expressions import brief, keys
from .operations import PARTIAL, SMOOTH, Opened, called, graph_of, operations_of

# atan2 gets one flag, for the angles from -π to this one. The ray that ends them is no kink but
# gets a junction, so it lies off the axes, along which trajectories tend to run.
_WEDGE = -2.0
# Bits for what a value depends on. Without the last it is piecewise constant, and has no kink.
# _DOMAIN is an operation that is NaN or infinite somewhere.
_TIME, _STATE, _CONTROL, _CONSTANT, _FLAG, _DOMAIN, _VARIES = (1 << bit for bit in range(7))
# The operations whose values are piecewise constant.
_STEPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
# The operands in which an operation tells -0 from 0, and the rewritten operations that may give -0.
_SEE_SIGNS = {ca.OP_ATAN2: (0, 1), ca.OP_COPYSIGN: (1,), ca.OP_DIV: (1,), ca.OP_INV: (0,)}
_GIVE_SIGNS = {
    ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER,
    ca.OP_COPYSIGN, ca.OP_ATAN2,
}  # fmt: skip


@dataclass(frozen=True)
class Branches:
    """The branch points of a phase, each after those that it depends on.

    With `forced` 0 the model takes each branch by itself, and `taken` says which. With 1 it takes
    the branch in `flags`, whatever the switching function says. A flag is the truth of
    switching < 0 or, where `counts` is set, the floor of the switching function.
    """

    forced: ca.SX
    flags: ca.SX
    taken: ca.SX
    switching: ca.SX
    counts: Mask
    by_time_alone: Mask
    # Kinks that no flag can hold: those in a control, and any inside a Callback or the like.
    rough: bool

    def __len__(self) -> int:
        return len(self.counts)


class Kink(NamedTuple):
    """max(first, second) of a control, and the symbol that can stand for it."""

    symbol: ca.SX
    first: ca.SX
    second: ca.SX


class _Value(NamedTuple):
    expression: ca.SX
    # The bits of what it depends on.
    uses: int


class Rewriter:
    """Walks an expression's instructions, and those of the Functions that it calls."""

    def __init__(self, x: ca.SX, controls: ca.SX, t: ca.SX, *, relax: bool = False) -> None:
        self.kinks: dict[tuple[int, ...], Kink] = {}
        # For each flag, whether it belongs to atan2 or to an interpolant. Their steps are at the
        # edge of a range that most models are meant to stay within.
        self.incidental: list[bool] = []
        self._relax, self._rough, self._in_table = relax, False, False
        self._forced = ca.SX.sym("forced")
        # The symbol, the flag as taken and the switching function of each branch point.
        self._flags: list[tuple[ca.SX, ca.SX, ca.SX]] = []
        self._counts: list[bool] = []
        self._by_time_alone: list[bool] = []
        self._opened: dict[int, Opened | None] = {}
        # Kept so that no address in a key of `kinks` or `_opened` is reused.
        self._alive: list[object] = []
        self._uses = {
            key: kind | _VARIES
            for kind, symbols in ((_STATE, x), (_CONTROL, controls), (_TIME, t))
            for key in keys(symbols)
        }

    def rewritten(self, outputs: ca.SX) -> ca.SX:
        graph, symbols = graph_of(outputs)
        if SMOOTH.issuperset(operations_of(graph)):
            return outputs
        inputs = [_Value(s, self._uses.get(s.element_hash(), _CONSTANT)) for s in symbols]
        results = self._walk(Opened(graph), inputs)
        return column([r.expression for r in results]) if self._flags or self.kinks else outputs

    def branches(self) -> Branches:
        flags, taken, switching = (column([flag[k] for flag in self._flags]) for k in range(3))
        counts, timed = (np.array(mask, dtype=bool) for mask in (self._counts, self._by_time_alone))
        return Branches(self._forced, flags, taken, switching, counts, timed, self._rough)

    def _walk(self, function: Opened, inputs: list[_Value]) -> list[_Value]:
        """The nonzeros of all outputs, from the nonzeros of all inputs."""
        graph, operations = function.graph, operations_of(function.graph)
        first_in = np.cumsum([0, *map(graph.nnz_in, range(graph.n_in()))]).tolist()
        first_out = np.cumsum([0, *map(graph.nnz_out, range(graph.n_out()))]).tolist()
        nodes, results = graph.instructions_sx(), [_Value(ca.SX(0), 0)] * first_out[-1]
        harmless = _angles_only(graph, operations) if ca.OP_ATAN2 in operations else set()
        signed = _signed_zeros(graph, operations)
        work: dict[int, _Value] = {}
        for k, operation in enumerate(operations):
            sources, targets = graph.instruction_input(k), graph.instruction_output(k)
            if operation == ca.OP_INPUT:
                work[targets[0]] = inputs[first_in[sources[0]] + sources[1]]
                continue
            terms = [work[source] for source in sources]
            if operation == ca.OP_OUTPUT:
                results[first_out[targets[0]] + targets[1]] = terms[0]
            elif operation == ca.OP_CONST:
                work[targets[0]] = _Value(ca.SX(graph.instruction_constant(k)), 0)
            elif operation == ca.OP_MUL and _joined(terms) & _FLAG and _joined(terms) & _DOMAIN:
                work[targets[0]] = _plain(operation, [*map(self._unmasked, terms)])
            elif operation in SMOOTH or k in harmless:
                work[targets[0]] = _plain(operation, terms)
            elif operation == ca.OP_CALL:
                trusted = nodes[k].element_hash() in function.trusted
                values = self._call(nodes[k].which_function(), terms, trusted=trusted)
                work |= {target: values[j] for j, target in enumerate(targets) if target >= 0}
            elif function.trusted and nodes[k].element_hash() in function.trusted:
                work[targets[0]] = _stepped(_plain(operation, terms))
            else:
                value = self._branching(operation, terms)
                work[targets[0]] = self._signed(value, operation, terms) if k in signed else value
        return results

    def _unmasked(self, value: _Value) -> _Value:
        """CasADi moves a factor inside if_else(c, a, 0), masking its NaN. An added 0 stops that."""
        if not value.expression.is_op(ca.OP_IF_ELSE_ZERO):
            return value
        zero = ca.if_else(self._forced, 0, value.expression < -math.inf)
        return value._replace(expression=value.expression + zero)

    def _signed(self, value: _Value, operation: int, terms: list[_Value]) -> _Value:
        """With the sign that the operation gives a zero. `if_else` turns -0 into 0."""
        if not value.uses & _FLAG:
            return value
        formula, natural = self._unmasked(value).expression, _plain(operation, terms).expression
        sign = ca.if_else(self._forced, 1, ca.copysign(1, formula) * ca.copysign(1, natural))
        return value._replace(expression=formula * sign)

    def _call(self, function: ca.Function, terms: list[_Value], *, trusted: bool) -> list[_Value]:
        uses = _joined(terms)
        if uses & _VARIES and not trusted:
            if hash(function) not in self._opened:
                self._opened[hash(function)] = opened(function)
                self._alive.append(function)
            if inner := self._opened[hash(function)]:
                self._rough |= inner.rough
                outer, self._in_table = self._in_table, inner.is_table
                results = self._walk(inner, terms)
                self._in_table = outer
                return results
        return [_Value(entry, uses) for entry in called(function, [t.expression for t in terms])]

    def _branching(self, operation: int, terms: list[_Value]) -> _Value:
        """An operation that is not smooth, through flags where it can be."""
        natural, first, last = _plain(operation, terms), terms[0], terms[-1]
        match operation:
            case ca.OP_IF_ELSE_ZERO | ca.OP_AND | ca.OP_OR | ca.OP_NOT:
                tested = 1 if operation == ca.OP_IF_ELSE_ZERO else len(terms)
                return _plain(operation, [*map(self._truth, terms[:tested]), *terms[tested:]])
            case _ if not natural.uses & _VARIES:
                return natural
            case ca.OP_COPYSIGN:
                size, sign = self._branching(ca.OP_FABS, [first]), last.expression
                below = self._flag(ca.copysign(1, sign) < 0, sign, last.uses)
                value = ca.if_else(below.expression, -size.expression, size.expression)
                return _Value(value, size.uses | below.uses)
            case ca.OP_HYPOT if first.expression.is_zero() or last.expression.is_zero():
                return self._branching(ca.OP_FABS, [_plain(ca.OP_ADD, terms)])
            case ca.OP_FABS | ca.OP_FMAX | ca.OP_FMIN if natural.uses & _CONTROL:
                return self._kink(operation, terms, natural)
        value = self._through_flags(operation, first.expression, last.expression, natural)
        if value is None:
            self._rough = True
            return natural
        if operation in _STEPS:
            return _stepped(_Value(value, natural.uses | _FLAG))
        return _Value(value, natural.uses | _FLAG)

    def _through_flags(self, operation: int, a: ca.SX, b: ca.SX, natural: _Value) -> ca.SX | None:
        """The operation on a, or on a and b. It keeps its value where no flag is forced."""
        value = natural.expression

        def flag(truth: ca.SX, switching: ca.SX, *, counts: bool = False) -> ca.SX:
            return self._flag(truth, switching, natural.uses, counts, operation).expression

        def when_forced(formula: ca.SX) -> ca.SX:
            """For one that differs from the operation at NaN or at infinity."""
            return ca.if_else(self._forced, formula, value)

        match operation:
            case ca.OP_LT | ca.OP_LE:
                return flag(value, a - b)
            case ca.OP_EQ | ca.OP_NE:
                equal = flag(a <= b, a - b) * flag(b <= a, b - a)
                if not natural.uses & _FLAG:
                    # Smooth sides meet at single points, where this may guard against 0 / 0.
                    equal = ca.logic_or(equal, a == b)
                return equal if operation == ca.OP_EQ else 1 - equal
            case ca.OP_FMIN:
                return ca.if_else(flag(value == a, a - b), a, b)
            case ca.OP_FMAX:
                return ca.if_else(flag(value != a, a - b), b, a)
            case ca.OP_FABS:
                return ca.if_else(flag(a < 0, a), -a, a)
            case ca.OP_SIGN:
                return when_forced(flag(-a < 0, -a) - flag(a < 0, a))
            case ca.OP_FLOOR:
                return flag(value, a, counts=True)
            case ca.OP_CEIL:
                return -flag(-value, -a, counts=True)
            case ca.OP_FMOD | ca.OP_REMAINDER:
                # Counted back from the value, since a / b may round across an integer.
                count = ca.floor((a - value) / b + 0.5)
                if operation == ca.OP_REMAINDER:
                    return when_forced(a - b * flag(count, a / b + 0.5, counts=True))
                sign = 1 - 2 * flag(a / b < 0, a / b)
                return when_forced(a - b * sign * flag(sign * count, sign * a / b, counts=True))
            case ca.OP_ATAN2:
                side = math.cos(_WEDGE) * a - math.sin(_WEDGE) * b
                within = flag(value < _WEDGE, ca.if_else(a < side, side, a))
                # Each branch has its cut moved as far from its own angles as can be.
                cut = (_WEDGE - math.pi) / 2
                turns = ca.if_else(within, -(value > cut + math.pi), value < cut)
                return value + 2 * math.pi * turns
            case ca.OP_HYPOT:
                # The tip of the cone is a point. Any path through it crosses this line there.
                if not (a.is_constant() or b.is_constant()):
                    side = math.cos(_WEDGE) * a - math.sin(_WEDGE) * b
                    flag(side < 0, side)
                return value
        return None

    def _flag(
        self, truth: ca.SX, switching: ca.SX, uses: int, counts: bool = False, operation: int = -1
    ) -> _Value:
        """`truth`, or else a new flag while that is forced. `uses` is the switching function's."""
        if not uses & _VARIES or uses & _CONTROL:
            self._rough |= bool(uses & _VARIES)
            return _stepped(_Value(truth, uses))
        symbol = ca.SX.sym("flag")
        self._flags.append((symbol, ca.if_else(self._forced, symbol, truth), switching))
        self._counts.append(counts)
        self._by_time_alone.append(not uses & (_STATE | _CONSTANT))
        self.incidental.append(self._in_table or operation == ca.OP_ATAN2)
        return _stepped(_Value(self._flags[-1][1], uses | _FLAG))

    def _truth(self, value: _Value) -> _Value:
        """A number as a condition."""
        if not value.uses & _VARIES:
            return value
        return self._branching(ca.OP_NE, [value, _Value(ca.SX(0), 0)])

    def _kink(self, operation: int, terms: list[_Value], natural: _Value) -> _Value:
        """fabs, fmax or fmin of a control."""
        key = (operation, *(term.expression.element_hash() for term in terms))
        if key not in self.kinks:
            a, b = terms[0].expression, terms[-1].expression
            pair = {ca.OP_FABS: (a, -a), ca.OP_FMAX: (a, b), ca.OP_FMIN: (-a, -b)}[operation]
            name = ("-" if operation == ca.OP_FMIN else "") + brief(natural.expression)
            self.kinks[key] = Kink(ca.SX.sym(name), *pair)
            self._alive += terms
        if not self._relax:
            self._rough = True
            return natural
        symbol = self.kinks[key].symbol
        return _Value(-symbol if operation == ca.OP_FMIN else symbol, natural.uses)


def flagged(
    outputs: ca.SX, x: ca.SX, controls: ca.SX, t: ca.SX, *, relax: bool = False
) -> tuple[ca.SX, Branches, list[Kink]]:
    """The outputs with each branch on states and time taken through a flag.

    Kinks in controls are listed and, with `relax`, replaced by their symbols.
    """
    rewriter = Rewriter(x, controls, t, relax=relax)
    return rewriter.rewritten(outputs), rewriter.branches(), list(rewriter.kinks.values())


def _joined(terms: list[_Value]) -> int:
    uses = 0
    for term in terms:
        uses |= term.uses
    return uses


def _plain(operation: int, terms: list[_Value]) -> _Value:
    build = ca.SX.binary if len(terms) == 2 else ca.SX.unary
    uses = _joined(terms) | (_DOMAIN if operation in PARTIAL else 0)
    return _Value(build(operation, *(term.expression for term in terms)), uses)


def _stepped(value: _Value) -> _Value:
    return _Value(value.expression, value.uses & ~_VARIES)


def _signed_zeros(graph: ca.Function, operations: list[int]) -> set[int]:
    """The instructions that may give -0 to an operation that tells it from 0."""
    if _SEE_SIGNS.keys().isdisjoint(operations) or _GIVE_SIGNS.isdisjoint(operations):
        return set()
    # Going backwards: the places in the work vector whose sign is seen.
    seen: set[int] = set()
    signed, nodes = set(), graph.instructions_sx()
    for k, operation in reversed(list(enumerate(operations))):
        if operation == ca.OP_OUTPUT:
            continue
        targets, sources = set(graph.instruction_output(k)), graph.instruction_input(k)
        matters = not seen.isdisjoint(targets) and operation != ca.OP_INPUT
        seen -= targets
        if matters and not _is_unsigned(nodes[k], operation):
            seen.update(sources)
            signed |= {k} if operation in _GIVE_SIGNS else set()
        seen.update(sources[j] for j in _SEE_SIGNS.get(operation, ()))
    return signed


def _is_unsigned(node: ca.SX, operation: int) -> bool:
    """Whether it cannot be -0, as the usual guards of a denominator cannot."""
    if operation not in (ca.OP_ADD, ca.OP_FMAX):
        return operation in (ca.OP_FABS, ca.OP_SQ, ca.OP_EXP, ca.OP_LT, ca.OP_LE)
    return any(term.is_constant() and float(term) > 0 for term in map(node.dep, range(2)))


def _angles_only(graph: ca.Function, operations: list[int]) -> set[int]:
    """The instructions of atan2 whose cut does no harm, as whole turns never reach an output."""
    # Going backwards: the places in the work vector whose value matters beyond whole turns.
    exact: set[int] = set()
    harmless, nodes = set(), graph.instructions_sx()
    for k, operation in reversed(list(enumerate(operations))):
        targets = set() if operation == ca.OP_OUTPUT else set(graph.instruction_output(k))
        matters = not exact.isdisjoint(targets)
        exact -= targets
        if operation == ca.OP_ATAN2 and not matters:
            harmless.add(k)
        keeps_turns = operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE) or (
            operation == ca.OP_MUL and any(nodes[k].dep(j).is_integer() for j in range(2))
        )
        if operation not in (ca.OP_INPUT, ca.OP_SIN, ca.OP_COS, ca.OP_TAN) and (
            matters or not keeps_turns
        ):
            exact.update(graph.instruction_input(k))
    return harmless
