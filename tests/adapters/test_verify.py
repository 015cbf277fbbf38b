"""The replay finds the true errors of coarse solutions, and none in accurate ones."""

import math

import casadi as ca
import pytest

import weakhamcasadi as wh

from .test_compare import STATES, pendulum, regulator, u, v, x, z


@pytest.mark.parametrize("algebraic", [False, True])
def test_finds_the_error_of_the_midpoint_rule(algebraic):
    # One element with one point takes x' = x from 1 to 3, where the truth is e.
    ocp = wh.Problem()
    dae = {"x": x, "z": z, "ode": z, "alg": z - x} if algebraic else {"x": x, "ode": x}
    main = ocp.phase(dae, tf=1)
    end = ca.SX.sym("end")
    ocp.variable(end)
    ocp.subject_to([main.at_t0(x) == 1, main.at_tf(x) == end])
    ocp.maximize(main.integral(x) + main.at_tf(x))
    found = wh.verify(ocp.solve(elements=1, points=1))
    assert found.objective == pytest.approx(2 * math.e - 1, rel=1e-9)
    assert found.violation == pytest.approx(3 - math.e, rel=1e-8)
    assert 0.1 < found.drift < 0.2


def test_finds_a_violation_between_the_points():
    ocp = wh.Problem()
    main = ocp.phase({"x": STATES, "u": u, "ode": ca.vertcat(v, u)}, tf=1)
    ocp.subject_to([main.at_t0(STATES) == [0, 1], main.at_tf(STATES) == [0, -1]])
    ocp.minimize(main.integral(u**2 / 2))
    # x = t - t² is 1/6 at the two Gauss points, and 1/4 between them.
    main.subject_to(x <= 0.2)
    coarse = wh.verify(ocp.solve(elements=1, points=2))
    assert coarse.violation == pytest.approx(0.05, abs=5e-3)
    assert "of x <= 0.2 at t = 0." in str(coarse)
    assert wh.verify(ocp.solve()).violation < 1e-9


def test_badly_scaled_maximization():
    found = wh.verify(regulator(1e-8).solve(tol=1e-12))
    assert found.objective == pytest.approx(-math.tanh(2) / 2, rel=1e-10)
    assert found.drift < 1e-6


def test_phases_samples_and_a_bounded_control():
    sol = pendulum(0.2)[0].solve(tol=1e-11)
    found = wh.verify(sol)
    assert found.objective == pytest.approx(sol.objective, rel=1e-8)
    assert found.violation < 1e-7


def test_needs_a_solution():
    with pytest.raises(wh.ProblemError, match="needs a Solution"):
        wh.verify(regulator())
