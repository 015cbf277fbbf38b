"""The objective's error estimate over its true error, on the gallery's problems."""

import importlib
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

# How far each script's REFERENCE can be trusted, relatively. Problems that the first mesh solves
# to rounding are left out.
SHARPNESS = {
    "particle_fixed_time": 1e-15,
    "particle_free_time": 1e-15,
    "hypersensitive": 1e-15,
    "split_friction_braking": 1e-14,
    "orbit_raising": 1e-12,
    "launcher_in_vacuum": 3e-11,
    "saturn_one_stage": 2e-7,
    "launcher": 2e-7,
    "brachistochrone_ramp": 1e-15,
    "goddard": 1e-12,
    "shuttle_reentry": 1e-11,
    "advanced_launcher": 1e-10,
    "time_to_climb": 1e-9,
    "three_phase_flight": 1e-9,
}
SOLVES = {
    "`tol=1e-4`": {"tol": 1e-4},
    "`tol=1e-6`": {"tol": 1e-6},
    "`elements=32, points=2`": {"elements": 32, "points": 2},
}
# An error is measured only where it is this many times the reference's own, and above rounding.
MARGIN, ROUNDING = 10, 1e-14


def measured(name: str, request: dict) -> tuple[float, float | None]:
    """The true relative error, and the estimate over it if the reference is sharp enough."""
    example = importlib.import_module(name)
    sol = example.problem().solve(**request)
    error = example.REFERENCE - sol.objective
    relative = abs(error / example.REFERENCE)
    sharp = relative > MARGIN * max(SHARPNESS[name], ROUNDING)
    return relative, sol.error_estimate / error if sharp else None


if __name__ == "__main__":
    print("| Problem |", *(f"Error at {label} | Ratio |" for label in SOLVES))
    print("| --- |" + " ---: | ---: |" * len(SOLVES))
    ratios: dict[str, dict[str, float]] = {label: {} for label in SOLVES}
    for name in SHARPNESS:
        cells = []
        for label, request in SOLVES.items():
            relative, ratio = measured(name, request)
            cells += [f"{relative:.0e} |", "– |" if ratio is None else f"{ratio:.3f} |"]
            ratios[label] |= {} if ratio is None else {name: ratio}
        print(f"| `{name}` |", *cells)
    print("\n| Solve | Estimate over true error is between 0.8 and 1.25 | The others |")
    print("| --- | ---: | --- |")
    for label, found in ratios.items():
        others = [f"`{name}` {r:,.2f}" for name, r in found.items() if not 0.8 <= r <= 1.25]
        print(f"| {label} | {len(found) - len(others)} of {len(found)} | {', '.join(others)} |")
