"""The square system, as a teacher or a solver writer takes it."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import cubic_decay, regulator, saturating_gain, steered_particle


def newton(system):
    z = system.start
    for _ in range(30):
        z = z - np.linalg.solve(system.jacobian(z).full(), system.residual(z).full().ravel())
    return z


def test_plain_newton_reproduces_table_2_1():
    m = steered_particle()
    system = m.ocp.system(elements=4, points=1)
    z = newton(system)
    assert round(z[system.constants["phase1.tf"]], 4) == 1.8531
    sol = system.solution(z)
    assert (sol.status, round(sol.objective, 4)) == ("discrete", 1.8531)


@pytest.mark.parametrize("build", [steered_particle, saturating_gain])
def test_jacobian_is_the_derivative_of_the_residual(build):
    system = build().ocp.system(elements=3, points=2, barrier=1e-3)
    z = system.start + np.random.default_rng(0).uniform(0, 0.3, system.start.size)
    steps = 1e-6 * np.eye(z.size)
    differences = ca.hcat([system.residual(z + h) - system.residual(z - h) for h in steps]) / 2e-6
    assert_allclose(system.jacobian(z).full(), differences.full(), rtol=1e-6, atol=1e-7)


def test_jacobian_is_sparse():
    ocp = steered_particle().ocp
    small, large = (ocp.system(elements=n, points=2).jacobian.nnz_out(0) for n in (10, 100))
    assert large < 11 * small


def test_layout_locates_states_costates_and_controls():
    m = cubic_decay()
    system = m.ocp.system(elements=6, points=4)
    z, layout = newton(system), system.phases["phase1"]
    nodes = np.linspace(0, 2, 7)
    gauss = (nodes[:-1, None] + (1 + np.polynomial.legendre.leggauss(4)[0]) / 6).ravel()
    x, _, costate = m.exact(nodes)
    assert_allclose(z[[layout.states, layout.costates]][..., 0], [x, costate], atol=1e-7)
    places = [layout.point_states, layout.controls, layout.point_costates]
    assert_allclose(z[places][..., 0], m.exact(gauss), atol=1e-4)


def test_one_point_is_the_element_of_the_thesis():
    """Eq. 2.2-6: each node is the element's constant value, moved by half a step either way."""
    system = regulator(horizon=2).ocp.system(elements=4, points=1)
    z, layout = newton(system), system.phases["phase1"]
    x, costate, u = z[layout.point_states], z[layout.point_costates], z[layout.controls]
    for nodes, value, rate in ((z[layout.states], x, u), (z[layout.costates], costate, -x)):
        assert_allclose([nodes[:-1], nodes[1:]], [value - rate / 4, value + rate / 4], atol=1e-13)


def test_other_unknowns_are_no_solution():
    system = cubic_decay().ocp.system(elements=3)
    assert system.solution(system.start).status == "unconverged"
    with pytest.raises(wh.ProblemError, match=f"3 entries.*{system.start.size} unknowns"):
        system.solution([1, 2, 3])
