"""Time against the number of samples, for the fit and the lap of examples/."""

import sys
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import weakhamcasadi as wh

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import lap  # noqa: E402
import three_experiments as fit  # noqa: E402

# From a number of samples to the function that states the problem, and the smaller number.
CASES: dict[str, tuple[Callable[[int], Callable[[], wh.Problem]], int]] = {
    "Fit, for each of three batches": (lambda n: partial(fit.problem, fit.measurements(n)), 200),
    "Lap": (lambda n: partial(lap.problem, *lap.survey(n)[:2]), 100),
}


def seconds(stated: Callable[[], wh.Problem]) -> float:
    """To state the problem and solve it: the least of three runs."""

    def solve() -> None:
        if (sol := stated().solve()).status != "optimal":
            raise SystemExit(str(sol))

    return min(timeit.repeat(solve, number=1, repeat=3))


if __name__ == "__main__":
    print("| Problem | Samples | Seconds | Ten times the samples | Ratio |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, (case, samples) in CASES.items():
        few, many = seconds(case(samples)), seconds(case(10 * samples))
        print(f"| {name} | {samples} | {few:.2f} | {many:.2f} | {many / few:.1f} |", flush=True)
