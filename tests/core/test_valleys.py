"""Optima that rest on a convex kink of the cost."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import weakhamcasadi as wh

x, u, t, p = (ca.SX.sym(name) for name in "xutp")


def approach(tf=2):
    """From x = 0.7, at a speed of at most 1."""
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=tf)
    ocp.subject_to(main.at_t0(x) == 0.7)
    main.subject_to(wh.bounded(-1, u, 1))
    return ocp, main


@pytest.mark.parametrize(
    ("cost", "exact"),
    [
        (ca.fabs(x), 0.7**2 / 2),
        (t * ca.fabs(x), 0.7**3 / 6),
        (p * ca.fabs(x) / 4, 0.7**2 / 4),
        (3 * ca.fmax(x, 0) - x, 0.7**2),
        (-ca.fmin(-x, 2 * x), 0.7**2 / 2),
    ],
    ids=["error", "error by time", "parameter", "penalty", "least of two"],
)
def test_a_state_runs_to_the_kink_and_rests_there(cost, exact):
    ocp, main = approach()
    ocp.parameter(p, 2)
    ocp.minimize(main.integral(cost))
    sol = ocp.solve(tol=1e-6)
    assert sol.status == "optimal" and sol.objective == pytest.approx(exact, rel=1e-6)
    assert_allclose(sol.value(x, [0.3, 1, 1.9]), [0.4, 0, 0], atol=1e-4)


def test_a_crossing_keeps_its_exact_time_and_costate():
    """The aim runs away faster than x can follow, so they meet only once."""
    ocp, main = approach()
    ocp.minimize(main.integral(ca.fabs(x - 3 * t)))
    sol = ocp.solve(tol=1e-10)
    meeting = 0.35
    assert sol.objective == pytest.approx(meeting**2 + (2 - meeting) ** 2, rel=1e-10)
    assert_allclose(sol.junctions, [meeting], atol=1e-9)
    assert_allclose(sol.costate(x, [0, 1]), [2 * meeting - 2, -1], atol=1e-8)


def test_a_weight_that_turns_negative_is_solved_as_stated():
    ocp, main = approach(tf=0.5)
    ocp.parameter(p, 1)
    ocp.minimize(main.integral(p * ca.fabs(x)))
    assert ocp.solve().objective == pytest.approx(0.35 - 0.125)
    ocp.set_value(p, -1)
    assert ocp.solve().objective == pytest.approx(-0.35 - 0.125)


def test_a_held_control_rests_at_zero():
    """Only the first interval gains more by x than its control costs."""
    ocp, main = approach(tf=2)
    main.hold(u, 2)
    ocp.minimize(main.integral(x + ca.fabs(u)))
    sol = ocp.solve()
    assert sol.status == "optimal" and sol.objective == pytest.approx(1.4 - 1.5 + 1)
    assert_allclose(sol.value(u, [0.5, 1.5]), [-1, 0], atol=1e-6)


def test_a_fit_of_least_absolute_errors_passes_through_samples():
    times = np.linspace(0.1, 1, 9)
    data = 1 + 2 * times + np.random.default_rng(1).normal(0, 0.1, 9) + 5 * (times == 1)
    ocp = wh.Problem()
    ocp.variable(p, guess=0)
    main = ocp.phase({"x": x, "p": p, "ode": p}, tf=1)
    misses = [main.at(when, x) - value for when, value in zip(times, data, strict=True)]
    ocp.minimize(ca.norm_1(ca.vertcat(*misses)))
    sol = ocp.solve()
    line, each = np.column_stack([np.ones(9), times]), np.eye(9)
    rows, limits = np.block([[line, -each], [-line, -each]]), np.append(data, -data)
    best = linprog(np.append([0, 0], np.ones(9)), rows, limits, bounds=(None, None))
    assert sol.status == "optimal" and sol.objective == pytest.approx(best.fun, rel=1e-8)
    assert sol.value(p) == pytest.approx(best.x[1], abs=1e-4)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_cost_that_is_a_state_on_a_scaled_clock(tol):
    """x runs to 0 and rests. Each unit of the duration p costs 1, so it stays at its least."""
    total = ca.SX.sym("total")
    ocp = wh.Problem()
    ocp.variable(p, guess=2, lower=1.5)
    rates = p * ca.vertcat(u, 1 + ca.fabs(x) + ca.fabs(u) / 10)
    main = ocp.phase({"x": ca.vertcat(x, total), "u": u, "p": p, "ode": rates}, tf=1)
    ocp.subject_to([main.at_t0(x) == 0.7, main.at_t0(total) == 0])
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(main.at_tf(total))
    sol = ocp.solve(tol=tol)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(1.5 + 0.7**2 / 2 + 0.07, rel=tol)


def test_a_total_that_is_only_read_is_left_as_it_is():
    total = ca.SX.sym("total")
    ocp = wh.Problem()
    main = ocp.phase({"x": ca.vertcat(x, total), "u": u, "ode": ca.vertcat(u, ca.fabs(x))}, tf=1)
    ocp.subject_to([main.at_t0(x) == -0.25, main.at_t0(total) == 0])
    ocp.minimize(main.integral((u - 1) ** 2))
    assert ocp.solve().value(total, 1) == pytest.approx((0.25**2 + 0.75**2) / 2)


def test_a_held_control_spends_a_budget_of_fuel_early():
    ocp, main = approach(tf=3)
    main.hold(u, 3)
    ocp.subject_to(main.integral(ca.fabs(u)) <= 1.5)
    ocp.minimize(main.integral(x))
    assert ocp.solve().objective == pytest.approx(2.1 - 2.5 - 0.5 * 1.5)
    ocp.subject_to(main.at_tf(x) == 3)
    with pytest.raises(wh.SolveError, match="infeasible"):
        ocp.solve()


def test_a_kink_that_guards_a_pole_may_start_on_it():
    """x stays within 0.5 of the pole, where the guard is 1."""
    ocp, main = approach(tf=0.5)
    ocp.minimize(main.integral((u - 0.5) ** 2 - ca.fmin(1, 1 / (x - 0.7) ** 2)))
    sol = ocp.solve()
    assert sol.status == "optimal" and sol.objective == pytest.approx(-0.5)


def test_a_resolver_takes_a_weight_of_any_sign():
    """x stays positive, so the costate is p (1/2 - t), and u its opposite."""
    ocp, main = approach(tf=0.5)
    ocp.parameter(p, 1)
    ocp.minimize(main.integral(p * ca.fabs(x) + u**2 / 2))
    resolver = ocp.solve().resolver()
    for weight in (0.5, 0.0, -0.3, 1.5):
        assert resolver.solve([weight]).objective == pytest.approx(
            0.35 * weight - weight**2 / 48, abs=1e-7
        )


def test_a_weight_that_starts_at_zero_can_be_raised():
    """With u² / 2 and the weight 3, x is 3 (T - t)² / 2 until it rests at T."""
    ocp = wh.Problem()
    ocp.parameter(p, 0)
    main = ocp.phase({"x": x, "u": u, "p": p, "ode": u}, tf=2)
    ocp.subject_to(main.at_t0(x) == 1.5)
    ocp.minimize(main.integral(p * ca.fabs(x) + u**2 / 2))
    assert ocp.solve(tol=1e-6).objective == pytest.approx(0, abs=1e-8)
    ocp.set_value(p, 3)
    assert ocp.solve(tol=1e-6).objective == pytest.approx(3, rel=1e-6)
