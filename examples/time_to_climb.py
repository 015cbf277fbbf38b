"""A supersonic interceptor climbs from take-off to 65,600 ft and Mach 1 in the least time.

Units are feet, pounds, seconds and radians. The answer depends on how the tables are fitted: here
by CasADi's cubic B-splines, which need MX.
"""

import casadi as ca
import numpy as np

import weakhamcasadi as wh

AREA, MU, EARTH_RADIUS, DEGREE = 530, 1.4076539e16, 20902900, np.pi / 180

# The time by Gauss collocation on 930 and on 1331 elements, split where the level run ends.
REFERENCE = 319.68096667

# Thousands of pounds, with a row for each altitude and a column for each Mach number.
THRUST_GRID = [np.linspace(0, 1.8, 10), 1e3 * np.array([-5, 0, 5, 10, 15, 20, 25, 30, 40, 50, 70])]
THRUST = [
    [15.4, 30.4, 30.9, 34.7, 39.3, 40.4, 23.5, 37.0, 56.1, 75.5],
    [24.2, 28.0, 28.3, 30.8, 34.5, 37.9, 36.1, 34.3, 32.5, 30.7],
    [24.0, 24.6, 25.2, 27.2, 30.3, 34.3, 38.0, 36.6, 35.2, 33.8],
    [20.3, 21.1, 21.9, 23.8, 26.6, 30.4, 34.9, 38.5, 42.1, 45.7],
    [17.3, 18.1, 18.7, 20.5, 23.2, 26.8, 31.3, 36.1, 38.7, 41.3],
    [14.5, 15.2, 15.9, 17.3, 19.8, 23.3, 27.3, 31.6, 35.7, 39.8],
    [12.2, 12.8, 13.4, 14.7, 16.8, 19.8, 23.6, 28.1, 32.0, 34.6],
    [10.2, 10.7, 11.2, 12.3, 14.1, 16.8, 20.1, 24.2, 28.1, 31.1],
    [5.7, 6.5, 7.3, 8.1, 9.4, 11.2, 13.4, 16.2, 19.3, 21.7],
    [3.4, 3.9, 4.4, 4.9, 5.6, 6.8, 8.3, 10.0, 11.9, 13.3],
    [0.1, 0.2, 0.4, 0.8, 1.1, 1.4, 1.7, 2.2, 2.9, 3.1],
]
MACH = [0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.4, 1.6, 1.8]
LIFT_SLOPE = [3.44] * 6 + [3.58, 4.44, 3.44, 3.01, 2.86, 2.44]
BASE_DRAG = [0.013] * 6 + [0.014, 0.031, 0.041, 0.039, 0.036, 0.035]
INDUCED_DRAG = [0.54] * 6 + [0.75, 0.79, 0.78, 0.89, 0.93, 0.93]
# The 1976 standard atmosphere, with density in millionths of a slug per cubic foot.
ALTITUDE = np.arange(-5e3, 81e3, 5e3)
DENSITY = [2745, 2377, 2048, 1756, 1496, 1267, 1066, 890.7, 738.2]
DENSITY += [587.3, 462.3, 363.9, 286.5, 225.6, 177.7, 139.2, 109.1, 85.71]
SOUND = [1135.5, 1116.5, 1097.1, 1077.4, 1057.4, 1036.9, 1016.1, 994.8, 973.1]
SOUND += [968.1] * 6 + [970.9, 974.3, 977.6]


def spline(grid: list, values: list, at: ca.MX) -> ca.MX:
    return ca.interpolant("spline", "bspline", [list(axis) for axis in grid], np.ravel(values))(at)


def problem() -> wh.Problem:
    h, v, gamma, w, alpha = (ca.MX.sym(name) for name in ("h", "v", "gamma", "w", "alpha"))
    mach, mass, r = v / spline([ALTITUDE], SOUND, h), w / 32.174, EARTH_RADIUS + h
    thrust = 1e3 * spline(THRUST_GRID, THRUST, ca.vertcat(mach, h))
    force = 1e-6 * spline([ALTITUDE], DENSITY, h) * v**2 / 2 * AREA
    slope, base, induced = (spline([MACH], c, mach) for c in (LIFT_SLOPE, BASE_DRAG, INDUCED_DRAG))
    lift, drag = force * slope * alpha, force * (base + induced * slope * alpha**2)
    states = ca.vertcat(h, v, gamma, w)
    ode = ca.vertcat(
        v * ca.sin(gamma),
        (thrust * ca.cos(alpha) - drag) / mass - MU * ca.sin(gamma) / r**2,
        (thrust * ca.sin(alpha) + lift) / (mass * v) + (v / r - MU / (v * r**2)) * ca.cos(gamma),
        -thrust / 1600,
    )

    ocp = wh.Problem()
    climb = ocp.phase({"x": states, "u": alpha, "ode": ode}, t0=0, tf=wh.Free(300))
    ocp.subject_to(climb.at_t0(states) == ca.DM([0, 424.26, 0, 42000]))
    ocp.subject_to(climb.at_tf(states[:3]) == ca.DM([65600, 968.148, 0]))
    ocp.minimize(climb.tf)
    climb.subject_to([wh.bounded(0, h, 69000), wh.bounded(1, v, 2000)])
    climb.subject_to(wh.bounded(-89 * DEGREE, gamma, 89 * DEGREE))
    climb.subject_to(wh.bounded(-20 * DEGREE, alpha, 20 * DEGREE))
    climb.set_initial(w, 42000)
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("time_to_climb.png")
