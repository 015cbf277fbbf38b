"""A rocket with three thrust levels reaches a point and heading with the most speed.

From Estep, Hodges and Warner (2001), section 2, whose states, end conditions and switching times
these are. Its mass, thrust and aerodynamic data were never printed, so ours are STAND-INS.
x points north, east and down, and theta has the Rodrigues parameters of the wind frame.
"""

from typing import Any

import casadi as ca
import numpy as np

import weakhamcasadi as wh

TIMES, THRUSTS = [0, 7, 15, 25], [70e3, 20e3, 8e3]
LAUNCH_MASS, EXHAUST_SPEED, AREA, NOZZLE_AREA = 450, 2500, 0.04, 0.02
START = [0, 0, -3, 19.6673, 0, 0.68865, 0]
TARGET, FINAL_THETA = [15e3, 15e3, -12e3], [0, 2 * (np.sqrt(2) - 1), 0]

# The final speed by Radau collocation, on 240 and on 484 elements of degree 4.
REFERENCE = 1484.577337

x, V, theta, t = ca.SX.sym("x", 3), ca.SX.sym("V"), ca.SX.sym("theta", 3), ca.SX.sym("t")
# tan(angle of attack) times the cosine and sine of the bank angle, which stay regular at zero.
beta = ca.SX.sym("beta", 2)
STATES = ca.vertcat(x, V, theta)


def model(thrust: float, mass: Any) -> dict[str, Any]:
    quarter, outer, cross = ca.sumsqr(theta) / 4, theta @ theta.T, ca.skew(theta)
    to_wind = ((1 - quarter) * ca.DM.eye(3) + outer / 2 - cross) / (1 + quarter)
    thinning = ca.exp(x[2] / 7500)
    force = 1.225 * thinning * V**2 / 2 * AREA
    cosine = 1 / ca.sqrt(1 + ca.sumsqr(beta))
    axial = thrust - NOZZLE_AREA * 101325 * thinning - 0.3 * force
    # The normal force, 20 tan(angle of attack) times `force`, is square to the body's axis.
    normal = 20 * force * ca.vertcat(-ca.sumsqr(beta), beta)
    push = 9.81 * to_wind[:, 2] + cosine * (axial * ca.vertcat(1, beta) + normal) / mass
    turn = (ca.DM.eye(3) + cross / 2 + outer / 4) @ ca.vertcat(0, -push[2], push[1]) / V
    return {"x": STATES, "u": beta, "t": t, "ode": ca.vertcat(V * to_wind[0, :].T, push[0], turn)}


def problem() -> wh.Problem:
    ocp, mass, phases = wh.Problem(), LAUNCH_MASS, []
    for start, end, thrust in zip(TIMES, TIMES[1:], THRUSTS, strict=False):
        flow = thrust / EXHAUST_SPEED
        phase = ocp.phase(model(thrust, mass - flow * (t - start)), t0=start, tf=end)
        phase.set_initial(x, ca.DM(TARGET) * (t / 25) ** 1.5)
        phase.set_initial(V, 20 + 1400 * ca.sqrt(t / 25))
        phase.set_initial(theta, ca.vertcat(0, 0.7, ca.sin(np.pi * t / 25)))
        # Our own limits: some speed, and an angle of attack of at most 45°.
        phase.subject_to([V >= 10, ca.sumsqr(beta) <= 1])
        if phases:
            ocp.link(phases[-1], phase)
        phases.append(phase)
        mass -= flow * (end - start)
    first, _, last = phases
    ocp.subject_to(first.at_t0(STATES) == ca.DM(START))
    ocp.subject_to([last.at_tf(x) == ca.DM(TARGET), last.at_tf(theta) == ca.DM(FINAL_THETA)])
    ocp.maximize(last.at_tf(V))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("three_phase_flight.png")
