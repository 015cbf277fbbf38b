"""A solution with the quick estimates that steer its refinement."""

from dataclasses import dataclass
from functools import cached_property

from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .estimate import Estimate, estimate
from .tolerance import Allowance

# Rounding, magnified by the conditioning, in quantities of size 1 between the points.
_LEAST_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Assessed:
    """A solution with its error estimates and what the tolerance allows of them."""

    iterate: Iterate
    scales: Scales
    nominal: Scales
    tol: float

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.iterate, self.scales)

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
        defect = max(float(ratios.max()) for ratios in self.allowance.defects(self.estimate))
        return max(self.estimate.curable / self.allowance.objective, min(defect, 1e100) ** 2)
