"""The times at which phases start and end."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca

from .._errors import ProblemError
from .expressions import Lowering, is_symbolic, number


def time_rounding(times: list[float]) -> float:
    """Two times among or between these that are closer than this are one time.

    It allows for the user's sums of many steps, but far from 0 only for a few roundings.
    """
    size = max(map(abs, times), default=0.0)
    return (
        min(1e-12 * size, 1e-10 * (max(times) - min(times) or 1.0) + 4 * math.ulp(size))
        if size
        else 0.0
    )


@dataclass(frozen=True)
class Free:
    """A time or duration that is optimized.

    guess: where the search starts.
    lower, upper: its bounds.

    Raises `ProblemError` if the guess is not finite, or the bounds cross.
    """

    guess: float
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "guess", number(self.guess, "The guess of a free time"))
        for side, absent in (("lower", -math.inf), ("upper", math.inf)):
            given = absent if getattr(self, side) is None else getattr(self, side)
            bound = number(given, f"The {side} bound of a free time", infinite=True)
            object.__setattr__(self, side, bound)
        if self.lower > self.upper:
            raise ProblemError(
                f"A free time has the lower bound {self.lower:.15g} above the upper, "
                f"{self.upper:.15g}."
            )


@dataclass(frozen=True, eq=False)
class Time:
    """symbol = origin + value, where the origin is the phase's start if a duration was given."""

    symbol: ca.SX
    value: float | Free | ca.SX
    origin: "Time | None" = None

    @classmethod
    def stated(cls, name: str, value: Any, lower: Lowering, origin: "Time | None" = None) -> "Time":
        if is_symbolic(value) and not value.is_constant():
            value = lower(value, name)
            if not value.is_scalar():
                raise ProblemError(f"{name} must be a scalar, but has shape {value.shape}.")
        elif not isinstance(value, Free):
            value = number(value, name, infinite=True)
            if value == -math.inf or (value == math.inf and name.endswith(".t0")):
                raise ProblemError(f"{name} is {value}. Only a last phase's end can be infinite.")
        return cls(ca.SX.sym(name), value, origin)

    @property
    def is_infinite(self) -> bool:
        return isinstance(self.value, float) and self.value == math.inf

    @property
    def fixed(self) -> float | None:
        """The time, if it is a plain and finite number."""
        if self.is_infinite:
            return None
        origin = 0.0 if self.origin is None else self.origin.fixed
        return origin + self.value if origin is not None and isinstance(self.value, float) else None
