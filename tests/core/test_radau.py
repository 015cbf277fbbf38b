"""Radau elements: order 2s - 1, the adjoint tableau, damping, and all that is built on a mesh."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh
from weakhamcasadi._elements.gauss import Scheme, radau
from weakhamcasadi._numerics.condensation import Condensation
from weakhamcasadi._solution import result_of

from . import models
from .test_convergence import order

MESHES = {1: [64, 128, 256], 2: [32, 64, 128], 3: [24, 36, 54], 4: [14, 18, 24]}


def test_two_points_give_the_tableaux_of_radau_iia_and_its_adjoint():
    rule = radau(2)
    assert_allclose([rule.points, rule.weights], [[1 / 3, 1], [3 / 4, 1 / 4]])
    assert_allclose(rule.integration, [[5 / 12, -1 / 12], [3 / 4, 1 / 4]])
    assert_allclose(rule.adjoint_integration, [[1 / 3, 0], [1, 0]])


@pytest.mark.parametrize("scheme", Scheme)
@pytest.mark.parametrize("s", [1, 2, 5, 40])
def test_a_rule_says_the_same_by_integrals_by_slopes_and_by_multipliers(scheme, s):
    rule, rates = scheme.rule(s), np.cos(np.arange(s))
    powers = np.arange(2 * s - (scheme is Scheme.RADAU))
    assert_allclose(rule.weights @ rule.points[:, None] ** powers, 1 / (powers + 1), rtol=1e-12)
    right = 2 + rule.weights @ rates
    direct = np.append(2, 2 + rule.integration @ rates)
    adjoint = np.append(2 + rule.adjoint_integration @ rates, right)
    assert_allclose([rule.slope @ direct, rule.adjoint_slope @ adjoint], [rates] * 2, atol=1e-10)
    assert_allclose([rule.end @ direct, rule.adjoint_start @ adjoint], [right, 2])
    on_polynomial = adjoint[:-1] + rule.adjoint_lift * (right - adjoint[-2])
    assert_allclose(on_polynomial, direct[1:])
    # Stationarity of Σ b_i Λ_i (h f_i - p'(c_i)) + λ_right p(1) by the left node and the points.
    by_values = right * rule.end - (rule.weights * adjoint[:-1]) @ rule.slope
    assert_allclose(by_values, np.append(2, rule.weights * rates), atol=1e-11)


@pytest.mark.parametrize("points", MESHES)
def test_nodal_states_and_costates_converge_at_one_less_than_twice_the_points(points):
    m, errors = models.cubic_decay(), []
    for count in MESHES[points]:
        sol = m.ocp.solve(elements=count, points=points, scheme="radau")
        nodes = np.linspace(0, m.horizon, count + 1)
        x, _, costate = m.exact(nodes)
        off = sol.objective - m.objective, sol.value(m.x, nodes) - x
        errors.append([np.abs(e).max() for e in (*off, sol.costate(m.x, nodes) - costate)])
    assert_allclose(order(MESHES[points], errors), 2 * points - 1, atol=0.25)


def test_costates_and_controls_between_the_points_converge_at_one_more_than_the_points():
    m, counts, errors = models.cubic_decay(), [16, 32, 64], []
    t = np.linspace(0, m.horizon, 1001)
    for count in counts:
        sol = m.ocp.solve(elements=count, points=3, scheme="radau")
        found = sol.value(m.x, t), sol.value(m.u, t), sol.costate(m.x, t)
        errors.append(np.abs(np.subtract(found, m.exact(t))).max(axis=1))
    assert_allclose(order(counts, errors), 4, atol=0.3)


def test_costates_of_a_scaled_maximization_on_an_uneven_mesh():
    m = models.regulator(horizon=3, x_unit=1e3, u_unit=1e-2, gain=-5)
    sol = m.ocp.solve(elements=[np.linspace(0, 1, 9) ** 1.5], points=6, scheme="radau")
    t = np.linspace(0, 3, 41)
    assert_allclose(sol.costate(m.x, t), m.exact(t)[2], atol=1e-9)


@pytest.mark.parametrize("points", [2, 3, 4])
def test_estimate_is_exact_minus_computed(points):
    m = models.cubic_decay()
    sol = m.ocp.solve(elements=16, points=points, scheme="radau")
    assert sol.error_estimate / (m.objective - sol.objective) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("size", [2, 60])
def test_condensed_factors_invert_the_jacobian(size):
    """With a free time, and with elements so large that each has a sparse LU."""
    x, u = ca.SX.sym("x", size), ca.SX.sym("u")
    ocp = wh.Problem()
    ode = ca.vertcat(u, x[:-1]) - 30 * x - x**3
    phase = ocp.phase({"x": x, "u": u, "ode": ode}, tf=wh.Free(1))
    ocp.minimize(phase.integral(u**2 + ca.sumsqr(x)) + (phase.tf - 1) ** 2)
    ocp.subject_to(phase.at_t0(x) == 1)
    canonical = ocp.system(elements=3, points=3, scheme="radau")._canonical
    form, z = canonical.form, canonical.start
    plan, step = Condensation(form, canonical.sizes), np.cos(np.arange(form.size))
    solve = plan.condensed(plan.derivatives(z))
    found = solve(form.jacobian(z) @ (step * canonical.sizes))
    assert_allclose(found / canonical.sizes, step, atol=1e-7)


def test_a_state_constraints_arc_has_exact_junctions_and_costates():
    m, exact = models.bryson_denham(), models.bryson_denham_exact(0.1)
    sol = m.ocp.solve(tol=1e-9, scheme="radau")
    assert sol.status == "optimal" and sol.objective == pytest.approx(exact.objective, rel=1e-9)
    assert_allclose([arc.t0 for arc in sol.arcs[1:]], exact.junctions, atol=1e-6)
    t = np.array([0.1, 0.25, 0.5, 0.9])
    assert_allclose(sol.costate(m.states, t), exact.costates(t), atol=1e-5)
    assert result_of(sol).iterate.meshes[0].scheme is Scheme.RADAU


@pytest.mark.parametrize("model", [models.fastest_stop, models.saturating_gain])
def test_bounded_controls_to_a_tolerance(model):
    m = model()
    sol = m.ocp.solve(tol=1e-9, scheme="radau")
    assert sol.status == "optimal" and sol.objective == pytest.approx(m.objective, rel=1e-9)


@pytest.mark.parametrize("mesh", [{"elements": 6, "points": 3}, {"tol": 1e-8}])
def test_an_end_condition_may_put_the_last_point_on_a_state_constraint(mesh):
    """x' = u from 1 to 0 in unit time under x >= 0: the line, whose costate is 1."""
    x, u = models.symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.minimize(phase.integral(u**2 / 2))
    ocp.subject_to([phase.at_t0(x) == 1, phase.at_tf(x) == 0])
    phase.subject_to(x >= 0)
    sol = ocp.solve(**mesh, scheme="radau")
    assert sol.objective == pytest.approx(0.5, rel=1e-8)
    assert_allclose(sol.costate(x, [0, 0.5, 0.9, 1]), 1, atol=1e-6)


def test_data_that_step_at_a_node_are_read_on_each_elements_side():
    """x(1) = 1 at the least ∫ c u² / 2 costs 1 / (2 ∫ dt / c)."""
    x, u, t = models.symbols("x u t")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=1)
    ocp.minimize(phase.integral(ca.if_else(t < 0.5, 1, 4) * u**2 / 2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1])
    assert ocp.solve(elements=4, points=2, scheme="radau").objective == pytest.approx(0.8)


def test_each_phase_takes_its_scheme():
    """One point is backward Euler or the midpoint rule: x' = -x falls by 1/2 or by 1/3."""
    x, u = models.symbols("x u")
    ocp = wh.Problem()
    first, second = (ocp.phase({"x": x, "u": u, "ode": -x}, duration=1) for _ in range(2))
    ocp.minimize(first.integral(u**2) + second.integral(u**2))
    ocp.subject_to([first.at_t0(x) == 1, second.at_t0(x) == first.at_tf(x)])
    sol = ocp.solve(elements=1, points=1, scheme=["radau", "gauss"])
    assert_allclose(sol.value(x, [1, 2]), [1 / 2, 1 / 6])
    again = ocp.solve(elements=1, points=1, scheme=[None, "radau"], guess=sol)
    assert_allclose(again.value(x, [1, 2]), [1 / 3, 1 / 6])


def test_a_saved_solution_has_the_exact_curves(tmp_path):
    m, t = models.cubic_decay(), np.linspace(0, 2, 23)
    m.ocp.solve(tol=1e-11, scheme="radau").save(tmp_path / "radau.npz")
    saved = wh.load(tmp_path / "radau.npz")
    found = saved.value("x", t), saved.value("u", t), saved.costate("x", t)
    assert_allclose(found, m.exact(t), atol=1e-6)


@pytest.mark.parametrize("scheme", ["lobatto", "Radau", 1, ["radau", "gauss"], [["radau"]]])
def test_an_unknown_scheme_is_refused(scheme):
    with pytest.raises(wh.ProblemError, match="scheme"):
        models.cubic_decay().ocp.solve(scheme=scheme)


def lagging(rate, *, algebraic=False, unit=1.0, horizon=2.0):
    """A regulator whose cost reads x through a lag. Without the lag it costs tanh(horizon) / 2."""
    x, v, z, u = models.symbols("x v z u")
    gap = unit * x - v
    dae = {"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(u, rate * (z if algebraic else gap))}
    ocp = wh.Problem()
    phase = ocp.phase(dae | ({"z": z, "alg": z - gap} if algebraic else {}), tf=horizon)
    ocp.minimize(phase.integral(((v / unit) ** 2 + u**2) / 2))
    ocp.subject_to([phase.at_t0(x) == 1, phase.at_t0(v) == 2 * unit])
    return ocp


def scheme_of(sol):
    return result_of(sol).iterate.meshes[0].scheme


@pytest.mark.parametrize("algebraic", [False, True])
def test_a_solve_to_a_tolerance_takes_radau_for_a_stiff_phase(algebraic):
    """Gauss elements would need tens of thousands of points."""
    sol = lagging(1e7, algebraic=algebraic).solve(tol=1e-6)
    assert sol.status == "optimal" and sol.objective == pytest.approx(np.tanh(2) / 2, rel=2e-6)
    assert scheme_of(sol) is Scheme.RADAU and sol.mesh()[1].sum() < 1000


@pytest.mark.parametrize(
    ("model", "options", "scheme"),
    [
        ({"rate": 10, "unit": 1e6}, {}, Scheme.GAUSS),
        ({"rate": 1e4, "horizon": 1e-3}, {}, Scheme.GAUSS),
        ({"rate": 10, "horizon": 100}, {}, Scheme.RADAU),
        ({"rate": 1e3}, {"scheme": "gauss"}, Scheme.GAUSS),
        ({"rate": 1e3}, {"elements": 10}, Scheme.GAUSS),
    ],
)
def test_stiffness_is_decay_against_the_duration_and_yields_to_the_user(model, options, scheme):
    assert scheme_of(lagging(**model).solve(**options)) is scheme


def test_a_fast_oscillation_is_not_stiff():
    x, v, u = models.symbols("x v u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": ca.vertcat(x, v), "u": u, "ode": 400 * ca.vertcat(v, u - x)}, tf=1)
    ocp.minimize(phase.integral(u**2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_t0(v) == 0])
    assert scheme_of(ocp.solve()) is Scheme.GAUSS
