"""Finds the inequalities that merely bound one variable."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices, Mask
from .._kernels import column


class SimpleBounds(NamedTuple):
    """Inequalities of the form slope * variable + offset <= 0, with a known offset."""

    rows: Indices
    variables: Indices
    slopes: Floats

    @classmethod
    def among(cls, g: ca.SX, candidates: Mask, variables: ca.SX, others: ca.SX) -> "SimpleBounds":
        """Those candidates that are linear in one variable and free of the `others`."""
        found = []
        if candidates.any():
            jacobian = ca.jacobian(g, column([variables, others]))
            rows, columns = jacobian.sparsity().get_triplet()
            single = candidates & (np.bincount(rows, minlength=len(candidates)) == 1)
            count = variables.numel()
            for row, variable, slope in zip(rows, columns, jacobian.nonzeros(), strict=True):
                if single[row] and variable < count and slope.is_constant():
                    found.append((row, variable, float(slope)))
        table = np.array(found).reshape(-1, 3)
        return cls(table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2])
