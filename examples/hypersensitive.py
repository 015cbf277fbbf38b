"""Two boundary layers, each a ten-thousandth of the horizon wide, which the mesh must find."""

import casadi as ca
import numpy as np

import weakhamcasadi as wh


def layer(x: float) -> float:
    """The integral of x sqrt(1 + x⁴), from the cost along the origin's two manifolds."""
    return (x**2 * np.hypot(1, x**2) + np.arcsinh(x**2)) / 4


# The closed form, whose error is exponentially small in the horizon.
REFERENCE = layer(1.5) - 1.5**4 / 4 + layer(1) + 1 / 4


def problem(horizon: float = 10_000) -> wh.Problem:
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "ode": u - x**3}, t0=0, tf=horizon)
    ocp.subject_to([main.at_t0(x) == 1.5, main.at_tf(x) == 1])
    ocp.minimize(main.integral((x**2 + u**2) / 2))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("hypersensitive.png")
