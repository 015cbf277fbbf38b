"""Writes the state half of the weak form into a model, and takes it out again.

Integrated with the element's points τ_l, the weak state equation says, for each point
and for the element's end,

    x(τ_j) = x(t_k) + h Σ_l a_jl x'(τ_l),        x(t_k+1) = x(t_k) + h Σ_l w_l x'(τ_l).

The last Radau point is the end, so there the two are one row. The coefficients are the core's
`Rule`. The optimality conditions of these rows are the weak costate equation.
"""

from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, ConstraintList, Expression, Param, Suffix, Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import (
    EqualityExpression,
    LinearExpression,
    MonomialTermExpression,
    SumExpression,
)
from pyomo.dae import DerivativeVar, Integral

from weakhamcasadi._arrays import Floats

from .._model.checkpoint import set_points
from .._model.expansion import expand, integrand, other_indices
from .._model.inheritance import Inheritance
from .._model.layout import GRID_KEY, has_other_scheme, joined, owned, position, split
from .._model.listed import full_layout, trim
from .grid import Link, TimeGrid, undiscretized

# The Simulator passes over constraints with this in their name, and knows rates by this list.
ROWS_SUFFIX = "_disc_eq"
_SIMULATOR_LIST = "_pyomo_dae_reclassified_derivativevars"


def discretize(model: Any, grid: TimeGrid) -> None:
    time = grid.time
    grid.inherited = Inheritance(model, time)
    links = first_order(model, time, grid.added)
    points = late_points(time) + grid.new
    # Before the rules are called, since they may ask for the ends of their element.
    time._fe = list(grid.edges)
    expand(model, time, points, grid.inherited)
    time.set_changed(True)
    # Tools that know the schemes by name can treat Radau elements as Pyomo's own.
    name = "LAGRANGE-RADAU" if grid.is_radau else "WEAK-HAMILTONIAN"
    time.get_discretization_info().update(
        {"scheme": name, "nfe": len(grid.points), "ncp": grid.ncp, GRID_KEY: grid},
        tau_points=[0.0, *grid.rule.points.tolist()],
    )
    grid.links = [link._replace(rows=_rows(link, grid)) for link in links]
    for rate in _rates(model, time):
        _retype(rate, Var, grid)
    for component in integrals(model, time):
        for member in component.values():
            terms = zip(grid.weights.tolist(), grid.inner, strict=True)
            member.set_value(SumExpression([w * integrand(member, t) for w, t in terms]))
        _retype(component, Expression, grid)
    for component in refresh_other_integrals(model):
        if not undiscretized(model):
            _retype(component, Expression, grid)


def late_points(time: Any) -> list[float]:
    """Those added to an undiscretized set after it was built, which its components still lack."""
    return sorted(set(time).difference(time.get_finite_elements()))


def tell_simulator(model: Any, grid: TimeGrid) -> None:
    known = getattr(model, _SIMULATOR_LIST, [])
    rates = [rate for rate, ctype in grid.retyped if ctype is DerivativeVar]
    setattr(model, _SIMULATOR_LIST, known + [r for r in rates if not any(r is k for k in known)])


def undiscretize(model: Any, grid: TimeGrid) -> None:
    """Back to the user's own points. Components added since then stay."""
    new, gone = set(grid.new), set[int]()
    layout = full_layout(model, grid.time)
    for component in layout.timeless.values():
        if isinstance(component, ConstraintList):
            for index, row in list(component._data.items()):
                if id(row) in layout.place and layout.place[id(row)][1] in new:
                    gone.add(id(component._data.pop(index)))
            trim(component)
    for component in grid.added:
        gone.update(map(id, component.values()))
        if component.parent_block() is not None:
            component.parent_block().del_component(component)
    for component in list(owned(model)):
        if (place := position(component, grid.time)) is not None:
            data = component._data
            component._data = {
                k: entry for k, entry in data.items() if split(k, place)[0] not in new
            }
            if component.ctype is not Param:
                gone.update(id(data[k]) for k in data.keys() - component._data.keys())
    for suffix in owned(model, Suffix):
        for key in [key for key in suffix if id(key) in gone]:
            del suffix[key]
    for component, ctype in grid.retyped:
        if component.parent_block() is not None:
            component.parent_block().reclassify_component_type(component, ctype)
    set_points(grid.time, [when for when in grid.time if when not in new], grid.given)
    grid.time._discretization_info = {}


def first_order(model: Any, time: Any, added: list[Any]) -> list[Link]:
    """A chain of first derivatives for each DerivativeVar. Missing ones are made, and `added`."""
    chains: dict[int, dict[int, Any]] = {}
    for rate in _rates(model, time):
        state = rate.get_state_var()
        chains.setdefault(id(state), {0: state})[len(rate.get_continuousset_list())] = rate
    links = []
    for chain in chains.values():
        highest = chain[max(chain)]
        for order in range(1, max(chain) + 1):
            if order not in chain:
                chain[order] = Var(highest.index_set())
                name = f"{chain[0].local_name}_{order * time.local_name}"
                add(highest.parent_block(), name, chain[order], added)
            links.append(Link(chain[order - 1], chain[order]))
    return links


def add(block: Any, name: str, component: Any, added: list[Any]) -> Any:
    block.add_component(unique_component_name(block, name), component)
    added.append(component)
    return component


def integrals(model: Any, time: Any) -> list[Any]:
    found = owned(model, (Integral, Expression))
    return [c for c in found if isinstance(c, Integral) and c.get_continuousset() is time]


def refresh_other_integrals(model: Any) -> list[Any]:
    """Pyomo's own schemes leave their Integrals to the last transformation. Returns those."""
    found = []
    for component in list(owned(model, Integral)):
        if has_other_scheme(component.get_continuousset()):
            for index in component.index_set():
                component[index].set_value(component._rule(component.parent_block(), index))
            found.append(component)
    return found


def weighted(target: Any, weights: list[float], variables: list[Any], *rest: Any) -> Any:
    """The row target == Σ weights · variables + rest."""
    terms = map(MonomialTermExpression, zip(weights, variables, strict=True))
    return EqualityExpression((target, LinearExpression([*rest, *terms])))


def costates(grid: TimeGrid, multipliers: Floats) -> tuple[Floats, Floats]:
    """λ at the edges and at the points, from the multipliers of one state's rows.

    `multipliers` is (elements, stages). At an edge but the last, λ is the right limit.
    With m these multipliers, stationarity by x(t_k) and by each x'(τ_l) gives

        λ(t_k) = -Σ_j m_j,        w_l λ(τ_l) = -Σ_j m_j a_jl,  where the last row of a is w.
    """
    rule = grid.rule
    inside = -multipliers @ rule.butcher[: multipliers.shape[1]] / rule.weights
    last = inside[-1, -1] if grid.is_radau else -multipliers[-1, -1]
    return np.append(-multipliers.sum(axis=1), last), inside.ravel()


def _rates(model: Any, time: Any) -> list[Any]:
    return [
        rate for rate in owned(model, DerivativeVar) if rate.get_continuousset_list()[0] is time
    ]


def _retype(component: Any, ctype: Any, grid: TimeGrid) -> None:
    grid.retyped.append((component, component.ctype))
    component.parent_block().reclassify_component_type(component, ctype)


def _rows(link: Link, grid: TimeGrid) -> Any:
    state, rate = link.state, link.rate
    rows = Constraint(rate.index_set())
    add(rate.parent_block(), rate.local_name + ROWS_SUFFIX, rows, grid.added)
    place = position(rate, grid.time)
    if place is None:
        return rows
    steps = (grid.widths[:, None, None] * grid.rule.butcher).tolist()
    for rest in other_indices(rate, grid.time):
        relations = []
        for k, stages in enumerate(grid.stages):
            start = state[joined(grid.edges[k], rest, place)]
            indices = [joined(t, rest, place) for t in stages]
            slopes = [rate[index] for index in indices[: grid.ncp]]
            for index, weights in zip(indices, steps[k], strict=False):
                relations.append((index, weighted(state[index], weights, slopes, start)))
        for twin, edge in grid.twins.items():
            index = joined(twin, rest, place)
            relations.append((index, state[index] == state[joined(edge, rest, place)]))
        for index, relation in relations:
            # Going round Constraint.__setitem__ saves validating indices known to be good.
            row = ConstraintData(relation, rows)
            row._index, rows._data[index] = index, row
    return rows
