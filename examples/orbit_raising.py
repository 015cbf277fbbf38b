"""A low, constant thrust reaches the largest circular orbit in a given time.

The first orbit's radius and speed are 1, and u and v are the radial and tangential speeds.
"""

import casadi as ca

import weakhamcasadi as wh

# The final radius by Gauss collocation, on 40 elements of degree 8 and 61 of degree 10.
REFERENCE = 1.525277700649


def problem() -> wh.Problem:
    r, u, v, phi, t = (ca.SX.sym(name) for name in ("r", "u", "v", "phi", "t"))
    push, states = 0.1405 / (1 - 0.0749 * t), ca.vertcat(r, u, v)
    ode = ca.vertcat(u, v**2 / r - 1 / r**2 + push * ca.sin(phi), push * ca.cos(phi) - u * v / r)
    ocp = wh.Problem()
    spiral = ocp.phase({"x": states, "u": phi, "t": t, "ode": ode}, t0=0, tf=3.32)
    ocp.subject_to(spiral.at_t0(states) == ca.DM([1, 0, 1]))
    ocp.subject_to([spiral.at_tf(u) == 0, spiral.at_tf(r * v**2) == 1])
    ocp.maximize(spiral.at_tf(r))
    spiral.set_initial(states, [[1, 1.5], [0, 0], [1, 0.8]])
    spiral.set_initial(phi, [0, 6])
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("orbit_raising.png")
