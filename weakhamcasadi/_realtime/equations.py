"""The rows, factors and verdict at one pool, in few calls. `c/equations.c` is its twin.

A re-solve's system is small, so time goes to calls rather than arithmetic. In the order of time,
SuperLU does in one call what the batches of `Condensation` do in dozens. The two give the same
step, to which tests/realtime/test_twins.py holds them.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices
from .._numerics.factors import SingularError, has_transversal, ordered_lu
from .frame import Frame, flattened
from .fronts import by_slopes, elimination_order
from .verdict import verdicts


class PoolSystem:
    """The `InPlaceSystem` of one frame. Its unknowns are the head of the pool."""

    def __init__(self, frame: Frame) -> None:
        assembly, size = by_slopes(frame.form), frame.size
        (rows, sources, weights), ends = flattened(assembly, len(frame.start))
        # The pool, the kernels' outputs, and the sizes that verdicts are given.
        self._values = np.concatenate([np.zeros(ends[-1]), frame.sizes, frame.barrier_units])
        self.pool, *outputs, _ = np.split(self._values, ends)
        self.z, self.sizes, self.pairs = self.pool[:size], frame.sizes, frame.pairs
        self._frame = frame
        self._rows = sparse.csr_matrix((weights, (rows, sources)), (size, len(self._values)))
        terms = assembly.terms
        self._kernels = [
            Bound(term.kernel.value, term.inputs, output)
            for term, output in zip(terms, outputs, strict=True)
        ]

        counts = np.cumsum([1] + [len(t.inputs) * len(t.kernel.jacobian.rows) for t in terms])
        self._nonzeros = np.ones(counts[-1])
        self._jacobians = [
            Bound(term.kernel.jacobian.function, term.inputs, nonzeros)
            for term, nonzeros in zip(terms, np.split(self._nonzeros, counts)[1:-1], strict=True)
        ]
        entries = assembly.jacobian_entries
        self._places = np.argsort(elimination_order(frame.form, entries))
        cells, cell = np.unique(
            self._places[entries.columns] * size + entries.rows, return_inverse=True
        )
        self._matrix = sparse.csc_matrix((np.ones(len(cells)), (cells % size, cells // size)))
        self._matrix.resize(size, size)
        scaled = entries.weights * frame.sizes[entries.columns]
        self._cells = sparse.csr_matrix((scaled, (cell, entries.sources)), (len(cells), counts[-1]))
        self._has_full_rank = has_transversal(self._matrix)
        self.row_scales = np.ones(size)

        inputs = [
            np.column_stack([
                part.inputs,
                ends[-1] + part.inputs[:, part.block.ny : part.block.ny + part.block.nw],
                np.full(len(part.inputs), ends[-1] + size + k),
            ])
            for k, part in enumerate(frame.form.parts)
        ] + [terms[-1].inputs]  # fmt: skip
        self._weights = np.concatenate([*(p.mesh.weights for p in frame.form.parts), [1.0]])
        self._findings = np.zeros((len(self._weights), 3))
        results = np.split(
            self._findings.ravel(), 3 * np.cumsum([len(places) for places in inputs])
        )
        self._verdicts = list(map(Bound, verdicts(frame), inputs, results))

    def residual(self) -> Floats:
        for kernel in self._kernels:
            kernel(self._values)
        residual: Floats = self._rows @ self._values
        return residual

    def factor(self) -> bool:
        for jacobian in self._jacobians:
            jacobian(self._values)
        matrix, values = self._matrix, self._cells @ self._nonzeros
        row_scales = 1 / np.bincount(matrix.indices, np.abs(values), matrix.shape[0])
        np.multiply(values, row_scales[matrix.indices], out=matrix.data)
        if not (self._has_full_rank and np.isfinite(matrix.data).all()):
            return False
        try:
            self._solve, self.row_scales = ordered_lu(matrix), row_scales
        except SingularError:
            return False
        return True

    def set_barrier(self, barrier: float) -> None:
        self.pool[self._frame.barriers] = barrier * self._frame.barrier_units

    def correction(self, residual: Floats) -> Floats:
        shares: Floats = self._solve(residual * self.row_scales).take(self._places)
        return shares

    def verdict(self) -> list[float]:
        """The objective, and measures of where kinks are loose and where H is concave."""
        for verdict in self._verdicts:
            verdict(self._values)
        found: list[float] = (self._weights @ self._findings).tolist()
        return found


class Bound:
    """A kernel whose buffers are set once: from places in an array, into `result`."""

    def __init__(self, function: ca.Function, places: Indices, result: Floats) -> None:
        self._places, self._result = places.ravel(), result
        self._arguments, self._mapped = np.empty(places.size), function.map(len(places))
        self._buffer, self._evaluate = self._mapped.buffer()
        self._buffer.set_arg(0, self._arguments.data)
        self._buffer.set_res(0, result.data)
        self._failed = self._buffer.ret

    def __call__(self, values: Floats) -> None:
        values.take(self._places, out=self._arguments, mode="clip")  # "raise" would copy
        self._evaluate()
        if self._failed():
            self._result.fill(np.nan)
