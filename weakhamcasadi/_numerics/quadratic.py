"""Solves a sparse quadratic program in a bounded number of steps.

    minimize  ½ v' H v + c' v    subject to    r = A v + b = 0 in some rows, and r <= 0 in the rest

Every step solves (H + ρ I + A' W A) δv = -(H v + c + A' y + A' W e), and then δy = W (e + A δv),
for a diagonal W. That is Newton's step on the KKT system with a proximal term on both sides, so
dependent rows and flat directions do no harm, and repeating the step removes the term's error.
The matrix is positive definite just if H is so along the rows that W holds. With the variables in
the order of time it is banded, and its Cholesky factor does the work of a Riccati recursion.

A primal-dual active-set method goes first, from the rows that are active at v = 0. If its sets do
not settle, Mehrotra's predictor and corrector take over.

`_realtime/c/quadratic.c` is its twin, and tests/realtime/test_step.py holds the two together.
"""

from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._arrays import Floats, Mask, largest
from .newton import FRACTION_TO_BOUNDARY

# All of these are in scaled units, where curvatures and the rows' slopes are near 1.
# The weight of an active row, and ρ, which has to outweigh the rounding of that weight.
PENALTY, PROXIMAL = 1e7, 1e-8
# What may be left of the residuals, and of y σ, whose root is the error of a weakly active row.
QP_TOL, QP_GAP = 1e-10, 1e-14
# At a degenerate vertex the multipliers creep, and the rows stall. This much is then left of them.
QP_STALLED = 1e-7
# A row this near its limit counts as on it, until a second step has removed the proximal error.
NEAR_LIMIT = 1e-5
# Sets are cycling once so many have changed no fewer rows than an earlier one did.
MOST_SETBACKS = 3
# These bound the time. Either method usually needs a quarter of its steps.
MOST_SET_STEPS, MOST_BARRIER_STEPS = 20, 50
# A variable's scale moves from its typical size towards unit curvature, by at most this factor.
# It then grows until the cost or an equality feels it fully, but not enough to magnify rounding.
# So a disturbance that was nearly 0 in the first solution still has a scale that suits it.
MOST_RESCALING, MOST_GROWTH_OF_SCALE = 30.0, 1e4
# A linear cost is scaled as if it curved by this share of its slope.
LEAST_CURVATURE = 1e-3
# H is convexified by twice the least of so many multiples of I, each 4 times the last, that serves.
LEAST_DAMPING_SHIFT, MOST_SHIFTS = 1e-3, 12


class QpStatus(IntEnum):
    SOLVED = 0
    NOT_CONVEX = 1
    INFEASIBLE = 2
    UNSOLVED = 3


class QuadraticProgram:
    """`sizes` are typical of v. After `solve`, read `solution` and `iterations`."""

    def __init__(
        self,
        hessian: sparse.csr_matrix,
        gradient: Floats,
        rows: sparse.csr_matrix,
        constants: Floats,
        equality: Mask,
        sizes: Floats,
    ) -> None:
        curvature = np.abs(hessian.diagonal()) * sizes**2
        self._unit = max(curvature.mean(), LEAST_CURVATURE * largest(gradient * sizes)) or 1.0
        ratios = np.where(curvature > 0, np.sqrt(np.sqrt(self._unit / curvature)), 1)
        ratios = np.clip(ratios, 1 / MOST_RESCALING, MOST_RESCALING)
        ties = rows[equality & (np.diff(rows.indptr) > 1)]
        felt = np.maximum(np.sqrt(curvature / self._unit) * ratios, _shares(ties, sizes * ratios))
        growth = np.where(felt > 0, np.clip(1 / felt, 1, MOST_GROWTH_OF_SCALE), 1)
        self._scales = sizes * ratios * growth
        columns = sparse.diags(self._scales)
        self._h = columns @ hessian @ columns / self._unit
        self._c, rows = gradient * self._scales / self._unit, rows @ columns
        # A row with hardly any slope is sized by its distance from the limit.
        slopes = abs(rows).max(axis=1).toarray().ravel()
        row_sizes = np.maximum(slopes, np.where(equality, 0, -constants))
        self._row_sizes = np.where(row_sizes > 0, row_sizes, 1)
        self._a = sparse.csr_matrix(sparse.diags(1 / self._row_sizes) @ rows)
        self._transposed, self._b = self._a.T.tocsr(), constants / self._row_sizes
        self._equality, self._identity = equality, sparse.identity(len(sizes), format="csr")
        self.iterations = 0

    @property
    def solution(self) -> tuple[Floats, Floats, Floats]:
        """v, the multipliers y and the rows r, unscaled."""
        sizes = self._row_sizes
        return self._v * self._scales, self._y * self._unit / sizes, self._r * sizes

    def solve(self) -> QpStatus:
        status = self._by_active_sets()
        return self._by_barrier() if status == QpStatus.UNSOLVED else status

    def convexify(self) -> None:
        """Adds to H what makes it convex along the equalities."""
        given, shift = self._h, 0.0
        for _ in range(MOST_SHIFTS):
            if self._factor(np.where(self._equality, PENALTY, 0.0)):
                break
            shift = 4 * shift or LEAST_DAMPING_SHIFT
            self._h = given + shift * self._identity
        self._h = given + 2 * shift * self._identity

    def _by_active_sets(self) -> QpStatus:
        self._v, self._r = np.zeros(len(self._c)), self._b.copy()
        active = self._equality | (self._b > -NEAR_LIMIT)
        changed, fewest, setbacks = 1, len(active) + 1, 0
        settled = False  # whether the set has passed the narrow margin
        for _ in range(MOST_SET_STEPS):
            if changed:
                if not self._factor(np.where(active, PENALTY, 0.0)):
                    return QpStatus.NOT_CONVEX
                self._y: Floats = np.zeros(len(active))
            dual, error = self._dual(), self._r * active
            if (
                settled
                and not changed
                and self._is_stationary(dual)
                and self._miss(error) <= QP_TOL
            ):
                return QpStatus.SOLVED
            self._move(1.0, *self._newton(dual, error))
            margin = NEAR_LIMIT if changed else QP_TOL
            wanted = self._equality | np.where(active, self._y > -margin, self._r > margin)
            settled = not changed
            active, changed = wanted, int((wanted != active).sum())
            if changed:
                fewest, setbacks = min(fewest, changed), setbacks + (changed >= fewest)
            if setbacks == MOST_SETBACKS:
                break
        return QpStatus.UNSOLVED

    def _by_barrier(self) -> QpStatus:
        """r + σ = 0 and y σ = τ in the inequalities. Without δσ, 1 / W = σ / y + 1 / PENALTY."""
        below = ~self._equality
        self._v, self._r = np.zeros(len(self._c)), self._b.copy()
        self._y = np.where(below, max(1.0, largest(self._c)), 0.0)
        sigma, miss = below * np.maximum(np.abs(self._b), 1), np.inf
        for _ in range(MOST_BARRIER_STEPS):
            y, dual, error = np.where(below, self._y, 1), self._dual(), self._r + sigma
            products, before, miss = y * sigma, miss, self._miss(error)
            feasible = miss <= (QP_STALLED if miss > before / 2 else QP_TOL)
            if feasible and self._is_stationary(dual) and largest(products) <= QP_GAP * self._force:
                return QpStatus.SOLVED
            if not self._factor(1 / (sigma / y + 1 / PENALTY)):
                return QpStatus.NOT_CONVEX
            target = products
            for corrector in (False, True):
                dv, dy, dr = self._newton(dual, error - target / y)
                d_sigma, most = -(target + sigma * dy) / y, FRACTION_TO_BOUNDARY if corrector else 1
                falls = np.append(-dy[below] / y[below], -d_sigma[below] / sigma[below])
                share = most / falls.max(initial=most)
                if not corrector and below.any():
                    gap, left = products.sum(), (y + share * dy) @ (sigma + share * d_sigma)
                    barrier = max((left / gap) ** 3 * gap / below.sum(), QP_GAP / 10)
                    target = products + share * dy * d_sigma - barrier * below
            self._move(share, dv, dy, dr)
            sigma = sigma + share * d_sigma
        return QpStatus.INFEASIBLE if miss > QP_STALLED else QpStatus.UNSOLVED

    def _factor(self, weights: Floats) -> bool:
        """Without pivoting, so that the pivots' signs tell whether the matrix is definite."""
        self.iterations += 1
        self._weights = weights
        held = self._transposed @ sparse.diags(weights) @ self._a
        matrix = sparse.csc_matrix(self._h + PROXIMAL * self._identity + held)
        try:
            self._factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool((self._factors.U.diagonal() > 0).all())

    def _dual(self) -> Floats:
        dual: Floats = self._h @ self._v + self._c + self._transposed @ self._y
        return dual

    def _newton(self, dual: Floats, error: Floats) -> tuple[Floats, Floats, Floats]:
        dv = -self._factors.solve(dual + self._transposed @ (self._weights * error))
        dr = self._a @ dv
        return dv, self._weights * (error + dr), dr

    def _move(self, share: float, dv: Floats, dy: Floats, dr: Floats) -> None:
        self._v, self._y, self._r = self._v + share * dv, self._y + share * dy, self._r + share * dr

    @property
    def _force(self) -> float:
        return max(1.0, largest(self._y), largest(self._c))

    def _is_stationary(self, dual: Floats) -> bool:
        return largest(dual) <= QP_TOL * self._force

    def _miss(self, error: Floats) -> float:
        return largest(error) / max(1.0, largest(self._v))


def _shares(rows: sparse.csr_matrix, scales: Floats) -> Floats:
    """For each variable, the most that its scaled slope is of the largest in the same row."""
    slopes, shares = np.abs(rows.data) * scales[rows.indices], np.zeros(len(scales))
    if slopes.size:
        tops = np.repeat(np.maximum.reduceat(slopes, rows.indptr[:-1]), np.diff(rows.indptr))
        np.maximum.at(shares, rows.indices, slopes / tops)
    return shares
