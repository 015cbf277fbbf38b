"""What the passes of a solve to a tolerance share: their record, limits and best solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._accuracy.estimate import Estimate, estimate, with_unseen
from .._accuracy.tolerance import Allowance, Quantities
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._elements.mesh import Mesh
from .._numerics.monitor import LimitError
from .._start.start import Start
from .outcome import History, Outcome, Pass, line

MOST_PASSES = 100
MOST_UNKNOWNS = 1_000_000
# Rounding, magnified by the conditioning, in quantities of size 1 between the points.
_LEAST_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Assessed:
    """A solution with its error estimates and what the tolerance allows of them."""

    iterate: Iterate
    scales: Scales
    nominal: Scales
    tol: float
    # The estimate with what a dense quadrature finds between the points, once that is asked for.
    close: Estimate | None = None

    @cached_property
    def estimate(self) -> Estimate:
        return self.close or estimate(self.iterate, self.scales)

    @cached_property
    def allowance(self) -> Allowance:
        return Allowance.of(self.iterate, self.scales, self.nominal, self.tol)

    @cached_property
    def noise(self) -> float:
        """How far values between the points may be off, against their sizes."""
        sizes = [
            self.scales.point(k, f.h.nx)[: 2 * f.h.nx] for k, f in enumerate(self.iterate.flows)
        ]
        defects = [
            (local.defect / y).max() for local, y in zip(self.estimate.phases, sizes, strict=True)
        ]
        return max(_LEAST_NOISE, 10 * float(max(defects)))

    @cached_property
    def excess(self) -> float:
        """The larger of the objective's and the defects' estimates, over what is allowed."""
        defect = max(float(own.max()) for own in self.allowance.defects(self.estimate))
        return max(self.estimate.bound / self.allowance.objective, min(defect, 1e100) ** 2)

    def closely(self) -> "Assessed":
        return replace(self, close=with_unseen(self.iterate, self.estimate))

    def where(self) -> str:
        """The estimate, and the element that adds most to it, in words."""
        k = int(np.argmax([np.abs(local.eta).max() for local in self.estimate.phases]))
        element, flow = int(np.abs(self.estimate.phases[k].eta).argmax()), self.iterate.flows[k]
        start, end = map(flow.h.phase.clock.text, flow.path.edges[element : element + 2])
        return (
            f"The objective's error is estimated at {self.estimate.bound:.1e}, most of all from "
            f"t = {start} to {end} in phase {flow.h.phase.name!r}"
        )


class Passes:
    def __init__(self, start: Start, tol: float, quantities: Quantities | None) -> None:
        self.start, self.solver = start, start.solver
        self.tol, self.quantities = tol, quantities
        self.root_tol = float(np.clip(0.01 * tol, 1e-13, 1e-9))
        self.history: list[Pass] = []
        self.best: Assessed | None = None

    def assessed(self, iterate: Iterate) -> Assessed:
        return Assessed(iterate, self.solver.scales(iterate), self.solver.nominal, self.tol)

    def offer(self, candidate: Assessed) -> None:
        """Keeps a candidate that has passed the checks of its arcs, if it is the best so far."""
        best = self.best
        if (
            best is None
            or best.iterate.structure.slack
            or candidate.estimate.bound <= max(best.estimate.bound, candidate.allowance.objective)
        ):
            self.best = candidate

    def record(self, iterate: Iterate, error: float, verdict: str) -> None:
        meshes, sense, monitor = iterate.meshes, iterate.conditions.model.sense, self.solver.monitor
        arcs = 0 if iterate.structure.slack else sum(mesh.segment_count for mesh in meshes)
        counts = sum(map(len, meshes)), sum(mesh.point_count for mesh in meshes), arcs
        self.history.append(
            Pass(*counts, sense * iterate.objective, sense * error, monitor.seconds, verdict)
        )
        if len(self.history) == 1:
            monitor.log(History.HEADING)
        monitor.progress(line(len(self.history), self.history[-1]))

    def check_limits(self, meshes: list[Mesh], most_unknowns: int = MOST_UNKNOWNS) -> None:
        """Raises if no pass may start on these meshes."""
        self.solver.monitor.check()
        if len(self.history) >= MOST_PASSES:
            raise LimitError(f"the limit of {MOST_PASSES} passes was reached")
        pairs = zip(self.solver.conditions.hamiltonians, meshes, strict=True)
        if (
            sum((mesh.point_count + len(mesh)) * (2 * h.nx + h.nu) for h, mesh in pairs)
            > most_unknowns
        ):
            raise LimitError(f"the limit of {most_unknowns:,} unknowns was reached")

    def outcome(
        self, found: Assessed, status: str, message: str, better: Iterate | None = None
    ) -> Outcome:
        return Outcome(found.iterate, found.scales, status, message, tuple(self.history), better)

    def inaccurate(self, cause: str, found: Assessed | None = None) -> Outcome:
        best = found or self.best
        assert best is not None
        return self.outcome(best, "inaccurate", f"{cause}. {best.where()}")
