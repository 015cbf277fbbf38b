"""A triple integrator touches a third-order state constraint once (thesis, chapter 11)."""

import casadi as ca

import weakhamcasadi as wh

# The closed form: a quintic on each side of the touch at t = 1/2.
REFERENCE = 153.6

x, v, a, u = (ca.SX.sym(name) for name in "xvau")
STATES = ca.vertcat(x, v, a)
MODEL = {"x": STATES, "u": u, "ode": ca.vertcat(v, a, u)}
START, END, LIMIT = ca.DM([0, 1, 2]), ca.DM([0, -1, 2]), 0.3


def problem() -> wh.Problem:
    ocp = wh.Problem()
    main = ocp.phase(MODEL, t0=0, tf=1)
    ocp.subject_to([main.at_t0(STATES) == START, main.at_tf(STATES) == END])
    main.subject_to(x <= LIMIT)
    ocp.minimize(main.integral(u**2 / 2))
    return ocp


def as_two_phases() -> wh.Problem:
    """As the thesis solves it, with the touch stated as the end of a phase."""
    ocp = wh.Problem()
    rise, fall = ocp.phase(MODEL, t0=0, tf=0.5), ocp.phase(MODEL, tf=1)
    ocp.link(rise, fall)
    ocp.subject_to([rise.at_t0(STATES) == START, fall.at_tf(STATES) == END, rise.at_tf(x) == LIMIT])
    ocp.minimize(rise.integral(u**2 / 2) + fall.integral(u**2 / 2))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("third_order_touch.png")
