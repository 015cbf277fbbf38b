"""`ocp.to_function`, against closed forms and against rockit's own multiple shooting."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

rockit = pytest.importorskip("rockit")

from weakhamcasadi.rockit import WeakHamiltonian  # noqa: E402


def test_arguments_and_results_are_rockits():
    """Both methods integrate these states exactly, so they solve the same NLP."""
    found = []
    for method in (rockit.MultipleShooting(N=3, M=2), WeakHamiltonian(3, 2, hold=True, tol=1e-12)):
        ocp = rockit.Ocp(t0=1, T=rockit.FreeTime(1))
        x, v, u = ocp.state(), ocp.state(), ocp.control()
        start, goal, wind = ocp.parameter(), ocp.parameter(), ocp.parameter(2, grid="control")
        both = ca.vertcat(x, v)
        ocp.set_der(both, ca.vertcat(v, u) + wind)
        ocp.subject_to(ocp.at_t0(both) == ca.vertcat(start, 0))
        ocp.subject_to(ocp.at_tf(both) == ca.vertcat(goal, 0))
        ocp.add_objective(ocp.T + ocp.integral(u**2))
        ocp.set_value(ca.vertcat(start, goal), [0, 1])
        ocp.set_value(wind, np.zeros((2, 3)))
        ocp.solver("ipopt", {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
        ocp.method(method)
        duration, states = ocp.value(ocp.T), ocp.sample(both)[1]
        arguments = [ca.vertcat(goal, start), ocp.sample(wind, "control-")[1], duration, states]
        results = [duration * states, ocp.value(ocp.objective), *ocp.sample(u, "control-")]
        results += ocp.sample(ca.horzcat(both, 2 * both), "integrator")
        function = ocp.to_function("plan", arguments, results)
        ocp.set_value(goal, 9)
        found.append(function([3, 1], np.arange(6).reshape(2, 3) / 20, 2, 0))
    for theirs, ours in zip(*found, strict=True):
        assert_allclose(ours.full(), theirs.full(), atol=1e-6, strict=True)


def test_slopes_follow_the_nodes_as_they_move():
    """To cover d at the least of T + ∫ u²: u = 1 and T = d."""
    ocp = rockit.Ocp(T=rockit.FreeTime(1))
    x, u, distance = ocp.state(), ocp.control(), ocp.parameter()
    ocp.set_der(x, u)
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.subject_to(ocp.at_tf(x) == distance)
    ocp.add_objective(ocp.T + ocp.integral(u**2))
    ocp.set_value(distance, 1)
    ocp.method(WeakHamiltonian(N=2))
    results = [ocp.sample(ca.vertcat(x, u), refine=2)[1]]
    function = ocp.to_function("plan", [distance, ocp.T], results, ["d", "guess"], ["plan"])
    expected = np.array([np.linspace(0, 3, 5), np.ones(5)])
    assert_allclose(function(d=3, guess=2)["plan"], expected, atol=1e-7)
    given = ca.MX.sym("given", 2)
    slopes = ca.Function("slopes", [given], [ca.jacobian(function(given[0], given[1]), given)])
    by_distance = np.ravel([np.linspace(0, 1, 5), np.zeros(5)], order="F")
    assert_allclose(slopes([3, 2]).full().T, [by_distance, np.zeros(10)], atol=1e-6)
    assert ocp.solve().value(ocp.T) == pytest.approx(1)


def test_a_guess_in_a_stage_chooses_the_minimum():
    ocp = rockit.Ocp()
    stage = ocp.stage(T=1)
    x, u = stage.state(), stage.control()
    stage.set_der(x, u)
    stage.add_objective(stage.integral(u**2 + (x**2 - 4) ** 2))
    stage.method(WeakHamiltonian(N=2))
    states = stage.sample(x, "integrator")[1]
    function = ocp.to_function("plan", [states], [states])
    for sign in (1, -1):
        assert_allclose(function(3 * sign), np.full((1, 3), 2 * sign), atol=1e-6)
