"""Constraints that may be exceeded at a price: an excess s costs linear s + quadratic s² / 2."""

from typing import NamedTuple

import casadi as ca

from .._kernels import column
from .model import Rows
from .relations import Constraint, Row


class Softened(NamedTuple):
    rows: Rows
    cost: ca.SX
    # The new unknowns: controls on a path, and constants elsewhere.
    excess: ca.SX


def softened(rows: Rows, name: str) -> Softened:
    """Each soft row g becomes g - s. Rows that were split from one relation share their s.

    With a quadratic weight alone, s needs no bound: it equals the row's multiplier over the weight,
    so it is 0 off the limit. A linear weight needs s >= 0, and so two for an equality.
    """
    relations: dict[tuple[Constraint, int, float], list[int]] = {}
    for k, (row, owner) in enumerate(zip(rows.stated, rows.owners, strict=True)):
        if owner is not None and owner._soft:
            relations.setdefault((owner, row.entry, row.sign), []).append(k)
    if not relations:
        return Softened(rows, ca.SX(0), ca.SX(0, 1))
    stated, cost, excess, signs = list(rows.stated), ca.SX(0), list[ca.SX](), []
    for (owner, _, _), places in relations.items():
        assert owner._soft is not None
        (linear, quadratic), first = owner._soft, stated[places[0]]
        for side in (1, -1) if linear and first.equality else (1,):
            excess.append(s := ca.SX.sym(f"{name}_{len(excess)}"))
            cost += linear * s + quadratic * s**2 / 2
            if linear:
                signs.append(
                    Row(-s, False, label=f"the excess over {first} >= 0", is_auxiliary=True)
                )
            for k in places:
                g = stated[k].g - side * s
                stated[k] = stated[k]._replace(g=g, label=f"{rows.stated[k]}, softly")
    return Softened(Rows(stated, rows.owners).extended(signs), cost, column(excess))
