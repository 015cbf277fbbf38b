"""Opens the Functions that a model calls, so that the kinks and steps inside can be flagged."""

import casadi as ca

from .._kernels import column
from .interpolants import is_lone_spline, opened_interpolant
from .operations import SMOOTH, Opened, arguments_of, call_keys, called, is_smooth, operations_of
from .tables import interval_of

# The first operand that is an index, in the operations that pick or set entries by a symbol.
_FIRST_INDEX = {
    ca.OP_GETNONZEROS_PARAM: 1,
    ca.OP_SETNONZEROS_PARAM: 2,
    ca.OP_ADDNONZEROS_PARAM: 2,
}


def opened(function: ca.Function) -> Opened | None:
    """None for a smooth function, which stays a call. A Callback or the like comes back rough."""
    if is_smooth(function):
        return None
    if function.is_a("SXFunction"):
        return Opened(function)
    if table := opened_interpolant(function):
        return table
    inputs, lowering = ca.SX.sym("input", function.nnz_in()), _NodeLowering()
    outputs = lowering.outputs(function, inputs.nonzeros())
    graph = ca.Function("opened", [inputs], [column(outputs)])
    return Opened(graph, frozenset(lowering.trusted), lowering.rough)


class _NodeLowering:
    """Brings MX down to SX node by node, so that only the nodes with no SX form stay calls."""

    def __init__(self) -> None:
        self.trusted: set[int] = set()
        self.rough = False

    def outputs(self, function: ca.Function, nonzeros: list[ca.SX]) -> list[ca.SX]:
        """The nonzeros of all outputs, from the nonzeros of all inputs."""
        if not function.is_a("MXFunction") or is_lone_spline(function):
            return self._kept(function, nonzeros, smooth=is_smooth(function))
        inputs = [argument.nonzeros() for argument in arguments_of(function, nonzeros)]
        results = [[ca.SX(0)] * function.nnz_out(k) for k in range(function.n_out())]
        work: dict[int, list[ca.SX]] = {}
        for k, operation in enumerate(operations_of(function)):
            node, targets = function.instruction_MX(k), function.instruction_output(k)
            if operation == ca.OP_INPUT:
                place = node.info()
                work[targets[0]] = inputs[place["ind"]][place["offset"] :][: node.nnz()]
                continue
            terms = [work.get(source, []) for source in function.instruction_input(k)]
            if operation == ca.OP_OUTPUT:
                first = (place := node.info())["offset"]
                results[place["ind"]][first : first + len(terms[0])] = terms[0]
                continue
            operands = [ca.MX.sym("operand", node.dep(j).sparsity()) for j in range(len(terms))]
            alone = ca.Function("node", operands, node.eval_mx(operands))
            values = self._node(node, alone, terms)
            for j, target in enumerate(targets):
                count = alone.nnz_out(j)
                work |= {target: values[:count]} if target >= 0 else {}
                values = values[count:]
        return [entry for result in results for entry in result]

    def _node(self, node: ca.MX, alone: ca.Function, terms: list[list[ca.SX]]) -> list[ca.SX]:
        """The nonzeros of a node's outputs. `alone` is the node as a function of its operands."""
        operation, nonzeros = node.op(), [entry for term in terms for entry in term]
        if operation == ca.OP_LOW:
            return [interval_of(point, column(terms[0])) for point in terms[1]]
        if operation == ca.OP_FIND:
            return self._kept(alone, [entry != 0 for entry in nonzeros], smooth=True)
        if operation in _FIRST_INDEX:
            first = sum(map(len, terms[: _FIRST_INDEX[operation]]))
            indices = [ca.sign(index) * ca.floor(ca.fabs(index)) for index in nonzeros[first:]]
            return self._kept(alone, nonzeros[:first] + indices, smooth=True)
        if operation == ca.OP_BSPLINE:
            return called(_as_call(alone), nonzeros)  # which is opened in its turn
        try:
            return called(alone, nonzeros)
        except RuntimeError:
            if operation == ca.OP_CALL:
                return self.outputs(node.which_function(), nonzeros)
            return self._kept(alone, nonzeros, smooth=operation in SMOOTH)

    def _kept(self, function: ca.Function, nonzeros: list[ca.SX], *, smooth: bool) -> list[ca.SX]:
        outputs = called(_as_call(function), nonzeros)
        self.trusted |= call_keys(outputs)
        self.rough |= not smooth
        return outputs


def _as_call(function: ca.Function) -> ca.Function:
    """The function in a form that SX calls, and does not try to take apart."""
    inputs = function.mx_in()
    outputs = function.call(inputs, function.is_a("MXFunction"), False)
    return ca.Function(function.name(), inputs, outputs, {"never_inline": True})
