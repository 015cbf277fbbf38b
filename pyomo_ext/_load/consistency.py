"""Makes the loaded values satisfy the user's rows at every point.

The continuous solution does so almost everywhere. At a single time a row may say more, as an end
at rest does, or take the limit from the other side of a jump. There the algebraic variables move
as little as they must. The states stay, so nothing changes at other times.
"""

from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import SumExpression

from weakhamcasadi import ProblemError

from .._model.tape import variables_in
from .._request import UnsolvedError
from .._transform.edges import Edges
from .._translate.program import ModelRow
from .edge_values import solve_locally

# A miss below this share of a row's size is within the tolerance of any solver.
_UNSEEN = 1e-8
_SOURCE = SimpleNamespace(name="the distance from the loaded values")


def make_consistent(edges: Edges, allowed: float) -> Any:
    """Returns a row that is still missed by more than this share of its size, if there is one."""
    layout, rows = edges.layout, _rows_by_time(edges)
    sizes = {
        family: max((abs(v.value or 0.0) for v in family.at.values()), default=0.0) or 1.0
        for family in layout.variables.values()
    }

    def size(variable: Any) -> float:
        placed = id(variable) in layout.place
        return sizes[layout.family(variable)] if placed else abs(variable.value or 0.0)

    def miss(row: Any) -> float:
        try:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            found = value(body, exception=False)
            slack = min(
                0 if lower is None else found - lower, 0 if upper is None else upper - found
            )
        except (TypeError, ArithmeticError):  # a rule may have no value at an end, as 1 / t
            return 0.0
        if slack >= -_UNSEEN:
            return 0.0
        return -slack / max(1.0, abs(found), *map(size, variables_in(row.expr).values()))

    def limit(row: Any, when: float) -> float:
        """Mending inequalities moves values one way only, which would bias the Integrals."""
        return _UNSEEN if row.equality or when in edges.grid.ends else allowed

    missed = [t for t, there in rows.items() if any(miss(row) > limit(row, t) for row in there)]
    unknown, stated = dict[int, tuple[float, float]](), []
    for when in missed:
        for row in rows[when]:
            free = {
                key: variable
                for key, variable in variables_in(row.expr).items()
                if key in layout.place and not variable.fixed and variable.value is not None
                if layout.place[key][1] == when and layout.place[key][0] not in edges.states
            }
            unknown |= {key: (v.value, size(v)) for key, v in free.items()}
            stated += [(row, free)] if free else []
    if stated:
        variables = {key: v for _, free in stated for key, v in free.items()}
        steps = [((variables[key] - start) / unit) ** 2 for key, (start, unit) in unknown.items()]
        distance = ModelRow(None, SumExpression(steps), None, _SOURCE)
        with suppress(UnsolvedError, ProblemError):
            solve_locally([distance, *(ModelRow.of(row) for row, _ in stated)], unknown)
    misses = [miss(row) for row, _ in stated]
    return stated[np.argmax(misses)][0] if max(misses, default=0) > allowed else None


def _rows_by_time(edges: Edges) -> dict[float, list[Any]]:
    """The user's rows that speak of one time, with those that were left out at element ends."""
    layout, dropped = edges.layout, set(map(id, edges.dropped))
    ours = {rows for _, rows in (edges.states | edges.idle).values()}
    found: dict[float, list[Any]] = {}
    for family in layout.rows.values():
        for when, row in family.at.items() if family not in ours else ():
            if row.active or id(row) in dropped:
                found.setdefault(when, []).append(row)
    for row in layout.others:
        for when in {layout.place[key][1] for key in variables_in(row.expr) if key in layout.place}:
            found.setdefault(when, []).append(row)
    return found
