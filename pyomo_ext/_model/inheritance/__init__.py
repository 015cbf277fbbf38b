"""Carries to new time points what a script did at every one of its own.

What was fixed, bounded, added or deactivated at every point holds at all times. Where the numbers
differ they are samples, read as Pyomo's backward schemes do: each holds on the interval before it.
A state is different, since its values at single times are end conditions or waypoints.
"""

from collections.abc import Sequence
from typing import Any

from ..layout import TimeLayout
from .params import InheritedBlocks, InheritedParams
from .rows import InheritedRows
from .survey import Survey
from .variables import InheritedVariables


class Inheritance:
    """Read from a model before `time` is discretized. `notes` says what was open to doubt."""

    def __init__(self, model: Any, time: Any) -> None:
        self._model, self._time, survey = model, time, Survey(model, time)
        self._params, self._variables = InheritedParams(survey), InheritedVariables(survey)
        self._blocks, self._rows = InheritedBlocks(survey), InheritedRows(survey)
        self.notes = survey.notes

    def give_params(self, points: Sequence[float]) -> None:
        """Before the rules that use them are called."""
        self._params.give(points)

    def give_the_rest(self, points: Sequence[float]) -> None:
        """After the rules have built their components."""
        self._blocks.give(points)
        if self._variables or self._rows:
            layout = TimeLayout(self._model, self._time)
            self._variables.give(layout, points)
            self._rows.give(layout, points)
