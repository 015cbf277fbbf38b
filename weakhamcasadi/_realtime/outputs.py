"""Named readings of a resolver's latest plan. `c/outputs.c` computes the same from these tables."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._errors import ProblemError
from .._kernels import column, function_of
from .._problem.expressions import brief, keys, symbols_in
from .._problem.model import Model
from .._problem.vocabulary import Integral, Sample
from .._results.reading import Reading, shaped


class Outputs:
    """`function` maps [constants, samples, integrals] to all entries, each output by columns."""

    def __init__(self, model: Model, given: Mapping[str, Any] | None) -> None:
        given = {} if given is None else given
        if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
            raise ProblemError(f"outputs is a dict from names to expressions, not {brief(given)}.")
        lower, self._model = model.vocabulary.lower, model
        self.stated = {name: lower(e, f"The output {name!r}") for name, e in given.items()}
        self.first = dict(
            zip(given, np.cumsum([0, *(e.numel() for e in self.stated.values())]), strict=False)
        )
        self._places = {key: k for k, key in enumerate(keys(model.constants))}
        # The places among the model's constants of those that are used, and the other leaves.
        self.constants: list[int] = []
        self.samples: dict[int, tuple[ca.SX, Sample]] = {}
        self.integrals: dict[int, tuple[ca.SX, Integral]] = {}
        for name, expression in self.stated.items():
            self._sort(name, expression, set())
        self.constant_symbols = column([model.constants[k] for k in self.constants])
        leaves = [symbol for symbol, _ in (*self.samples.values(), *self.integrals.values())]
        entries = model.clock.rewritten(column([ca.vec(e) for e in self.stated.values()]))
        self.function = function_of(column([self.constant_symbols, *leaves]), entries)

    def checked(self, name: Any) -> ca.SX:
        if not (isinstance(name, str) and name in self.stated):
            raise ProblemError(f"No output is named {brief(name)}. There are {[*self.stated]}.")
        return self.stated[name]

    def picked(self, name: str, entries: Floats) -> Floats:
        expression = self.checked(name)
        return shaped(entries[self.first[name] :][: expression.numel()].copy(), expression.shape)

    def _sort(self, name: str, expression: ca.SX, varying: set[int]) -> None:
        for key, symbol in symbols_in(expression).items():
            meaning = self._model.vocabulary.meaning(key)
            if key in self._places and meaning is None:
                self.constants += [self._places[key]] * (self._places[key] not in self.constants)
            elif isinstance(meaning, Sample) and not varying:
                self.samples[key] = symbol, meaning
            elif isinstance(meaning, Integral) and not varying:
                self.integrals[key] = symbol, meaning
                phase = next(p for p in self._model.phases if p.name == meaning.phase)
                self._sort(name, meaning.integrand, {*phase.columns, phase.t.element_hash()})
            elif key not in varying:
                raise ProblemError(
                    f"The output {name!r} uses {symbol.name()!r}. An output is made of constants, "
                    "values at single times, and integrals over the variables of one phase."
                )


class SteppedReading(Reading):
    """After a real-time step, whose costates are too rough to give the controls.

    They are read off their polynomial instead, or where bounds may switch, from the nearest point.
    """

    def at(self, phase: int, times: Floats, side: str = "right") -> Floats:
        flow = self.iterate.flows[phase]
        path, mesh = flow.path, flow.path.mesh
        element, local = path.locate(times, side)
        y, w = path.y(element, local), path.w(element, local)
        if flow.h.inequalities.size:
            inside = mesh.element_of_point == element[:, None]
            distances = np.where(inside, np.abs(mesh.local - local[:, None]), np.inf)
            w = path.points[distances.argmin(axis=1), y.shape[1] :]
        return np.hstack([y, w])
