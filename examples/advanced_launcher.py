"""A heavy launcher reaches a 148 km orbit within a limit on α q (thesis, chapter 8).

The vehicle, its limits and its end conditions are the thesis's. Its aerodynamic tables were never
printed, so the coefficients and the exponential atmosphere below are STAND-INS, and the final mass
is not the thesis's.
"""

from typing import Any

import casadi as ca
import numpy as np
from launcher import EARTH_RADIUS, MU, Stage

import weakhamcasadi as wh

BOOSTER, CORE = Stage(25813400, 430, 37.515), Stage(7744020, 430, 11.254)
AREAS = {BOOSTER: 131.34, CORE: 65.67}
START, ORBIT = [1.52345e6, 400, 64.48941, np.radians(89.5)], [148160, 7858.1995, 0]
MOST_ALPHA_Q, MOST_Q = 2925, 40698.2

# The final mass by Radau collocation, on 200 elements of degree 4 and 150 of degree 5 a stage.
REFERENCE = 149329.16892

m, h, V, gamma, alpha = (ca.SX.sym(name) for name in ("m", "h", "V", "gamma", "alpha"))
STATES = ca.vertcat(m, h, V, gamma)
THINNING = ca.exp(-h / 7500)
Q = 1.225 * THINNING * V**2 / 2


def model(stage: Stage, air: bool) -> dict[str, Any]:
    thrust, drag, lift, r = stage.vacuum_thrust, 0, 0, EARTH_RADIUS + h
    if air:
        transonic = ca.exp(-(((V / 310 - 1.2) / 0.6) ** 2))
        thrust -= stage.nozzle_area * 101325 * THINNING
        lift = Q * AREAS[stage] * 3 * alpha
        drag = Q * AREAS[stage] * (0.25 + 0.35 * transonic) + lift * alpha
    ode = ca.vertcat(
        -stage.mass_flow,
        V * ca.sin(gamma),
        (thrust * ca.cos(alpha) - drag) / m - MU * ca.sin(gamma) / r**2,
        (thrust * ca.sin(alpha) + lift) / (m * V) + (V / r - MU / (r**2 * V)) * ca.cos(gamma),
    )
    return {"x": STATES, "u": alpha, "ode": ode}


def problem(start: list[float] = START, air: bool = True) -> wh.Problem:
    ocp = wh.Problem()
    booster = ocp.phase(model(BOOSTER, air), t0=0, tf=wh.Free(150), name="booster")
    core = ocp.phase(model(CORE, air), tf=wh.Free(350), name="core")
    ocp.subject_to([booster.at_t0(STATES) == ca.DM(start), booster.at_tf(m) == 645500])
    ocp.link(booster, core, jump=[-98880, 0, 0, 0])
    ocp.subject_to(core.at_tf(STATES[1:]) == ca.DM(ORBIT))
    ocp.maximize(core.at_tf(m))
    if air:
        booster.subject_to([wh.bounded(-MOST_ALPHA_Q, alpha * Q, MOST_ALPHA_Q), Q <= MOST_Q])
    booster.set_initial(STATES, np.column_stack([start, [645e3, 70e3, 2500, 0.4]]))
    core.set_initial(STATES, np.column_stack([[547e3, 70e3, 2500, 0.4], [150e3, *ORBIT]]))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("advanced_launcher.png")
