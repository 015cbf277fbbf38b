"""What "optimal" promises."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import cubic_decay, regulator, steered_particle, symbols

MODELS = {
    "nonlinear": lambda: cubic_decay(horizon=5),
    "slow decay": lambda: cubic_decay(horizon=300),
    "two layers": lambda: regulator(horizon=200),
    "badly scaled": lambda: regulator(9, x_unit=1e-6, u_unit=1e4, gain=-1e5),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("name", MODELS)
def test_objective_states_and_costates_are_as_accurate_as_promised(name, tol):
    m = MODELS[name]()
    sol = m.ocp.solve(tol=tol)
    t = np.linspace(0, m.horizon, 4001)
    x, _, costate = m.exact(t)
    assert sol.status == "optimal"
    assert abs(sol.objective / m.objective - 1) <= tol
    assert np.abs(sol.value(m.x, t) - x).max() <= np.sqrt(tol) * np.abs(x).max()
    assert np.abs(sol.costate(m.x, t) - costate).max() <= np.sqrt(tol) * np.abs(costate).max()


def test_named_quantities_are_held_to_the_tolerance_itself():
    m = cubic_decay(horizon=300)
    final, area = m.phase.at_tf(m.x), m.phase.integral(m.x)
    sol = m.ocp.solve(tol=1e-7, accurate=[final, area])
    assert sol.value(final) == pytest.approx(1 / 301, rel=1e-7)
    assert sol.value(area) == pytest.approx(np.log(301), rel=1e-7)


def test_mesh_is_graded_towards_the_layers():
    m = regulator(horizon=600)
    sol = m.ocp.solve(tol=1e-9)
    even = m.ocp.solve(elements=sol.history[-1].points // 6 + 1, points=6)
    errors = [abs(own.value(m.x, 1) - m.exact(1)[0]) for own in (sol, even)]
    assert 100 * errors[0] < errors[1]


def test_zero_objective_is_optimal():
    x, u, t = symbols("x u t")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=3)
    ocp.minimize(phase.integral((x - ca.sin(t)) ** 2 + (u - ca.cos(t)) ** 2))
    sol = ocp.solve()
    times = np.linspace(0, 3, 50)
    assert sol.status == "optimal"
    assert sol.objective < 1e-12
    assert_allclose(sol.value(x, times), np.sin(times), atol=1e-4)


def test_tolerance_below_rounding_gives_the_best_and_says_so():
    m = cubic_decay()
    with pytest.warns(wh.AccuracyWarning, match="rounding"):
        sol = m.ocp.solve(tol=1e-18)
    assert sol.status == "inaccurate"
    assert sol.objective == pytest.approx(m.objective, rel=1e-13)


def test_guess_at_a_maximum_is_left():
    """Staying at x = 0 meets every first-order condition, but the wells at ±1 are lower."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=20)
    ocp.minimize(phase.integral(u**2 + (1 - x**2) ** 2))
    ocp.subject_to(phase.at_t0(x) == 0)
    sol = ocp.solve()
    t = np.linspace(0, 20, 50)
    assert sol.objective == pytest.approx(4 / 3, rel=1e-8)
    assert_allclose(np.abs(sol.value(x, t)), np.tanh(t), atol=1e-4)


def test_extremal_past_a_conjugate_point_is_not_called_optimal():
    """x = 0 is the only extremal, and beyond T = π the cost has no lower bound."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=3.3)
    ocp.minimize(phase.integral(u**2 - x**2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 0])
    with pytest.raises((wh.SolveError, wh.AccuracyWarning)):
        ocp.solve()


def test_thrust_guessed_backwards_turns_round():
    m = steered_particle()
    m.phase.set_initial(m.angle, np.pi)
    assert m.ocp.solve().objective == pytest.approx(m.objective, rel=1e-8)


def stationary_at_rest(order, horizon, running, final=lambda x: 0):
    """A chain of integrators with |u| <= 1, for which u = 0 is a singular extremal of cost 1."""
    x, u = ca.SX.sym("x", order), ca.SX.sym("u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": ca.vertcat(x, u)[1:]}, tf=horizon)
    ocp.minimize(1 + phase.integral(running(x)) + final(phase.at_tf(x)))
    ocp.subject_to(phase.at_t0(x) == 0)
    phase.subject_to(wh.bounded(-1, u, 1))
    return ocp, phase, x


def test_singular_extremal_that_the_end_term_undercuts_is_left():
    ocp, *_ = stationary_at_rest(1, 1, lambda x: x**2, lambda x: -3 * x**2)
    assert ocp.solve().objective == pytest.approx(1 + 1 / 3 - 3, rel=1e-8)


@pytest.mark.parametrize(("horizon", "is_minimum"), [(3, True), (5, False)])
def test_singular_extremal_is_a_minimum_only_up_to_its_conjugate_point(horizon, is_minimum):
    """With the speed as the control, that point is at π."""
    ocp, phase, x = stationary_at_rest(2, horizon, lambda x: x[1] ** 2 - x[0] ** 2)
    ocp.subject_to(phase.at_tf(x) == 0)
    # Full force, reversed at a quarter and at three quarters of the horizon.
    quarter = horizon / 4
    bangs = 1 + 4 * quarter**3 / 3 - 23 * quarter**5 / 15
    assert ocp.solve().objective == pytest.approx(1 if is_minimum else bangs, rel=1e-8)


def test_singular_extremal_that_is_a_maximum_is_left():
    for order, objective in ((1, 2 / 3), (2, 19 / 20)):
        ocp, *_ = stationary_at_rest(order, 1, lambda x: -(x[0] ** 2))
        assert ocp.solve().objective == pytest.approx(objective, rel=1e-8)


@pytest.mark.parametrize("limit", [np.inf, 1.6])
@pytest.mark.parametrize("guess", [0.74, 0.8, 0.9, 1.1, 1.2, 1.3, 1.36])
def test_end_condition_that_the_dynamics_repeat_leaves_small_costates(guess, limit):
    """A quaternion keeps its norm. The cheapest turn by 1.5 is steady, and within the limit."""
    q, rate, axis = ca.SX.sym("q", 4), ca.SX.sym("rate", 3), np.array([2, 3, 6]) / 7
    ode = ca.vertcat(-ca.dot(q[1:], rate), q[0] * rate + ca.cross(q[1:], rate)) / 2
    ocp = wh.Problem()
    slew = ocp.phase({"x": q, "u": rate, "ode": ode}, tf=1)
    goal = [np.cos(0.75), *(np.sin(0.75) * axis)]
    ocp.subject_to([slew.at_t0(q) == [1, 0, 0, 0], slew.at_tf(q) == goal])
    slew.subject_to(wh.bounded(-limit, rate, limit))
    ocp.minimize(slew.integral(ca.sumsqr(rate)))
    slew.set_initial(q, [guess, 0, 0, 0])
    sol = ocp.solve(tol=1e-10)
    assert sol.objective == pytest.approx(1.5**2, rel=1e-10)
    assert np.abs(sol.costate(q, sol.grid())).max() < 1e3
