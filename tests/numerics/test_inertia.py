"""The inertia test, against the eigenvalues of a dense reduced Hessian."""

import numpy as np
import pytest
from scipy import linalg, sparse

from weakhamcasadi._numerics.inertia import _symmetric_factors, negative_curvature


def with_lowest_eigenvalue(lowest, seed):
    """An indefinite Hessian, and rows along which its least eigenvalue is `lowest`."""
    random = np.random.default_rng(seed)
    hessian, rows = random.normal(size=(12, 12)), random.normal(size=(5, 12))
    hessian, basis = hessian + hessian.T - 5 * rows.T @ rows, linalg.null_space(rows)
    hessian += (lowest - np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]) * np.eye(12)
    # One row twice, which makes the KKT matrix singular.
    return sparse.csc_matrix(hessian), sparse.csc_matrix(np.vstack([rows, rows[:1]]))


@pytest.mark.parametrize("seed", range(3))
def test_only_curvature_along_the_rows_counts(seed):
    assert negative_curvature(*with_lowest_eigenvalue(1e-3, seed), np.ones(12)) is None
    hessian, rows = with_lowest_eigenvalue(-1e-3, seed)
    d = negative_curvature(hessian, rows, np.ones(12))
    assert np.abs(rows @ d).max() < 1e-9
    assert d @ hessian @ d / (d @ d) == pytest.approx(-1e-3, rel=1e-3)
    assert negative_curvature(hessian, rows, np.ones(12), flat=2e-3) is None


def test_fixed_unknowns_do_not_move():
    saddle, no_rows = sparse.csc_matrix(np.diag([1.0, -1.0])), sparse.csc_matrix((0, 2))
    assert np.abs(negative_curvature(saddle, no_rows, np.ones(2))) == pytest.approx(
        [0, 1], abs=1e-9
    )
    assert negative_curvature(saddle, no_rows, np.ones(2), fixed=np.array([False, True])) is None


def test_a_row_too_weak_for_the_penalties_still_holds():
    saddle, row = sparse.csc_matrix(np.diag([1.0, -1.0])), sparse.csc_matrix([[0, 1e-5]])
    assert negative_curvature(saddle, row, np.ones(2)) is None


def test_a_control_that_drives_every_state_leaves_the_factors_sparse():
    """An ordering for AᵀA fills them to 29 times the matrix."""
    cells, steps = 100, 40
    differences = sparse.kron(sparse.diags([1.0, -1.0], [0, -1], (steps, steps)), sparse.eye(cells))
    rows = sparse.hstack([differences, sparse.kron(sparse.eye(steps), np.ones((cells, 1)))])
    matrix = (rows.T @ rows + sparse.eye(rows.shape[1])).tocsc()
    assert _symmetric_factors(matrix).nnz < 4 * matrix.nnz
