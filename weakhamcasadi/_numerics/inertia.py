"""The inertia test: whether the reduced Hessian of a KKT point has a negative eigenvalue.

With W the Hessian of the Lagrangian and J the Jacobian of the active rows, the reduced Hessian is
ZᵀWZ, where Z spans the null space of J. It is positive definite exactly when W + ρ JᵀJ is for a
large enough ρ, and the signs of the pivots of L D Lᵀ give that matrix's inertia. Unlike a basis Z,
this keeps the sparsity, and it does not mind rows that repeat each other. But a very large ρ drowns
W in rounding. So where moderate ones leave a doubt, a Krylov search along the rows decides.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .._arrays import Floats, Mask, largest, summed

# Curvature this small, for changes of unit size in a cost of unit size, is rounding.
FLAT = 1e-7
# ρ, against W's largest entry. At 1e7 the rounding of ρ JᵀJ is still below FLAT.
_PENALTIES = (1e4, 1e7)
# ρ of the search, which never adds JᵀJ to W and so can be as stiff as its factors allow.
_SEARCH_PENALTY = 1e13
# The search wants only the lowest eigenvalue, which a Krylov space finds first.
_KRYLOV_STEPS = 40
# Against the mean length. Chains of elements reach 4.6, and a control of 60 states 10.
_LONG_ROW = 5


def negative_curvature(
    hessian: sparse.csc_matrix,
    jacobian: sparse.spmatrix,
    mass: Floats,
    flat: float = FLAT,
    fixed: Mask | None = None,
) -> Floats | None:
    """A direction d with J d = 0 and dᵀ W d < -flat Σ mass d², or None if there is none.

    `hessian` is W, (n, n), with both triangles. `jacobian` is J, (rows, n). Both should be scaled,
    so that unknowns and rows have sizes near 1. `mass`, (n,), weighs the norm of d and may have
    zeros. The unknowns in the mask `fixed` do not move. The largest entry of d has magnitude 1.
    """
    if is_diagonally_dominant(hessian):
        return None
    fixed = np.zeros(len(mass), dtype=bool) if fixed is None else fixed
    normal = (jacobian.T @ jacobian).T + _diagonal(fixed.astype(float))
    shifted = hessian + _diagonal(max(flat, FLAT) * mass)
    scale = max(1.0, largest(hessian.data))
    for penalty in _PENALTIES:
        suspect = _negative_pivot_direction(shifted + penalty * scale * normal)
        if suspect is None:
            return None
    assert suspect is not None
    rows = sparse.vstack([jacobian, sparse.identity(len(mass), format="csr")[fixed]])
    direction = _lowest_ritz_vector(rows, shifted, mass, suspect, _SEARCH_PENALTY * scale)
    return None if direction is None else direction / largest(direction)


def is_strict_minimum(
    hessian: sparse.csc_matrix, jacobian: sparse.spmatrix, mass: Floats, least: float
) -> bool:
    """Whether one factorization shows that dᵀ W d > least Σ mass d² for all d with J d = 0."""
    penalty = _PENALTIES[0] * max(1.0, largest(hessian.data))
    matrix = hessian + _diagonal(-least * mass) + penalty * (jacobian.T @ jacobian).T
    factors = _symmetric_factors(matrix)
    return factors is not None and bool((factors.U.diagonal() > 0).all())


def constrained_solver(
    matrix: sparse.spmatrix, rows: sparse.spmatrix, penalty: float = _SEARCH_PENALTY
) -> Callable[..., Floats]:
    """From a force r to the d that keeps the rows J, or changes them by c, by the KKT system

    [ A    Jᵀ   ] [ d ]   [ r ]
    [ J  -1 / ρ ] [ ν ] = [ c ]
    """
    count, size = rows.shape
    blocks = [[matrix, rows.T], [rows, sparse.identity(count) / -penalty]]
    factors = splu(sparse.bmat(blocks, format="csc"))
    kept = np.zeros(count)
    return lambda force, change=kept: factors.solve(np.append(force, change))[:size]


def is_diagonally_dominant(hessian: sparse.csc_matrix) -> bool:
    """If so, no direction at all has negative curvature, by Gershgorin's discs."""
    row_sums = summed(hessian.indices, np.abs(hessian.data), hessian.shape[0])
    return bool((2 * hessian.diagonal() >= row_sums).all())


def _diagonal(values: Floats) -> sparse.csc_matrix:
    """Several times quicker than `sparse.diags`, which counts in a small solve."""
    places = np.arange(len(values) + 1, dtype=np.int32)
    return sparse.csc_matrix((values, places[:-1], places), (len(values), len(values)))


def _symmetric_factors(matrix: sparse.csc_matrix) -> SuperLU | None:
    """Pivots on the diagonal only make LU an L D Lᵀ, and D has A's inertia by Sylvester's law."""
    matrix = matrix.tocsc()
    try:
        return splu(matrix, _ordering(matrix), diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def _ordering(matrix: sparse.csc_matrix) -> str:
    """Either of SuperLU's orderings can take minutes where the other takes a second.

    Minimum degree loses its way on a long chain of like elements. COLAMD does not, but it orders
    for AᵀA, where a long row is a dense block: that of a control which drives every state, say.
    Rows longer than 10 √n it leaves out.
    """
    lengths = np.diff(matrix.indptr)
    lengths = lengths[lengths <= 10 * np.sqrt(len(lengths))]
    alike = len(lengths) > 0 and lengths.max() <= _LONG_ROW * lengths.mean()
    return "COLAMD" if alike else "MMD_AT_PLUS_A"


def _negative_pivot_direction(matrix: sparse.csc_matrix) -> Floats | None:
    """d with dᵀ A d < 0, or None if the symmetric A is positive definite."""
    # A pivot of exactly zero is rounding's, given the shift.
    if (factors := _symmetric_factors(matrix)) is None:
        return None
    pivots = factors.U.diagonal()
    if (pivots > 0).all():
        return None
    # d = L⁻ᵀ e_k has dᵀ A d = D_k, and A d = D_k L e_k.
    first = int(np.argmax(pivots <= 0))
    direction: Floats = factors.solve(factors.L[:, [first]].toarray()[factors.perm_r, 0])
    return direction


def _lowest_ritz_vector(
    rows: sparse.spmatrix, hessian: sparse.csc_matrix, mass: Floats, start: Floats, penalty: float
) -> Floats | None:
    """The direction of lowest curvature that keeps these rows, if that curvature is negative.

    Lanczos on the null space of the rows J, orthogonal in M = diag(mass).
    """
    # M must be definite, so unknowns without mass get one too small to count.
    mass = np.maximum(mass, 1e-6 * mass[mass > 0].min())
    projected = constrained_solver(sparse.diags(mass), rows, penalty)
    # The start may be confined to a few unknowns, so a fixed ripple is added to it.
    ripple = 1e-2 * np.sin(np.arange(len(mass)) ** 2)
    basis, force = np.empty((0, len(mass))), mass * (start / largest(start) + ripple)
    for _ in range(_KRYLOV_STEPS):
        new = projected(force)
        before = new @ (mass * new)
        # Once would leave rounding along the basis and off the rows.
        for _ in range(2):
            new = projected(mass * (new - basis.T @ (basis @ (mass * new))))
        if not (after := new @ (mass * new)) > 1e-16 * before:
            break
        basis = np.vstack([basis, new / np.sqrt(after)])
        force = hessian @ basis[-1]
    leaving = rows @ basis.T
    values, vectors = np.linalg.eigh(basis @ (hessian @ basis.T) + penalty * leaving.T @ leaving)
    return basis.T @ vectors[:, 0] if len(values) and values[0] < 0 else None
