"""A nonlinear program with its derivatives, as IPOPT and the interior-point Newton both take it.

The Lagrangian is f + on_rows · g + on_bounds · z. So a multiplier is positive at an upper limit
and negative at a lower one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from .._arrays import Floats


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize f subject to row_lower <= g <= row_upper and lower <= z <= upper."""

    z: ca.MX
    f: ca.MX
    g: ca.MX
    gradient: ca.MX
    jacobian: ca.MX
    # The upper triangle of the Hessian of weights · [f, g].
    weights: tuple[ca.MX, ca.MX]
    hessian: ca.MX
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats | float = 0.0


class DualValues(NamedTuple):
    """The multipliers of a program: one for each row of g, and one for each unknown's bounds."""

    on_rows: Floats
    on_bounds: Floats
