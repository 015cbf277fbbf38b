"""What a tolerance allows of each quantity, and how two solutions compare against that."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import ROUNDING, Floats, largest
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._problem.model import PhaseModel
from .estimate import Estimate

# Estimates are not bounds, so they must come within this share of what is allowed.
_SAFETY = 0.5

# The values of the expressions in `accurate`, and the sizes of their terms.
Quantities = Callable[[Iterate], list[tuple[Floats, float]]]


@dataclass(frozen=True, eq=False)
class Allowance:
    """Absolute errors allowed in the objective, in each phase's y, and in constants and times."""

    tol: float
    objective: float
    y: list[Floats]
    values: Floats

    @classmethod
    def of(cls, iterate: Iterate, scales: Scales, nominal: Scales, tol: float) -> "Allowance":
        size = abs(iterate.objective)
        floor = ROUNDING * max(scales.cost, size)
        tol = max(tol, ROUNDING)
        # What should be zero throughout is held against its nominal size.
        least = float(np.clip(tol, 1e-12, 1e-8))
        y = []
        for k, flow in enumerate(iterate.flows):
            nx, path = flow.h.nx, flow.path
            reached = np.maximum(
                np.abs(path.nodes).max(axis=0), np.abs(path.points[:, : 2 * nx]).max(axis=0)
            )
            typical = np.maximum(scales.point(k, nx), nominal.point(k, nx))[: 2 * nx]
            y.append(_SAFETY * np.maximum(np.sqrt(tol) * reached, least * typical))
        boundary = iterate.boundary
        unknown = scales.boundary_variables(iterate)[boundary.states.numel() :]
        values = _SAFETY * np.sqrt(tol) * np.append(np.ones(boundary.known_count), unknown)
        return cls(tol, max(_SAFETY * tol * size, floor), y, values)

    def defects(self, estimate: Estimate) -> list[Floats]:
        """Each element's defect, as a multiple of what is allowed."""
        return [
            (local.defect / y).max(axis=1) for local, y in zip(estimate.phases, self.y, strict=True)
        ]

    def excess(self, iterate: Iterate, on_finer: Iterate, better: Iterate) -> dict[str, float]:
        """By name, how far the better solution on the finer mesh differs, over what is allowed."""
        moves = np.abs(better.values - iterate.values) / self.values
        name = iterate.boundary.constants[int(moves.argmax())].name()
        ratios = {"a junction's time" if name.startswith("junction") else repr(name): moves.max()}
        for flow, new, y in zip(on_finer.flows, better.paths, self.y, strict=True):
            changes = [new.nodes - flow.path.nodes, (new.points - flow.path.points)[:, : len(y)]]
            moves = np.abs(np.vstack(changes)).max(axis=0) / y
            for name, ratio in zip(trajectory_names(flow.h.phase), moves, strict=True):
                ratios[name] = np.maximum(ratio, ratios.get(name, 0))
        return ratios

    def named(
        self, iterate: Iterate, better: Iterate, quantities: Quantities | None
    ) -> dict[str, float]:
        """How much the expressions in `accurate` differ, against their sizes, with a margin."""
        pairs = zip(quantities(iterate), quantities(better), strict=True) if quantities else ()
        found = {}
        for k, ((old, _), (new, terms)) in enumerate(pairs, start=1):
            allowed = max(_SAFETY * self.tol * largest(new), ROUNDING * terms, np.finfo(float).tiny)
            found[f"expression {k} of accurate="] = self.tol * largest(new - old) / allowed
        return found


def trajectory_names(phase: PhaseModel) -> list[str]:
    """Of [x, λ], in words."""
    states = [repr(name) for name in phase.state_names]
    return states + [f"the costate of {name}" for name in states]
