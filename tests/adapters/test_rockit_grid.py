"""The features tied to rockit's grid, against its own multiple shooting.

The states are polynomials that both methods integrate exactly, so they solve the same NLP.
"""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

rockit = pytest.importorskip("rockit")

from weakhamcasadi.rockit import WeakHamiltonian  # noqa: E402

N = 4


def data(ocp, count=N, **options):
    values = ocp.parameter(2, grid="control", **options)
    ocp.set_value(values, np.cos(np.arange(2 * count)).reshape(2, count))
    return values


def data_in_the_rates(ocp, x, u):
    ocp.set_der(x, ca.vertcat(u, x[0]) + data(ocp))


def data_on_the_last_node(ocp, x, u):
    values = data(ocp, N + 1, include_last=True)
    ocp.add_objective(ocp.sum(ca.sumsqr(x - values), include_last=True))
    return values[1]


def variable_on_the_grid(ocp, x, u):
    level = ocp.variable(grid="control", include_last=True)
    ocp.subject_to(level >= 0.1)
    ocp.add_objective(ocp.sum((level - x[0]) ** 2, include_last=True))
    return level


def skipped_first(ocp, x, u):
    ocp.subject_to(u <= 0.2, include_first=False)


def shifts(ocp, x, u):
    ocp.subject_to(ocp.next(x[1]) - x[1] <= 0.5 * ocp.DT_control)
    ocp.subject_to(ocp.prev(u) - u <= 0.1)


def guess_from_a_parameter(ocp, x, u):
    side, level = ocp.parameter(), ocp.variable()
    ocp.set_value(side, 2)
    ocp.set_initial(level, -side)
    ocp.add_objective((level**2 - 1) ** 2 + 0.1 * level)


def equality_on_a_state(ocp, x, u):
    slope = ocp.variable()
    ocp.clear_constraints()
    ocp.subject_to(ocp.at_t0(x[1]) == 0)
    ocp.subject_to(x[0] == slope * ca.sin(ocp.t))


FEATURES = {
    "a guess from a parameter": guess_from_a_parameter,
    "an equality on a state": equality_on_a_state,
    "an end value at all times": lambda ocp, x, u: ocp.subject_to(u <= ocp.at_tf(x[1]) / 2 + 0.2),
    "an integral at all times": lambda ocp, x, u: ocp.subject_to(u <= ocp.integral(u) / 4 + 0.5),
    "data in the rates": data_in_the_rates,
    "data on the last node": data_on_the_last_node,
    "a variable on the grid": variable_on_the_grid,
    "a sum": lambda ocp, x, u: ocp.add_objective(ocp.sum((u - ocp.t) ** 2)),
    "an integral on the grid": lambda ocp, x, u: ocp.add_objective(
        ocp.integral(ca.sumsqr(x - data(ocp)), grid="control")
    ),
    "no first node": skipped_first,
    "no last node": lambda ocp, x, u: ocp.subject_to(x[0] <= 0.2, include_last=False),
    "steps without the last": lambda ocp, x, u: ocp.subject_to(
        x[0] <= 0.2, grid="integrator", include_last=False, scale=10
    ),
    "shifts": shifts,
    "a rate as a row": lambda ocp, x, u: ocp.set_der(x, ca.horzcat(u, 2 * x[0])),
    "guesses": lambda ocp, x, u: (
        ocp.set_initial(ocp.T, 1.5),
        ocp.set_initial(x, np.ones((2, N + 1))),
        ocp.set_initial(u, 2 * x[0]),
    ),
    "a limit on the duration": lambda ocp, x, u: ocp.subject_to(ocp.T >= 0),
    "a state against its last": lambda ocp, x, u: ocp.subject_to(x[0] - ocp.prev(x[0]) <= 0.2),
}


def solved(feature, duration, method):
    ocp = rockit.Ocp(t0=0.5, T=duration)
    x, u = ocp.state(2), ocp.control()
    ocp.set_der(x, ca.vertcat(u, x[0]))
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.add_objective(ocp.integral((u - 1) ** 2) - ocp.at_tf(x[1]) + 20 * (ocp.T - 1.5) ** 2)
    signal = feature(ocp, x, u)
    ocp.solver(
        "ipopt", {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
    )
    ocp.method(method)
    sol = ocp.solve()
    read = signal if isinstance(signal, ca.MX) else u
    return sol.value(ocp.objective), *sol.sample(read, grid="control")


@pytest.mark.parametrize("duration", [1.5, rockit.FreeTime(1.5)], ids=["fixed", "free"])
@pytest.mark.parametrize("name", FEATURES)
def test_agrees_with_multiple_shooting(name, duration):
    ours = solved(FEATURES[name], duration, WeakHamiltonian(N, 2, hold=True, points=3))
    theirs = solved(FEATURES[name], duration, rockit.MultipleShooting(N=N, M=2))
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found, expected, atol=1e-5)


def test_a_free_grid_agrees_with_multiple_shooting():
    def uneven(ocp, x, u):
        ocp.add_objective(ocp.sum((ocp.t - 1) ** 2 + (u * ocp.DT_control) ** 2))
        ocp.set_initial(u, ocp.t)

    grid = rockit.FreeGrid(min=0.2, max=0.7)
    ours = solved(uneven, 1.5, WeakHamiltonian(N, hold=True, points=3, grid=grid))
    theirs = solved(uneven, 1.5, rockit.MultipleShooting(N=N, grid=grid))
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found, expected, atol=1e-5)
    with pytest.raises(wh.ProblemError, match="GeometricGrid"):
        WeakHamiltonian(grid=rockit.GeometricGrid(2))


def test_a_guess_from_a_state_follows_the_guess_of_that_state():
    """Of two wells, the one that the guess lies in."""
    for sign in (1, -1):
        ocp = rockit.Ocp(T=1)
        x, u = ocp.state(), ocp.control()
        ocp.set_der(x, u)
        ocp.subject_to(ocp.at_t0(x) == 0)
        ocp.add_objective(ocp.integral((u**2 - 1) ** 2))
        ocp.set_initial(x, sign * np.linspace(0, 1, N + 1))
        ocp.set_initial(u, 0.2 * sign + x)
        ocp.method(WeakHamiltonian(N, hold=True, points=2))
        assert ocp.solve().value(ocp.at_tf(x)) == pytest.approx(sign)


def test_a_chain_keeps_its_link_to_a_fixed_duration():
    def chain(ocp, x, u):
        ocp.subject_to((ocp.T >= 0) <= 3 - 2 * u)

    *_, controls = solved(chain, 1.5, WeakHamiltonian(N, hold=True, points=2))
    assert_allclose(controls, 0.75, atol=1e-7)


def test_inf_der_is_the_rate():
    ocp = rockit.Ocp(T=2)
    x, u = ocp.state(), ocp.control()
    ocp.set_der(x, 2 * u)
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.subject_to(ocp.inf_der(x) <= 1, grid="inf")
    ocp.add_objective(ocp.integral((u - 1) ** 2))
    ocp.method(WeakHamiltonian())
    assert ocp.solve().value(ocp.at_tf(x)) == pytest.approx(2)
