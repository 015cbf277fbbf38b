"""An OptiPhase inside the user's Opti."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .test_models import tank

x, u, p, t = (ca.SX.sym(name) for name in "xupt")
T = np.array([1.0, 1.3, 2.0, 3.0])


def quiet(solver="ipopt", **options):
    opti = ca.Opti()
    own = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    options |= {"ipopt": own} if solver == "ipopt" else {}
    opti.solver(solver, {"print_time": False} | options)
    return opti


_QP = {"print_iter": False, "print_header": False, "print_info": False}
_SQP = {"qpsol": "qrqp", "qpsol_options": _QP}
_SQP |= {"print_header": False, "print_iteration": False, "print_status": False}


@pytest.mark.parametrize(
    ("solver", "options"),
    [("ipopt", {}), ("ipopt", {"expand": True, "detect_simple_bounds": True}), ("sqpmethod", _SQP)],
)
def test_costates_among_the_users_own_constraints(solver, options):
    opti = quiet(solver, **options)
    own, start = opti.variable(3), opti.parameter()
    opti.subject_to(own >= 1)
    path = wh.OptiPhase(opti, {"x": x, "u": u, "ode": u}, t0=1, tf=3, elements=6, points=7)
    opti.subject_to(path.at_t0(x) == start)
    opti.minimize(ca.sumsqr(own) + path.integral(x**2 + u**2) / 2)
    for size in (1, -4):
        opti.set_value(start, size)
        sol, costate = opti.solve(), size * np.sinh(3 - T) / np.cosh(2)
        assert_allclose(path.costate(sol, x, T), costate, atol=1e-9)
        assert_allclose(path.value(sol, u, T), -costate, atol=1e-8)
        assert_allclose(path.value(sol, x, T), size * np.cosh(3 - T) / np.cosh(2), atol=1e-9)


def test_equals_the_fixed_mesh_solve_with_a_free_time():
    y = ca.SX.sym("y", 2)
    dae = {"x": y, "u": u, "t": t, "ode": ca.vertcat(y[1], u - ca.sin(y[0]) + t / 5)}
    opti, ocp = quiet(), wh.Problem()
    end = opti.variable()
    opti.set_initial(end, 2)
    path = wh.OptiPhase(opti, dae, tf=end, elements=4, points=2)
    opti.subject_to([path.x[:, 0] == [1, 0], path.x[:, -1] == 0])
    opti.minimize(end + path.integral(u**2))
    main = ocp.phase(dae, tf=wh.Free(2))
    ocp.subject_to([main.at_t0(y) == [1, 0], main.at_tf(y) == 0])
    ocp.minimize(main.tf + main.integral(u**2))
    theirs, ours = opti.solve(), ocp.solve(elements=4, points=2)
    times = np.linspace(0, ours.value(main.tf), 11)
    assert theirs.value(opti.f) == pytest.approx(ours.objective, rel=1e-10)
    assert_allclose(path.costate(theirs, y, times), ours.costate(y, times), atol=1e-9)


@pytest.mark.parametrize("through", ["p", "MX"])
def test_model_uses_a_variable_of_the_opti(through):
    opti = quiet()
    rates = opti.variable(2)
    state = ca.MX.sym("x")
    if through == "p":
        path = wh.OptiPhase(opti, {"x": x, "p": p, "ode": p * x}, tf=2, p=rates[1] / 2)
    else:
        path = wh.OptiPhase(opti, {"x": state, "ode": rates[1] / 2 * state}, tf=2)
    opti.set_initial(path.x, 1)
    opti.subject_to([path.x[0] == 1, path.x[-1] == 3, rates[0] == 0])
    assert opti.solve().value(rates[1]) == pytest.approx(np.log(3))


def test_two_trajectories_and_a_limit_that_is_optimized():
    opti, dae = quiet(), {"x": x, "u": u, "ode": u}
    limit = opti.variable()
    first = wh.OptiPhase(opti, dae, tf=1, elements=2)
    second = wh.OptiPhase(opti, dae, t0=1, tf=4, elements=3, hold=True)
    opti.subject_to([first.x[0] == 0, first.at_tf(x) == second.at_t0(x), second.x[-1] == 8])
    opti.subject_to([first.at_points(u) <= limit, second.u <= limit])
    opti.minimize(limit)
    sol = opti.solve()
    assert_allclose([sol.value(limit), sol.value(second.at_tf(u))], 2)
    assert_allclose([first.costate(sol, x, 0.3), second.costate(sol, x, 3.3)], -1 / 4)


def test_builder():
    dae, opti = tank(), quiet()
    path = wh.OptiPhase(opti, dae, tf=2, elements=3, p=4, hold=True)
    opti.minimize(-path.at_tf(dae.var("level")))
    sol = opti.solve()
    assert_allclose([sol.value(opti.f), path.value(sol, dae.var("net"), 1)], [-27, 11])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tf": 0}, "no duration"),
        ({"tf": wh.Free(1)}, "tf must be"),
        ({"tf": p}, "scalar of the Opti"),
        ({"tf": 1, "elements": 0}, "elements must be a whole number"),
        ({"tf": 1, "p": [1, 2]}, "p has 2 entries"),
        ({"tf": 1}, "uses 'p'.*control under 'u'"),
    ],
)
def test_a_refused_model_leaves_the_opti_alone(arguments, message):
    opti = ca.Opti()
    with pytest.raises(wh.ProblemError, match=message):
        wh.OptiPhase(opti, {"x": x, "p": p, "ode": p}, **arguments)
    assert not opti.advanced.symvar()


def test_reading_what_is_not_there():
    opti = quiet()
    path = wh.OptiPhase(opti, {"x": x, "u": u, "ode": u}, tf=1, elements=2)
    opti.minimize(path.integral(x**2 + u**2))
    sol = opti.solve()
    with pytest.raises(wh.ProblemError, match="no value at an end"):
        path.at_tf(u)
    with pytest.raises(ValueError, match="outside the trajectory"):
        path.value(sol, x, 1.1)
    with pytest.raises(ValueError, match="not made of states"):
        path.costate(sol, u, 0)


def test_costate_from_a_copy_of_the_opti():
    opti, x, u = ca.Opti(), ca.MX.sym("x"), ca.MX.sym("u")
    run = wh.OptiPhase(opti, {"x": x, "u": u, "ode": u}, tf=2, elements=4, points=4)
    opti.subject_to(run.x[0] == 1)
    opti.minimize(run.integral(x**2 + u**2))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert run.costate(opti.copy().solve(), x, 0) == pytest.approx(2 * np.tanh(2), rel=1e-5)


@pytest.mark.parametrize(("norm", "expected"), [(ca.norm_inf, [0.5, 0.5]), (ca.norm_1, [0, 0.5])])
def test_a_bound_on_a_norm_is_taken_apart_into_smooth_rows(norm, expected):
    opti, x, u, wish = ca.Opti(), ca.MX.sym("x", 2), ca.MX.sym("u", 2), ca.MX.sym("wish", 2)
    dae = {"x": x, "u": u, "p": wish, "ode": u}
    with pytest.raises(wh.ProblemError, match="a gap"):
        wh.OptiPhase(opti, dae, tf=1, p=[np.ma.masked, 2])
    run = wh.OptiPhase(opti, dae, tf=1, p=[1, 2], elements=2, points=2)
    run.subject_to(norm(u) <= 0.5)
    opti.subject_to(run.x[:, 0] == 0)
    opti.minimize(run.integral(ca.sumsqr(u - wish)))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert_allclose(opti.solve().value(run.x[:, -1]), expected, atol=1e-6)
