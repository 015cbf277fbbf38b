"""Array types and the few array idioms that several packages share."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)
# A sum of many terms, as an objective is, is no more exact than this share of their size.
ROUNDING = 40 * EPSILON


def counted_up(counts: Indices) -> Indices:
    """0 to count - 1 for each count in turn: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def summed(places: Indices, values: Floats, size: int) -> Floats:
    """A vector with each value added at its place."""
    return np.bincount(places, values, size).astype(float, copy=False)


def runs(mask: Mask) -> list[tuple[int, int]]:
    """The first and last index of each unbroken run of True."""
    steps = np.diff(mask.astype(int), prepend=0, append=0)
    firsts, lasts = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0) - 1
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def lone_entries(rows: Indices, columns: Indices) -> Iterator[Indices]:
    """The entries of a pattern that are alone in their row, then those alone without their columns.

    Equations with this pattern can be solved for those unknowns in this order.
    """
    left = np.arange(len(rows))
    while (alone := left[np.bincount(rows[left])[rows[left]] == 1]).size:
        yield alone
        left = left[~np.isin(columns[left], columns[alone])]


def largest(values: Floats) -> float:
    """The largest magnitude; 0 for an empty array."""
    return float(np.abs(values).max(initial=0.0))
