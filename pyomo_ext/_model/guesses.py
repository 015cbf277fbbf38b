"""Starting values and typical sizes, from what the model holds."""

from typing import Any

import numpy as np
from pyomo.core import Suffix

from weakhamcasadi._arrays import Floats

from .layout import Family, owned

# A constant without a value is most often a duration or a rate, for which 0 is degenerate.
CONSTANT_GUESS = 1.0
# IPOPT's default, as a share of the bound or of the range.
_BOUND_PUSH = 0.01

# Values at increasing times.
Waypoints = tuple[Floats, Floats]


def waypoints(family: Family) -> Waypoints:
    """The values that a family has. Without any, it is guessed to be zero."""
    known = sorted(
        (when, member.value) for when, member in family.at.items() if member.value is not None
    )
    times, values = np.array(known or [(0.0, 0.0)], dtype=float).T
    return times, values


def within_bounds(variable: Any, value: float) -> float:
    lower, upper = variable.bounds
    value = value if lower is None else max(value, lower)
    return float(value if upper is None else min(value, upper))


def constant_guess(variable: Any) -> float:
    """Strictly within the bounds, as IPOPT starts: a rate or a duration often divides."""
    lower = -np.inf if variable.lb is None else variable.lb
    upper = np.inf if variable.ub is None else variable.ub
    guess = variable.value
    if guess is None or (guess == 0 and 0 in (lower, upper)):
        guess = -_usual_size(variable) if upper == 0 else _usual_size(variable)
    if lower < guess < upper:
        return float(guess)
    bound = lower if guess <= lower else upper
    push = _BOUND_PUSH * min(abs(bound) or 1.0, upper - lower)
    return float(bound + push if guess <= lower else bound - push)


def _usual_size(variable: Any) -> float:
    """That of the other members of its Var: a rate constant left at 0 is like those beside it."""
    sizes = [abs(v.value) for v in variable.parent_component().values() if v.value]
    return min(CONSTANT_GUESS, max(sizes, default=CONSTANT_GUESS))


def assign(variable: Any, value: float) -> None:
    if not variable.fixed:
        variable.set_value(within_bounds(variable, value), skip_validation=True)


class Factors:
    """The `scaling_factor` Suffixes: a variable or row times its factor is of size 1."""

    def __init__(self, model: Any) -> None:
        self._given: dict[int, float] = {}
        for suffix in owned(model, Suffix):
            if suffix.local_name == "scaling_factor" and suffix.active:
                self._given |= {
                    id(key): abs(float(factor)) for key, factor in suffix.items() if factor
                }

    def __bool__(self) -> bool:
        return bool(self._given)

    def of(self, member: Any) -> float | None:
        return self._given.get(id(member)) or self._given.get(id(member.parent_component()))

    def of_family(self, family: Family) -> float | None:
        """A factor set before discretizing has reached only the original points."""
        return next(filter(None, map(self.of, family.at.values())), None) if self else None
