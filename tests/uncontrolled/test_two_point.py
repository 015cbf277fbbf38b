import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import erf

import weakhamcasadi as wh

y, v, t = (ca.SX.sym(name) for name in "yvt")
TIMES = np.linspace(0, 1, 4001)


def between(force, start, end, **more):
    dae = {"x": ca.vertcat(y, v), "t": t, "ode": ca.vertcat(v, force)}
    return wh.solve_boundary_value(dae, lambda a, b: [a[0] == start, b[0] == end], tf=1, **more)


def bratu(bracket):
    theta = brentq(lambda theta: theta - np.sqrt(2) * np.cosh(theta / 4), *bracket, xtol=1e-15)
    return lambda t: -2 * np.log(np.cosh((t - 0.5) * theta / 2) / np.cosh(theta / 4))


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-11])
@pytest.mark.parametrize(
    ("force", "exact"),
    [
        (-ca.exp(y), bratu((0, 4))),
        (1e8 * y, lambda t: 1e-9 * np.exp(-1e4 * t)),
        (-2e4 * (t - 0.4) * v, lambda t: erf(100 * (t - 0.4))),
        (ca.if_else(t < 0.3137, 0, 2), lambda t: np.maximum(t - 0.3137, 0) ** 2),
    ],
    ids=["bratu", "tiny layer", "shock", "step"],
)
def test_the_tolerance_holds_everywhere(force, exact, tol):
    sol = between(force, exact(0.0), exact(1.0), tol=tol)
    times = np.append(TIMES, TIMES / 1000)
    assert sol.status == "accurate"
    assert np.abs(sol.value(y, times) - exact(times)).max() <= tol * np.abs(exact(times)).max()


@pytest.mark.parametrize("points", [1, 2, 3])
def test_nodes_converge_at_twice_the_points_and_know_their_error(points):
    errors = []
    for elements in (8, 16):
        sol = between(-ca.exp(y), 0, 0, elements=elements, points=points)
        errors.append(bratu((0, 4))(0.5) - sol.value(y, 0.5))
        assert_allclose(sol.error(y, 0.5), errors[-1], rtol=0.01)
    assert_allclose(np.log2(errors[0] / errors[1]), 2 * points, atol=0.1)


@pytest.mark.slow
def test_a_sharp_corner_is_reached_by_continuation_on_a_finer_mesh():
    """ε y'' + y'² = 1 from a guess of zero. Neither of the two alone finds it."""

    def exact(t):
        return 1 + 1e-3 * (np.logaddexp((t - 0.745) / 1e-3, (0.745 - t) / 1e-3) - np.log(2))

    sol = between((1 - v**2) / 1e-3, exact(0.0), exact(1.0), tol=1e-6)
    assert_allclose(sol.value(y, TIMES), exact(TIMES), rtol=2e-6)


def test_the_guess_chooses_the_branch():
    upper = between(-ca.exp(y), 0, 0, guess=[[0, 4, 0], [8, 0, -8]])
    again = between(-ca.exp(y), 0, 0, guess=upper, tol=1e-11)
    assert_allclose(again.value(y, TIMES), bratu((4, 20))(TIMES), atol=1e-10)


def test_an_eigenvalue_in_mx():
    x, k = ca.MX.sym("x", 2), ca.MX.sym("k")
    sol = wh.solve_boundary_value(
        {"x": x, "p": k, "ode": ca.vertcat(x[1], -(k**2) * x[0])},
        lambda a, b: [a == ca.vertcat(0, k), b[0] == 0],
        tf=1,
        guess=[[0, 1, 0], [3, 0, -3]],
        p=3,
    )
    assert_allclose([sol.value(k), sol.value("k")], np.pi, rtol=1e-10)
    assert_allclose(sol.value(x[0], TIMES), np.sin(np.pi * TIMES), atol=1e-8)


def test_a_model_that_is_singular_at_its_start():
    dae = {"x": [y, v], "t": t, "ode": [v, -2 * v / t - y**5]}
    sol = wh.solve_boundary_value(dae, lambda a, b: [a[1] == 0, b[0] == 0.75**0.5], tf=1)
    assert_allclose(sol.value(y, TIMES), (1 + TIMES**2 / 3) ** -0.5, atol=1e-8)


def test_periodic_conditions():
    dae = {"x": y, "t": t, "ode": ca.cos(t) - y}
    sol = wh.solve_boundary_value(dae, lambda a, b: a == b, t0=-np.pi, tf=np.pi)
    assert_allclose(sol.value(y, TIMES), (np.cos(TIMES) + np.sin(TIMES)) / 2, atol=1e-8)


@pytest.mark.filterwarnings("error::weakhamcasadi.AccuracyWarning")
@pytest.mark.parametrize(
    "force", [-4 * ca.exp(y), 1 - np.pi**2 * y], ids=["past the fold", "resonant"]
)
def test_a_problem_without_a_solution_is_not_called_accurate(force):
    with pytest.raises((wh.SolveError, wh.AccuracyWarning)):
        between(force, 0, 0)


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        (lambda a, b: [a == 0, b == 0], "must give 1 equalities"),
        (lambda a, b: a <= 0, "0 among 1"),
        (lambda a, b: [a[0] == 0, None], "equalities or residuals"),
        (lambda a, b: y == 1, "takes the states from its two arguments"),
        ([y == 1], "must be a function"),
    ],
)
def test_wrong_conditions_are_named(conditions, words):
    with pytest.raises(wh.ProblemError, match=words):
        wh.solve_boundary_value({"x": y, "ode": y}, conditions, tf=1)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_conditions_may_be_residuals_and_take_the_constants(kind):
    """The first mode of a string, with the slope √k = π at its start."""
    y, k = kind.sym("y", 2), kind.sym("k")
    dae = {"x": y, "p": k, "ode": ca.vertcat(y[1], -k * y[0])}
    options = {"tf": 1, "guess": [[0, 1, 0], [3, 0, -3]], "p": 9}
    for conditions in (
        lambda a, b, p: [a[0], a[1] - ca.sqrt(p), b[0] == 0],
        lambda a, b, p: ca.vertcat(a[0], a[1] - ca.sqrt(p), b[0]),
    ):
        found = wh.solve_boundary_value(dae, conditions, **options)
        assert found.value(y[0], 0.5) == pytest.approx(1)
    with pytest.raises(wh.ProblemError, match="conditions must take"):
        wh.solve_boundary_value(dae, lambda a: a, **options)
