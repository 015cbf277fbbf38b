"""`sol.bracket` holds the exact objective, and closes on it."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import weakhamcasadi as wh

from .statements import least, problem, t, u, x, y


def two_phases():
    """The state halves between two regulators. The second's cost to go is tanh(2) x²."""
    ocp, dae = wh.Problem(), {"x": x, "u": u, "ode": u}
    first, second = ocp.phase(dae, t0=0, tf=1.5), ocp.phase(dae, duration=2)
    ocp.subject_to(first.at_t0(x) == 1)
    ocp.link(first, second, x, jump=-x / 2)
    ocp.maximize(-first.integral(x**2 + u**2) - second.integral(x**2 + u**2))
    return ocp, -np.tanh(1.5 + np.arctanh(np.tanh(2) / 4))


def free_time():
    ocp = problem([u], 1 + x**2 + u**2, tf=wh.Free(1), start=[3], finish=[0])
    return ocp, least(lambda duration: duration + 9 / np.tanh(duration), 0.5, 5)


def bang_bang():
    path = [wh.bounded(-3, u, 1)]
    return problem([y, u], 1, tf=wh.Free(2), finish=[1, 0], path=path), np.sqrt(8 / 3)


def ceiling():
    return problem([y, u], u**2 / 2, start=[0, 1], finish=[0, -1], path=[x <= 0.13]), 4 / 9 / 0.13


def held():
    """x′ = u - 3x. Each interval's cost is a quadratic form, from Van Loan's exponential."""
    rates = np.array([[-3.0, 1], [0, 0]])
    blocks = expm(np.block([[-rates.T, np.eye(2)], [np.zeros((2, 2)), rates]]) * 2 / 3)
    step, to_go = blocks[2:, 2:], 0.0
    for _ in range(3):
        form = step.T @ blocks[:2, 2:] + to_go * np.outer(step[0], step[0])
        to_go = form[0, 0] - form[0, 1] ** 2 / form[1, 1]
    return problem([u - 3 * x], x**2 + u**2, tf=2, start=[1], hold=3), to_go


KINDS = pytest.mark.parametrize("kind", [two_phases, free_time, bang_bang, ceiling, held])


@KINDS
@pytest.mark.parametrize("scheme", ["gauss", "radau"])
def test_on_fixed_meshes_it_holds_and_closes(kind, scheme):
    (ocp, exact), widths = kind(), []
    for elements in (6, 30):
        low, high = ocp.solve(elements=elements, points=2, scheme=scheme).bracket
        assert low <= exact <= high
        widths.append((high - low) / abs(exact))
    assert widths[1] < min(widths[0] / 4, 0.03)


@KINDS
@pytest.mark.parametrize("arcs", [True, False])
def test_at_a_tolerance_it_holds_within_that(kind, arcs):
    ocp, exact = kind()
    sol = ocp.solve(tol=1e-6, arcs=arcs)
    low, high = sol.bracket
    assert low <= exact <= high and low <= sol.objective <= high
    assert high - low <= 2.01e-6 * abs(exact)


@pytest.mark.parametrize(("points", "holds"), [(1, False), (8, True)])
def test_a_fixed_mesh_is_certified_when_asked(points, holds):
    sol = two_phases()[0].solve(elements=3, points=points)
    assert sol.status == "discrete" and sol.certificate.holds == holds


@pytest.mark.parametrize("knot", np.linspace(0.05, 0.45, 9))
def test_a_kink_inside_an_element_is_measured_and_not_guessed(knot):
    """A gust that grows from the knot on. The mesh's only error is that of its quadrature."""
    sol = problem([u + ca.fmax(t - knot, 0)], u**2, finish=[1]).solve(elements=2, points=3)
    error = abs(sol.objective - (1 - (1 - knot) ** 2 / 2) ** 2)
    assert sol.bracket[1] - sol.objective == pytest.approx(error, rel=0.05)
