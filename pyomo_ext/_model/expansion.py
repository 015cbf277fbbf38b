"""Builds a model's components at new time points, and names the rule that fails there."""

import logging
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import Block, Constraint, Expression
from pyomo.dae import Integral

from weakhamcasadi import ProblemError

from .inheritance import Inheritance
from .layout import VARIABLES, Bookkeeping, as_tuple, factors, joined, owned, position, split


def expand(model: Any, time: Any, points: Sequence[float], inherited: Inheritance) -> None:
    """Adds the points to the set, and every variable, Block, Expression and row at them."""
    time.update(points)
    inherited.give_params(points)
    components = [
        (component, position(component, time))
        for component in owned(model)
        if not isinstance(component, Bookkeeping)
    ]
    indexed = [(component, place) for component, place in components if place is not None]
    # Pyomo logs some errors as well as raising them.
    with LoggingIntercept(None, "pyomo.core", logging.ERROR):
        for kinds in (VARIABLES, (Block,), (Expression, Integral), (Constraint,)):
            for component, place in indexed:
                if component.ctype in kinds:
                    active = component.active
                    _fill(component, time, place, points)
                    if not active:  # new members are born active
                        component.deactivate()
    inherited.give_the_rest(points)


def other_indices(component: Any, time: Any) -> list[tuple[Any, ...]]:
    """The component's indices, without the time."""
    members = product(*(subset for subset in factors(component) if subset is not time))
    return [sum(map(as_tuple, parts), ()) for parts in members]


def _fill(component: Any, time: Any, place: int, points: Sequence[float]) -> None:
    if hasattr(component, "update_after_discretization"):
        component.update_after_discretization()
        return
    build, data = _builder(component), component._data
    if build is None:
        return
    subsets = component.index_set().subsets(expand_all_set_operators=False)
    for subset, whole in zip(subsets, factors(component), strict=True):
        if subset is not whole and whole is time:
            points = [point for point in points if point in subset]
    for rest in other_indices(component, time):
        for point in points:
            index = joined(point, rest, place)
            if index not in data:
                try:
                    build(index)
                except Exception as error:
                    raise _failure(component, time, split(index, place)[0], error) from error


def _builder(component: Any) -> Callable[[Any], Any] | None:
    if component.ctype in VARIABLES or component.ctype is Block:
        return component._getitem_when_not_present
    rule, block = component._rule, component.parent_block()
    if rule is None or rule.contains_indices():
        return None

    # Pyomo's own way takes a KeyError inside the rule for Skip, and drops the row.
    def build(index: Any) -> None:
        made = rule(block, index)
        if made is not component.Skip:
            component._setitem_when_not_present(index, made)

    return build


def integrand(integral: Any, point: float) -> Any:
    """What one Integral, or one member of an indexed one, integrates at a time."""
    component = integral.parent_component()
    # Pyomo keeps the user's rule only inside the trapezoid rule that it wraps around it.
    rule = component._rule._fcn.__globals__["rule"]
    rest = as_tuple(integral.index())
    try:
        return rule(component.parent_block(), *rest[: component.loc], point, *rest[component.loc :])
    except Exception as error:
        raise _failure(component, component.get_continuousset(), point, error) from error


def _failure(component: Any, time: Any, point: float, error: Exception) -> ProblemError:
    cause = " ".join(str(error).split())
    advice = ""
    if "Param value is undefined" in cause:
        advice = " Give the Param a rule, a default, or a value at every point."
    elif isinstance(error, KeyError):
        advice = (
            " A rule must hold at every time, and use its own first argument: one that names the"
            " model directly still refers to the original after clone() or create_instance()."
        )
    return ProblemError(
        f"The rule of {component.name} fails at {time.name} = {point:.12g} with "
        f"{type(error).__name__}: {cause.rstrip('.')}.{advice}"
    )
