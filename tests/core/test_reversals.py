"""Controls that jump across a round limit, as thrust does from full ahead to full astern."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

import weakhamcasadi as wh
from weakhamcasadi._arcs import control_jumps, detection

x, v, u = (ca.SX.sym(name, 2) for name in "xvu")
t = ca.SX.sym("t")
AHEAD = np.array([0.6, 0.8])


@pytest.mark.parametrize("speed", [0, 0.3, -0.7])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_least_time_along_a_line_has_the_switch_of_the_double_integrator(speed, tol):
    ocp = wh.Problem()
    main = ocp.phase({"x": [x, v], "u": u, "ode": ca.vertcat(v, u)}, tf=wh.Free(3))
    ocp.subject_to([main.at_t0(x) == 0, main.at_t0(v) == speed * AHEAD])
    ocp.subject_to([main.at_tf(x) == AHEAD, main.at_tf(v) == 0])
    main.subject_to(ca.sumsqr(u) <= 1)
    ocp.minimize(main.tf)
    sol, top_speed = ocp.solve(tol=tol), np.sqrt(1 + speed**2 / 2)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(2 * top_speed - speed, rel=1e-10)
    assert sol.junctions == pytest.approx([top_speed - speed], abs=1e-9)
    assert sol.value(u, sol.junctions[0], side="left") == pytest.approx(AHEAD)
    assert sol.value(u, sol.junctions[0], side="right") == pytest.approx(-AHEAD)


def solved_turn(beside, bend=0, tol=1e-8):
    """The control points along (t - 1, beside + bend (t - 1)²)."""

    def across(time):
        return beside + bend * (time - 1) ** 2

    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=2.3)
    ocp.subject_to(main.at_t0(x) == 0)
    main.subject_to(ca.sumsqr(u) <= 1)
    ocp.maximize(main.integral((t - 1) * u[0] + across(t) * u[1]))
    sol = ocp.solve(tol=tol)
    exact = quad(lambda t: np.hypot(t - 1, across(t)), 0, 2.3, points=[1], epsabs=1e-12)[0]
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(exact, rel=tol)
    return sol


@pytest.mark.parametrize(("beside", "junctions"), [(0, [1]), (1e-7, [1]), (1e-3, []), (0.1, [])])
def test_only_a_sudden_turn_is_a_junction(beside, junctions):
    """To √tol, since the second ends in slack form."""
    assert solved_turn(beside).junctions == pytest.approx(junctions, abs=1e-4)


def test_a_smooth_turn_that_was_read_as_a_jump_loses_its_junction(monkeypatch):
    monkeypatch.setattr(control_jumps, "_SUDDEN", 1.0)
    assert solved_turn(0.01).junctions.size == 0


@pytest.mark.parametrize("bend", [0.3, 5])
@pytest.mark.parametrize(("beside", "junctions"), [(0, [1]), (1e-3, [])])
def test_a_reversal_that_looks_like_a_turn_on_the_first_mesh_is_listed(bend, beside, junctions):
    assert solved_turn(beside, bend, tol=1e-4).junctions == pytest.approx(junctions, abs=1e-6)


@pytest.mark.parametrize(("beside", "tol"), [(1e-3, 1e-4), (3e-3, 1e-6)])
def test_a_false_jump_that_outlasts_the_checks_is_not_listed(monkeypatch, beside, tol):
    def hasty_reversals(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(control_jumps, "_SUDDEN", 1.0)
            return list(control_jumps.reversals(*arguments))

    monkeypatch.setattr(detection, "reversals", hasty_reversals)
    assert solved_turn(beside, tol=tol).junctions.size == 0
