"""Receding-horizon control of a drone in gusts, with thrust limits that come on and go off.

The loop is flown once. Each solver is then given the same measured states, and a step is timed
from the state to the control. A step lasts one element, so that FATROP's start is shifted exactly.
Each step counts with its least time over the rounds, which keeps other programs out of the worst.
"""

import time
from collections.abc import Callable

import casadi as ca
import numpy as np
from resolve_models import Peer, drone

import weakhamcasadi as wh

STEPS, ROUNDS, STEPS_BETWEEN_GUSTS = 200, 5, 25
MODEL = drone(limit=1.5)
PERIOD = MODEL.horizon / MODEL.elements
Step = Callable[[np.ndarray], tuple[float, np.ndarray]]


def ours(solution: wh.Solution, jit: bool) -> Step:
    resolver = solution.resolver(jit=jit)

    def step(state: np.ndarray) -> tuple[float, np.ndarray]:
        found = resolver.solve(state, shift=PERIOD, max_iter=50)
        assert found.status == "discrete", found.message
        return found.objective, resolver.control(PERIOD / 2)

    return step


def theirs(peer: Peer) -> Step:
    peer.restart()
    return lambda state: (peer.solve(state, shift=True), peer.control())


def flown(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """The measured states, and the controls."""
    plant = ca.integrator("plant", "rk", {"x": MODEL.x, "u": MODEL.u, "ode": MODEL.ode}, 0, PERIOD)
    random, state, states, controls = np.random.default_rng(0), MODEL.start, [], []
    for k in range(1, STEPS + 1):
        states.append(state + random.normal(0, 1e-3, 6))
        controls.append(step(states[-1])[1])
        state = plant(x0=state, u=controls[-1])["xf"].full()[:, 0]
        if k % STEPS_BETWEEN_GUSTS == 0:
            state[3:5] += random.normal(0, 1.0, 2)
    return np.array(states), np.array(controls)


def timed(step: Step, states: np.ndarray) -> np.ndarray:
    """The seconds, the objective and the controls of each step."""
    rows = []
    for state in states:
        began = time.process_time()
        objective, control = step(state)
        rows.append([time.process_time() - began, objective, *control])
    return np.array(rows).T


if __name__ == "__main__":
    solution = MODEL.solution()
    states, controls = flown(ours(solution, jit=False))
    limited = np.abs(controls) > MODEL.limit - 1e-6
    print(
        f"A limit holds in {limited.any(axis=1).sum()} of {STEPS} steps, and one comes on or goes "
        f"off {np.diff(limited, axis=0).sum()} times.\n"
    )
    print("| Code | Median, µs | FATROP's | Ratio | Worst, µs | FATROP's | Ratio |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for jit in (False, True):
        peer = Peer("fatrop", MODEL, jit)
        rounds = np.array([
            [timed(ours(solution, jit), states), timed(theirs(peer), states)] for _ in range(ROUNDS)
        ])  # fmt: skip
        np.testing.assert_allclose(*rounds[0, :, 1], rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(*rounds[0, :, 2:], atol=1e-3)
        least, cells = 1e6 * rounds[:, :, 0].min(axis=0), ["C" if jit else "Python"]
        for own, other in (np.median(least, axis=1), least.max(axis=1)):
            cells += [f"{own:,.0f}", f"{other:,.0f}", f"{other / own:.1f}"]
        print("|", " | ".join(cells), "|", flush=True)
