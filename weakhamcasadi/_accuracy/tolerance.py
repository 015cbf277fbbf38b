"""What a tolerance allows of each quantity, and how two solutions compare against that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import EPSILON, Floats, largest
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .estimate import Estimate

# The objective is a sum of terms as large as the cost's scale, and no more exact than this.
ROUNDING = 40 * EPSILON
# An objective below this share of the cost's scale is held to the floor of rounding instead.
_NEAR_ZERO = 1e-4
# Estimates are not bounds, so they must come within this share of what is allowed.
_SAFETY = 0.5

# The values of the expressions in `accurate`, and the sizes of their terms.
Quantities = Callable[[Iterate], list[tuple[Floats, float]]]


class Excess(NamedTuple):
    """Errors as multiples of what is allowed, so that at most 1 passes."""

    objective: float
    trajectories: float
    quantities: float


@dataclass(frozen=True, eq=False)
class Allowance:
    """Absolute errors allowed in the objective, in each phase's y, and in constants and times."""

    tol: float
    objective: float
    y: list[Floats]
    values: Floats
    # Whether the tolerance asks for more than rounding leaves.
    beyond_rounding: bool

    @classmethod
    def of(cls, iterate: Iterate, scales: Scales, nominal: Scales, tol: float) -> "Allowance":
        size = abs(iterate.objective)
        floor = ROUNDING * max(scales.cost, size)
        beyond = tol * size < floor and (size > _NEAR_ZERO * scales.cost or tol < ROUNDING)
        tol = max(tol, ROUNDING)
        # What should be zero throughout is held against its nominal size.
        least = float(np.clip(tol, 1e-12, 1e-8))
        y = []
        for k, flow in enumerate(iterate.flows):
            nx, path = flow.h.nx, flow.path
            own = np.maximum(
                np.abs(path.nodes).max(axis=0), np.abs(path.points[:, : 2 * nx]).max(axis=0)
            )
            typical = np.maximum(scales.point(k, nx), nominal.point(k, nx))[: 2 * nx]
            y.append(_SAFETY * np.maximum(np.sqrt(tol) * own, least * typical))
        boundary = iterate.boundary
        unknown = scales.boundary_variables(iterate)[boundary.states.numel() :]
        values = _SAFETY * np.sqrt(tol) * np.append(np.ones(boundary.known_count), unknown)
        return cls(tol, max(_SAFETY * tol * size, floor), y, values, beyond)

    def defects(self, estimate: Estimate) -> list[Floats]:
        """Each element's defect, as a multiple of what is allowed."""
        return [
            (local.defect / y).max(axis=1) for local, y in zip(estimate.phases, self.y, strict=True)
        ]

    def excess(
        self, iterate: Iterate, on_finer: Iterate, better: Iterate, quantities: Quantities | None
    ) -> Excess:
        """Of an iterate, given also on a finer mesh, against the better solution on that mesh."""
        ratios = [largest((better.values - iterate.values) / self.values)]
        for old, new, y in zip(on_finer.paths, better.paths, self.y, strict=True):
            ratios += [
                largest((new.nodes - old.nodes) / y),
                largest((new.points - old.points)[:, : len(y)] / y),
            ]
        named = 0.0
        for (old_value, _), (value, terms) in (
            zip(quantities(iterate), quantities(better), strict=True) if quantities else ()
        ):
            allowed = max(
                _SAFETY * self.tol * largest(value), ROUNDING * terms, np.finfo(float).tiny
            )
            named = max(named, largest(value - old_value) / allowed)
        objective = abs(better.objective - iterate.objective) / self.objective
        return Excess(*np.nan_to_num([objective, np.max(ratios), named], nan=np.inf).tolist())
