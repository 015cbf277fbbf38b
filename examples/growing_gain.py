"""A plant whose gain grows with time, on which the thesis proves second order (section 9.2)."""

import casadi as ca

import weakhamcasadi as wh

# The closed form: the costate is 3, so u = -3 t and x = 4 - t³.
REFERENCE = 6.0


def problem() -> wh.Problem:
    x, u, t = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("t")
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": t * u}, t0=0, tf=1)
    ocp.subject_to(main.at_t0(x) == 4)
    ocp.minimize(main.at_tf(x**2 / 2) + main.integral(u**2 / 2))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("growing_gain.png")
