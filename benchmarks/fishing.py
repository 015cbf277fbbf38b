"""Lotka-Volterra fishing, on or off with at most 20 switches: `choose` against Bonmin.

Bonmin gets multiple shooting on a held grid, with RK4 steps and the switches counted by linear
rows. It is stopped at its first answer that is within 0.05% of the relaxed optimum, as ours is.
"""

import argparse
import multiprocessing
import signal
import time
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import weakhamcasadi as wh

# By Radau collocation on 700 elements.
RELAXED = 1.344082
TARGET, SWITCHES, HORIZON, START = 1.0005 * RELAXED, 20, 12.0, [0.5, 0.7]


def rates(prey, predator, fishing):
    return [
        prey - prey * predator - 0.4 * prey * fishing,
        -predator + prey * predator - 0.2 * predator * fishing,
        (prey - 1) ** 2 + (predator - 1) ** 2,
    ]


def replayed(edges, values) -> float:
    state = [*START, 0]
    for span, value in zip(pairwise(edges), values, strict=True):
        found = solve_ivp(
            lambda _, y, w: rates(*y[:2], w),
            span,
            state,
            "DOP853",
            args=[value],
            rtol=1e-11,
            atol=1e-12,
        )
        state = found.y[:, -1]
    return state[2]


def by_choose():
    x, w = ca.SX.sym("x", 2), ca.SX.sym("w")
    *ode, running = rates(x[0], x[1], w)
    ocp = wh.Problem()
    season = ocp.phase({"x": x, "u": w, "ode": ca.vertcat(*ode)}, tf=HORIZON)
    season.choose(w, [0, 1], max_switches=SWITCHES)
    ocp.subject_to(season.at_t0(x) == START)
    ocp.minimize(season.integral(running))
    sol = ocp.solve()
    edges = np.array([0, *sol.junctions, HORIZON])
    return edges, sol.value(w, edges[:-1])


def by_bonmin(count: int):
    y, w, h = ca.SX.sym("y", 3), ca.SX.sym("w"), HORIZON / count

    def f(y):
        return ca.vertcat(*rates(y[0], y[1], w))

    a = f(y)
    b = f(y + h / 2 * a)
    c = f(y + h / 2 * b)
    step = ca.Function("step", [y, w], [y + h / 6 * (a + 2 * (b + c) + f(y + h * c))])
    x, on, moves = (
        ca.SX.sym("x", 2, count),
        ca.SX.sym("on", 1, count),
        ca.SX.sym("moves", count - 1),
    )
    ends = step.map(count)(ca.vertcat(ca.horzcat(ca.DM(START), x[:, :-1]), ca.DM(1, count)), on)
    changes = ca.diff(on.T)
    rows = ca.vertcat(changes - moves, -changes - moves, ca.sum1(moves) - SWITCHES)
    nlp = {
        "x": ca.veccat(on, x, moves),
        "f": ca.sum2(ends[2, :]),
        "g": ca.vertcat(ca.vec(ends[:2, :] - x), rows),
    }
    bonmin = {
        "cutoff": TARGET,
        "solution_limit": 1,
        "bb_log_level": 0,
        "nlp_log_level": 0,
        "print_level": 0,
        "sb": "yes",
    }
    discrete = [k < count for k in range(nlp["x"].numel())]
    solver = ca.nlpsol(
        "bonmin", "bonmin", nlp, {"discrete": discrete, "bonmin": bonmin, "print_time": False}
    )
    found = solver(
        x0=np.repeat([0.5, 1, 0], [count, 2 * count, count - 1]),
        lbx=0,
        ubx=np.repeat([1, 10, 1], [count, 2 * count, count - 1]),
        lbg=np.repeat([0, -np.inf], [2 * count, rows.numel()]),
        ubg=0,
    )
    values = found["x"].full().ravel()[:count]
    is_integer = np.abs(values - values.round()).max() < 1e-5 and float(found["f"]) <= TARGET
    return (np.linspace(0, HORIZON, count + 1), values.round()) if is_integer else None


def report(name: str, solve, *arguments):
    started = time.process_time()
    found = solve(*arguments)
    seconds = time.process_time() - started
    result = "no answer that near"
    if found is not None:
        switches = np.count_nonzero(np.diff(found[1]))
        result = f"{replayed(*found) / RELAXED - 1:.4%} above the relaxed, with {switches} switches"
    print(f"{name}: {result}, in {seconds:.1f} s of processor time", flush=True)
    return found


def race_bonmin(count: int, seconds: float) -> None:
    # Bonmin's heuristics overrun its own time limit, so a timer ends the process.
    signal.setitimer(signal.ITIMER_PROF, seconds)
    report(f"Bonmin on {count} intervals", by_bonmin, count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--intervals", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=120)
    given = parser.parse_args()
    edges, values = report("choose", by_choose)
    # The race is fair only on a grid that has an answer so near.
    rounded = np.round(edges * given.intervals / HORIZON) * HORIZON / given.intervals
    print(f"the same on the grid: {replayed(rounded, values) / RELAXED - 1:.4%} above", flush=True)
    race = multiprocessing.Process(target=race_bonmin, args=(given.intervals, given.seconds))
    race.start()
    race.join()
    if race.exitcode == -signal.SIGPROF:
        print(f"Bonmin: no answer that near in {given.seconds:g} s of processor time")
