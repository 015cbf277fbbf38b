"""Horizons far from t = 0, as Julian dates and Unix times are, cost no digits."""

import json
import pickle
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import weakhamcasadi as wh
from weakhamcasadi._problem.clock import Clock

UNIX = 1.7e9
# All that a double can tell of such a time.
ULP = np.spacing(UNIX)
x, v, u, t, p = (ca.SX.sym(name) for name in "xvutp")
needs_a_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")


def wall(t0, ocp=None, limit=0.7):
    """Bryson and Denham's, over 7 seconds: J = 4 / (9 limit), on the wall from 3 limit on."""
    ocp = ocp or wh.Problem()
    dae = {"x": ca.vertcat(x, v), "u": u, "t": t, "ode": ca.vertcat(v, u)}
    phase = ocp.phase(dae, t0=t0, duration=7)
    ocp.minimize(phase.integral(u**2 / 2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_t0(v) == 1])
    ocp.subject_to([phase.at_tf(x) == 0, phase.at_tf(v) == -1])
    return ocp, phase, phase.subject_to(x <= limit)


def integrator(ocp=None, **times):
    ocp = ocp or wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, **times)
    ocp.subject_to(phase.at_t0(x) == 0)
    return ocp, phase


def wall_path(s):
    return 0.7 * (1 - (1 - np.minimum(np.minimum(s, 7 - s) / 2.1, 1)) ** 3)


@pytest.mark.parametrize("start", [-UNIX, 2460000.5, UNIX, 1e13])
def test_junctions_cost_no_digits(start):
    ocp, phase, limit = wall(start)
    sol = ocp.solve(tol=1e-11)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(4 / 6.3, rel=1e-11, abs=0)
    rounding = np.spacing(abs(start)) + 1e-7
    assert_allclose(sol.junctions - start, [2.1, 4.9], rtol=0, atol=rounding)
    assert_allclose(sol.jumps(limit)[0], sol.junctions, rtol=0)
    s = np.array([0, 0.5, 3, 6.25, 7])
    assert_allclose(sol.value(x, start + s), wall_path(s), atol=1e-9)
    assert_allclose(sol.value(t - start, start + s), s, atol=1e-13)
    assert sol.value(phase.tf) == sol.grid()[-1] == sol.mesh()[0][-1] == start + 7
    # The reported junction is rounded, and still has its two sides.
    sides = [sol.costate(x, sol.junctions[0], side=side) for side in ("left", "right")]
    assert_allclose(sides, [2 / (9 * 0.7**2), 0], atol=1e-6)


def test_expressions_made_after_the_solve():
    ocp, phase, _ = wall(UNIX)
    sol = pickle.loads(pickle.dumps(ocp.solve()))
    assert sol.value(x, UNIX + 0.5) == pytest.approx(wall_path(0.5), abs=1e-9)
    sol = ocp.last
    assert sol.value(phase.integral((t - UNIX) ** 2)) == pytest.approx(343 / 3, rel=1e-13)
    assert sol.value(phase.at(UNIX + 0.5, x)) == pytest.approx(wall_path(0.5), abs=1e-9)
    assert wh.verify(sol).objective == pytest.approx(4 / 6.3, rel=1e-8)
    assert "1700000002.1" in str(sol)
    with pytest.raises(ValueError, match="1700000007.5 is outside .* 1700000000 to 1700000007"):
        sol.value(x, UNIX + 7.5)


def test_saved_exported_and_plotted(tmp_path):
    ocp, *_ = wall(UNIX)
    sol = ocp.solve(tol=1e-11)
    sol.save(tmp_path / "wall.npz")
    loaded = wh.load(tmp_path / "wall.npz")
    grid = loaded.grid()
    assert_allclose(loaded.value("x", grid), wall_path(grid - UNIX), atol=1e-9)
    assert loaded.value("phase1.tf") == UNIX + 7
    assert loaded.junctions.tolist() == sol.junctions.tolist()
    sides = [loaded.costate("x", loaded.junctions[0], side=side) for side in ("left", "right")]
    assert_allclose(sides, [2 / (9 * 0.7**2), 0], atol=1e-6)
    loaded.export(tmp_path / "wall.csv")
    table = np.loadtxt(tmp_path / "wall.csv", delimiter=",", skiprows=1, usecols=(0, 2))
    assert_allclose(table[:, 1], wall_path(table[:, 0] - UNIX), atol=ULP)
    for figure in (sol.plot(), loaded.plot()):
        times, values = figure.axes[0].lines[0].get_data()
        assert_allclose(values, wall_path(times - UNIX), atol=ULP)
    assert wall(0)[0].solve(guess=loaded).objective == pytest.approx(4 / 6.3, rel=1e-8)


def test_a_file_serves_a_reader_that_knows_of_no_origin(tmp_path):
    wall(UNIX)[0].solve().save(tmp_path / "wall.npz")
    with np.load(tmp_path / "wall.npz") as file:
        arrays = {name: file[name] for name in file if not name.endswith("_from_origin")}
    header = json.loads(arrays["header"].tobytes())
    del header["origin"]
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "plain.npz", **arrays)
    s = np.linspace(0, 7, 29)
    assert_allclose(wh.load(tmp_path / "plain.npz").value("x", UNIX + s), wall_path(s), atol=ULP)


def test_a_parameter_moves_the_start_between_solves():
    ocp = wh.Problem()
    ocp.parameter(p, 0)
    wall(p, ocp)
    sol = None
    for start in (0, UNIX, UNIX + 3.25, -5e8, 1):
        ocp.set_value(p, start)
        sol = ocp.solve(tol=1e-11, guess=sol)
        assert sol.objective == pytest.approx(4 / 6.3, rel=1e-11, abs=0)
        assert_allclose(sol.junctions - start, [2.1, 4.9], rtol=0, atol=2 * ULP)


def test_stated_arcs_and_guesses_are_in_the_users_time():
    ocp, phase, limit = wall(UNIX)
    phase.set_arcs([(limit, UNIX + 2, UNIX + 5)])
    phase.set_initial(x, ca.sqrt((t - UNIX) * (UNIX + 7 - t)) / 7)
    assert ocp.solve(tol=1e-11).objective == pytest.approx(4 / 6.3, rel=1e-11, abs=0)


@pytest.mark.parametrize("kind", ["tf", "duration", "variable"])
def test_a_free_end(kind):
    """T + 1 / T² is least at T = ∛2."""
    ocp, end = wh.Problem(), ca.SX.sym("end")
    times = {"tf": wh.Free(UNIX + 2, UNIX + 0.5, UNIX + 9)}
    if kind == "duration":
        times = {"duration": wh.Free(2, 0.5)}
    if kind == "variable":
        ocp.variable(end, UNIX + 2, UNIX + 0.5, UNIX + 9)
        times = {"tf": end}
    _, phase = integrator(ocp, t0=UNIX, **times)
    if kind == "tf":
        ocp.set_initial(phase.tf, UNIX + 3)
    ocp.subject_to(phase.at_tf(x) == 1)
    ocp.minimize(phase.tf - UNIX + phase.integral(u**2) ** 2)
    for sol in (first := ocp.solve(tol=1e-11), ocp.solve(tol=1e-11, guess=first)):
        assert sol.objective == pytest.approx(1.5 * 2 ** (1 / 3), rel=1e-11, abs=0)
        assert sol.value(phase.tf - phase.t0) == pytest.approx(2 ** (1 / 3), rel=1e-9)
        assert sol.value(phase.tf) == pytest.approx(UNIX + 2 ** (1 / 3), rel=0, abs=ULP)


def test_the_time_of_arrival_as_the_objective():
    ocp, dae = wh.Problem(), {"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(v, u)}
    phase = ocp.phase(dae, t0=UNIX, tf=wh.Free(UNIX + 3))
    phase.subject_to(wh.bounded(-1, u, 1))
    ocp.subject_to([phase.at_t0(dae["x"]) == 0, phase.at_tf(dae["x"]) == [2, 0]])
    ocp.minimize(phase.tf)
    sol = ocp.solve()
    assert sol.value(phase.tf - UNIX) == pytest.approx(2 * np.sqrt(2), rel=1e-8)
    assert_allclose(sol.junctions - UNIX, [np.sqrt(2)], rtol=0, atol=ULP)


def test_two_phases_that_meet_at_a_free_time():
    """To 1 and then to 3 within 7 seconds, at one speed."""
    ocp, first = integrator(t0=UNIX, tf=wh.Free(UNIX + 4))
    second = ocp.phase(first.dae, tf=UNIX + 7)
    ocp.link(first, second)
    ocp.subject_to([first.at_tf(x) == 1, second.at_tf(x) == 3])
    ocp.minimize(first.integral(u**2) + second.integral(u**2))
    sol = ocp.solve(tol=1e-11)
    assert sol.objective == pytest.approx(9 / 7, rel=1e-11, abs=0)
    assert sol.value(first.tf - UNIX) == pytest.approx(7 / 3, rel=1e-9)
    assert_allclose(sol.value(x, UNIX + np.array([1, 5])), [3 / 7, 15 / 7], rtol=1e-9)


def tracked_ramp(ocp, t0):
    """Held on ten intervals of 0.7, u is the ramp's mean on each, and J = 7 · 0.7² / 12."""
    _, phase = integrator(ocp, t0=t0, duration=7)
    phase.hold(u, 10)
    ocp.minimize(phase.integral((u - (t - UNIX)) ** 2))


@pytest.mark.parametrize("moves", [False, True])
def test_a_held_control(moves):
    ocp = wh.Problem()
    ocp.parameter(p, UNIX)
    tracked_ramp(ocp, p if moves else UNIX)
    sol = ocp.solve(tol=1e-11)
    assert sol.objective == pytest.approx(7 * 0.49 / 12, rel=1e-11, abs=0)
    knots = 0.7 * np.arange(10)
    assert_allclose(sol.value(u, UNIX + knots), knots + 0.35, rtol=1e-10)
    assert_allclose(sol.value(u, UNIX + knots[1:], side="left"), knots[1:] - 0.35, rtol=1e-10)


def test_knots_and_samples_a_millisecond_apart_stay_apart():
    ocp, phase = integrator(t0=UNIX, duration=1)
    short = 2.0**-13
    phase.hold(u, UNIX + np.array([0, short, 2 * short, 1]))
    ocp.subject_to([phase.at(UNIX + short, x) == short, phase.at(UNIX + 2 * short, x) == 0])
    ocp.minimize(phase.integral(u**2))
    assert ocp.solve().objective == pytest.approx(2 * short, rel=1e-10)


GRID = np.arange(5.0)
SIGNALS = {
    # Each with the integral of its square over the first 4 seconds.
    "table": (wh.table(UNIX + np.array([0, 1.25, 4]), [0, 1, 0])(t), 4 / 3),
    "interpolant": (
        ca.interpolant("i", "linear", [UNIX + np.array([0, 1.25, 4])], [0, 1, 0])(t),
        4 / 3,
    ),
    "cubic table": (wh.table(UNIX + GRID, GRID**2, "cubic")(t), 4**5 / 5),
    "B-spline": (ca.interpolant("b", "bspline", [UNIX + GRID], GRID**2)(t), 4**5 / 5),
    "periodic table": (wh.table([0, 0.5, 2], [0, 1, 0], periodic=True)(t), 4 / 3),
    "step": (ca.if_else(3 * (t - UNIX) < 1, 2, 1), 5),
    "sawtooth": (ca.fmod(t, 2), 16 / 3),
    "stairs": (ca.floor(t) - UNIX, 14),
    "sine": (ca.sin(t), 2 - (np.sin(2 * UNIX + 8) - np.sin(2 * UNIX)) / 4),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_signals_in_time(name):
    signal, square = SIGNALS[name]
    ocp, phase = integrator(t0=UNIX, duration=4)
    ocp.minimize(phase.integral(u**2 / 2 - u * signal))
    sol = ocp.solve(tol=1e-11)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(-square / 2, rel=1e-11, abs=0)


def test_sensitivities_to_a_start_time():
    """From p to the fixed end, T = tf - p: J = 1 / T, and x = (t - p) / T."""
    ocp = wh.Problem()
    ocp.parameter(p, UNIX)
    _, phase = integrator(ocp, t0=p, tf=UNIX + 4)
    ocp.subject_to(phase.at_tf(x) == 1)
    ocp.minimize(phase.integral(u**2))
    sol = ocp.solve()
    assert sol.sensitivity("objective", p) == pytest.approx(1 / 16, rel=1e-7)
    assert sol.sensitivity(x, p, UNIX + 1) == pytest.approx(-3 / 16, rel=1e-7)
    assert sol.sensitivity(phase.t0, p) == pytest.approx(1, rel=1e-7)
    assert sol.gain(UNIX + 1) == pytest.approx(-1 / 3, rel=1e-6)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=needs_a_compiler)])
def test_a_resolver_follows_the_clock(jit):
    ocp = wh.Problem()
    ocp.parameter(p, UNIX)
    tracked_ramp(ocp, p)
    resolver = ocp.solve().resolver(jit)
    sol = resolver.solve([UNIX + 0.5], shift=0.5)
    assert sol.objective == pytest.approx(7 * 0.49 / 12, rel=1e-9)
    assert resolver.control() == pytest.approx([0.85], rel=1e-9)
    for knot in 0.5 + 0.7 * np.arange(10):
        assert resolver.control(UNIX + knot) == pytest.approx([knot + 0.35], rel=1e-9)


@needs_a_compiler
def test_exported_c_takes_and_gives_the_users_times(tmp_path):
    ocp, phase = integrator(t0=UNIX, duration=4)
    ocp.minimize(phase.integral((u - (t - UNIX)) ** 2 + 1))
    sources = [path for path in ocp.solve().resolver().export(tmp_path) if path.suffix == ".c"]
    subprocess.run(["cc", *sources, "-lm", "-o", tmp_path / "main"], check=True)
    printed = subprocess.run([tmp_path / "main"], check=True, capture_output=True, text=True)
    rows = np.loadtxt(printed.stdout.splitlines()[-5:], usecols=(1, 2))
    assert_allclose(rows - [UNIX, 0], np.arange(5)[:, None] * [1, 1], rtol=0, atol=1e-9)


def test_errors_give_the_users_times():
    ocp, phase = integrator(t0=UNIX, duration=4)
    ocp.minimize(phase.integral(u**2))
    phase.set_initial(u, 1 / (t - (UNIX + 1)))
    with pytest.raises(wh.ProblemError, match="not finite at t = 1700000001"):
        ocp.solve()


UNARY = [ca.sin, ca.cos, ca.floor, ca.ceil, ca.fabs, ca.tanh, lambda a: -a, lambda a: a / 4]
UNARY += [lambda a: ca.fmod(a, 3), lambda a: ca.remainder(a, -3), lambda a: 2 * a]
BINARY = [ca.plus, ca.minus, ca.times, ca.fmin, ca.fmax, ca.lt, ca.le, ca.eq]
BINARY += [lambda a, b: ca.if_else(a < 1, b, a)]
EXPRESSIONS = st.recursive(
    st.sampled_from([t, t, x, p, ca.SX(-5.25)]),
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(EXPRESSIONS, st.sampled_from([-6.5, 4.0]), st.sampled_from([-9.25, -0.75, 0.125, 7.75]))
def test_rewriting_keeps_the_value_of_any_expression(expression, origin, time):
    clock = Clock(origin, frozenset([t.element_hash()]), frozenset([p.element_hash()]))
    both = ca.Function("both", [t, x, p], [expression, clock.rewritten(expression)])
    assert float(both(time, 0.375, -1.5)[1]) == pytest.approx(
        float(both(origin + time, 0.375, -1.5)[0]), abs=1e-11
    )
