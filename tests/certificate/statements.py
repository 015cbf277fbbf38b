"""A short way to state the small problems of these tests."""

import casadi as ca
import numpy as np
from scipy.optimize import minimize_scalar

import weakhamcasadi as wh

x, y, v, u, w, t, p = (ca.SX.sym(name) for name in "xyvuwtp")


def problem(rates, running=0, end=0, *, tf=1, start=(), finish=(), path=(), controls=u, **more):
    """`rates` are of x, then y, then v. States start at 0 unless given, and None leaves one free.

    `variable` has the arguments of the optimized constant p, `hold` those of the held u, and
    `guess` is u's.
    """
    ocp, states = wh.Problem(), [x, y, v][: len(rates)]
    if "variable" in more:
        ocp.variable(p, **more["variable"])
    dae = {"x": ca.vertcat(*states), "u": controls, "t": t, "ode": ca.vertcat(*rates)}
    phase = ocp.phase(dae, t0=0, tf=tf)
    for at, values in ((phase.at_t0, start or [0] * len(states)), (phase.at_tf, finish)):
        for state, value in zip(states, values, strict=False):
            if value is not None:
                ocp.subject_to(at(state) == value)
    for relation in path:
        phase.subject_to(relation)
    if "hold" in more:
        phase.hold(u, more["hold"])
    if "guess" in more:
        phase.set_initial(u, more["guess"])
    ocp.minimize(phase.integral(ca.SX(running)) + phase.at_tf(ca.SX(end)))
    return ocp


def least(function, low, high):
    """The least value on a fine grid, polished."""
    grid = np.linspace(low, high, 2001)
    best = int(np.argmin(function(grid)))
    near = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    polished = minimize_scalar(function, bounds=near, method="bounded", options={"xatol": 1e-12})
    return min(polished.fun, function(grid[best]))
