"""Problems on which a stationary point, or a solution of the mesh, is not the optimum."""

import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.integrate import quad
from scipy.optimize import brentq

import weakhamcasadi as wh

from .statements import least, p, problem, t, u, v, w, x, y

UNIT = wh.bounded(-1, u, 1)
BOTH = ca.vertcat(u, w)


def solved(ocp, exact, tol=1e-8):
    sol = ocp.solve(tol=tol)
    assert sol.status == "optimal" and sol.certificate.holds
    assert sol.objective == pytest.approx(exact, rel=tol)
    return sol


def solved_or_refused(ocp, exact, tol=1e-8):
    with warnings.catch_warnings(action="ignore", category=wh.AccuracyWarning):
        sol = ocp.solve(tol=tol, max_iter=150)
    assert sol.status != "optimal" or sol.objective == pytest.approx(exact, rel=tol)


def cases(named):
    return pytest.mark.parametrize(("stated", "exact"), named.values(), ids=list(named))


@cases(
    {
        "fifth power": (lambda: problem([u**5], end=-x, path=[wh.bounded(-2, u, 2)]), -32),
        "drag": (
            lambda: problem([y, u * ca.fabs(u)], end=-x, tf=2, path=[wh.bounded(-1, u, 3)]),
            -18,
        ),
        "cubic end": (lambda: problem([u], end=2 + x**3, path=[UNIT]), 1),
        "quartic end": (lambda: problem([u], end=2 - x**4, path=[UNIT]), 1),
        "cubic on the way": (lambda: problem([u], 2 + x**3, path=[UNIT]), 2 - 1 / 4),
        "quartic on the way": (lambda: problem([u], 2 - x**4, path=[UNIT]), 2 - 1 / 5),
        "cubic against quartic": (lambda: problem([u], 1 + u**4, x**3), 1 - 27 / 256),
        "in large units": (lambda: problem([u], 1 + (u / 1e5) ** 4, (x / 1e5) ** 3), 1 - 27 / 256),
        "at a conjugate point": (lambda: problem([u], 1 + u**2, x**6 - x**4 - x**2), 1 - 4 / 27),
        "held, from the convex side": (lambda: problem([u**3], end=2 - x, path=[UNIT], hold=2), 1),
        "in a constant": (
            lambda: problem([u], u**2, p**3 + p**4, finish=[1], variable={"guess": 0}),
            1 - 27 / 256,
        ),
    }
)
def test_a_saddle_without_curvature_is_left(stated, exact):
    solved(stated(), exact)


@cases(
    {
        "end": (lambda: problem([u], 1 + u**2, -3 * ca.fabs(x)), 1 - 9 / 4),
        "one side": (lambda: problem([u], 1 + u**2, ca.fmin(x, 0)), 3 / 4),
        "difference": (
            lambda: problem([u, w], 1 + u**2 + w**2, -ca.fabs(x - y), controls=BOTH),
            1 / 2,
        ),
        "state": (lambda: problem([u], 1 + u**2 - ca.fabs(x)), 1 - 1 / 12),
        "rate": (lambda: problem([u, ca.fabs(x)], 1 + u**2, -y), 1 - 1 / 12),
        "control": (lambda: problem([u], 1 + u**2 - ca.fabs(u) / 500), 1 - 1e-6),
        "held control": (lambda: problem([u], 2 + u**2 - 2 * ca.fabs(u), hold=3), 1),
        "constant": (
            lambda: problem([u], u**2 + p**2 - ca.fabs(p), finish=[1], variable={"guess": 0}),
            3 / 4,
        ),
    }
)
def test_a_ridge_is_left(stated, exact):
    solved(stated(), exact)


@cases(
    {
        "above": (lambda: problem([u], 2 + u**2, x**4 - 3 * ca.fmax(x, 0) ** 2), 1),
        "below": (lambda: problem([u], 2 + u**2, x**4 + 3 * x * ca.fabs(x)), 1),
        "on the way": (lambda: problem([u], 2 + x * ca.fabs(x), path=[UNIT]), 2 - 1 / 3),
    }
)
def test_a_point_that_bends_down_on_one_side_is_left(stated, exact):
    solved(stated(), exact)


def test_a_valley_does_not_hide_a_ridge():
    ocp = problem([u, w], 1 + u**2 + w**2, 5 * ca.fabs(y) - ca.fabs(x), controls=BOTH)
    solved_or_refused(ocp, 3 / 4)


@pytest.mark.parametrize("unit", [1, 1e5])
def test_a_saddle_is_left_in_any_units(unit):
    """A column under a load: it buckles to x(1)² = 1/2."""
    solved(problem([u], 1 + (u / unit) ** 2, (x / unit) ** 4 - 2 * (x / unit) ** 2), 3 / 4)


def test_a_saddle_is_left_beside_a_far_larger_cost():
    ocp = problem([u, w], u**2 + w**2, y**4 / 100 - 2 * y**2, controls=BOTH, finish=[1000])
    solved(ocp, 1e6 - 25)


@pytest.mark.parametrize("stiffness", [2.4, pytest.param(2.6, marks=pytest.mark.slow)])
def test_a_fixed_mesh_says_a_saddle(stiffness):
    """With a free end, ∫ x′² - k x² over a unit of time has a minimum up to k = π² / 4."""
    ocp = problem([u], u**2 - stiffness * x**2)
    if stiffness < np.pi**2 / 4:
        assert ocp.solve(elements=6, points=2).status == "discrete"
    else:
        with pytest.warns(wh.AccuracyWarning, match="no minimum"):
            assert ocp.solve(elements=6, points=2).status == "inaccurate"


@cases(
    {
        "mirror image": (
            lambda: problem([u], 1 + (u + 0.3) ** 2, path=[u**2 >= 1], guess=1.5),
            1.49,
        ),
        "across a circle": (
            lambda: problem(
                [u], 3 - 2 * u**2 + 0.3 * u, controls=BOTH, path=[u**2 + w**2 == 1], guess=1
            ),
            0.7,
        ),
        "within mixed limits": (
            lambda: problem([u], 20 + u**2 * (u - 3) * (u - 5), path=[u <= 6 + x / 100]),
            least(lambda u: 20 + u**2 * (u - 3) * (u - 5), 0, 6),
        ),
    }
)
def test_a_lower_well_of_the_hamiltonian_is_taken(stated, exact):
    solved(stated(), exact)


@pytest.mark.parametrize("dip", [1e-4, -1e-4])
def test_a_well_that_is_the_lower_for_a_moment_is_seen(dip):
    """The other bound is better within 0.01 of t = 0.413, where the mesh has no point."""
    ocp = problem([u], 2 - u**2 + u * (dip - (t - 0.413) ** 2), path=[UNIT], guess=1)
    checks = {check.name: check for check in ocp.solve(elements=4, points=2).certificate}
    gain = 8 / 3 * max(dip, 0) ** 1.5
    assert checks["minimum principle"].value == pytest.approx(gain, rel=0.2)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda s: ca.exp(-(s**2)), np.sqrt(np.pi)),
        (lambda s: ca.fmax(0, 1 - s**2), 4 / 3),
        (lambda s: ca.if_else(ca.fabs(s) < 1, 1, 0), 2),
        (
            lambda s: ca.interpolant("tent", "linear", [[-1e5, -1, 0, 2, 1e5]], [0, 0, 1, 0, 0])(s),
            1.5,
        ),
    ],
    ids=["bell", "cap", "box", "interpolant"],
)
class TestNarrowFeatures:
    def test_a_gust(self, shape, area):
        ocp = problem([u - 1e3 * shape((t - 0.6271) / 1e-4)], u**2, finish=[1])
        solved_or_refused(ocp, (1 + 0.1 * area) ** 2)

    def test_a_patch_of_mud(self, shape, area):
        ocp = problem([u / (1 + 5 * shape((x - 0.6271) / 1e-4))], u**2, finish=[1])
        solved_or_refused(ocp, (1 + 5e-4 * area) ** 2)


def test_a_narrow_hurdle():
    hurdle = ca.interpolant("hurdle", "linear", [[0, 0.7, 0.7001, 0.7003, 1]], [-1, -1, 1, -1, -1])
    ocp = problem([u], u**2, finish=[0], path=[x >= hurdle(t)])
    solved_or_refused(ocp, 1 / 0.7001 + 1 / 0.2999)


@pytest.mark.parametrize(
    "step",
    [
        (1 + ca.sign(x - 0.8)) / 2,
        ca.ceil((x - 0.8) / 5),
        0.5 + ca.copysign(0.5, x - 0.8),
        (x + 2.2 - ca.fmod(x + 2.2, 3)) / 3,
        0.5 + 0.5 * (x - 0.8) / ca.fabs(x - 0.8),
    ],
    ids=["sign", "ceil", "copysign", "fmod", "quotient"],
)
def test_a_current_beyond_a_line_however_it_is_written(step):
    """The speed is constant on each side, so only the time of crossing is to be found."""
    exact = least(lambda s: 0.8**2 / s + (1.2 - 0.7 * (1 - s)) ** 2 / (1 - s), 0.01, 0.99)
    solved(problem([u + 0.7 * step], u**2, finish=[2]), exact)


def test_a_path_round_a_disc_reports_where_it_rides_on_it():
    """The shortest path at constant speed: a tangent, an arc and a tangent."""
    disc = (x - 2) ** 2 + (y + 0.2) ** 2 >= 1
    ocp = problem([u, w], u**2 + w**2, controls=BOTH, finish=[4, 0], path=[disc])
    tangent = np.sqrt(4.04 - 1)
    length = 2 * tangent + 2 * (np.arctan2(2, 0.2) - np.arctan(tangent))
    sol = solved(ocp, length**2)
    assert sol.junctions == pytest.approx([tangent / length, 1 - tangent / length], abs=1e-6)


def test_the_estimate_is_within_tol_where_only_one_control_is_feasible():
    """Full thrust for 2 and full braking for 1 is the only way to cover 3."""
    ocp = problem([y, u], u**2, tf=3, finish=[3, 0], path=[wh.bounded(-2, u, 1)])
    with warnings.catch_warnings(action="ignore", category=wh.AccuracyWarning):
        sol = ocp.solve(tol=1e-5, max_iter=300)
    assert sol.objective == pytest.approx(6, rel=1e-3)
    if sol.status == "optimal":
        assert abs(sol.objective - 6) <= 6e-5 and abs(sol.error_estimate) <= 6e-5


@pytest.mark.parametrize("brake", [1, 4])
def test_rounding_in_huge_costates_is_not_taken_for_an_error_of_the_mesh(brake):
    """One control is feasible, so the costates run away. Its parabolas are exact on any mesh."""
    twice = brake * (brake + 1)
    limit = wh.bounded(-brake, u, 1)
    ocp = problem([y, u], u**2, tf=brake + 1, finish=[twice / 2, 0], path=[limit])
    with warnings.catch_warnings(action="ignore", category=wh.AccuracyWarning):
        sol = ocp.solve(tol=1e-10, max_iter=200)
    assert sol.objective == pytest.approx(twice, rel=1e-3)
    assert "refine" not in [step.verdict for step in sol.history]


@pytest.mark.parametrize("left", [2e-2, 3e-3])
def test_a_ceiling_is_touched_just_before_a_free_end(left):
    """The problem is made to fit a control whose slope changes at the touch, by a point mass."""
    touch, mass, falling = 1 - left, 3.0, -5.0
    push = Polynomial([-(falling + mass) * touch / 2, falling + mass])
    after = Polynomial([push(touch), falling])
    ceiling, speed = push.integ(2)(touch), after.integ()(left)
    end = falling * x - after(left) * y
    effort = ((push**2).integ()(touch) + (after**2).integ()(left)) / 2
    exact = effort + falling * (ceiling + after.integ(2)(left)) - after(left) * speed
    sol = solved(problem([y, u], u**2 / 2, end, path=[x <= ceiling]), exact)
    assert sol.value(y, 1) == pytest.approx(speed, abs=1e-4)


def test_the_slack_form_refines_where_the_hamiltonian_jumps():
    """Each of many switches adds to the drift of H, long after the objective is within tol."""
    ocp = problem([u], u * ca.sin(15 * np.pi * t), path=[UNIT])
    sol = ocp.solve(tol=1e-4, arcs=False)
    assert sol.status == "optimal" and sol.objective == pytest.approx(-2 / np.pi, rel=1e-4)


def integral_of_least(hamiltonian, bounds, duration, switch_within):
    """Where the costate is known, the optimum takes the least H at each time."""
    low, middle, high = bounds

    def well(time, *within):
        return least(lambda u: hamiltonian(u, time), *within)

    switch = brentq(lambda s: well(s, low, middle) - well(s, middle, high), *switch_within)
    spans = (0, switch), (switch, duration)
    return switch, sum(quad(well, *span, args=(low, high))[0] for span in spans)


def test_a_pump_with_a_starting_loss_runs_and_then_stops():
    def hamiltonian(u, t):
        return u / (0.2 + u) + 0.4 * u**2 + 1.5 * (t - 2) * u

    switch, exact = integral_of_least(hamiltonian, (0, 0.3, 3), 2, (0.5, 1.5))
    ocp = problem([u], u / (0.2 + u) + 0.4 * u**2 - 1.5 * x, tf=2, path=[wh.bounded(0, u, 3)])
    sol = solved(ocp, exact)
    assert sol.junctions[-1] == pytest.approx(switch, abs=1e-4)


def test_a_jump_between_two_wells_lies_where_they_are_equally_deep():
    def hamiltonian(u, t):
        return (u**2 - 4) ** 2 / 8 + (t - 1.9) * u

    _, exact = integral_of_least(hamiltonian, (-3, 0, 3), 3, (1, 2.5))
    sol = solved(problem([u], (u**2 - 4) ** 2 / 8 + 1.1 * u - x, tf=3), exact)
    assert sol.value(u, [1.899, 1.901]) == pytest.approx([2, -2], abs=1e-2)


def test_standing_still_is_refused_where_quick_circles_gain():
    """A cart just beside its line can shuffle sideways, in moves too brief for the mesh to see."""
    ocp = problem(
        [u * ca.cos(v), u * ca.sin(v), w],
        x**2 + y**2 + v**2,
        start=[0, 0.003, 0],
        path=[wh.bounded(-1, BOTH, 1)],
        controls=BOTH,
    )
    with pytest.warns(wh.AccuracyWarning, match="circling"):
        assert ocp.solve(tol=1e-6).status == "inaccurate"


def test_singular_controls_that_commute_are_accepted():
    """The coupling is the rate of x y, which the fixed ends settle."""
    aims = (x - ca.sin(t) / 2) ** 2 + (y - t / 2) ** 2
    path = [wh.bounded(-1, BOTH, 1)]
    finish = [np.sin(1) / 2, 1 / 2]
    ocp = problem([u, w], aims + x * w + y * u, finish=finish, path=path, controls=BOTH)
    solved(ocp, np.sin(1) / 4)


def test_a_phase_that_closes_under_a_poor_held_control_is_reopened():
    """With u = 0 any time costs more than it gains, but with u = 1 it does not."""
    ocp = wh.Problem()
    ocp.variable(p, guess=1, lower=0)
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=p)
    ocp.subject_to(main.at_t0(x) == 0)
    main.subject_to(u <= 1)
    main.hold(u, 4)
    ocp.minimize(main.integral((u - 2 - t) ** 2) + (p - 1.5) ** 2)
    solved(ocp, least(lambda end: ((1 + end) ** 3 - 1) / 3 + (end - 1.5) ** 2, 0, 2))


def test_a_duration_that_closes_on_a_clock_from_0_to_1_is_reopened():
    ocp = wh.Problem()
    ocp.variable(p, guess=1, lower=0)
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": p * u}, tf=1)
    ocp.subject_to(main.at_t0(x) == 0)
    main.subject_to(u <= 1)
    ocp.minimize(main.integral(p * (u - 2 - p * t) ** 2) + (p - 1.5) ** 2)
    solved(ocp, least(lambda end: ((1 + end) ** 3 - 1) / 3 + (end - 1.5) ** 2, 0, 2))


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-9])
def test_a_wall_that_alone_sets_the_objective_leaves_no_costates(tol):
    ocp = problem([u], end=-x, start=[1], path=[wh.bounded(0, u, 3), 2 * x <= 4])
    assert not solved(ocp, -2, tol).certificate.unique


def test_an_arc_that_shrinks_to_nothing_at_the_end_is_no_saddle():
    """u stays on its bound, whose multiplier is 0 just at the end. So x = 0.7 + 0.9 t."""
    ocp = problem(
        [y, u],
        1 + x**2 + u**2 / 5,
        x,
        tf=wh.Free(4, lower=0.5),
        start=[0.7, 0.9],
        path=[wh.bounded(0, u, 2)],
    )
    solved(ocp, 0.5 + (1.15**3 - 0.7**3) / 2.7 + 1.15)


def test_a_problem_that_is_feasible_only_on_its_edge_is_solved():
    """y may neither fall nor end higher, so w = 0."""
    ocp = wh.Problem()
    dae = {"x": ca.vertcat(x, y), "u": BOTH, "ode": BOTH}
    main = ocp.phase(dae, tf=wh.Free(1.1, lower=0.5, upper=8))
    ocp.subject_to([main.at_t0(dae["x"]) == [0.7, 0.6], main.at_tf(y) <= 0.6])
    main.subject_to(wh.bounded(0, BOTH, 1.5))
    ocp.minimize(main.integral(x**2 + u + w**2))
    solved(ocp, 0.5 * 0.7**2, 1e-6)


def test_a_nominal_size_that_is_far_too_small_hides_no_slope():
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to(main.at_t0(x) == 1)
    ocp.minimize(main.integral(x**2 + u**2))
    main.set_nominal(u, 1e-16)
    solved_or_refused(ocp, np.tanh(1))
