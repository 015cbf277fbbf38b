"""A model's parameters as one vector, and the known constants that follow from them."""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices
from .._errors import ProblemError
from .._kernels import column, evaluate, function_of, take
from .._problem.expressions import brief, keys, names, numbers, places_named
from .._problem.labels import by_name
from .._problem.model import Model, PhaseModel


class Parameters:
    """In the order declared, each by columns.

    `function` maps them to the model's known constants, and then to the gaps between each
    phase's known times, none of which may be negative.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.count = model, model.parameter_count
        known = take(model.constants, range(model.known_count))
        self.symbols = take(known, range(self.count))
        self.names = names(self.symbols)
        self._places = {key: k for k, key in enumerate(keys(self.symbols))}
        outputs = column([known, *self._gaps()])
        given = set(keys(known))
        # A time may use earlier ones, so the last is replaced first.
        for time in reversed(model.times):
            if time.symbol.element_hash() in given:
                origin = 0 if time.origin is None else time.origin.symbol
                outputs = ca.substitute(outputs, time.symbol, origin + ca.SX(time.value))
        self.function = function_of(self.symbols, outputs)

    def places(self, symbol: Any, caller: str) -> tuple[Indices, tuple[int, int]]:
        """Where a parameter, or the one of that name, lies in the vector; and its shape."""
        if isinstance(symbol, str):
            found = places_named(symbol, self.names)
            if not found:
                raise ProblemError(f"No parameter is named {symbol!r}. There are {self.names}.")
            return np.array(found), (len(found), 1)
        symbols = self._model.vocabulary.lower.symbols(symbol, f"The parameter given to {caller}")
        for key, name in zip(keys(symbols), names(symbols), strict=True):
            if key not in self._places:
                raise ProblemError(f"{caller} was given {name!r}, which is not a parameter.")
        places = np.array([self._places[key] for key in keys(symbols)], dtype=int)
        return places, self._model.vocabulary.lower(symbol, "").shape

    def checked(self, p: Any) -> Floats:
        """All the parameters, as a user gave them."""
        values = numbers(by_name(p, self.names, "p"), "p")
        if values.size != self.count or values.squeeze().ndim > 1:
            raise ProblemError(
                f"p must be one vector of the {self.count} parameters {brief(self.names)}, but "
                f"has shape {values.shape}. set_value changes one of them."
            )
        return values.ravel()

    def known(self, values: Floats) -> Floats:
        return evaluate(self.function, values[None])[0, : self._model.known_count]

    def rates(self, values: Floats, direction: Floats) -> Floats:
        """Of the known constants, as the parameters move in a direction."""
        unused = np.zeros((1, self.function.nnz_out(0)))
        rates = evaluate(self.function.forward(1), values[None], unused, direction[None])
        return rates[0, : self._model.known_count]

    def refusal(self, values: Floats) -> ProblemError:
        """The error for values that are not finite, or that put the known times out of order."""
        self.checked(values)
        model, known = self._model, self.known(values)
        spans, text = [], model.clock.text
        for phase in model.phases:
            start, end = (
                text(known[k]) if k < model.known_count else "a free time"
                for k in (phase.t0_index, phase.tf_index)
            )
            fixed = _fixed_stops(phase)
            stops = fixed and f", sampled or held from {text(fixed[0])} to {text(fixed[-1])}"
            spans.append(f"phase {phase.name!r} would run from {start} to {end}{stops or ''}")
        return ProblemError(f"These parameters put the times out of order: {'; '.join(spans)}.")

    def _gaps(self) -> list[ca.SX]:
        model, gaps = self._model, []
        for phase in model.phases:
            start, end = (
                [model.constants[k]] if k < model.known_count else []
                for k in (phase.t0_index, phase.tf_index)
            )
            gaps += [ca.SX(b - a) for a, b in pairwise([*start, *_fixed_stops(phase), *end])]
        return gaps


def _fixed_stops(phase: PhaseModel) -> list[float]:
    return [] if phase.stop_index.size else phase.stops
