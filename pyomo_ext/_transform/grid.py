"""The mesh of one ContinuousSet, and what the transformation did to the model for it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.dae import ContinuousSet, Integral

from weakhamcasadi._arrays import Floats
from weakhamcasadi._elements.gauss import Rule, Scheme

from .._model.inheritance import Inheritance
from .._model.layout import GRID_KEY, owned, time_sets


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
    scheme: Scheme = Scheme.GAUSS
    # The user's points, and the times at which their rules are known to branch.
    marks: list[float] = field(default_factory=list)
    # What the new points take from the user's own.
    inherited: Inheritance = field(init=False)
    links: list[Link] = field(default_factory=list)
    # The Constraint that gives values at the ends of Gauss elements.
    ties: Any = None
    # Components added to the model, and others with the type that they had before.
    added: list[Any] = field(default_factory=list)
    retyped: list[tuple[Any, Any]] = field(default_factory=list)
    # The Var components of reduce_collocation_points.
    reduced: list[Any] = field(default_factory=list)
    # Why the model's rules depend on the points, if they do.
    stale: str | None = None
    # What has been warned of already.
    warned: set[str] = field(default_factory=set)
    # If a solve made this mesh: its tolerance, and the model's data at the new points then.
    tol: float | None = None
    data: dict[Any, Any] = field(default_factory=dict)

    @property
    def rule(self) -> Rule:
        return self.scheme.rule(self.ncp)

    @property
    def is_radau(self) -> bool:
        return self.scheme is Scheme.RADAU

    @cached_property
    def widths(self) -> Floats:
        return np.diff(np.array(self.edges, dtype=float))

    @cached_property
    def points(self) -> list[list[float]]:
        """The collocation points of each element. The last Radau point is exactly its end."""
        shares = self.rule.points.tolist()
        return [
            [a + (b - a) * share if share < 1 else b for share in shares]
            for a, b in pairwise(self.edges)
        ]

    @cached_property
    def stages(self) -> list[list[float]]:
        """The times of each element at which a state has a row: its points and its end."""
        pairs = zip(self.points, self.edges[1:], strict=True)
        return self.points if self.is_radau else [[*points, end] for points, end in pairs]

    @cached_property
    def twins(self) -> dict[float, float]:
        """The user's points that are a rounding error from an edge, each with that edge."""
        edges = np.array(self.edges)
        spare = set(self.given).difference(self.edges)
        return {when: self.edges[np.abs(edges - when).argmin()] for when in sorted(spare)}

    @cached_property
    def ends(self) -> dict[float, int]:
        """The times that are no collocation points, each with the number of its edge."""
        number = {edge: k for k, edge in enumerate(self.edges)}
        twins = {when: number[edge] for when, edge in self.twins.items()}
        return ({self.edges[0]: 0} if self.is_radau else number) | twins

    @cached_property
    def inner(self) -> list[float]:
        return [point for element in self.points for point in element]

    @cached_property
    def weights(self) -> Floats:
        """The quadrature weight of each point."""
        return np.outer(self.widths, self.rule.weights).ravel()

    @cached_property
    def new(self) -> list[float]:
        return sorted({*self.edges, *self.inner} - set(self.given))

    def beside(self, k: int) -> list[float]:
        """The collocation points next to edge k, the earlier first."""
        return [element[-1] for element in self.points[max(k - 1, 0) : k]] + [
            element[0] for element in self.points[k : k + 1]
        ]


def grid_of(time: Any) -> TimeGrid | None:
    grid: TimeGrid | None = time.get_discretization_info().get(GRID_KEY)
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
