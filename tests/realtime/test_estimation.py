"""Moving-horizon estimation of a linear Gaussian system is the Kalman filter."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import weakhamcasadi as wh

A, G, C = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
WINDOW, PERIOD, PUSH, NOISE = 4, 0.5, 0.7, 0.2


def kalman(measurements):
    """The mean and covariance before any measurement, and after each."""
    flow, push = np.hsplit(expm(PERIOD * np.block([[A, G], [np.zeros((1, 3))]]))[:2], [2])
    found = [(np.zeros(2), np.eye(2))]
    for y in measurements:
        mean, spread = flow @ found[-1][0], flow @ found[-1][1] @ flow.T + PUSH**2 * push @ push.T
        gain = spread @ C.T / (C @ spread @ C.T + NOISE**2)
        found.append((mean + gain @ (y - C @ mean), spread - gain @ C @ spread))
    return found


@pytest.fixture(scope="module")
def estimator():
    x, w = ca.SX.sym("x", 2), ca.SX.sym("w")
    y, prior, weight = ca.SX.sym("y", 1, WINDOW), ca.SX.sym("prior", 2), ca.SX.sym("weight", 2, 2)
    ocp = wh.Problem()
    for symbol, value in ((y, 1), (prior, 0), (weight, np.eye(2))):
        ocp.parameter(symbol, value)
    window = ocp.phase({"x": x, "u": w, "ode": A @ x + G @ w}, tf=WINDOW * PERIOD)
    window.hold(w, WINDOW)
    misses = window.at(PERIOD * np.arange(1, WINDOW + 1), C @ x) - y
    arrival = ca.bilin(weight, window.at_t0(x) - prior)
    pushes = window.integral((w / PUSH) ** 2) / PERIOD
    ocp.minimize((arrival + ca.sumsqr(misses / NOISE) + pushes) / 2)
    return ocp.solve(elements=WINDOW, points=2), window.at_tf(x)


def test_the_last_state_and_its_covariance_are_the_kalman_filters(estimator):
    """The arrival cost is the estimator's own, from one window earlier."""
    (first, last), measurements = estimator, np.random.default_rng(0).normal(size=14).cumsum()
    resolver, exact = first.resolver(outputs={"last": last}), kalman(measurements)
    found = exact[:WINDOW]
    for k in range(WINDOW, len(measurements) + 1):
        mean, spread = found[k - WINDOW]
        values = [*measurements[k - WINDOW : k], *mean, *np.linalg.inv(spread).flat]
        resolver.step(values, shift=PERIOD)
        found.append((resolver.output("last"), resolver.solve().covariance(last)))
        assert_allclose(found[k][0], exact[k][0], atol=1e-8)
        assert_allclose(found[k][1], exact[k][1], atol=1e-8)


def test_a_first_solution_without_disturbance_does_not_spoil_the_scales():
    """A constant level far from 0 is read exactly at first. Then the filter is a scalar one."""
    x, w, y = ca.SX.sym("x"), ca.SX.sym("w"), ca.SX.sym("y")
    ocp = wh.Problem()
    ocp.parameter(y, 3000)
    window = ocp.phase({"x": x, "u": w, "ode": w}, tf=1)
    window.hold(w, 4)
    ends = ca.vertcat(window.at_t0(x) - 3000, window.at_tf(x) - y)
    ocp.minimize(ca.sumsqr(ends) + window.integral(w**2))
    window.set_initial(x, 3000)
    resolver = ocp.solve(elements=4, points=2).resolver()
    assert_allclose(resolver.step([3003]), [1], rtol=1e-6)


def test_an_expression_has_the_covariance_of_its_linearization(estimator):
    sol, last = estimator
    mean, spread = kalman(np.ones(WINDOW))[-1]
    slopes = mean[::-1]
    assert sol.covariance(last[0] * last[1]) == pytest.approx(slopes @ spread @ slopes)
    with pytest.raises(ValueError, match="states at the ends"):
        sol.covariance(ca.SX.sym("stray"))
