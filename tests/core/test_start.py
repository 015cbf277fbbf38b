"""From a crude guess to a first solution. Each rescue has a case here that fails without it."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import weakhamcasadi as wh
from weakhamcasadi._driver.warm import guess_for
from weakhamcasadi._numerics.monitor import Monitor
from weakhamcasadi._problem.freeze import snapshot_of
from weakhamcasadi._start.start import Start

from .models import symbols


def start_of(ocp):
    conditions = ocp._conditions()
    with np.errstate(all="ignore"):
        guess = guess_for(conditions, snapshot_of(ocp, conditions.model))
        return Start(guess, None, "auto", {}, Monitor(verbose=True))


def coarse(start, capsys):
    """The first solution, and how many runs of IPOPT it took."""
    with np.errstate(all="ignore"):
        return start.coarse(), capsys.readouterr().out.count("IPOPT on")


def rod():
    """Heat enters a cold rod at one end, and the far end is to be warm."""
    heat, inflow = ca.SX.sym("heat", 25), ca.SX.sym("inflow")
    padded = ca.vertcat(inflow, heat, heat[-1])
    ocp = wh.Problem()
    phase = ocp.phase({"x": heat, "u": inflow, "ode": 25**2 * ca.diff(padded, 2)}, tf=2)
    ocp.subject_to(phase.at_t0(heat) == 0)
    phase.subject_to(wh.bounded(0, inflow, 2))
    ocp.minimize(phase.integral((heat[-1] - 1) ** 2 + 0.1 * inflow**2))
    return ocp


def culture():
    """At the guess there is so much sugar that the cells make 1e-11 of their best product."""
    product, cells, sugar, feed = symbols("product cells sugar feed")
    growth = 0.3 * sugar / (sugar + 0.4)
    ode = [5 * sugar * ca.exp(-5 * sugar) * cells, growth * cells, feed - 6 * growth * cells]
    ocp = wh.Problem()
    phase = ocp.phase({"x": [product, cells, sugar], "u": feed, "ode": ode}, tf=6)
    ocp.subject_to(phase.at_t0([product, cells, sugar]) == [0, 1, 5])
    phase.subject_to([wh.bounded(0, feed, 4), product <= 5, sugar >= 0])
    ocp.minimize(phase.integral(0.01 * feed**2) - phase.at_tf(product))
    for symbol, value in ((product, 0), (cells, 1), (sugar, 5), (feed, 1)):
        phase.set_initial(symbol, value)
    return ocp


def coupled_pendulums():
    """Over a long guess of the time, the speeds seem to need no size. They swing at 10 rad/s."""
    a, b, v, w, torque = symbols("a b v w torque")
    ode = [v, w, 100 * (b - 2 * ca.sin(a)), 100 * (a - ca.sin(b)) + torque]
    ocp = wh.Problem()
    phase = ocp.phase({"x": [a, b, v, w], "u": torque, "ode": ode}, tf=4)
    ocp.subject_to([phase.at_t0([a, b, v, w]) == [0.1, 0, 0, 0], phase.at_tf([a, b, v, w]) == 0])
    ocp.minimize(phase.integral(torque**2))
    return ocp


@pytest.mark.parametrize("build", [rod, culture, coupled_pendulums])
def test_sizes_are_those_of_the_solution(build, capsys):
    start = start_of(build())
    (sizes,) = start.solver.nominal.primal
    found, runs = coarse(start, capsys)
    (flow,) = found.flows
    ratios = np.abs(flow.primal(flow.path.points)).max(axis=0) / sizes
    assert runs == 1
    assert ratios.min() > 0.05 and ratios.max() < 20, ratios


def test_state_that_rests_in_one_phase_is_sized_by_its_moves_in_another():
    x, u = symbols("x u")
    ocp = wh.Problem()
    move = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    rest = ocp.phase({"x": x, "ode": -1e-6 * x}, tf=2)
    ocp.subject_to([move.at_t0(x) == 0, rest.at_t0(x) == move.at_tf(x), rest.at_tf(x) == 1])
    ocp.minimize(move.integral(u**2))
    move.set_initial(x, [0, 1])
    rest.set_initial(x, 1)
    assert start_of(ocp).solver.nominal.primal[1] == pytest.approx([1])


def trip(first, last):
    """The shortest way round the unit disc, at constant speed: J is its length squared."""
    place, speed = ca.SX.sym("place", 2), ca.SX.sym("speed", 2)
    ocp = wh.Problem()
    phase = ocp.phase({"x": place, "u": speed, "ode": speed}, tf=1)
    ocp.subject_to([phase.at_t0(place) == first, phase.at_tf(place) == last])
    phase.subject_to(ca.sumsqr(place) >= 1)
    ocp.minimize(phase.integral(ca.sumsqr(speed)))
    radii = np.linalg.norm([first, last], axis=1)
    on_the_disc = np.arccos(np.dot(first, last) / radii.prod()) - np.arccos(1 / radii).sum()
    return ocp, phase, place, speed, (np.sqrt(radii**2 - 1).sum() + on_the_disc) ** 2


def test_guess_through_a_planet_is_lifted_to_its_surface():
    """Inside, the cost is not even defined."""
    ocp, phase, place, speed, exact = trip([1.05, 0], [-0.6, 1])
    ocp.minimize(phase.integral(ca.sumsqr(speed) + 1e-12 * ca.log(ca.sumsqr(place) - 0.5)))
    assert ocp.solve(tol=1e-6).objective == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("reach", [2, 25], ids=["large", "between the points"])
def test_obstacle_on_the_line_of_the_guess_is_gone_round(reach):
    ocp, *_, exact = trip([-reach, 0], [1.5 * reach, 0])
    assert ocp.solve(tol=1e-7).objective == pytest.approx(exact, rel=1e-7)


def test_guess_through_the_middle_of_an_obstacle_is_nudged_whole_and_not_torn(capsys):
    ocp, *_, exact = trip([-1.2, 0], [1.8, 0])
    found, runs = coarse(start_of(ocp), capsys)
    assert (found.objective, runs) == (pytest.approx(exact, rel=0.01), 1)


def test_car_at_rest_is_nudged_so_that_it_can_move_sideways(capsys):
    x, y, heading, speed, turn = symbols("x y heading speed turn")
    ode = [speed * ca.cos(heading), speed * ca.sin(heading), turn]
    ocp = wh.Problem()
    phase = ocp.phase({"x": [x, y, heading], "u": [speed, turn], "ode": ode}, tf=1)
    ocp.subject_to(
        [phase.at_t0([x, y, heading]) == 0, phase.at_tf([x, y, heading]) == [0, 0.01, 0]]
    )
    ocp.minimize(phase.integral(speed**2 + turn**2))
    found, runs = coarse(start_of(ocp), capsys)
    # For a small shift, (x, heading) runs round a circle whose area is the shift.
    assert found.objective == pytest.approx(4 * np.pi * 0.01, rel=0.01)
    assert runs == 1


def test_guess_at_which_a_slope_is_undefined_is_moved(capsys):
    """The drag |v| v has the slope 0 / 0 at rest."""
    v, u = ca.SX.sym("v", 2), ca.SX.sym("u", 2)
    ocp = wh.Problem()
    phase = ocp.phase({"x": v, "u": u, "ode": u - 1e-9 * ca.norm_2(v) * v}, tf=1)
    ocp.subject_to(phase.at_t0(v) == 0)
    ocp.minimize(phase.integral(ca.sumsqr(u)) - 2 * phase.at_tf(v[0]))
    found, runs = coarse(start_of(ocp), capsys)
    assert (found.objective, runs) == (pytest.approx(-1), 1)


@pytest.mark.parametrize("is_forced", [False, True])
def test_first_mesh_follows_many_swings(is_forced, capsys):
    x, v, u, t = symbols("x v u t")
    pace, ocp = 24 * np.pi, wh.Problem()
    if is_forced:
        phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u * ca.sin(pace * t)}, tf=1)
        ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1])
        phase.set_initial(u, 1)
    else:
        phase = ocp.phase({"x": [x, v], "u": u, "ode": [pace * v, u - pace * x]}, tf=1)
        ocp.subject_to([phase.at_t0([x, v]) == 0, phase.at_tf(x**2 + v**2) == 1])
        phase.set_initial(v, [0, 1])
    ocp.minimize(phase.integral(u**2))
    # In either case u = 2 sin(pace t + phase).
    assert coarse(start_of(ocp), capsys)[0].objective == pytest.approx(2, rel=0.05)


def test_rounding_is_not_taken_for_swings():
    a, b, u = symbols("a b u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": [a, b], "u": u, "ode": [u, u]}, tf=1)
    ocp.minimize(phase.integral((a - b) ** 2 + u**2))
    phase.set_initial(a, [0, 0.3])
    phase.set_initial(b, [0, 0.1, 0.2, 0.3])
    assert len(start_of(ocp).first.meshes[0]) == 8


def stop(guess, unit=1.0):
    """To rest at zero in the least time, which is 1 + √6, from one unit away and leaving."""
    x, v, u = symbols("x v u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": [x, v], "u": u, "ode": [v, u]}, tf=wh.Free(guess))
    ocp.subject_to([phase.at_t0([x, v]) == [unit, unit], phase.at_tf([x, v]) == 0])
    phase.subject_to(wh.bounded(-unit, u, unit))
    ocp.minimize(phase.tf)
    return ocp, phase


@pytest.mark.parametrize(("guess", "unit"), [(0.5, 1), (0.01, 1), (1e-3, 1), (0.1, 1e-9)])
def test_far_too_short_a_guess_of_the_time_is_not_called_infeasible(guess, unit, capsys):
    found, _ = coarse(start_of(stop(guess, unit)[0]), capsys)
    assert found.objective == pytest.approx(1 + 6**0.5, rel=2e-3)


@pytest.mark.parametrize("stated", ["constant", "constant without a guess", "state"])
def test_a_short_duration_on_a_clock_from_0_to_1_is_not_called_infeasible(stated, capsys):
    """From the target at a speed of 10, and back to rest there, takes 10 (1 + √2)."""
    x, v, u, span = symbols("x v u span")
    ocp, dae = wh.Problem(), {"x": [x, v], "u": u, "ode": [span * v, span * u]}
    if stated == "state":
        phase = ocp.phase(dae | {"x": [x, v, span], "ode": [*dae["ode"], 0]}, tf=1)
        phase.subject_to(span >= 0)
        phase.set_initial(span, 1)
    else:
        ocp.variable(span, guess=float(stated == "constant"), lower=0)
        phase = ocp.phase(dae, tf=1)
    ocp.subject_to([phase.at_t0([x, v]) == [0, 10], phase.at_tf([x, v]) == 0])
    phase.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(phase.at_tf(span))
    found, _ = coarse(start_of(ocp), capsys)
    assert found.objective == pytest.approx(10 * (1 + 2**0.5), rel=2e-3)


@pytest.mark.slow
def test_car_that_outgrows_every_size_of_its_guess_is_not_called_infeasible():
    """Parallel parking on a clock from 0 to 1, where the effort's state grows from 0 to 10,000."""
    x, y, heading, v, effort, push, steer, span = symbols("x y heading v effort push steer span")
    states, sideways = ca.vertcat(x, y, heading, v, effort), v**2 * ca.sin(steer)
    turning = v * ca.tan(steer) / 5
    ode = ca.vertcat(v * ca.cos(heading), v * ca.sin(heading), turning, push, push**2 + sideways**2)
    ocp = wh.Problem()
    ocp.variable(span, guess=1, lower=0)
    phase = ocp.phase({"x": states, "u": ca.vertcat(push, steer), "ode": ode}, tf=1)
    phase.subject_to([wh.bounded(-0.7, steer, 0.7), v <= 6 * span, v >= -0.8 * span])
    phase.subject_to([wh.bounded(-0.56 * span**2, a, 0.56 * span**2) for a in (push, sideways)])
    ocp.subject_to([phase.at_t0(states) == 0, phase.at_tf(states[:4]) == [0, 2, 0, 0]])
    ocp.minimize(span + 25 * phase.at_tf(effort) / span**3)
    sol = ocp.solve(elements=12, points=2)
    # The controls, integrated anew, park the car.
    rates = ca.Function("rates", [states, push, steer], [ode])
    replayed = solve_ivp(
        lambda t, at: rates(at, sol.value(push, t), sol.value(steer, t)).full().ravel(),
        (0, 1),
        np.zeros(5),
        max_step=0.01,
    )
    assert replayed.y[:4, -1] == pytest.approx([0, 2, 0, 0], abs=0.1)


def test_nanometres_out_of_reach_do_not_pass_for_feasible_at_sizes_of_one():
    ocp, phase = stop(1, 1e-9)
    ocp.subject_to(phase.tf <= 1.5)
    with pytest.raises(wh.SolveError, match="appears to be infeasible"):
        ocp.solve()


def test_constant_that_ends_on_a_bound_of_zero_is_held_there():
    """The samples grow a little, so the best rate of decay that is not negative is zero."""
    x, rate, level = symbols("x rate level")
    ocp = wh.Problem()
    ocp.variable(rate, guess=1, lower=0)
    ocp.variable(level, guess=1)
    phase = ocp.phase({"x": x, "ode": -rate * x}, tf=1)
    ocp.subject_to(phase.at_t0(x) == level)
    ocp.minimize((phase.at_t0(x) - 1) ** 2 + (phase.at_tf(x) - 1.002) ** 2)
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert [sol.value(rate), sol.value(level)] == pytest.approx([0, 1.001], abs=1e-9)


def test_end_condition_that_repeats_the_others_is_met_on_a_fixed_mesh():
    """A turn keeps the length, so the Jacobian is singular and needs least-squares steps."""
    c, s, u = symbols("c s u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": [c, s], "u": u, "ode": [-u * s, u * c]}, tf=1)
    ocp.subject_to([phase.at_t0([c, s]) == [1, 0], phase.at_tf([c, s]) == [np.cos(1), np.sin(1)]])
    ocp.minimize(phase.integral(u**2))
    assert ocp.solve(elements=20).objective == pytest.approx(1, rel=1e-9)


def test_newton_alone_raises_an_orbit_by_continuation_on_a_finer_mesh():
    r, radial, along, a, b, t = symbols("r radial along a b t")
    push = 0.1405 / (1 - 0.0749 * t)
    ode = [radial, along**2 / r - 1 / r**2 + push * a, push * b - radial * along / r]
    ocp = wh.Problem()
    phase = ocp.phase({"x": [r, radial, along], "u": [a, b], "t": t, "ode": ode}, tf=3.32)
    ocp.subject_to(phase.at_t0([r, radial, along]) == [1, 0, 1])
    ocp.subject_to(phase.at_tf([radial, along - 1 / ca.sqrt(r)]) == 0)
    phase.subject_to(a**2 + b**2 == 1)
    ocp.maximize(phase.at_tf(r))
    for symbol, value in ((r, [1, 1.5]), (radial, 0), (along, [1, 0.8]), (a, 0), (b, 1)):
        phase.set_initial(symbol, value)
    by_ipopt = ocp.solve(tol=1e-6).objective
    assert ocp.solve(tol=1e-6, solver="newton").objective == pytest.approx(by_ipopt, rel=2e-6)


OSCILLATORS = {
    "pendulum from upright": (lambda x, v: [v, -v / 4 - 5 * ca.sin(x)], [3.04, 0], 20),
    "van der Pol": (lambda x, v: [v, 3 * (1 - x**2) * v - x], [0.01, 0], 40),
    "predator and prey": (lambda x, v: [x * (v - 1), v * (1 - x)], [0.2, 5], 20),
}


@pytest.mark.parametrize("name", OSCILLATORS)
def test_swings_that_the_guess_does_not_show_are_found_by_a_simulation(name):
    rates, first, end = OSCILLATORS[name]
    states, ocp = ca.SX.sym("states", 2), wh.Problem()
    phase = ocp.phase({"x": states, "ode": ca.vertcat(*rates(states[0], states[1]))}, tf=end)
    ocp.subject_to(phase.at_t0(states) == ca.DM(first))
    ocp.minimize(phase.integral(states[0] ** 2))
    marched = solve_ivp(
        lambda _, y: [*rates(*y[:2]), y[0] ** 2], (0, end), [*first, 0], rtol=1e-10, atol=1e-12
    )
    assert ocp.solve(tol=1e-6).objective == pytest.approx(marched.y[2, -1], rel=1e-6)
