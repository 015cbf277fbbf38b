"""Re-solves whose parameters have moved too far for Newton's method."""

import casadi as ca
import pytest

import weakhamcasadi as wh

MESH = {"elements": 12, "points": 3}


def stiffening_spring(start):
    x, u, p, ocp = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 2), wh.Problem()
    ocp.parameter(p, start)
    main = ocp.phase({"x": x, "u": u, "ode": ca.vertcat(x[1], u - ca.sinh(x[0]))}, tf=3)
    main.subject_to(wh.bounded(-40, u, 40))
    ocp.subject_to([main.at_t0(x) == p, main.at_tf(x) == 0])
    ocp.minimize(main.integral(u**2))
    return ocp


def test_where_the_last_solution_is_no_start_a_coarse_mesh_is():
    moved = stiffening_spring([0.1, 0]).solve(**MESH).resolver().solve([5, 0])
    direct = wh.compare(stiffening_spring([5, 0]), ["gauss"], elements=[12], points=3).runs[0]
    assert moved.objective == pytest.approx(direct.objective, rel=1e-7)


def test_a_model_that_is_no_longer_finite_fails_the_resolve_and_spares_the_resolver():
    x, u, p, ocp = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p"), wh.Problem()
    ocp.parameter(p, 0)
    main = ocp.phase({"x": x, "u": u, "ode": u}, tf=0.5)
    ocp.subject_to(main.at_t0(x) == p)
    ocp.minimize(main.integral(u**2 + ca.cosh(x - p)))
    resolver = ocp.solve(**MESH).resolver()
    with pytest.raises(wh.SolveError, match="not finite"):
        resolver.solve([800])
    assert resolver.solve([0.1]).objective == pytest.approx(0.5)
