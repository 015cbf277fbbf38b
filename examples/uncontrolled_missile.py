"""The first five seconds of a missile's flight, with tabled aerodynamics (the 1993 report, fig. 4).

The report prints neither its eight equations nor its data, so all of them are stand-ins. Its angle
of attack and roll angle are both 1 degree. Units are SI.
"""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import weakhamcasadi as wh

ATTACK = ROLL = np.radians(1)
THRUST, EXHAUST_SPEED, AREA, GRAVITY, DURATION = 18e3, 2400, 0.05, 9.81, 5
MACH = [0, 0.8, 1.0, 1.2, 2, 3]
DRAG, LIFT_SLOPE = [0.25, 0.27, 0.48, 0.55, 0.42, 0.33], [11, 12, 14, 13.5, 11, 9]

# The last three are the angles of climb and heading, and the distance flown.
STATES = ca.SX.sym("state", 8)
START = [0, 0, 1000, 200, 160, 0.3, 0, 0]


def rates(kind: str) -> ca.SX:
    _, _, height, speed, mass, climb, heading, _ = ca.vertsplit(STATES)
    mach, pressure = speed / (340 - 0.004 * height), 0.6125 * ca.exp(-height / 8500) * speed**2
    drag, slope = (pressure * AREA * wh.table(MACH, c, kind=kind)(mach) for c in (DRAG, LIFT_SLOPE))
    normal, level = (slope * ATTACK + THRUST * np.sin(ATTACK)) / mass, speed * ca.cos(climb)
    return ca.vertcat(
        level * ca.cos(heading),
        level * ca.sin(heading),
        speed * ca.sin(climb),
        (THRUST * np.cos(ATTACK) - drag) / mass - GRAVITY * ca.sin(climb),
        -THRUST / EXHAUST_SPEED,
        (normal * np.cos(ROLL) - GRAVITY * ca.cos(climb)) / speed,
        normal * np.sin(ROLL) / level,
        speed,
    )


def final_errors(kind: str, *accuracies: dict) -> list[float]:
    """The largest relative error of a state at the end, against SciPy's Runge-Kutta method."""
    dae = {"x": STATES, "ode": rates(kind)}
    f = ca.Function("f", [STATES], [dae["ode"]])
    peer = solve_ivp(
        lambda _, x: f(x).full().ravel(), (0, DURATION), START, "DOP853", rtol=1e-13, atol=1e-15
    )
    sols = (wh.solve_initial_value(dae, START, tf=DURATION, **own) for own in accuracies)
    return [np.abs(sol.value(STATES, DURATION) / peer.y[:, -1] - 1).max() for sol in sols]


if __name__ == "__main__":
    ladder = [{"elements": 5, "points": points} for points in range(1, 6)]
    errors = {kind: final_errors(kind, *ladder, {"tol": 1e-8}) for kind in ("linear", "cubic")}
    for kind, (*fixed, adaptive) in errors.items():
        listed = "  ".join(f"{error:.0e}" for error in fixed)
        print(f"{kind:6} tables, 5 elements of 1 to 5 points: {listed}; tol=1e-8: {adaptive:.0e}")
