"""Small nonlinear programs with known solutions."""

import casadi as ca
import numpy as np

from weakhamcasadi._numerics.program import Program


def program(f, g, z, lower, upper, row_lower, row_upper):
    weights = ca.MX.sym("on_f"), ca.MX.sym("on_g", g.numel())
    hessian = ca.triu(ca.hessian(weights[0] * f + ca.dot(weights[1], g), z)[0])
    limits = (np.array(side, dtype=float) for side in (lower, upper, row_lower, row_upper))
    gradient = ca.densify(ca.gradient(f, z))
    return Program(z, f, g, gradient, ca.jacobian(g, z), weights, hessian, *limits)


def nearest_on_disc():
    """The point nearest to (3, 4, -1) with x² + y² <= 1 and z >= 0, and its multipliers.

    That is (0.6, 0.8, 0). There 2 (0.6 - 3) + 1.2 ν = 0 gives ν = 4, and 2 (0 + 1) + β = 0.
    """
    z = ca.MX.sym("z", 3)
    f, g = ca.sumsqr(z - [3, 4, -1]), ca.sumsqr(z[:2])
    nlp = program(f, g, z, [-np.inf, -np.inf, 0], [np.inf] * 3, [-np.inf], [1])
    return nlp, np.array([0.6, 0.8, 0]), (np.array([4.0]), np.array([0, 0, -2.0]))
