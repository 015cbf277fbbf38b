"""Closed-loop guidance of the heavy launcher, with its thrust off by some percent and in wind.

Every two seconds the rest of the flight is solved again from the measured state. The guidance knows
neither the true thrust nor the wind. Each flight is also flown on the first plan alone.
"""

from collections.abc import Callable

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from advanced_launcher import (
    BOOSTER,
    CORE,
    MOST_ALPHA_Q,
    ORBIT,
    START,
    STATES,
    Q,
    V,
    alpha,
    gamma,
    h,
    m,
    model,
)
from launcher import EARTH_RADIUS, MU

import weakhamcasadi as wh

PERIOD, FLIGHTS, MOST_ITERATIONS = 2.0, 6, 30
BURNOUT_MASS, DROPPED_MASS = 645500, 98880
# Near the end of a stage too little time is left to steer in, so the last plan is flown out.
BLIND_SECONDS = 12.0
# From the time, the state, and whether the booster is gone, to the angle of attack.
Pilot = Callable[[float, np.ndarray, bool], float]


def plan(staged: bool, time: float, state: np.ndarray) -> wh.Solution:
    """The rest of the flight. Its parameters are the time and the state."""
    ocp, now, measured = wh.Problem(), ca.SX.sym("now"), ca.SX.sym("measured", 4)
    ocp.parameter(now, time)
    ocp.parameter(measured, state)
    if staged:
        first = core = ocp.phase(model(CORE, True), t0=now, tf=wh.Free(350), name="core")
    else:
        first = ocp.phase(model(BOOSTER, True), t0=now, tf=wh.Free(150), name="booster")
        core = ocp.phase(model(CORE, True), tf=wh.Free(350), name="core")
        ocp.subject_to(first.at_tf(m) == BURNOUT_MASS)
        ocp.link(first, core, jump=[-DROPPED_MASS, 0, 0, 0])
        first.subject_to(wh.bounded(-MOST_ALPHA_Q, alpha * Q, MOST_ALPHA_Q))
        first.set_initial(STATES, np.column_stack([state, [645e3, 70e3, 2500, 0.4]]))
    ocp.subject_to([first.at_t0(STATES) == measured, core.at_tf(STATES[1:]) == ca.DM(ORBIT)])
    ocp.maximize(core.at_tf(m))
    core.set_initial(STATES, np.column_stack([[547e3, 70e3, 2500, 0.4], [150e3, *ORBIT]]))
    return ocp.solve(elements=10, points=3)


def guided(plans: list[wh.Solution], statuses: list[str]) -> Pilot:
    """One resolver for both stages, and another once the booster is gone."""
    resolvers = [own.resolver() for own in plans]
    latest = list(plans)

    def pilot(time: float, state: np.ndarray, staged: bool) -> float:
        times = latest[staged].grid("core" if staged else "booster")
        if times[-1] - time > BLIND_SECONDS:
            found = resolvers[staged].solve(
                np.append(time, state), shift=time - times[0], max_iter=MOST_ITERATIONS
            )
            statuses.append(found.status)
            if found.status == "discrete":
                latest[staged] = found
                return resolvers[staged].control(time + PERIOD / 2)[0]
        return blind(latest[staged])(time, state, staged)

    return pilot


def blind(solution: wh.Solution) -> Pilot:
    def pilot(time: float, _: np.ndarray, staged: bool) -> float:
        phase = "core" if staged else "booster"
        middle = np.clip(time + PERIOD / 2, *solution.grid(phase)[[0, -1]])
        return float(solution.value(alpha, middle, phase=phase))

    return pilot


def true_step(staged: bool) -> ca.Function:
    """The vehicle over `seconds`. A jet stream at 12 km turns the air that it meets."""
    stage = CORE if staged else BOOSTER
    thrust, wind, seconds = (ca.SX.sym(name) for name in ("thrust", "wind", "seconds"))
    gust = wind * ca.exp(-(((h - 12e3) / 5e3) ** 2)) * ca.sin(gamma) / V
    in_air, in_vacuum = (model(stage, air)["ode"] for air in (True, False))
    gravity = MU / (EARTH_RADIUS + h) ** 2
    coasting = ca.vertcat(0, V * ca.sin(gamma), -gravity * ca.sin(gamma))
    coasting = ca.vertcat(coasting, (V / (EARTH_RADIUS + h) - gravity / V) * ca.cos(gamma))
    from_air = ca.substitute(in_air - in_vacuum, alpha, alpha - gust)
    ode = coasting + thrust * (in_vacuum - coasting) + from_air
    dae = {"x": STATES, "p": ca.vertcat(alpha, thrust, wind, seconds), "ode": seconds * ode}
    return ca.integrator("vehicle", "rk", dae, 0, 1)


def fly(pilot: Pilot, thrust: float, wind: float) -> np.ndarray:
    """Rows of the time, the state and the angle of attack, until orbital speed."""
    time, state, rows = 0.0, np.array(START), []
    for staged, watched, goal in [(False, 0, BURNOUT_MASS), (True, 2, ORBIT[1])]:
        step, share = true_step(staged), 1.0
        while share == 1:
            angle = pilot(time, state, staged)
            rows.append([time, *state, angle])
            change = step(x0=state, p=[angle, thrust, wind, PERIOD])["xf"].full()[:, 0] - state
            share = min(1.0, (goal - state[watched]) / change[watched])
            state = step(x0=state, p=[angle, thrust, wind, share * PERIOD])["xf"].full()[:, 0]
            time += share * PERIOD
        state[0] -= 0 if staged else DROPPED_MASS
    return np.array([*rows, [time, *state, angle]])


if __name__ == "__main__":
    whole = plan(False, 0.0, np.array(START))
    staging = whole.grid("core")[0]
    plans, statuses, misses = [whole, plan(True, staging, whole.value(STATES, staging))], [], []
    figure, (heights, angles) = plt.subplots(2, sharex=True, layout="constrained")
    print("thrust  wind, m/s   miss in altitude, m   in angle, degrees   final mass, kg")
    print("                     guided       blind   guided      blind           guided")
    for thrust, wind in np.random.default_rng(0).normal([1, 0], [0.02, 25], (FLIGHTS, 2)):
        flights = [fly(pilot, thrust, wind) for pilot in (guided(plans, statuses), blind(whole))]
        misses.append([[own[-1, 2] - ORBIT[0], np.degrees(own[-1, 4])] for own in flights])
        (high, steep), (blind_high, blind_steep) = misses[-1]
        print(
            f"{thrust:6.3f} {wind:10.0f} {high:9.1f} {blind_high:11.0f} {steep:8.4f}"
            f" {blind_steep:10.4f} {flights[0][-1, 1]:16.0f}"
        )
        for flight, colour, label in zip(flights, ("C0", "C3"), ("guided", "blind"), strict=True):
            heights.plot(flight[:, 0], flight[:, 2] / 1e3, colour, label=label, linewidth=0.8)
            angles.plot(flight[:, 0], np.degrees(flight[:, 5]), colour, linewidth=0.8)
    print(f"{statuses.count('discrete')} of {len(statuses)} re-solves converged.")
    heights.legend(handles=heights.lines[:2])
    heights.set(ylabel="altitude, km")
    angles.set(xlabel="time, s", ylabel="angle of attack, degrees")
    figure.savefig("launcher_guidance.png")
