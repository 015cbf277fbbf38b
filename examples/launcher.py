"""The two-stage Saturn IB climbs to a given energy with the most mass left (thesis, chapter 5).

Other examples import the model from here. Units are SI, and angles are in radians.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import weakhamcasadi as wh


class Stage(NamedTuple):
    vacuum_thrust: float
    specific_impulse: float
    nozzle_area: float

    @property
    def mass_flow(self) -> float:
        return self.vacuum_thrust / (9.81 * self.specific_impulse)


BOOSTER, UPPER = Stage(8155800, 263.4, 8.47), Stage(1186200, 430.4, 5.29)
MU, EARTH_RADIUS, AREA = 3.9906e14, 6.378e6, 33.468
START = [520e3, 1800, -6.25e7, np.radians(75)]
BURNOUT_MASS, DROPPED_MASS, FINAL_ENERGY = 192e3, 51e3, -4.25e7

# The final mass by Radau collocation, on 400 and on 701 elements of degree 3 in each stage.
REFERENCE = 53363.735

# Mass, altitude, energy per unit mass and flight-path angle; the control is the angle of attack.
m, h, E, gamma, alpha = (ca.SX.sym(name) for name in ("m", "h", "E", "gamma", "alpha"))
STATES = ca.vertcat(m, h, E, gamma)


def coefficients(mach: Any) -> tuple[Any, Any]:
    """C_D0 and C_Nα: parabolas through Tables 3.2 and 3.1, held constant above Mach 6."""
    mach = ca.fmin(mach, 6)

    def parabola(points: list[float], values: list[float]) -> Any:
        return ca.polyval(ca.SX(np.polyfit(points, values, 2)), mach)

    def by_regime(subsonic: Any, sonic: float, supersonic: Any) -> Any:
        return ca.if_else(mach < 0.98, subsonic, ca.if_else(mach < 1.02, sonic, supersonic))

    drag = by_regime(
        parabola([0.2, 0.75, 0.98], [1, 0.45, 0.8]), 0.8, parabola([1.02, 3.5, 6], [0.8, 0.2, 0.02])
    )
    supersonic = ca.if_else(
        mach < 4.4,
        parabola([1.02, 2.5, 4.4], [7.7, 5.2, 4.7]),
        parabola([4.4, 5, 6], [4.7, 5.5, 6]),
    )
    return drag, by_regime(parabola([0, 0.5, 0.98], [6.2, 6.35, 7.7]), 7.7, supersonic)


def atmosphere(altitude: Any) -> tuple[Any, Any, Any]:
    """Pressure, density and speed of sound (eq. 3.1-2)."""
    cooling, low = 1 - 2.255e-5 * ca.fmin(altitude, 11000), altitude <= 11000
    pressure = ca.if_else(low, 101320 * cooling**5.256, 22637 * ca.exp((11000 - altitude) / 6350))
    sound = ca.if_else(low, 340.3 * ca.sqrt(cooling), 295.03)
    return pressure, 1.225 * ca.exp(-altitude / 6700), sound


def model(stage: Stage) -> dict[str, Any]:
    """The equations of motion (eq. 5.1-1), as a DAE for `Problem.phase`."""
    r = EARTH_RADIUS + h
    speed = ca.sqrt(2 * (E + MU / r))
    pressure, density, sound = atmosphere(h)
    drag, normal = coefficients(speed / sound)
    force = density * speed**2 / 2 * AREA
    thrust = stage.vacuum_thrust - stage.nozzle_area * pressure
    ode = ca.vertcat(
        -stage.mass_flow,
        speed * ca.sin(gamma),
        (thrust - force * (drag + normal * alpha**2)) * speed / m,
        (thrust + force * (normal - drag)) * alpha / (m * speed)
        + (speed / r - MU / (r**2 * speed)) * ca.cos(gamma),
    )
    return {"x": STATES, "u": alpha, "ode": ode}


def problem() -> wh.Problem:
    ocp = wh.Problem()
    booster = ocp.phase(model(BOOSTER), t0=0, tf=wh.Free(100), name="booster")
    upper = ocp.phase(model(UPPER), tf=wh.Free(450), name="upper")
    ocp.subject_to([booster.at_t0(STATES) == ca.DM(START), booster.at_tf(m) == BURNOUT_MASS])
    ocp.link(booster, upper, jump=[-DROPPED_MASS, 0, 0, 0])
    ocp.subject_to(upper.at_tf(E) == FINAL_ENERGY)
    ocp.maximize(upper.at_tf(m))

    # Straight lines between rough waypoints. No costate is guessed.
    booster.set_initial(STATES, np.column_stack([START, [192e3, 50e3, -6.1e7, 0.7]]))
    upper.set_initial(STATES, np.column_stack([[141e3, 50e3, -6.1e7, 0.7], [4e4, 1e5, -4.25e7, 0]]))
    return ocp


def comparison(sol: wh.Solution) -> str:
    """The thesis only plots these three, so they are held against its data and collocation."""
    staging = (START[0] - BURNOUT_MASS) / BOOSTER.mass_flow
    final = staging + (BURNOUT_MASS - DROPPED_MASS - REFERENCE) / UPPER.mass_flow
    rows = [
        ("staging time [s]", sol.grid("booster")[-1], staging, "thesis's masses and mass flow"),
        ("final time [s]", sol.grid("upper")[-1], final, "the same, and the mass below"),
        ("final mass [kg]", sol.objective, REFERENCE, "Radau collocation of the thesis's model"),
    ]
    lines = [f"{'':17}{'computed':>11}{'reference':>11}   from"]
    lines += [f"{name:17}{ours:11.3f}{theirs:11.3f}   {why}" for name, ours, theirs, why in rows]
    return "\n".join([*lines, "The thesis plots these (Figs. 5.1 to 5.10) but prints none."])


if __name__ == "__main__":
    sol = problem().solve(tol=1e-8)
    print(sol, comparison(sol), sep="\n\n")
    sol.plot().savefig("launcher.png")
    print("Saved launcher.png")
