"""Steer a constant thrust to reach a level path with the most speed (thesis, section 2.3)."""

import casadi as ca
import numpy as np
from scipy.optimize import brentq

import weakhamcasadi as wh

HEIGHT, DURATION = 100, 20
ACCELERATION = 4 * HEIGHT / (0.8897018 * DURATION**2)

# In the closed form, tan(angle) falls linearly in time from SLOPE to -SLOPE.
SLOPE = brentq(lambda s: (s * np.hypot(1, s) - np.arcsinh(s)) / s**2 - 0.8897018, 1, 9, xtol=1e-15)
REFERENCE = ACCELERATION * DURATION * np.arcsinh(SLOPE) / SLOPE


def problem() -> wh.Problem:
    x, y, vx, vy, angle = (ca.SX.sym(name) for name in ("x", "y", "vx", "vy", "angle"))
    states = ca.vertcat(x, y, vx, vy)
    ode = ca.vertcat(vx, vy, ACCELERATION * ca.cos(angle), ACCELERATION * ca.sin(angle))
    ocp = wh.Problem()
    flight = ocp.phase({"x": states, "u": angle, "ode": ode}, t0=0, tf=DURATION)
    ocp.subject_to([flight.at_t0(states) == 0, flight.at_tf(y) == HEIGHT, flight.at_tf(vy) == 0])
    ocp.maximize(flight.at_tf(vx))
    flight.set_initial(vx, [0, 10])
    flight.set_initial(vy, [0, 5, 0])
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("particle_fixed_time.png")
