"""dae.weak_hamiltonian against dae.collocation, on a chain of 25 masses with 50 states.

Times are CPU seconds, with those of the ipopt executable counted in. Without that executable on
the PATH (conda-forge has it), its rows are left out.
"""

import gc
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ext  # noqa: F401

MASSES, ELEMENTS, POINTS = 25, 200, 3
OURS, STOCK = "dae.weak_hamiltonian", "dae.collocation"
# What our own solver tells MUMPS. The executable is timed with and without it.
ORDERING = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0}


def chain() -> Any:
    """Stiffening springs in a row, calmed by a force on the first mass.

    The cost is a state, since Pyomo's own Integral is only a trapezoid rule.
    """
    m = pyo.ConcreteModel()
    m.t, m.i = ContinuousSet(bounds=(0, 10)), pyo.RangeSet(MASSES)
    m.x, m.v = pyo.Var(m.i, m.t, initialize=0), pyo.Var(m.i, m.t, initialize=0)
    m.u, m.cost = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.dx, m.dv, m.dcost = (DerivativeVar(own, wrt=m.t) for own in (m.x, m.v, m.cost))
    m.move = pyo.Constraint(m.i, m.t, rule=lambda m, i, t: m.dx[i, t] == m.v[i, t])

    @m.Constraint(m.i, m.t)
    def push(m: Any, i: int, t: float) -> Any:
        before = m.x[i - 1, t] if i > 1 else m.u[t]
        after = m.x[i + 1, t] if i < MASSES else 0
        return m.dv[i, t] == before - 2 * m.x[i, t] + after - m.x[i, t] ** 3

    @m.Constraint(m.t)
    def spend(m: Any, t: float) -> Any:
        return m.dcost[t] == m.u[t] ** 2 + sum(m.v[i, t] ** 2 for i in m.i)

    m.x[:, 0].fix(0)
    m.v[:, 0].fix(0)
    m.x[2, 0].fix(1)
    m.cost[0].fix(0)
    m.objective = pyo.Objective(expr=m.cost[10])
    return m


def seconds(work: Callable[[], object]) -> float:
    def now() -> float:
        return time.process_time() + sum(os.times()[2:4])

    gc.collect()
    start = now()
    work()
    return now() - start


def transform(m: Any, name: str, elements: int) -> None:
    pyo.TransformationFactory(name).apply_to(m, nfe=elements, ncp=POINTS)


def apply_to_row(elements: int, repeats: int) -> str:
    ours, stock = (
        min(seconds(partial(transform, chain(), name, elements)) for _ in range(repeats))
        for name in (OURS, STOCK)
    )
    return (
        f"| {elements:,} | {ours:.2f} | {1e3 * ours / elements:.1f} | {stock:.2f} "
        f"| {stock / ours:.1f} |"
    )


def solved(name: str | None, solver: str, **settings: Any) -> tuple[float, float | None]:
    """The seconds from the undiscretized model to the loaded answer, and the objective."""
    m, found = chain(), []

    def work() -> None:
        if name:
            transform(m, name, ELEMENTS)
        with suppress(subprocess.TimeoutExpired):
            if pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(m, **settings)):
                found.append(pyo.value(m.objective))

    return seconds(work), next(iter(found), None)


if __name__ == "__main__":
    print(f"| Elements | `{OURS}`, s | ms per element | `{STOCK}`, s | Ratio |")
    print("| ---: | ---: | ---: | ---: | ---: |")
    print(apply_to_row(ELEMENTS, 3), apply_to_row(10 * ELEMENTS, 1), sep="\n", flush=True)

    routes = [
        (STOCK, "ipopt", "as it comes", {"timelimit": 30}),
        (STOCK, "ipopt", "QAMD ordering", {"options": ORDERING}),
        (OURS, "ipopt", "QAMD ordering", {"options": ORDERING}),
        (OURS, "weak_hamiltonian", "as it comes", {}),
        (None, "weak_hamiltonian", "`tol=1e-9`", {"tol": 1e-9}),
    ]
    reference = solved(None, "weak_hamiltonian", tol=1e-12)[1]
    print("\n| Transformation | Solver | Whole solve, s | Objective's error |")
    print("| --- | --- | ---: | ---: |")
    for name, solver, how, settings in routes:
        if pyo.SolverFactory(solver).available(exception_flag=False):
            took, objective = solved(name, solver, **settings)
            error = "stopped" if objective is None else f"{abs(objective / reference - 1):.0e}"
            print(
                f"| {f'`{name}`' if name else 'none'} | `{solver}`, {how} | {took:.1f} | {error} |"
            )
