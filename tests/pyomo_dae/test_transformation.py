"""The rows that dae.weak_hamiltonian writes, and what scripts do with a model afterwards."""

import math

import numpy as np
import pytest

import weakhamcasadi as wh

from .models import (
    REGULATOR,
    both_ways,
    dae,
    needs_ipopt,
    pyo,
    regulator,
    scalar,
    solve,
    sprint,
    transform,
    values,
    wall,
)


@pytest.mark.parametrize("ncp", [1, 2, 3])
def test_the_objective_converges_at_order_twice_ncp(ncp):
    errors = [solve(transform(regulator(), nfe=n, ncp=ncp)).obj() - REGULATOR for n in (8, 16)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2 * ncp, abs=0.1)


def test_the_users_points_stay_ends_and_new_ends_can_be_typed():
    m = transform(regulator((0, 0.123456789012345, 2)), nfe=5, ncp=2)
    assert 0.123456789012345 in m.t.get_finite_elements()
    assert len(m.t.get_finite_elements()) == 6
    assert len(m.t) == 16
    assert 0.6 in transform(regulator(), nfe=10).t


def test_controls_at_element_ends_are_true_values():
    m = solve(transform(regulator(), nfe=8, ncp=3))
    ends = np.array(m.t.get_finite_elements())
    exact = -np.sinh(2 - ends) / np.cosh(2)
    np.testing.assert_allclose([m.u[t].value for t in ends], exact, atol=1e-7)


def test_a_bang_bang_control_keeps_its_bounds_at_every_point():
    m = solve(transform(sprint(), nfe=7, ncp=3))
    assert min(values(m.u)) >= -3
    assert max(values(m.u)) <= 1
    assert (m.u[0].value, m.u[1].value) == pytest.approx((1, -3), abs=1e-6)


def test_variables_may_be_fixed_after_the_transformation():
    m = transform(regulator(), nfe=8, ncp=4)
    m.u.fix(-0.5)
    assert solve(m).obj() == pytest.approx(2 / 3 + 1 / 2)
    m.u.unfix()
    assert solve(m).obj() == pytest.approx(REGULATOR, rel=1e-9)


def test_a_held_control_is_constant_on_each_element():
    m = transform(regulator(), nfe=1, ncp=3)
    transformation = pyo.TransformationFactory("dae.weak_hamiltonian")
    transformation.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    # The cost of a constant u is 2 + 4u + 14u²/3.
    assert solve(m).obj() == pytest.approx(8 / 7)
    np.testing.assert_allclose(values(m.u), -3 / 7)


@both_ways
def test_a_solved_model_can_be_cloned_and_solved_again(way):
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=decay)
    m.x[0].fix(1)
    twin = way(m).clone()
    twin.x[0].fix(2)
    assert solve(twin).x[2].value == pytest.approx(2 * math.exp(-2))
    assert m.x[2].value == pytest.approx(math.exp(-2))


def decay(m, t):
    return m.dx[t] == -m.x[t]


def test_create_using_leaves_the_original():
    m = regulator()
    twin = pyo.TransformationFactory("dae.weak_hamiltonian").create_using(m, nfe=8, ncp=4)
    assert solve(twin).obj() == pytest.approx(REGULATOR, rel=1e-9)
    assert list(m.t) == [0, 2]


@pytest.mark.parametrize(
    ("before", "scheme"), [(True, None), (False, None), (False, "LAGRANGE-RADAU")]
)
def test_the_simulator_initializes_a_transformed_model(before, scheme):
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=decay)
    m.x[0].fix(1)
    simulator = dae.Simulator(m if before else transform(m, scheme=scheme), package="scipy")
    simulator.simulate(numpoints=200)
    if before:
        transform(m)
    simulator.initialize_model()
    np.testing.assert_allclose(values(m.x), np.exp(-np.array(list(m.t))), atol=1e-4)


def test_newton_needs_no_ipopt_and_rejects_a_maximum():
    m = solve(transform(wall(), nfe=10, ncp=3), solver="newton")
    assert m.obj() == pytest.approx(40 / 9, rel=1e-8)
    m = transform(regulator())
    m.obj.sense = pyo.maximize
    with pytest.warns(UserWarning, match="no minimum"):
        results = pyo.SolverFactory("weak_hamiltonian").solve(m, solver="newton")
    assert not pyo.check_optimal_termination(results)


def test_a_fine_mesh_starts_from_a_coarse_one(capsys):
    assert solve(transform(sprint(), nfe=48, ncp=2), tee=True).obj() == pytest.approx(4, rel=1e-8)
    assert "Starting on 8 elements" in capsys.readouterr().out


def test_a_stiff_model_is_flagged_on_a_mesh_and_resolved_under_tol():
    def stiff():
        m = scalar()
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -1e4 * m.x[t])
        m.x[0].fix(1)
        return m

    with pytest.warns(wh.AccuracyWarning, match="stiff.*x changes too fast.*LAGRANGE-RADAU"):
        m = transform(stiff())
    with pytest.warns(wh.AccuracyWarning, match="x changes too fast.*LAGRANGE-RADAU"):
        solve(m)
    assert solve(stiff(), tol=1e-8).x[2].value == pytest.approx(0, abs=1e-4)


@needs_ipopt
@pytest.mark.parametrize(("make", "exact"), [(regulator, REGULATOR), (wall, 40 / 9), (sprint, 4)])
def test_another_solver_takes_the_transformed_model(make, exact):
    m = transform(make(), nfe=20, ncp=3)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    assert m.obj() == pytest.approx(exact, rel=1e-6)
    assert None not in values(m.u)


@needs_ipopt
@pytest.mark.parametrize("sense", [1, -1])
def test_suffixes_are_those_of_the_ipopt_executable(sense):
    found = []
    for name in ("ipopt", "weak_hamiltonian"):
        m = regulator(bounds=(-0.5, None))
        m.obj.expr, m.obj.sense = sense * m.cost, sense
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        pyo.SolverFactory(name).solve(transform(m, nfe=4), options={"tol": 1e-11})
        t = m.t.at(3)
        found.append([m.dual[m.initial], m.dual[m.ode[t]], m.ipopt_zL_out[m.u[t]]])
    np.testing.assert_allclose(*found, rtol=1e-6)
