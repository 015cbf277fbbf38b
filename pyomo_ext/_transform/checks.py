"""Refuses what cannot be handled, and warns of what a finer mesh would silently change."""

from collections.abc import Iterable
from typing import Any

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
from pyomo.gdp import Disjunct
from pyomo.network import Port

from weakhamcasadi import ProblemError

from .._model.components import objective_of
from .._model.layout import (
    VARIABLES,
    TimeLayout,
    has_other_scheme,
    owned,
    position,
    split,
    time_sets,
)
from .._model.matching import undetermined
from .._model.tape import variables_in
from .._request import warn
from .edges import Edges, classify
from .grid import grids

_EXPANDABLE = (*VARIABLES, Block, Constraint, Expression, Integral, Param)
_PASSIVE = (Set, RangeSet, SetOf, Suffix, ContinuousSet, BuildAction, BuildCheck, ExternalFunction)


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
        if index_set is not time and not has_other_scheme(index_set):
            raise ProblemError(
                f"{component.name} varies over both {time.name} and {index_set.name}. Discretize "
                "space first, by dae.finite_difference or dae.collocation with wrt=, and leave "
                "time to the weak Hamiltonian."
            )


def check_solvable(model: Any) -> None:
    _check_constants_continuous(model)
    for component in model.component_objects(active=True, descend_into=True):
        if component.ctype not in (*_EXPANDABLE, *_PASSIVE, Objective, Port):
            raise ProblemError(
                f"{component.name} is a {component.ctype.__name__}, which this solver does "
                "not take. Transform it into continuous Constraints first."
            )
    objectives = [
        objective.name for objective in model.component_data_objects(Objective, active=True)
    ]
    if len(objectives) > 1:
        raise ProblemError(f"More than one objective is active: {', '.join(objectives)}.")


def check_continuous(variables: Iterable[Any]) -> None:
    for variable in variables:
        if variable.is_variable_type() and not (variable.fixed or variable.is_continuous()):
            raise ProblemError(
                f"{variable.name} is discrete. Fix it or relax its domain. Only a control can be "
                "chosen, in an untransformed model whose rules are the same at all times."
            )


def _check_constants_continuous(model: Any) -> None:
    """A variable belongs to the rows that use it, whichever Block holds it.

    One that varies may be a choice, and is checked once it is known how the model is solved.
    """
    variables = model.model().component_data_objects(VARIABLES, descend_into=(Block, Disjunct))
    unfixed = (v for v in variables if not (v.fixed or v.is_continuous()))
    discrete = {id(v): v for v in unfixed if not time_sets(v.parent_component())}
    if discrete:
        for stated in model.component_data_objects((Constraint, Objective), active=True):
            for key in discrete.keys() & variables_in(stated.expr, into_integrals=True).keys():
                check_continuous([discrete[key]])


def warn_of_missing_starts(model: Any) -> None:
    """In a simulation, of the states whose first values the equations leave open."""
    if variables_in(objective_of(model)[0].expr, into_integrals=True):
        return
    starts = [
        state[index]
        for grid in grids(model)
        for state, rate, _ in grid.links
        if (place := position(state, grid.time)) is not None
        for index in state
        if split(index, place)[0] == grid.given[0] and not state[index].fixed
    ]
    if not starts:
        return
    rows = model.component_data_objects(Constraint, active=True)
    held = [
        [key for key, variable in variables_in(row.expr).items() if not variable.fixed]
        for row in rows
        if row.equality
    ]
    states = {id(s.at[g.given[0]]) for g in grids(model) for s in classify(model, g).states}
    open_ends = undetermined(held, {key for row in held for key in row}) & states
    if names := [start.name for start in starts if id(start) in open_ends]:
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        warn(
            f"There is no objective, and no initial condition for {', '.join(names[:3])}{more}: "
            "the solution is one of many. Assigning a value only gives a guess; use fix()."
        )


def warn_of_reading(edges: Edges) -> None:
    """Of what the script did at its own points, where that could be read in two ways."""
    grid = edges.grid
    for note in grid.inherited.notes:
        warn(note)
    for state in edges.idle:
        rate = edges.idle[state][0]
        if any(_mentions(row, rate.at[grid.given[-1]]) for row in edges.particular):
            warn(f"{rate.name} has an equation only at the original points of {grid.time.name}.")
    # A loop that skips the start of a set with two points leaves one row, at the end.
    for row in edges.layout.others if len(grid.given) == 2 and not grid.stale else ():
        controls = (edges.loose.get(key) for key in variables_in(row.expr))
        if not row.equality and (last := [c[0] for c in controls if c and c[1]]):
            warn(f"{row.name} limits {last[0].name} at that time only. For all times, use a rule.")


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


def using_new_points(model: Any, edges: Edges) -> str | None:
    """An objective or single row that the user wrote for this mesh, and no other mesh has."""
    new, place, ours = set(edges.grid.new), edges.layout.place, set(map(id, edges.grid.added))
    rows = [row for row in edges.layout.others if id(row.parent_component()) not in ours]
    for stated in [objective_of(model)[0], *rows, *edges.particular]:
        if any(key in place and place[key][1] in new for key in variables_in(stated.expr)):
            return str(stated.name)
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
