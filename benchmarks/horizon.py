"""How compiling and a real-time step grow with the number of held intervals.

The drone flies through gusts with thrust limits that come on and go off. The interval stays the
same, so the horizon grows. Each step counts with its least time over the rounds.
"""

import os
import tempfile
import time

import casadi as ca
import numpy as np
from resolve_models import POINTS, drone

import weakhamcasadi as wh

COUNTS, PERIOD, STEPS, ROUNDS, STEPS_BETWEEN_GUSTS = (20, 50, 200), 0.1, 100, 5, 25
MODEL = drone(limit=1.5)


def solution(count: int) -> wh.Solution:
    ocp, start = wh.Problem(), ca.SX.sym("start", len(MODEL.start))
    ocp.parameter(start, MODEL.start)
    main = ocp.phase({"x": MODEL.x, "u": MODEL.u, "ode": MODEL.ode}, tf=count * PERIOD)
    main.hold(MODEL.u, count)
    main.subject_to(wh.bounded(-MODEL.limit, MODEL.u, MODEL.limit))
    ocp.subject_to(main.at_t0(MODEL.x) == start)
    ocp.minimize(main.integral(MODEL.running) + main.at_tf(MODEL.terminal))
    return ocp.solve(elements=count, points=POINTS)


def flown(resolver: wh.Resolver) -> list[float]:
    """The seconds of each step."""
    plant = ca.integrator("plant", "rk", {"x": MODEL.x, "u": MODEL.u, "ode": MODEL.ode}, 0, PERIOD)
    random, state, seconds = np.random.default_rng(0), MODEL.start, []
    resolver.solve(state)
    for k in range(1, STEPS + 1):
        began = time.thread_time()
        control = resolver.step(state, shift=PERIOD)
        seconds.append(time.thread_time() - began)
        assert resolver.status == "stepped"
        state = plant(x0=state, u=control)["xf"].full()[:, 0]
        if k % STEPS_BETWEEN_GUSTS == 0:
            state[3:5] += random.normal(0, 1.0, 2)
    return seconds


if __name__ == "__main__":
    print("| Intervals | Compiling, s | Median step, µs | For each interval | Worst step, µs |")
    print("| ---: | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        for count in COUNTS:
            first, before = solution(count), sum(os.times()[:4])
            resolver = first.resolver(jit=True)
            compiling = sum(os.times()[:4]) - before
            steps = 1e6 * np.min([flown(resolver) for _ in range(ROUNDS)], axis=0)
            median = np.median(steps)
            cells = f"{compiling:.1f} | {median:,.0f} | {median / count:.1f} | {steps.max():,.0f}"
            print(f"| {count} | {cells} |", flush=True)
