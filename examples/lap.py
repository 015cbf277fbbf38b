"""The quickest flying lap of a point mass with limited grip, on a track given as arrays.

The independent variable is the distance s along the centre line, so the lap time is an integral
and the track is a table of s. Units are metres and seconds.
"""

import casadi as ca
import numpy as np
from scipy.integrate import cumulative_simpson

import weakhamcasadi as wh

GRIP, DRAG, HALF_WIDTH = 12.0, 1e-3, 6.0

S = ca.SX.sym("s")
# To the left of the centre line, the angle to it, and the speed.
OFFSET, HEADING, SPEED = (ca.SX.sym(name) for name in ("offset", "heading", "speed"))
# The accelerations along the car's path and across it.
ALONG, ACROSS = ca.SX.sym("along"), ca.SX.sym("across")


def survey(samples: int = 100):
    """A made-up circuit: distances, curvatures, and the centre line as complex numbers."""
    angle = np.linspace(0, 2 * np.pi, 10 * samples + 1)
    waves = {1: 100, -1: 35, 3: 16, -2: 9j}
    place, tangent, bend = (
        sum(size * (1j * k) ** order * np.exp(1j * k * angle) for k, size in waves.items())
        for order in range(3)
    )
    distance = cumulative_simpson(np.abs(tangent), x=angle, initial=0)
    curvature = (tangent.conj() * bend).imag / np.abs(tangent) ** 3
    return distance[::10], curvature[::10], place[::10]


def problem(distance, curvature) -> wh.Problem:
    bend = wh.table(distance, curvature, kind="cubic", periodic=True)(S)
    pace = (1 - OFFSET * bend) / (SPEED * ca.cos(HEADING))  # dt/ds
    in_time = ca.vertcat(SPEED * ca.sin(HEADING), ACROSS / SPEED, ALONG - DRAG * SPEED**2)
    dae = {"x": ca.vertcat(OFFSET, HEADING, SPEED), "u": ca.vertcat(ALONG, ACROSS), "t": S}
    dae["ode"] = pace * in_time - ca.vertcat(0, bend, 0)
    ocp = wh.Problem()
    lap = ocp.phase(dae, t0=0, tf=distance[-1])
    ocp.link(lap, lap)
    lap.subject_to([ALONG**2 + ACROSS**2 <= GRIP**2, wh.bounded(-HALF_WIDTH, OFFSET, HALF_WIDTH)])
    ocp.minimize(lap.integral(pace))
    lap.set_initial(SPEED, 15)
    lap.set_initial(ACROSS, 15**2 * bend)
    return ocp


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from scipy.interpolate import CubicSpline

    distance, curvature, centre = survey()
    sol = problem(distance, curvature).solve()
    print(sol)
    s, line = sol.grid(), CubicSpline(distance, centre)
    left = 1j * line(s, 1)
    figure, axis = plt.subplots(figsize=(7, 2.9), layout="constrained")
    for edge in (line(s) - HALF_WIDTH * left, line(s) + HALF_WIDTH * left):
        axis.plot(edge.real, edge.imag, color="grey", linewidth=0.8)
    car = line(s) + sol.value(OFFSET, s) * left
    dots = axis.scatter(car.real, car.imag, c=sol.value(SPEED, s), s=5)
    figure.colorbar(dots, label="speed, m/s")
    axis.set(aspect="equal", xlabel="m", ylabel="m")
    figure.savefig("lap.png")
