"""What a solve leaves in the user's model, and what it knows beyond that."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import (
    REGULATOR,
    attempt,
    both_ways,
    minimize_integral,
    pyo,
    pyomo_ext,
    regulator,
    scalar,
    solve,
    sprint,
    to_tolerance,
    values,
    wall,
)


@both_ways
def test_every_component_holds_its_value(way):
    m = regulator()
    m.power = pyo.Expression(m.t, rule=lambda m, t: m.u[t] ** 2)
    t = np.array(list(way(m).t))
    x, u = np.cosh(2 - t) / np.cosh(2), -np.sinh(2 - t) / np.cosh(2)
    for component, exact in ((m.x, x), (m.u, u), (m.dx, u), (m.power, u**2)):
        assert_allclose(values(component), exact, atol=3e-5)
    assert pyo.value(m.cost) == pytest.approx(REGULATOR, rel=1e-9)


@both_ways
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("factor", [1, -3])
def test_costates_do_not_depend_on_how_the_equation_is_written(way, sense, factor):
    m = regulator()
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: factor * (m.dx[t] - m.u[t]) == 0)
    m.obj.expr, m.obj.sense = sense * m.cost, sense
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = pyomo_ext.costate(way(m).x)
    exact = 2 * sense * np.sinh(2 - np.array(list(m.t))) / np.cosh(2)
    assert_allclose([found[t] for t in m.t], exact, atol=3e-5)
    assert m.dual[m.initial] == pytest.approx(2 * sense * REGULATOR, rel=1e-7)
    assert pyomo_ext.multiplier(m.initial) == pytest.approx(-2 * sense * REGULATOR, rel=1e-7)


@both_ways
@pytest.mark.parametrize("as_bound", [True, False])
def test_a_path_multiplier_is_per_unit_time(way, as_bound):
    """H = u² + λu + μ(1 - u) with λ = t - 2 from the cost -x gives μ = 2 + λ = t."""
    m = scalar(bounds=(1 if as_bound else None, None))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    if not as_bound:
        m.least = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] >= 1)
    m.x[0].fix(0)
    way(minimize_integral(m, lambda m, t: m.u[t] ** 2 - m.x[t]))
    found = pyomo_ext.multiplier(m.u if as_bound else m.least)
    inside = [t for t in m.t if t not in m.t.get_finite_elements()]
    assert_allclose([found[t] for t in inside], inside, atol=1e-5)


def test_a_switch_is_exact_and_is_a_point_of_the_set():
    m = to_tolerance(sprint())
    assert m.tf.value == pytest.approx(4, rel=1e-12)
    assert pyomo_ext.solution(m).junctions == pytest.approx([0.75], abs=1e-10)
    assert 0.75 in m.t
    assert_allclose(values(m.u), [1 if t < 0.75 else -3 for t in m.t], atol=1e-12)


def test_a_state_constraint_gets_its_arcs_and_holds():
    m = to_tolerance(wall())
    solution = pyomo_ext.solution(m)
    assert solution.junctions == pytest.approx([0.3, 0.7], abs=1e-8)
    assert [arc.kind for arc in solution.arcs] == ["free", "state", "free"]
    assert abs(solution.error_estimate) < 1e-9
    assert max(values(m.x)) <= 0.1 + 1e-12
    assert pyomo_ext.costate(m.x[0]) == pytest.approx(200 / 9)
    assert solution.plot().axes


def test_a_changed_param_is_solved_warm(capsys):
    m = to_tolerance(regulator())
    m.start = 3
    solve(m, tol=1e-9, tee=True)
    assert m.obj() == pytest.approx(9 * REGULATOR, rel=1e-9)
    assert "IPOPT" not in capsys.readouterr().out
    # Without tol=, the last one holds.
    m.start = 2
    assert pyomo_ext.solution(solve(m)).objective == pytest.approx(4 * REGULATOR, rel=1e-9)


def test_a_constraint_added_after_a_solve_is_met():
    m = to_tolerance(regulator())
    m.end = pyo.Constraint(expr=m.x[2] == 0)
    assert to_tolerance(m).obj() == pytest.approx(1 / REGULATOR, rel=1e-9)


def test_a_value_fixed_at_an_added_point_is_not_lost():
    m = to_tolerance(regulator())
    when = m.t.get_finite_elements()[3]
    m.x[when].fix(0)
    with pytest.warns(wh.AccuracyWarning, match="x was changed at points"):
        attempt(m, tol=1e-9)
    assert m.obj() == pytest.approx(1 / np.tanh(when), rel=1e-6)


@both_ways
def test_loading_can_be_put_off(way):
    m = regulator()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    way(m)
    m.start = 2
    results = attempt(m, load_solutions=False)
    assert m.x[0].value == pytest.approx(1)
    m.solutions.load_from(results)
    assert m.obj() == pytest.approx(4 * REGULATOR, rel=1e-8)
    assert m.dual[m.initial] == pytest.approx(4 * REGULATOR, rel=1e-7)


def test_the_plugin_is_used_as_any_solver_is():
    with pyo.SolverFactory("weak_hamiltonian", executable="unused") as solver:
        assert solver.available()
        assert len(solver.version()) == 3
        solver.options["max_iter"] = 500
        assert pyo.check_optimal_termination(solver.solve(regulator(), keepfiles=False))


def test_reading_what_is_not_there_is_explained():
    m = regulator()
    with pytest.raises(ValueError, match="Solve the model"):
        pyomo_ext.costate(m.x)
    to_tolerance(m)
    with pytest.raises(ValueError, match="u is not a state"):
        pyomo_ext.costate(m.u)
    with pytest.raises(ValueError, match="u has no multiplier"):
        pyomo_ext.multiplier(m.u)


@pytest.mark.slow
def test_the_launcher_agrees_with_the_casadi_one(monkeypatch, tmp_path):
    examples = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(examples)
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(examples / "pyomo_launcher.py"), run_name="__main__")
    m, sol, start = names["m"], names["sol"], 0.0
    assert m.mass() == pytest.approx(sol.objective, rel=1e-10)
    for b in (m.booster, m.upper):
        t = start + b.duration() * np.array(list(b.t))
        for k in names["STATES"]:
            for ours, theirs in (
                ([b.x[k, s].value for s in b.t], sol.value(k, t, phase=b.name)),
                ([pyomo_ext.costate(b.x[k, s]) for s in b.t], sol.costate(k, t, phase=b.name)),
            ):
                assert_allclose(ours, theirs, rtol=0, atol=1e-5 * np.abs(theirs).max())
        start += b.duration()
