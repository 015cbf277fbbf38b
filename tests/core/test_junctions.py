"""Arcs and junctions, found or stated, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import weakhamcasadi as wh

from .models import (
    bryson_denham,
    bryson_denham_exact,
    fastest_stop,
    saturating_gain,
    singular_follower,
    symbols,
)

# Free down to 1/4, a touch down to 1/6, and then a boundary arc.
LIMITS = [0.3, 0.275, 0.251, 0.249, 0.225, 0.2, 0.175, 0.168, 0.165, 0.15, 0.125, 0.1, 0.075, 0.05]


def assert_bryson_denham(m, sol, limit):
    exact, t = bryson_denham_exact(limit), np.linspace(0.003, 0.993, 46)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(exact.objective, rel=1e-9)
    assert [arc.kind for arc in sol.arcs] == exact.kinds
    assert_allclose(sol.junctions, exact.junctions, rtol=0, atol=1e-8)
    assert_allclose(sol.costate(m.states, t), exact.costates(t), rtol=0, atol=1e-8)
    assert_allclose(sol.jumps(m.wall), [exact.junctions, exact.jumps], rtol=0, atol=1e-8)


@pytest.mark.parametrize("limit", LIMITS)
def test_bryson_denham_from_a_cold_start(limit):
    m = bryson_denham(limit)
    assert_bryson_denham(m, m.ocp.solve(tol=1e-9), limit)


@pytest.mark.parametrize(
    "limits", [LIMITS, LIMITS[::-1], [0.3, 0.05, 0.2, 0.3]], ids=["down", "up", "leaps"]
)
def test_bryson_denham_from_the_last_solution(limits):
    m, sol = bryson_denham(), None
    for limit in limits:
        m.ocp.set_value(m.level, limit)
        sol = m.ocp.solve(tol=1e-9, guess=sol)
        assert_bryson_denham(m, sol, limit)


@pytest.mark.parametrize("limit", [1 / 4, 1 / 6])
def test_bryson_denham_where_its_arcs_change(limit):
    m, exact = bryson_denham(limit), bryson_denham_exact(limit)
    sol, t = m.ocp.solve(tol=1e-9), np.linspace(0, 1, 41)
    assert sol.objective == pytest.approx(exact.objective, rel=1e-9)
    assert_allclose(sol.value(m.x, t), exact.x(t), atol=1e-6)


def test_bang_bang_switch():
    m = fastest_stop(distance=3)
    sol = m.ocp.solve(tol=1e-10)
    t = np.linspace(0, 2.99, 20)
    switching = (t - m.switch) / m.switch
    assert sol.objective == pytest.approx(m.objective, rel=1e-10)
    assert_allclose(sol.junctions, [m.switch], atol=1e-9)
    assert_allclose(sol.value(m.u, t), np.where(t < m.switch, 1, -2), atol=1e-10)
    assert_allclose(sol.switching_function(m.u, t), switching, atol=1e-8)
    assert_allclose(sol.multiplier(m.bounds, t), -switching, atol=1e-8)
    sides = [sol.value(m.u, sol.junctions[0], side=side) for side in ("left", "right")]
    assert_allclose(sides, [1, -2], atol=1e-10)


def test_controls_switch_independently():
    x, t = symbols("x t")
    u = ca.SX.sym("u", 2)
    ocp = wh.Problem()
    ode = ca.sin(t) * u[0] + ca.cos(2 * t) * u[1]
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": ode}, t0=0, tf=2 * np.pi)
    ocp.maximize(phase.at_tf(x))
    ocp.subject_to(phase.at_t0(x) == 0)
    phase.subject_to(wh.bounded(-1, u, 1))
    sol = ocp.solve(tol=1e-10)
    assert sol.objective == pytest.approx(8, rel=1e-10)
    assert_allclose(sol.junctions, np.pi / 4 * np.array([1, 3, 4, 5, 7]), atol=1e-8)


def assert_follows(m, sol):
    t = np.linspace(0, 4, 2001)
    control = np.select([t < m.entry, t < m.leave], [-1, np.cos(t) / 2], 1)
    assert sol.status == "optimal"
    assert [arc.kind for arc in sol.arcs] == ["control", "singular", "control"]
    assert_allclose(sol.junctions, [m.entry, m.leave], atol=1e-8)
    assert_allclose(sol.value(m.u, t), control, atol=1e-6)
    assert_allclose(sol.switching_function(m.u, t[(t > m.entry) & (t < m.leave)]), 0, atol=1e-8)


def test_singular_control_does_not_ring():
    m = singular_follower()
    assert_follows(m, m.ocp.solve(tol=1e-11))


def test_chattering_is_certified_in_slack_form():
    """Fuller's problem switches infinitely often on its way to the origin."""
    x, v, u = symbols("x v u")
    states = ca.vertcat(x, v)
    ocp = wh.Problem()
    phase = ocp.phase({"x": states, "u": u, "ode": ca.vertcat(v, u)}, tf=5)
    ocp.minimize(phase.integral(x**2))
    ocp.subject_to([phase.at_t0(states) == [1, 0], phase.at_tf(states) == 0])
    phase.subject_to(wh.bounded(-1, u, 1))
    sol = ocp.solve()
    # From rest at x = 1, with Fuller's switching curve x = -γ v |v| and 36 γ⁴ + 3 γ² = 2.
    gamma = np.sqrt((np.sqrt(33) - 1) / 24)
    x_switch, ratio = 2 * gamma / (1 + 2 * gamma), (1 - 2 * gamma) / (1 + 2 * gamma)
    fall = np.sqrt(2 * (1 - x_switch))
    # Each swing from rest to rest is the one before, scaled in x by that ratio.
    swing = quad(lambda t: (1 - t**2 / 2) ** 2, 0, fall)[0]
    swing += quad(lambda t: (t**2 / 2 - ratio) ** 2, 0, fall)[0]
    assert sol.status == "optimal" and "approximate" in sol.message
    assert sol.objective == pytest.approx(swing / (1 - ratio**2.5), rel=1e-8)
    assert sol.junctions[0] == pytest.approx(fall, abs=1e-3)


def test_arc_runs_across_two_phases():
    m = bryson_denham()
    ocp = wh.Problem()
    dae = {"x": m.states, "u": m.u, "ode": ca.vertcat(m.v, m.u)}
    out, back = ocp.phase(dae, tf=0.45), ocp.phase(dae, tf=1)
    ocp.link(out, back)
    ocp.minimize(out.integral(m.u**2 / 2) + back.integral(m.u**2 / 2))
    ocp.subject_to([out.at_t0(m.states) == [0, 1], back.at_tf(m.states) == [0, -1]])
    for phase in (out, back):
        phase.subject_to(m.x <= 0.1)
    sol, exact = ocp.solve(tol=1e-10), bryson_denham_exact(0.1)
    t = np.linspace(0.01, 0.99, 20)
    assert sol.objective == pytest.approx(exact.objective, rel=1e-10)
    assert_allclose(sol.junctions, exact.junctions, atol=1e-8)
    assert_allclose(sol.costate(m.states, t), exact.costates(t), atol=1e-7)


@pytest.mark.parametrize("limit", [0.3, 0.2, 0.1])
@pytest.mark.parametrize("times", [None, (0.4,), (0.2, 0.6), (0.05, 0.1)], ids=str)
def test_stated_arcs_are_kept_if_right_and_mended_if_wrong(limit, times):
    m = bryson_denham(limit)
    m.phase.set_arcs([] if times is None else [(m.wall, *times)])
    assert_bryson_denham(m, m.ocp.solve(tol=1e-9), limit)


def test_stated_arcs_are_used_in_place_of_detection():
    m = bryson_denham(0.1)
    m.phase.set_arcs([(m.wall, 0.5)])
    assert [own.arcs for own in m.ocp.solve().history if own.arcs][0] == 2
    m.phase.set_arcs(None)
    assert {own.arcs for own in m.ocp.solve().history if own.arcs} == {3}


def test_stated_arcs_of_a_two_sided_bound():
    m = saturating_gain()
    m.phase.set_arcs([(m.bounds, 1.5, 4), (m.bounds, 7.5, None)])
    assert_allclose(m.ocp.solve(tol=1e-10).junctions, m.junctions, atol=1e-8)


def test_stated_singular_arc():
    m = singular_follower()
    m.phase.set_arcs([(m.bounds, None, 0.5), (m.u, 0.5, 3), (m.bounds, 3, None)])
    assert_follows(m, m.ocp.solve(tol=1e-11))
