"""The mesh of one ContinuousSet, and what the transformation did to the model for it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.dae import ContinuousSet, Integral

from weakhamcasadi._arrays import Floats
from weakhamcasadi._elements.gauss import Rule, gauss

from .._model.layout import owned, time_sets

# The key in the set's discretization info. Kept there, a grid follows the model through clone().
KEY = "weak_form"


class Link(NamedTuple):
    """Two Var components, the second the first's rate, and the rows that say so."""

    state: Any
    rate: Any
    rows: Any = None


@dataclass(eq=False)
class TimeGrid:
    time: Any
    # The user's own points.
    given: list[float]
    edges: list[float]
    ncp: int
    # The user's points, and the times at which their rules are known to branch.
    marks: list[float] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    # Components added to the model, and others with the type that they had before.
    added: list[Any] = field(default_factory=list)
    retyped: list[tuple[Any, Any]] = field(default_factory=list)
    # The Var components of reduce_collocation_points.
    reduced: list[Any] = field(default_factory=list)
    # Why the model's rules depend on the points, if they do.
    stale: str | None = None
    # If a solve made this mesh: its tolerance, and the model's data at the new points then.
    tol: float | None = None
    data: dict[Any, Any] = field(default_factory=dict)

    @property
    def rule(self) -> Rule:
        return gauss(self.ncp)

    @cached_property
    def widths(self) -> Floats:
        return np.diff(np.array(self.edges, dtype=float))

    @cached_property
    def points(self) -> list[list[float]]:
        """The Gauss points of each element."""
        shares = self.rule.points.tolist()
        return [[a + (b - a) * share for share in shares] for a, b in pairwise(self.edges)]

    @cached_property
    def inner(self) -> list[float]:
        return [point for element in self.points for point in element]

    @cached_property
    def weights(self) -> Floats:
        """The quadrature weight of each Gauss point."""
        return np.outer(self.widths, self.rule.weights).ravel()

    @cached_property
    def new(self) -> list[float]:
        return sorted({*self.edges, *self.inner} - set(self.given))

    def beside(self, k: int) -> list[float]:
        """The Gauss points next to edge k, the earlier first."""
        return [element[-1] for element in self.points[max(k - 1, 0) : k]] + [
            element[0] for element in self.points[k : k + 1]
        ]


def grid_of(time: Any) -> TimeGrid | None:
    grid: TimeGrid | None = time.get_discretization_info().get(KEY)
    return grid


def grids(model: Any) -> list[TimeGrid]:
    return [grid for time in owned(model, ContinuousSet) if (grid := grid_of(time))]


def undiscretized(model: Any) -> list[Any]:
    sets = owned(model, ContinuousSet)
    return [time for time in sets if "scheme" not in time.get_discretization_info()]


def in_use(model: Any, times: list[Any]) -> list[Any]:
    """Without the sets that only deactivated Blocks know of."""
    used: set[int] = set()
    for component in model.component_objects(active=True):
        used.update(map(id, [component, *time_sets(component)]))
        if isinstance(component, Integral):
            used.add(id(component.get_continuousset()))
    return [time for time in times if id(time) in used]
