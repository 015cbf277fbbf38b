"""The fastest slide to a vertical line, kept above a ramp (thesis, section 7.2).

y points down. Speed is a state here, because the thesis's sqrt(2 g y) has no derivative at rest.
The thesis leaves the ramp's slope and offset open, so they are ours.
"""

import casadi as ca
import numpy as np

import weakhamcasadi as wh

GRAVITY, LENGTH, SLOPE, OFFSET = 9.81, 1.0, 0.5, 0.1

# The closed form: a cycloid, a stretch of the ramp, and a second cycloid that ends level.
TILT = np.arctan(SLOPE)
SPAN, DIP = TILT + 1 / SLOPE, 1 / SLOPE + TILT - np.pi / 2
REFERENCE = np.sqrt(2 / GRAVITY * (LENGTH + OFFSET / SLOPE) * SPAN) - np.sqrt(
    2 / GRAVITY * OFFSET / SLOPE * DIP
)


def problem() -> wh.Problem:
    x, y, v, angle = (ca.SX.sym(name) for name in ("x", "y", "v", "angle"))
    states = ca.vertcat(x, y, v)
    ode = ca.vertcat(v * ca.cos(angle), v * ca.sin(angle), GRAVITY * ca.sin(angle))
    ocp = wh.Problem()
    slide = ocp.phase({"x": states, "u": angle, "ode": ode}, t0=0, tf=wh.Free(1))
    ocp.subject_to([slide.at_t0(states) == 0, slide.at_tf(x) == LENGTH])
    slide.subject_to(y <= SLOPE * x + OFFSET)
    ocp.minimize(slide.tf)
    slide.set_initial(states, [[0, LENGTH], [0, 0.5], [0, 3]])
    slide.set_initial(angle, 0.5)
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("brachistochrone_ramp.png")
