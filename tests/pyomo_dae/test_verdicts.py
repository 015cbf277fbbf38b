"""The certificate's verdict in Pyomo's terms, on the problem of tests/adapters/test_verdicts.py."""

import math

import pytest

import weakhamcasadi as wh

from .models import (
    RADAU,
    attempt,
    dae,
    minimize_integral,
    pyo,
    pyomo_ext,
    scalar,
    solve,
    transform,
    values,
)


def oscillator(stiffness, end=0):
    m = scalar((0, 1), initialize=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.x[0].fix(0)
    m.x[1].fix(end)
    return minimize_integral(m, lambda m, t: m.u[t] ** 2 - stiffness * m.x[t] ** 2)


def test_a_solve_to_a_tolerance_has_the_certificate():
    sol = pyomo_ext.solution(solve(oscillator(1, end=1), tol=1e-9))
    assert sol.certificate.holds
    assert sol.bracket == pytest.approx([1 / math.tan(1)] * 2, rel=1e-9)


def test_a_check_that_fails_is_named_and_not_optimal():
    m = oscillator(1, end=1)
    with pytest.warns(wh.AccuracyWarning, match="The check '.*' fails"):
        results = attempt(m, tol=1e-17, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible
    assert results.solution(0).status == "feasible"
    assert not pyomo_ext.solution(m).certificate.holds


def test_a_saddle_on_a_fixed_mesh_is_not_optimal():
    solve(transform(oscillator(9.5), nfe=6, ncp=3))
    with pytest.warns(wh.AccuracyWarning, match="no minimum"):
        results = attempt(transform(oscillator(10.5), nfe=6, ncp=3))
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible


def test_bounds_that_are_barely_active_make_no_saddle():
    """Catalyst mixing, whose singular control rings between its bounds at almost no cost."""
    m = scalar((0, 1), bounds=(0, 1), initialize=0.3)
    m.y = pyo.Var(m.t, initialize=0)
    m.dy = dae.DerivativeVar(m.y)
    m.x[0].fix(1)
    m.y[0].fix(0)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] * (10 * m.y[t] - m.x[t]))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == -m.dx[t] - (1 - m.u[t]) * m.y[t])
    m.obj = pyo.Objective(expr=m.x[1] + m.y[1])
    assert pyo.check_optimal_termination(attempt(transform(m, nfe=30, ncp=3)))


def decay(start, **bounds):
    """x' = -x, with u² = 1 + x beside it. Nothing is left to choose but the root."""
    m = scalar((0, 1), initialize=1, **bounds)
    m.x.setlb(0)
    m.x[0].fix(start)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] ** 2 == 1 + m.x[t])
    return transform(m, nfe=4, ncp=3, scheme=RADAU)


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
def test_a_simulation_that_lies_on_its_bounds_needs_no_barrier(solver):
    m = solve(decay(0), solver=solver, options={"max_iter": 2})
    assert values(m.x) == pytest.approx([0] * len(m.t), abs=1e-14)


def test_bounds_choose_among_the_roots_of_a_simulation():
    m = solve(decay(1, bounds=(None, 0)))
    assert m.u[1].value == pytest.approx(-math.sqrt(1 + math.exp(-1)), rel=1e-6)


def test_a_simulation_that_leaves_its_bounds_is_infeasible():
    with pytest.warns(UserWarning, match="failed"):
        results = attempt(decay(1, bounds=(1.2, None)))
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
