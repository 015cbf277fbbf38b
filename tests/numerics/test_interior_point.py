"""Newton on the KKT conditions, which stands in for IPOPT."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from weakhamcasadi._numerics.interior_point import by_newton
from weakhamcasadi._numerics.monitor import Monitor
from weakhamcasadi._numerics.newton import DivergenceError

from .programs import nearest_on_disc, program


def test_finds_the_kkt_point_and_is_quicker_from_its_multipliers():
    nlp, z, (on_rows, on_bounds) = nearest_on_disc()
    cold, warm = Monitor(), Monitor()
    found, multipliers = by_newton(nlp, np.ones(3), cold)
    assert_allclose(found, z, atol=1e-12)
    assert_allclose(multipliers.on_rows, on_rows, atol=1e-12)
    assert_allclose(multipliers.on_bounds, on_bounds, atol=1e-12)
    assert_allclose(by_newton(nlp, found, warm, multipliers)[0], z, atol=1e-12)
    assert 0 < warm.work < cold.work


def test_of_the_two_stationary_points_on_a_circle_only_the_minimum_is_taken():
    z, free = ca.MX.sym("z", 2), np.full(2, np.inf)
    circle = program(z[0], ca.sumsqr(z), z, -free, free, [1], [1])
    assert_allclose(by_newton(circle, np.array([-0.9, 0.2]), Monitor())[0], [-1, 0], atol=1e-12)
    with pytest.raises(DivergenceError, match="no minimum"):
        by_newton(circle, np.array([0.9, 0.2]), Monitor())
