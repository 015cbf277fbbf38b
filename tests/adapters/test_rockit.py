"""The method for rockit. These also pin the private attributes of rockit that it reads."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

rockit = pytest.importorskip("rockit")
from weakhamcasadi.rockit import WeakHamiltonian  # noqa: E402


def regulate(stage, size=1):
    x, u = stage.state(size), stage.control(size)
    stage.set_der(x, u)
    stage.add_objective(stage.integral(ca.sumsqr(x) + ca.sumsqr(u)) / 2)
    stage.method(WeakHamiltonian(N=4, M=2, tol=1e-12))
    return x, u


def test_sample_value_and_set_value():
    ocp = rockit.Ocp(t0=1)
    start, duration = ocp.parameter(2), ocp.parameter()
    ocp.set_T(duration)
    x, u = regulate(ocp, 2)
    ocp.subject_to(ocp.at_t0(x) == start)
    solutions = []
    for size, span in (([1, 2], 2), ([-3, 1], 1)):
        ocp.set_value(start, size)
        ocp.set_value(duration, span)
        solutions.append((ocp.solve(), np.array(size), span))
    for sol, size, span in solutions:
        times, states = sol.sample(x, grid="control")
        assert_allclose(times, np.linspace(1, 1 + span, 5))
        assert_allclose(states, np.outer(np.cosh(1 + span - times), size) / np.cosh(span), 1e-6)
        times, costates = sol.costate(x[0], grid="integrator", refine=3)
        assert len(times) == 25
        assert_allclose(costates, size[0] * np.sinh(1 + span - times) / np.cosh(span), atol=1e-6)
        assert sol.value(ocp.objective) == pytest.approx(size @ size * np.tanh(span) / 2)
        assert sol.value(ocp.tf) == 1 + span
        assert_allclose(sol.sampler([x, u])(1.0), [size, -size * np.tanh(span)], 1e-6)


def test_shapes_and_times_are_rockits():
    ocp = rockit.Ocp(T=2)
    matrix = ocp.state(2, 3)
    ocp.set_der(matrix, np.arange(6.0).reshape(2, 3))
    ocp.subject_to(ocp.at_t0(matrix) == 1)
    ocp.solver("ipopt", {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"})
    found = []
    for method in (rockit.MultipleShooting(N=3, M=2), WeakHamiltonian(N=3, M=2)):
        ocp.method(method)
        sol = ocp.solve()
        found.append([sol.value(ocp.at_tf(matrix)), sol.value(ocp.at_tf(matrix[1, :]))])
        for e in (matrix, matrix[0, :], matrix[1, 2] * ocp.t):
            found[-1] += [*sol.sample(e, "control"), *sol.sample(e, "integrator", refine=2)]
    for theirs, ours in zip(*found, strict=True):
        assert_allclose(ours, theirs, atol=1e-7, strict=True)


@pytest.mark.parametrize("order", [0, 1])
def test_held_controls_give_rockits_own_optimum(order):
    ocp = rockit.Ocp(T=2)
    x, u = ocp.state(), ocp.control(order=order)
    ocp.set_der(x, u - x**3)
    ocp.add_objective(ocp.integral(x**2 + u**2))
    ocp.subject_to(ocp.at_t0(x) == 1)
    ocp.solver("ipopt", {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"})
    found = []
    for method in (rockit.MultipleShooting(N=5, M=40), WeakHamiltonian(N=5, hold=True)):
        ocp.method(method)
        found.append(ocp.solve().sample(ca.vertcat(x, u), grid="control")[1])
    assert_allclose(*found, atol=1e-6)


def test_a_later_change_is_seen():
    ocp = rockit.Ocp(T=2)
    x, u = regulate(ocp)
    ocp.subject_to(ocp.at_t0(x) == 1)
    assert ocp.solve().value(ocp.objective) == pytest.approx(np.tanh(2) / 2)
    ocp.subject_to(ocp.at_tf(x) == 0)
    assert ocp.solve().value(ocp.objective) == pytest.approx(0.5 / np.tanh(2))


def test_a_value_is_copied_and_an_integrand_may_hold_an_end_value():
    """With x = c t, ∫ (x - x(1))² + (c - p)² is least at c = 3 p / 4."""
    ocp, given = rockit.Ocp(T=1), np.array([4.0])
    x, slope, wish = ocp.state(), ocp.variable(), ocp.parameter()
    ocp.set_der(x, slope)
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.add_objective(ocp.integral((x - ocp.at_tf(x)) ** 2) + (slope - wish) ** 2)
    ocp.set_value(wish, given)
    ocp.method(WeakHamiltonian())
    for _ in range(2):
        assert ocp.solve().value(slope) == pytest.approx(3)
        given[0] = 9


def test_set_initial_chooses_the_minimum_after_a_solve_too():
    ocp = rockit.Ocp(T=1)
    x, level = ocp.state(), ocp.variable()
    ocp.set_der(x, level)
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.add_objective((ocp.at_tf(x) ** 2 - 4) ** 2)
    ocp.method(WeakHamiltonian())
    for sign in (1, -1):
        ocp.set_initial(level, 3 * sign)
        ocp.set_initial(x, 3 * sign * ocp.t)
        assert ocp.solve().value(level) == pytest.approx(2 * sign)


def test_stages_from_a_template_with_free_times_and_back_to_rockits_method():
    ocp, template = rockit.Ocp(), rockit.Stage(t0=rockit.FreeTime(0), T=rockit.FreeTime(1))
    x, u, speed = template.state(), template.control(), template.parameter()
    template.set_der(x, u)
    template.subject_to((u >= 0) <= speed)
    template.add_objective(template.T)
    template.method(WeakHamiltonian(N=2))
    first, second = ocp.stage(template), ocp.stage(template)
    goal = ocp.parameter()
    for relation in (first.t0 == 0, second.t0 == first.tf, first.at_t0(x) == 0):
        ocp.subject_to(relation)
    for relation in (first.at_tf(x) == 1, second.at_t0(x) == 1, second.at_tf(x) == goal):
        ocp.subject_to(relation)
    first.set_value(speed, 2)
    for fast, end in ((4, 3), (5, 2)):
        second.set_value(speed, fast)
        ocp.set_value(goal, end)
        sol = ocp.solve()
        times, states = sol(second).sample(x, grid="control")
        assert_allclose([times[-1], states[-1]], [0.5 + (end - 1) / fast, end])
    with pytest.raises(wh.ProblemError, match=r"sol\(stage\)"):
        sol.sample(x, grid="control")

    ocp.solver("ipopt", {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"})
    first.method(rockit.MultipleShooting(N=2))
    with pytest.raises(wh.ProblemError, match="all must have it"):
        ocp.solve()
    second.method(rockit.MultipleShooting(N=2))
    assert ocp.solve().value(second.tf) == pytest.approx(0.7, abs=1e-6)


def test_quadrature_states_algebraic_variables_and_the_duration_in_the_model():
    ocp = rockit.Ocp(T=rockit.FreeTime(1))
    x, area, z = ocp.state(), ocp.state(quad=True), ocp.algebraic()
    ocp.set_der(x, z)
    ocp.add_alg(z - ocp.T)
    ocp.set_der(area, x)
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.subject_to(ocp.at_tf(area) == 4)  # T³ / 2
    ocp.method(WeakHamiltonian())
    assert ocp.solve().value(ocp.T) == pytest.approx(2)


def test_fixed_mesh_callback_spy_and_simulation():
    ocp = rockit.Ocp(T=2)
    x, _ = regulate(ocp)
    ocp.subject_to(ocp.at_t0(x) == 1)
    ocp.method(WeakHamiltonian(N=1, points=1))
    seen = []
    ocp.callback(lambda _, sol: seen.append(sol.value(ocp.objective)))
    ocp.spy()
    assert ocp.solve().stats["return_status"] == "discrete"
    assert seen == [pytest.approx(0.5)]  # (1 + u)² + u² at its least
    assert float(ocp.discrete_system()(x0=1, u=3, T=0.5)["xf"]) == pytest.approx(2.5)


def test_failure_leaves_the_last_iterate():
    ocp = rockit.Ocp(T=1)
    x, u = regulate(ocp)
    for relation in (ocp.at_t0(x) == 0, ocp.at_tf(x) == 2, u <= 1):
        ocp.subject_to(relation)
    with pytest.raises(wh.SolveError):
        ocp.solve()
    assert not ocp.non_converged_solution.stats["success"]


@pytest.mark.parametrize(
    ("use", "name"),
    [
        (lambda ocp, x: ocp.add_objective(ocp.sum(ocp.u**2)), "hold=True"),
        (lambda ocp, x: ocp.add_objective(ocp.integral(ocp.next(x))), "ocp.next"),
        (lambda ocp, x: ocp.add_objective(ocp.sum(ocp.prev(x))), "beyond the grid"),
        (lambda ocp, x: ocp.variable(grid="bspline"), r"ocp.variable\(grid='bspline'\)"),
        (lambda ocp, x: ocp.subject_to((ocp.T >= 2) <= x), "is broken"),
        (lambda ocp, x: ocp.set_next(ocp.state(), x), "ocp.set_next"),
        (lambda ocp, x: ocp.control(domain="integer"), "domain='integer'"),
        (lambda ocp, x: ocp.to_function("f", [], [x]), "varies with time"),
        (lambda ocp, x: ocp.to_function("f", [ocp.T], []), "as an argument"),
        (lambda ocp, x: ocp.to_function("f", [ocp.sample(2 * x)[1]], []), "as an argument"),
        (lambda ocp, x: ocp.to_function("f", [ocp.sample(x)[1][0]], []), "a whole result"),
        (lambda ocp, x: ocp.sample(x, grid="integrator", refine=2), "between the integrator's"),
        (lambda ocp, x: ocp.sample(x, grid="integrator_roots"), "between the integrator's"),
        (lambda ocp, x: ocp.set_initial(ocp.at_t0(x), 1), "no guess for r_at_t0"),
        (lambda ocp, x: ocp.solve().sampler("f", [x]), "a sampler with a name"),
        (lambda ocp, x: ocp.sampler(x), "ocp.sampler"),
        (lambda ocp, x: ocp.parameter(), "needs a value"),
        (lambda ocp, x: ocp.state(), "needs a rate"),
    ],
)
def test_refused_by_name(use, name):
    ocp = rockit.Ocp()
    x, _ = regulate(ocp)
    with pytest.raises(wh.ProblemError, match=name):
        use(ocp, x)
        ocp.solve()
