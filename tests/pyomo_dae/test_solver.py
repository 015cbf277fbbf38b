"""The solver behaves as ipopt does, under both of Pyomo's interfaces."""

import signal
import subprocess
import sys

import casadi as ca
import pytest

from .models import (
    REGULATOR,
    attempt,
    both_ways,
    dae,
    listing,
    pyo,
    regulator,
    solve,
    transform,
)


@both_ways
def test_the_solution_can_be_stored_and_unused_variables_are_stale(way):
    m = regulator()
    m.spare = pyo.Var(initialize=1)
    results = attempt(way(m))
    assert len(results.solution) == 0
    assert results.problem.upper_bound == pytest.approx(REGULATOR)
    assert m.spare.stale
    assert not any(v.stale for v in (*m.x.values(), *m.u.values()))
    m.solutions.store_to(results)
    assert results.solution(0).variable["x[0]"]["Value"] == pytest.approx(1)


@pytest.mark.parametrize("prepare", [transform, lambda m: m], ids=["on_mesh", "to_tolerance"])
def test_the_options_of_the_executable_are_taken(prepare):
    options = {"nlp_scaling_method": "user-scaling", "halt_on_ampl_error": "yes", "tol": "1e-9"}
    m = solve(prepare(regulator()), options=options, options_string="max_iter=99 OF_mu_init=0.1")
    assert m.obj() == pytest.approx(REGULATOR)


def test_ctrl_c_inside_ipopt_ends_the_solve(monkeypatch):
    class Interrupting(ca.Callback):
        def get_n_in(self):
            return 0

        def eval(self, _):
            signal.raise_signal(signal.SIGINT)
            return [0]

    nlpsol, interrupting = ca.nlpsol, Interrupting()
    interrupting.construct("interrupting", {})

    def interrupted(name, plugin, nlp, options):
        return nlpsol(
            name, plugin, nlp | {"f": nlp["f"] + interrupting.call([], False, True)[0]}, options
        )

    monkeypatch.setattr(ca, "nlpsol", interrupted)
    m = transform(regulator())
    before, handler = listing(m), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            attempt(m)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert listing(m) == before


@pytest.fixture
def newer():
    pytest.importorskip("pyomo_ext._plugin.newer_interface", exc_type=ImportError)
    from pyomo.contrib.solver.common.factory import SolverFactory

    return SolverFactory("weak_hamiltonian")


@pytest.mark.parametrize("prepare", [transform, lambda m: m], ids=["on_mesh", "to_tolerance"])
def test_the_newer_interface_loads_when_it_is_asked_to(newer, prepare):
    m = prepare(regulator())
    results = newer.solve(m, load_solutions=False, solver_options={"max_iter": 99})
    assert results.solution_status.name == "optimal"
    assert results.incumbent_objective == pytest.approx(REGULATOR)
    assert m.x[0].value is None
    assert results.solution_loader.get_duals()[m.initial] == pytest.approx(2 * REGULATOR)
    results.solution_loader.load_vars()
    assert m.obj() == pytest.approx(REGULATOR)
    m.start = 2
    newer.solve(m, tee=True)
    assert m.obj() == pytest.approx(4 * REGULATOR)


@pytest.mark.filterwarnings("ignore:The solve failed")
def test_the_newer_interface_reports_a_failure(newer):
    from pyomo.contrib.solver.common.util import NoOptimalSolutionError

    m = regulator(bounds=(-1, 1))
    m.x[2].fix(9)
    with pytest.raises(NoOptimalSolutionError):
        newer.solve(transform(m))
    results = newer.solve(m, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition.name == "locallyInfeasible"


@pytest.mark.slow
def test_importing_leaves_scipy_stats_until_pyomo_needs_it():
    script = """
import sys, pyomo.environ as pyo, pyomo_ext, numpy
assert "scipy.stats" not in sys.modules
from pyomo.common.numeric_types import native_numeric_types
assert numpy.float64 in native_numeric_types
from pyomo.common.dependencies import scipy
assert scipy.stats.norm.cdf(0) == 0.5
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def with_an_absent_catalyst():
    """The regulator, beside a species that its own equation holds on its bound of zero."""
    m = regulator()
    m.c = pyo.Var(m.t, bounds=(0, None), initialize=0.5)
    m.dc = dae.DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.x[t] * m.c[t])
    m.absent = pyo.Constraint(expr=m.c[0] == 0)
    return m


@both_ways
def test_a_variable_that_rows_pin_to_its_bound_does_not_stall_the_solve(way):
    m = solve(way(with_an_absent_catalyst()), options={"max_iter": 30})
    assert m.obj() == pytest.approx(REGULATOR)
    assert all(0 <= c() < 1e-10 for c in m.c.values())
