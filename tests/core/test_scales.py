"""Sizes follow what a state does, not where its origin lies."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh
from weakhamcasadi._numerics.monitor import Monitor
from weakhamcasadi._start.start import Start

from .models import regulator, symbols

ORIGINS = [1e3, 6.4e6]


def bounce(origin, wall):
    """Bryson and Denham's problem, with the place measured from far away."""
    x, v, u, speed = symbols("x v u speed")
    ocp = wh.Problem()
    ocp.parameter(speed, 1)
    phase = ocp.phase({"x": [x, v], "u": u, "ode": [v, u]}, tf=1)
    ocp.subject_to([phase.at_t0(x) == origin, phase.at_tf(x) == origin])
    ocp.subject_to([phase.at_t0(v) == speed, phase.at_tf(v) == -speed])
    phase.subject_to(x <= origin + wall)
    ocp.minimize(phase.integral(u**2 / 2))
    return ocp, phase, x


@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize(
    ("wall", "objective", "junctions"),
    [(0.1, 4 / 0.9, [0.3, 0.7]), (0.2, 2 + 96 * 0.05**2, [0.5]), (0.249, 2 + 96e-6, [0.5])],
)
def test_far_wall_of_second_order_keeps_its_junctions(origin, wall, objective, junctions):
    sol = bounce(origin, wall)[0].solve()
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(objective, rel=2e-8)
    assert sol.junctions == pytest.approx(junctions, abs=1e-6)


@pytest.mark.parametrize("origin", ORIGINS)
def test_far_wall_of_first_order_keeps_its_junctions(origin):
    """x'' = -2 off the wall, so x reaches a wall at 1/16 smoothly at t = 1/4."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to([phase.at_t0(x) == origin, phase.at_tf(x) == origin])
    phase.subject_to(x <= origin + 1 / 16)
    ocp.minimize(phase.integral(u**2 / 2 - 2 * (x - origin)))
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(-1 / 12, rel=2e-8)
    assert sol.junctions == pytest.approx([0.25, 0.75], abs=1e-6)


def test_far_wall_is_found_from_a_guess_at_zero():
    ocp, phase, x = bounce(6.4e6, 0.2)
    phase.set_initial(x, 0)
    assert ocp.solve().objective == pytest.approx(2.24, rel=2e-8)


@pytest.mark.parametrize("mesh", [{}, {"elements": 21, "points": 3}], ids=["arcs", "slack"])
def test_far_wall_is_solved_again_as_a_near_one_is(mesh):
    near, far = (bounce(origin, 0.1)[0].solve(**mesh).resolver() for origin in (0, 6.4e6))
    for speed in (1.05, 1.1):
        assert far.solve([speed]).objective == pytest.approx(
            near.solve([speed]).objective, rel=1e-6
        )


def test_swollen_costates_do_not_swell_the_size_of_the_cost():
    outcome = regulator().ocp.solve(elements=4)._outcome
    (path,) = outcome.iterate.paths
    swollen = replace(path, points=path.points + np.array([0, 1e12, 0]))
    fitted = outcome.scales.fitted(replace(outcome.iterate, paths=[swollen]))
    assert fitted.cost < 1e4 * outcome.scales.cost


def test_limit_without_slope_at_the_guess_is_sized_by_its_room():
    """A held plan is guessed in the middle of a tube of radius 2, which leaves 4 at each knot."""
    x, y, u = symbols("x y u")
    ocp = wh.Problem()
    main = ocp.phase({"x": [x, y], "u": u, "ode": [u, x]}, tf=1)
    main.hold(u, 5)
    main.subject_to((x - 1e-13) ** 2 + y**2 <= 4)
    ocp.minimize(main.integral(u**2))
    with np.errstate(all="ignore"):
        start = Start(ocp._guess(None), None, "auto", {}, Monitor())
    assert start.solver.nominal.boundary_rows(start.first)[1:] == pytest.approx(4)


@pytest.mark.parametrize("drift", [1e-20, 1e-16, 1e-14])
def test_a_drift_that_is_rounding_gives_the_control_no_size(drift):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "ode": u + drift}, tf=1)
    ocp.subject_to(run.at_t0(x) == 1)
    ocp.minimize(run.integral(x**2 + u**2))
    assert ocp.solve().objective == pytest.approx(np.tanh(1))
