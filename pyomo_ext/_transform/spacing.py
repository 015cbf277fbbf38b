"""Element ends that keep the user's points, at times that a user can type."""

import heapq
from collections.abc import Sequence
from itertools import pairwise

import numpy as np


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
