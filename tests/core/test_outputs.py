"""Limits on algebraic variables that the states alone determine."""

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

x, v, u, z, w, t, p = (ca.SX.sym(name) for name in "xvuzwtp")


def reversal(alg, algebraic=z):
    """Bryson and Denham's problem, still without its wall."""
    ocp, states = wh.Problem(), ca.vertcat(x, v)
    dae = {"x": states, "u": u, "z": algebraic, "t": t, "ode": ca.vertcat(v, u), "alg": alg}
    main = ocp.phase(dae, tf=1)
    ocp.subject_to([main.at_t0(states) == [0, 1], main.at_tf(states) == [0, -1]])
    ocp.minimize(main.integral(u**2 / 2))
    return ocp, main


@pytest.mark.parametrize(
    ("alg", "algebraic"),
    [
        (z - 2 * x, z),
        ((2 + v**2) * (z - 2 * x), z),
        (ca.vertcat(z - w - x, w - x), ca.vertcat(z, w)),
    ],
    ids=["plain", "with a factor", "through another"],
)
def test_a_wall_on_an_output_has_the_arcs_and_masses_of_one_on_the_state(alg, algebraic):
    ocp, main = reversal(alg, algebraic)
    wall = main.subject_to(z <= 0.2)
    sol = ocp.solve(tol=1e-9)
    assert sol.status == "optimal" and sol.objective == pytest.approx(40 / 9, rel=1e-9)
    assert [(arc.kind, arc.description) for arc in sol.arcs][1] == ("state", "z <= 0.2")
    assert_allclose(sol.jumps(wall), [[0.3, 0.7], [100 / 9, 100 / 9]], rtol=1e-6)
    assert sol.value(z, 0.5) == pytest.approx(0.2)


def test_a_limit_on_what_a_control_moves_stays_one_on_the_control():
    """The free optimum has u = -2 throughout, which this limit allows."""
    ocp, main = reversal(z - 2 * u)
    main.subject_to(z >= -5)
    assert ocp.solve().objective == pytest.approx(2)


@pytest.mark.parametrize(
    "formula",
    [ca.SX(1), 1 + ca.sin(t), p, ca.fmax(x - 0.1, 0)],
    ids=["number", "time", "parameter", "clipped"],
)
def test_a_limit_that_an_output_cannot_break_changes_nothing(formula):
    ocp, main = reversal(z - formula)
    ocp.parameter(p, 1)
    main.subject_to(z >= 0)
    sol = ocp.solve(tol=1e-6)
    assert sol.status == "optimal" and sol.objective == pytest.approx(2)
