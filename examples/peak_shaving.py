"""A battery shaves the evening peak of a site's load, for which the grid makes a daily charge.

Its losses cost the square of its power, and it ends the day as full as it began.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import weakhamcasadi as wh

CAPACITY, CHARGE, LOSSES = 6.0, 10.0, 0.1  # MWh, and the prices of a MW and of a MW² h
t, energy, power = ca.SX.sym("t"), ca.SX.sym("energy"), ca.SX.sym("power")


def load(t):
    return 6 + 3 * ca.cos(np.pi * (t - 17) / 12)


def problem() -> wh.Problem:
    ocp = wh.Problem()
    day = ocp.phase({"x": energy, "u": power, "t": t, "ode": -power}, t0=0, tf=24)
    day.subject_to(wh.bounded(0, energy, CAPACITY))
    ocp.subject_to(day.at_tf(energy) == day.at_t0(energy))
    ocp.minimize(CHARGE * day.peak(load(t) - power) + LOSSES * day.integral(power**2))
    return ocp


def reference() -> float:
    """The battery gives all that it holds above one level, and refills as evenly as that allows."""

    def above(level: float, exponent: int = 1, least: float = 0.0) -> float:
        half = 12 / np.pi * np.arccos((level + least - 6) / 3)
        inside = quad(lambda t: (load(t) - level) ** exponent, 17 - half, 17 + half)[0]
        return inside + (24 - 2 * half) * least**exponent

    level = brentq(lambda level: above(level) - CAPACITY, 6, 9, xtol=1e-14)
    refill = brentq(lambda rate: above(level, least=rate), -2, 0, xtol=1e-14)
    return CHARGE * level + LOSSES * above(level, 2, refill)


REFERENCE = reference()

if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(f"{sol.status}: {sol.objective:.12g}, reference {REFERENCE:.12g}")
    hours = sol.grid()
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
    top.plot(hours, sol.value(load(t), hours), color="0.6", label="load")
    top.plot(hours, sol.value(load(t) - power, hours), label="from the grid")
    top.set(ylabel="MW")
    top.legend(frameon=False)
    bottom.plot(hours, sol.value(energy, hours))
    bottom.set(xlabel="hour", ylabel="stored MWh")
    figure.savefig("peak_shaving.png")
