"""The values of a phase's simple bounds, and the room that a barrier gets beyond some of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._kernels import evaluate
from .iterate import Flow

# Of a state's size. IPOPT's own default gives every bound as much.
_ROOM = 1e-8


def path_limits(flow: Flow) -> Floats:
    """The value at which each of the phase's simple bounds holds its variable."""
    h = flow.h
    if not h.bounds.rows.size:
        return np.empty(0)
    origin = flow.arguments(np.zeros((1, h.nx + h.nu)), np.zeros(1, dtype=int), np.zeros(1))
    return -evaluate(h.action().value, origin)[0, 1 + h.nx + h.bounds.rows] / h.bounds.slopes


class Uncrossed(NamedTuple):
    """A simple bound on a state, with the signed room to give beyond it."""

    row: int
    state: int
    limit: float
    room: float


def uncrossed(flow: Flow, sizes: Floats) -> Iterator[Uncrossed]:
    """The bounds at which the state's rate would point inwards, at every point of this flow.

    A reactant that is used up, or not yet fed, lies on c >= 0 without pressing on it. That leaves
    a barrier no interior. Other controls might cross the bound, so it is never dropped. `sizes`
    are those of [x, u].
    """
    h = flow.h
    # A Callback may raise where a formula gives NaN, so it is never asked beyond a bound.
    if not (h.bounds.variables < h.nx).any() or h.has_calls:
        return
    rows, variables, slopes = h.bounds
    bounds = list(zip(rows.tolist(), variables, path_limits(flow), np.sign(slopes), strict=True))
    inside, action = flow.action_arguments.copy(), h.action().value
    for _, variable, limit, outwards in bounds:
        inside[:, variable] = (np.fmin if outwards > 0 else np.fmax)(inside[:, variable], limit)
    for row, state, limit, outwards in bounds:
        if state >= h.nx or not np.isfinite(limit):
            continue
        moved, room = inside.copy(), outwards * _ROOM * sizes[state]
        moved[:, state] = limit
        if (outwards * evaluate(action, moved)[:, 1 + state] <= 0).all():
            moved[:, state] += room
            # A root of the state has no value out there.
            if np.isfinite(evaluate(action, moved)).all():
                yield Uncrossed(row, state, limit, room)
