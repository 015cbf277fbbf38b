"""A discrete solution, and the measures of its error."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats
from .._elements.gauss import Rule, legendre_values
from .._elements.mesh import Mesh
from .._elements.piecewise import Piecewise

# The error is estimated against the solution with this many more points in each element.
EXTRA_POINTS = 2
# Just inside an element's ends, since a model may be singular or may jump at a node.
PROBES = np.array([1e-6, 1 - 1e-6])
# A state that stays this far below the largest is rounding, and is not resolved for itself.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Curve:
    """States at the nodes and points of a mesh over the whole span, and the constants."""

    mesh: Mesh
    nodes: Floats
    points: Floats
    constants: Floats

    @cached_property
    def polynomials(self) -> Piecewise:
        return Piecewise.through(self.mesh, self.points, self.nodes)

    @cached_property
    def sizes(self) -> Floats:
        return sizes_of(np.abs(np.vstack([self.nodes, self.points])).max(axis=0))

    def at(self, fractions: Floats) -> Floats:
        return self.polynomials(*self.mesh.locate(np.zeros(len(fractions), dtype=int), fractions))

    def on(self, mesh: Mesh) -> "Curve":
        values = self.at(np.concatenate([mesh.left, [1.0], mesh.tau]))
        return Curve(mesh, values[: mesh.node_count], values[mesh.node_count :], self.constants)

    def distance(self, better: "Curve") -> float:
        """The largest difference of any state or constant, against its own size."""
        gaps = np.vstack([self.at(better.mesh.tau) - better.points, self.nodes - better.nodes])
        constants = np.abs(self.constants - better.constants) / self.constant_sizes
        return float(np.append(np.abs(gaps) / self.sizes, constants).max())

    @property
    def constant_sizes(self) -> Floats:
        return sizes_of(np.append(np.abs(self.constants), self.sizes.max()))[:-1]


def sizes_of(magnitudes: Floats) -> Floats:
    largest = magnitudes.max() or 1.0
    return np.where(magnitudes > _ROUNDING * largest, magnitudes, largest)


@cache
def probing(rule: Rule) -> tuple[Floats, Floats]:
    """From changes since an element's left node, at s points, to changes and slopes at PROBES."""
    s, fit = len(rule.points), rule.fit_with_start[:, 1:]
    slopes = legendre_values(PROBES, s - 1) @ legendre.legder(fit, scl=2)
    return legendre_values(PROBES, s) @ fit, slopes


def missed(residuals: Floats, s: int) -> Floats:
    """What an element's polynomial misses, from dx/dτ - h f at the PROBES, as (..., 2, states).

    That residual is zero at the Gauss points, so it is close to a multiple of the Legendre
    polynomial of degree s, which is 1 at the ends and has an integral below 1 / (2s + 1).
    """
    bound: Floats = np.abs(residuals).max(axis=-2) / (2 * s + 1)
    return np.where(bound == bound, bound, np.inf)
