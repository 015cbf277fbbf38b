"""Refuses what cannot be handled, and warns of what a finer mesh would silently change."""

import inspect
import os
import warnings
from typing import Any

import pyomo
from pyomo.core import (
    Block,
    Constraint,
    Expression,
    Objective,
    Param,
    Piecewise,
    RangeSet,
    Set,
    SetOf,
    Suffix,
)
from pyomo.core.base.action import BuildAction
from pyomo.core.base.check import BuildCheck
from pyomo.core.base.external import ExternalFunction
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Port

from weakhamcasadi import ProblemError

from .._model.layout import VARIABLES, TimeLayout, owned, position, split, time_sets
from .._model.tape import SCHEME, variables_in
from .edges import Edges
from .grid import TimeGrid

_EXPANDABLE = (*VARIABLES, Block, Constraint, Expression, Integral, Param)
_PASSIVE = (Set, RangeSet, SetOf, Suffix, ContinuousSet, BuildAction, BuildCheck, ExternalFunction)
_INSIDE = (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(pyomo.__file__))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_model(model: Any) -> None:
    if getattr(model, "ctype", None) is None or not hasattr(model, "component_objects"):
        raise ProblemError(f"Expected a Pyomo model, not {type(model).__name__}.")
    if not model.is_constructed():
        raise ProblemError(f"{model.name} is abstract. Call create_instance() and pass its result.")


def check_expandable(model: Any, time: Any) -> None:
    for component in owned(model):
        sets = time_sets(component)
        if any(index_set is time for index_set in sets):
            _check_indexed(component, time, sets)
        elif isinstance(component, Integral) and component.get_continuousset() is time:
            _check_alone(component, time, sets)
    for rate in owned(model, DerivativeVar):
        by_time = [by is time for by in rate.get_continuousset_list()]
        if any(by_time) and not all(by_time):
            raise ProblemError(
                f"{rate.name} is a mixed derivative. Declare the derivative in space first, and "
                f"take the DerivativeVar of that with respect to {time.name}."
            )


def _check_indexed(component: Any, time: Any, sets: list[Any]) -> None:
    if isinstance(component, Piecewise) or component.ctype not in _EXPANDABLE:
        kind = "Piecewise" if isinstance(component, Piecewise) else component.ctype.__name__
        raise ProblemError(
            f"{component.name} is a {kind} indexed by {time.name}, which cannot be built at "
            "new points. Add it after the transformation."
        )
    if sum(index_set is time for index_set in sets) > 1:
        raise ProblemError(f"{component.name} is indexed by {time.name} twice.")
    _check_alone(component, time, sets)
    if component.ctype is Block:
        for block in component.values():
            for inner in owned(block):
                _check_alone(inner, time, [inner] if inner.ctype is ContinuousSet else [])
    parent = component.parent_block()
    while parent is not None:
        _check_alone(component, time, time_sets(parent.parent_component()))
        parent = parent.parent_block()


def _check_alone(component: Any, time: Any, sets: list[Any]) -> None:
    for index_set in sets:
        if (
            index_set is not time
            and index_set.get_discretization_info().get("scheme", SCHEME) == SCHEME
        ):
            raise ProblemError(
                f"{component.name} varies over both {time.name} and {index_set.name}. Discretize "
                "space first, by dae.finite_difference or dae.collocation with wrt=, and leave "
                "time to the weak Hamiltonian."
            )


def check_solvable(model: Any) -> None:
    for component in model.component_objects(active=True, descend_into=True):
        if component.ctype in VARIABLES:
            for variable in component.values():
                if not (variable.fixed or variable.is_continuous()):
                    raise ProblemError(f"{variable.name} is discrete. Fix it or relax its domain.")
        elif component.ctype not in (*_EXPANDABLE, *_PASSIVE, Objective, Port):
            raise ProblemError(
                f"{component.name} is a {component.ctype.__name__}, which this solver does "
                "not take. Transform it into continuous Constraints first."
            )
    objectives = [
        objective.name for objective in model.component_data_objects(Objective, active=True)
    ]
    if len(objectives) > 1:
        raise ProblemError(f"More than one objective is active: {', '.join(objectives)}.")


def warn_of_unreached_points(model: Any, edges: Edges) -> None:
    """Of what the user did at every original point, which the new points have missed."""
    grid, missed, dropped = edges.grid, {}, set(map(id, edges.dropped))
    for family in edges.layout.variables.values():
        if not family.at.keys() >= {*grid.given, grid.inner[0]}:
            continue
        at_given, new = [family.at[t] for t in grid.given], family.at[grid.inner[0]]
        name = new.parent_component().name
        bounds = {variable.bounds for variable in at_given}
        if family not in edges.states and not new.fixed and all(v.fixed for v in at_given):
            missed[name] = "fixed"
        elif len(bounds) == 1 and new.bounds not in bounds and _has_plain_bounds(new):
            missed[name] = "bounded"
    for family in edges.layout.rows.values():
        new = family.at.get(grid.inner[0])
        if new is not None and new.active and family.at.keys() >= set(grid.given):
            off = (family.at[t] for t in grid.given if not family.at[t].active)
            if sum(id(row) not in dropped for row in off) == len(grid.given):
                missed[new.parent_component().name] = "deactivated"
    missed |= {param.name: "set" for param in owned(model, Param) if _was_set(param, grid)}
    for component in owned(model, (Constraint, Block)):
        rule = getattr(component, "_rule", None)
        by_hand = rule is None and not any(component is added for added in grid.added)
        if by_hand and position(component, grid.time) is not None and _is_full(component, edges):
            missed[component.name] = "filled in"
    for name, how in missed.items():
        warn(
            f"{name} was {how} at each of the {len(grid.given)} original points of "
            f"{grid.time.name}, but is not at the new ones. Say it in a rule or a Constraint, or "
            "after the transformation."
        )
    for state in edges.idle:
        rate = edges.idle[state][0]
        if any(_mentions(row, rate.at[grid.given[-1]]) for row in edges.particular):
            warn(f"{rate.name} has an equation only at the original points of {grid.time.name}.")


def _was_set(param: Any, grid: TimeGrid) -> bool:
    """Whether a mutable Param has left its constant default at every original point."""
    default, place = param.default(), position(param, grid.time)
    if place is None or not param.mutable or not isinstance(default, int | float):
        return False
    changed = (k for k, member in param._data.items() if member(exception=False) != default)
    return {split(index, place)[0] for index in changed} >= set(grid.given)


def _has_plain_bounds(variable: Any) -> bool:
    rule = variable.parent_component()._rule_bounds
    return rule is None or bool(rule.constant())


def _is_full(component: Any, edges: Edges) -> bool:
    if component.ctype is Block:
        return any(len(block.component_map()) for block in component.values())
    families = {edges.layout.place.get(id(row), (None,))[0] for row in component.values()}
    return any(family and len(family.at) == len(edges.grid.given) for family in families)


def _mentions(row: Any, variable: Any) -> bool:
    return id(variable) in variables_in(row.expr)


def staleness(model: Any, edges: Edges) -> str | None:
    """Why the model's meaning depends on the points of the set, if it does."""
    grid, layout = edges.grid, edges.layout
    if edges.reaching:
        return f"{edges.reaching[0].name} refers to neighbouring points of {grid.time.name}"
    rates = {rate for rate, _ in (*edges.states.values(), *edges.idle.values())}
    objectives = list(model.component_data_objects(Objective, active=True))
    times_by_component: dict[str, dict[Any, set[float]]] = {}
    for stated in objectives + layout.others:
        variables = variables_in(stated.expr)
        if _grows(stated, variables, layout):
            return f"{stated.name} runs over the points of {grid.time.name}"
        times = times_by_component.setdefault(stated.parent_component().name, {})
        for key in variables.keys() & edges.loose.keys():
            family, when = layout.place[key]
            times.setdefault(family, set()).add(when)
    for name, times in times_by_component.items():
        for family, reached in times.items():
            # Sums often leave out the first point or the last.
            most = len(reached) > 2 and len(set(grid.given) - reached) <= 1
            if most or (reached >= set(grid.given) and family not in rates):
                return f"{name} takes {family.name} at each original point of {grid.time.name}"
    return None


def _grows(stated: Any, variables: dict[int, Any], layout: TimeLayout) -> bool:
    """Whether a rule, called again, would use points that it did not before."""
    component = stated.parent_component()
    rule = component._rule
    if rule is None or rule.contains_indices():
        return False
    if not any(key in layout.place for key in variables):
        return False
    try:
        again = variables_in(rule(component.parent_block(), stated.index()))
    except Exception:  # a rule that cannot be called again, such as a generator's, says nothing
        return False
    return sum(key in layout.place for key in again) > sum(key in layout.place for key in variables)
