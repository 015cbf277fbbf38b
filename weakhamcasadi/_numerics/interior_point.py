"""Minimizes a nonlinear program without IPOPT: by Newton on its KKT conditions.

It has no merit function, so it finds the stationary point nearest to the start. The inertia test
then says whether that is a minimum.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from .._arrays import Floats
from .barrier import LAST_BARRIER, follow_barrier
from .factors import least_squares_multipliers, sparse_lu
from .inertia import FLAT, negative_curvature
from .monitor import Monitor
from .newton import DivergenceError, SquareSystem, newton_or_continuation
from .program import DualValues, Program

# The barrier to start from. Its square root is how far each slack is pushed from its bound: a
# tenth of its size at a guess, and too little to change what is active where multipliers are given.
_COLD_BARRIER, _WARM_BARRIER = 1e-2, 1e-6
# Of the last step. Newton converges quadratically, so what remains after it is rounding.
_TOL = 1e-10


def by_newton(
    program: Program, start: Floats, monitor: Monitor, multipliers: DualValues | None = None
) -> tuple[Floats, DualValues]:
    """A local minimum and its multipliers. Any other end raises DivergenceError."""
    kkt = _KKTSystem(program, _COLD_BARRIER if multipliers is None else _WARM_BARRIER)

    def find(y: Floats, tol: float) -> Floats:
        sizes = np.maximum(np.abs(y), 1)
        system = SquareSystem(kkt.residual, lambda y: sparse_lu(kkt.jacobian(y)), sizes, positive)
        return newton_or_continuation(system, y, tol, monitor)

    with np.errstate(all="ignore"):
        y = kkt.interior_start(start, multipliers)
        positive = np.arange(kkt.nz + kkt.nc, len(y))
        last = LAST_BARRIER if kkt.nd else kkt.barrier
        try:
            y = follow_barrier(find, kkt.set_barrier, y, kkt.barrier, last, _TOL)
        except DivergenceError as error:
            raise DivergenceError(f"no root was found: {error}", error.last) from None
    if not kkt.is_minimum(y):
        raise DivergenceError("Newton found a stationary point that is no minimum", y)
    return y[: kkt.nz], kkt.dual_values(y)


def is_saddle(program: Program, z: Floats, multipliers: DualValues, tol: float) -> bool:
    """Whether the reduced Hessian at another solver's KKT point has a negative eigenvalue.

    That solver has left an error of `tol` in the multipliers, so less curvature counts as none.
    """
    kkt = _KKTSystem(program, LAST_BARRIER)
    with np.errstate(all="ignore"):
        return not kkt.is_minimum(kkt.interior_start(z, multipliers), tol)


class _KKTSystem:
    """The primal-dual equations in y = [z, ν, μ, σ], of lengths nz, nc, nd and nd.

        ∇f + ∇c ν + ∇d μ = 0        c = 0        d + σ = 0        μ σ = barrier

    The equalities c and the inequalities d <= 0 are the rows and the bounds, short of their limits.
    """

    def __init__(self, program: Program, barrier: float) -> None:
        self.barrier, z = barrier, program.z
        self.nz, self._ng = z.numel(), program.g.numel()
        self._values = ca.Function("values", [z], [ca.vertcat(program.g, z)])
        self._gradient = ca.Function("gradient", [z], [program.gradient])
        self._jacobian = ca.Function("jacobian", [z], [program.jacobian])
        self._hessian = ca.Function("hessian", [z, *program.weights], [program.hessian])
        lower = np.append(program.row_lower, program.lower)
        upper = np.append(np.broadcast_to(program.row_upper, self._ng), program.upper)
        equal = lower == upper
        capped, floored = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
        identity = sparse.identity(len(lower), format="csr")
        # [c, d] = selection [g, z] - limits.
        self._selection = sparse.vstack([identity[equal], identity[capped], -identity[floored]])
        self._limits = np.concatenate([upper[equal], upper[capped], -lower[floored]])
        self.nc = int(equal.sum())
        self.nd = len(self._limits) - self.nc

    def set_barrier(self, barrier: float) -> None:
        self.barrier = barrier

    def interior_start(self, z: Floats, given: DualValues | None) -> Floats:
        """With μ and σ above zero and, unless it is given, the ν that is closest to stationary."""
        nz, nc = self.nz, self.nc
        multipliers = (
            np.zeros(nc + self.nd) if given is None else self._selection @ np.hstack(given)
        )
        slack = np.maximum(-self._rows(z)[nc:], np.sqrt(self.barrier))
        multipliers[nc:] = np.maximum(multipliers[nc:], self.barrier / slack)
        y = np.concatenate([z, multipliers, slack])
        if nc and not multipliers[:nc].any():
            normals, gradient = self._normals(z)[:nc], self.residual(y)[:nz]
            # Newton's method reports a start that is not finite.
            if np.isfinite(gradient).all() and np.isfinite(normals.data).all():
                y[nz : nz + nc] = least_squares_multipliers(normals, -gradient)
        return y

    def residual(self, y: Floats) -> Floats:
        z, multipliers, slack = self._parts(y)
        stationarity = self._gradient(z).full().ravel() + self._normals(z).T @ multipliers
        feasibility = self._rows(z) + np.append(np.zeros(self.nc), slack)
        complementarity = multipliers[self.nc :] * slack - self.barrier
        return np.concatenate([stationarity, feasibility, complementarity])

    def jacobian(self, y: Floats) -> sparse.csc_matrix:
        z, multipliers, slack = self._parts(y)
        normals = self._normals(z)
        blocks = [[self._lagrangian_hessian(y), normals.T], [normals, None]]
        if self.nd:
            into_d = sparse.eye(self.nc + self.nd, self.nd, -self.nc)
            last = [None, sparse.diags(slack) @ into_d.T, sparse.diags(multipliers[self.nc :])]
            blocks = [[*blocks[0], None], [*blocks[1], into_d], last]
        return sparse.bmat(blocks, format="csc")

    def is_minimum(self, y: Floats, flat: float = FLAT) -> bool:
        """Along the equalities, and the inequalities with μ > σ.

        The other inequalities add the barrier's curvature ∇d (μ / σ) ∇dᵀ. That counts only where
        μ and σ are both small, and so cannot tell whether the inequality is active.
        """
        z, multipliers, slack = self._parts(y)
        ratios, normals = (
            np.append(np.full(self.nc, np.inf), multipliers[self.nc :] / slack),
            self._normals(z),
        )
        active = ratios > 1
        barrier = normals[~active].T @ sparse.diags(ratios[~active]) @ normals[~active]
        hessian = (self._lagrangian_hessian(y) + barrier).tocsc()
        return negative_curvature(hessian, normals[active], np.ones(self.nz), flat) is None

    def dual_values(self, y: Floats) -> DualValues:
        signed = self._selection.T @ self._parts(y)[1]
        return DualValues(signed[: self._ng], signed[self._ng :])

    def _rows(self, z: Floats) -> Floats:
        """[c, d]."""
        rows: Floats = self._selection @ self._values(z).full().ravel() - self._limits
        return rows

    def _normals(self, z: Floats) -> sparse.csr_matrix:
        """The Jacobian of [c, d], (nc + nd, nz)."""
        stacked = sparse.vstack([self._jacobian(z).sparse(), sparse.identity(self.nz)])
        return (self._selection @ stacked).tocsr()

    def _lagrangian_hessian(self, y: Floats) -> sparse.csc_matrix:
        upper = self._hessian(y[: self.nz], 1, self.dual_values(y).on_rows).sparse()
        return (upper + sparse.triu(upper, 1).T).tocsc()

    def _parts(self, y: Floats) -> list[Floats]:
        """z, [ν, μ] and σ."""
        return np.split(y, [self.nz, self.nz + self.nc + self.nd])
