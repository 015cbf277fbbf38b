"""Where a state constraint peaks, if no control acts on it at once, as when all are held.

Such a constraint holds at single times only: at knots, or at crests between them. Along what would
otherwise be an arc, it dips by a power of the interval's length.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._conditions.dense import on_polynomials
from .._conditions.iterate import Flow

# Places in each element. Those next to its ends tell a crest beside a knot from one on it.
_SAMPLES = np.array([0, 1e-3, 1e-2, *np.linspace(0.05, 0.95, 13), 0.99, 0.999])
# IPOPT's barrier leaves ripples this high on a constraint that holds throughout.
_FLAT = 1e-7


class Crests(NamedTuple):
    """Local maxima inside a phase. One on a knot has the fraction 0 of the segment after it."""

    segment: Indices
    tau: Floats
    touching: Mask


def crests(flow: Flow, row: int, size: float, cost: float) -> Crests:
    """A crest touches if the multipliers on its slopes outweigh its depth."""
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    element = np.append(np.repeat(np.arange(len(mesh)), len(_SAMPLES)), len(mesh) - 1)
    local = np.append(np.tile(_SAMPLES, len(mesh)), 1)
    g = on_polynomials(flow, element, local)[1][:, 1 + h.nx + row] / size
    # Segments laid end to end, each of length 1.
    places = mesh.segment[element] + mesh.fraction(element, local)
    rising = np.diff(g) > 0
    tops = 1 + np.flatnonzero(rising[:-1] & ~rising[1:])
    troughs = places[1 + np.flatnonzero(~rising[:-1] & rising[1:])]

    before, after = places[tops] - places[tops - 1], places[tops + 1] - places[tops]
    up, down = (g[tops] - g[tops - 1]) / before, (g[tops + 1] - g[tops]) / after
    vertex = places[tops] - before / 2 + (before + after) / 2 * up / (up - down)
    # Samples of a very brief element can fall on one place, and have no parabola.
    found = np.where((places[tops] % 1 == 0) | ~np.isfinite(vertex), places[tops], vertex)

    masses = path.points[:, 2 * h.nx + h.nu + row] * path.point_weights * size / cost
    hills = np.searchsorted(troughs, mesh.segment_of_point + mesh.tau)
    mass = np.bincount(hills, masses, len(troughs) + 1)[np.searchsorted(troughs, places[tops])]
    touching = mass > np.maximum(-g[tops], 0)

    # A segment that stays on the limit has crests of rounding only, and its knots hold it there.
    firsts = len(_SAMPLES) * mesh.first_element[:-1]
    highest, lowest = np.maximum.reduceat(g, firsts), np.minimum.reduceat(g, firsts)
    ridden = (highest - lowest < _FLAT) & (np.bincount(mesh.segment_of_point, masses) > -lowest)
    knots = 1 + np.flatnonzero(ridden[:-1] | ridden[1:])
    kept = ~ridden[found.astype(int)] & ~np.isin(found, knots)
    found = np.append(found[kept], knots)
    return Crests(
        found.astype(int),
        found % 1,
        np.append(touching[kept], np.ones(len(knots), dtype=bool)),
    )
