"""The Saturn IB's first stage alone climbs to a given energy (thesis, chapter 3)."""

import casadi as ca
from launcher import BOOSTER, FINAL_ENERGY, START, STATES, E, gamma, h, m, model

import weakhamcasadi as wh

# The final mass by Radau collocation, on 400 and on 701 elements of degree 3.
REFERENCE = 40925.19


def problem() -> wh.Problem:
    ocp = wh.Problem()
    flight = ocp.phase(model(BOOSTER), t0=0, tf=wh.Free(150))
    ocp.subject_to([flight.at_t0(STATES) == ca.DM(START), flight.at_tf(E) == FINAL_ENERGY])
    ocp.maximize(flight.at_tf(m))
    flight.set_initial(m, [520e3, 50e3])
    flight.set_initial(h, [1800, 80e3])
    flight.set_initial(E, [-6.25e7, -5.9e7, FINAL_ENERGY])
    flight.set_initial(gamma, [1.3, 0.2])
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("saturn_one_stage.png")
