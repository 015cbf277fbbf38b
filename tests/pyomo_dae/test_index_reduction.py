"""Equalities between states, in CasADi models. These need no Pyomo."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import weakhamcasadi as wh

x, y, u, z, w, t = (ca.SX.sym(name) for name in "xyuzwt")


def tied(alg=y - x**2, algebraic=z):
    """With y = x², u = (x + x²)', so the least ∫u² that takes x from 0 to 1 is 4."""
    ocp = wh.Problem()
    dae = {"x": [x, y], "u": u, "z": algebraic, "ode": [u - z, z], "alg": alg}
    main = ocp.phase(dae, t0=0, tf=1)
    ocp.minimize(main.integral(u**2))
    ocp.subject_to([main.at_t0(x) == 0, main.at_tf(x) == 1])
    return ocp, main


def assert_tied_optimum(sol):
    times = np.linspace(0, 1, 7)
    exact = (np.sqrt(1 + 8 * times) - 1) / 2
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(4, rel=1e-9)
    np.testing.assert_allclose(sol.value([x, y], times), [exact, exact**2], atol=3e-5)


@pytest.mark.parametrize(("start", "end"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_end_conditions_may_repeat_the_equality(start, end):
    ocp, main = tied()
    ocp.subject_to([main.at_t0(y) == 0] * start + [main.at_tf(y) == 1] * end)
    assert_tied_optimum(ocp.solve(tol=1e-9))


@pytest.mark.parametrize("alg", [[w - x**2, w - y], [w**3 + w - x**6 - x**2, ca.sinh(w - y)]])
def test_states_tied_through_an_algebraic_variable(alg):
    ocp, _ = tied(alg, [z, w])
    assert_tied_optimum(ocp.solve(tol=1e-9))


def test_inconsistent_end_conditions_are_named():
    ocp, main = tied()
    ocp.subject_to(main.at_t0(y) == 0.25)
    with pytest.raises(wh.ProblemError, match=r"break alg\[0\] at the start .* by 0.25"):
        ocp.solve()


def test_a_parameter_cannot_make_the_start_inconsistent_unnoticed():
    ocp, main = tied()
    ocp.parameter(w, 0)
    ocp.subject_to(main.at_t0(y) == w)
    assert_tied_optimum(ocp.solve(tol=1e-9))
    ocp.set_value(w, 0.25)
    with pytest.raises(wh.SolveError):
        ocp.solve(elements=4, points=2)


def test_the_equality_passes_through_a_link():
    ocp = wh.Problem()
    dae = {"x": [x, y], "u": u, "z": z, "ode": [u - z, z], "alg": y - x**2}
    first, second = ocp.phase(dae, t0=0, tf=0.3), ocp.phase(dae, tf=1)
    ocp.link(first, second)
    ocp.minimize(first.integral(u**2) + second.integral(u**2))
    ocp.subject_to([first.at_t0(x) == 0, second.at_tf(x) == 1])
    assert_tied_optimum(ocp.solve(tol=1e-9))


def test_a_prescribed_path_gives_its_control_but_no_multiplier():
    ocp = wh.Problem()
    main = ocp.phase({"x": [x, y], "u": u, "t": t, "ode": [y, u]}, t0=0, tf=np.pi)
    path = main.subject_to(x == ca.sin(t))
    ocp.minimize(main.integral(u**2))
    sol = ocp.solve(tol=1e-9)
    assert sol.objective == pytest.approx(np.pi / 2, rel=1e-9)
    assert sol.value(y, 0) == pytest.approx(1)
    with pytest.raises(ValueError, match="held through its rate"):
        sol.multiplier(path, 1)


@pytest.mark.parametrize("both_ends", [True, False])
def test_a_path_constraint_keeps_a_mass_on_a_circle(both_ends):
    """From rest to rest through one radian in time 1, the least ∫torque² is 12."""
    vx, vy = ca.SX.sym("vx"), ca.SX.sym("vy")
    ocp = wh.Problem()
    dae = {"x": [x, y, vx, vy], "u": [u, w], "ode": [vx, vy, u, w]}
    main = ocp.phase(dae, t0=0, tf=1)
    main.subject_to(x**2 + y**2 == 1)
    ocp.subject_to(
        [main.at_t0(x) == 1, main.at_t0(y) == 0, main.at_t0(vx) == 0, main.at_t0(vy) == 0]
    )
    ocp.subject_to([main.at_tf(y) == np.sin(1), main.at_tf(vy) == 0])
    ocp.subject_to([main.at_tf(x) == np.cos(1), main.at_tf(vx) == 0] * both_ends)
    ocp.minimize(main.integral((x * w - y * u) ** 2))
    main.set_initial(x, 0.8)
    main.set_initial(y, 0.5)
    sol = ocp.solve(tol=1e-9)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(12, rel=1e-9)
    np.testing.assert_allclose(sol.value(x**2 + y**2, np.linspace(0, 1, 50)), 1, atol=3e-5)


def test_a_conserved_total_only_sets_the_start():
    ocp = wh.Problem()
    main = ocp.phase({"x": [x, y], "u": u, "ode": [3 * u * y, -y * u * 3]}, t0=0, tf=1)
    main.subject_to(x + y == 1)
    ocp.subject_to([main.at_t0(x) == 0, main.at_tf(x) == 0.5])
    ocp.minimize(main.integral(u**2))
    main.set_initial(y, 1)
    assert ocp.solve(tol=1e-9).objective == pytest.approx((np.log(2) / 3) ** 2, rel=1e-9)


def test_an_equality_that_nothing_can_keep_is_refused():
    ocp = wh.Problem()
    main = ocp.phase({"x": [x, y], "u": u, "ode": [u, 1]}, t0=0, tf=1)
    main.subject_to(y == 0)
    ocp.minimize(main.integral(u**2))
    with pytest.raises(wh.ProblemError, match="No control or algebraic variable"):
        ocp.solve()


def test_the_cartesian_pendulum_of_index_three():
    vx, vy = ca.SX.sym("vx"), ca.SX.sym("vy")
    states = ca.vertcat(x, y, vx, vy)
    ocp = wh.Problem()
    dae = {"x": states, "z": z, "ode": [vx, vy, -z * x, -z * y - 1], "alg": x**2 + y**2 - 1}
    main = ocp.phase(dae, t0=0, tf=2)
    ocp.subject_to(main.at_t0(states) == ca.DM([0.6, -0.8, 0, 0]))
    ocp.minimize(main.at_tf(z))
    main.set_initial(states, [0.6, -0.8, 0, 0])
    swing = solve_ivp(
        lambda _, s: [s[1], -np.sin(s[0])], (0, 2), [np.arcsin(0.6), 0], rtol=1e-12, atol=1e-12
    )
    angle, rate = swing.y[:, -1]
    assert ocp.solve(tol=1e-9).objective == pytest.approx(rate**2 + np.cos(angle), rel=1e-8)


@pytest.mark.parametrize("side", [1, -1])
def test_end_conditions_may_choose_a_root_of_the_equality(side):
    """y² = (1 + t)² leaves y = ±(1 + t), and the speed at the start says which."""
    ocp = wh.Problem()
    main = ocp.phase({"x": [y, w], "u": u, "t": t, "ode": [w, u]}, t0=0, tf=1)
    main.subject_to(y**2 == (1 + t) ** 2)
    ocp.subject_to(main.at_t0(w) == side)
    ocp.minimize(main.integral(u**2 + y))
    main.set_initial(y, side)
    assert ocp.solve().objective == pytest.approx(1.5 * side)
