"""Small problems with their closed forms. Each returns its `ocp`, symbols and handles by name."""

from types import SimpleNamespace as Model

import casadi as ca
import numpy as np
from scipy.optimize import brentq

import weakhamcasadi as wh


def symbols(names, kind=ca.SX):
    return [kind.sym(name) for name in names.split()]


def regulator(horizon=1.0, x_unit=1.0, u_unit=1.0, gain=1.0, kind=ca.SX):
    """x' = u from 1 to 1/2, at the cost of gain (x² + u²) / 2, maximized if the gain is negative.

    The model's x and u are these times their units. `exact(t)` gives its x, u and λ.
    """
    x, u, t = symbols("x u t", kind)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": x_unit * u / u_unit}, tf=horizon)
    cost = phase.integral(gain * ((x / x_unit) ** 2 + (u / u_unit) ** 2) / 2)
    (ocp.minimize if gain > 0 else ocp.maximize)(cost)
    start = ocp.subject_to(phase.at_t0(x) == x_unit)
    end = ocp.subject_to(phase.at_tf(x) == x_unit / 2)

    def exact(t):
        state = (np.sinh(horizon - t) + np.sinh(t) / 2) / np.sinh(horizon)
        rate = (np.cosh(t) / 2 - np.cosh(horizon - t)) / np.sinh(horizon)
        return x_unit * state, u_unit * rate, -gain * rate / x_unit

    objective = gain * (1.25 * np.cosh(horizon) - 1) / (2 * np.sinh(horizon))
    return Model(**locals())


def cubic_decay(horizon=2.0):
    """x' = u from 1, at the cost of (x⁴ + u²) / 2 and x(T)³ / 3. The value function is x³ / 3."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=horizon)
    ocp.minimize(phase.integral((x**4 + u**2) / 2) + phase.at_tf(x**3) / 3)
    start = ocp.subject_to(phase.at_t0(x) == 1)

    def exact(t):
        return 1 / (1 + t), -1 / (1 + t) ** 2, 1 / (1 + t) ** 2

    objective = 1 / 3
    return Model(**locals())


def steered_particle(height=0.75):
    """Thesis section 2.4: unit thrust, to a level path at unit speed in the least time."""
    x, y, vx, vy, angle = symbols("x y vx vy angle")
    states = ca.vertcat(x, y, vx, vy)
    ocp = wh.Problem()
    ode = ca.vertcat(vx, vy, ca.cos(angle), ca.sin(angle))
    phase = ocp.phase({"x": states, "u": angle, "ode": ode}, tf=wh.Free(1.5))
    ocp.minimize(phase.tf)
    ocp.subject_to([phase.at_t0(states) == 0, phase.at_tf(states[1:]) == [height, 1, 0]])
    phase.set_initial(angle, [1, -1])

    # The tangent of the angle falls linearly from `slope` to its negative.
    def height_reached(slope):
        return (slope * np.hypot(1, slope) - np.arcsinh(slope)) / (4 * np.arcsinh(slope) ** 2)

    slope = brentq(lambda slope: height_reached(slope) - height, 0.01, 100, xtol=1e-15)
    objective = slope / np.arcsinh(slope)
    return Model(**locals())


def saturating_gain():
    """Thesis section 6.3: x' = h(t) u with |u| <= 1, from where x(10) = -17/39 is optimal."""
    x, u, t = symbols("x u t")
    h, final = np.polynomial.Polynomial([1, 1, -3 / 17]), -17 / 39
    junctions = [2, 11 / 3, 8]

    def over(polynomial, start, end):
        return polynomial.integ()(end) - polynomial.integ()(start)

    free = over(h**2, 0, 2) + over(h**2, 11 / 3, 8)
    initial = final + final * free - over(h, 2, 11 / 3) + over(h, 8, 10)
    objective = (final**2 * (1 + free) + 11 / 3) / 2
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": (1 + t - 3 * t**2 / 17) * u}, tf=10)
    ocp.minimize(phase.at_tf(x**2) / 2 + phase.integral(u**2) / 2)
    x0 = ca.SX.sym("x0")
    ocp.parameter(x0, initial)
    ocp.subject_to(phase.at_t0(x) == x0)
    bounds = phase.subject_to(wh.bounded(-1, u, 1))
    return Model(**locals())


def third_order_touch():
    """Thesis section 11.2: a triple integrator, out and back under x <= 0.3."""
    x, v, a, u = symbols("x v a u")
    states = ca.vertcat(x, v, a)
    ocp = wh.Problem()
    phase = ocp.phase({"x": states, "u": u, "ode": ca.vertcat(v, a, u)}, tf=1)
    ocp.minimize(phase.integral(u**2 / 2))
    ocp.subject_to([phase.at_t0(states) == [0, 1, 2], phase.at_tf(states) == [0, -1, 2]])
    wall = phase.subject_to(x <= 0.3)
    return Model(**locals())


def bryson_denham(limit=0.1, kind=ca.SX):
    """A double integrator, out and back under x <= limit, which is the parameter `level`."""
    x, v, u, level = symbols("x v u level", kind)
    states = ca.vertcat(x, v)
    ocp = wh.Problem()
    ocp.parameter(level, limit)
    phase = ocp.phase({"x": states, "u": u, "ode": ca.vertcat(v, u)}, tf=1)
    ocp.minimize(phase.integral(u**2 / 2))
    ocp.subject_to([phase.at_t0(states) == [0, 1], phase.at_tf(states) == [0, -1]])
    wall = phase.subject_to(x <= level)
    return Model(**locals())


def bryson_denham_exact(limit):
    """The first half is a cubic up to the wall, and the second half is its mirror image."""
    if limit >= 1 / 4:
        reach, cubic, junctions, kinds = 0.5, [0, 1, -1, 0], [], ["free"]
    elif limit > 1 / 6:
        reach, cubic = 0.5, [0, 1, 12 * limit - 4, 4 - 16 * limit]
        junctions, kinds = [0.5], ["free", "touch", "free"]
    else:
        reach, cubic = 3 * limit, [0, 1, -1 / (3 * limit), 1 / (27 * limit**2)]
        junctions, kinds = [reach, 1 - reach], ["free", "state", "free"]
    path = np.polynomial.Polynomial(cubic)
    objective = (path.deriv(2) ** 2).integ()(reach)
    jumps = [12 * cubic[3] / len(junctions) for _ in junctions]

    def x(t):
        return path(np.minimum(np.minimum(t, 1 - t), reach))

    def costates(t):
        near = np.minimum(t, 1 - t)
        return np.array([np.sign(0.5 - t) * 6 * cubic[3], -path.deriv(2)(near)]) * (near < reach)

    return Model(**locals())


def fastest_stop(distance=1.0):
    """A double integrator, from rest to rest in the least time, with -2 <= u <= 1."""
    x, v, u = symbols("x v u")
    states = ca.vertcat(x, v)
    ocp = wh.Problem()
    phase = ocp.phase({"x": states, "u": u, "ode": ca.vertcat(v, u)}, tf=wh.Free(2))
    ocp.minimize(phase.tf)
    ocp.subject_to([phase.at_t0(states) == 0, phase.at_tf(states) == [distance, 0]])
    bounds = phase.subject_to(wh.bounded(-2, u, 1))
    objective = np.sqrt(3 * distance)
    switch = 2 * objective / 3
    return Model(**locals())


def singular_follower():
    """x' = u with |u| <= 1, from 1 to 1, staying near sin(t) / 2: bang, singular, bang."""
    x, u, t = symbols("x u t")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, tf=4)
    ocp.minimize(phase.integral((x - ca.sin(t) / 2) ** 2 / 2))
    ocp.subject_to([phase.at_t0(x) == 1, phase.at_tf(x) == 1])
    bounds = phase.subject_to(wh.bounded(-1, u, 1))
    entry = brentq(lambda t: 1 - t - np.sin(t) / 2, 0, 4, xtol=1e-15)
    leave = brentq(lambda t: t - 3 - np.sin(t) / 2, 0, 4, xtol=1e-15)
    return Model(**locals())
