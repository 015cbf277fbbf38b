"""Solves the reduced system: a band in time, with a border for what reaches across it.

[ x x         | x ]      Statics that touch only nearby nodes (the multiplier of one sample,
[ x x x       | x ]      the length of a short segment) are sorted into the band. Only those
[   x x x     | x ]      that reach far, such as a final time, are left for the border.
[     x x x   | x ]
[ ------------+-- ]
[ x x x x x x | x ]
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._arrays import Floats, Indices, largest, summed
from .factors import SingularError, Solve, dense_lu, sparse_lu

# Below this size one dense LU is quicker than sorting a band.
_DENSE_SIZE = 160
# A static that touches nodes further apart than this goes to the border.
_REACH = 4.0
# A band or border that fills more than this many times the nonzeros loses to sparse LU.
_MOST_FILL = 30
# The band alone is singular in any minimum-time problem. Its pivots are kept this large, and
# iterative refinement removes the effect.
_LEAST_PIVOT = 1e-8


class Pattern:
    """Entries at (rows, columns), repeats adding up. `positions` gives each node column's time.

    The remaining columns are the statics, each of which has the row of the same number.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int, positions: Floats) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        self.banded = False
        if size > _DENSE_SIZE:
            self._sort(positions)

    def factor(self, values: Floats, damping: float = 0.0) -> Solve:
        """The values should be scaled, so that each row's sum of magnitudes is near 1."""
        size = self.size
        if size <= _DENSE_SIZE and not damping:
            matrix = summed(self.columns * size + self.rows, values, size * size)
            return dense_lu(matrix.reshape(size, size).T)
        if self.banded and not damping:
            try:
                return self._bordered_band(values)
            except SingularError:
                pass
        matrix = sparse.csc_matrix((values, (self.rows, self.columns)), (size, size))
        return sparse_lu(matrix, damping)

    def _sort(self, positions: Floats) -> None:
        size, nodes = self.size, len(positions)
        place = np.concatenate([positions, np.full(size - nodes, np.nan)])
        far = np.zeros(size, dtype=bool)
        # Statics take their place from nodes, then from statics that have one.
        for _ in range(3):
            low, high = _extent(self.rows, place[self.columns], size)
            row_place = (low + high) / 2
            row_place[far] = np.nan
            if not (np.isnan(place) & ~far).any():
                break
            static = self.columns >= nodes
            first, last = _extent(self.columns[static], row_place[self.rows[static]], size)
            low, high = np.fmin(low, first)[nodes:], np.fmax(high, last)[nodes:]
            far[nodes:] |= high - low > _REACH
            place[nodes:] = np.where(far[nodes:], np.nan, (low + high) / 2)
        row_place[nodes:] = place[nodes:]
        # NaN sorts last, which is where the border belongs.
        self.row_order = np.argsort(np.nan_to_num(row_place, nan=np.inf), kind="stable")
        self.column_order = np.argsort(place, kind="stable")
        self.inner = inner = int(np.isfinite(place).sum())
        rows, columns = (
            np.argsort(self.row_order)[self.rows],
            np.argsort(self.column_order)[self.columns],
        )
        in_band = (rows < inner) & (columns < inner)
        offsets = (rows - columns)[in_band]
        self.below, self.above = max(int(offsets.max()), 0), max(int(-offsets.min()), 0)
        self.height = 2 * self.below + self.above + 1
        border = size - inner
        self.banded = (self.height + 2 * border) * size <= _MOST_FILL * len(rows)
        # One array holds LAPACK's band storage, then the border's columns, then its rows.
        in_storage = columns * self.height + self.below + self.above + rows - columns
        in_columns = (columns - inner) * inner + rows
        in_rows = border * inner + (rows - inner) * size + columns
        in_border = self.height * inner + np.where(rows < inner, in_columns, in_rows)
        self.cells = np.where(in_band, in_storage, in_border)

    def _bordered_band(self, values: Floats) -> Solve:
        size, inner, border = self.size, self.inner, self.size - self.inner
        ends = np.cumsum([self.height * inner, border * inner, border * size])
        band, right, bottom = np.split(summed(self.cells, values, ends[-1]), ends[:2])
        widths = self.below, self.above
        factors, pivots, _ = lapack.dgbtrf(band.reshape(inner, -1).T, *widths, overwrite_ab=True)
        diagonal = factors[sum(widths)]
        weak = np.abs(diagonal) < _LEAST_PIVOT
        diagonal[weak] = _LEAST_PIVOT

        def in_band(rhs: Floats) -> Floats:
            solved: Floats = lapack.dgbtrs(factors, *widths, rhs, pivots)[0]
            return solved

        if border:
            bottom = bottom.reshape(border, size)
            response = in_band(right.reshape(border, inner).T)
            in_border = dense_lu(bottom[:, inner:] - bottom[:, :inner] @ response)

        def once(rhs: Floats) -> Floats:
            ordered = rhs[self.row_order]
            ordered[:inner] = in_band(ordered[:inner])
            if border:
                ordered[inner:] = in_border(ordered[inner:] - bottom[:, :inner] @ ordered[:inner])
                ordered[:inner] -= response @ ordered[inner:]
            solution = np.empty(size)
            solution[self.column_order] = ordered
            return solution

        if not (border or weak.any()):
            return once

        product = sparse.coo_array((values, (self.rows, self.columns)), (size, size)).dot

        def refined(rhs: Floats) -> Floats:
            solution = once(rhs)
            return solution + once(rhs - product(solution))

        trial = np.cos(np.arange(size))
        if not largest(refined(product(trial)) - trial) < 1e-6:
            raise SingularError
        return refined


def _extent(groups: Indices, values: Floats, size: int) -> tuple[Floats, Floats]:
    """The least and greatest value in each group, NaN aside; NaN where there is none."""
    placed = ~np.isnan(values)
    groups, values = groups[placed], values[placed]
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(low, groups, values)
    np.maximum.at(high, groups, values)
    empty = low > high
    low[empty] = high[empty] = np.nan
    return low, high
