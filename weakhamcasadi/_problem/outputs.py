"""Limits on algebraic variables that the states alone determine.

Such a limit is a state constraint: no control can keep it at once, and its multiplier has point
masses. It is treated as one only if it is written in the states, so the variables are put in.
"""

import casadi as ca
import numpy as np

from .._arrays import Mask
from .._kernels import column, dependence, take
from .branches import flagged
from .expressions import keys, symbols_in
from .model import Rows
from .operations import nodes_of


def in_states(rows: Rows, z: ca.SX, states: ca.SX, controls: ca.SX) -> Rows:
    """`controls` includes z. The algebraic equations stay, and still give z its values."""
    if not z.numel():
        return rows
    limits = np.flatnonzero(~rows.equality & dependence(rows.g, z).any(axis=1))
    if not limits.size:
        return rows
    defining = rows.where(lambda owner: owner is None)
    equations, g = (
        take(defining.g, np.flatnonzero(defining.equality)),
        ca.densify(take(rows.g, limits)),
    )
    is_algebraic = np.isin(keys(controls), keys(z))
    while (found := _explicit(equations, controls, is_algebraic)) is not None:
        rest, symbols, formulas = found
        equations, g = (ca.substitute(part, symbols, formulas) for part in (rest, g))
    stated, free, moving = list(rows.stated), set(keys(controls)), set(keys(states))
    for k, substituted in zip(limits.tolist(), g.nonzeros(), strict=True):
        if free.isdisjoint(symbols_in(substituted)) and _moves_with(substituted, moving):
            stated[k] = stated[k]._replace(g=substituted, label=str(stated[k]))
    return Rows(stated, rows.owners)


def _moves_with(g: ca.SX, states: set[int]) -> bool:
    """A clipped output, such as fmax(x, 0), can lie on its limit with no slope for an arc."""
    clips = column(nodes_of(g, {ca.OP_FMAX, ca.OP_FMIN}))
    return not states.isdisjoint(symbols_in(g)) and states.isdisjoint(symbols_in(clips))


def _explicit(
    equations: ca.SX, controls: ca.SX, is_algebraic: Mask
) -> tuple[ca.SX, ca.SX, ca.SX] | None:
    """The other equations, and each variable that one alone is linear in, with its formula."""
    uses, solved, formulas = dependence(equations, controls), dict[int, int](), []
    for row in np.flatnonzero(uses.sum(axis=1) == 1).tolist():
        place, g = int(uses[row].argmax()), equations[row]
        if is_algebraic[place] and place not in solved and _is_linear(g, controls):
            solved[place], z = row, controls[place]
            formulas.append(-ca.substitute(g, z, ca.SX(0)) / ca.jacobian(g, z))
    if not solved:
        return None
    rest = np.setdiff1d(np.arange(len(uses)), list(solved.values()))
    return take(equations, rest), take(controls, list(solved)), column(formulas)


def _is_linear(g: ca.SX, controls: ca.SX) -> bool:
    """A step in a control has no slope, and so has to be looked for."""
    nothing = ca.SX(0, 1)
    return ca.is_linear(g, controls) and not flagged(g, nothing, controls, nothing)[1].rough
