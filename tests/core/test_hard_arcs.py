"""Sequences of arcs that the coarse start shows wrongly, or not at all."""

import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh


def kinds(sol):
    return [arc.kind for arc in sol.arcs]


def rocket():
    h, v, m, thrust = (ca.SX.sym(name) for name in ("h", "v", "m", "thrust"))
    drag = 310 * v**2 * ca.exp(-500 * (h - 1))
    ode = ca.vertcat(v, (thrust - drag) / m - 1 / h**2, -2 * thrust)
    ocp, x = wh.Problem(), ca.vertcat(h, v, m)
    climb = ocp.phase({"x": x, "u": thrust, "ode": ode}, t0=0, tf=wh.Free(0.2))
    ocp.subject_to([climb.at_t0(x) == [1, 0, 1], climb.at_tf(m) == 0.6])
    ocp.maximize(climb.at_tf(h))
    climb.subject_to(wh.bounded(0, thrust, 3.5))
    for symbol, guess in ((h, [1, 1.01]), (v, 0.05), (thrust, 1.75)):
        climb.set_initial(symbol, guess)
    return ocp, climb, h, v, m, drag


@pytest.mark.parametrize("depth", [0.25, 0.5])
def test_guess_of_the_states_that_leads_nowhere_is_set_aside(depth):
    """Below the ground, the drag is 1e50 times too large, or 1e100."""
    ocp, climb, h, *_ = rocket()
    plain = ocp.solve()
    climb.set_initial(h, [1 - depth, 1.1 - depth])
    assert ocp.solve().objective == pytest.approx(plain.objective, rel=1e-8)


def test_state_bounds_that_are_met_but_never_bind_change_nothing():
    ocp, climb, h, v, m, _ = rocket()
    plain = ocp.solve()
    climb.subject_to([h >= 1, v >= 0, wh.bounded(0.6, m, 1)])
    bounded = ocp.solve()
    assert bounded.status == "optimal"
    assert kinds(bounded) == ["control", "singular", "control"]
    np.testing.assert_allclose(bounded.junctions, plain.junctions, rtol=1e-6)


def test_brief_singular_arc_after_a_state_constraint():
    ocp, climb, *_, drag = rocket()
    climb.subject_to(drag <= 0.6)
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert kinds(sol) == ["control", "state", "singular", "control"]
    assert sol.objective == pytest.approx(ocp.solve(elements=100, points=2).objective, rel=1e-7)


def test_store_that_fills_and_empties_as_the_price_steps():
    charge, power, t = (ca.SX.sym(name) for name in ("charge", "power", "t"))
    ocp = wh.Problem()
    day = ocp.phase({"x": charge, "u": power, "t": t, "ode": power}, t0=0, tf=24)
    price = ca.if_else(t < 7, 1, ca.if_else(t < 17, 3, 2))
    ocp.minimize(day.integral(price * power + power**2 / 20))
    ocp.subject_to([day.at_t0(charge) == 2, day.at_tf(charge) == 2])
    day.subject_to([wh.bounded(-1, power, 1), wh.bounded(0, charge, 4)])
    sol = ocp.solve()
    # The power is constant in each tariff, and takes the store from limit to limit.
    energies, hours = np.array([2, -4, 2]), np.array([7, 10, 7])
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(energies @ ([1, 3, 2] + energies / hours / 20), rel=1e-9)
    np.testing.assert_allclose(sol.junctions, [7, 17])


@pytest.mark.slow
def test_too_short_a_guess_of_the_time_is_not_infeasibility():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    ocp = wh.Problem()
    swing = ocp.phase({"x": x, "u": u, "ode": ca.vertcat(x[1], u - x[0])}, t0=0, tf=wh.Free(10))
    ocp.subject_to([swing.at_t0(x) == [7, 1], swing.at_tf(x) == 0])
    swing.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(swing.tf)
    sol = ocp.solve()
    assert sol.status == "optimal"
    # The costate is a sine of period 2π.
    np.testing.assert_allclose(np.diff(sol.junctions), [np.pi] * 3, rtol=1e-7)


@pytest.mark.slow
def test_speed_limit_under_a_linearly_held_control_ends():
    """Its Jacobians send SciPy's bipartite matching on a search without end."""
    p, v, u = (ca.SX.sym(name) for name in "pvu")
    ocp = wh.Problem()
    run = ocp.phase({"x": ca.vertcat(p, v), "u": u, "ode": ca.vertcat(v, u - v**2)}, tf=3)
    ocp.subject_to([run.at_t0(p) == 0, run.at_t0(v) == 0])
    ocp.minimize(run.integral((p - 2) ** 2 + 0.1 * u**2))
    run.subject_to([v <= 0.7, wh.bounded(-2, u, 2)])
    unheld = ocp.solve().objective
    run.hold(u, 50, order=1)
    with warnings.catch_warnings(action="ignore", category=wh.AccuracyWarning):
        assert unheld < ocp.solve(max_time=30).objective < 1.01 * unheld


def shot_race_car(intervals, order, samples=24):
    """The least time by exact steps, with the speed limit at many times in each interval."""
    opti = ca.Opti()
    time, x, u = opti.variable(), opti.variable(2, intervals + 1), opti.variable(1, intervals + 1)
    step = time / intervals
    slope = order * (u[1:] - u[:-1]) / step
    drift = u[:-1] - slope
    for t in (step * k / samples for k in range(1, samples + 1)):
        v = drift + slope * t + (x[1, :-1] - drift) * ca.exp(-t)
        p = x[0, :-1] + u[:-1] * t + slope * t**2 / 2 + x[1, :-1] - v
        opti.subject_to(v <= 1 - ca.sin(2 * ca.pi * p) / 2)
    opti.subject_to([x[0, 1:] == p, x[1, 1:] == v, x[:, 0] == 0, x[0, -1] == 1, time >= 1])
    opti.subject_to(opti.bounded(0, u, 1))
    opti.minimize(time)
    opti.set_initial(time, 2)
    opti.set_initial(x[0, :], np.linspace(0, 1, intervals + 1))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False, "expand": True}, options)
    return opti.solve().value(time)


@pytest.mark.slow
@pytest.mark.parametrize(("intervals", "order"), [(50, 1), (100, 0)])
def test_held_throttle_touches_a_speed_limit_at_knots_and_between_them(intervals, order):
    p, v, u = (ca.SX.sym(name) for name in "pvu")
    ocp, x, excess = wh.Problem(), ca.vertcat(p, v), v - 1 + ca.sin(2 * ca.pi * p) / 2
    run = ocp.phase({"x": x, "u": u, "ode": ca.vertcat(v, u - v)}, tf=wh.Free(1))
    ocp.subject_to([run.at_t0(x) == 0, run.at_tf(p) == 1])
    ocp.minimize(run.tf)
    run.subject_to([excess <= 0, wh.bounded(0, u, 1)])
    run.hold(u, intervals, order=order)
    sol = ocp.solve()
    # The reference may pass the limit between its samples, which saves it a little time.
    assert 0 < sol.objective / shot_race_car(intervals, order) - 1 < 1e-6
    assert sol.value(excess, np.linspace(0, sol.objective, 5000)).max() < 1e-8
    assert np.abs(sol.value(excess, sol.junctions)).max() < 1e-10


@pytest.mark.parametrize("order", [1, 2])
def test_periodic_phase_that_rides_its_limit_throughout(order):
    """Holding x at 1 against a spring takes u = 1, so the last costate is -1, and μ is 3 - 1."""
    x, u = ca.SX.sym("x", order), ca.SX.sym("u")
    ocp = wh.Problem()
    cycle = ocp.phase({"x": x, "u": u, "ode": ca.vertcat(x, u - x[0])[1:]}, tf=2)
    ocp.link(cycle, cycle)
    ocp.minimize(cycle.integral(u**2 / 2 - 3 * x[0]))
    limit = cycle.subject_to(x[0] <= 1)
    sol, times = ocp.solve(), np.linspace(0, 2, 5)
    assert (sol.objective, kinds(sol)) == (pytest.approx(-5), ["state"])
    np.testing.assert_allclose(sol.costate(x[-1], times), -1)
    np.testing.assert_allclose(sol.multiplier(limit, times), 2)


def test_first_order_constraint_is_touched_while_its_control_is_on_a_bound():
    """The costate is the mass until the touch, where the inflow 2 cos t has fallen to 1."""
    x, u, t = (ca.SX.sym(name) for name in "xut")
    mass, end = 0.4, 2.0
    saturation = (1 - mass) / 2
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": u + 2 * ca.cos(t)}, tf=end)
    ocp.subject_to(main.at_t0(x) == 0)
    ocp.minimize(main.integral((u + 2 * t) ** 2 / 2))
    main.subject_to(u >= -1)
    wall = main.subject_to(x <= np.sqrt(3) - np.pi / 3 + saturation**2)
    sol = ocp.solve(tol=1e-10)
    exact = mass**2 * saturation / 2 + ((2 * end - 1) ** 3 + mass**3) / 12
    assert sol.status == "optimal" and sol.objective == pytest.approx(exact, rel=1e-10)
    assert [arc.kind for arc in sol.arcs] == ["free", "control", "touch", "control"]
    assert_allclose(sol.junctions, [saturation, np.pi / 3], atol=1e-8)
    assert_allclose(np.ravel(sol.jumps(wall)), [np.pi / 3, mass], atol=1e-8)


def test_one_bound_takes_over_from_another_along_a_state_constraint():
    """On the wall u + v = t - 1. As v reaches its bound u leaves its own, and the costate jumps."""
    x, u, v, t = (ca.SX.sym(name) for name in "xuvt")
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": ca.vertcat(u, v), "t": t, "ode": u + v + 1 - t}, tf=1.9)
    ocp.subject_to(main.at_t0(x) == 0)
    ocp.minimize(main.integral(((u - 1) ** 2 + (v - 4) ** 2) / 2))
    main.subject_to([x <= 0, u >= -1, v <= 1])
    sol = ocp.solve(tol=1e-10)
    exact = 2 + 37 / 6 + (8 - 1.1**3) / 6 + 4.5 * 0.9
    assert sol.status == "optimal" and sol.objective == pytest.approx(exact, rel=1e-10)
    assert_allclose(sol.junctions, [1], atol=1e-9)
    assert_allclose(sol.costate(x, [0.5, 1.5]), [3.5, 1.5], atol=1e-8)
