"""Elements laid over one or more segments, each of which runs from 0 to 1."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import EPSILON, Floats, Indices, counted_up
from .gauss import Rule, Scheme

# A point on an element's end reads time this share earlier for each segment, which outlasts
# the rounding of t = ta + τ (tb - ta). So data that step at a node are read on the element's side.
_BEFORE_END = 8 * EPSILON


class Group(NamedTuple):
    """The elements that have one number of points, and those points, as (elements, s)."""

    rule: Rule
    elements: Indices
    points: Indices


class Mesh:
    """Element k covers left[k] to right[k] of segment[k], and has degree[k] points of a scheme.

    Each segment has end nodes of its own, so that values can jump between segments:

        nodes      0     1     2 3         4
                   |-.-.-|-.-.-| |-.--.--.-|
        elements      0     1         2
        segments         0            1
    """

    def __init__(
        self,
        segment: Indices,
        left: Floats,
        right: Floats,
        degree: Indices,
        scheme: Scheme = Scheme.GAUSS,
    ) -> None:
        self.segment, self.left, self.right, self.degree = segment, left, right, degree
        self.scheme, self.width = scheme, right - left
        self.segment_count = int(segment[-1]) + 1
        self.node_count = len(segment) + self.segment_count
        self.left_node: Indices = np.arange(len(segment)) + segment
        self.first_element: Indices = np.searchsorted(segment, np.arange(self.segment_count + 1))
        self.first_point: Indices = np.cumsum(degree) - degree
        self.element_of_point: Indices = np.repeat(np.arange(len(segment)), degree)
        self.point_count = len(self.element_of_point)
        self.segment_of_point: Indices = segment[self.element_of_point]
        self.local: Floats = np.empty(self.point_count)
        self.weights: Floats = np.empty(self.point_count)
        self.groups = []
        for s in np.flatnonzero(np.bincount(degree)).tolist():
            elements = np.flatnonzero(degree == s)
            points = self.first_point[elements, None] + np.arange(s)
            group = Group(scheme.rule(s), elements, points)
            self.local[group.points] = group.rule.points
            self.weights[group.points] = self.width[elements, None] * group.rule.weights
            self.groups.append(group)
        self.tau = self.fraction(self.element_of_point, self.local)
        self.tau *= 1 - _BEFORE_END * (1 + self.segment_of_point) * (self.local == 1)

    @classmethod
    def from_edges(
        cls, edges: Sequence[Floats], degree: int, scheme: Scheme = Scheme.GAUSS
    ) -> "Mesh":
        """From each segment's element ends, which rise from 0 to 1."""
        counts = [len(ends) - 1 for ends in edges]
        left, right = (np.concatenate([e[part] for e in edges]) for part in (np.s_[:-1], np.s_[1:]))
        segment = np.repeat(np.arange(len(edges)), counts)
        return cls(segment, left, right, np.full(len(left), degree), scheme)

    @classmethod
    def from_cuts(
        cls, count: int, segment: Indices, fractions: Floats, degree: int, scheme: Scheme
    ) -> "Mesh":
        """Of `count` segments, with an element end at each of these fractions of a segment."""
        segment, left = np.append(np.arange(count), segment), np.append(np.zeros(count), fractions)
        order = np.lexsort([left, segment])
        segment, left = segment[order], left[order]
        right = np.where(np.append(segment[1:] == segment[:-1], False), np.roll(left, -1), 1.0)
        return cls(segment, left, right, np.full(len(left), degree), scheme)

    def __len__(self) -> int:
        return len(self.segment)

    @property
    def end_nodes(self) -> Indices:
        """The first and last node of each segment, as (segments, 2)."""
        starts = self.first_element + np.arange(self.segment_count + 1)
        return np.column_stack([starts[:-1], starts[1:] - 1])

    def node_places(self) -> tuple[Indices, Floats]:
        """The segment of each node, and its fraction of that segment."""
        tau = np.ones(self.node_count)
        tau[self.left_node] = self.left
        return np.repeat(np.arange(self.segment_count), np.diff(self.first_element) + 1), tau

    def fraction(self, element: Indices, local: Floats) -> Floats:
        return self.left[element] + self.width[element] * local

    def locate(self, segment: Indices, tau: Floats) -> tuple[Indices, Floats]:
        """The element at each fraction of a segment, and the place in it, from 0 to 1."""
        found = np.searchsorted(2 * self.segment + self.left, 2 * segment + tau, side="right") - 1
        element = np.maximum(found, self.first_element[segment])
        return element, (tau - self.left[element]) / self.width[element]

    def nearest_point(self, element: Indices, local: Floats) -> Indices:
        """By the angle whose cosine the place is, in which the points are about evenly spaced."""
        found = np.searchsorted(self._point_limits, 2 * element + _angle(local))
        return np.minimum(found, self.first_point[element] + self.degree[element] - 1)

    def nearest_until(self, points: Indices) -> Floats:
        """The τ up to which each of these points is the nearest."""
        element = self.element_of_point[points]
        angle = np.minimum(self._point_limits[points] - 2 * element, 1)
        return self.fraction(element, (1 - np.cos(np.pi * angle)) / 2)

    @cached_property
    def _point_limits(self) -> Floats:
        """2 element + angle, halfway from each point to the next."""
        places = 2 * self.element_of_point + _angle(self.local)
        limits = (places + np.roll(places, -1)) / 2
        limits[self.first_point + self.degree - 1] = 2 * np.arange(len(self)) + 1.5
        return limits

    def with_degree(self, degree: Indices | int) -> "Mesh":
        degrees = np.zeros_like(self.degree) + degree
        return Mesh(self.segment, self.left, self.right, degrees, self.scheme)

    def with_scheme(self, scheme: Scheme) -> "Mesh":
        if scheme is self.scheme:
            return self
        return Mesh(self.segment, self.left, self.right, self.degree, scheme)

    def split(self, pieces: Indices | int) -> "Mesh":
        """Each element cut into that many equal pieces."""
        counts = np.zeros_like(self.degree) + pieces
        parent, k = np.repeat(np.arange(len(self)), counts), counted_up(counts)
        left = self.fraction(parent, k / counts[parent])
        right = np.where(k + 1 == counts[parent], self.right[parent], np.roll(left, -1))
        return Mesh(self.segment[parent], left, right, self.degree[parent], self.scheme)


def _angle(local: Floats) -> Floats:
    return np.arccos(np.clip(1 - 2 * local, -1, 1)) / np.pi
