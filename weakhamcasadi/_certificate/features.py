"""Tells where a model can hide a narrow feature between the samples of a panel.

Polynomials of low degree hide nothing. A bump, a gate or a step needs an exponential, a quotient, a
root, an angle or a branch, and shows in the argument of that operation, which is broad where the
result is narrow. So those arguments are watched, and a panel over which one moves too far is cut.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from .._arrays import ROUNDING, Floats, Mask
from .._kernels import column, dependence, function_of
from .._problem.branches import Branches

_SATURATING = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ERF, ca.OP_SINH, ca.OP_COSH}
_PERIODIC = {ca.OP_SIN, ca.OP_COS, ca.OP_TAN}
_POWERS = {ca.OP_POW, ca.OP_CONSTPOW}
# What each of these, or its derivative, divides by.
_DENOMINATORS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_DIV: lambda _, b: b,
    **dict.fromkeys([ca.OP_INV, ca.OP_SQRT, ca.OP_LOG], lambda a: a),
    ca.OP_LOG1P: lambda a: 1 + a,
    **dict.fromkeys([ca.OP_ATAN, ca.OP_ASINH], lambda a: 1 + a**2),
    **dict.fromkeys([ca.OP_ATAN2, ca.OP_HYPOT], lambda a, b: a**2 + b**2),
}
# CasADi multiplies out whole powers up to this. A higher one is as steep as an exponential.
_HIGH_POWER = 100
# Seven Lobatto points follow an exponential or a sine over this much of its argument, and a
# quotient over this ratio of its denominator.
_SPREAD, _RATIO = 4.0, 8.0
# Beyond this argument an exponential is 0 or infinite, to rounding.
_SATURATED = 36.0
# A denominator this many times its least value leaves nothing of the quotient.
_DWARFED = 1e12
# A switching function this close to zero, against its largest size, may be on either side.
_ON_THE_KINK = 1e-9
# Quadrature errs over a kink about as much as the element does that it is to judge. So a panel may
# hold one only if it covers less than this share of its element.
_KINKED_SHARE = 0.1
# Between seven Lobatto points, even the tip of |t| goes beyond them by less than this share of
# their range.
_OVERSHOOT = 0.3
# Against its range over a panel, a switching function this small at an end has its kink there.
_AT_THE_END = 1e-6


class Features:
    """`watched` gives [flags, switching functions, exponents, angles, denominators], or is None."""

    def __init__(self, values: ca.Function, inputs: ca.SX, branches: Branches) -> None:
        operations = [values.instruction_id(k) for k in range(values.n_instructions())]
        # What a called function does is unknown, so only a dense sample can tell.
        self.is_opaque = False
        self._branches, self._inputs = branches, inputs
        exponents, self._angles, denominators = [], [], []
        places = [k for k, op in enumerate(operations) if op in _WATCHED]
        nodes = values.instructions_sx() if places else []
        for k in places:
            if operations[k] == ca.OP_CALL:
                self.is_opaque |= "Interpolant" not in nodes[k].which_function().class_name()
            elif operations[k] in _SATURATING:
                exponents.append(nodes[k].dep(0))
            elif operations[k] in _PERIODIC:
                self._angles.append(nodes[k].dep(0))
            elif operations[k] in _POWERS:
                base, power = nodes[k].dep(0), nodes[k].dep(1)
                if not power.is_constant():
                    exponents.append(power * ca.log(base))
                elif abs(float(power)) > _HIGH_POWER:
                    exponents.append(power * (base**2 - 1) / 2)
                if not power.is_constant() or float(power) < 1:
                    denominators.append(base)
            else:
                arguments = map(nodes[k].dep, range(nodes[k].n_dep()))
                denominators.append(_DENOMINATORS[operations[k]](*arguments))
        denominators = [entry for entry in denominators if not entry.is_constant()]
        parts = [branches.taken, branches.switching, *exponents, *self._angles, *denominators]
        self._splits = np.cumsum([len(branches)] * 2 + [len(exponents), len(self._angles)])
        watched = column(parts)
        self.watched = function_of(inputs, watched) if watched.numel() else None

    def angles(self, symbols: ca.SX) -> Mask:
        """Which of these enter a sine, a cosine or a tangent."""
        return np.asarray(dependence(column(self._angles), symbols).any(axis=0))

    def flags(self, table: Floats) -> Floats:
        """The branches at each sample. A panel's end that lies on a kink is on the panel's side."""
        flags, switching = np.split(table, self._splits[:2], axis=2)[:2]
        distance = np.abs(switching - np.where(self._branches.counts, np.rint(switching), 0))
        largest = np.fmax.reduce(np.abs(switching), axis=(0, 1))
        on_kink = (distance[:, [0, -1]] <= _ON_THE_KINK * largest).any(axis=2, keepdims=True)
        flags = flags.copy()
        flags[:, [0, -1]] = np.where(on_kink, flags[:, [1, -2]], flags[:, [0, -1]])
        return flags

    def unresolved(self, table: Floats, shares: Floats) -> Mask:
        """Which panels may hide something, from `watched` as (panels, samples, entries).

        `shares` is how much of its element each panel covers.
        """
        _, switching, exponents, angles, denominators = np.split(table, self._splits, axis=2)
        hiding = [np.ptp(angles, axis=1) > _SPREAD]
        if exponents.size:
            spread, nearest = np.ptp(exponents, axis=1), _from_zero(exponents)
            hiding.append((spread > _SPREAD) & (nearest < _SATURATED + _OVERSHOOT * spread))
        if denominators.size:
            sizes = np.abs(denominators)
            least, most = -peaks(-sizes), sizes.max(axis=1)
            matters = least < _DWARFED * np.fmin.reduce(sizes, axis=(0, 1))
            hiding.append((most > _RATIO * least) & matters & np.isfinite(most))
        if switching.size:
            flags = self.flags(table)
            changes = np.count_nonzero(np.diff(flags, axis=1), axis=(1, 2))
            hiding.append((changes > (shares < _KINKED_SHARE))[:, None])
            hiding.append(_may_cross(switching[..., ~self._branches.counts]))
        return np.asarray(np.hstack(hiding).any(axis=1))


_WATCHED = _SATURATING | _PERIODIC | _POWERS | _DENOMINATORS.keys() | {ca.OP_CALL}


def _from_zero(values: Floats) -> Floats:
    """How far their range along axis 1 is from 0. It is negative if it holds 0."""
    found: Floats = np.maximum(values.min(axis=1), -values.max(axis=1))
    return found


def _may_cross(switching: Floats) -> Mask:
    """Where a switching function keeps its sign at the samples, but may not between them."""
    spread, nearest = np.ptp(switching, axis=1), _from_zero(switching)
    is_moving = spread > ROUNDING * np.fmax.reduce(np.abs(switching), axis=(0, 1))
    is_near = (_AT_THE_END * spread < nearest) & (nearest < _OVERSHOOT * spread)
    return np.asarray(is_moving & is_near)


def peaks(values: Floats) -> Floats:
    """The largest value along axis 1, with each crest taken at the top of its parabola.

    Lobatto points are evenly spaced in an angle, in which the parabolas are drawn.
    """
    before, middle, after = values[:, :-2], values[:, 1:-1], values[:, 2:]
    bend = 2 * middle - before - after
    crest = (middle >= before) & (middle >= after) & (bend > 0)
    tops = middle + np.where(crest, (after - before) ** 2 / (8 * np.where(crest, bend, 1)), 0)
    found: Floats = np.maximum(tops.max(axis=1), np.maximum(values[:, 0], values[:, -1]))
    return found
