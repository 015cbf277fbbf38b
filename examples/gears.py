"""A car with four gears and a throttle goes from 5 to 45 m/s in the least time."""

from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import weakhamcasadi as wh

RATIOS = [13.0, 8.0, 5.5, 4.0]
MASS, WHEEL, DRAG = 1200.0, 0.3, 0.4  # kg, m and N s²/m²
START, END = 5.0, 45.0


def acceleration(speed, ratio, throttle=1.0):
    engine = ratio * speed / WHEEL
    torque = 250 * ca.exp(-(((engine - 400) / 350) ** 2))
    return (throttle * torque * ratio / WHEEL - DRAG * speed**2) / MASS


def problem() -> wh.Problem:
    speed, ratio, throttle = ca.SX.sym("speed"), ca.SX.sym("ratio"), ca.SX.sym("throttle")
    car = {"x": speed, "u": ca.vertcat(ratio, throttle)}
    ocp = wh.Problem()
    run = ocp.phase(car | {"ode": acceleration(speed, ratio, throttle)}, tf=wh.Free(15))
    run.choose(ratio, RATIOS)
    run.subject_to(wh.bounded(0, throttle, 1))
    ocp.subject_to([run.at_t0(speed) == START, run.at_tf(speed) == END])
    ocp.minimize(run.tf)
    return ocp


def reference() -> float:
    """At full throttle, the driver shifts up where the next gear pulls as hard."""
    shifts = [
        brentq(lambda v, a=a, b=b: acceleration(v, a) - acceleration(v, b), START, 60, xtol=1e-14)
        for a, b in pairwise(RATIOS)
    ]
    spans = zip(RATIOS, pairwise(np.clip([START, *shifts, END], START, END)), strict=True)
    return sum(quad(lambda v, r=r: 1 / acceleration(v, r), *span)[0] for r, span in spans)


REFERENCE = reference()

if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("gears.png")
