"""Keeps the controls that a resolver hands out within their hard bounds, whatever the iterate."""

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._kernels import column, evaluate, function_of, take
from .._problem.bounds import SimpleBounds
from .._problem.expressions import keys, symbols_in
from .._problem.model import Model, PhaseModel


class ControlLimits:
    """For each phase, a function from [controls, t, known constants] to the clipped controls.

    A bound is a stated inequality that is linear in one control, and else holds only parameters
    and time. Soft constraints are none.
    """

    def __init__(self, model: Model) -> None:
        known = take(model.constants, range(model.known_count))
        self.functions = [_clipping(phase, known) for phase in model.phases]

    def __call__(self, phase: int, controls: Floats, t: float, known: Floats) -> Floats:
        return evaluate(self.functions[phase], np.concatenate([controls, [t], known])[None])[0]


def _clipping(phase: PhaseModel, known: ca.SX) -> ca.Function:
    u, rows = phase.declared.u, phase.stated.rows
    inputs = column([u, phase.t, known])
    given = set(keys(inputs))
    plain = np.array([symbols_in(row.g).keys() <= given for row in rows.stated], dtype=bool)
    clipped = ca.SX(u)
    for row, control, slope in zip(
        *SimpleBounds.among(rows.g, plain & ~rows.equality, u, ca.SX(0, 1)), strict=True
    ):
        g, j = rows.stated[row].g, int(control)
        limit = -ca.substitute(g, u[j], ca.SX(0)) / slope
        clipped[j] = (ca.fmin if slope > 0 else ca.fmax)(clipped[j], limit)
    return function_of(inputs, clipped)
