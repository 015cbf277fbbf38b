"""A problem without a solution ends in a message that names the cause, and nothing else."""

import re
import tracemalloc

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh
from weakhamcasadi._solvers import passes

from .models import Model, regulator, symbols

each_mesh = pytest.mark.parametrize("mesh", [{}, {"elements": 10}], ids=["tol", "fixed mesh"])


def cart(tf=1, kind=ca.SX):
    """From rest at 0, with a heater that has no part in any conflict."""
    x, v, heat, u, power, t = symbols("place speed heat force power clock", kind)
    ocp = wh.Problem()
    dae = {"x": [x, v, heat], "u": [u, power], "t": t, "ode": [v, u, power]}
    phase = ocp.phase(dae, tf=tf, name="drive")
    ocp.subject_to([phase.at_t0([x, v, heat]) == 0, phase.at_tf(heat) == 1])
    phase.subject_to(power <= 50)
    ocp.minimize(phase.integral(u**2 + power**2))
    return Model(**locals())


def failure(m, **arguments):
    with pytest.raises(wh.SolveError) as caught:
        m.ocp.solve(**arguments)
    assert caught.value.last.status == "unconverged"
    return str(caught.value)


def assert_names(message, named, unnamed=("heat", "power")):
    assert [word for word in named if word not in message] == [], message
    assert [word for word in unnamed if word in message] == [], message


@each_mesh
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_goal_out_of_reach_names_the_goal_the_start_and_the_bound(kind, mesh):
    m = cart(kind=kind)
    m.ocp.subject_to(m.phase.at_tf(m.x) == 1)
    m.phase.subject_to(wh.bounded(-1, m.u, 1))
    named = "infeasible", "place(drive.tf) == 1", "speed(drive.t0) == 0", "force <= 1", "'drive'"
    assert_names(failure(m, **mesh), named, ["heat", "power", "force >= -1"])


def test_conflict_between_path_constraints_says_when():
    m = cart(tf=10)
    m.phase.subject_to([m.x >= 2 - (m.t - 6) ** 2, m.x <= 1])
    message = failure(m)
    assert_names(message, ["infeasible", "place <= 1", "clock"])
    times = np.array(re.findall(r"(?:t =|to) ([\d.]+)", message), dtype=float)
    assert times.size and (np.abs(times - 6) <= 1).all(), message


@each_mesh
def test_start_outside_a_state_constraint_is_named(mesh):
    m = cart()
    m.phase.subject_to(m.x >= 0.5)
    named = "infeasible", "place(drive.t0) == 0", "place >= 0.5 at drive.t0"
    assert_names(failure(m, **mesh), named, ["heat", "speed"])


def test_parameter_that_moves_the_goal_outside_a_state_constraint_is_noticed():
    m, (goal,) = cart(), symbols("goal")
    m.ocp.parameter(goal, 1)
    m.ocp.subject_to(m.phase.at_tf([m.x, m.v]) == ca.vertcat(goal, 0))
    m.phase.subject_to(m.x**2 + m.v**2 / 100 <= 1.21)
    sol = m.ocp.solve()
    assert sol.objective == pytest.approx(13, rel=1e-8)
    m.ocp.set_value(goal, 1.101)
    assert_names(failure(m, guess=sol), ["infeasible", "place(drive.tf) == goal", "at drive.tf"])


@pytest.mark.slow
def test_constraint_that_only_an_impulse_could_keep_ends_the_refinement():
    m = cart()
    m.phase.subject_to(m.x >= m.t)
    with pytest.warns(wh.AccuracyWarning, match="no solution, or one with an impulse"):
        assert m.ocp.solve().status == "inaccurate"


def test_end_conditions_that_contradict_each_other_are_named():
    m = cart()
    m.ocp.subject_to([m.phase.at_tf(m.v) == 1, m.phase.at_tf(m.v) >= 2])
    named = "infeasible", "speed(drive.tf) == 1", "speed(drive.tf) >= 2"
    assert_names(failure(m), named, ["heat", "power", "place"])


def test_budget_too_small_for_the_goal_is_named():
    m = cart()
    m.ocp.subject_to([m.phase.at_tf(m.v) == 2, m.phase.integral(m.u**2) <= 1])
    assert_names(failure(m), ["infeasible", "speed(drive.tf) == 2", "drive.integral <= 1"])


def test_upper_bound_on_the_time_is_named():
    m = cart(tf=wh.Free(0.5, upper=1))
    m.ocp.subject_to(m.phase.at_tf(m.v) == 2)
    m.phase.subject_to(m.u <= 1)
    assert_names(failure(m), ["infeasible", "drive.tf <= 1", "force <= 1"])


@each_mesh
def test_unbounded_problem_names_what_runs_away(mesh):
    m = cart()
    m.ocp.maximize(m.phase.at_tf(m.x) - m.phase.integral(m.power**2))
    assert_names(failure(m, **mesh), ["unbounded", "'place'", "'force'"])


def test_unbounded_constant_is_named():
    m, (rebate,) = cart(), symbols("rebate")
    m.ocp.variable(rebate)
    m.ocp.minimize(m.phase.integral(m.u**2 + m.power**2) - rebate)
    assert_names(failure(m), ["unbounded", "'rebate'"], ["heat", "power", "force", "place"])


def test_horizon_that_runs_away_is_named():
    m = cart(tf=wh.Free(1))
    m.ocp.minimize(m.phase.integral(m.u**2 + m.power**2) - m.phase.tf)
    assert_names(failure(m), ["unbounded", "drive.tf"], ["force"])


@pytest.mark.slow
def test_control_that_nothing_determines_is_named():
    """Any force that reaches the speed is as good as any other."""
    m = cart()
    m.ocp.subject_to(m.phase.at_tf(m.v) == 1)
    m.ocp.minimize(m.phase.integral(m.power**2))
    sol = m.ocp.solve(tol=1e-4)
    assert sol.objective == pytest.approx(1, rel=1e-4)
    assert sol.status == "optimal" and not sol.certificate.unique
    assert_names(sol.message, ["not unique", "'force'"])


def test_nan_at_the_guess_names_the_equation_the_time_and_the_values():
    level, inflow = symbols("level inflow")
    ocp = wh.Problem()
    phase = ocp.phase({"x": level, "u": inflow, "ode": inflow - ca.sqrt(level)}, tf=4, name="tank")
    ocp.minimize(phase.integral(inflow**2))
    phase.set_initial(level, [3, -1])
    phase.set_initial(inflow, 0.25)
    with pytest.raises(wh.ProblemError, match="'tank'.*rate of 'level' is NaN") as caught:
        ocp.solve()
    said = re.search(r"t = (\S+), where level = (\S+), inflow = 0.25", str(caught.value))
    time, value = map(float, said.groups())
    assert time > 3
    assert value == pytest.approx(3 - time, abs=1e-3)


NOT_FINITE = {
    "integrand is infinite": lambda m: m.ocp.minimize(m.phase.integral(1 / m.v)),
    r"constraint log\(speed\) <= 1 is infinite": lambda m: m.phase.subject_to(ca.log(m.v) <= 1),
    "objective is NaN": lambda m: m.ocp.minimize(m.phase.at_tf(ca.sqrt(m.x - 1))),
}


@pytest.mark.parametrize("message", NOT_FINITE)
def test_what_is_not_finite_is_named(message):
    m = cart()
    NOT_FINITE[message](m)
    with pytest.raises(wh.ProblemError, match=message):
        m.ocp.solve()


@pytest.mark.parametrize("mesh", [{"elements": 10**7}, {"elements": 10**15}, {"points": 10**6}])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_mesh_past_the_limits_is_refused_before_memory_is_taken(mesh, tol):
    m = regulator()
    tracemalloc.start()
    try:
        with pytest.raises(wh.ProblemError, match="limit is 20,000,000|at most 40"):
            m.ocp.solve(tol=tol, **mesh)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [("MOST_PASSES", 2, "2 passes"), ("MOST_UNKNOWNS", 200, "unknowns")],
)
def test_limit_on_refinement_says_which_and_where_the_error_sits(limit, value, words, monkeypatch):
    monkeypatch.setattr(passes, limit, value)
    monkeypatch.setattr(passes.Passes.check_limits, "__defaults__", (passes.MOST_UNKNOWNS,))
    m = regulator(horizon=200)
    with pytest.warns(wh.AccuracyWarning, match=f"limit of .*{words}.* from t = 0 to"):
        sol = m.ocp.solve(tol=1e-10)
    assert sol.status == "inaccurate"
    assert sol.error_estimate * (m.objective - sol.objective) > 0
