"""Which path constraints IPOPT is given at each point, where a phase has very many.

No more of them can bind independently at one point than it has variables. So a minimum under the
nearest few is sought first. If it keeps the others too, it is a minimum under all, with multipliers
of zero on those. If not, the nearest few to it are added. This is constraint generation.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import Mask
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales

# Rows added at a point in each round, for each of its variables: one on either side.
_ROWS_PER_VARIABLE = 2
# A solve takes about this many rounds. With fewer rows than they add, it is quicker with all.
_USUAL_ROUNDS = 4
# By then the rounds have cost about what all the rows do.
_MOST_ROUNDS = 8


class WorkingSet:
    """`rows` has a mask (points, g) for each phase. Simple bounds are never rows."""

    def __init__(self, iterate: Iterate, scales: Scales) -> None:
        self._scales, self._all, self._rounds = scales, general_rows(iterate), 0
        self._counts = [_ROWS_PER_VARIABLE * (f.h.nx + f.h.nu) for f in iterate.flows]
        self.rows = [mask.copy() for mask in self._all]
        for flow, mask, count in zip(iterate.flows, self.rows, self._counts, strict=True):
            if mask[0, flow.h.inequalities].sum() > _USUAL_ROUNDS * count:
                mask[:, flow.h.inequalities] = False
        self._add_nearest(iterate)

    def grows(self, found: Iterate, failed: bool) -> bool:
        """Whether rows were added, so that the solve has to be repeated.

        A failure may be for want of any row, such as one that bounds the problem.
        """
        left_out = list(self._left_out())
        if not left_out or not (failed or self._is_violated(found, left_out)):
            return False
        self._rounds += 1
        if failed or self._rounds >= _MOST_ROUNDS:
            self.rows = self._all
        else:
            self._add_nearest(found)
        return True

    def _left_out(self) -> Iterator[tuple[int, Mask]]:
        for phase, (every, given) in enumerate(zip(self._all, self.rows, strict=True)):
            if (mask := every & ~given).any():
                yield phase, mask

    def _is_violated(self, found: Iterate, left_out: list[tuple[int, Mask]]) -> bool:
        return not all((found.flows[phase].g[mask] <= 0).all() for phase, mask in left_out)

    def _add_nearest(self, iterate: Iterate) -> None:
        for phase, mask in self._left_out():
            scaled = iterate.flows[phase].g / self._scales.g[phase]
            # Shuffled, so that rows which are equally near do not all come from one side.
            order = np.random.default_rng(0).permutation(mask.shape[1])
            distance = np.where(mask, np.nan_to_num(-scaled, nan=-np.inf), np.inf)[:, order]
            nearest = order[np.argsort(distance, axis=1, kind="stable")[:, : self._counts[phase]]]
            np.put_along_axis(self.rows[phase], nearest, True, axis=1)
            self.rows[phase] &= self._all[phase]


def general_rows(iterate: Iterate) -> list[Mask]:
    """For each phase, (points, g): the path constraints that are not simple bounds."""
    masks = [np.ones((f.path.mesh.point_count, f.h.ng), dtype=bool) for f in iterate.flows]
    for flow, mask in zip(iterate.flows, masks, strict=True):
        mask[:, flow.h.bounds.rows] = False
    return masks
