"""Turns kinks in controls, such as fabs(u), into constraints, whose junctions can then be found.

max(a, b) becomes a new control s with a <= s and b <= s. That changes nothing as long as the
optimum has s as small as it may be. It does where s costs something and helps nothing. Where s
enters the dynamics, as fuel flow does, that is only likely, and has to be checked on the solution.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._kernels import column
from .branches import Branches, flagged
from .expressions import symbols_in
from .model import Rows
from .relations import Row


class Relaxed(NamedTuple):
    # [rates, running cost, g]
    outputs: ca.SX
    branches: Branches
    rows: Rows
    u: ca.SX
    # The rows of the kinks that have to be checked.
    doubtful: list[int]


def relaxed(
    rates: ca.SX,
    running: ca.SX,
    rows: Rows,
    x: ca.SX,
    u: ca.SX,
    t: ca.SX,
    trial: dict[int, float],
    *,
    bold: bool,
) -> Relaxed | None:
    """The phase with its kinks as controls, or None if that could change its optimum."""
    stated = column([rates, running, rows.g])
    outputs, branches, kinks = flagged(stated, x, u, t, relax=True)
    sides = [(kink.symbol, side) for kink in kinks for side in kink[1:]]
    symbols, nx = column([kink.symbol for kink in kinks]), rates.numel()
    weights = ca.jacobian(column([outputs, *(side for _, side in sides)]), symbols)
    used = symbols_in(weights)
    if not used.keys() <= trial.keys():
        return None
    values = ca.DM([trial[key] for key in used])
    table = ca.evalf(ca.substitute(weights, column(list(used.values())), values)).full()
    in_dynamics, in_rows = table[:nx].any(axis=0), table[nx + 1 : stated.numel()]
    costly = (table[nx] > 0) | table[stated.numel() :].any(axis=0)
    helps = (table[nx:] < 0).any() or in_rows[rows.equality].any()
    unsure = in_dynamics | bool(used)  # a weight need not keep the sign of its trial value
    if helps or not (costly | in_dynamics).all() or (unsure.any() and not bold):
        return None
    added = [Row(side - symbol, False, label=(side, symbol)) for symbol, side in sides]
    doubtful = len(rows) + np.flatnonzero(np.repeat(unsure, 2))
    outputs = column([outputs, *(row.g for row in added)])
    return Relaxed(outputs, branches, rows.extended(added), column([u, symbols]), doubtful.tolist())
