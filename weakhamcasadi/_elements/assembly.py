"""A large sparse function made of small kernels, with exact derivatives, in NumPy or CasADi.

    F(z) = linear part + the sum over terms of scatter(kernel(gather([z, data])))

Every sparse matrix here is a fixed linear map of the kernels' own nonzeros, so a new mesh costs
index arithmetic and no differentiation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices, counted_up, summed
from .._kernels import Kernel, Nonzeros, evaluate


class Scatter(NamedTuple):
    """result[rows] += weights * vector[sources]"""

    rows: Indices
    sources: Indices
    weights: Floats

    @classmethod
    def of(cls, parts: Sequence[tuple[Any, Any, Any]]) -> "Scatter":
        """From (rows, sources, weights) that broadcast together. Row -1 is thrown away."""
        shapes = [np.broadcast(*part).shape for part in parts]
        ends = np.cumsum([0] + [math.prod(shape) for shape in shapes]).tolist()
        flat = np.empty(ends[-1], dtype=int), np.empty(ends[-1], dtype=int), np.empty(ends[-1])
        for k, (part, shape) in enumerate(zip(parts, shapes, strict=True)):
            for target, values in zip(flat, part, strict=True):
                target[ends[k] : ends[k + 1]].reshape(shape)[...] = values
        kept = flat[0] >= 0
        return cls(flat[0][kept], flat[1][kept], flat[2][kept])

    def __call__(self, vector: Floats, size: int) -> Floats:
        return summed(self.rows, self.weights * vector[self.sources], size)

    def symbolic(self, vector: ca.MX, size: int) -> ca.MX:
        pattern, places = _compressed(self.rows, self.sources, (size, vector.numel()))
        matrix = ca.DM(pattern, np.bincount(places, self.weights).tolist() or 0)
        product = ca.mtimes(matrix, vector)
        return product if product.is_dense() else ca.densify(product)


class Term(NamedTuple):
    """A kernel at many points. `inputs` is (points, kernel inputs), pointing into [z, data]."""

    kernel: Kernel
    inputs: Indices
    # From the kernel's outputs, point after point, to the rows of F.
    scatter: Scatter


class Entries(NamedTuple):
    """matrix[rows, columns] += weights * nonzeros[sources]"""

    rows: Indices
    columns: Indices
    sources: Indices
    weights: Floats

    def matrix(self, nonzeros: Floats, shape: tuple[int, int]) -> sparse.csc_matrix:
        values = self.weights * nonzeros[self.sources]
        return sparse.csc_matrix((values, (self.rows, self.columns)), shape=shape)

    def symbolic(self, nonzeros: ca.MX, shape: tuple[int, int]) -> ca.MX:
        pattern, places = _compressed(self.rows, self.columns, shape)
        values = Scatter(places, self.sources, self.weights).symbolic(nonzeros, pattern.nnz())
        return ca.sparsity_cast(values, pattern)

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(*(field[kept] for field in self))


def _compressed(
    rows: Indices, columns: Indices, shape: tuple[int, int]
) -> tuple[ca.Sparsity, Indices]:
    """The pattern of these entries, and each entry's place among its nonzeros."""
    cells, places = np.unique(columns * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(cells, np.arange(shape[1] + 1) * shape[0])
    return ca.Sparsity(*shape, starts.tolist(), (cells % max(shape[0], 1)).tolist()), places


@dataclass(frozen=True, eq=False)
class Assembly:
    """F from z, of shape (rows, unknowns). `pool` is always [z, data]."""

    shape: tuple[int, int]
    linear: Scatter
    terms: list[Term]

    def value(self, pool: Floats) -> Floats:
        parts = [self.linear(pool, self.shape[0])]
        for kernel, inputs, scatter in self.terms:
            parts.append(scatter(evaluate(kernel.value, pool[inputs]).ravel(), self.shape[0]))
        return np.sum(parts, axis=0)

    def jacobian(self, pool: Floats) -> sparse.csc_matrix:
        nonzeros = [
            evaluate(t.kernel.jacobian.function, pool[t.inputs]).ravel() for t in self.terms
        ]
        return self.jacobian_entries.matrix(np.concatenate([[1.0], *nonzeros]), self.shape)

    def hessian(self, pool: Floats, multipliers: Floats) -> sparse.csc_matrix:
        """Of multipliers · F."""
        nonzeros = []
        for term in self.terms:
            weights = _gather(term)(multipliers, len(term.inputs) * term.kernel.output_count)
            nonzeros.append(
                evaluate(term.kernel.hessian.function, pool[term.inputs], weights).ravel()
            )
        return self.hessian_entries.matrix(np.concatenate(nonzeros), (self.shape[1],) * 2)

    @cached_property
    def jacobian_entries(self) -> Entries:
        """Over the nonzeros [1, each term's Jacobian at each point]."""
        linear = self.linear
        parts = [(linear.rows, linear.sources, np.zeros_like(linear.rows), linear.weights)]
        offset = 1
        for kernel, inputs, scatter in self.terms:
            pattern = kernel.jacobian
            by_output = np.argsort(pattern.rows, kind="stable")
            counts = np.bincount(pattern.rows, minlength=kernel.output_count)
            point, output = np.divmod(scatter.sources, kernel.output_count)
            entry = np.repeat(np.arange(len(output)), counts[output])
            first = (np.cumsum(counts) - counts)[output[entry]]
            nonzero, point = by_output[first + counted_up(counts[output])], point[entry]
            columns = inputs[point, pattern.columns[nonzero]]
            sources = offset + point * len(by_output) + nonzero
            parts.append((scatter.rows[entry], columns, sources, scatter.weights[entry]))
            offset += len(inputs) * len(by_output)
        entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        return entries.where(entries.columns < self.shape[1])

    @cached_property
    def hessian_entries(self) -> Entries:
        """Over the nonzeros of each term's Hessian at each point. Both triangles."""
        rows = np.concatenate([t.inputs[:, t.kernel.hessian.rows].ravel() for t in self.terms])
        columns = np.concatenate(
            [t.inputs[:, t.kernel.hessian.columns].ravel() for t in self.terms]
        )
        entries = Entries(rows, columns, np.arange(len(rows)), np.ones(len(rows)))
        return entries.where(np.maximum(rows, columns) < self.shape[1])


def _gather(term: Term) -> Scatter:
    """The transpose of a term's scatter: from the rows of F back to its kernel's outputs."""
    return Scatter(term.scatter.sources, term.scatter.rows, term.scatter.weights)


def _by_points(vector: ca.MX, count: int) -> ca.MX:
    return vector if count == 1 and vector.is_column() else ca.reshape(vector, -1, count)


class Symbolic:
    """An assembly as CasADi MX, at the given z and data."""

    def __init__(self, assembly: Assembly, z: ca.MX, data: Floats) -> None:
        self._assembly, self._z = assembly, z
        pool = ca.vertcat(z, ca.DM(data.tolist()))
        self._arguments = [
            _by_points(pool[term.inputs.ravel().tolist()], len(term.inputs))
            for term in assembly.terms
        ]

    def value(self) -> ca.MX:
        assembly = self._assembly
        parts, offset = [assembly.linear], assembly.shape[1]
        for kernel, inputs, scatter in assembly.terms:
            parts.append(scatter._replace(sources=scatter.sources + offset))
            offset += len(inputs) * kernel.output_count
        outputs = [self._mapped(k, term.kernel.value) for k, term in enumerate(assembly.terms)]
        whole = Scatter(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.symbolic(ca.vcat([self._z, *outputs]), assembly.shape[0])

    def jacobian_nonzeros(self) -> ca.MX:
        """The vector that `Assembly.jacobian_entries` draws on."""
        patterns = [term.kernel.jacobian for term in self._assembly.terms]
        return ca.vcat([ca.MX(1), *(self._mapped(k, p.function) for k, p in enumerate(patterns))])

    def jacobian(self) -> ca.MX:
        return self._assembly.jacobian_entries.symbolic(
            self.jacobian_nonzeros(), self._assembly.shape
        )

    def hessian_nonzeros(self, multipliers: ca.MX) -> ca.MX:
        """The vector that `Assembly.hessian_entries` draws on."""
        nonzeros = [ca.MX(0, 1)]
        for k, term in enumerate(self._assembly.terms):
            pattern: Nonzeros = term.kernel.hessian
            if len(pattern.rows):
                count = len(term.inputs)
                weights = _gather(term).symbolic(multipliers, term.kernel.output_count * count)
                nonzeros.append(self._mapped(k, pattern.function, _by_points(weights, count)))
        return ca.vcat(nonzeros)

    def _mapped(self, term: int, function: ca.Function, *more: ca.MX) -> ca.MX:
        argument = self._arguments[term]
        if (count := argument.size2()) == 1:
            return function.call([argument, *more])[0]
        return ca.vec(function.map(count).call([argument, *more])[0])
