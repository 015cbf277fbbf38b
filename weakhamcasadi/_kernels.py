"""A small symbolic function, differentiated once and evaluated at many points in one call."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ._arrays import Floats, Indices

# CasADi lays out every entry of a mapped function, which takes longer than evaluating it. So more
# entries than this are evaluated in pieces.
_MOST_ENTRIES = 2**16
# Choosing among its overloads takes a free function of CasADi as long as this many method calls.
_FEW_PARTS = 3
# A function keeps its batches for this many counts of points.
_MOST_SPARE = 8


def column(parts: Sequence[ca.SX]) -> ca.SX:
    """The parts stacked into one dense column, which may be empty."""
    filled = [(part, count) for part in parts if (count := part.numel())]
    if len(filled) == 1:
        stacked = filled[0][0]
    elif len(filled) > _FEW_PARTS:
        stacked = ca.vcat([part for part, _ in filled])
    else:
        stacked, first = ca.SX.zeros(sum(count for _, count in filled), 1), 0
        for part, count in filled:
            stacked.set(part, False, slice(first, first := first + count))
    return stacked if stacked.is_dense() else ca.densify(stacked)


def take(vector: ca.SX, indices: Sequence[int] | Indices) -> ca.SX:
    """Some entries as a column. CasADi's own indexing turns an empty pick into a row."""
    picked = np.asarray(indices, dtype=int).tolist()  # CasADi converts integer arrays slowly
    return vector[picked, 0] if picked else ca.SX(0, 1)


def dependence(outputs: ca.SX, symbols: ca.SX) -> np.ndarray:
    """Whether each output structurally depends on each symbol, as (outputs, symbols)."""
    table = np.zeros((outputs.numel(), symbols.numel()), dtype=bool)
    if table.size:
        table[tuple(ca.jacobian_sparsity(outputs, symbols).get_triplet())] = True
    return table


class Batch:
    """A function of dense columns, bound to a number of points. Arrays have a row per point."""

    def __init__(self, function: ca.Function, count: int) -> None:
        self._shape = (count, function.nnz_out(0))
        self._empty = not (count and self._shape[1])
        if not self._empty:
            self._piece = min(count, 1 + _MOST_ENTRIES // (function.nnz_in() + self._shape[1]))
            self._mapped = function.map(self._piece)
            self._buffer, self._evaluate = self._mapped.buffer()

    def __call__(self, *arguments: Floats) -> Floats:
        result = np.empty(self._shape)
        if self._empty:
            return result
        if self._piece == len(result):
            return self._fill(result, arguments)
        rows = [np.reshape(argument, (len(result), -1)) for argument in arguments]
        # The last piece overlaps the one before it.
        for end in [*range(self._piece, len(result), self._piece), len(result)]:
            piece = slice(end - self._piece, end)
            self._fill(result[piece], [given[piece] for given in rows])
        return result

    def _fill(self, result: Floats, arguments: Sequence[Floats]) -> Floats:
        # The buffer keeps no reference, so the flat views must outlive the evaluation.
        flat = [np.ascontiguousarray(argument, dtype=float).ravel() for argument in arguments]
        for index, argument in enumerate(flat):
            if argument.size:
                self._buffer.set_arg(index, argument.data)
        self._buffer.set_res(0, result.ravel().data)
        self._evaluate()
        if self._buffer.ret():
            result.fill(np.nan)
        return result


def evaluate(function: ca.Function, *arguments: Floats) -> Floats:
    """The function at each row of the arguments."""
    # Taken out while in use, so that no two threads share a batch.
    spare, count = vars(function).setdefault("_batches", {}), len(arguments[0])
    batch = spare.pop(count, None) or Batch(function, count)
    result = batch(*arguments)
    if len(spare) < _MOST_SPARE:
        spare[count] = batch
    return result


def function_of(inputs: ca.SX, output: ca.SX) -> ca.Function:
    """A function from one column to one dense column."""
    return ca.Function("kernel", [inputs], [column([output])])


class Nonzeros:
    """A sparse matrix as a function that gives its nonzeros, and their rows and columns."""

    def __init__(self, inputs: list[ca.SX], matrix: ca.SX) -> None:
        rows, columns = matrix.sparsity().get_triplet()
        self.rows: Indices = np.array(rows, dtype=int)
        self.columns: Indices = np.array(columns, dtype=int)
        self.shape: tuple[int, int] = matrix.shape
        nonzeros = ca.sparsity_cast(matrix, ca.Sparsity.dense(len(rows), 1))
        self.function = ca.Function("nonzeros", inputs, [nonzeros])

    def dense(self, *arguments: Floats) -> Floats:
        """The matrix at each row of the arguments, as (points, rows, columns)."""
        matrices = np.zeros((len(arguments[0]), *self.shape))
        matrices[:, self.rows, self.columns] = evaluate(self.function, *arguments)
        return matrices


class Kernel:
    """Outputs of the column [variables, data], with derivatives by the variables on demand."""

    def __init__(self, variables: ca.SX, data: ca.SX, outputs: ca.SX) -> None:
        self._variables, self._outputs = variables, outputs
        self.inputs = column([variables, data])
        self.variable_count: int = variables.numel()
        self.output_count: int = outputs.numel()
        self.value = function_of(self.inputs, outputs)

    @cached_property
    def jacobian(self) -> Nonzeros:
        return Nonzeros([self.inputs], ca.jacobian(self._outputs, self._variables))

    @cached_property
    def hessian(self) -> Nonzeros:
        """Of the outputs summed with weights, which are a second argument. Both triangles."""
        weights = ca.SX.sym("weight", self.output_count)
        matrix, _ = ca.hessian(ca.dot(weights, self._outputs), self._variables)
        return Nonzeros([self.inputs, weights], matrix)
