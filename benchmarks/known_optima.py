"""Problems whose optimum is known without this library, for `brackets.py` and `profile_radau.py`.

Each function here returns the problem and its exact objective.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import quad
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq

import weakhamcasadi as wh

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

x, y, v, u, w, t = (ca.SX.sym(name) for name in "xyvuwt")
Stated = tuple[wh.Problem, float]


def one_phase(states, controls, rates, tf, start, finish=None) -> tuple[wh.Problem, wh.Phase]:
    ocp, states = wh.Problem(), ca.vertcat(*states)
    dae = {"x": states, "u": ca.vertcat(*controls), "t": t, "ode": ca.vertcat(*rates)}
    phase = ocp.phase(dae, t0=0, tf=tf)
    ocp.subject_to(phase.at_t0(states) == start)
    if finish is not None:
        ocp.subject_to(phase.at_tf(states) == finish)
    return ocp, phase


def savings() -> Stated:
    """With risk aversion equal to the capital share, a fixed part of the capital is consumed."""
    share, wear, discount, years = 0.4, 0.08, 0.04, 40
    part = (discount + wear * (1 - share)) / share

    def value(capital):
        return part**-share * (capital ** (1 - share) / (1 - share) + 1 / discount)

    ocp, phase = one_phase([x], [u], [x**share - wear * x - u], years, 1)
    utility = ca.exp(-discount * t) * u ** (1 - share) / (1 - share)
    ocp.maximize(phase.integral(utility) + np.exp(-discount * years) * phase.at_tf(value(x)))
    phase.subject_to(u >= 0.01)
    phase.set_initial(x, [1, 5])
    phase.set_initial(u, 1)
    return ocp, value(1)


def tumbling() -> Stated:
    """The gyroscopic torque does no work on |momentum|², so the Riccati equation is scalar."""
    momentum, torque, start = ca.SX.sym("h", 3), ca.SX.sym("torque", 3), np.array([3.0, 1, -2])
    rate = ca.cross(momentum, momentum / ca.DM([0.4, 1, 1.3])) + torque
    ocp, phase = one_phase([momentum], [torque], [rate], 4, start)
    ocp.minimize(phase.integral(ca.sumsqr(momentum) + ca.sumsqr(torque)))
    return ocp, np.tanh(4) * start @ start


def great_circle() -> Stated:
    """The quickest flight over a sphere, steered by the heading."""
    rates = [ca.cos(u) / ca.cos(y), ca.sin(u)]
    ocp, phase = one_phase([x, y], [u], rates, wh.Free(2), [0, 0.6], [2.2, 0.8])
    ocp.minimize(phase.tf)
    return ocp, np.arccos(np.sin(0.6) * np.sin(0.8) + np.cos(0.6) * np.cos(0.8) * np.cos(2.2))


def round_a_pond() -> Stated:
    """Two tangents and an arc, at constant speed."""
    ocp, phase = one_phase([x, y], [u, w], [u, w], 1, 0, [4, 0])
    phase.subject_to((x - 2) ** 2 + (y + 0.2) ** 2 >= 1)
    phase.set_initial(y, [0, 1, 0])
    ocp.minimize(phase.integral(u**2 + w**2))
    tangent = np.sqrt(3.04)
    return ocp, 4 * (tangent + np.arctan(10) - np.arctan(tangent)) ** 2


def tram() -> Stated:
    """Full power against drag, the speed limit, then full braking."""
    limit, distance = 0.8, 3
    ocp, phase = one_phase([x, v], [u], [v, u - v**2], wh.Free(5), 0, [distance, 0])
    phase.subject_to([wh.bounded(-1, u, 1), v <= limit])
    ocp.minimize(phase.tf)
    cruise = distance - np.log((1 + limit**2) / (1 - limit**2)) / 2
    return ocp, np.arctanh(limit) + cruise / limit + np.arctan(limit)


def saturated() -> Stated:
    """A regulator that starts on its bound, and leaves it where the free feedback does."""
    ocp, phase = one_phase([x], [u], [u], 5, 3)
    phase.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(phase.integral(x**2 + u**2))
    leave = brentq(lambda s: (3 - s) * np.tanh(5 - s) - 1, 0, 3, xtol=1e-15)
    return ocp, leave + 9 - (3 - leave) ** 3 / 3 + (3 - leave)


def fishery() -> Stated:
    """Let the stock grow to half its capacity, hold it there, and fish it down at the end."""
    ocp, phase = one_phase([x], [u], [x * (1 - x) - u * x], 8, 0.2, 0.3)
    phase.subject_to(wh.bounded(0, u, 1))
    ocp.maximize(phase.integral(u * x))
    return ocp, (8 - np.log(4) - (1 / 0.3 - 2)) / 4 + np.log(0.5 / 0.3)


def pursuit() -> Stated:
    """Catch up with a target at full speed, and follow it from then on."""
    ocp, phase = one_phase([x], [u], [u], 6, 2)
    phase.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(phase.integral((x - 0.7 * ca.sin(t)) ** 2))

    def lead(time):
        return 2 - time - 0.7 * np.sin(time)

    return ocp, quad(lambda time: lead(time) ** 2, 0, brentq(lead, 0, 3, xtol=1e-15))[0]


def chattering() -> Stated:
    """Fuller's problem from its switching curve. Each arc is the last one, shrunk and mirrored."""
    curve = np.sqrt((np.sqrt(297) - 3) / 72)
    shrink = np.sqrt((1 - 2 * curve) / (1 + 2 * curve))
    ocp, phase = one_phase([x, v], [u], [v, u], 2.5, [-curve, 1])
    phase.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(phase.integral(x**2))
    first_arc = (np.polynomial.Polynomial([-curve, 1, -0.5]) ** 2).integ()(1 + shrink)
    return ocp, first_arc / (1 - shrink**5)


def regulator(a: np.ndarray, b: np.ndarray, start: np.ndarray, duration: float) -> Stated:
    """With the steady Riccati solution as the end term, that is the cost to go at all times."""
    states, controls = ca.SX.sym("x", len(a)), ca.SX.sym("u", b.shape[1])
    rate = ca.sparsify(ca.DM(a)) @ states + ca.sparsify(ca.DM(b)) @ controls
    to_go = solve_continuous_are(a, b, np.eye(len(a)), np.eye(b.shape[1]))
    ocp, phase = one_phase([states], [controls], [rate], duration, start)
    running = ca.sumsqr(states) + ca.sumsqr(controls)
    ocp.minimize(phase.integral(running) + phase.at_tf(ca.bilin(to_go, states, states)))
    return ocp, start @ to_go @ start


def second_differences(count: int) -> np.ndarray:
    return np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)


def quick_actuator() -> Stated:
    """An oscillator behind a lag that is ten thousand times quicker."""
    a = np.array([[0, 1, 0], [-1, 0, 1], [0, 0, -1e4]])
    return regulator(a, np.array([[0], [0], [1e4]]), np.array([1.0, 0, 0]), 8)


def heated_rod() -> Stated:
    """Twenty cells, heated at one end."""
    start = np.sin(np.pi * np.arange(1, 21) / 21)
    return regulator(44 * second_differences(20), 44 * np.eye(20, 1), start, 2)


def spring_chain() -> Stated:
    """Fifteen masses, with a force on every fifth."""
    a = np.block([[np.zeros((15, 15)), np.eye(15)], [second_differences(15), -0.1 * np.eye(15)]])
    return regulator(a, np.eye(30)[:, 15::5], np.eye(30)[7], 10)


def swing(switches: int) -> Stated:
    """The highest swing at a given time. The push turns round every half period."""
    ocp, phase = one_phase([x, v], [u], [v, u - x], switches * np.pi + 1, 0)
    phase.subject_to(wh.bounded(-1, u, 1))
    ocp.maximize(phase.at_tf(x))
    return ocp, 2 * switches + 1 - np.cos(1)


def storage() -> Stated:
    """For six days, fill a store around the lowest price and empty it around the highest."""
    ocp, phase = one_phase([x], [u], [u], 12 * np.pi, 0)
    phase.subject_to([wh.bounded(-1, u, 1), wh.bounded(0, x, 1)])
    ocp.maximize(phase.integral(ca.sin(t) * u))
    return ocp, 24 * np.sin(0.5)


def tariff() -> Stated:
    """Two supplies at one price, which is a table of 49 knots. Only their sum is determined."""
    hours = np.linspace(0, 24, 49)
    prices = 2 + np.sin(hours**2)
    ocp, phase = one_phase([x], [u, w], [u + w], 24, 0, 10)
    phase.subject_to([u >= 0, w >= 0])
    ocp.minimize(phase.integral(wh.table(hours, prices)(t) * (u + w) ** 2))
    return ocp, 100 / np.sum(np.diff(hours) * np.diff(np.log(prices)) / np.diff(prices))


def from_gallery(name: str) -> Stated:
    example = importlib.import_module(name)
    return example.problem(), example.REFERENCE


class Known(NamedTuple):
    kind: str
    stated: Callable[[], Stated]
    # How far the exact objective can be trusted, relatively.
    sharpness: float = 1e-14


PROBLEMS = {
    "savings": Known("smooth", savings),
    "tumbling": Known("smooth", tumbling),
    "great_circle": Known("smooth", great_circle),
    "launcher_in_vacuum": Known("smooth", partial(from_gallery, "launcher_in_vacuum"), 3e-11),
    "round_a_pond": Known("constrained", round_a_pond),
    "tram": Known("constrained", tram),
    "saturated": Known("constrained", saturated),
    "shuttle_reentry": Known("constrained", partial(from_gallery, "shuttle_reentry"), 1e-11),
    "fishery": Known("singular", fishery),
    "pursuit": Known("singular", pursuit),
    "chattering": Known("singular", chattering),
    "quick_actuator": Known("stiff", quick_actuator, 1e-11),
    "heated_rod": Known("stiff, 20 states", heated_rod, 1e-12),
    "spring_chain": Known("30 states", spring_chain, 1e-12),
    "short_swing": Known("10 switches", partial(swing, 10)),
    "long_swing": Known("100 switches", partial(swing, 100)),
    "storage": Known("24 junctions", storage),
    "tariff": Known("table, not unique", tariff),
}
