import numpy as np
import pytest

import weakhamcasadi as wh

pyo = pytest.importorskip("pyomo.environ")
dae = pytest.importorskip("pyomo.dae")
pytest.importorskip("pyomo_ext")


def model(slope, running, start, tf, **domain):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, tf))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, **domain)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == slope(m.u[t]))
    m.x[0].fix(start)
    m.cost = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: running(m.x[t], m.u[t]))
    m.objective = pyo.Objective(expr=m.cost)
    return m


def three_values(**domain):
    return model(lambda u: u, lambda x, u: u**2 / 2 - x, 0, 2, within=pyo.Integers, **domain)


def solve(m):
    return pyo.SolverFactory("weak_hamiltonian").solve(m, tol=1e-8)


def switches(m):
    times = list(m.t)
    return np.array(times[1:])[np.diff([m.u[t].value for t in times]) != 0]


@pytest.mark.slow
def test_a_bounded_integer_is_a_choice_and_can_be_solved_again():
    """H = u² / 2 + (t - 2) u is least at 2 until t = 1/2, and at 1 until 3/2."""
    m = three_values(bounds=(0, 2))
    for _ in range(2):
        assert pyo.check_optimal_termination(solve(m))
        assert pyo.value(m.objective) == pytest.approx(-1.25, rel=1e-8)
        assert {m.u[t].value for t in m.t} == {0, 1, 2}
        assert switches(m) == pytest.approx([0.5, 1.5])


def test_a_binary_takes_its_limit_from_a_suffix():
    """x falls from 1 to -2/3 and then rises to 2/3."""
    m = model(lambda u: 2 * u - 1, lambda x, u: x**2, 1, 3, within=pyo.Binary)
    m.max_switches = pyo.Suffix()
    m.max_switches[m.u] = 1
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with pytest.warns(Warning, match="left empty"):
        assert pyo.check_optimal_termination(solve(m))
    assert pyo.value(m.objective) == pytest.approx(17 / 27, rel=1e-8)
    assert switches(m) == pytest.approx([5 / 3], rel=1e-5)


def test_an_integer_is_never_relaxed_in_silence():
    with pytest.raises(wh.ProblemError, match="two bounds"):
        solve(three_values())
    m = three_values(bounds=(0, 2))
    m.ode.deactivate()
    m.halves = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.u[0])
    with pytest.raises(wh.ProblemError, match="is discrete"):
        solve(m)
    m = three_values(bounds=(0, 2))
    pyo.TransformationFactory("dae.weak_hamiltonian").apply_to(m, nfe=4, ncp=2)
    with pytest.raises(wh.ProblemError, match="is discrete"):
        pyo.SolverFactory("weak_hamiltonian").solve(m)
