"""LU factors of dense and sparse matrices. Each is a function that applies the inverse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import splu

from .._arrays import Floats

Solve = Callable[[Floats], Floats]

# Makes a KKT matrix regular where rows repeat each other, and is too small to move the rest.
_DUAL_REGULARIZATION = 1e-9
# An element's blocks are too small for SuperLU's wide panels, and for supernodes padded with zeros.
_NARROW = {"relax": 1, "panel_size": 4}


class SingularError(ArithmeticError):
    """The matrix cannot be factored."""


def dense_lu(matrix: Floats) -> Solve:
    """A matrix in Fortran order is overwritten."""
    factors, pivots, singular = lapack.dgetrf(matrix, overwrite_a=True)
    if singular:
        raise SingularError

    def solve(rhs: Floats) -> Floats:
        solution: Floats = lapack.dgetrs(factors, pivots, rhs)[0]
        return solution

    return solve


def sparse_lu(matrix: sparse.csc_matrix, damping: float = 0.0) -> Solve:
    """With `damping` δ, the solve gives the x that minimizes |A x - b|² + |δ x|², at any rank.

    That is the augmented system, whose condition is not the square of A's:

        [ δ   A ] [ r ]   [ b ]
        [ Aᵀ -δ ] [ x ] = [ 0 ]
    """
    # Stored zeros, as of the constraints that are off, would fill the factors like any entry.
    size, matrix = matrix.shape[0], matrix.copy()
    matrix.eliminate_zeros()
    if not damping:
        if not has_transversal(matrix):
            raise SingularError
        return _superlu(matrix, **_NARROW)
    diagonal = damping * sparse.identity(size)
    augmented = sparse.bmat([[diagonal, matrix], [matrix.T, -diagonal]], format="csc")
    solve = _superlu(augmented, **_NARROW)
    return lambda rhs: solve(np.append(rhs, np.zeros(size)))[size:]


def ordered_lu(matrix: sparse.csc_matrix) -> Solve:
    """For a small matrix that has a transversal, scaled rows, and its columns in a good order.

    SuperLU then skips its ordering, scaling and supernodes, which take longer than the arithmetic.
    """
    return _superlu(matrix, permc_spec="NATURAL", relax=1, panel_size=1, options={"Equil": False})


def least_squares_multipliers(jacobian: sparse.spmatrix, gradient: Floats) -> Floats:
    """The ν for which Jᵀν is closest to the gradient. Rows that repeat each other share theirs.

    `jacobian` is (rows, n) and `gradient` (n,). It solves the KKT system

        [ I   Jᵀ ] [ r ]   [ gradient ]
        [ J  -δ  ] [ ν ] = [ 0        ]
    """
    rows, count = jacobian.shape
    regularization = -_DUAL_REGULARIZATION * sparse.identity(rows)
    matrix = sparse.bmat([[sparse.identity(count), jacobian.T], [jacobian, regularization]])
    return _superlu(matrix.tocsc())(np.append(gradient, np.zeros(rows)))[count:]


def has_transversal(matrix: sparse.csc_matrix) -> bool:
    """Whether each column can have a stored entry in a different row: full structural rank.

    If not, SuperLU writes to the terminal before it gives up. SciPy's `structural_rank` takes
    exponential time on some of our matrices, so this is a flow: source, columns, rows, sink.
    """
    size = matrix.shape[0]
    source, sink = 2 * size, 2 * size + 1
    heads = np.concatenate([size + matrix.indices, np.full(size, sink), np.arange(size)])
    starts = np.append(matrix.indptr, matrix.nnz + np.r_[1 : size + 1, 2 * size, 2 * size])
    pipes = np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)
    flow = maximum_flow(sparse.csr_matrix(pipes, (sink + 1, sink + 1)), source, sink)
    return bool(flow.flow_value == size)


def _superlu(matrix: sparse.csc_matrix, **settings: Any) -> Solve:
    try:
        solve: Solve = splu(matrix, **settings).solve
    except RuntimeError:
        raise SingularError from None
    return solve
