"""Controls that the solver carries as states are still drawn as controls."""

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from ..core.test_plots import curve, panels

x, v, u = (ca.SX.sym(name) for name in "xvu")


def rest_to_rest():
    ocp = wh.Problem()
    move = ocp.phase({"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(v, u)}, t0=0, tf=2)
    ocp.subject_to([move.at_t0(ca.vertcat(x, v)) == 0, move.at_tf(x) == 1, move.at_tf(v) == 0])
    return ocp, move


def test_held_control_is_drawn_in_steps():
    ocp, move = rest_to_rest()
    ocp.minimize(move.integral(u**2))
    move.hold(u, 2)
    shown = panels(ocp.solve().plot())
    assert set(shown) == {"x", "v", "λ(x)", "λ(v)", "u", "H"}
    t, values = curve(shown["u"])
    assert_allclose(values[t != 1], np.sign(1 - t[t != 1]), atol=1e-8)
    assert_allclose(values[t == 1], [1, -1], atol=1e-8)
    assert np.nanmax(np.abs(np.diff(shown["u"].lines[0].get_ydata()))) < 1e-8


def test_control_with_a_rate_is_drawn_as_the_closed_form():
    ocp, move = rest_to_rest()
    ocp.subject_to([move.at_t0(u) == 0, move.at_tf(u) == 0])
    ocp.minimize(move.integral(move.der(u) ** 2))
    t, values = curve(panels(ocp.solve().plot())["u"])
    least_jerk = np.polynomial.Polynomial([0, 0, 0, 10 / 8, -15 / 16, 6 / 32])
    assert_allclose(values, least_jerk.deriv(2)(t), atol=1e-6)
