"""Limits that the equations already hold at equality, as c >= 0 for a species that never appears.

Such a row restrains nothing, but it leaves the problem no interior and has no one multiplier, so
neither a barrier nor an arc can hold it. It is left out, and only the certificate reads it.
"""

import casadi as ca
import numpy as np

from .._kernels import column, dependence, take
from .expressions import keys, symbols_in
from .layout import Layout
from .model import Rows
from .operations import is_smooth

# By a symbol's key, the number that it equals.
Values = dict[int, float]


class RestingStates:
    """Takes the phases in turn, since a state may rest through several."""

    def __init__(self, boundary: Rows) -> None:
        self._boundary, self._before = boundary, list[tuple[Layout, Rows]]()
        self._at_ends: Values = {}

    def without_idle_limits(self, layout: Layout, rows: Rows) -> Rows:
        self._before.append((layout, rows))
        limits = np.flatnonzero(~rows.equality & _is_hard(rows))
        g = take(rows.g, limits)
        if not rows.equality.any() and dependence(g, layout.u).any(axis=1).all():
            return rows
        while self._before:
            values = self._constant_in(*self._before.pop(0))
        is_idle = [entry.is_zero() for entry in _at(g, values).nonzeros()]
        if not any(is_idle):
            return rows
        kept = np.setdiff1d(np.arange(len(rows)), limits[is_idle]).tolist()
        return Rows([rows.stated[k] for k in kept], [rows.owners[k] for k in kept])

    def _constant_in(self, layout: Layout, rows: Rows) -> Values:
        """The most states whose rates all vanish at their starting values, and what follows."""
        phase, count = layout.phase, layout.phase._x.numel()
        first, last = (take(layout.stations[k], range(count)) for k in (0, -1))
        boundary = _equations(self._boundary)
        boundary = take(boundary, np.flatnonzero(dependence(boundary, first).any(axis=1)))
        starts, states = _pinned(boundary, self._at_ends), keys(phase._x)
        resting = {k: starts[key] for k, key in enumerate(keys(first)) if key in starts}
        equations = _equations(rows)
        while True:
            values = _pinned(equations, {states[k]: value for k, value in resting.items()})
            rates = _at(take(phase._ode, list(resting)), values).nonzeros()
            moving = [k for k, rate in zip(resting, rates, strict=True) if not rate.is_zero()]
            if not moving:
                break
            for k in moving:
                del resting[k]
        self._at_ends |= {key: resting[k] for k, key in enumerate(keys(last)) if k in resting}
        return values


def _is_hard(rows: Rows) -> np.ndarray:
    return np.array([not (owner and owner._soft) for owner in rows.owners], dtype=bool)


def _equations(rows: Rows) -> ca.SX:
    return take(rows.g, np.flatnonzero(rows.equality & _is_hard(rows)))


def _at(expression: ca.SX, values: Values) -> ca.SX:
    """CasADi simplifies as it substitutes, so that a product with 0 becomes 0."""
    given = {key: symbol for key, symbol in symbols_in(expression).items() if key in values}
    numbers = ca.SX(ca.DM([values[key] for key in given]))
    found = ca.substitute(expression, column([*given.values()]), numbers) if given else expression
    return ca.densify(found)


def _pinned(equations: ca.SX, values: Values) -> Values:
    """With each symbol that an equation is then linear in, and holds alone."""
    while equations.numel():
        equations = _at(equations, values)
        symbols = column(ca.symvar(equations))
        uses = dependence(equations, symbols)
        is_single = uses.sum(axis=1) == 1
        if not is_single.any():
            break
        single, names = take(equations, np.flatnonzero(is_single)), keys(symbols)
        slopes = ca.densify(ca.jtimes(single, symbols, ca.SX.ones(len(names)))).nonzeros()
        offsets = _at(single, dict.fromkeys(names, 0.0)).nonzeros()
        # A step has no slope, and so has to be looked for.
        all_smooth, values = is_smooth(single), dict(values)
        for k, place in enumerate(uses[is_single].argmax(axis=1).tolist()):
            is_linear = slopes[k].is_constant() and not slopes[k].is_zero()
            if is_linear and offsets[k].is_constant() and (all_smooth or is_smooth(single[k])):
                values[names[place]] = -float(offsets[k]) / float(slopes[k])
        equations = take(equations, np.flatnonzero(uses.sum(axis=1) > 1))
    return values
