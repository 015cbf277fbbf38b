"""Time and memory of one Newton step against the mesh, and its linear solve against SciPy's splu.

Both problems have 4 states, 1 control and free times. The launcher's equations are all coupled,
while the particle's Jacobian is about as sparse as one can be, which suits splu.
"""

import resource
import sys
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from weakhamcasadi._conditions.canonical import Canonical
from weakhamcasadi._numerics.condensation import Condensation

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import launcher_in_vacuum  # noqa: E402
import particle_free_time  # noqa: E402

PROBLEMS = {"launcher": launcher_in_vacuum.problem, "particle": particle_free_time.problem}
COARSE, POINTS = 10, 3


def least_seconds(work: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=repeats))


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def system(name: str, elements: int) -> tuple[Condensation, np.ndarray]:
    """A coarse solution carried onto the mesh, which is where a solve takes its Newton steps."""
    coarse = PROBLEMS[name]().solve(elements=COARSE, points=POINTS)._outcome
    pieces = elements // sum(map(len, coarse.iterate.meshes))
    meshes = [mesh.split(pieces) for mesh in coarse.iterate.meshes]
    canonical = Canonical(coarse.iterate.on(meshes), coarse.scales)
    return Condensation(canonical.form, canonical.sizes), canonical.start


def scaling_row(elements: int) -> str:
    linear, z = system("launcher", elements)
    seconds = least_seconds(
        lambda: linear.factor(z)(linear.form.residual(z)), max(3, 20_000 // elements)
    )
    return (
        f"| {elements:,} | {len(z):,} | {1e3 * seconds:,.1f} | {1e6 * seconds / elements:.1f} "
        f"| {peak_megabytes():,.0f} |"
    )


def against_splu(name: str, elements: int) -> str:
    """Each factors and solves from finished derivatives.

    splu's matrices are assembled beforehand, and it gets the quicker of the plain and scaled one.
    """
    linear, z = system(name, elements)
    residual, derivatives = linear.form.residual(z), linear.derivatives(z)
    plain = linear.form.jacobian(z)
    scaled = plain @ sparse.diags(linear.sizes)
    scaled = (sparse.diags(1 / (abs(scaled) @ np.ones(len(z)))) @ scaled).tocsc()
    ours = least_seconds(lambda: linear.condensed(derivatives)(residual), 30)
    theirs = min(least_seconds(lambda m=m: splu(m).solve(residual), 15) for m in (plain, scaled))
    exact = splu(plain).solve(residual) / linear.sizes
    gap = np.abs(linear.condensed(derivatives)(residual) / linear.sizes - exact).max()
    return (
        f"| {name} | {1e3 * ours:.1f} | {1e3 * theirs:.1f} | {theirs / ours:.1f} "
        f"| {gap / np.abs(exact).max():.0e} |"
    )


if __name__ == "__main__":
    print("| Elements | Unknowns | Step, ms | µs per element | Peak memory, MB |")
    print("| ---: | ---: | ---: | ---: | ---: |")
    # A new process for each mesh, so that the peak is its own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print(*pool.map(scaling_row, [100, 1_000, 10_000, 100_000]), sep="\n")
    print("\n| At 1,000 elements | Ours, ms | `splu`, ms | Ratio | Steps differ by |")
    print("| --- | ---: | ---: | ---: | ---: |")
    print(*(against_splu(name, 1_000) for name in PROBLEMS), sep="\n")
