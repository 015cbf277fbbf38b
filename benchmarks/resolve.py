"""Warm re-solves as the initial state drifts, against IPOPT and FATROP on the same equations.

Then, how far a compiled iteration is from this machine's limit: its operations at the rate of a
BLAS product of a matrix, as large as its factors, with a vector.
"""

import time
import timeit
from collections.abc import Callable

import numpy as np
from resolve_models import Model, Peer, drone, oscillator

import weakhamcasadi as wh
from weakhamcasadi._realtime.fronts import Plan, by_slopes

STEPS, ROUNDS = 50, 5


def drift(solve: Callable[[np.ndarray], float], model: Model) -> tuple[float, np.ndarray]:
    """The median seconds of a step, and the objectives."""
    noise = np.random.default_rng(0).normal(0, 1e-3, (STEPS, len(model.start)))
    seconds, objectives = [], []
    for start in model.start + noise.cumsum(axis=0):
        began = time.process_time()
        objectives.append(solve(start))
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), np.array(objectives)


def race(model: Model, resolver: wh.Resolver, jit: bool) -> str:
    """The three take turns, and each is given its best round."""
    solvers = [lambda start: resolver.solve(start).objective]
    solvers += [Peer(name, model, jit).solve for name in ("ipopt", "fatrop")]
    rounds = [[drift(solve, model) for solve in solvers] for _ in range(ROUNDS)]
    for _, objectives in rounds[-1][1:]:
        np.testing.assert_allclose(rounds[-1][0][1], objectives, rtol=1e-7)
    ours, ipopt, fatrop = 1e6 * np.min([[own[0] for own in turn] for turn in rounds], axis=0)
    return (
        f"| {model.name} | {'C' if jit else 'Python'} | {ours:,.0f} | {ipopt:,.0f} "
        f"| {fatrop:,.0f} | {min(ipopt, fatrop) / ours:.1f} |"
    )


def limit(model: Model, resolver: wh.Resolver) -> str:
    form = resolver._tracker.frame.form
    assembly = by_slopes(form)
    fronts = Plan(form, assembly.jacobian_entries, quick=True).fronts
    factors = sum(f.pivots * (len(f.rows) + len(f.columns) - f.pivots) for f in fronts)
    operations = 2 * (factors + len(assembly.linear.rows))
    for kernel, inputs, scatter in assembly.terms:
        operations += len(inputs) * kernel.value.n_nodes() + 2 * len(scatter.rows)
    side = int(np.sqrt(factors))
    matrix, vector, product = np.ones((side, side)), np.ones(side), np.empty(side)

    def least_seconds(work: Callable[[], object]) -> float:
        return min(timeit.repeat(work, timer=time.process_time, number=20, repeat=200)) / 20

    # The call's own cost is taken off, by timing an empty product.
    empty = np.ones((1, 1)), np.ones(1), np.empty(1)
    seconds = least_seconds(lambda: np.dot(matrix, vector, product))
    floor = operations / (2 * side**2) * (seconds - least_seconds(lambda: np.dot(*empty)))
    starts, iterations = [model.start + 1e-4, model.start - 1e-4], []

    def there_and_back() -> None:
        iterations[:] = [resolver.solve(start) and resolver.iterations for start in starts]

    each = least_seconds(there_and_back) / sum(iterations)
    return (
        f"| {model.name} | {form.size:,} | {operations:,} | {1e6 * floor:.1f} | {1e6 * each:.1f} "
        f"| {each / floor:.1f} |"
    )


if __name__ == "__main__":
    print("| Model | Code | Ours, µs | IPOPT, µs | FATROP, µs | Lead over the better |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    limits = []
    for model in (oscillator(), drone()):
        solution = model.solution()
        print(race(model, solution.resolver(), jit=False), flush=True)
        print(race(model, compiled := solution.resolver(jit=True), jit=True), flush=True)
        limits.append(limit(model, compiled))
    print("\n| Model | Unknowns | Operations | At the limit, µs | Iteration, µs | Ratio |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    print(*limits, sep="\n")
