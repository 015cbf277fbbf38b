"""Newton's method and the linear algebra under it. Each rescue has a case that needs it."""

import numpy as np
import pytest
from scipy import sparse

from weakhamcasadi._numerics.band import Pattern
from weakhamcasadi._numerics.barrier import follow_barrier
from weakhamcasadi._numerics.factors import SingularError, sparse_lu
from weakhamcasadi._numerics.monitor import Monitor
from weakhamcasadi._numerics.newton import (
    DivergenceError,
    SquareSystem,
    newton,
    newton_or_continuation,
)


def scalar(residual, slope, factored=None):
    def factor(z):
        if factored is not None:
            factored.append(z)
        return lambda r: r / slope(z)

    return SquareSystem(residual, factor, np.ones(1), np.empty(0, dtype=int))


def test_steps_that_recede_are_given_up_early_unless_patient():
    """z² + 1 has no root, and the steps grow as its slope vanishes."""
    counts = []
    for patient in (False, True):
        system = scalar(lambda z: z**2 + 1, lambda z: 2 * z, factored := [])
        with pytest.raises(DivergenceError, match="stalled"):
            newton(system, np.array([0.7]), 1e-9, Monitor(), patient=patient)
        counts.append(len(factored))
    assert counts[0] < counts[1]


def test_heavy_damping_alone_is_no_reason_to_give_up():
    system = scalar(np.arctan, lambda z: 1 / (1 + z**2))
    assert newton(system, np.array([30.0]), 1e-12, Monitor(), patient=False) == pytest.approx(0)


def test_a_root_is_accepted_at_the_noise_of_its_residual():
    system = scalar(lambda z: z - 1 + np.where(z < 1, -1e-9, 1e-9), np.ones_like)
    assert newton(system, np.array([3.0]), 1e-13, Monitor()) == pytest.approx(1, abs=1e-8)


def test_continuation_goes_where_newton_takes_too_many_steps():
    system = scalar(lambda z: np.arctan(z), lambda z: 1 / (1 + z**2))
    with pytest.raises(DivergenceError):
        newton(system, np.array([500.0]), 1e-12, Monitor())
    assert newton_or_continuation(system, np.array([500.0]), 1e-12, Monitor()) == pytest.approx(0)


def test_barrier_falls_more_gently_where_a_root_is_lost():
    barriers = [1.0]

    def find(z, tol):
        """The root is the barrier itself, and is found only from within a factor of 5."""
        if z[0] > 5 * barriers[-1]:
            raise DivergenceError("too far", z)
        return np.array(barriers[-1:])

    assert follow_barrier(find, barriers.append, np.ones(1), 1.0, 1e-6, 1e-9) == [1e-6]


def test_band_that_is_too_weak_for_its_border_goes_to_sparse_lu():
    """Back substitution doubles each error, and only the border's row ties the far end."""
    n = 200
    matrix = sparse.diags([np.full(n, -2 / 3), np.full(n + 1, 1 / 3)], [1, 0]).tolil()
    matrix[n, n], matrix[n, n - 1], matrix[n, 0] = 0, 1e-3, 1
    entries = matrix.tocoo()
    pattern = Pattern(entries.row, entries.col, n + 1, np.arange(n, dtype=float))
    exact = np.sin(np.arange(n + 1))
    assert pattern.banded
    assert pattern.factor(entries.data)(entries @ exact) == pytest.approx(exact, abs=1e-10)


def test_stored_zeros_do_not_hide_a_singular_matrix_but_damping_solves_it(capfd):
    matrix = sparse.csc_matrix(([2.0, 0.0], ([0, 1], [0, 1])))
    with pytest.raises(SingularError):
        sparse_lu(matrix)
    assert sparse_lu(matrix, 1e-9)(np.array([4.0, 1.0])) == pytest.approx([2, 0])
    assert matrix.nnz == 2 and capfd.readouterr() == ("", "")
