"""Constraints with kinks are split into smooth rows, and equalities that step are not lost."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import symbols

TIMES = np.array([0.1, 0.5, 0.9])


def nearest(aim, limit, kind=ca.SX, **options):
    """The control that is nearest to aim(t) within the limit."""
    count, t = ca.SX(aim(0)).numel(), kind.sym("t")
    x, u = kind.sym("x", count), kind.sym("u", count)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=1)
    ocp.subject_to(phase.at_t0(x) == 0)
    ocp.minimize(phase.integral(ca.sumsqr(u - aim(t))))
    handle = phase.subject_to(limit(u), **options)
    sol = ocp.solve(tol=1e-9)
    assert sol.status == "optimal"
    return sol, handle


# Each puts (1, 2) on (0.5, 0.5). The multiplier is the cost's slope in the right side.
BOXES = {
    "norm_inf": (lambda u: ca.norm_inf(u) <= 0.5, 4),
    "fmax": (lambda u: ca.fmax(u[0], u[1]) <= 0.5, 4),
    "fmin": (lambda u: ca.fmin(1 - u[0], 1 - u[1]) >= 0.5, 4),
    "scaled": (lambda u: 4 * ca.mmax(u) - 2 <= 0, 1),
    "nested": (lambda u: ca.fmax(ca.fmax(u[0], 0), -ca.fmin(-u[1], u[0])) / 2 <= 0.25, 8),
    "two-sided": (lambda u: wh.bounded(-np.inf, ca.norm_inf(u), 0.5), 4),
}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("name", BOXES)
def test_a_limit_on_the_largest_control_is_a_box(name, kind):
    limit, multiplier = BOXES[name]
    sol, handle = nearest(lambda t: ca.DM([1, 2]), limit, kind)
    assert sol.objective == pytest.approx(2.5, rel=1e-9)
    assert_allclose(sol.multiplier(handle, TIMES), multiplier, rtol=1e-7)


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_limit_on_the_sum_of_sizes_shrinks_each_control_alike(count):
    """Of the aim (3 t, -1, 0, ...), nothing is left in the first entry until t = 1 / 6."""
    sol, handle = nearest(
        lambda t: ca.vertcat(3 * t, -1, ca.DM.zeros(count - 2)), lambda u: ca.norm_1(u) <= 0.5
    )
    shrink = np.polynomial.Polynomial([0.25, 1.5])
    pieces = [(0, 1 / 6, [0.25, 0, 9]), (1 / 6, 0.5, (2 * shrink**2).coef), (0.5, 1, [1.25, -3, 9])]
    areas = [np.diff(np.polynomial.Polynomial(c).integ()([a, b]))[0] for a, b, c in pieces]
    assert sol.objective == pytest.approx(sum(areas), rel=1e-9)
    assert_allclose(sol.multiplier(handle, [0.1, 0.3, 0.9]), [1, 1.4, 4.4], rtol=1e-5)


def test_a_soft_limit_on_the_largest_control_has_one_excess():
    """Both controls are at m, the least of (m - 2)² + (m - 2.2)² + (m - 0.5)²."""
    sol, _ = nearest(lambda t: ca.DM([2, 2.2]), lambda u: ca.norm_inf(u) <= 0.5, soft=2)
    assert sol.objective == pytest.approx(3 * np.var([2, 2.2, 0.5]), rel=1e-9)


def test_a_box_at_the_end_with_a_parameter_for_its_size():
    x, u, size = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("size")
    ocp = wh.Problem()
    ocp.parameter(size, 0.5)
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to(phase.at_t0(x) == [1, -2])
    box = ocp.subject_to(ca.norm_inf(phase.at_tf(x)) <= size)
    ocp.minimize(phase.integral(ca.sumsqr(u)))
    sol = ocp.solve()
    assert sol.objective == pytest.approx(2.5, rel=1e-8)
    assert sol.multiplier(box) == pytest.approx(4, rel=1e-6)


def following(relation, order=1, tf=1):
    """The least ∫ u² for x' = u, or x'' = u, from x = 1 under a path constraint."""
    x, v, u, t = symbols("x v u t")
    states, ode = (x, u) if order == 1 else (ca.vertcat(x, v), ca.vertcat(v, u))
    ocp = wh.Problem()
    phase = ocp.phase({"x": states, "u": u, "t": t, "ode": ode}, t0=0, tf=tf)
    ocp.subject_to(phase.at_t0(x) == 1)
    phase.subject_to(relation(x, t))
    ocp.minimize(phase.integral(u**2))
    return ocp, phase, u


def test_a_limit_that_hides_a_pole_is_left_whole():
    ocp = following(lambda x, t: x <= ca.fmin(2, 1 / ca.fmax(1 - x, 0)))[0]
    assert ocp.solve().objective == pytest.approx(0, abs=1e-12)


RAMP = wh.table([0, 0.25, 1], [1, 2, 2])


@pytest.mark.parametrize(
    ("relation", "order", "words"),
    [
        (lambda x, t: ca.if_else(t >= 0.5, x, 0) == 0, 1, "at t = 0.5"),
        (lambda x, t: x == ca.if_else(ca.fabs(t - 0.3) < 0.01, 0, 1), 1, "at t = 0.(29|31)"),
        (lambda x, t: x == 1 + ca.fmod(t, 0.7), 1, "at t = 0.7"),
        (lambda x, t: x + ca.if_else(x > 1.5, 0.2, 0) == 1 + t, 1, "where .*x.* is 0"),
        (lambda x, t: x == RAMP(t), 2, "Rate 1 of .* at t = 0.25"),
    ],
)
def test_a_state_equality_that_steps_is_refused(relation, order, words):
    with pytest.raises(wh.ProblemError, match=f"{words}.*Split the phase"):
        following(relation, order)[0].solve()


@pytest.mark.parametrize(
    ("relation", "cost"),
    [
        (lambda x, t: x == RAMP(t), 4),
        (lambda x, t: x == ca.if_else(t < 0.5, 1, 2 * t), 2),
        (lambda x, t: x == ca.if_else(t < 3, 1 + t, 0), 1),
        (lambda x, t: ca.if_else(t < 0.5, 1, 2) * (x - 1 - t) == 0, 1),
    ],
)
def test_a_state_equality_that_stays_continuous_is_followed(relation, cost):
    assert following(relation)[0].solve().objective == pytest.approx(cost, rel=1e-8)


def test_a_state_equality_holds_on_every_interval_of_a_held_control():
    ocp, phase, u = following(lambda x, t: x == 1)
    ocp.minimize(phase.integral((u - 1) ** 2))
    phase.hold(u, 4)
    assert ocp.solve().objective == pytest.approx(1, rel=1e-8)


def test_a_held_control_meets_a_limit_with_an_angle_in_time_on_its_knots():
    """The limit is tightest where each interval starts."""
    x, u, t = (ca.SX.sym(name) for name in "xut")
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=1)
    run.hold(u, 4)
    run.subject_to(u <= x + ca.atan2(t + 1, 2 - x / 100))
    ocp.subject_to(run.at_t0(x) == 0)
    ocp.maximize(run.at_tf(x))
    expected = 0
    for time in np.arange(4) / 4:
        expected += (expected + np.arctan2(time + 1, 2 - expected / 100)) / 4
    sol = ocp.solve()
    assert (sol.status, sol.objective) == ("optimal", pytest.approx(expected, rel=1e-8))


@pytest.mark.parametrize("kind", ["previous", "linear"])
def test_a_held_control_meets_a_tabled_limit_on_the_right_side_of_its_knots(kind):
    """The limit never falls within an interval, so each takes what it allows at its start."""
    x, u, t = (ca.SX.sym(name) for name in "xut")
    limits = [1, 3, 2, 4, 4] if kind == "previous" else [1, 2, 4, 5, 5]
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=0.4)
    run.hold(u, 4)
    run.subject_to(u <= x + wh.table(0.1 * np.arange(5), limits, kind)(t))
    ocp.subject_to(run.at_t0(x) == 0)
    ocp.maximize(run.at_tf(x))
    expected = 0
    for limit in limits[:4]:
        expected += 0.1 * (expected + limit)
    sol = ocp.solve()
    assert (sol.status, sol.objective) == ("optimal", pytest.approx(expected, rel=1e-8))


@pytest.mark.parametrize("arcs", [True, False])
@pytest.mark.parametrize(
    ("limits", "speed", "exact"),
    [([0.2, 5], lambda t: 1, 0.6**2 / 2), ([5, 0.2], lambda t: ca.if_else(t < 0.5, 1, -1), 0.18)],
    ids=["relaxes", "tightens"],
)
def test_a_limit_that_steps_is_touched_on_its_tighter_side(limits, speed, exact, arcs):
    """x would pass 0.2 before t = 0.5, so it goes at 0.4 until then, and as it likes after."""
    x, u, t = (ca.SX.sym(name) for name in "xut")
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=1.3)
    ocp.subject_to(main.at_t0(x) == 0)
    main.subject_to(x <= ca.if_else(t < 0.5, *limits))
    ocp.minimize(main.integral((u - speed(t)) ** 2))
    sol = ocp.solve(tol=1e-6, arcs=arcs)
    assert sol.status == "optimal" and sol.objective == pytest.approx(exact, rel=1e-6)
    assert not arcs or "slack form" not in sol.message
