"""The slack form as a method of its own, and the turns that it takes with the arcs."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq, linprog, minimize_scalar

import weakhamcasadi as wh
from weakhamcasadi._conditions.activity import active_points
from weakhamcasadi._solution import result_of

x, v, u, t = (ca.SX.sym(name) for name in "xvut")
CART = {"x": ca.vertcat(x, v), "u": u, "t": t, "ode": ca.vertcat(v, u)}


def reversal(limit):
    """Bryson and Denham's problem, its phase and its wall."""
    ocp = wh.Problem()
    main = ocp.phase(CART, tf=1)
    ocp.subject_to([main.at_t0(CART["x"]) == [0, 1], main.at_tf(CART["x"]) == [0, -1]])
    ocp.minimize(main.integral(u**2 / 2))
    return ocp, main, main.subject_to(x <= limit)


def integrator(tf):
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=tf)
    ocp.subject_to(main.at_t0(x) == 0)
    return ocp, main


def test_masses_lie_on_the_junctions_and_the_costate_jumps_by_them():
    limit = 0.13
    ocp, _, wall = reversal(limit)
    sol = ocp.solve(tol=1e-8, arcs=False)
    times, sizes = sol.jumps(wall)
    assert sol.objective == pytest.approx(4 / (9 * limit), rel=1e-8)
    assert_allclose(sol.junctions, times)
    assert_allclose(times, [3 * limit, 1 - 3 * limit], atol=5e-3)
    assert_allclose(sizes, 2 / (9 * limit**2), rtol=2e-2)
    assert_allclose(sol.costate(x, times - 1e-9) - sol.costate(x, times + 1e-9), sizes, rtol=1e-3)


def test_touch_is_one_junction():
    ocp, _, wall = reversal(0.21)
    sol = ocp.solve(tol=1e-8, arcs=False)
    assert [arc.kind for arc in sol.arcs] == ["free", "touch", "free"]
    assert_allclose(np.ravel(sol.jumps(wall)), [0.5, 192 * (0.25 - 0.21)], rtol=1e-3)


def test_switches_are_found_to_the_root_of_the_tolerance():
    ocp, main = integrator(tf=10)
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.maximize(main.integral(ca.sin(t) * u))
    sol = ocp.solve(tol=1e-6, arcs=False)
    assert sol.objective == pytest.approx(7 + np.cos(10), rel=1e-6)
    assert_allclose(sol.junctions, np.pi * np.arange(1, 4), atol=10 * 1e-3)
    assert "approximate" in sol.message and not any(step.arcs for step in sol.history)


def test_switches_that_discounting_hides_do_not_hold_up_the_answer():
    ocp, main = integrator(tf=12 * np.pi)
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.maximize(main.integral(ca.exp(-t) * ca.sin(t) * u))
    assert ocp.solve(tol=1e-5).objective == pytest.approx(0.5 / np.tanh(np.pi / 2), rel=1e-5)


def test_store_on_held_hours_equals_its_linear_programme():
    hours, random = 10, np.random.default_rng(3)
    price, load = 1 + random.random(hours), random.random(hours)
    stored = np.hstack([np.tril(np.ones((hours, hours))), np.zeros((hours, 1))])
    rows = np.vstack([stored, -stored, np.hstack([np.eye(hours), -np.ones((hours, 1))])])
    limits = np.concatenate([np.full(hours, 1.5), np.zeros(hours), -load])
    best = linprog([*price, 0.7], rows, limits, bounds=[(-1, 1)] * hours + [(None, None)])
    ocp, main = integrator(tf=hours)
    peak, knots = ca.SX.sym("peak"), np.arange(1.0, hours)
    ocp.variable(peak, guess=2)
    main.hold(u, hours)
    drawn = u + ca.pw_const(t, knots, load)
    main.subject_to([wh.bounded(0, x, 1.5), wh.bounded(-1, u, 1), drawn <= peak])
    ocp.minimize(main.integral(ca.pw_const(t, knots, price) * drawn) + 0.7 * peak)
    assert ocp.solve(tol=1e-5).objective == pytest.approx(best.fun + price @ load, rel=1e-5)


def test_held_control_along_a_wall_gives_few_junctions():
    """It brakes for one interval, rests on the wall for two, and leaves."""
    ocp, main, _ = reversal(0.125)
    main.hold(u, 4)
    sol = ocp.solve()
    assert sol.objective == pytest.approx(4, rel=1e-8)
    assert 2 <= len(sol.junctions) <= 3


@pytest.mark.parametrize(("asked", "used"), [(None, "radau"), ("gauss", "gauss")])
def test_state_constraint_gets_radau_elements_unless_a_scheme_is_named(asked, used):
    sol = reversal(0.13)[0].solve(tol=1e-5, arcs=False, scheme=asked)
    assert result_of(sol).iterate.meshes[0].scheme.value == used
    assert sol.objective == pytest.approx(4 / (9 * 0.13), rel=1e-5)


def test_unbounded_control_finds_its_mirror_well():
    ocp, main = integrator(tf=1)
    main.set_initial(u, 1)
    ocp.minimize(main.integral((u**2 - 1) ** 2) + main.at_tf((x + 3) ** 2 / 10))
    best = minimize_scalar(lambda c: (c**2 - 1) ** 2 + (c + 3) ** 2 / 10, bounds=(-2, -0.5))
    assert ocp.solve().objective == pytest.approx(best.fun, rel=1e-7)


def test_narrow_gate_is_passed():
    """The path is straight to the gate's top and back, but for the gate's own width."""
    ocp, main = integrator(tf=1)
    ocp.subject_to(main.at_tf(x) == 0)
    main.subject_to(x >= 3 * ca.exp(-(((t - 0.7123) / 2e-4) ** 2)) - 2)
    ocp.minimize(main.integral(u**2))
    assert ocp.solve(tol=1e-6).objective == pytest.approx(1 / 0.7123 + 1 / 0.2877, rel=2e-6)


def test_control_on_a_round_limit_stays_on_it_through_a_sharp_turn():
    """It points along (t - 1, 1e-3), and so turns round within a few thousandths of t = 1."""
    push = ca.SX.sym("push", 2)
    ocp = wh.Problem()
    main = ocp.phase({"x": [x, v], "u": push, "t": t, "ode": push}, tf=2.3)
    ocp.subject_to([main.at_t0(x) == 0, main.at_t0(v) == 0])
    main.subject_to(ca.sumsqr(push) <= 1)
    ocp.maximize(main.integral((t - 1) * push[0] + 1e-3 * push[1]))
    sol = ocp.solve(tol=1e-4, arcs=False)
    assert sol.objective == pytest.approx((1 + 1.3**2) / 2, rel=1e-4)
    assert np.linalg.norm(sol.value(push, np.linspace(0.9, 1.1, 2001)), axis=0).max() < 1 + 1e-6


def test_a_long_singular_arc_keeps_the_order_of_its_elements():
    """The aim is too steep near its middle, where x leaves it at full speed, symmetrically."""
    height, span, level = 1.02, 100.0, 300.0
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=np.pi * span)
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.subject_to(main.at_t0(x) == level + span * height)
    ocp.minimize(main.integral((x - level - span * height * ca.cos(t / span)) ** 2))
    sol = ocp.solve(tol=1e-6, arcs=False)
    half = brentq(lambda s: height * np.sin(s) - s, 0.1, 1)
    exact = 2 * span**3 * quad(lambda s: (height * np.sin(s) - s) ** 2, 0, half)[0]
    assert sol.status == "optimal" and sol.objective == pytest.approx(exact, rel=1e-6)
    # With a constant control in each element, it takes thousands.
    assert sol.history[-1].elements < 300


def test_a_ride_without_density_is_an_arc():
    sol = reversal(0.1)[0].solve(tol=1e-6, arcs=False)
    assert [arc.kind for arc in sol.arcs] == ["free", "state", "free"]


def test_a_soft_limit_that_is_not_reached_leaves_its_arc_free():
    """u = t wherever the limit allows. Its linear price is too high to pay."""
    ocp, main = integrator(tf=1)
    main.subject_to(u <= 0.6, soft=(5, 1))
    ocp.minimize(main.integral((u - t) ** 2))
    sol = ocp.solve()
    assert [arc.kind for arc in sol.arcs] == ["free", "control"]
    assert_allclose(sol.junctions, [0.6])


def test_the_gap_of_an_absolute_value_falls_with_the_square_of_the_element():
    """u = 1 while the price sin t exceeds the cost of 1/2, and else 0."""
    ocp, main = integrator(tf=3)
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(main.integral(ca.fabs(u) / 2 - ca.sin(t) * u))
    sol = ocp.solve(tol=1e-8, arcs=False)
    assert sol.objective == pytest.approx(np.pi / 3 - np.sqrt(3), rel=1e-8)
    assert sol.status == "optimal" and len(sol.history) <= 10


def test_points_far_from_a_wall_are_free_whatever_the_barrier_left_in_their_multipliers():
    outcome = result_of(reversal(0.1)[0].solve(tol=1e-4, arcs=False)).outcome
    (path,) = outcome.iterate.paths
    points = path.points.copy()
    points[:, -1] += 1e6
    swollen = replace(outcome.iterate, paths=[replace(path, points=points)])
    active = active_points(swollen, outcome.scales, 0)[:, 0]
    assert active[abs(path.point_times - 0.5) < 0.2].all()
    assert not active[points[:, 0] < 0.09].any()
