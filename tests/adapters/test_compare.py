"""The baselines are right, and on one mesh we are Gauss or Radau collocation."""

import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh
from weakhamcasadi._comparison.baseline import solve_directly
from weakhamcasadi._comparison.schemes import SCHEMES

x, v, u, z, t = (ca.SX.sym(name) for name in "xvuzt")
STATES = ca.vertcat(x, v)


def regulator(unit=1.0):
    """Maximized, on [1, 3], with x in other units: x = cosh(3 - t) / cosh 2."""
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "ode": unit * u}, t0=1, tf=3)
    ocp.subject_to(main.at_t0(x) == unit)
    ocp.maximize(-main.integral((x / unit) ** 2 + u**2) / 2)
    return ocp


def pendulum(limit=math.inf):
    """Two linked phases, a free end, an optimized constant and a sample."""
    ocp, gain = wh.Problem(), ca.SX.sym("gain")
    ocp.variable(gain, guess=1, lower=0.1)
    dae = {"x": STATES, "u": u, "t": t, "ode": ca.vertcat(v, gain * u - ca.sin(x) + t / 5)}
    first, second = ocp.phase(dae, tf=1), ocp.phase(dae, tf=wh.Free(2.5))
    ocp.link(first, second)
    ocp.subject_to([first.at_t0(STATES) == [1, 0], second.at_tf(STATES) == 0])
    first.subject_to(wh.bounded(-limit, u, limit))
    effort = first.integral(u**2) + second.integral(u**2)
    ocp.minimize(second.tf + effort + gain**2 + first.at(0.4, v) ** 2)
    return ocp, gain


def directly(ocp, method, elements, points):
    scales = ocp.solve()._outcome.scales
    options = {"tol": 1e-13}
    answer = solve_directly(SCHEMES[method](points), ocp._guess(None), scales, elements, options)
    assert answer.failure is None
    return answer


@pytest.mark.parametrize("points", [1, 2, 4])
@pytest.mark.parametrize("limit", [math.inf, 0.2])
@pytest.mark.parametrize("scheme", ["gauss", "radau"])
def test_one_mesh_gives_collocation_at_the_same_points(scheme, points, limit):
    ocp, _ = pendulum(limit)
    theirs = directly(ocp, scheme, 4, points)
    ours = ocp.solve(elements=4, points=points, scheme=scheme)
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-9)
    for name, trace in zip(["phase1", "phase2"], theirs.traces, strict=True):
        times = np.interp(trace.fractions, [0, 1], ours.grid(name)[[0, -1]]) + 1e-14
        assert_allclose(ours.value(STATES, times, phase=name).T, trace.states, 0, 1e-9)
        assert_allclose(ours.costate(STATES, times, phase=name).T, trace.costates, 0, 1e-9)


@pytest.mark.parametrize(
    ("method", "order"),
    [("gauss", 4), ("radau", 3), ("hermite-simpson", 4), ("trapezoid", 2), ("rk4", 2)],
)
def test_costates_of_each_baseline_converge_at_its_order(method, order):
    errors = []
    for elements in (16, 32):
        trace = directly(regulator(1e6), method, elements, 2).traces[0]
        exact = np.sinh(2 - 2 * trace.fractions) / np.cosh(2)
        errors.append(np.abs(1e6 * trace.costates[:, 0] - exact).max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    assert errors[1] < 16.0**-order


@pytest.mark.parametrize(("method", "error"), [("hermite-simpson", 1e-6), ("trapezoid", 1e-3)])
def test_costates_take_their_share_of_a_mixed_constraint_at_nodes(method, error):
    # u = x throughout, so x = exp(t) and λ = -exp(1 - t).
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    main.subject_to(u <= x)
    ocp.subject_to(main.at_t0(x) == 1)
    ocp.minimize(-main.at_tf(x))
    trace = directly(ocp, method, 20, 2).traces[0]
    assert_allclose(trace.costates[:, 0], -np.exp(1 - trace.fractions), error)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.slow
def test_baselines_and_replay_take_held_controls_over_a_free_time(order):
    ocp = wh.Problem()
    main = ocp.phase({"x": STATES, "u": u, "ode": ca.vertcat(v, u)}, tf=wh.Free(2))
    main.hold(u, 2, order=order)
    ocp.subject_to([main.at_t0(STATES) == [1, 0], main.at_tf(STATES) == 0])
    ocp.minimize(main.tf + main.integral(u**2))
    # The effort is 16 / T³ for two constant pieces, and 12 / T³ for a straight line.
    exact = 4 / 3 * (3 * (16, 12)[order]) ** 0.25
    methods = ["radau", "gauss", "hermite-simpson", "rk4"]
    for run in wh.compare(ocp, methods, elements=4, objective=exact).runs:
        assert max(run.objective_error, run.state_error, run.costate_error) < 1e-8
    found = wh.verify(ocp.solve())
    assert found.objective == pytest.approx(exact, rel=1e-9)
    assert max(found.violation, found.drift) < 1e-9


@pytest.mark.parametrize("order", [0, 1])
def test_baselines_and_replay_keep_limits_on_controls_held_between_uneven_knots(order):
    # The limit binds throughout. Held constant, u = 1/2, so x = t/2; if linear, u = 1/2 + t/4.
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "ode": u}, tf=2)
    main.hold(u, [0, 0.3, 0.45, 1.3, 2], order=order)
    ocp.subject_to(main.at_t0(x) == 0)
    main.subject_to(main.der(u) <= 0.25 if order else u <= 0.5)
    if order:
        ocp.subject_to(main.at_t0(u) == 0.5)
    ocp.maximize(main.integral(x) + main.at(0.7, u))
    exact = 1.5 + order * (1 / 3 + 0.175)
    for run in wh.compare(ocp, ["radau", "rk4"], elements=3, objective=exact).runs:
        assert max(run.objective_error, run.state_error, run.costate_error) < 1e-8
    found = wh.verify(ocp.solve())
    assert found.objective == pytest.approx(exact, rel=1e-9)
    assert max(found.violation, found.drift) < 1e-9


def test_table_and_plot():
    ocp, exact = regulator(), -math.tanh(2) / 2
    result = wh.compare(ocp, elements=[4, 8], points=2, tolerances=[1e-10])
    assert ocp.last is None
    assert result.objective == pytest.approx(exact, rel=1e-13)
    assert len(result.runs) == 13
    for run in result.runs:
        assert run.objective_error == pytest.approx(abs(run.objective / exact - 1), abs=1e-13)
        assert run.seconds > 0
    run = result.runs[-1]
    trace = directly(ocp, "rk4", 8, 2).traces[0]
    gap = trace.costates[:, 0] - np.sinh(2 - 2 * trace.fractions) / np.cosh(2)
    assert run.costate_error == pytest.approx(np.sqrt(np.mean(gap**2)) / math.tanh(2), rel=0.02)
    assert f"{run.costate_error:.1e} " in str(result).splitlines()[-1]
    assert [len(axis.lines) for axis in result.plot().axes] == [7, 7, 7]


def test_rk4_is_skipped_on_a_dae():
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "z": z, "ode": z, "alg": z - u}, tf=2)
    ocp.subject_to(main.at_t0(x) == 1)
    ocp.minimize(main.integral(x**2 + u**2) / 2)
    radau, rk4 = wh.compare(ocp, ["radau", "rk4"], elements=8, objective=math.tanh(2) / 2).runs
    assert radau.objective_error < 1e-9
    assert rk4.status.startswith("skipped") and math.isnan(rk4.objective)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["euler"]}, "methods must be some of"),
        ({"elements": [0]}, "whole number"),
        ({"elements": []}, "at least one entry"),
        ({"elements": [10**9]}, "the limit is"),
        ({"tolerances": [2]}, "below 1"),
        ({"repeats": 0}, "repeats"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(wh.ProblemError, match=message):
        wh.compare(regulator(), **arguments)
