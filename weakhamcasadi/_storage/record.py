"""What is kept of a solution: names, numbers and piecewise polynomials, and nothing symbolic."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, counted_up
from .._certificate.report import Certificate
from .._elements.gauss import legendre_values
from .._problem.clock import Clock
from .._results.arcs import SolutionArc

VARIABLES = ("state", "quadrature", "control", "algebraic")
_GRID_POINTS, _LEAST_POINTS_IN_A_PIECE = 200, 4


class Column(NamedTuple):
    """`kind` is one of VARIABLES, "costate" or "hamiltonian"."""

    kind: str
    name: str


@dataclass(frozen=True, eq=False)
class PhaseRecord:
    name: str
    columns: list[Column]
    # The typical size of each column.
    sizes: Floats
    # The phase's ends and the times between at which a column may jump; all are among `edges`.
    breaks: Floats
    edges: Floats
    # (pieces, terms, columns), of Legendre polynomials on each piece.
    coefficients: Floats
    # `breaks` and `edges` are measured from its origin. The methods have the user's times.
    clock: Clock
    # In a phase without an end, the edge after which it only decays to its last values.
    tail_start: float | None = None

    @property
    def span(self) -> Floats:
        return self.clock.outer(self._shown(self.edges)[[0, -1]])

    def _shown(self, times: Floats) -> Floats:
        return times if self.tail_start is None else times[times <= self.tail_start]

    def at(self, times: Floats, side: str = "right") -> Floats:
        """Every column, in a row for each time."""
        times = self.clock.inner(times, self.breaks)
        piece = np.searchsorted(self.edges[1:-1], times, "left" if side == "left" else "right")
        widths = np.diff(self.edges)[piece]
        values = np.zeros((len(times), len(self.columns)))
        with np.errstate(all="ignore"):
            local = np.clip((times - self.edges[piece]) / np.where(widths > 0, widths, 1), 0, 1)
            for term, basis in enumerate(legendre_values(local, self.coefficients.shape[1] - 1).T):
                values += basis[:, None] * self.coefficients[piece, term]
        return values

    def grid(self) -> Floats:
        edges = self._shown(self.edges)
        widths = np.diff(edges)
        even = np.ceil(_GRID_POINTS * (widths / (widths.sum() or 1))).astype(int)
        counts = np.maximum(even, _LEAST_POINTS_IN_A_PIECE)
        steps = np.repeat(widths / counts, counts) * counted_up(counts)
        times = np.append(np.repeat(edges[:-1], counts) + steps, edges)
        return np.unique(self.clock.outer(times))

    def samples(self) -> tuple[Floats, Floats]:
        """The grid and the values on it. A break inside the phase comes twice, left limit first."""
        grid, inner = self.grid(), self.clock.outer(self._shown(self.breaks)[1:-1])
        places = np.searchsorted(grid, inner)
        values = np.insert(self.at(grid), places, self.at(inner, "left"), axis=0)
        return np.insert(grid, places, inner), values


@dataclass(frozen=True, eq=False)
class Record:
    status: str
    message: str
    objective: float
    error_estimate: float
    # Parameters, variables, and the times at which phases start and end.
    constants: list[tuple[str, float]]
    phases: list[PhaseRecord]
    arcs: list[SolutionArc]
    # A file of the first release has neither.
    certificate: Certificate | None = None
    bracket: tuple[float, float] | None = None
    relaxed_objective: float | None = None
