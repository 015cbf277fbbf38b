"""The operations of CasADi that are known to be smooth. Any other may hide a step or a kink."""

import math
from collections.abc import Collection
from typing import NamedTuple

import casadi as ca

from .._kernels import column

# Smooth inside their domains. The edge of one, as of sqrt at 0, is no branch: nothing lies beyond.
SMOOTH = frozenset({
    ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_PARAMETER, ca.OP_ASSIGN, ca.OP_LIFT,
    ca.OP_PRINTME, ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_INV, ca.OP_TWICE,
    ca.OP_SQ, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_EXP, ca.OP_EXPM1, ca.OP_LOG,
    ca.OP_LOG1P, ca.OP_SIN, ca.OP_COS, ca.OP_TAN, ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATAN, ca.OP_SINH,
    ca.OP_COSH, ca.OP_TANH, ca.OP_ASINH, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_ERF, ca.OP_ERFINV,
    # Those of MX alone: linear algebra, and moving entries to fixed places.
    ca.OP_MTIMES, ca.OP_SOLVE, ca.OP_INVERSE, ca.OP_DETERMINANT, ca.OP_DOT, ca.OP_BILIN,
    ca.OP_RANK1, ca.OP_EINSTEIN, ca.OP_LOGSUMEXP, ca.OP_TRANSPOSE, ca.OP_RESHAPE, ca.OP_PROJECT,
    ca.OP_SPARSITY_CAST, ca.OP_HORZCAT, ca.OP_VERTCAT, ca.OP_DIAGCAT, ca.OP_HORZSPLIT,
    ca.OP_VERTSPLIT, ca.OP_DIAGSPLIT, ca.OP_HORZREPMAT, ca.OP_HORZREPSUM, ca.OP_GETNONZEROS,
    ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS, ca.OP_MONITOR, ca.OP_ASSERTION,
})  # fmt: skip
_STEPLESS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_HYPOT, ca.OP_ATAN2}
# Infinite or NaN for some finite operands.
PARTIAL = frozenset({
    ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG, ca.OP_LOG1P, ca.OP_ASIN,
    ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_ERFINV, ca.OP_FMOD, ca.OP_REMAINDER,
})  # fmt: skip


class Opened(NamedTuple):
    """A called Function in the plain operations of SX.

    `graph` maps the nonzeros of all its inputs to those of all its outputs. Further outputs are
    comparisons that mark a kink. The `trusted` nodes of the graph, by their keys, get no flag and
    are not opened in turn. `rough` says that one of those may hide a kink.
    """

    graph: ca.Function
    trusted: frozenset[int] = frozenset()
    rough: bool = False
    is_table: bool = False


def graph_of(expression: ca.SX) -> tuple[ca.Function, list[ca.SX]]:
    """The expression as a list of instructions, and the symbols that its input stands for."""
    symbols = ca.symvar(expression)
    return ca.Function("graph", [column(symbols)], [expression]), symbols


def operations_of(function: ca.Function) -> list[int]:
    return [function.instruction_id(k) for k in range(function.n_instructions())]


def nodes_of(expression: ca.SX, operations: Collection[int]) -> list[ca.SX]:
    """The nodes of these operations, each once."""
    graph = graph_of(expression)[0]
    nodes = graph.instructions_sx()
    return [nodes[k] for k, found in enumerate(operations_of(graph)) if found in operations]


def is_smooth(subject: ca.SX | ca.Function) -> bool:
    """Whether every operation is known to be smooth, in the Functions that it calls too."""
    return _is_made_of(subject, SMOOTH)


def is_stepless(subject: ca.SX) -> bool:
    """Likewise, but it may have kinks, and angles that wrap round."""
    return _is_made_of(subject, SMOOTH | _STEPLESS)


def _is_made_of(subject: ca.SX | ca.Function, allowed: frozenset[int]) -> bool:
    function = graph_of(subject)[0] if isinstance(subject, ca.SX) else subject
    if function.is_a("Map"):
        return _is_made_of(function.info()["f"], allowed)
    in_sx = function.is_a("SXFunction")
    if not (in_sx or function.is_a("MXFunction")):
        return False
    operations = operations_of(function)
    if not allowed.issuperset(set(operations) - {ca.OP_CALL}):
        return False
    calls = [k for k, operation in enumerate(operations) if operation == ca.OP_CALL]
    node = function.instructions_sx().__getitem__ if in_sx and calls else function.instruction_MX
    called = [node(k).which_function() for k in calls]
    distinct = {hash(inner): inner for inner in called}.values()
    return all(_is_made_of(inner, allowed) for inner in distinct)


def has_nan_constant(expression: ca.SX) -> bool:
    graph, _ = graph_of(expression)
    places = (k for k, operation in enumerate(operations_of(graph)) if operation == ca.OP_CONST)
    return any(math.isnan(graph.instruction_constant(k)) for k in places)


def called(function: ca.Function, nonzeros: list[ca.SX]) -> list[ca.SX]:
    """The nonzeros of all outputs, from the nonzeros of all inputs."""
    outputs = function.call(arguments_of(function, nonzeros))
    return [entry for output in outputs for entry in ca.SX(output).nonzeros()]


def arguments_of(function: ca.Function, nonzeros: list[ca.SX]) -> list[ca.SX]:
    """The function's inputs, filled in turn with these nonzeros."""
    arguments = []
    for k in range(function.n_in()):
        count = function.nnz_in(k)
        arguments.append(ca.SX(function.sparsity_in(k), column(nonzeros[:count])))
        nonzeros = nonzeros[count:]
    return arguments


def call_keys(outputs: list[ca.SX]) -> set[int]:
    """The keys of the calls that these are outputs of."""
    return {entry.dep(0).element_hash() for entry in outputs if entry.is_output()}
