"""Small problems with parameters, and their closed forms."""

from types import SimpleNamespace as Model

import casadi as ca
import numpy as np

import weakhamcasadi as wh

from ..core.models import symbols

MESH = {"elements": 8, "points": 4}


def decay(initial=lambda start: start):
    """x' = u from `start` at the time `now` until 2. The value function is x³ / 3, for x > 0."""
    x, u, start, now = symbols("x u start now")
    ocp = wh.Problem()
    ocp.parameter(start, 1)
    ocp.parameter(now, 0)
    phase = ocp.phase({"x": x, "u": u, "ode": u}, t0=now, tf=2)
    ocp.minimize(phase.integral((x**4 + u**2) / 2) + phase.at_tf(x**3) / 3)
    ocp.subject_to(phase.at_t0(x) == initial(start))
    return Model(**locals())


def saturated():
    """x' = u from 0 over [0, 1], at the cost of u² / 2 - pull (1 - t) u, with |u| <= 1.

    So u is pull (1 - t), clipped. The limit holds until 1 - 1 / |pull|.
    """
    x, u, pull = symbols("x u pull")
    ocp = wh.Problem()
    ocp.parameter(pull, 0.5)
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.minimize(phase.integral(u**2 / 2 - pull * x))
    ocp.subject_to(phase.at_t0(x) == 0)
    phase.subject_to(wh.bounded(-1, u, 1))

    def control(pull, t):
        return np.clip(pull * (1 - t), -1, 1)

    def objective(pull):
        size = abs(pull)
        return -(size**2) / 6 if size <= 1 else 1 / 2 - size / 2 - 1 / (6 * size)

    return Model(**locals())


def _double_integrator(tf):
    x, v, u = symbols("x v u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(v, u)}, tf=tf)
    return ocp, phase, x, v, u


def wall(soft=None):
    """Bryson and Denham's problem, with the wall's place and the initial position as parameters."""
    ocp, phase, x, v, u = _double_integrator(1)
    limit, start = symbols("limit start")
    ocp.parameter(limit, 0.1)
    ocp.parameter(start, 0)
    ocp.minimize(phase.integral(u**2 / 2))
    ocp.subject_to([phase.at_t0(x) == start, phase.at_t0(v) == 1])
    ocp.subject_to([phase.at_tf(x) == 0, phase.at_tf(v) == -1])
    held = phase.subject_to(x <= limit, soft=soft)

    def objective(limit):
        """On an arc, at a touch, or clear of the wall."""
        return 4 / (9 * limit) if limit < 1 / 6 else 2 + 6 * max(1 - 4 * limit, 0) ** 2

    return Model(**locals())


def bang_bang(brake=1):
    """From rest at `start` to rest at 0. With |u| <= 1 the least time is 2 sqrt|start|."""
    ocp, phase, x, v, u = _double_integrator(wh.Free(2))
    ocp.parameter(start := ca.SX.sym("start"), 1)
    ocp.minimize(phase.tf)
    ocp.subject_to([phase.at_t0(x) == start, phase.at_t0(v) == 0])
    ocp.subject_to(phase.at_tf(ca.vertcat(x, v)) == 0)
    phase.subject_to(wh.bounded(-1, u, brake))
    return Model(**locals())


def heading():
    """Unit speed for unit time, as far as possible along (east, north). That is its length."""
    x, y, angle, east, north = symbols("x y angle east north")
    ocp = wh.Problem()
    ocp.parameter(east, 1)
    ocp.parameter(north, 0.2)
    ode = ca.vertcat(ca.cos(angle), ca.sin(angle))
    phase = ocp.phase({"x": ca.vertcat(x, y), "u": angle, "ode": ode}, tf=1)
    ocp.maximize(phase.at_tf(east * x + north * y))
    ocp.subject_to(phase.at_t0(ca.vertcat(x, y)) == 0)
    return Model(**locals())


def fuel():
    """x' = u from 0 to 1 in unit time, at the cost of u² / 2, and price (∫|u| - goal)² / 2.

    So u = 1 wherever the goal is at most 1.
    """
    x, u, price = symbols("x u price")
    ocp = wh.Problem()
    ocp.parameter(price, 1)
    burnt = ca.SX.sym("burnt")
    phase = ocp.phase({"x": ca.vertcat(x, burnt), "u": u, "ode": ca.vertcat(u, ca.fabs(u))}, tf=1)
    ocp.parameter(goal := ca.SX.sym("goal"), 0)
    ocp.minimize(phase.integral(u**2 / 2) + price * phase.at_tf(burnt - goal) ** 2 / 2)
    ocp.subject_to([phase.at_t0(ca.vertcat(x, burnt)) == 0, phase.at_tf(x) == 1])
    return Model(**locals())


def stages():
    """x' = u and then x' = 2 u, from `start` to 0, with a drop of 1/2 between them at x = 1.

    The cost is the time plus u² / 2, so |u| = sqrt 2, and the objective is sqrt 2 (start - 3/4).
    """
    x, u, start = symbols("x u start")
    ocp = wh.Problem()
    ocp.parameter(start, 2)
    first = ocp.phase({"x": x, "u": u, "ode": u}, t0=0, tf=wh.Free(1), name="first")
    second = ocp.phase({"x": x, "u": u, "ode": 2 * u}, tf=wh.Free(2), name="second")
    ocp.minimize(second.tf + first.integral(u**2 / 2) + second.integral(u**2 / 2))
    ocp.subject_to([first.at_t0(x) == start, first.at_tf(x) == 1, second.at_tf(x) == 0])
    ocp.link(first, second, jump=-0.5)
    return Model(**locals())
