"""Error against time on problems with junctions: this library against collocation.

It prints the time to each accuracy, and draws docs/images/work_precision.png.
"""

import math
import sys
from pathlib import Path

import casadi as ca
import matplotlib.pyplot as plt
from matplotlib.ticker import LogLocator, NullFormatter

import weakhamcasadi as wh

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "examples"))
import brachistochrone_ramp  # noqa: E402
import goddard  # noqa: E402
import orbit_raising  # noqa: E402

ELEMENTS, TOLERANCES = (5, 10, 20, 40, 80, 160, 320, 640), (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
TARGETS = (1e-4, 1e-6, 1e-9)
MEASURES = {"objective_error": "objective", "state_error": "states", "costate_error": "costates"}
OURS = "weakhamcasadi"
# The method, its points, and the counts of elements.
BASELINES = {
    "Radau, 3 points": ("radau", 3, ELEMENTS),
    "Radau, 6 points": ("radau", 6, ELEMENTS[:-1]),
    "Gauss, 3 points": ("gauss", 3, ELEMENTS),
}
STYLES = dict(zip([OURS, *BASELINES], ["ks-", "C0o-", "C1o-", "C2^-"], strict=True))


def oscillator() -> wh.Problem:
    """Bring x'' = u - x to rest from x = 1 in the least time, with |u| <= 1."""
    x, v, u = (ca.SX.sym(name) for name in "xvu")
    ocp, states = wh.Problem(), ca.vertcat(x, v)
    main = ocp.phase({"x": states, "u": u, "ode": ca.vertcat(v, u - x)}, tf=wh.Free(2))
    ocp.subject_to([main.at_t0(states) == [1, 0], main.at_tf(states) == 0])
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.minimize(main.tf)
    return ocp


# The oscillator turns about (-1, 0) at radius 2 and then about (1, 0) at radius 1.
TWO_TURNS = math.acos(7 / 8) + math.acos(1 / 4)
PROBLEMS = {
    "State constraint": (brachistochrone_ramp.problem, brachistochrone_ramp.REFERENCE),
    "Bang-bang": (oscillator, TWO_TURNS),
    "Singular arc": (goddard.problem, goddard.REFERENCE),
    "Smooth": (orbit_raising.problem, orbit_raising.REFERENCE),
}


def ladders(problem: wh.Problem, exact: float) -> dict[str, list]:
    """The runs that succeeded, by method."""
    shared = {"objective": exact, "repeats": 3, "max_time": 15.0}
    found = {OURS: wh.compare(problem, ["weak"], tolerances=TOLERANCES, **shared)}
    for label, (method, points, counts) in BASELINES.items():
        found[label] = wh.compare(problem, [method], elements=counts, points=points, **shared)
    return {
        method: [run for run in own.runs if math.isfinite(run.objective)]
        for method, own in found.items()
    }


def row(name: str, family: str, by_method: dict[str, list]) -> str:
    """The quickest run that is accurate enough counts, so a baseline's best mesh is free."""
    runs = [run for method, own in by_method.items() if method.startswith(family) for run in own]
    cells = [name, family]
    for target in TARGETS:
        times = [run.seconds for run in runs if run.objective_error <= target]
        cells.append(f"{1e3 * min(times):,.0f}" if times else "–")
    return f"| {' | '.join(cells)} | {min(run.costate_error for run in runs):.0e} |"


def draw(results: dict[str, dict[str, list]]) -> plt.Figure:
    figure, grid = plt.subplots(
        len(results), 3, figsize=(9.5, 10), sharex=True, sharey=True, layout="constrained"
    )
    for axes, (name, runs) in zip(grid, results.items(), strict=True):
        for axis, (measure, title) in zip(axes, MEASURES.items(), strict=True):
            for method, own in runs.items():
                errors = [max(getattr(run, measure), 1e-16) for run in own]
                seconds = [run.seconds for run in own]
                axis.loglog(seconds, errors, STYLES[method], markersize=4, label=method)
            axis.set_title(f"{name}: {title}", fontsize=10)
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.xaxis.set_major_formatter("{x:g}")
            axis.xaxis.set_minor_formatter(NullFormatter())
            axis.grid(alpha=0.3)
    figure.supxlabel("seconds, building included", fontsize=10)
    figure.supylabel("relative error", fontsize=10)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


if __name__ == "__main__":
    heads = [f"ms to {target:.0e}".replace("e-0", "e-") for target in TARGETS]
    print("| Problem | Method |", " | ".join(heads), "| Least costate error |")
    print("| --- | --- |" + " ---: |" * (len(heads) + 1))
    results = {}
    for name, (problem, exact) in PROBLEMS.items():
        results[name] = ladders(problem(), exact)
        for family in (OURS, "Radau", "Gauss"):
            print(row(name if family == OURS else "", family, results[name]), flush=True)
    draw(results).savefig(ROOT / "docs" / "images" / "work_precision.png", dpi=90)
