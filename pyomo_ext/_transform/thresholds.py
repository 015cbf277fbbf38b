"""The times that a model's rules compare t with, as in `10 <= t < 10.1`.

Sampling alone would miss so short a pulse. The rules are given a float that notes comparisons.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core import value

from .._model.checkpoint import undone
from .._model.expansion import expand, integrand
from .._model.inheritance import Inheritance
from .._model.tape import NodeKind, kind_of
from .spacing import distinct
from .weak_form import integrals, late_points

# A chain of `elif` gives up one more threshold in each round.
_MOST_ROUNDS = 50
# Nearer than this share of the horizon to another, a threshold only allows for rounding.
_APART = 1e-7


def _noting(compare: Callable[[Any, Any], bool]) -> Callable[[Any, Any], bool]:
    def method(self: "_ComparedTime", other: Any) -> bool:
        if not isinstance(other, _ComparedTime) and kind_of(other) in (
            NodeKind.NUMBER,
            NodeKind.DATA,
        ):
            self.compared.append(other)
        return compare(self, other)

    return method


class _ComparedTime(float):
    compared: list[Any]
    __lt__, __le__ = _noting(float.__lt__), _noting(float.__le__)
    __gt__, __ge__ = _noting(float.__gt__), _noting(float.__ge__)


RegisterNumericType(_ComparedTime)


def with_thresholds(model: Any, time: Any) -> list[float]:
    """The points of an undiscretized set, and the thresholds between them."""
    points, tried = distinct(list(time)), set[float]()
    inherited = Inheritance(model, time)
    gap = _APART * (points[-1] - points[0])
    for _ in range(_MOST_ROUNDS):
        probes = {a + 0.47 * (b - a) for a, b in pairwise(points)} - tried
        if not probes:
            break
        tried |= probes
        for found in sorted(_compared(model, time, probes, inherited).difference(points)):
            if points[0] < found < points[-1] and all(abs(found - point) > gap for point in points):
                points = sorted([*points, found])
    return points


def _compared(model: Any, time: Any, probes: set[float], inherited: Inheritance) -> set[float]:
    compared: list[Any] = []
    times = [_ComparedTime(when) for when in sorted(probes)]
    for probe in times:
        probe.compared = compared
    with undone(model):
        expand(model, time, [*late_points(time), *times], inherited)
        for member in (integral for found in integrals(model, time) for integral in found.values()):
            for when in times:
                integrand(member, when)
    numbers = (
        value(side, exception=False) if kind_of(side) is NodeKind.DATA else side
        for side in compared
    )
    return {float(number) for number in numbers if isinstance(number, int | float)}
