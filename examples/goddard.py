"""Goddard's rocket climbs highest by full thrust, a singular arc and a coast.

Heights are in Earth radii, and the launch mass and surface gravity are 1.
"""

import casadi as ca

import weakhamcasadi as wh

# The final height by multiple shooting on the necessary conditions over the three arcs.
REFERENCE = 1.012836918317


def problem() -> wh.Problem:
    h, v, m, thrust = (ca.SX.sym(name) for name in ("h", "v", "m", "thrust"))
    drag = 310 * v**2 * ca.exp(500 * (1 - h))
    states, ode = ca.vertcat(h, v, m), ca.vertcat(v, (thrust - drag) / m - 1 / h**2, -2 * thrust)
    ocp = wh.Problem()
    climb = ocp.phase({"x": states, "u": thrust, "ode": ode}, t0=0, tf=wh.Free(0.2))
    ocp.subject_to([climb.at_t0(states) == ca.DM([1, 0, 1]), climb.at_tf(m) == 0.6])
    climb.subject_to(wh.bounded(0, thrust, 3.5))
    ocp.maximize(climb.at_tf(h))
    climb.set_initial(states, [[1, 1.01], [0.05, 0.05], [1, 0.6]])
    climb.set_initial(thrust, 1.75)
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("goddard.png")
