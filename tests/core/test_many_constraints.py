"""Of very many path constraints IPOPT gets a few, and the solution keeps them all."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

ANGLES = 2 * np.pi * np.arange(120) / 120
NORMALS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def in_a_polygon():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to(phase.at_t0(x) == 0)
    return ocp, phase, x, u, phase.subject_to(NORMALS @ u <= 1)


@pytest.mark.parametrize("side", [0, 37, 90])
def test_only_the_side_that_faces_the_aim_has_a_multiplier(side):
    ocp, phase, _, u, sides = in_a_polygon()
    ocp.minimize(phase.integral(ca.sumsqr(u - 3 * NORMALS[side])))
    sol = ocp.solve()
    assert sol.objective == pytest.approx(4, rel=1e-8)
    assert_allclose(np.ravel(sol.multiplier(sides, 0.5)), 4 * np.eye(120)[side], atol=1e-6)


def test_a_linear_objective_finds_the_corner_that_bounds_it():
    ocp, phase, x, _, _ = in_a_polygon()
    ocp.maximize(phase.at_tf(ca.dot(ca.DM(NORMALS[50] + NORMALS[51]), x)))
    assert ocp.solve().objective == pytest.approx(2, rel=1e-8)


def test_a_wall_that_is_farthest_from_the_guess_still_holds():
    """Of the walls x + u <= 1 and x + u >= -k / 100, only the first is in the way."""
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to(phase.at_t0(x) == 0)
    phase.subject_to([x + u <= 1, *(x + u >= -k / 100 for k in range(1, 60))])
    ocp.maximize(phase.at_tf(x))
    assert ocp.solve().objective == pytest.approx(1 - np.exp(-1), rel=1e-8)
