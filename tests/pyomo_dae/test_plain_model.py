"""A transformed model is a plain Pyomo model: scripts go on editing and transforming it."""

import math

import pytest

from .models import (
    REGULATOR,
    STEP,
    both_schemes,
    both_solvers,
    lag,
    largest_miss,
    pyo,
    regulator,
    solve_by,
    sprint,
    transform,
    values,
)

pytestmark = [both_schemes, both_solvers]


def test_an_equation_added_later_sets_the_input(scheme, solver):
    m = transform(lag(), scheme=scheme)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 1)
    assert solve_by(solver, m).x[2].value == pytest.approx(STEP)
    assert largest_miss(m.ode) < 1e-7
    m.valve.deactivate()
    m.u.fix(2)
    assert solve_by(solver, m).x[2].value == pytest.approx(2 * STEP)


def test_a_start_at_rest_that_is_fixed_later(scheme, solver):
    m = transform(lag(), scheme=scheme)
    m.u.fix(3)
    m.x[0].unfix()
    m.dx[0].fix(0)
    assert values(solve_by(solver, m).x) == pytest.approx([3] * len(m.t))


def test_an_input_that_is_freed_later(scheme, solver):
    m = regulator()
    m.u.fix(0)
    transform(m, scheme=scheme).u.unfix()
    assert solve_by(solver, m).obj() == pytest.approx(REGULATOR, rel=1e-6)


def test_limits_listed_later_let_the_control_jump(scheme, solver):
    m = sprint()
    m.u.setlb(None)
    m.u.setub(None)
    transform(m, nfe=4, scheme=scheme).limits = pyo.ConstraintList()
    for t in m.t:
        m.limits.add((-3, m.u[t], 1))
    assert solve_by(solver, m).obj() == pytest.approx(4, rel=1e-6)


def test_a_clone_follows_its_own_edits(scheme, solver):
    m = transform(lag(), scheme=scheme)
    twin = m.clone()
    twin.valve = pyo.Constraint(twin.t, rule=lambda m, t: m.u[t] == 1)
    assert solve_by(solver, twin).x[2].value == pytest.approx(STEP)
    assert m.x[2].value is None


def test_scale_model(scheme, solver):
    m = transform(regulator(bounds=(-5, 5)), scheme=scheme)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 20), (m.u, 0.1), (m.ode, 3)])
    scaler = pyo.TransformationFactory("core.scale_model")
    scaler.propagate_solution(solve_by(solver, scaler.create_using(m)), m)
    assert m.obj() == pytest.approx(REGULATOR, rel=1e-6)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_disjuncts_hold_at_the_new_points(name, scheme, solver):
    from pyomo.gdp import Disjunct, Disjunction

    m = lag(bounds=(-5, 5))
    m.x.setlb(-5)
    m.x.setub(5)
    m.low, m.high = Disjunct(), Disjunct()
    m.low.top = pyo.Constraint(m.t, rule=lambda b, t: b.model().u[t] <= 1)
    m.high.top = pyo.Constraint(m.t, rule=lambda b, t: b.model().u[t] <= 2)
    m.choice = Disjunction(expr=[m.low, m.high])
    m.obj = pyo.Objective(expr=-m.x[2])
    pyo.TransformationFactory(name).apply_to(transform(m, scheme=scheme))
    m.low.binary_indicator_var.fix(1)
    m.high.binary_indicator_var.fix(0)
    assert solve_by(solver, m).x[2].value == pytest.approx(STEP, rel=1e-6)


def test_flatten_slices_every_constraint(scheme, solver):
    from pyomo.dae.flatten import flatten_dae_components

    m = solve_by(solver, transform(regulator(), scheme=scheme))
    single, sliced = flatten_dae_components(m, m.t, pyo.Constraint)
    assert single == [m.initial]
    assert any(rows[2] is m.ode[2] for rows in sliced if 2 in rows)
    assert m.x[2].value == pytest.approx(1 / math.cosh(2), rel=1e-5)
