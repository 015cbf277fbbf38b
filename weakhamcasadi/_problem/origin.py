"""Moves the origin of a model's times to its horizon, where that lies far from 0."""

import math
from dataclasses import fields, is_dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .clock import Clock
from .expressions import keys
from .model import Model, PhaseModel, Variable
from .relations import Row
from .times import Free, Time

# Times up to this many horizons from the origin lose two digits, and keep fourteen.
_NEAR = 64
# The fields of a model that list symbols or are converted apart. Any other SX is an expression.
_NO_EXPRESSIONS = {"t", "q", "constants", "declared", "times", "variables", "phases", "clock"}


def origin_for(model: Model, constants: Floats) -> float:
    """0 for a horizon near there. `constants` are those of the model, whose own origin is 0.

    A start that can change is rounded, so that the model serves for the nearby starts too.
    """
    ends = constants[[k for phase in model.phases for k in (phase.t0_index, phase.tf_index)]]
    start, span = float(ends[0]), float(np.ptp(ends))
    if not math.inf > abs(start) / _NEAR > span > 0:
        return 0.0
    step = 2.0 ** math.floor(math.log2(_NEAR * span))
    return start if model.times[0].fixed is not None else step * round(start / step)


def measured_from(model: Model, origin: float) -> Model:
    """The same model, with each symbol that is a time standing for that time less `origin`."""
    if not origin:
        return model
    clock = Clock(
        origin, _time_keys(model), frozenset(keys(model.constants)[: model.parameter_count])
    )
    times = _times(model, clock)
    fixed = {time.symbol.element_hash(): time.fixed for time in times}
    phases = []
    for phase in model.phases:
        start, end = (
            fixed[model.constants[k].element_hash()] for k in (phase.t0_index, phase.tf_index)
        )
        stops = _stops(phase, origin, start, end)
        phases.append(replace(_rewritten(phase, clock), stops=stops, clock=clock))
    variables = {
        key: Variable(symbol, lower - clock.origin_of(key), upper - clock.origin_of(key))
        for key, (symbol, lower, upper) in model.variables.items()
    }
    return replace(
        _rewritten(model, clock), phases=phases, variables=variables, times=times, clock=clock
    )


def _time_keys(model: Model) -> frozenset[int]:
    """Each phase's t, ends and moving knots, and the variables that were given as times."""
    constants = keys(model.constants)
    found = {phase.t.element_hash() for phase in model.phases}
    found |= {constants[k] for phase in model.phases for k in phase.stop_index.tolist()}
    for time in model.times:
        found.add(time.symbol.element_hash())
        if time.origin is None and isinstance(time.value, ca.SX):
            found |= {time.value.element_hash()} & model.variables.keys()
    return frozenset(found)


def _times(model: Model, clock: Clock) -> tuple[Time, ...]:
    moved: dict[Time | None, Time | None] = {None: None}
    times = []
    for time in model.times:
        # A duration is the same from any origin.
        value, shift = time.value, clock.origin if time.origin is None else 0.0
        if isinstance(value, Free):
            value = Free(value.guess - shift, value.lower - shift, value.upper - shift)
        else:
            value = clock.rewritten(value - shift) if isinstance(value, ca.SX) else value - shift
        times.append(Time(time.symbol, value, moved[time.origin]))
        moved[time] = times[-1]
    return tuple(times)


def _stops(phase: PhaseModel, origin: float, start: float | None, end: float | None) -> list[float]:
    """`start` and `end` are measured from the origin, and None unless they are plain numbers."""
    if phase.stop_index.size:
        return phase.stops  # which are fractions
    stops = np.array(phase.stops) - origin
    for state in np.unique(phase.restarts[:, 1]) if start is not None and end is not None else ():
        # The user's times have rounded the knots of a hold on equal intervals.
        knots = phase.restarts[phase.restarts[:, 1] == state, 0] - 1
        even = np.linspace(start or 0.0, end or 0.0, len(knots) + 2)[1:-1]
        if (np.abs(stops[knots] - even) <= np.spacing(np.abs(origin + even))).all():
            stops[knots] = even
    return list(stops.tolist())


def _rewritten(part: Any, clock: Clock) -> Any:
    """A model or a part of one, with every expression in it rewritten."""
    if isinstance(part, ca.SX):
        return clock.rewritten(part)
    if isinstance(part, Row):  # whose words stay the user's
        return part._replace(g=clock.rewritten(part.g), label=part.label or (part.g, ca.SX(0)))
    if is_dataclass(part) and not isinstance(part, type):
        names = [field.name for field in fields(part) if field.name not in _NO_EXPRESSIONS]
        return replace(part, **{name: _rewritten(getattr(part, name), clock) for name in names})
    if isinstance(part, list | tuple):
        members = [_rewritten(member, clock) for member in part]
        return type(part)(*members) if hasattr(part, "_fields") else type(part)(members)
    return part
