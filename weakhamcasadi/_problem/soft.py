"""Path constraints that may be exceeded at a price."""

import casadi as ca

from .._kernels import column
from .model import Rows


def softened(rows: Rows, running: ca.SX, u: ca.SX, name: str) -> tuple[Rows, ca.SX, ca.SX]:
    """Each soft row g becomes g - s, with a new control s that costs weight s² / 2.

    s needs no bound: it equals the row's multiplier over the weight, so it is 0 off the limit.
    """
    weights = {k: own._soft for k, own in enumerate(rows.owners) if own is not None and own._soft}
    if not weights:
        return rows, running, u
    stated, excess = list(rows.stated), ca.SX.sym(f"{name}.excess", len(weights))
    for (k, weight), s in zip(weights.items(), excess.nonzeros(), strict=True):
        stated[k] = stated[k]._replace(g=stated[k].g - s, label=f"{stated[k]}, softly")
        running = running + weight * s**2 / 2
    return Rows(stated, rows.owners), running, column([u, excess])
