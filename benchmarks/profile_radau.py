"""Processor time to a given error in the objective: this library against Radau collocation.

It prints a table, and draws docs/images/profile.png. Names of problems as arguments pick those.
"""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from known_optima import PROBLEMS, Known

import weakhamcasadi as wh
from weakhamcasadi._comparison.baseline import solve_directly
from weakhamcasadi._comparison.schemes import SCHEMES
from weakhamcasadi._conditions.pontryagin import Conditions
from weakhamcasadi._driver.warm import guess_for
from weakhamcasadi._problem.freeze import freeze, snapshot_of
from weakhamcasadi._solution import result_of

TARGETS = {"1e-4": 1e-4, "1e-6": 1e-6, "1e-8": 1e-8}
POINTS, ELEMENTS = 4, [8 * 2**k for k in range(9)]
# Seconds for one solve. A ladder ends at a rung that takes a third of them.
LIMIT = 10.0
# A solve quicker than this is made twice, and the quicker counts.
QUICK = 0.3
OURS, BEST, DOUBLED = "weakhamcasadi", "Radau, best mesh", "Radau, doubled"
STYLES = {OURS: "k-", BEST: "C0--", DOUBLED: "C1-."}


class Rung(NamedTuple):
    seconds: float
    # Relative and signed, or NaN if the solve has failed.
    error: float


def timed(solve):
    seconds = math.inf
    for _ in range(2):
        started = time.process_time()
        answer = solve()
        if (seconds := min(seconds, time.process_time() - started)) > QUICK:
            break
    return seconds, answer


def ours(known: Known, tol: float) -> tuple[float, wh.Solution]:
    """The seconds count only if the answer is called optimal, and is."""
    exact, fresh = known.stated()[1], [known.stated()[0] for _ in range(2)]
    try:
        seconds, sol = timed(lambda: fresh.pop().solve(tol=tol, max_time=LIMIT))
    except wh.SolveError as error:
        return math.inf, error.last
    is_right = sol.status == "optimal" and abs(sol.objective / exact - 1) <= tol
    return seconds if is_right else math.inf, sol


def radau_ladder(known: Known, sol: wh.Solution) -> list[Rung]:
    """From the same guess. The sizes of our solution scale it, free of charge."""
    ocp, exact = known.stated()
    conditions, scheme = Conditions(freeze(ocp)), SCHEMES["radau"](POINTS)
    guess = guess_for(conditions, snapshot_of(ocp, conditions.model), None)
    scales, rungs = result_of(sol).scales, []
    for count in ELEMENTS:
        seconds, answer = timed(
            lambda n=count: solve_directly(scheme, guess, scales, n, {"max_cpu_time": LIMIT})
        )
        error = conditions.model.sense * answer.objective / exact - 1
        rungs.append(Rung(seconds, math.nan if answer.failure else error))
        if seconds > LIMIT / 3 or doubled(rungs, min(TARGETS.values())) < math.inf:
            break
    return rungs


def best_mesh(rungs: list[Rung], target: float) -> float:
    """As if one knew the answer beforehand."""
    return min((rung.seconds for rung in rungs if abs(rung.error) <= target), default=math.inf)


def doubled(rungs: list[Rung], target: float) -> float:
    """All rungs, up to one that is accurate and agrees with the one before."""
    for k in range(1, len(rungs)):
        if abs(rungs[k].error) <= target and abs(rungs[k].error - rungs[k - 1].error) <= target:
            return sum(rung.seconds for rung in rungs[: k + 1])
    return math.inf


def race(known: Known) -> np.ndarray:
    """Seconds, as (targets, methods)."""
    solves = [ours(known, tol) for tol in TARGETS.values()]
    rungs = radau_ladder(known, solves[0][1])
    return np.array(
        [
            [seconds, best_mesh(rungs, target), doubled(rungs, target)]
            for (seconds, _), target in zip(solves, TARGETS.values(), strict=True)
        ]
    )


def draw(seconds: np.ndarray) -> plt.Figure:
    """A performance profile for each target, from (problems, targets, methods)."""
    figure, axes = plt.subplots(
        1, len(TARGETS), figsize=(10, 3.6), sharey=True, layout="constrained"
    )
    factors = np.geomspace(1, 100, 500)
    for axis, label, table in zip(axes, TARGETS, seconds.swapaxes(0, 1), strict=True):
        ratios = table / table.min(axis=1, keepdims=True)
        for (method, style), column in zip(STYLES.items(), ratios.T, strict=True):
            shares = 100 * (column[:, None] <= factors).mean(axis=0)
            axis.semilogx(factors, shares, style, drawstyle="steps-post", label=method)
        axis.set(title=f"Error {label}", xlim=(1, 100), ylim=(0, 102))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("% of problems")
    figure.supxlabel("solved within this factor of the quickest method's time", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def summary(seconds: np.ndarray) -> None:
    print("\n| Error | Against | Solved: ours, theirs | We are quicker | Their time over ours |")
    print("| --- | --- | ---: | ---: | ---: |")
    for label, table in zip(TARGETS, seconds.swapaxes(0, 1), strict=True):
        for method, theirs in zip((BEST, DOUBLED), table.T[1:], strict=True):
            solved = np.isfinite([table[:, 0], theirs])
            mean = np.exp(np.log(theirs / table[:, 0])[solved.all(axis=0)].mean())
            counts, quicker = solved.sum(axis=1), (table[:, 0] < theirs).sum()
            print(f"| {label} | {method} | {counts[0]}, {counts[1]} | {quicker} | {mean:.1f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    race(PROBLEMS["saturated"])  # loads the solvers
    print("| Problem | Kind |", *(f"Ours, {label} | Radau |" for label in TARGETS))
    print("| --- | --- |" + " ---: | ---: |" * len(TARGETS))
    results = []
    for name in sys.argv[1:] or PROBLEMS:
        results.append(race(PROBLEMS[name]))
        cells = (f"{1e3 * s:,.0f} |" if s < math.inf else "– |" for s in results[-1][:, :2].ravel())
        print(f"| `{name}` | {PROBLEMS[name].kind} |", *cells, flush=True)
    summary(np.array(results))
    if not sys.argv[1:]:
        picture = Path(__file__).parents[1] / "docs" / "images" / "profile.png"
        draw(np.array(results)).savefig(picture, dpi=90)
