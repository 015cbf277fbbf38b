"""Whatever is not known to be smooth is flagged, with its values kept, or is called rough."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import weakhamcasadi as wh
from weakhamcasadi._problem.branches import flagged
from weakhamcasadi._problem.expressions import Lowering

from .models import symbols

KNOTS = [-1.7, -0.6, -0.5, 0.2, 0.9, 1.1, 1.8]
DATA = np.random.default_rng(0).normal(size=49)
LONG = np.linspace(-1.5, 1.5, 40)


def boxed(build, kind):
    """`build` as a Function that CasADi never takes apart."""
    a = kind.sym("a")
    return ca.Function("box", [a], [build(a)], {"never_inline": True})


def spline(degrees):
    grid = [KNOTS] * len(degrees)
    return ca.interpolant("f", "bspline", grid, DATA[: 7 ** len(degrees)], {"degree": degrees})


def solved(a):
    """Has no form in SX."""
    return ca.solve(ca.blockcat(3, ca.sin(a), 1, 2), ca.vertcat(ca.fabs(a), 1), "qr")[0]


OPERATIONS = {
    "copysign": lambda a, b: ca.copysign(a, b),
    "fmod": lambda a, b: ca.fmod(3 * a, 1 + b**2) + ca.fmod(a, -0.7),
    "remainder": lambda a, b: ca.remainder(3 * a, 1 + b**2),
    "ceil and sign": lambda a, b: ca.ceil(a) * ca.sign(b),
    "fmin and fmax": lambda a, b: ca.fmin(a, ca.fmax(b, 0.3)),
    "atan2": ca.atan2,
    "half an angle": lambda a, b: ca.sin(ca.atan2(a, b) / 2),
    "equal": lambda a, b: (ca.fmax(a, 0) == 0) + 2 * (ca.fmin(b, 1) != 1),
    "logic": lambda a, b: ca.logic_or(ca.logic_not(ca.fmax(a, 0)), ca.logic_and(ca.fmin(b, 0), a)),
    "number as condition": lambda a, b: ca.if_else(ca.fmax(a, 0), b, 2),
    "low": lambda a, b: ca.low(ca.MX(ca.DM(KNOTS)), a) * b,
    "index": lambda a, b: ca.vertcat(a, b, 3, a * b, 5)[b + 2],
    "find": lambda a, b: ca.find(ca.vertcat(ca.fmax(a, 0), b > 0, 1)),
    "called SX": lambda a, b: boxed(ca.floor, ca.SX)(a * b),
    "nested calls": lambda a, b: boxed(lambda c: c * boxed(ca.sign, ca.SX)(c - 1), ca.MX)(a),
    "called MX": lambda a, b: boxed(solved, ca.MX)(a) + solved(b),
    "mapped": lambda a, b: ca.sum2(boxed(ca.fabs, ca.MX).map(2)(ca.horzcat(a, b))),
    "linear": lambda a, b: ca.interpolant("f", "linear", [LONG], DATA[:40])(a),
    "inlined": lambda a, b: ca.interpolant("f", "linear", [KNOTS], DATA[:7], {"inline": True})(a),
    "two outputs": lambda a, b: ca.interpolant("f", "linear", [KNOTS], DATA[:14])(a)[1],
    "bilinear": lambda a, b: ca.interpolant("f", "linear", [KNOTS] * 2, DATA)(ca.vertcat(a, b)),
    "given grid": lambda a, b: ca.interpolant("f", "linear", [7], 1)(a, KNOTS, DATA[:7]),
    "spline of degree 1": lambda a, b: spline([1])(a),
    "cubic": lambda a, b: spline([3])(a),
    "mixed degrees": lambda a, b: spline([1, 3])(ca.vertcat(a, b)),
    "bspline": lambda a, b: ca.bspline(a, ca.DM(DATA[:3]), [[-1, -1, 0, 1, 1]], [1], 1, {}),
}


def rewriting(build):
    """The original of two states, its branches, and [value, flags] for given flags."""
    states, lower = ca.MX.sym("x", 2), Lowering()
    stated = build(states[0], states[1])
    x = lower(states, "x")
    value, branches, _ = flagged(lower(stated, "f"), x, ca.SX(0, 1), ca.SX.sym("t"))
    inputs = [x, branches.forced, branches.flags]
    function = ca.Function("f", inputs, [value, branches.taken, branches.switching])
    return ca.Function("f", [states], [stated]), branches, function


@pytest.mark.parametrize("name", OPERATIONS)
def test_rewriting_keeps_the_values_and_is_smooth_while_its_flags_stay(name):
    original, branches, function = rewriting(OPERATIONS[name])
    assert len(branches)
    assert not branches.rough
    rng = np.random.default_rng(1)
    ties = rng.choice([-1.7, -1, -0.5, 0, 0.2, 1, 1.8], (2, 60))
    points = np.hstack([ties, rng.uniform(-2, 2, (2, 200))])
    values, flags, switching = (part.full() for part in function(points, 0, 0))
    assert_allclose(values, original(points), atol=1e-12)
    assert_allclose(function(points, 1, flags)[0], values, atol=1e-12)
    meant = np.where(branches.counts[:, None], np.floor(switching), switching < 0)
    off_the_kink = np.abs(switching - np.rint(switching)) > 1e-9
    assert (flags == meant)[off_the_kink].all()

    # Along a circle, a step or kink shows as a third difference far above the step cubed.
    angles = np.linspace(0, 2 * np.pi, 20_000)
    values, flags, _ = function(1.9 * np.array([np.cos(angles), np.sin(angles)]), 0, 0)
    changes = np.diff(flags.full()).any(axis=0)
    steady = np.convolve(changes, np.ones(3), "valid") == 0
    assert np.abs(np.diff(values.full()[0], 3))[steady].max() < 1e-5


def test_a_held_angle_goes_on_across_its_cut():
    function = rewriting(ca.atan2)[2]
    assert float(function([-0.1, -1], 1, 0)[0]) == pytest.approx(np.pi + np.arctan(0.1))
    assert float(function([0.1, -1], 1, 1)[0]) == pytest.approx(-np.pi - np.arctan(0.1))


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: ca.cos(a - 3 * ca.atan2(a, b)) + ca.sin(ca.atan2(b, a)),
        lambda a, b: boxed(ca.tanh, ca.MX)(a) + ca.hypot(b, 1),
        lambda a, b: ca.solve(ca.blockcat(3, a, 1, 2), ca.vertcat(b, 1), "qr")[0],
    ],
)
def test_smooth_models_get_no_flags(build):
    branches = rewriting(build)[1]
    assert not len(branches)
    assert not branches.rough


def test_what_cannot_be_flagged_is_rough():
    x, u, t = symbols("x u t")
    z, p = symbols("z p")
    root = ca.rootfinder("root", "newton", {"x": z, "p": p, "g": z**3 + z - p})
    repeated = ca.Function.bspline("f", [[0, 0, 0, 0.5, 0.5, 1, 1, 1]], DATA[:5], [2], 1)
    hidden = boxed(lambda a: root(0, a) + repeated(a), ca.MX)
    for model in (hidden(x), ca.fmod(u, 1), ca.atan2(u, x), spline([1])(u), ca.if_else(u, x, 1)):
        assert flagged(model, x, u, t)[1].rough


def pushed(push, kind=ca.MX):
    """x' = u + push(x, t) from 0 to 1 in a second, at the cost of u²."""
    x, u, t = symbols("x u t", kind)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u + push(x, t)}, tf=1)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1])
    ocp.minimize(phase.integral(u**2))
    return ocp


STEPS = {
    "copysign": lambda s: (1 + ca.copysign(1, s)) / 2,
    "fmod": lambda s: s + 1 - ca.fmod(s + 1, 1),
    "remainder": lambda s: s + 0.5 - ca.remainder(s + 0.5, 1),
    "atan2": lambda s: (ca.atan2(s, -1) + ca.atan(s) + np.pi) / (2 * np.pi),
    "low": lambda s: ca.low(ca.MX(ca.DM([-2, 0, 2])), s),
    "called": boxed(lambda s: s > 0, ca.SX),
    "not equal": lambda s: ca.fmax(s, 0) != 0,
    "number as condition": lambda s: ca.if_else(ca.fmin(s, 0), 0, 1),
    "hypot": lambda s: (1 + s / ca.hypot(s, 0)) / 2,
    "edge of a spline": ca.interpolant("f", "bspline", [[0, 1, 2, 3]], [1, 1, 1, 1]),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_in_the_state_is_solved_however_it_is_written(name):
    """A wind of 0.4 sets in at x = 0.3. On each side the speed is constant."""
    sol = pushed(lambda x, t: 0.4 * STEPS[name](x - 0.3)).solve(tol=1e-9)

    def cost(time):
        return 0.3**2 / time + (0.7 / (1 - time) - 0.4) ** 2 * (1 - time)

    exact = minimize_scalar(cost, bounds=(0.1, 0.9), options={"xatol": 1e-10}).fun
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(("kind", "degree"), [("linear", 1), ("bspline", 1), ("bspline", 3)])
def test_a_narrow_gust_in_an_interpolant_is_seen(kind, degree):
    gust = 0.37 + 1e-4 * np.arange(-20, 21)
    grid = np.concatenate([[0], gust, [1]])
    options = {"degree": [degree]} if kind == "bspline" else {}
    wind = ca.interpolant("f", kind, [grid], 2000.0 * (grid == gust[20]), options)
    area = quad(lambda t: float(wind(t)), 0, 1, points=gust, limit=200)[0]
    sol = pushed(lambda x, t: wind(t), ca.SX).solve(tol=1e-8)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx((1 - area) ** 2, rel=1e-7)


def test_a_fine_spline_of_smooth_data_has_only_its_edges_flagged():
    grid = np.linspace(-2, 2, 500)
    smooth = ca.interpolant("f", "bspline", [grid], np.sin(3 * grid))
    assert len(rewriting(lambda a, b: smooth(a))[1]) == 2


@pytest.mark.parametrize("axis", [0, 1])
def test_a_spike_in_a_fine_map_is_searched_for_along_its_axis_alone(axis):
    fine, coarse = np.linspace(0, 1, 400), np.linspace(0, 2, 7)
    counts = []
    for spike in (0, 5):
        values = np.outer(np.sin(fine), coarse)
        values[100, 3] += spike
        grids, values = ([fine, coarse], values) if axis == 0 else ([coarse, fine], values.T)
        surface = ca.interpolant("f", "bspline", grids, values.ravel(order="F"))
        counts.append(len(rewriting(lambda a, b, f=surface: f(ca.vertcat(a, b)))[1]))
    # The four edges, and then a binary search among the few knots about the spike.
    assert counts[0] == 4 < counts[1] <= 8
