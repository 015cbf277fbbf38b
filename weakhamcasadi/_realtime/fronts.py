"""Plans the elimination that the generated C carries out, as a sequence of small dense fronts.

A front eliminates its first `pivots` columns, choosing pivots among its first `candidates` rows,
and hands what remains to a later front:

                 pivots | rest
    candidates [inverse |      ]
               [        | Schur]      -> added into the front that next needs any of it
         other [        | Schur]

The quick plan takes w at each point, then Y in each element, then the band, node by node. The
safe plan takes each element whole with its left node, so it can pivot across them, which
bang-bang controls and state constraints need. A static goes with the last node that it touches.

This is a twin of `_numerics/condensation.py`, since the C may call neither LAPACK nor SuperLU.
tests/realtime/test_twins.py holds it to the same steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Indices, counted_up
from .._elements.assembly import Assembly, Entries, Scatter, Term
from .._elements.weak_form import WeakForm

# Columns are padded to a multiple of this, which c/fronts.c takes in one vector instruction.
LANES = 4
_NONE = np.zeros(0, dtype=int)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def by_slopes(form: WeakForm) -> Assembly:
    """The weak form's rows, combined so that each rate enters one of them and not s + 1.

    With p the polynomial through the left node and the points, they say p' = h F at each point
    and y_right = p(1). Under an adjoint tableau p meets the right node, and y_left = p(0).
    The roots and Newton's steps are the same.
    """
    index, linear, terms = np.arange(form.size), [], []
    for part in form.parts:
        mesh, ny, nw = part.mesh, part.block.ny, part.block.nw
        nodes, points = part.at_nodes(index), part.at_points(index)
        node_rows = part.at_elements(index)
        for rule, elements, inner in mesh.groups:
            left, right = (nodes[mesh.left_node[elements, None] + side] for side in (0, 1))
            direct = rule.direct_count(ny, part.block.adjoint_count)
            for y, values, other, slope, reach in (
                (slice(direct), [left, points[inner, :ny]], right, rule.slope, rule.end),
                (
                    slice(direct, ny),
                    [points[inner, :ny], right],
                    left,
                    rule.adjoint_slope,
                    rule.adjoint_start,
                ),
            ):
                through, rows = np.concatenate(values, 1)[..., y], node_rows[elements, None, y]
                linear += [(rows, other[..., y], np.ones(1)), (rows, through, -reach[:, None])]
                linear.append((points[inner, None, y], through[:, None], slope[..., None]))
        outputs = np.arange(mesh.point_count * part.block.kernel.output_count)
        rates, held, integrands = np.hsplit(outputs.reshape(mesh.point_count, -1), [ny, ny + nw])
        scatter = [
            (points[:, :ny], rates, -mesh.width[mesh.element_of_point, None]),
            (points[:, ny:], held, np.ones(1)),
            (part.integral_rows[mesh.segment_of_point], integrands, mesh.weights[:, None]),
        ]
        terms.append(Term(part.block.kernel, part.inputs, Scatter.of(scatter)))
    return Assembly((form.size, form.size), Scatter.of(linear), [*terms, form.assembly.terms[-1]])


class Front(NamedTuple):
    rows: Indices
    columns: Indices
    pivots: int
    candidates: int
    # Whether rows that could give a better pivot are barred, so that growth must be watched.
    guarded: bool
    children: list[int]
    # Where its numbers start, stored by columns of `stride` entries.
    offset: int

    @property
    def stride(self) -> int:
        return padded(len(self.rows))


class Plan:
    """`cells` has the place of each of the Jacobian's entries among the fronts' numbers."""

    def __init__(self, form: WeakForm, entries: Entries, *, quick: bool) -> None:
        self._form, self._rows, self._columns = form, entries.rows, entries.columns
        self._by_row, self._by_column = _Lookup(self._rows), _Lookup(self._columns)
        self.fronts: list[Front] = []
        self.cells = np.full(len(self._rows), -1)
        self.storage = 0
        # The fronts whose remainder no other has taken yet, with its rows and columns.
        self._open: dict[int, tuple[set[int], set[int]]] = {}
        stage, self._ready = _stages(form, entries, quick)
        by_stage, delayed = _Lookup(stage[: form.reduced_size]), _NONE
        for node, (points, ny) in enumerate(self._points_after_nodes()):
            if quick and points.size:
                for w in points[:, ny:] if points.shape[1] > ny else ():
                    self._add(w, w, guarded=True)
                # Variable by variable, which keeps the model's own zeros in blocks.
                self._add(points[:, :ny].T.ravel(), points[:, :ny].T.ravel(), guarded=True)
            inner = _NONE if quick else points.T[::-1].ravel()
            pivots = np.concatenate([delayed, inner, by_stage(np.array([node]))])
            candidates = self._candidates(pivots, node)
            delayed = pivots if len(candidates) < len(pivots) else _NONE
            if not delayed.size:
                self._add(pivots, candidates, guarded=quick)
        # Only a matrix that is singular by its pattern leaves columns over.
        self.complete = not delayed.size

    def _points_after_nodes(self) -> Iterator[tuple[Indices, int]]:
        """For each node, the places of the points of the element that it starts, if any."""
        for part in self._form.parts:
            mesh, places = part.mesh, part.at_points(np.arange(self._form.size))
            starting = dict(
                zip(mesh.left_node, np.split(places, mesh.first_point[1:]), strict=True)
            )
            for node in range(mesh.node_count):
                yield starting.get(node, places[:0]), part.block.ny

    def _candidates(self, pivots: Indices, node: int) -> Indices:
        entries, wanted = self._by_column(pivots), set(pivots.tolist())
        rows = set(self._rows[entries[self.cells[entries] < 0]].tolist())
        for open_rows, open_columns in self._open.values():
            if not wanted.isdisjoint(open_columns):
                rows |= open_rows
        found = np.array(sorted(rows), dtype=int)
        return found[self._ready[found] <= node]

    def _add(self, pivots: Indices, candidates: Indices, *, guarded: bool) -> None:
        entries = np.union1d(self._by_column(pivots), self._by_row(candidates))
        entries = entries[self.cells[entries] < 0]
        first_rows, first_columns = set(candidates.tolist()), set(pivots.tolist())
        rows, columns = set(self._rows[entries].tolist()), set(self._columns[entries].tolist())
        children = [
            k
            for k, (open_rows, open_columns) in self._open.items()
            if not (first_rows.isdisjoint(open_rows) and first_columns.isdisjoint(open_columns))
        ]
        for open_rows, open_columns in map(self._open.pop, children):
            rows, columns = rows | open_rows, columns | open_columns
        front = Front(
            np.array([*candidates, *sorted(rows - first_rows)], dtype=int),
            np.array([*pivots, *sorted(columns - first_columns)], dtype=int),
            len(pivots),
            len(candidates),
            guarded,
            children,
            self.storage,
        )
        self.cells[entries] = (
            front.offset
            + places_in(front.columns, self._columns[entries]) * front.stride
            + places_in(front.rows, self._rows[entries])
        )
        left = set(front.rows[front.pivots :].tolist()), set(front.columns[front.pivots :].tolist())
        if all(left):
            self._open[len(self.fronts)] = left
        self.fronts.append(front)
        self.storage += front.stride * len(front.columns)


def elimination_order(form: WeakForm, entries: Entries) -> Indices:
    """The columns as the quick plan takes them: in each element w, then Y, then the left node."""
    rank = np.full(form.size, 2)
    for part in form.parts:
        part.at_points(rank)[:] = np.arange(part.block.ny + part.block.nw) < part.block.ny
    return np.lexsort([rank, _stages(form, entries, quick=True)[0]])


def _stages(form: WeakForm, entries: Entries, quick: bool) -> tuple[Indices, Indices]:
    """The node at which each column goes, and that from which each row may give a pivot."""
    rows, columns = entries.rows, entries.columns
    stage, nodes = np.full(form.size, -1), 0
    for part in form.parts:
        part.at_nodes(stage)[:] = nodes + np.arange(part.mesh.node_count)[:, None]
        part.at_points(stage)[:] = nodes + part.mesh.left_node[part.mesh.element_of_point, None]
        nodes += part.mesh.node_count
    # A row that integrates over many elements would fill the band, so it waits for the last.
    ready = np.full(form.size, -1)
    np.maximum.at(ready, rows, np.where(columns >= form.reduced_size, stage[columns], -1))
    for _ in range(2):
        last, unplaced = np.full(form.size, -1), stage[columns] < 0
        np.maximum.at(last, rows, stage[columns])
        np.maximum.at(stage, columns[unplaced], last[rows[unplaced]])
    stage[stage < 0] = nodes - 1
    # A multiplier may have its only pivot in such a row, as when burnt fuel ends a stage. So
    # it waits too: in the quick plan only if it belongs to the end of a phase.
    statics = stage[form.statics]
    ends = np.cumsum([part.mesh.node_count for part in form.parts]) - 1
    waiting = np.isin(statics, ends) if quick else statics > 0
    statics[waiting] = np.maximum(statics[waiting], ready[form.statics].max(initial=0))
    return stage, ready


def places_in(labels: Indices, wanted: Indices) -> Indices:
    order = np.argsort(labels)
    return order[np.searchsorted(labels, wanted, sorter=order)]


class _Lookup:
    """The places at which an array has any of some values."""

    def __init__(self, values: Indices) -> None:
        self._order = np.argsort(values, kind="stable")
        self._sorted = values[self._order]

    def __call__(self, wanted: Indices) -> Indices:
        firsts, ends = np.searchsorted(self._sorted, [wanted, wanted + 1])
        return self._order[np.repeat(firsts, ends - firsts) + counted_up(ends - firsts)]
