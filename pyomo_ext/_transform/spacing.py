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


def distinct(times: Sequence[float]) -> list[float]:
    """One of each run of times that only rounding sets apart, as 0.3 and 3 * 0.1."""
    kept, horizon = [times[0]], times[-1] - times[0]
    for when in times[1:]:
        # A sum of many steps is off by more than one rounding. Logarithmic samples are kept.
        rounding = min(1e-12 * abs(when), 1e-9 * horizon) + 1e-15 * horizon
        if when - kept[-1] > rounding:
            kept.append(when)
    return [*kept[:-1], times[-1]]


def spread(given: Sequence[float], count: int) -> list[float]:
    """At least `count` elements that keep the given ends, the widest as narrow as can be."""
    given = distinct(given)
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
