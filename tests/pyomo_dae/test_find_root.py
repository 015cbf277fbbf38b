"""The public Newton, through which pyomo_ext solves. These need no Pyomo."""

import numpy as np
import pytest

import weakhamcasadi as wh


def squares(z):
    return z**2 - [2, 9]


def slopes(z):
    return np.diag(2 * z)


def test_finds_the_root():
    np.testing.assert_allclose(wh.find_root(squares, slopes, [1, -1]), [2**0.5, -3], rtol=1e-12)


def test_positive_unknowns_stay_in_the_domain():
    root = wh.find_root(lambda z: np.log(z) + 9, lambda z: np.diag(1 / z), [1], positive=[0])
    assert root == pytest.approx(np.exp(-9))


def test_failures_raise():
    with pytest.raises(wh.SolveError, match="No root"):
        wh.find_root(lambda z: z**2 + 1, slopes, [0.7])
    with pytest.raises(wh.SolveError, match="max_iter"):
        wh.find_root(squares, slopes, [100, 100], max_iter=1)


def test_bad_input_is_named():
    with pytest.raises(wh.ProblemError, match="2 entries, for 1 unknowns"):
        wh.find_root(squares, slopes, [1])
    with pytest.raises(wh.ProblemError, match="Jacobian has shape"):
        wh.find_root(squares, lambda z: np.eye(3), [1, 1])
    with pytest.raises(wh.ProblemError, match="above zero"):
        wh.find_root(squares, slopes, [1, -1], positive=[1])
