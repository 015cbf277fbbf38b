"""Controls that take one of a few given values at each time."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._errors import ProblemError
from .expressions import brief, in_order, names, number, numbers
from .labels import is_labelled


class Choice(NamedTuple):
    """The controls take one row of `values` together. None is no limit on the switches."""

    controls: ca.SX
    values: Floats
    max_switches: int | None
    dwell: float

    @property
    def name(self) -> str:
        return ", ".join(names(self.controls))


def stated_choices(controls: ca.SX, values: Any, max_switches: Any, dwell: Any) -> list[Choice]:
    """One for each control if the values are a flat list, and one for all if they are rows."""
    what = "The values of a choice"
    if is_labelled(values) and values.ndim == 2:
        values = in_order(controls, values.reset_index(drop=True).T, what).T
    elif isinstance(values, list | tuple):
        values = [in_order(controls, row, what) for row in values]
    given = numbers(values, what)
    if given.ndim == 2 and given.shape[1] == controls.numel():
        groups = [controls]
    elif given.squeeze().ndim <= 1:
        groups, given = list(controls.nonzeros()), given.reshape(-1, 1)
    else:
        raise ProblemError(
            f"The values of a choice have shape {given.shape}. Give a list of numbers, or a row "
            f"of {controls.numel()} for each combination."
        )
    if len(given) < 2 or len(np.unique(given, axis=0)) < len(given):
        raise ProblemError(f"A choice needs two or more values, all different: {brief(values)}.")
    most = None if max_switches is None else number(max_switches, "max_switches")
    if most is not None and (most < 0 or most != int(most) or isinstance(max_switches, bool)):
        raise ProblemError(f"max_switches is a whole number from 0 up, not {brief(max_switches)}.")
    least = 0.0 if dwell is None else number(dwell, "dwell")
    if least < 0:
        raise ProblemError(f"dwell is a length of time, and cannot be {brief(dwell)}.")
    return [Choice(group, given, None if most is None else int(most), least) for group in groups]
