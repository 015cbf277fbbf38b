"""Radau elements, and the warnings for what Gauss elements would get wrong."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import weakhamcasadi as wh

from .models import (
    RADAU,
    REGULATOR,
    both_schemes,
    both_solvers,
    minimize_integral,
    pyo,
    pyomo_ext,
    regulator,
    scalar,
    solve,
    solve_by,
    transform,
    values,
)


@pytest.mark.parametrize("ncp", [1, 2, 3])
def test_radau_elements_converge_at_one_order_less(ncp):
    solved = (solve(transform(regulator(), nfe=n, ncp=ncp, scheme=RADAU)) for n in (16, 32))
    coarse, fine = (m.obj() - REGULATOR for m in solved)
    assert math.log2(coarse / fine) == pytest.approx(2 * ncp - 1, abs=0.15)


def test_radau_elements_give_costates_and_a_control_at_the_start():
    m = solve(transform(regulator(), nfe=10, ncp=4, scheme=RADAU))
    assert len(m.t) == 41
    assert all(row.active for row in m.ode.values())
    exact = np.sinh(2 - np.array(list(m.t))) / np.cosh(2)
    np.testing.assert_allclose(values(m.u), -exact, atol=1e-5)
    np.testing.assert_allclose([pyomo_ext.costate(m.x[t]) for t in m.t], 2 * exact, atol=1e-5)


def test_a_multiplier_on_radau_elements_is_per_unit_time():
    """As in test_answers: μ = t."""
    m = scalar(bounds=(1, None))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.x[0].fix(0)
    minimize_integral(m, lambda m, t: m.u[t] ** 2 - m.x[t])
    found, times = pyomo_ext.multiplier(solve(transform(m, scheme=RADAU)).u), list(m.t)[1:]
    np.testing.assert_allclose([found[t] for t in times], times, atol=1e-5)


def test_a_control_is_held_on_a_radau_element():
    m = transform(regulator(), nfe=1, ncp=3, scheme=RADAU)
    transformation = pyo.TransformationFactory("dae.weak_hamiltonian")
    transformation.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    assert solve(m).obj() == pytest.approx(8 / 7)


def fast_lag():
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1e5 * (1 - m.x[t]))
    m.x[0].fix(0)
    return m, 1


def fast_through_an_algebraic_variable():
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] * (1 - m.x[t]))
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == pyo.exp(11))
    m.x[0].fix(0)
    return m, 1


def fast_only_once_it_has_started():
    m = scalar(bounds=(0, None))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1 - 1e6 * m.x[t] ** 2)
    m.x[0].fix(0)
    m.x.setlb(0)
    return m, 1e-3


def index_two():
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == math.sin(t))
    return m, math.sin(2)


@both_solvers
@pytest.mark.parametrize(
    "make", [fast_lag, fast_through_an_algebraic_variable, fast_only_once_it_has_started, index_two]
)
def test_what_gauss_elements_get_wrong_is_warned_of_and_right_on_radau(make, solver):
    with pytest.warns(wh.AccuracyWarning, match="(stiff|index).*LAGRANGE-RADAU"):
        transform(make()[0])
    m, exact = make()
    assert solve_by(solver, transform(m, scheme=RADAU)).x[2].value == pytest.approx(exact, rel=1e-5)


def test_stiffness_that_comes_later_is_warned_of_when_a_solver_reads_the_model():
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.u[t] * m.x[t])
    m.x[0].fix(1)
    transform(m).u.fix(1e4)
    with pytest.warns(wh.AccuracyWarning, match="stiff"):
        list(m.component_data_objects(pyo.Constraint, active=True))


@both_schemes
def test_a_binary_switches_at_any_element_end(scheme):
    """Heating pays on (0.5, 1.5] alone, and earns 1 there."""
    from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

    m = scalar(within=pyo.Binary)
    price = lambda t: 1 if 0.5 < t <= 1.5 else -2  # noqa: E731
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == price(t) * m.u[t])
    m.x[0].fix(0)
    m.obj = pyo.Objective(expr=-m.x[2])
    form = LinearStandardFormCompiler().write(transform(m, nfe=4, ncp=2, scheme=scheme))
    lower, upper = np.array([v.bounds for v in form.columns], dtype=float).T
    found = milp(
        form.c.toarray().ravel(),
        constraints=LinearConstraint(form.A, ub=form.rhs),
        bounds=Bounds(np.fmax(lower, -np.inf), np.fmin(upper, np.inf)),
        integrality=[v.is_binary() for v in form.columns],
    )
    assert found.fun == pytest.approx(-1)
