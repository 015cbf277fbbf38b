"""Several phases, free times, constants and algebraic variables, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import cubic_decay, symbols

each_kind = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


@each_kind
def test_costate_follows_a_jump_of_the_state(kind):
    """x doubles at t = 1, so effort before then counts twice."""
    x, u = symbols("x u", kind)
    ocp = wh.Problem()
    first, second = (ocp.phase({"x": x, "u": u, "ode": u}, duration=1) for _ in range(2))
    link = ocp.link(first, second, x, jump=x)
    ocp.subject_to([first.at_t0(x) == 0, second.at_tf(x) == 5])
    ocp.minimize(first.integral(u**2 / 2) + second.integral(u**2 / 2))
    sol = ocp.solve()
    assert_allclose([sol.value(x, 1, side="left"), sol.value(x, 1)], [2, 4])
    assert_allclose([sol.costate(x, 1, side="left"), sol.costate(x, 1)], [-2, -1])
    assert sol.multiplier(link) == pytest.approx(1)


@each_kind
def test_phases_with_their_own_states_meet_at_a_free_time(kind):
    """Accelerate by u at a cost, then coast at the speed reached, to x = 1 at t = 1."""
    x, v, u = symbols("x v u", kind)
    speed = kind.sym("speed")
    ocp = wh.Problem()
    ocp.variable(speed, guess=1)
    burn = ocp.phase({"x": [x, v], "u": u, "ode": [v, u]}, tf=wh.Free(0.3, upper=1))
    coast = ocp.phase({"x": x, "ode": speed}, tf=1)
    ocp.link(burn, coast, x)
    ocp.subject_to([burn.at_t0([x, v]) == 0, burn.at_tf(v) == speed, coast.at_tf(x) == 1])
    # A burn that ends at T costs 3 / (1 - (1 - T)³) + price T, which is least at T = 1/2.
    price = 9 * 0.25 / 0.875**2
    ocp.minimize(burn.integral(u**2 + price))
    sol = ocp.solve(tol=1e-12)
    assert sol.objective == pytest.approx(3 / 0.875 + price / 2, rel=1e-12)
    assert sol.value(burn.tf) == pytest.approx(0.5, rel=1e-6)
    assert sol.hamiltonian(0.1) == pytest.approx(sol.hamiltonian(0.9), rel=1e-6)
    assert np.isnan(sol.value(v, 0.9))


@pytest.mark.parametrize(("bounds", "time"), [({}, 2), ({"upper": 1.5}, 1.5), ({"lower": 3}, 3)])
def test_free_time_and_its_bounds(bounds, time):
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, t0=-1, duration=wh.Free(1, **bounds))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 2])
    ocp.minimize(phase.integral(1 + u**2))
    sol = ocp.solve(tol=1e-12)
    assert sol.value(phase.tf - phase.t0) == pytest.approx(time, rel=1e-6)
    assert sol.hamiltonian(0) == pytest.approx(1 - 4 / time**2, abs=1e-6)


def test_periodic_link():
    x, u, t = symbols("x u t")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=2 * np.pi)
    ocp.link(phase, phase)
    ocp.minimize(phase.integral((x - ca.cos(t)) ** 2 + u**2))
    sol, times = ocp.solve(tol=1e-12), np.linspace(0, 6, 20)
    assert sol.objective == pytest.approx(np.pi / 2, rel=1e-12)
    assert_allclose(sol.value(x, times), np.cos(times) / 2, atol=1e-6)


@each_kind
def test_algebraic_variable_and_running_integral(kind):
    m = cubic_decay()
    x, z, u = symbols("x z u", kind)
    ocp = wh.Problem()
    dae = {"x": x, "u": u, "z": z, "ode": u, "alg": ca.exp(z) - ca.exp(x**2), "quad": z}
    phase = ocp.phase(dae, tf=m.horizon)
    ocp.subject_to(phase.at_t0(x) == 1)
    ocp.minimize(phase.integral((z**2 + u**2) / 2) + phase.at_tf(x * z) / 3)
    sol, t = ocp.solve(tol=1e-12), np.linspace(0, m.horizon, 20)
    state, _, costate = m.exact(t)
    assert sol.objective == pytest.approx(m.objective, rel=1e-12)
    assert_allclose([sol.value(z, t), sol.costate(x, t)], [state**2, costate], atol=2e-6)
    assert_allclose(sol.value(phase.quad, t), 1 - state, atol=1e-6)


def test_constant_is_fitted_to_samples():
    x, rate = symbols("x rate")
    times = np.linspace(0, 2, 30)
    ocp = wh.Problem()
    ocp.variable(rate, guess=0.1)
    phase = ocp.phase({"x": x, "ode": -rate * x}, tf=2)
    ocp.minimize(ca.sumsqr(phase.at(times, x).T - 3 * np.exp(-1.3 * times)))
    phase.set_initial(x, 1)
    sol = ocp.solve()
    assert_allclose([sol.value(rate), sol.value(x, 0)], [1.3, 3], rtol=1e-6)


def test_objective_that_is_a_ratio_of_integrals():
    """The least Rayleigh quotient of a string of length π is 1."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=np.pi)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at(np.pi / 2, x) == 1, phase.at_tf(x) == 0])
    ocp.minimize(phase.integral(u**2) / phase.integral(x**2))
    phase.set_initial(x, [0, 1, 0])
    assert ocp.solve(tol=1e-10).objective == pytest.approx(1, rel=1e-10)


def bouncing(floor=0):
    """A ball is thrown up from the floor, bounces at half its speed, and rises to 1."""
    height, speed = symbols("height speed")
    ocp, ball = wh.Problem(), {"x": ca.vertcat(height, speed), "ode": ca.vertcat(speed, -2)}
    first, second = (ocp.phase(ball, duration=wh.Free(2, lower=0.1)) for _ in range(2))
    ocp.subject_to([first.at_t0(height) == 0, first.at_tf(height) == 0])
    ocp.link(first, second, jump=ca.vertcat(0, -1.5 * speed))
    ocp.subject_to([second.at_tf(height) == 1, second.at_tf(speed) == 0])
    second.subject_to(height >= floor)
    ocp.minimize(second.tf)
    return ocp


@pytest.mark.parametrize("mesh", [{}, {"elements": 20, "points": 2}])
def test_state_bound_that_a_link_holds_tight_leaves_a_solution(mesh):
    assert bouncing().solve(**mesh).objective == pytest.approx(4 + 1)


def test_link_that_breaks_a_state_bound_is_named_with_what_feeds_it():
    with pytest.raises(wh.SolveError, match=r"conflict: .*height.* == 0; .*; .*height >= 0.5"):
        bouncing(0.5).solve()
