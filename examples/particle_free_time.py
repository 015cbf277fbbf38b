"""Steer a constant thrust to reach a level path and speed soonest (thesis, section 2.4).

The acceleration and the final speed are 1, so the final time is the thesis's aT/U.
"""

import casadi as ca
import numpy as np
from scipy.optimize import brentq

import weakhamcasadi as wh

HEIGHT = 0.75


def height(slope: float) -> float:
    """In the closed form, tan(angle) falls linearly in time from `slope` to `-slope`."""
    return (slope * np.hypot(1, slope) - np.arcsinh(slope)) / (2 * np.arcsinh(slope)) ** 2


SLOPE = brentq(lambda slope: height(slope) - HEIGHT, 1, 9, xtol=1e-15)
REFERENCE = SLOPE / np.arcsinh(SLOPE)


def problem() -> wh.Problem:
    x, y, vx, vy, angle = (ca.SX.sym(name) for name in ("x", "y", "vx", "vy", "angle"))
    states, ode = ca.vertcat(x, y, vx, vy), ca.vertcat(vx, vy, ca.cos(angle), ca.sin(angle))
    ocp = wh.Problem()
    flight = ocp.phase({"x": states, "u": angle, "ode": ode}, t0=0, tf=wh.Free(1))
    ocp.subject_to([flight.at_t0(states) == 0, flight.at_tf(states[1:]) == ca.DM([HEIGHT, 1, 0])])
    ocp.minimize(flight.tf)
    flight.set_initial(vy, [0, 0.5, 0])
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("particle_free_time.png")
