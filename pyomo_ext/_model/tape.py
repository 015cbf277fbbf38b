"""Pyomo expressions as flat programs, which CasADi can replay.

The numbers are kept apart from the operations, so that a row has the same operations at every
time. Walks use a stack: a long chain of products would overflow Python's own.
"""

import operator
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import casadi as ca
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core import value
from pyomo.dae import Integral

from weakhamcasadi import ProblemError

from .layout import has_other_scheme

Operation = tuple[Any, ...]
_LEAF: Operation = ("leaf",)
_CONSTANT: Operation = ("number",)


class NodeKind(Enum):
    NUMBER = auto()
    DATA = auto()
    VARIABLE = auto()
    NAMED = auto()
    SUM = auto()
    PRODUCT = auto()
    DIVISION = auto()
    NEGATION = auto()
    POWER = auto()
    BRANCH = auto()
    OTHER = auto()


# Looking a member up in its Enum at each node would take half of a walk's time.
_NUMBER, _DATA, _VARIABLE = NodeKind.NUMBER, NodeKind.DATA, NodeKind.VARIABLE
_NAMED, _POWER, _BRANCH = NodeKind.NAMED, NodeKind.POWER, NodeKind.BRANCH
_KINDS: dict[type, NodeKind] = {}
_BASES = {
    nodes.SumExpression: NodeKind.SUM,
    nodes.ProductExpression: NodeKind.PRODUCT,
    nodes.DivisionExpression: NodeKind.DIVISION,
    nodes.NegationExpression: NodeKind.NEGATION,
    nodes.PowExpression: NodeKind.POWER,
}
_OPERATIONS = {kind: kind.name.lower() for kind in _BASES.values()} | {_BRANCH: "Expr_if"}
_SAME_NAME = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: sum(terms[1:], terms[0]),
    "product": operator.mul,
    "division": operator.truediv,
    "negation": operator.neg,
    "power": operator.pow,
    "abs": ca.fabs,
    "max": lambda *terms: ca.mmax(ca.vertcat(*terms)),
    "min": lambda *terms: ca.mmin(ca.vertcat(*terms)),
    "Expr_if": ca.if_else,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    "<= <=": lambda low, middle, high: ca.logic_and(low <= middle, middle <= high),
    "<= <": lambda low, middle, high: ca.logic_and(low <= middle, middle < high),
    "< <=": lambda low, middle, high: ca.logic_and(low < middle, middle <= high),
    "< <": lambda low, middle, high: ca.logic_and(low < middle, middle < high),
} | {name: getattr(ca, name) for name in [*_SAME_NAME.split(), "floor", "ceil"]}


def kind_of(node: Any) -> NodeKind:
    kind = _KINDS.get(node.__class__)
    if kind is None:
        if node.__class__ in native_types or not hasattr(node, "is_potentially_variable"):
            kind = NodeKind.NUMBER
        elif node.is_variable_type():
            kind = NodeKind.VARIABLE
        elif node.is_named_expression_type():
            kind = NodeKind.NAMED
        elif isinstance(node, nodes.Expr_ifExpression):
            kind = NodeKind.BRANCH
        elif not node.is_expression_type() or isinstance(node, nodes.numeric_expr.NPV_Mixin):
            kind = NodeKind.DATA
        else:
            kind = next(
                (listed for base, listed in _BASES.items() if isinstance(node, base)),
                NodeKind.OTHER,
            )
        _KINDS[node.__class__] = kind
    return kind


def is_ours(node: Any) -> bool:
    """Whether a named expression is an Integral that no other scheme has claimed."""
    component = node.parent_component() if node.is_component_type() else None
    return isinstance(component, Integral) and not has_other_scheme(component.get_continuousset())


def is_free(variable: Any) -> bool:
    return not variable.fixed


def number(node: Any) -> float:
    """The value of a Param, a fixed variable or an expression of such."""
    try:
        found = node.value if kind_of(node) is _VARIABLE else value(node, exception=False)
        return float(found)
    except (TypeError, ValueError, ArithmeticError):
        raise ProblemError(
            f"{node} has no value. A Param indexed by time needs a rule or a default that "
            "holds at every time, and a fixed variable needs a number"
        ) from None


class Tape(NamedTuple):
    """Operations in postfix order. Each leaf is an unknown variable or an Integral."""

    operations: tuple[Operation, ...]
    leaves: list[Any]
    numbers: list[float]


def record(
    expression: Any, unknown: Callable[[Any], bool] = is_free, *, data_as_leaves: bool = False
) -> Tape:
    operations: list[Operation] = []
    leaves, numbers, stack = [], [], [expression]
    # The place of each subexpression's last operation, so that a shared one is recorded once.
    done: dict[int, int] = {}
    while stack:
        node = stack.pop()
        if node.__class__ is tuple:
            done[node[0]] = len(operations)
            operations.append(node[1:])
            continue
        kind = _KINDS.get(node.__class__) or kind_of(node)
        if (
            (kind is _VARIABLE and unknown(node))
            or (kind is _NAMED and is_ours(node))
            or (data_as_leaves and kind in (_DATA, _NAMED))
        ):
            operations.append(_LEAF)
            leaves.append(node)
        elif kind in (_NUMBER, _DATA, _VARIABLE):
            operations.append(_CONSTANT)
            numbers.append(float(node) if kind is _NUMBER else number(node))
        elif kind is _NAMED:
            stack.append(body_of(node))
        elif id(node) in done:
            operations.append(("recall", done[id(node)]))
        elif kind is _POWER and (exponent := _known(node.args[1], unknown)) is not None:
            # As data, an exponent would give x**1 a second derivative of 0 * inf at 0.
            stack += [(id(node), "raised", exponent), node.args[0]]
        elif kind is _BRANCH and (holds := _known(node.args[0], unknown)) is not None:
            # The other branch may have no value.
            stack.append(node.args[1 if holds else 2])
        else:
            arguments = node.args
            stack.append((id(node), _operation(node, kind), len(arguments)))
            stack += reversed(arguments)
    return Tape(tuple(operations), leaves, numbers)


def _known(expression: Any, unknown: Callable[[Any], bool]) -> float | None:
    """The value, unless it depends on an unknown."""
    if kind_of(expression) in (NodeKind.NUMBER, NodeKind.DATA):
        return number(expression)
    tape = record(expression, unknown)
    return None if tape.leaves else float(replay(tape.operations, [], tape.numbers))


def body_of(named: Any) -> Any:
    if named.expr is None:
        raise ProblemError(f"the Expression {named.name} is empty")
    return named.expr


def _operation(node: Any, kind: NodeKind) -> str:
    if name := _OPERATIONS.get(kind):
        return name
    if isinstance(node, nodes.ExternalFunctionExpression):
        raise ProblemError(f"the external function {node.getname()} has no symbolic derivatives")
    if isinstance(node, nodes.RangedExpression):
        return " ".join("<" if strict else "<=" for strict in node.strict)
    if isinstance(node, nodes.NotEqualExpression):
        return "!="
    if isinstance(node, nodes.InequalityExpression):
        return "<" if node.strict else "<="
    name = "==" if isinstance(node, nodes.EqualityExpression) else str(node.getname())
    if name not in _FUNCTIONS:
        raise ProblemError(f"{name!r} is not an operation that can be differentiated")
    return name


def replay(
    operations: Sequence[Operation],
    leaves: Sequence[Any],
    numbers: Sequence[Any],
    *,
    guarded: bool = False,
) -> ca.SX:
    """The tape's expression, with these in place of its leaves and numbers.

    `guarded` keeps a branch that is not taken out of the derivatives too. The leaves are symbols.
    """
    stack: list[ca.SX] = []
    results: list[ca.SX] = []
    sources = {"leaf": iter(leaves), "number": iter(numbers)}
    for name, *detail in operations:
        if name in sources:
            stack.append(ca.SX(next(sources[name])))
        elif name == "recall":
            stack.append(results[detail[0]])
        elif name == "raised":
            stack[-1] = stack[-1] ** detail[0]
        elif name == "Expr_if" and guarded:
            stack[-3:] = [_guarded(ca.vcat(leaves), *stack[-3:])]
        else:
            start = len(stack) - detail[0]
            stack[start:] = [_FUNCTIONS[name](*stack[start:]) if detail[0] else ca.SX(0)]
        results.append(stack[-1])
    return stack[0]


def evaluated(expression: Any) -> float:
    """As `value`, which however fails on a branch that is not taken. Solvers' writers do not."""
    try:
        return float(value(expression))
    except (ArithmeticError, ValueError):
        tape = record(expression, lambda _: False)
        leaves = [evaluated(integral.expr) for integral in tape.leaves]
        return float(replay(tape.operations, leaves, tape.numbers))


def _guarded(symbols: ca.SX, condition: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX:
    """Differentiation would multiply the idle branch's NaN by zero. Here it meets a gate."""
    then = ca.substitute(then, symbols, ca.if_else(condition, symbols, 0))
    otherwise = ca.substitute(otherwise, symbols, ca.if_else(condition, 0, symbols))
    return ca.if_else(condition, then, otherwise)


def variables_in(expression: Any, *, into_integrals: bool = False) -> dict[int, Any]:
    """The variables by their ids, fixed ones too. By default, not those inside our Integrals."""
    found, stack = {}, [expression]
    seen: set[int] = set()
    while stack:
        node = stack.pop()
        kind = _KINDS.get(node.__class__) or kind_of(node)
        if kind is _VARIABLE:
            found[id(node)] = node
        elif kind is _NAMED:
            if id(node) not in seen and (into_integrals or not is_ours(node)):
                seen.add(id(node))
                stack.append(node.expr)
        elif kind is not _NUMBER and kind is not _DATA:
            stack += node.args
    return found
