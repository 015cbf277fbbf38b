"""A cantilever whose tip is moved and turned (thesis, appendix C), in two ways.

As a boundary value problem its states are deflection, slope, moment and shear. As an optimal
control problem the curvature is the control, and the costates are minus the shear and the moment.
"""

import casadi as ca
import numpy as np

import weakhamcasadi as wh

STIFFNESS, LENGTH, TIP_LOAD = 1e6, 100.0, 30.0
DEFLECTION = TIP_LOAD * LENGTH**3 / (3 * STIFFNESS)
TIP = ca.DM([DEFLECTION, DEFLECTION / LENGTH])
# The exact shape is DEFLECTION (2 ξ² - ξ³), with ξ = x / LENGTH.
SHEAR, ROOT_MOMENT = 2 * TIP_LOAD, 4 / 3 * TIP_LOAD * LENGTH

v, beta, kappa, M, F = (ca.SX.sym(name) for name in ("v", "beta", "kappa", "M", "F"))


def by_equilibrium(**mesh: int) -> np.ndarray:
    """The shear and the moment at the root."""
    dae = {"x": ca.vertcat(v, beta, M, F), "ode": ca.vertcat(beta, M / STIFFNESS, -F, 0)}
    sol = wh.solve_boundary_value(dae, lambda a, b: [a[:2] == 0, b[:2] == TIP], tf=LENGTH, **mesh)
    return sol.value(ca.vertcat(F, M), 0)


def problem() -> wh.Problem:
    states, ocp = ca.vertcat(v, beta), wh.Problem()
    beam = ocp.phase({"x": states, "u": kappa, "ode": ca.vertcat(beta, kappa)}, tf=LENGTH)
    ocp.minimize(beam.integral(STIFFNESS * kappa**2 / 2) - TIP_LOAD * beam.at_tf(v))
    ocp.subject_to([beam.at_t0(states) == 0, beam.at_tf(states) == TIP])
    return ocp


def by_least_energy(**mesh: int) -> np.ndarray:
    return -problem().solve(**mesh).costate(ca.vertcat(v, beta), 0)


if __name__ == "__main__":
    print(f"Shear and moment at the root, exactly: {SHEAR:g} lb and {ROOT_MOMENT:g} lb in")
    print("to a tolerance", by_equilibrium(), by_least_energy())
    for elements in (2, 4, 8):
        mesh = {"elements": elements, "points": 1}
        print(f"{elements} elements    ", by_equilibrium(**mesh), by_least_energy(**mesh))
