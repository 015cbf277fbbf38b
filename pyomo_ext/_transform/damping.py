"""Warns of models that Gauss elements get wrong, before a solver that cannot tell is given them.

On x' = λx an element of width h multiplies x by R(hλ) = 1 + hλ bᵀ(I - hλ a)⁻¹ 1. For Gauss points
|R| tends to 1 as the mode gets faster, so what should have died out lives on. The λ are the
eigenvalues of the rates' Jacobian at one point, with the algebraic variables following their rows.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import splu

from weakhamcasadi import AccuracyWarning, ProblemError
from weakhamcasadi._arrays import Floats

from .._model.guesses import waypoints, within_bounds
from .._model.layout import Family
from .._model.matching import matched
from .._model.tape import record, replay, variables_in
from .._request import warn
from .edges import Edges

ADVICE = 'Ask for scheme="LAGRANGE-RADAU", or drop the transformation and solve with tol='
# A mode is undamped if an element leaves this much more of it than the exponential does.
_LEFT_OVER = 0.25
# In place of a missing value or a zero, which would hide a reaction of second order.
_TRACE = 0.1
# Explicit formulas are right after one sweep for each that they pass through.
_SWEEPS = 4
# For more states the eigenvalues would take seconds, and the diagonal stands in for them.
_MOST_STATES = 600


def warn_of_undamped(edges: Edges) -> None:
    """Once for each grid and cause."""
    grid = edges.grid
    if grid.is_radau or grid.tol is not None:
        return
    if edges.higher_index:
        if "index" not in grid.warned:
            grid.warned.add("index")
            warn(higher_index(edges), AccuracyWarning)
    elif "stiff" not in grid.warned and (name := undamped_state(edges)):
        grid.warned.add("stiff")
        warn(
            f"The model is stiff at its starting values: {name} changes too fast for this mesh. "
            f"Gauss points do not damp that, so the solution may be far off. {ADVICE}.",
            AccuracyWarning,
        )


def higher_index(edges: Edges) -> str:
    return (
        f"{', '.join(edges.higher_index)} ties states together, so the model's index is above 1 "
        f"and Gauss elements converge slowly, or not at all. {ADVICE}."
    )


def undamped_state(edges: Edges) -> str | None:
    """The state that takes most part in a mode which Gauss points on this mesh would not damp."""
    rule, (slopes, modes) = edges.grid.rule, _modes(edges)
    modes = modes * edges.grid.widths.max()
    modes = modes[modes.real < -1]
    shifted = np.eye(len(rule.points)) - modes[:, None, None] * rule.integration
    factors = 1 + modes * (np.linalg.inv(shifted).sum(axis=2) @ rule.weights)
    if not (np.abs(factors) - np.exp(modes.real) > _LEFT_OVER).any():
        return None
    return list(edges.states)[np.diag(slopes).argmin()].name


def _modes(edges: Edges) -> tuple[Floats, Any]:
    """The rates' Jacobian and its eigenvalues. Both are empty if it has no value."""
    try:
        slopes = _rate_jacobian(edges)
    except (ProblemError, RuntimeError):  # a Param without a value yet, or singular equations
        slopes = np.zeros((0, 0))
    if not np.isfinite(slopes).all():
        slopes = np.zeros((0, 0))
    return slopes, np.linalg.eigvals(slopes) if len(slopes) <= _MOST_STATES else np.diag(slopes)


def _rate_jacobian(edges: Edges) -> Floats:
    """∂rates/∂states in the first element. Variables that no row determines are held."""
    # Its last point, since at its first a term in 1 / t would pass for stiffness on any mesh.
    layout, when = edges.layout, edges.grid.points[0][-1]
    ours = {rows for _, rows in (edges.states | edges.idle).values()}
    rows = (family.at.get(when) for family in layout.rows.values() if family not in ours)
    tapes = [
        record(row.body - row.upper)
        for row in rows
        if row is not None and row.active and row.equality
    ]
    states = [family.at[when] for family in edges.states]
    rates = [rate.at[when] for rate, _ in edges.states.values()]
    leaves = {id(v): v for v in (*states, *rates, *(v for tape in tapes for v in tape.leaves))}
    column = {key: k for k, key in enumerate(leaves)}
    algebraic = {
        key for key in leaves if layout.place.get(key, (None, None))[1] == when
    }.difference(map(id, states))
    held = [[id(v) for v in tape.leaves if id(v) in algebraic] for tape in tapes]
    pairs = [(t, key) for t, key in zip(tapes, _partners(held, rates), strict=True) if key]
    if not (pairs and states):
        return np.zeros((0, 0))
    symbols = ca.SX.sym("v", len(leaves))
    entries = symbols.nonzeros()
    residual = ca.vcat(
        [
            replay(t.operations, [entries[column[id(v)]] for v in t.leaves], t.numbers)
            for t, _ in pairs
        ]
    )
    linearized = ca.Function("rows", [symbols], [residual, ca.jacobian(residual, symbols)])
    stated, solved = _stated_starts(edges), [column[key] for _, key in pairs]
    values = np.array([_typical(leaf, edges, stated) for leaf in leaves.values()])
    for _ in range(_SWEEPS):
        misses, jacobian = linearized(values)
        jacobian = jacobian.tocsc()
        factors = splu(jacobian[:, solved])
        values[solved] -= factors.solve(misses.full().ravel())
    slopes = np.eye(len(leaves), len(states))
    slopes[solved] = -factors.solve(jacobian[:, : len(states)].toarray())
    return slopes[[column[id(rate)] for rate in rates]]


def _partners(rows: list[list[int]], rates: list[Any]) -> list[int | None]:
    """A variable for each row. The rates go first, so that it is controls that are held."""
    keys = set(map(id, rates))
    first = matched([[key for key in row if key in keys] for row in rows])
    rest = [
        [] if rate else [key for key in row if key not in keys]
        for row, rate in zip(rows, first, strict=True)
    ]
    return [rate or other for rate, other in zip(first, matched(rest), strict=True)]


def _stated_starts(edges: Edges) -> dict[Family, float]:
    """The values that rows of the form x[t] == number give."""
    found, place = dict[Family, float](), edges.layout.place
    for row in (*edges.layout.others, *edges.particular):
        if row.equality and id(row.body) in place and not variables_in(row.upper):
            found.setdefault(place[id(row.body)][0], float(row.ub))
    return found


def _typical(leaf: Any, edges: Edges, stated: dict[Family, float]) -> float:
    found = leaf(exception=False)
    if id(leaf) in edges.layout.place:
        family = edges.layout.family(leaf)
        found = stated.get(family) or waypoints(family)[1][0] or found
    return within_bounds(leaf, found or _TRACE) if leaf.is_variable_type() else found or _TRACE
