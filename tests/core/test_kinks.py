"""Tables, and kinks and steps in the model, keep full accuracy."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import weakhamcasadi as wh
from weakhamcasadi._arcs.crossings import with_crossings
from weakhamcasadi._arcs.timeline import Timeline
from weakhamcasadi._solution import result_of

from .models import symbols

GRID, VALUES = np.array([0.2, 0.7, 0.9, 1.6, 2.0, 2.7]), np.array([1.0, 2.5, 1.2, 0.8, 1.9, 1.0])


@pytest.mark.parametrize("count", [2, 3, 5, 17, 18, 200])
def test_tables_match_numpy_and_scipy_and_hold_their_ends(count):
    rng = np.random.default_rng(count)
    grid, values = np.cumsum(rng.uniform(0.2, 1, count)), rng.normal(size=count)
    at = np.concatenate([grid, np.linspace(grid[0] - 2, grid[-1] + 2, 101)])
    cubic = CubicSpline(grid, values)(np.clip(at, grid[0], grid[-1]))
    assert_allclose(wh.table(grid, values)(at), np.interp(at, grid, values), atol=1e-12)
    assert_allclose(wh.table(grid, values, "cubic")(at), cubic, atol=1e-12)


def test_periodic_tables_repeat():
    at = np.linspace(-7, 9, 101)
    cubic = CubicSpline(GRID, VALUES, bc_type="periodic")(at)
    linear = np.interp(at, GRID[:-1], VALUES[:-1], period=2.5)
    assert_allclose(wh.table(GRID, VALUES, "cubic", periodic=True)(at), cubic, atol=1e-12)
    assert_allclose(wh.table(GRID, VALUES, periodic=True)(at), linear, atol=1e-12)


def transfer(gain, kind=ca.SX, ocp=None):
    """x' = gain(x, t) u from 0 to 3 in 3 seconds, at the cost of u²."""
    x, u, t = symbols("x u t", kind)
    ocp = ocp or wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": gain(x, t) * u}, tf=3)
    ocp.minimize(phase.integral(u**2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 3])
    return ocp


def integral(function):
    breaks = np.union1d(GRID, [1, 1.3, 2.5])
    return quad(lambda s: float(function(s)), 0, 3, points=breaks, epsabs=0, epsrel=1e-13)[0]


GAINS = {
    "step": lambda s: ca.if_else(s < 1.3, 1, 3),
    "kink": lambda s: ca.fmax(1, 2 * s - 1),
    "absolute value": lambda s: 1 + ca.fabs(s - 1.3),
    "sign": lambda s: 2 + ca.sign(s - 1.3),
    "stairs": lambda s: 1 + ca.floor(s / 2.5 + 0.48),
    "linear table": wh.table(GRID, VALUES),
    "cubic table": wh.table(GRID, VALUES, "cubic"),
}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("name", GAINS)
def test_gain_that_varies_with_time(name, kind):
    gain = GAINS[name]
    sol = transfer(lambda x, t: gain(t), kind).solve(tol=1e-11)
    assert sol.objective == pytest.approx(9 / integral(lambda t: gain(t) ** 2), rel=1e-11)
    assert len(sol.junctions) == 0
    assert sol.history[-1].elements < 30


@pytest.mark.parametrize("name", GAINS)
@pytest.mark.slow
def test_gain_that_varies_with_the_state(name):
    """H is constant, so u is too, and λ = -2 u / gain jumps wherever the gain does."""
    gain = GAINS[name]
    sol = transfer(lambda x, t: gain(x)).solve(tol=1e-10)
    control, t = integral(lambda x: 1 / gain(x)) / 3, np.linspace(0.01, 2.99, 37)
    gains = np.array([float(gain(x)) for x in sol.value("x", t)])
    assert sol.objective == pytest.approx(3 * control**2, rel=1e-10)
    assert_allclose(sol.costate("x", t), -2 * control / gains, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_jagged_gain_on_whose_peaks_a_coarse_mesh_puts_its_points(seed):
    random = np.random.default_rng(seed)
    grid = np.sort(random.uniform(0, 3, 6))
    gain = wh.table(grid, random.uniform(0.7, 2.6, 6))
    sol = transfer(lambda x, t: gain(x)).solve()
    path = quad(lambda x: 1 / float(gain(x)), 0, 3, points=grid)[0]
    assert sol.objective == pytest.approx(path**2 / 3, rel=1e-8)


def test_table_of_a_parameter_changes_with_it():
    data, ocp = ca.SX.sym("data", len(GRID)), wh.Problem()
    ocp.parameter(data, 1)
    transfer(lambda x, t: wh.table(GRID, data)(t), ocp=ocp)
    assert ocp.solve().objective == pytest.approx(3, rel=1e-8)
    ocp.set_value(data, VALUES)
    exact = 9 / integral(lambda t: np.interp(t, GRID, VALUES) ** 2)
    assert ocp.solve(tol=1e-11).objective == pytest.approx(exact, rel=1e-11)


def test_step_at_a_fixed_time_in_a_phase_of_free_length():
    x, u, t = symbols("x u t")
    ocp = wh.Problem()
    ode = ca.if_else(t < 1, 1, 2) * u
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": ode}, tf=wh.Free(3))
    ocp.minimize(phase.tf + phase.integral(u**2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 3])
    sol = ocp.solve(tol=1e-10)
    # The cost is T + 9 / (4 T - 3).
    assert sol.objective == pytest.approx(3.75, rel=1e-10)
    assert sol.value(phase.tf) == pytest.approx(2.25, rel=1e-6)


def test_a_fixed_mesh_whose_minimum_lies_on_a_kink_says_so():
    """x' = u and ∫ |x| + u² / 2 from x = 1: x is (√2 - t)² / 2, and then stays on the kink."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, t0=0, tf=3)
    ocp.subject_to(phase.at_t0(x) == 1)
    ocp.minimize(phase.integral(ca.if_else(x > 0, x, -x) + u**2 / 2))
    with pytest.warns(wh.AccuracyWarning, match="on a kink"):
        sol = ocp.solve(elements=6, points=2)
    assert sol.objective == pytest.approx(2 * np.sqrt(2) / 3, rel=1e-2)


EVEN, UNEVEN = np.linspace(0.3, 1.7, 150), 0.3 + 1.4 * np.linspace(0, 1, 150) ** 1.5


@pytest.mark.parametrize("grid", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("periodic", [False, True])
def test_each_knot_of_a_long_table_ends_an_arc(grid, periodic):
    """The least ∫ u² / w for x' = u to reach 1 is 1 / ∫ w."""
    values = 2 + np.random.default_rng(0).uniform(-1, 1, len(grid))
    values[-1] = values[0]
    weight = wh.table(grid, values, periodic=periodic)
    x, u, t = symbols("x u t")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, t0=0, tf=2)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1])
    ocp.minimize(phase.integral(u**2 / weight(t)))
    sol = ocp.solve(tol=1e-10)
    knots = np.concatenate([grid[:-1] - 1.4, grid, grid[1:] + 1.4]) if periodic else grid
    knots = knots[(knots > 0) & (knots < 2)]
    times = np.concatenate([[0], knots, [2]])
    weights = np.interp(times, grid, values, period=1.4 if periodic else None)
    assert sol.objective == pytest.approx(1 / np.trapezoid(weights, times), rel=1e-10)
    assert sol.history[-1].arcs == len(knots) + 1


@pytest.mark.parametrize("grid", [EVEN[::2], UNEVEN[::2]], ids=["even", "uneven"])
def test_a_state_crosses_a_long_table_from_end_to_end(grid):
    """The least ∫ u² for x' = u / w(x) from 0 to 2 in unit time is (∫ w dx)²."""
    values = 2 + np.sin(5 * grid)
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u / wh.table(grid, values)(x)}, t0=0, tf=1)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 2])
    ocp.minimize(phase.integral(u**2))
    places = np.concatenate([[0], grid, [2]])
    area = np.trapezoid(np.interp(places, grid, values), places)
    sol = ocp.solve(tol=1e-10, max_iter=2000)
    assert sol.objective == pytest.approx(area**2, rel=1e-10)
    assert sol.history[-1].arcs == len(grid) + 1


def test_knots_are_found_at_their_times_on_a_path_whose_junctions_have_passed_each_other():
    gain = GAINS["linear table"]
    iterate = result_of(transfer(lambda x, t: gain(t)).solve()).iterate
    (path,) = iterate.paths
    breaks = path.breaks.copy()
    breaks[2] = 0.1
    (flow,) = replace(iterate, paths=[replace(path, breaks=breaks)]).flows
    found = [crossing.time for crossing in with_crossings(Timeline(), flow).crossings]
    assert_allclose(found, GRID, atol=1e-12)


@pytest.mark.slow
def test_the_arcs_are_not_given_up_for_the_cost_of_many_knots():
    """A mass reverses before a wall, with a price of effort that is tabled but nearly level."""
    x, v, u, t = symbols("x v u t")
    price = wh.table(np.linspace(0, 1, 1500), 1 + 1e-9 * np.cos(np.arange(1500)))(t)
    ocp = wh.Problem()
    phase = ocp.phase({"x": [x, v], "u": u, "t": t, "ode": [v, u]}, tf=1)
    ocp.subject_to([phase.at_t0([x, v]) == [0, 1], phase.at_tf([x, v]) == [0, -1]])
    phase.subject_to(x <= 0.11)
    ocp.minimize(phase.integral(price * u**2 / 2))
    sol = ocp.solve(tol=1e-6)
    assert_allclose(sol.junctions, [0.33, 0.67], atol=1e-5)
    assert sum(step.verdict == "read the arcs" for step in sol.history) == 1
