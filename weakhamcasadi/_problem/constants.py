"""The numbers behind a model's constants at one solve: parameters, guesses and times."""

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._errors import ProblemError
from .._kernels import evaluate, function_of
from .expressions import keys
from .model import Model
from .snapshot import Snapshot
from .times import Free


def constant_values(model: Model, snapshot: Snapshot, earlier: dict[str, float]) -> Floats:
    """`earlier` gives guesses by name, from an earlier solution, in place of the snapshot's."""
    values = unchecked_values(model, snapshot, earlier)
    text = model.clock.text
    for phase in model.phases:
        start, end = values[[phase.t0_index, phase.tf_index]]
        guessed = max(phase.t0_index, phase.tf_index) >= model.known_count
        verb = "is guessed to run" if guessed else "runs"
        span = f"Phase {phase.name!r} {verb} from {text(start)} to {text(end)}"
        if not (np.isfinite([start, end]).all() and start <= end):
            raise ProblemError(f"{span}, but a duration must be finite and not negative.")
        if phase.stop_index.size:
            values[phase.stop_index] = phase.stop_times(start, end)
        elif phase.stops and not start <= phase.stops[0] <= phase.stops[-1] <= end:
            first, last = text(phase.stops[0]), text(phase.stops[-1])
            raise ProblemError(f"{span}, but it is sampled or held from {first} to {last}.")
    return values


def unchecked_values(model: Model, snapshot: Snapshot, earlier: dict[str, float]) -> Floats:
    """Of the parameters, the variables and the phases' ends, which may be out of order."""
    places = {key: k for k, key in enumerate(keys(model.constants))}
    values = np.array([snapshot.values.get(key, 0.0) for key in places])
    for key, variable in model.variables.items():
        guess = earlier.get(variable.symbol.name(), values[places[key]])
        values[places[key]] = np.clip(guess, variable.lower, variable.upper)
    for time in model.times:
        key, value = time.symbol.element_hash(), time.value
        origin = 0.0 if time.origin is None else values[places[time.origin.symbol.element_hash()]]
        if isinstance(value, Free):
            guess = earlier.get(time.symbol.name(), snapshot.values.get(key, origin + value.guess))
            value = float(np.clip(guess - origin, value.lower, value.upper))
        elif isinstance(value, ca.SX):
            value = evaluate(function_of(model.constants, value), values[None]).item()
        values[places[key]] = origin + value
    return values


def constant_sizes(model: Model, values: Floats) -> Floats:
    """Each constant's own size, or where that is zero the size of its bounds, or 1."""
    sizes = np.abs(values)
    for k, key in enumerate(keys(model.constants)):
        if not sizes[k] and (variable := model.variables.get(key)):
            sizes[k] = min(1.0, variable.upper - variable.lower)
    return np.where(sizes > 0, sizes, 1.0)
