import pickle
from itertools import pairwise, product

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import weakhamcasadi as wh

from .models import CART, INTEGRATOR, from_start, p, t, u, v, w, x

SEQUENCE_TOO = "The sequence is certified too"


def zigzag(**limits):
    ocp, main = from_start(INTEGRATOR, 1, 3)
    main.choose(u, [-1, 1], **limits)
    ocp.minimize(main.integral(x**2))
    return ocp, main


def squared_distance(start, slopes, lengths):
    """∫ x² dt, for x that is linear on each interval."""
    ends = start + np.append(0, np.cumsum(np.multiply(slopes, lengths)))
    return np.dot(lengths, ends[:-1] ** 2 + ends[:-1] * ends[1:] + ends[1:] ** 2) / 3


def best_of_all_sequences(start, values, horizon, most, dwell):
    best = np.inf
    for count in range(1, most + 2):
        for slopes in product(values, repeat=count):
            if count * dwell <= horizon and all(a != b for a, b in pairwise(slopes)):
                found = minimize(
                    lambda lengths, slopes=slopes: squared_distance(start, slopes, lengths),
                    np.full(count, horizon / count),
                    bounds=[(dwell, horizon)] * count,
                    constraints={"type": "eq", "fun": lambda lengths: lengths.sum() - horizon},
                    tol=1e-14,
                )
                best = min(best, found.fun)
    return best


def test_values_that_minimize_h_are_certified_saved_swept_and_a_guess(tmp_path):
    """H = u³ / 3 - p (3 - t) u is least at 2 until 3 - t = 7 / (3 p), and at 1 until 1 / (3 p)."""
    ocp, main = from_start(INTEGRATOR, 0, 3)
    ocp.parameter(p, 1)
    main.choose(u, [2, 0, 1])
    ocp.maximize(main.integral(p * x - u**3 / 3))
    exact = {k: (3 * k - 1 / 3) ** 2 / (2 * k) + (3 * k - 7 / 3) ** 2 / (2 * k) for k in (1, 2)}
    sol = ocp.solve()
    assert sol.status == "optimal" and SEQUENCE_TOO in sol.message and ocp.last is sol
    assert_allclose([sol.objective, sol.relaxed_objective], exact[1], rtol=1e-8)
    assert_allclose(sol.junctions, [2 / 3, 8 / 3], rtol=1e-7)
    assert [arc.description for arc in sol.arcs] == ["u = 2", "u = 1", "u = 0"]
    assert set(sol.value(u, sol.grid())) == {0, 1, 2}
    assert sol.value(main.integral(u)) == pytest.approx(10 / 3)
    assert wh.verify(sol).objective == pytest.approx(exact[1])
    assert sol.plot().axes
    sol.save(tmp_path / "choice.npz")
    saved = wh.load(tmp_path / "choice.npz")
    assert saved.relaxed_objective == sol.relaxed_objective
    assert_array_equal(saved.value("u", [0.5, 1, 2.9]), [2, 1, 0])
    assert pickle.loads(pickle.dumps(sol)).relaxed_objective == sol.relaxed_objective
    swept = wh.sweep(pickle.loads(pickle.dumps(ocp)), {"p": [2]}, guess=saved)
    assert swept["objective"] == pytest.approx([exact[2]], rel=1e-8)


@pytest.mark.parametrize(
    "values, most, dwell",
    [
        ([-1, 2], 2, 0),
        pytest.param([-2, -0.3, 1], 2, 0, marks=pytest.mark.slow),
        pytest.param([-1, 2], None, 0.55, marks=pytest.mark.slow),
        pytest.param([-2, 0.4, 1], 3, 0.7, marks=pytest.mark.slow),
    ],
)
def test_limits_give_the_best_of_all_sequences(values, most, dwell):
    ocp, main = from_start(INTEGRATOR, 1, 3)
    main.choose(u, values, max_switches=most, dwell=dwell)
    ocp.minimize(main.integral(x**2))
    sol = ocp.solve()
    assert sol.status == "optimal" and "all that the limits allow" in sol.message
    assert SEQUENCE_TOO not in sol.message
    assert sol.objective == pytest.approx(best_of_all_sequences(1, values, 3, most or 5, dwell))
    assert np.diff([0, *sol.junctions, 3]).min() >= dwell - 1e-9


@pytest.mark.parametrize("count, most", [(5, 1), pytest.param(10, None, marks=pytest.mark.slow)])
def test_on_a_held_grid_the_best_of_all_sequences_is_found(count, most):
    ocp, main = from_start(INTEGRATOR, 1, 3)
    main.choose(u, [-1, 0.7], max_switches=most)
    main.hold(u, count)
    ocp.minimize(main.integral(x**2))
    sol, lengths = ocp.solve(), np.full(count, 3 / count)
    allowed = [
        s
        for s in product([-1, 0.7], repeat=count)
        if np.count_nonzero(np.diff(s)) <= (most or count)
    ]
    assert sol.objective == pytest.approx(min(squared_distance(1, s, lengths) for s in allowed))
    assert_allclose(np.round(sol.junctions * count / 3), sol.junctions * count / 3)


@pytest.mark.slow
def test_chattering_takes_the_switches_that_tol_needs_or_asks_for_a_limit():
    ocp, _ = zigzag()
    sol = ocp.solve(tol=1e-2)
    assert sol.status == "optimal" and sol.objective == pytest.approx(1 / 3, rel=1e-2)
    with pytest.warns(wh.AccuracyWarning, match="max_switches or a dwell"):
        assert ocp.solve().status == "inaccurate"


def test_a_free_time_and_a_state_constraint():
    """Under a speed limit of 1/2 the cart takes 1/2 to reach it, 3/2 at it and 1/2 to stop."""
    ocp, main = from_start(CART, [0, 0], wh.Free(2))
    main.choose(u, [-1, 0, 1, 3])
    main.subject_to([v <= 0.5, wh.bounded(-1, u, 1)])
    ocp.subject_to([main.at_tf(x) == 1, main.at_tf(v) == 0])
    ocp.minimize(main.tf)
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert_allclose([sol.objective, *sol.junctions], [2.5, 0.5, 2], rtol=1e-6)


def test_two_choices_beside_a_continuous_control_in_two_phases():
    """λ = t - 2, so v = 2 - t, and each pump runs until 2 - t falls to its price."""
    ocp = wh.Problem()
    model = {"x": x, "u": ca.vertcat(u, w, v), "t": t, "ode": u + w + v}
    phases = [ocp.phase(model, tf=1), ocp.phase(model, tf=2)]
    ocp.link(*phases)
    ocp.subject_to(phases[0].at_t0(x) == 0)
    for phase in phases:
        phase.choose(ca.vertcat(u, w), [0, 1], max_switches=2)
    ocp.minimize(sum(phase.integral(1.5 * u + 0.4 * w + v**2 / 2 - x) for phase in phases))
    sol = ocp.solve()
    assert sol.status == "optimal" and SEQUENCE_TOO in sol.message
    assert sol.objective == pytest.approx(-(0.5**2 + 1.6**2) / 2 - 8 / 6, rel=1e-8)
    assert_allclose(sol.junctions, [0.5, 1.6], rtol=1e-6)


@pytest.mark.parametrize("as_rows", [False, True])
def test_choices_that_exclude_each_other(as_rows):
    """The gains 2 (2 - t) - 2 and (2 - t) - 1/2 cross at t = 1/2."""
    ocp, main = from_start(INTEGRATOR | {"u": ca.vertcat(u, w), "ode": 2 * u + w}, 0, 2)
    main.choose(ca.vertcat(u, w), [[0, 0], [1, 0], [0, 1]] if as_rows else [0, 1])
    main.subject_to(u + w <= 1)
    ocp.minimize(main.integral(2 * u + w / 2 - x))
    sol = ocp.solve()
    assert sol.status == "optimal" and SEQUENCE_TOO in sol.message
    assert_allclose([sol.objective, *sol.junctions], [-1.25, 0.5, 1.5], rtol=1e-7)


@pytest.mark.slow
def test_a_limit_on_the_engines_speed_forces_the_shift():
    """The ratio 2 may be kept until v = 1/2."""
    ocp, main = from_start({"x": v, "u": u, "ode": u}, 0, wh.Free(1))
    main.choose(u, [1, 2], max_switches=2)
    main.subject_to(u * v <= 1)
    ocp.subject_to(main.at_tf(v) == 0.9)
    ocp.minimize(main.tf)
    sol = ocp.solve()
    assert sol.status == "optimal" and sol.relaxed_objective < sol.objective
    assert_allclose([sol.objective, sol.junctions[-1]], [0.65, 0.25], rtol=1e-7)


@pytest.mark.slow
def test_rounding_on_a_grid_keeps_a_tank_within_its_limits():
    """The level is linear on each interval, so every sequence can be checked at the knots."""
    ocp, main = from_start(INTEGRATOR | {"ode": u - 0.35}, 0.2, 12)
    main.choose(u, [0, 1])
    main.hold(u, 12)
    main.subject_to(wh.bounded(0, x, 1.5))
    ocp.subject_to(main.at_tf(x) >= 0.2)
    ocp.minimize(main.integral(x))
    levels = 0.2 + np.cumsum(np.array(list(product([0, 1], repeat=12))) - 0.35, axis=1)
    kept = levels[(levels.min(axis=1) >= 0) & (levels.max(axis=1) <= 1.5) & (levels[:, -1] >= 0.2)]
    assert ocp.solve().objective == pytest.approx((0.1 + kept.sum(axis=1) - kept[:, -1] / 2).min())


@pytest.mark.slow
def test_a_fixed_mesh_and_a_peak():
    """To end at 1.5 the path goes down for 3/4 and then up, or else up to 2.25 first."""
    ocp, main = from_start(INTEGRATOR, 1, 2)
    main.choose(u, [-1, 1], max_switches=1)
    ocp.subject_to(main.at_tf(x) == 1.5)
    ocp.minimize(main.peak(x) + main.integral(x) / 10)
    sol = ocp.solve(elements=8)
    assert sol.status == "discrete"
    assert sol.junctions == pytest.approx([0.75], rel=1e-6)


@pytest.mark.slow
def test_lotka_volterra_fishing_is_near_its_relaxed_optimum():
    """The relaxed optimum 1.344082 is that of Radau collocation on 700 elements."""

    def rates(x, v, u):
        return x - x * v - 0.4 * x * u, -v + x * v - 0.2 * v * u, (x - 1) ** 2 + (v - 1) ** 2

    *ode, running = rates(x, v, u)
    ocp, main = from_start(CART | {"ode": ca.vertcat(*ode)}, [0.5, 0.7], 12)
    main.choose(u, [0, 1], max_switches=20)
    ocp.minimize(main.integral(running))
    sol, state = ocp.solve(), [0.5, 0.7, 0]
    assert sol.status == "optimal" and len(sol.junctions) <= 20
    for span in pairwise([0, *sol.junctions, 12]):
        fishing = float(sol.value(u, np.mean(span)))
        assert fishing in (0, 1)
        state = solve_ivp(
            lambda _, y, u: rates(*y[:2], u),
            span,
            state,
            "DOP853",
            args=[fishing],
            rtol=1e-11,
            atol=1e-12,
        ).y[:, -1]
    assert state[2] == pytest.approx(sol.objective, rel=1e-8)
    assert 1.344082 < state[2] < 1.344082 * 1.0005


@pytest.mark.slow
def test_limits_that_allow_no_sequence_are_named():
    ocp, main = zigzag(max_switches=0)
    ocp.subject_to(main.at_tf(x) == 0)
    with pytest.raises(wh.SolveError, match="none of the 2 sequences"):
        ocp.solve()


REFUSED = {
    "no control of phase": lambda ocp, main: main.choose(x, [0, 1]),
    "two or more values": lambda ocp, main: main.choose(u, [1, 1]),
    "must be finite": lambda ocp, main: main.choose(u, [0, np.inf]),
    "have shape": lambda ocp, main: main.choose(u, np.eye(2)),
    "whole number": lambda ocp, main: main.choose(u, [0, 1], max_switches=1.5),
    "length of time": lambda ocp, main: main.choose(u, [0, 1], dwell=-1),
    "No choice.*meets u >= 2": lambda ocp, main: main.subject_to(u >= 2),
    "has no rate": lambda ocp, main: main.subject_to(main.der(u) <= 1),
    "at a single time": lambda ocp, main: ocp.subject_to(main.at_t0(u) == 1),
    "split the phase": lambda ocp, main: ocp.subject_to(main.at(1, x) == 1),
    "one for each sequence": lambda ocp, main: ocp.system(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_is_refused(words):
    ocp, main = zigzag(max_switches=1)
    with pytest.raises(wh.ProblemError, match=words):
        REFUSED[words](ocp, main)
        ocp.solve()
