"""A plant with a time-varying gain, whose control meets both bounds (thesis, section 6.3)."""

import casadi as ca

import weakhamcasadi as wh

# The costate is constant, so one scalar equation gives it, and each arc integrates exactly.
REFERENCE = 3.420003831040367


def problem() -> wh.Problem:
    x, u, t = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("t")
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": (1 + t - 3 * t**2 / 17) * u}, t0=0, tf=10)
    ocp.subject_to(main.at_t0(x) == -19.945596)
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(main.at_tf(x**2 / 2) + main.integral(u**2 / 2))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("saturating_gain.png")
