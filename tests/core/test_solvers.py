"""Every solver finds the same root of the same system."""

import importlib.util

import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import bryson_denham, cubic_decay, saturating_gain, steered_particle

HAS_CYIPOPT = importlib.util.find_spec("cyipopt") is not None
CYIPOPT = pytest.param("cyipopt", marks=pytest.mark.skipif(not HAS_CYIPOPT, reason="no cyipopt"))
OTHERS = ["newton", "ipopt", CYIPOPT]


@pytest.mark.parametrize("solver", OTHERS)
@pytest.mark.parametrize("build", [cubic_decay, steered_particle, saturating_gain])
def test_solvers_agree_on_a_fixed_mesh(build, solver):
    m = build()
    default, other = (m.ocp.solve(elements=7, points=3, solver=name) for name in ("auto", solver))
    t = default.grid()[:-1]
    assert other.objective == pytest.approx(default.objective, rel=1e-9)
    assert_allclose(other.value(m.x, t), default.value(m.x, t), rtol=1e-9, atol=1e-9)
    states = getattr(m, "states", m.x)
    assert_allclose(other.costate(states, t), default.costate(states, t), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("solver", OTHERS)
def test_each_solver_reaches_a_tolerance_with_junctions(solver):
    sol = bryson_denham(0.1).ocp.solve(tol=1e-9, solver=solver)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(40 / 9, rel=1e-9)
    assert_allclose(sol.junctions, [0.3, 0.7], atol=1e-8)


@pytest.mark.parametrize("solver", ["auto", "ipopt", CYIPOPT])
def test_unknown_ipopt_option_is_named(solver):
    with pytest.raises(wh.ProblemError, match="no_such_option"):
        cubic_decay().ocp.solve(solver=solver, options={"no_such_option": 1})


@pytest.mark.parametrize("solver", ["auto", "ipopt", CYIPOPT])
def test_linear_solver_that_is_not_installed_is_named(solver):
    options = {"linear_solver": "ma57", "hsllib": "no_such_library"}
    with pytest.raises(wh.ProblemError, match="ma57"):
        cubic_decay().ocp.solve(solver=solver, options=options)


@pytest.mark.parametrize("solver", ["auto", *OTHERS])
def test_iteration_limit_on_a_fixed_mesh_raises_with_the_last_iterate(solver):
    m = steered_particle()
    with pytest.raises(wh.SolveError, match="max_iter") as caught:
        m.ocp.solve(elements=10, solver=solver, max_iter=1)
    assert caught.value.last is m.ocp.last
    assert m.ocp.last.status == "unconverged"
    assert np.isfinite(m.ocp.last.value(m.states, 0)).all()


@pytest.mark.parametrize("solver", ["auto", *OTHERS])
def test_solvers_print_nothing(solver, capfd):
    cubic_decay().ocp.solve(solver=solver)
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(HAS_CYIPOPT, reason="cyipopt is installed")
def test_missing_extra_is_named():
    with pytest.raises(wh.ProblemError, match="needs the cyipopt package"):
        cubic_decay().ocp.solve(solver="cyipopt")


@pytest.mark.parametrize("solver", ["ipopt", CYIPOPT])
def test_the_named_solver_finds_every_root_with_options_of_any_type(solver, monkeypatch):
    """Also where conditions repeat each other, for which the built-in Newton has its own steps."""
    monkeypatch.delattr("weakhamcasadi._solvers.roots.newton")
    m = bryson_denham(0.1)
    m.phase.subject_to(2 * m.x <= 0.2)
    options = {"max_soc": np.int64(4), "max_cpu_time": 1000, "max_iter": 500.0, "sb": True}
    sol = m.ocp.solve(tol=1e-6, solver=solver, options=options)
    assert sol.objective == pytest.approx(40 / 9, rel=1e-6)
