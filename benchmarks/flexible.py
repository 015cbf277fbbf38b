"""The mass and rod's manoeuvre with 101 states, against Radau collocation and the closed form.

tol=1e-6 promises the cost to 1e-6 and every state to 1e-3 of its own size, and its time includes
finding the mesh and checking it. The other rows are each the first mesh of a ladder that meets the
aim, timed alone. Radau has 9 points, which is the most that CasADi offers and as quick as any here.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from weakhamcasadi._comparison.baseline import solve_directly
from weakhamcasadi._comparison.schemes import SCHEMES

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from flexible_manoeuvres import TRANSLATION, closed_form, problem  # noqa: E402

TOL, POINTS, REPEATS = 1e-6, 9, 2
FOR_THE_COST, FOR_THE_STATES = (8, 16, 24, 32, 40, 48), (96, 112, 128, 160, 192)
# What an expert would set for a quadratic program. It nearly halves IPOPT's share of the time.
TUNED = {
    "constr_mult_init_max": 0,
    "jac_c_constant": "yes",
    "hessian_constant": "yes",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
}
COST, exact_states = closed_form(TRANSLATION)
# States are compared at eight times that are element ends on every ladder.
TIMES = np.arange(8) / 8 * TRANSLATION.duration
STATES = np.array([exact_states(t) for t in TIMES])
SIZES = np.abs([exact_states(t) for t in np.linspace(0, TRANSLATION.duration, 200)]).max(axis=0)


def ours(**accuracy):
    started = time.process_time()
    sol = problem(TRANSLATION).solve(**accuracy)
    seconds = time.process_time() - started
    states = np.vstack(
        [sol.value(name, TIMES) for name in ("rigid", "speed", "u", "eta", "eta_rate")]
    )
    return seconds, sol.history[-1].elements, sol.objective, states.T


def radau(elements):
    """Its scales come from a solution, free of charge."""
    ocp = problem(TRANSLATION)
    scales = ocp.solve(elements=8, points=3)._outcome.scales
    started = time.process_time()
    answer = solve_directly(SCHEMES["radau"](POINTS), ocp._guess(None), scales, elements, TUNED)
    seconds = time.process_time() - started
    return seconds, elements, answer.objective, answer.traces[0].states[:: elements // len(TIMES)]


def first_to_meet(runs, state_tol, repeats=REPEATS):
    """The seconds, elements and both errors."""
    for run in runs:
        seconds, elements, cost, states = run()
        errors = abs(cost / COST - 1), (np.abs(states - STATES) / SIZES).max()
        if errors[0] <= TOL and errors[1] <= state_tol:
            return min([seconds, *(run()[0] for _ in range(repeats - 1))]), elements, *errors
    raise RuntimeError("No mesh of the ladder meets the aim.")


def main():
    fixed = [partial(ours, elements=count, points=POINTS) for count in FOR_THE_COST]
    aims = {
        "Cost and states": {
            "Ours, `tol=1e-6`": first_to_meet([partial(ours, tol=TOL)], TOL**0.5),
            "Radau": first_to_meet([partial(radau, n) for n in FOR_THE_STATES], TOL**0.5, 1),
        },
        "Cost alone": {
            "Ours, fixed mesh": first_to_meet(fixed, np.inf),
            "Radau": first_to_meet([partial(radau, n) for n in FOR_THE_COST], np.inf),
        },
    }
    print("| Aim | Method | Elements | Error of the cost | Of the states | Seconds | Ratio |")
    print("| --- | --- |" + " ---: |" * 5)
    for aim, rows in aims.items():
        own = next(iter(rows.values()))[0]
        for method, (seconds, elements, cost, states) in rows.items():
            print(
                f"| {aim} | {method} | {elements} | {cost:.0e} | {states:.0e} | {seconds:.2f} "
                f"| {seconds / own:.1f} |"
            )


if __name__ == "__main__":
    main()
