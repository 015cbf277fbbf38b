"""Tells where a model can hide a narrow feature between the samples of a panel.

Polynomials hide nothing. A bump, a gate or a step needs an exponential, a quotient, an angle or a
branch, and shows in the argument of that operation, which is broad where the result is narrow. So
those arguments are watched, and a panel over which one moves too far is cut up.
"""

import casadi as ca
import numpy as np

from .._arrays import Floats, Mask
from .._kernels import column, dependence, function_of
from .._problem.branches import Branches

_SATURATING = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ERF}
_PERIODIC = {ca.OP_SIN, ca.OP_COS, ca.OP_TAN}
_DIVIDING = {ca.OP_DIV, ca.OP_INV, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_ATAN, ca.OP_ATAN2}
# Seven Lobatto points follow an exponential or a sine over this much of its argument, and a
# quotient over this ratio of its denominator.
_SPREAD, _RATIO = 4.0, 8.0
# Beyond this argument an exponential is 0 or infinite, to rounding.
_SATURATED = 36.0
# A denominator this many times its least value leaves nothing of the quotient.
_DWARFED = 1e12
# A switching function this close to zero, against its largest size, may be on either side.
_ON_THE_KINK = 1e-9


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
            elif (denominator := _denominator(operations[k], nodes[k])) is not None:
                denominators.append(denominator)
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

    def unresolved(self, table: Floats) -> Mask:
        """Which panels may hide something, from `watched` as (panels, samples, entries)."""
        _, switching, exponents, angles, denominators = np.split(table, self._splits, axis=2)
        hiding = [np.ptp(angles, axis=1) > _SPREAD]
        if exponents.size:
            top, bottom = peaks(exponents), -peaks(-exponents)
            hiding.append((top - bottom > _SPREAD) & (top > -_SATURATED) & (bottom < _SATURATED))
        if denominators.size:
            sizes = np.abs(denominators)
            least, most = -peaks(-sizes), sizes.max(axis=1)
            matters = least < _DWARFED * np.fmin.reduce(sizes, axis=(0, 1))
            hiding.append((most > _RATIO * least) & matters & np.isfinite(most))
        if switching.size:
            flags = self.flags(table)
            changes = np.count_nonzero(np.diff(flags, axis=1), axis=(1, 2))
            inner = switching[:, 1:-1] * np.where(flags[:, 1:-1], 1, -1)
            grazes = (peaks(inner) > 0) & (inner.max(axis=1) < 0) & ~self._branches.counts
            hiding += [changes[:, None] > 1, grazes]
        return np.asarray(np.hstack(hiding).any(axis=1))


_WATCHED = _SATURATING | _PERIODIC | _DIVIDING | {ca.OP_CALL}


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


def _denominator(operation: int, node: ca.SX) -> ca.SX | None:
    """What the operation, or its derivative, divides by."""
    first = node.dep(0)
    if operation == ca.OP_INV:
        return first
    if operation == ca.OP_ATAN:
        return 1 + first**2
    second = node.dep(1)
    if operation == ca.OP_DIV:
        return None if second.is_constant() else second
    if operation == ca.OP_ATAN2:
        return first**2 + second**2
    return None if second.is_constant() and float(second) > 0 else node
