"""Path constraints that may be exceeded at a price."""

import casadi as ca

from .._kernels import column
from .model import Rows
from .relations import Constraint


def softened(rows: Rows, running: ca.SX, u: ca.SX, name: str) -> tuple[Rows, ca.SX, ca.SX]:
    """Each soft row g becomes g - s, with a new control s that costs weight s² / 2.

    s needs no bound: it equals the row's multiplier over the weight, so it is 0 off the limit.
    Rows that were split from one relation share their s.
    """
    relations: dict[tuple[Constraint, int, float], list[int]] = {}
    for k, (row, owner) in enumerate(zip(rows.stated, rows.owners, strict=True)):
        if owner is not None and owner._soft:
            relations.setdefault((owner, row.entry, row.sign), []).append(k)
    if not relations:
        return rows, running, u
    stated, excess = list(rows.stated), ca.SX.sym(f"{name}.excess", len(relations))
    for ((owner, _, _), places), s in zip(relations.items(), excess.nonzeros(), strict=True):
        for k in places:
            stated[k] = stated[k]._replace(g=stated[k].g - s, label=f"{stated[k]}, softly")
        running = running + owner._soft * s**2 / 2
    return Rows(stated, rows.owners), running, column([u, excess])
