"""What controllers are written with: moves, soft constraints, steps, and bounds at knots."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from ..core.models import symbols


def integrator(**times):
    x, u, t = symbols("x u t")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, **times)
    ocp.subject_to(phase.at_t0(x) == 0)
    return ocp, phase, x, u, t


@pytest.mark.parametrize("moving", [False, True])
def test_limited_moves_make_a_staircase(moving):
    now = ca.SX.sym("now")
    ocp, phase, x, u, _ = integrator(t0=now if moving else 5, duration=3)
    ocp.parameter(now, 5)
    phase.hold(u, 3)
    moves = phase.moves(u, previous=1)
    ocp.subject_to(moves <= 0.5)
    ocp.maximize(phase.at_tf(x))
    sol = pickle.loads(pickle.dumps(ocp.solve()))
    assert sol.objective == pytest.approx(1.5 + 2 + 2.5)
    assert_allclose(sol.value(moves), [[0.5, 0.5, 0.5]])


def test_a_linear_hold_moves_from_knot_to_knot():
    ocp, phase, _, u, t = integrator(tf=3)
    phase.hold(u, [0, 1, 3], order=1)
    ocp.minimize(phase.integral((u - t) ** 2))
    assert_allclose(ocp.solve().value(phase.moves(u)), [[1, 2]])


def test_moves_need_a_hold_and_a_previous_of_the_right_size():
    _, phase, _, u, _ = integrator(tf=1)
    with pytest.raises(wh.ProblemError, match="hold"):
        phase.moves(u)
    phase.hold(u, 2)
    with pytest.raises(wh.ProblemError, match="previous has 2"):
        phase.moves(u, previous=[0, 0])


@pytest.mark.parametrize("on_path", [False, True])
@pytest.mark.parametrize(
    ("equal", "pull", "soft", "expected"),
    [
        (False, 3, (5, 0), 1),
        (False, 3, (1, 1), 1.5),
        (True, -3, (1, 1), -0.5),
        (True, 0, (2, 0), 1),
    ],
)
def test_a_linear_weight_is_exact_above_the_multiplier(on_path, equal, pull, soft, expected):
    """(u - pull)² / 2 + linear s + quadratic s² / 2, where s is how far u is past 1."""
    ocp, phase, x, u, _ = integrator(tf=1)
    ocp.minimize(phase.integral((u - pull) ** 2 / 2))
    owner, value = (phase, u) if on_path else (ocp, phase.at_tf(x))
    owner.subject_to(value == 1 if equal else value <= 1, soft=soft)
    sol, s = ocp.solve(), abs(expected - 1)
    assert sol.status == "optimal"
    assert sol.value(u, 0.5) == pytest.approx(expected)
    cost = (expected - pull) ** 2 / 2 + soft[0] * s + soft[1] * s**2 / 2
    assert sol.objective == pytest.approx(cost)


@pytest.mark.parametrize("count", [3, 40])
def test_each_step_of_a_table_holds_from_its_knot_on(count):
    grid, values = 0.1 * np.arange(count), np.cos(np.arange(count))
    table = wh.table(grid, values, kind="previous")
    assert_allclose([table(grid), table(grid + 0.09)], [values, values])
    assert_allclose(table([-1, 99]), values[[0, -1]])
    repeating = wh.table([0, 1, 3], [5, 7, 5], kind="previous", periodic=True)
    assert_allclose(repeating([-0.5, 3, 4.5]), [7, 5, 7])


def test_a_forecast_changes_without_a_rebuild():
    ocp, phase, _, u, t = integrator(tf=3)
    ocp.parameter(forecast := ca.SX.sym("forecast", 3), [1, 2, 3])
    phase.hold(u, 3)
    ocp.minimize(phase.integral((u - wh.table([0, 1, 2], forecast, kind="previous")(t)) ** 2))
    sol = ocp.solve(elements=3, points=2).resolver().solve([4, -1, 0.5])
    assert_allclose(sol.value(u, [0, 1, 2]), [4, -1, 0.5])


def test_a_knot_is_the_new_intervals_however_it_was_rounded(slow_jit):
    ocp, phase, _, u, t = integrator(tf=3)
    phase.hold(u, 10)
    ocp.minimize(phase.integral((u - t) ** 2))
    sol, knots = ocp.solve(elements=10, points=2), 0.3 * np.arange(10)
    resolver = sol.resolver(jit=slow_jit)
    for times in (knots * (1 - 1e-15), knots * (1 + 1e-15)):
        assert_allclose(sol.value(u, times), knots + 0.15)
        assert_allclose(sol.value(u, times[1:], side="left"), knots[1:] - 0.15)
        assert_allclose([resolver.control(time)[0] for time in times], knots + 0.15)


@pytest.mark.parametrize("options", [{"elements": 2, "points": 2}, {}], ids=["fixed", "tol"])
def test_a_state_bound_holds_at_the_knot(options):
    """Out and back at u = ±1 is what the wall at 1 allows. Its mass is the slope of 2 (u - 3)²."""
    ocp, phase, x, u, t = integrator(tf=2)
    phase.hold(u, 2)
    wall = phase.subject_to(x <= 1)
    ocp.subject_to(phase.at_tf(x) == 0)
    ocp.minimize(phase.integral((u - ca.if_else(t < 1, 3, -3)) ** 2))
    sol = ocp.solve(**options)
    assert sol.objective == pytest.approx(8)
    assert_allclose(sol.jumps(wall), [[1], [8]], rtol=1e-6)
