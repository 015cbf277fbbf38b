"""What the moves of a solve to a tolerance share: the solver, the record and the limits."""

from typing import NamedTuple

import numpy as np

from .._accuracy.assessed import Assessed
from .._accuracy.tolerance import Quantities
from .._conditions.iterate import Iterate
from .._elements.mesh import Mesh
from .._numerics.monitor import LimitError
from .history import History, Pass, line
from .solver import Solver

MOST_PASSES = 100
MOST_UNKNOWNS = 1_000_000


class Reason(NamedTuple):
    """Why a move found nothing."""

    text: str


class Passes:
    def __init__(self, solver: Solver, tol: float, quantities: Quantities | None) -> None:
        self.solver, self.tol, self.quantities = solver, tol, quantities
        self.root_tol = float(np.clip(0.01 * tol, 1e-13, 1e-9))
        self.history: list[Pass] = []

    @property
    def work(self) -> int:
        """Iterations times unknowns so far. Unlike the clock, it is the same on every run."""
        return self.solver.monitor.work

    def assessed(self, iterate: Iterate) -> Assessed:
        return Assessed(iterate, self.solver.scales(iterate), self.solver.nominal, self.tol)

    def record(self, iterate: Iterate, error: float, verdict: str, gap: float = np.nan) -> None:
        meshes, sense, monitor = iterate.meshes, iterate.conditions.model.sense, self.solver.monitor
        arcs = 0 if iterate.structure.slack else sum(mesh.segment_count for mesh in meshes)
        counts = sum(map(len, meshes)), sum(mesh.point_count for mesh in meshes), arcs
        self.history.append(
            Pass(*counts, sense * iterate.objective, sense * error, monitor.seconds, verdict)
        )
        if len(self.history) == 1:
            monitor.log(History.HEADING)
        bracket = "" if np.isnan(gap) else f" (bracket ± {gap:.1e})"
        monitor.progress(line(len(self.history), self.history[-1]) + bracket)

    def check_limits(self, meshes: list[Mesh], most_unknowns: int = MOST_UNKNOWNS) -> None:
        """Raises if no pass may start on these meshes."""
        self.solver.monitor.check()
        if len(self.history) >= MOST_PASSES:
            raise LimitError(f"the limit of {MOST_PASSES} passes was reached")
        pairs = zip(self.solver.conditions.hamiltonians, meshes, strict=True)
        unknowns = sum((mesh.point_count + len(mesh)) * (2 * h.nx + h.nu) for h, mesh in pairs)
        if unknowns > most_unknowns:
            raise LimitError(f"the limit of {most_unknowns:,} unknowns was reached")
