"""A nonlinear program, from Pyomo expressions to CasADi.

Each row is split into a linear part and nonlinear terms. A discretized model repeats a few
shapes of term at every point, so each shape is differentiated once and mapped over its instances.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from weakhamcasadi import ProblemError
from weakhamcasadi._arrays import Floats
from weakhamcasadi._numerics.program import Program

from .._model.tape import (
    NodeKind,
    Operation,
    body_of,
    is_free,
    is_ours,
    kind_of,
    number,
    record,
    replay,
)

_KNOWN = (NodeKind.NUMBER, NodeKind.DATA)


class ModelRow(NamedTuple):
    """lower <= body <= upper, multiplied through by `scale`. `source` is the Pyomo component."""

    lower: float | None
    body: Any
    upper: float | None
    source: Any
    scale: float = 1.0

    @classmethod
    def of(cls, constraint: Any, scale: float = 1.0) -> "ModelRow":
        try:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        except ValueError as error:
            raise ProblemError(f"In {constraint.name}: {error}") from None
        return cls(lower, body, upper, constraint, scale)


class _Terms:
    """The nonlinear terms of one shape."""

    def __init__(self) -> None:
        self.rows: list[int] = []
        self.weights: list[float] = []
        self.columns: list[list[int]] = []
        self.numbers: list[list[float]] = []


class _Summands(NamedTuple):
    """Adds weights * values[sources] into a matrix at (rows, columns)."""

    rows: Any
    columns: Any
    weights: Any
    sources: Any
    values: ca.MX


class RowProgram:
    """Minimize row 0 subject to the others. `unknown` tells variables from data.

    An Integral inside a nonlinear term becomes a variable with a row of its own, which keeps the
    Hessian sparse.
    """

    def __init__(self, rows: Sequence[ModelRow], unknown: Callable[[Any], bool] = is_free) -> None:
        self.rows: list[ModelRow] = []
        self.variables: list[Any] = []
        # The rows without an unknown that do not hold.
        self.violated: list[ModelRow] = []
        # Each Integral, with a row that holds it linearly, and its coefficient there.
        self.integrals: list[tuple[Any, int, float]] = []
        self._unknown, self._columns = unknown, dict[int, int]()
        self._linear: tuple[list[int], list[int], list[float]] = ([], [], [])
        self._terms: dict[tuple[bool, tuple[Operation, ...]], _Terms] = {}
        self._offsets: list[float] = []
        self._pending: list[Any] = []
        for row in rows:
            self._add(row)
        while self._pending:
            integral = self._pending.pop()
            self._put(len(self.rows), self._column(integral), -1.0)
            self._add(ModelRow(0, integral, 0, integral), keep=True)
        self.lower = np.array([-np.inf if r.lower is None else r.lower for r in self.rows[1:]])
        self.upper = np.array([np.inf if r.upper is None else r.upper for r in self.rows[1:]])
        self.scales = np.array([row.scale for row in self.rows], dtype=float)

    def _add(self, row: ModelRow, keep: bool = False) -> None:
        try:
            offset, varies = self._split(row.body, len(self.rows))
        except ProblemError as error:
            raise ProblemError(f"In {row.source.name}, {error}.") from None
        if varies or keep or not self.rows:
            self.rows.append(row)
            self._offsets.append(offset)
            return
        while self.integrals and self.integrals[-1][1] == len(self.rows):
            self.integrals.pop()
        if not holds(row.lower, offset, row.upper):
            self.violated.append(row)

    def _split(self, body: Any, row: int) -> tuple[float, bool]:
        offset, varies, stack = 0.0, False, [(1.0, body)]
        while stack:
            weight, node = stack.pop()
            kind = kind_of(node)
            if kind is NodeKind.VARIABLE and self._unknown(node):
                self._put(row, self._column(node), weight)
                varies = True
            elif kind is NodeKind.VARIABLE or kind in _KNOWN:
                offset += weight * number(node)
            elif kind is NodeKind.SUM:
                stack += [(weight, term) for term in node.args]
            elif kind is NodeKind.NEGATION:
                stack.append((-weight, node.args[0]))
            elif kind is NodeKind.PRODUCT and kind_of(node.args[0]) in _KNOWN:
                stack.append((weight * number(node.args[0]), node.args[1]))
            elif kind is NodeKind.PRODUCT and kind_of(node.args[1]) in _KNOWN:
                stack.append((weight * number(node.args[1]), node.args[0]))
            elif (
                kind is NodeKind.DIVISION
                and kind_of(node.args[1]) in _KNOWN
                and number(node.args[1])
            ):
                stack.append((weight / number(node.args[1]), node.args[0]))
            elif kind is NodeKind.NAMED:
                if is_ours(node):
                    self.integrals.append((node, row, weight))
                stack.append((weight, body_of(node)))
            else:
                tape = record(node, self._unknown)
                if not tape.leaves:
                    offset += weight * float(replay(tape.operations, [], tape.numbers))
                    continue
                varies = True
                if (key := (row == 0, tape.operations)) not in self._terms:
                    self._terms[key] = _Terms()
                terms = self._terms[key]
                terms.rows.append(row)
                terms.weights.append(weight)
                terms.columns.append([self._column(leaf) for leaf in tape.leaves])
                terms.numbers.append(tape.numbers)
        return offset, varies

    def _put(self, row: int, column: int, weight: float) -> None:
        self._linear[0].append(row)
        self._linear[1].append(column)
        self._linear[2].append(weight)

    def _column(self, leaf: Any) -> int:
        column = self._columns.get(id(leaf))
        if column is None:
            column = self._columns[id(leaf)] = len(self.variables)
            self.variables.append(leaf)
            if kind_of(leaf) is NodeKind.NAMED:
                self._pending.append(leaf)
        return column

    def integral_weights(self, multipliers: Floats) -> list[tuple[Any, float]]:
        """The weight of each Integral's integrand in the Lagrangian, given those of all rows."""
        weights: dict[int, list[Any]] = {}
        for integral, row, coefficient in self.integrals:
            weights.setdefault(id(integral), [integral, 0.0])[1] += coefficient * multipliers[row]
        return [(integral, float(weight)) for integral, weight in weights.values()]

    def scale_linear_rows(self, sizes: Floats) -> None:
        """Brings each to a moderate size, since a solver's tolerance on them is absolute."""
        rows, columns = (np.array(places, dtype=int) for places in self._linear[:2])
        largest = np.zeros(len(self.rows))
        np.maximum.at(largest, rows, np.abs(self._linear[2]) * sizes[columns] * self.scales[rows])
        largest[[0, *(row for terms in self._terms.values() for row in terms.rows)]] = 1
        largest[largest == 0] = 1
        self.scales *= np.clip(largest, 1, 100) / largest

    def scaled(self, sizes: Floats, lower: Floats, upper: Floats) -> Program:
        """In the variables divided by their sizes, with each row times its scale."""
        count, z = len(self.rows), ca.MX.sym("z", len(sizes))
        on_f, on_g = ca.MX.sym("on_f"), ca.MX.sym("on_g", count - 1)
        x, weights = z * ca.DM(sizes), ca.vertcat(on_f, on_g)
        rows, columns = (np.array(places, dtype=int) for places in self._linear[:2])
        slopes = np.array(self._linear[2]) * self.scales[rows] * sizes[columns]
        one, everywhere = ca.MX(1), np.arange(count)
        constant = _Summands(everywhere, 0 * everywhere, self.scales * self._offsets, 0, one)
        values = [_Summands(rows, 0 * rows, slopes, columns, z), constant]
        jacobian, hessian = [_Summands(rows, columns, slopes, 0, one)], list[_Summands]()
        for (_, operations), terms in self._terms.items():
            shares = _term_entries(operations, terms, x, weights, self.scales, sizes)
            for collected, entries in zip((values, jacobian, hessian), shares, strict=True):
                collected.append(entries)

        def part(entries: list[_Summands], first: int, last: int, width: int) -> ca.MX:
            kept = [
                _chosen(block, (block.rows >= first) & (block.rows < last), first)
                for block in entries
            ]
            return _assembled(kept, (last - first, width))

        width = len(sizes)
        triangle = [_chosen(entries, entries.rows <= entries.columns, 0) for entries in hessian]
        return Program(
            z=z,
            f=ca.densify(part(values, 0, 1, 1)),
            g=ca.densify(part(values, 1, count, 1)),
            gradient=ca.densify(part(jacobian, 0, 1, width).T),
            jacobian=part(jacobian, 1, count, width),
            weights=(on_f, on_g),
            hessian=_assembled(triangle, (width, width)),
            lower=lower / sizes,
            upper=upper / sizes,
            row_lower=self.lower * self.scales[1:],
            row_upper=self.upper * self.scales[1:],
        )


def holds(lower: float | None, found: float, upper: float | None) -> bool:
    """For a row of known numbers, to within the digits that people type."""
    margin = 1e-8 * max(1.0, abs(found))
    above, below = (
        lower is None or found >= lower - margin,
        upper is None or found <= upper + margin,
    )
    return above and below


def _term_entries(
    operations: tuple[Operation, ...],
    terms: _Terms,
    x: ca.MX,
    multipliers: ca.MX,
    scales: Floats,
    sizes: Floats,
) -> tuple[_Summands, _Summands, _Summands]:
    """The terms' shares of the rows, of the Jacobian and of the Hessian."""
    rows, columns = np.array(terms.rows), np.array(terms.columns)
    count, width = columns.shape
    weights = np.array(terms.weights) * scales[rows]
    leaves, numbers = ca.SX.sym("leaf", width), ca.SX.sym("number", len(terms.numbers[0]))
    term = replay(operations, leaves.nonzeros(), numbers.nonzeros(), guarded=True)
    second, first = ca.hessian(term, leaves)
    arguments = [
        ca.reshape(x[columns.ravel().tolist()], width, count),
        ca.reshape(ca.DM(np.ravel(terms.numbers).tolist()), numbers.numel(), count),
    ]

    def mapped(output: ca.SX) -> ca.MX:
        return ca.Function("term", [leaves, numbers], [output]).map(count)(*arguments)

    def entries(at: Any, by: Any, scaled: Floats, values: ca.MX) -> _Summands:
        at, by, scaled = (array.ravel() for array in np.broadcast_arrays(at, by, scaled))
        return _Summands(at, by, scaled, np.arange(len(at)), ca.vec(values))

    left, right = (columns[:, np.array(side, int)] for side in second.sparsity().get_triplet())
    curvature = ca.MX(0, 1)
    if second.nnz():
        spread = ca.repmat(ca.vec(multipliers[rows.tolist()]).T, second.nnz(), 1)
        curvature = mapped(ca.vcat(second.nonzeros())) * spread
    return (
        entries(rows, 0, weights, mapped(ca.densify(term))),
        entries(
            rows[:, None], columns, weights[:, None] * sizes[columns], mapped(ca.densify(first))
        ),
        entries(left, right, weights[:, None] * sizes[left] * sizes[right], curvature),
    )


def _chosen(entries: _Summands, mask: Any, first_row: int) -> _Summands:
    rows, columns, weights, sources = (array[mask] for array in np.broadcast_arrays(*entries[:4]))
    return _Summands(rows - first_row, columns, weights, sources, entries.values)


def _assembled(parts: list[_Summands], shape: tuple[int, int]) -> ca.MX:
    parts = [part for part in parts if len(part.rows)]
    if not parts:
        return ca.MX(*shape)
    starts = np.cumsum([0, *(part.values.numel() for part in parts)])
    places = np.concatenate([part.columns * shape[0] + part.rows for part in parts])
    sources = np.concatenate([part.sources + k for part, k in zip(parts, starts, strict=False)])
    nonzeros, targets = np.unique(places, return_inverse=True)
    weights = np.concatenate([part.weights for part in parts])
    gather = sparse.csc_matrix((weights, (targets, sources)), (len(nonzeros), starts[-1]))
    columns, rows = np.divmod(nonzeros, shape[0])
    pattern = ca.Sparsity.triplet(*shape, rows.tolist(), columns.tolist())
    layout = ca.Sparsity(*gather.shape, gather.indptr.tolist(), gather.indices.tolist())
    values = ca.mtimes(
        ca.DM(layout, gather.data.tolist()), ca.vcat([part.values for part in parts])
    )
    return ca.sparsity_cast(ca.densify(values), pattern)
