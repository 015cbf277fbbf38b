"""Element ends, and the Gauss points and matrices inside an element."""

import heapq
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]


class Rule(NamedTuple):
    """s Gauss points on [0, 1]. Row j of `integration` integrates up to point j; the last, to 1."""

    points: Floats
    weights: Floats
    integration: Floats


@cache
def gauss(count: int) -> Rule:
    roots, weights = legendre.leggauss(count)
    points, weights = (roots + 1) / 2, weights / 2
    partial = [end * weights @ interpolation(points, end * points) for end in points]
    return Rule(points, weights, np.vstack([*partial, weights]))


def interpolation(nodes: ArrayLike, targets: ArrayLike) -> Floats:
    """From values at the nodes to their polynomial at the targets, all in [0, 1]."""
    given, wanted = 2 * np.asarray(nodes, dtype=float) - 1, 2 * np.asarray(targets, dtype=float) - 1
    degree = len(given) - 1
    return legendre.legvander(wanted, degree) @ np.linalg.inv(legendre.legvander(given, degree))


def rounded(time: float, horizon: float) -> float:
    """To 12 significant digits, so that a user can type it."""
    short = float(f"{time:.12g}") if abs(time) > 1e-13 * horizon else 0.0
    # Far from zero, as with calendar times, 12 digits can be coarser than the mesh.
    return short if abs(short - time) <= 1e-11 * horizon else float(time)


def spread(given: Sequence[float], count: int) -> list[float]:
    """At least `count` elements that keep the given ends, the widest as narrow as can be."""
    widths, horizon = np.diff(given).tolist(), given[-1] - given[0]
    pieces, widest = [1] * len(widths), [(-width, k) for k, width in enumerate(widths)]
    heapq.heapify(widest)
    for _ in range(count - len(widths)):
        k = widest[0][1]
        pieces[k] += 1
        heapq.heapreplace(widest, (-widths[k] / pieces[k], k))
    edges = []
    for (start, end), n in zip(pairwise(given), pieces, strict=True):
        edges += [start, *(rounded(start + (end - start) * k / n, horizon) for k in range(1, n))]
    return [*edges, given[-1]]
