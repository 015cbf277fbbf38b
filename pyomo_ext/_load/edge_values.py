"""True values at element ends, for controls and all that depends on them.

The states and costates are known there, so the control is the one that minimizes the Hamiltonian.
Where that does not determine it, as on a singular arc, it is its polynomial, within bounds.
"""

from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import SumExpression, replace_expressions

from weakhamcasadi import ProblemError
from weakhamcasadi._arrays import Floats
from weakhamcasadi._elements.gauss import interpolation

from .._model.expansion import integrand
from .._model.guesses import assign
from .._model.layout import Family
from .._model.tape import variables_in
from .._request import Request, UnsolvedError
from .._transform.edges import Edges
from .._translate.program import ModelRow, RowProgram
from .._translate.scaling import Box, minimize

# The pull towards the polynomial, against the Hamiltonian: enough to settle a flat direction.
_PULL = 1e-9
# How far outside the nearby values an optimum may lie, in units of the variable's size.
_LEEWAY = 1e-3
_SOURCE = SimpleNamespace(name="the Hamiltonian")
# The polynomial is close to the answer, so IPOPT should not push it far into the interior.
_OPTIONS = {"max_iter": 100, "mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}


def set_edge_values(
    edges: Edges, costates: dict[Family, Floats], integrals: list[tuple[Any, float]]
) -> None:
    """`costates` are those at the edges, and `integrals` have their weights in the Lagrangian."""
    problem = _EdgeProblem(edges)
    if not problem.unknown:
        return
    doubtful = set(range(len(edges.grid.edges)))
    # A rule that fails only at an edge, as 1 / t does, leaves the polynomial.
    with suppress(UnsolvedError, ProblemError, ArithmeticError, ValueError):
        terms = _hamiltonian(edges, costates, integrals)
        if size := sum(abs(value(term)) for term in terms) / len(edges.grid.edges):
            problem.solve(SumExpression(terms) / size, _PULL, doubtful)
            doubtful = problem.implausible()
    for variable, k, target, _ in problem.unknown.values():
        if k in doubtful:
            assign(variable, target)
    if doubtful:
        with suppress(UnsolvedError, ProblemError):
            problem.solve(0.0, 1.0, doubtful)


def solve_locally(rows: list[ModelRow], unknown: dict[int, tuple[float, float]]) -> None:
    """Minimizes the first row over a few variables, given by id with their starts and sizes."""
    program = RowProgram(rows, lambda v: id(v) in unknown)
    program.violated.clear()
    if any(id(free) not in unknown for free in program.variables):
        raise UnsolvedError("a row at an edge holds an Integral")
    start, sizes = np.array([unknown[id(free)] for free in program.variables]).reshape(-1, 2).T
    lower, upper = np.array([v.bounds for v in program.variables], dtype=float).reshape(-1, 2).T
    box = Box(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))
    point = minimize(program, start, sizes, box, Request(options=_OPTIONS))
    for variable, found in zip(program.variables, point.x.tolist(), strict=True):
        variable.set_value(found, skip_validation=True)


def unresolved(edges: Edges) -> str | None:
    """A state whose rate at an edge is far from the polynomial on either side of it."""
    grid = edges.grid
    for state, (rate, _) in edges.states.items():
        inner = _inner(rate, edges)
        left, right = _limits(inner, edges)
        at_edges = np.array([rate.at[when].value for when in grid.edges], dtype=float)
        widths = np.fmax(np.append(grid.widths, 0), np.append(0, grid.widths))
        gap = widths * np.minimum(np.abs(at_edges - left), np.abs(at_edges - right))
        size = max(abs(member.value or 0.0) for member in state.at.values())
        if (gap > 2 * size + 1e-7).any():
            return state.name
    return None


def _inner(family: Family, edges: Edges) -> Floats:
    """(elements, points). NaN where there is no value."""
    values = [family.at[t].value if t in family.at else None for t in edges.grid.inner]
    return np.array(values, dtype=float).reshape(-1, edges.grid.ncp)


def _limits(inner: Floats, edges: Edges) -> tuple[Floats, Floats]:
    """At each edge, the polynomials of the elements before and after it, or of the only one."""
    starts, ends = interpolation(edges.grid.rule.points, [0, 1]) @ inner.T
    return np.append(starts[0], ends), np.append(starts, ends[-1])


def _hamiltonian(
    edges: Edges, costates: dict[Family, Floats], integrals: list[tuple[Any, float]]
) -> list[Any]:
    grid, terms = edges.grid, []
    for state, (rate, _) in edges.states.items():
        pairs = zip(costates[state].tolist(), grid.edges, strict=True)
        terms += [
            costate * rate.at[when] for costate, when in pairs if id(rate.at[when]) in edges.loose
        ]
    for integral, weight in integrals:
        if weight and integral.parent_component().get_continuousset() is grid.time:
            terms += [weight * integrand(integral, when) for when in grid.ends]
    return terms


class _EdgeProblem:
    """The small problems at all edges, side by side in one program."""

    def __init__(self, edges: Edges) -> None:
        self.edges = edges
        self.rates = {rate for rate, _ in edges.states.values()}
        # Each variable with its edge, its polynomial's value and its size.
        self.unknown: dict[int, tuple[Any, int, float, float]] = {}
        self.inner: dict[Family, Floats] = {}
        targets, sizes = {}, {}
        for key, (variable, k) in edges.loose.items():
            family = edges.layout.family(variable)
            if family not in targets:
                self.inner[family] = inner = _inner(family, edges)
                targets[family] = _limits(inner, edges)[1].tolist()
                sizes[family] = float(np.abs(np.nan_to_num(inner)).max()) + 1e-9
            target = targets[family][k]
            if key in edges.needed or target != target:
                continue
            assign(variable, target)
            if not any(variable.parent_component() is reduced for reduced in edges.grid.reduced):
                self.unknown[key] = variable, k, variable.value, sizes[family]
        self.rows = [(ModelRow.of(row), k) for row, k in edges.loose_rows] + self._skipped()

    def solve(self, objective: Any, pull: float, at: set[int]) -> None:
        unknown = {key: entry for key, entry in self.unknown.items() if entry[1] in at}
        terms = [objective]
        for variable, _, target, size in unknown.values():
            # A rate follows from the controls, and must not pull them.
            weight = _PULL if self.edges.layout.family(variable) in self.rates else pull
            terms.append(weight / size**2 * (variable - target) ** 2)
        rows = [ModelRow(None, SumExpression(terms), None, _SOURCE)]
        rows += [row for row, k in self.rows if k in at]
        solve_locally(rows, {key: entry[2:] for key, entry in unknown.items()})

    def implausible(self) -> set[int]:
        """The edges at which a control has left the range of its neighbours."""
        found, ncp = set(), self.edges.grid.ncp
        reach = max(ncp, 3)
        for variable, k, _, size in self.unknown.values():
            family = self.edges.layout.family(variable)
            if family not in self.rates:
                near = self.inner[family].ravel()[max(k * ncp - reach, 0) : k * ncp + reach]
                low, high = near.min(), near.max()
                margin = high - low + _LEEWAY * size
                if not low - margin <= variable.value <= high + margin:
                    found.add(k)
        return found

    def _skipped(self) -> list[tuple[ModelRow, int]]:
        """Rows that the user skipped at an edge, extrapolated from the element next to it."""
        edges, found = self.edges, []
        grid, place = edges.grid, edges.layout.place
        ours = {rows for _, rows in (edges.states | edges.idle).values()}
        particular, weights = (
            set(map(id, edges.particular)),
            interpolation(grid.rule.points, [0, 1]),
        )
        for family in edges.layout.rows.values():
            if family in ours or family in edges.reaching:
                continue
            for edge, k in grid.ends.items():
                if edge in family.at and id(family.at[edge]) not in particular:
                    continue
                last = k == len(grid.points)
                times = grid.points[k - last]
                if not all(when in family.at and family.at[when].active for when in times):
                    continue
                rows, bodies = [ModelRow.of(family.at[when]) for when in times], []
                for row, when in zip(rows, times, strict=True):
                    moved = {
                        key: place[key][0].at[edge]
                        for key in variables_in(row.body)
                        if key in place and place[key][1] == when and edge in place[key][0].at
                    }
                    bodies.append(replace_expressions(row.body, moved))
                shares = weights[int(last)]
                lower, upper = (
                    None if None in side else float(shares @ side)
                    for side in ([row.lower for row in rows], [row.upper for row in rows])
                )
                body = SumExpression([w * b for w, b in zip(shares.tolist(), bodies, strict=True)])
                found.append((ModelRow(lower, body, upper, family.at[times[0]]), k))
        return found
