"""Gains, sensitivities and covariances against Riccati's equation, differences and closed forms."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import weakhamcasadi as wh

from . import models


@pytest.mark.parametrize("horizon", [2.0, 30.0])
def test_gains_solve_riccatis_equation(horizon):
    a = np.array([[0, 1, 0], [-2, 0.3, 1], [0.5, 0, -1]])
    b, q, r = (
        np.array([[0, 0.5], [1, 0], [0, 2]]),
        np.diag([3, 1, 2]),
        np.array([[2, 0.5], [0.5, 1]]),
    )
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u", 2)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": a @ x + b @ u}, tf=horizon)
    ocp.minimize(phase.integral(ca.bilin(q, x) + ca.bilin(r, u)) + phase.at_tf(4 * ca.sumsqr(x)))
    ocp.subject_to(phase.at_t0(x) == ca.DM([1, -1, 2]))
    edges = np.append(
        np.linspace(0, horizon - 1.5, int(2 * horizon)), horizon - np.geomspace(1, 0.02, 12)
    )
    sol = ocp.solve(elements=[np.append(edges / horizon, 1)], points=7)

    def riccati(_, flat):
        p = flat.reshape(3, 3)
        return -(a.T @ p + p @ a - p @ b @ np.linalg.solve(r, b.T @ p) + q).ravel()

    times = np.linspace(horizon, 0, 14)
    ps = solve_ivp(
        riccati, times[[0, -1]], 4 * np.eye(3).ravel(), t_eval=times, rtol=1e-11, atol=1e-12
    )
    exact = -np.einsum("ij,jkt->ikt", np.linalg.solve(r, b.T), ps.y.reshape(3, 3, -1))
    assert_allclose(sol.gain(times), exact, atol=1e-6)


def test_a_nonlinear_gain_is_the_slope_of_the_feedback_law():
    """u = -x², along x = 1 / (1 + t)."""
    times = np.linspace(0, 2, 9)
    assert_allclose(models.decay().ocp.solve(tol=1e-12).gain(times), -2 / (1 + times), rtol=1e-5)


def test_a_gain_is_zero_on_a_bound_and_nan_at_a_fixed_end():
    x, u = models.symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=4)
    ocp.minimize(phase.integral(x**2 + u**2))
    ocp.subject_to([phase.at_t0(x) == 2, phase.at_tf(x) == 0])
    phase.subject_to(u >= -1)
    gains = ocp.solve(tol=1e-11).gain([0.5, 3, 4])
    assert_allclose(gains, [0, -1 / np.tanh(1), np.nan], atol=1e-4)


@pytest.mark.parametrize("limit", [np.inf, 0.6], ids=["free", "with a junction"])
def test_sensitivities_match_finite_differences(limit):
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 3)
    ocp, values, step = wh.Problem(), np.array([1, 0.8, 0.5]), 1e-4
    ocp.parameter(p, values)
    ode = ca.vertcat(x[1], p[1] * (1 - x[0] ** 2) * x[1] - x[0] + u)
    phase = ocp.phase({"x": x, "u": u, "ode": ode}, tf=wh.Free(3))
    ocp.maximize(-phase.integral(ca.sumsqr(x) + u**2 + p[2]))
    ocp.subject_to([phase.at_t0(x) == ca.vertcat(p[0], 0), phase.at_tf(x[0]) == 0])
    phase.subject_to(u >= -limit / 4)
    sol, times = ocp.solve(tol=1e-12), np.array([0, 0.1, 0.7, 1.1])
    assert len(sol.junctions) == (limit < np.inf)

    def differences(read):
        slopes = []
        for move in step * np.eye(3):
            sides = []
            for sign in (1, -1):
                ocp.set_value(p, values + sign * move)
                sides.append(read(ocp.solve(tol=1e-12, guess=sol)))
            slopes.append((sides[0] - sides[1]) / (2 * step))
        return np.array(slopes)

    both = ca.vertcat(x, u)
    slopes = differences(
        lambda s: np.append([s.objective, s.value(phase.tf)], s.value(both, times))
    )
    assert_allclose(sol.sensitivity("objective", p), slopes[:, 0], rtol=1e-6)
    assert_allclose(sol.sensitivity(phase.tf, "p"), slopes[:, 1], rtol=1e-5)
    expected = slopes[:, 2:].reshape(3, 3, 4).transpose(1, 0, 2)
    assert_allclose(sol.sensitivity(both, p, times), expected, atol=1e-5)


def test_sensitivities_to_a_wall_and_to_the_start_time():
    assert models.wall().ocp.solve().sensitivity("objective", "limit") == pytest.approx(-400 / 9)
    sol = models.decay().ocp.solve(tol=1e-12)
    assert sol.sensitivity("x", "now", 1.0) == pytest.approx(1 / 4, rel=1e-5)


def test_the_covariance_of_a_fitted_line_is_that_of_linear_least_squares():
    x, slope, offset = models.symbols("x slope offset")
    times, sigma = np.array([0.2, 0.5, 1.1, 1.5, 2]), 0.1
    ocp = wh.Problem()
    ocp.variable(slope, guess=1)
    ocp.variable(offset, guess=1)
    phase = ocp.phase({"x": x, "ode": slope}, tf=2)
    ocp.subject_to(phase.at_t0(x) == offset)
    ocp.minimize(ca.sumsqr((phase.at(times, x) - ca.DM([[1, 2, 2.5, 4, 5]])) / sigma) / 2)
    sol, design = ocp.solve(), np.column_stack([times, times**0])
    exact = sigma**2 * np.linalg.inv(design.T @ design)
    assert_allclose(sol.covariance(ca.vertcat(slope, offset)), exact, rtol=1e-8)
    assert sol.covariance("slope") == pytest.approx(exact[0, 0])
    with pytest.raises(ValueError, match="not made of the optimized constants"):
        sol.covariance(x)


def test_wrong_requests_are_named():
    sol = models.decay().ocp.solve(**models.MESH)
    with pytest.raises(wh.ProblemError, match="No parameter is named 'x'"):
        sol.sensitivity("u", "x", 0)
    with pytest.raises(ValueError, match="leave the times out"):
        sol.sensitivity("objective", "start", [0, 1])
    with pytest.raises(ValueError, match="outside the horizon"):
        sol.gain(3)
    with pytest.raises(ValueError, match="unconverged solution has no derivatives"):
        sol.resolver().solve([2, 0], max_iter=1).gain(0)
