"""How often `sol.bracket` holds the exact objective, its width, and the certificate's cost.

Names of problems as arguments pick those.
"""

import signal
import sys
import time
import warnings
from types import FrameType
from typing import NamedTuple

import numpy as np
from known_optima import PROBLEMS, Known

import weakhamcasadi as wh

REQUESTS = {
    "Fixed meshes of 8 elements": [{"elements": 8, "points": points} for points in (2, 4)],
    "Fixed meshes of 32 and 64": [{"elements": 32, "points": 3}, {"elements": 64, "points": 2}],
    "`tol` of 1e-4, 1e-6 and 1e-8": [{"tol": tol} for tol in (1e-4, 1e-6, 1e-8)],
    "`arcs=False`, at 1e-4 and 1e-6": [{"tol": tol, "arcs": False} for tol in (1e-4, 1e-6)],
}
LIMIT = 10.0
# An error is measured only where it is this many times the exact value's own.
MARGIN = 10
# The certificate, and what prepares its input.
CERTIFYING = tuple(
    f"weakhamcasadi.{name}" for name in ("_certificate", "_driver.curves", "_driver.variation")
)
# The stack is sampled this often, over at least so many seconds of solves.
TICK, SAMPLED = 0.002, 0.5


class Trial(NamedTuple):
    name: str
    request: dict
    holds: bool
    # The bracket's half-width over the true error, if that can be measured.
    ratio: float | None
    is_optimal: bool
    is_within_tol: bool


def trial(name: str, request: dict) -> Trial | None:
    ocp, exact = PROBLEMS[name].stated()
    try:
        sol = ocp.solve(**request, max_time=LIMIT)
    except wh.SolveError:
        return None
    low, high = sol.bracket
    error, doubt = abs(sol.objective - exact), PROBLEMS[name].sharpness * abs(exact)
    ratio = (high - low) / 2 / error if error > MARGIN * doubt else None
    within = error <= request.get("tol", 0) * abs(exact)
    holds = low - doubt <= exact <= high + doubt
    return Trial(name, request, holds, ratio, sol.status == "optimal", within)


def certifying_share(known: Known) -> float:
    """Of the processor time of a solve at the default tolerance, building included."""
    seconds, last = {True: 0.0, False: 0.0}, 0.0

    def sample(_: int, frame: FrameType | None) -> None:
        # A signal waits for compiled code to return, so each sample counts for the time it took.
        nonlocal last
        while frame and not frame.f_globals.get("__name__", "").startswith(CERTIFYING):
            frame = frame.f_back
        now = time.process_time()
        seconds[frame is not None] += now - last
        last = now

    signal.signal(signal.SIGPROF, sample)
    while sum(seconds.values()) < SAMPLED:
        ocp, last = known.stated()[0], time.process_time()
        signal.setitimer(signal.ITIMER_PROF, TICK, TICK)
        try:
            ocp.solve(max_time=LIMIT)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    return seconds[True] / sum(seconds.values())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names, trials = sys.argv[1:] or list(PROBLEMS), []
    print("| Solves | Brackets that hold | Half-width over error: median | Quartiles |")
    print("| --- | ---: | ---: | ---: |")
    for label, requests in REQUESTS.items():
        found = [made for name in names for request in requests if (made := trial(name, request))]
        low, median, high = np.percentile([t.ratio for t in found if t.ratio], [25, 50, 75])
        held = f"{sum(t.holds for t in found)} of {len(found)}"
        print(f"| {label} | {held} | {median:.1f} | {low:.1f} to {high:.1f} |", flush=True)
        trials += found
    print()
    for missed in (t for t in trials if not t.holds):
        print(f"Missed: {missed.name}, {missed.request}, at {missed.ratio or 0:.2g} of the error")
    claims = [t.is_within_tol for t in trials if t.is_optimal]
    print(f'{sum(claims)} of {len(claims)} answers called "optimal" are within tol.')
    shares = {name: certifying_share(PROBLEMS[name]) for name in names}
    mean, most = np.exp(np.mean(np.log(list(shares.values())))), max(shares, key=shares.get)
    print(f"The certificate takes {mean:.0%} of a solve in geometric mean,", end=" ")
    print(f"and at most {shares[most]:.0%} ({most}).")
