"""The Space Shuttle glides to the highest latitude, within a limit on the wing's heating.

Units are feet, slugs, seconds and radians; the heating rate is in BTU/ft²/s.
"""

import casadi as ca
import numpy as np

import weakhamcasadi as wh

MASS, AREA, MU, EARTH_RADIUS, DEGREE = 203000 / 32.174, 2690, 1.4076539e16, 20902900, np.pi / 180

# The final latitude with and without the limit, each by Gauss collocation on two fine meshes.
REFERENCE, WITHOUT_LIMIT = 0.5345153531742, 0.5958760762938


def problem(most_heating: float = 70) -> wh.Problem:
    names = "h", "phi", "theta", "v", "gamma", "psi", "alpha", "beta"
    h, phi, theta, v, gamma, psi, alpha, beta = (ca.SX.sym(name) for name in names)
    r, density, degrees = EARTH_RADIUS + h, 0.002378 * ca.exp(-h / 23800), alpha / DEGREE
    gravity, load, level = MU / r**2, density * v**2 * AREA / (2 * MASS), v * ca.cos(gamma)
    lift = load * (0.029244 * degrees - 0.20704)
    drag = load * ca.polyval(ca.SX([6.21408e-4, -6.1592e-3, 0.07854]), degrees)
    shape = ca.polyval(ca.SX([-1.0117249e-6, 2.1286289e-4, -1.9213774e-2, 1.0672181]), degrees)
    states = ca.vertcat(h, phi, theta, v, gamma, psi)
    ode = ca.vertcat(
        v * ca.sin(gamma),
        level * ca.sin(psi) / (r * ca.cos(theta)),
        level * ca.cos(psi) / r,
        -drag - gravity * ca.sin(gamma),
        lift * ca.cos(beta) / v + ca.cos(gamma) * (v / r - gravity / v),
        lift * ca.sin(beta) / level + level * ca.sin(psi) * ca.tan(theta) / r,
    )

    ocp = wh.Problem()
    glide = ocp.phase({"x": states, "u": ca.vertcat(alpha, beta), "ode": ode}, tf=wh.Free(2000))
    ocp.subject_to(glide.at_t0(states) == ca.DM([260e3, 0, 0, 25600, -DEGREE, 90 * DEGREE]))
    ocp.subject_to(glide.at_tf(ca.vertcat(h, v, gamma)) == ca.DM([80e3, 2500, -5 * DEGREE]))
    ocp.maximize(glide.at_tf(theta))
    glide.subject_to(17700 * ca.sqrt(density) * (v / 1e4) ** 3.07 * shape <= most_heating)
    # None of these binds. They keep the search where the model has a meaning.
    glide.subject_to([h >= 0, v >= 1, wh.bounded(-89 * DEGREE, beta, DEGREE)])
    glide.subject_to(wh.bounded(-89 * DEGREE, ca.vertcat(theta, gamma, alpha), 89 * DEGREE))
    glide.set_initial(alpha, 20 * DEGREE)
    glide.set_initial(beta, [-75 * DEGREE, 0])
    glide.set_initial(ca.vertcat(phi, theta, psi), [0, 0, 90 * DEGREE])
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("shuttle_reentry.png")
