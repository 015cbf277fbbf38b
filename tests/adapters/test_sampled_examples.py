"""The fit and the lap of examples/, against solutions that share nothing with the library."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

import weakhamcasadi as wh


def solved(example, name):
    names = example(name, run=True)
    assert names["sol"].status == "optimal"
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return names


def test_fit_equals_least_squares_on_the_closed_form(example):
    fit = solved(example, "three_experiments")
    sol, batches = fit["sol"], fit["batches"]
    assert [len(times) for _, times, _ in batches] == [200] * 3

    def residuals(constants):
        return np.concatenate([fit["closed_form"](constants, k, t) - y for k, t, y in batches])

    best = least_squares(residuals, fit["TRUTH"], jac="cs", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert sol.objective == pytest.approx(2 * best.cost, rel=1e-9)
    assert_allclose(sol.value(fit["CONSTANTS"]), best.x, rtol=1e-7)


def lap_by_hermite_simpson(lap, count=400):
    """The lap time and the states at the nodes."""
    length = lap["distance"][-1]
    bend = CubicSpline(lap["distance"], lap["curvature"], bc_type="periodic")
    bend = ca.DM(bend(np.linspace(0, length, 2 * count + 1))).T
    opti, step = ca.Opti(), length / count
    x, u = opti.variable(3, 2 * count + 1), opti.variable(2, 2 * count + 1)
    offset, heading, speed = ca.vertsplit(x)
    pace = (1 - offset * bend) / (speed * ca.cos(heading))
    rates = ca.vertcat(
        (1 - offset * bend) * ca.tan(heading),
        pace * u[1, :] / speed - bend,
        pace * (u[0, :] - lap["DRAG"] * speed**2),
    )
    left, middle, right = (np.s_[:, k : k + 2 * count - 1 : 2] for k in range(3))

    def simpson(rate):
        return step / 6 * (rate[left] + 4 * rate[middle] + rate[right])

    opti.subject_to(x[right] == x[left] + simpson(rates))
    opti.subject_to(x[middle] == (x[left] + x[right]) / 2 + step / 8 * (rates[left] - rates[right]))
    opti.subject_to([x[:, 0] == x[:, -1], ca.sum1(u**2) <= lap["GRIP"] ** 2])
    opti.subject_to(opti.bounded(-lap["HALF_WIDTH"], offset, lap["HALF_WIDTH"]))
    opti.subject_to([speed >= 5, opti.bounded(-1, heading, 1)])
    opti.minimize(ca.sum2(simpson(pace)))
    opti.set_initial(speed, 15)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 150}
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, options)
    found = opti.solve()
    return found.value(opti.f), found.value(x[:, ::2])


@pytest.mark.slow
def test_lap_equals_collocation_and_stays_on_the_track(example):
    lap = solved(example, "lap")
    sol, (seconds, states) = lap["sol"], lap_by_hermite_simpson(lap)
    # Collocation touches the edges at its points, a metre apart.
    assert sol.objective == pytest.approx(seconds, rel=5e-6)
    nodes = np.linspace(0, lap["distance"][-1], states.shape[1])
    assert_allclose(sol.value([lap["OFFSET"], lap["SPEED"]], nodes), states[::2], atol=0.05)
    assert wh.verify(sol).violation < 1e-4


def test_lap_of_a_circle_keeps_to_the_inside(example):
    lap = example("lap")
    sol = lap["problem"](np.linspace(0, 100 * np.pi, 5), np.full(5, 1 / 50)).solve()
    radius = 50 - lap["HALF_WIDTH"]
    speed = np.sqrt(lap["GRIP"] / np.hypot(1 / radius, lap["DRAG"]))
    assert sol.objective == pytest.approx(2 * np.pi * radius / speed, rel=1e-8)
