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

SCHEME = "WEAK-HAMILTONIAN"

Operation = tuple[Any, ...]
_LEAF: Operation = ("leaf",)
_NUMBER: Operation = ("number",)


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
    OTHER = auto()


_KINDS: dict[type, NodeKind] = {}
_BASES = {
    nodes.SumExpression: NodeKind.SUM,
    nodes.ProductExpression: NodeKind.PRODUCT,
    nodes.DivisionExpression: NodeKind.DIVISION,
    nodes.NegationExpression: NodeKind.NEGATION,
    nodes.PowExpression: NodeKind.POWER,
}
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
    "<": operator.lt,
    "<=": operator.le,
    "between": lambda low, middle, high: ca.logic_and(low <= middle, middle <= high),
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
    if not isinstance(component, Integral):
        return False
    return bool(
        component.get_continuousset().get_discretization_info().get("scheme", SCHEME) == SCHEME
    )


def is_free(variable: Any) -> bool:
    return not variable.fixed


def number(node: Any) -> float:
    """The value of a Param, a fixed variable or an expression of such."""
    try:
        found = node.value if kind_of(node) is NodeKind.VARIABLE else value(node, exception=False)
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


def record(expression: Any, unknown: Callable[[Any], bool] = is_free) -> Tape:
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
        kind = kind_of(node)
        if (kind is NodeKind.VARIABLE and unknown(node)) or (
            kind is NodeKind.NAMED and is_ours(node)
        ):
            operations.append(_LEAF)
            leaves.append(node)
        elif kind in (NodeKind.NUMBER, NodeKind.DATA, NodeKind.VARIABLE):
            operations.append(_NUMBER)
            numbers.append(float(node) if kind is NodeKind.NUMBER else number(node))
        elif kind is NodeKind.NAMED:
            stack.append(body_of(node))
        elif id(node) in done:
            operations.append(("recall", done[id(node)]))
        elif kind is NodeKind.POWER and kind_of(node.args[1]) in (NodeKind.NUMBER, NodeKind.DATA):
            # As data, an exponent would give x**1 a second derivative of 0 * inf at 0.
            stack += [(id(node), "raised", number(node.args[1])), node.args[0]]
        else:
            arguments = node.args
            stack.append((id(node), _operation(node, kind), len(arguments)))
            stack += reversed(arguments)
    return Tape(tuple(operations), leaves, numbers)


def body_of(named: Any) -> Any:
    if named.expr is None:
        raise ProblemError(f"the Expression {named.name} is empty")
    return named.expr


def _operation(node: Any, kind: NodeKind) -> str:
    if kind is not NodeKind.OTHER:
        return kind.name.lower()
    if isinstance(node, nodes.ExternalFunctionExpression):
        raise ProblemError(f"the external function {node.getname()} has no symbolic derivatives")
    if isinstance(node, nodes.RangedExpression):
        return "between"
    if isinstance(node, nodes.InequalityExpression):
        return "<" if node.strict else "<="
    name = "==" if isinstance(node, nodes.EqualityExpression) else str(node.getname())
    if name not in _FUNCTIONS:
        raise ProblemError(f"{name!r} is not an operation that can be differentiated")
    return name


def replay(operations: Sequence[Operation], leaves: Sequence[Any], numbers: Sequence[Any]) -> ca.SX:
    """The tape's expression, with these in place of its leaves and numbers."""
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
        else:
            start = len(stack) - detail[0]
            stack[start:] = [_FUNCTIONS[name](*stack[start:]) if detail[0] else ca.SX(0)]
        results.append(stack[-1])
    return stack[0]


def variables_in(expression: Any) -> dict[int, Any]:
    """The variables by their ids, fixed ones too, but not those inside our Integrals."""
    found, stack = {}, [expression]
    seen: set[int] = set()
    while stack:
        node = stack.pop()
        kind = _KINDS.get(node.__class__) or kind_of(node)
        if kind is NodeKind.VARIABLE:
            found[id(node)] = node
        elif kind is NodeKind.NAMED:
            if id(node) not in seen and not is_ours(node):
                seen.add(id(node))
                stack.append(node.expr)
        elif kind is not NodeKind.NUMBER and kind is not NodeKind.DATA:
            stack += node.args
    return found
