"""Reverse a mass in front of a wall: a second-order state constraint (thesis, section 7.3).

The mass rides the wall if that is nearer than 1/6, and only touches it up to 1/4.
"""

import casadi as ca

import weakhamcasadi as wh

WALL = 0.1
# The closed form while the mass rides the wall, from t = 3 WALL to 1 - 3 WALL.
REFERENCE = 4 / (9 * WALL)


def problem(wall: float = WALL) -> wh.Problem:
    x, v, u = ca.SX.sym("x"), ca.SX.sym("v"), ca.SX.sym("u")
    ocp = wh.Problem()
    main = ocp.phase({"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(v, u)}, t0=0, tf=1)
    ocp.subject_to([main.at_t0(x) == 0, main.at_t0(v) == 1])
    ocp.subject_to([main.at_tf(x) == 0, main.at_tf(v) == -1])
    main.subject_to(x <= wall)
    ocp.minimize(main.integral(u**2 / 2))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("bryson_denham.png")
