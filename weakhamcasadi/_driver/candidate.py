"""A solution that a move has found, and what the certificate says of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._accuracy.assessed import Assessed
from .._accuracy.tolerance import trajectory_names
from .._certificate.curves import Change
from .._certificate.examination import Condition, Examination
from .._certificate.report import Certificate
from .._conditions.iterate import Iterate
from .._slack.jumps import vagueness
from .._solvers.passes import Passes
from .curves import curves_of
from .variation import Variation


@dataclass(frozen=True, eq=False)
class Candidate:
    """To be certified it needs a second mesh: a richer one, or the coarser that it came from."""

    found: Assessed
    better: Iterate | None = None
    change: Change | None = None

    @property
    def iterate(self) -> Iterate:
        return self.found.iterate

    @property
    def is_certified(self) -> bool:
        return (self.better or self.change) is not None and self.failed is None

    @property
    def failed(self) -> Condition | None:
        return self.examination.failed

    @cached_property
    def certificate(self) -> Certificate:
        return self.examination.certificate

    @cached_property
    def half_width(self) -> float:
        return self.examination.half_width

    @cached_property
    def variation(self) -> Variation:
        return Variation(self.iterate, self.found.scales.at_least(self.found.nominal))

    @cached_property
    def examination(self) -> Examination:
        found = self.found
        with np.errstate(all="ignore"):
            curves = curves_of(found, lambda: self.variation.plain)
            change = self.change or (from_richer(found, self.better, {}) if self.better else None)
        return Examination(self.iterate.conditions.model, curves, found.tol, change)

    def record(self, passes: Passes, verdict: str) -> None:
        error = np.nan if self.better is None else self.better.objective - self.iterate.objective
        passes.record(self.iterate, error, verdict, self.half_width)

    def __getstate__(self) -> dict[str, Any]:
        """Of what is cached, only the results."""
        kept = "found", "better", "change", "certificate", "half_width"
        return {name: value for name, value in vars(self).items() if name in kept}


def from_richer(found: Assessed, better: Iterate, named: dict[str, float]) -> Change:
    """With two more points in each element the error is far smaller, so the change is the error.

    `named` has the changes in the user's expressions.
    """
    allowance = found.allowance
    ratios = allowance.excess(found.iterate, found.estimate.enriched, better)
    variables = {name: ratio * np.sqrt(allowance.tol) for name, ratio in ratios.items()}
    return Change(abs(better.objective - found.iterate.objective), variables, named)


def from_coarser(found: Assessed, before: Candidate, named: dict[str, float]) -> Change:
    """A junction inside an element moves with the mesh, so trajectories count in the mean."""
    iterate, old, scales = found.iterate, before.iterate, found.scales
    constants, known = iterate.conditions.model.constants, iterate.conditions.model.known_count
    moves = (np.abs(iterate.constants - old.constants) / scales.constants)[known:]
    variables = {repr(constants[known + int(k)].name()): moves[k] for k in np.argsort(moves)[-1:]}
    for k, (flow, path) in enumerate(zip(iterate.flows, old.paths, strict=True)):
        new, mesh, nx = flow.path, flow.path.mesh, flow.h.nx
        places = path.mesh.locate(mesh.segment_of_point, mesh.tau * (1 - 1e-12))
        weights = new.point_weights / (new.duration or 1)
        y = new.y(mesh.element_of_point, mesh.local)
        sizes = np.maximum(scales.point(k, nx)[: 2 * nx], np.abs(y).max(axis=0))
        means = weights @ np.abs(y - path.y(*places)) / sizes
        for name, mean in zip(trajectory_names(flow.h.phase), means.tolist(), strict=True):
            variables[name] = max(mean, variables.get(name, 0))
    vague = max(vagueness(iterate, scales, k, found.tol).max() for k in range(len(old.paths)))
    change = abs(iterate.objective - old.objective)
    return Change(change, variables, named, before.half_width, float(vague))
