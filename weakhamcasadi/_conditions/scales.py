"""The typical size of every quantity, so that no tolerance or pivot depends on the user's units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import EPSILON, Floats, largest
from .._kernels import Nonzeros, evaluate
from .iterate import Flow, Iterate

# A variable that turns out smaller than expected lowers its size by at most this factor.
_MOST_SHRINKING = 1e-3
# A state's size is at most this many times its range, wherever its origin lies. One that is nearer
# to zero than that is simply sized by its largest value.
RANGES = 10.0
# But its size is at least this share of its value, so that rounding stays below 1e-8 of the size.
LEAST_SHARE_OF_OFFSET = 1e-7
# Costates raise the cost's size to at most this many times what the objective's own slopes
# suggest. Beyond that they belong to equalities that repeat each other, and mean nothing.
_MOST_LEVERAGE = 1e3


class _Extent(NamedTuple):
    """What a solution shows of one phase: the largest |[x, u]| and |λ|, and how far x ranges."""

    values: Floats
    costates: Floats
    ranges: Floats

    @classmethod
    def of(cls, flow: Flow, expected: Floats, stated: dict[int, float]) -> "_Extent":
        primal, nx, least = flow.primal(flow.path.points), flow.h.nx, _MOST_SHRINKING * expected
        values = np.maximum(np.abs(primal).max(axis=0), least)
        spread = np.ptp(primal, axis=0)
        ranges = np.clip(RANGES * spread, LEAST_SHARE_OF_OFFSET * values, values)
        # A state that stays zero, or constant to rounding, has no range to go by.
        ranges = np.where((values == least) | (spread <= 100 * EPSILON * values), values, ranges)
        for place, size in stated.items():
            values[place] = ranges[place] = size
        return cls(values, np.abs(flow.path.points[:, nx : 2 * nx]).max(axis=0), ranges[:nx])

    def sizes(self, expected: Floats, cost: float) -> Floats:
        """Of [x, u]. A state keeps its expected size as far as the cost is indifferent to it."""
        nx, sizes = len(self.ranges), self.values.copy()
        indifferent = cost / np.maximum(self.costates, cost / expected[:nx])
        sizes[:nx] = np.minimum(sizes[:nx], np.maximum(self.ranges, indifferent))
        return sizes


@dataclass(frozen=True, eq=False)
class Scales:
    """Sizes of each phase's [x, u], path constraints and duration, and of constants and cost.

    Multipliers follow: a costate is cost / x, and a path multiplier is cost / (duration g).
    """

    primal: list[Floats]
    g: list[Floats]
    durations: list[float]
    constants: Floats
    cost: float
    # The sizes from `set_nominal`, by place in each phase's [x, u]. No solution changes them.
    stated: list[dict[int, float]]
    # The spacing of floats at the variables, against their sizes. No tolerance can go below it.
    rounding: float

    @classmethod
    def around(
        cls,
        iterate: Iterate,
        primal: list[Floats],
        constants: Floats,
        cost: float,
        stated: list[dict[int, float]],
    ) -> "Scales":
        """From the sizes of the variables; constraints are sized by their slopes."""
        span = max(abs(path.duration) for path in iterate.paths) or 1.0
        durations = [max(abs(path.duration), _MOST_SHRINKING * span) for path in iterate.paths]
        constants = constants.copy()
        for phase, sizes in zip(iterate.conditions.model.phases, primal, strict=True):
            constants[[phase.t0_index, phase.tf_index]] = constants[phase.stop_index] = span
            constants[phase.restarts[:, 2]] = sizes[phase.restarts[:, 1]]
        g = [
            _constraint_sizes(flow, sizes, constants)
            for flow, sizes in zip(iterate.flows, primal, strict=True)
        ]
        offsets = [
            largest(flow.path.nodes[:, : flow.h.nx] / sizes[: flow.h.nx])
            for flow, sizes in zip(iterate.flows, primal, strict=True)
        ]
        return cls(primal, g, durations, constants, cost, stated, EPSILON * max(1.0, *offsets))

    def fitted(self, iterate: Iterate) -> "Scales":
        """Corrected by a solution, which also shows how much the cost depends on the states.

        The cost's size is the largest of ∫ |L| and each |λ| times its state's size. An end
        constraint can take up all of the end term's slope and leave no costates. Then that counts.
        """
        extents = [
            _Extent.of(*of_phase)
            for of_phase in zip(iterate.flows, self.primal, self.stated, strict=True)
        ]
        running = max(float(f.path.mesh.weights @ np.abs(f.action[:, 0])) for f in iterate.flows)
        by_costates = max(largest(extent.costates * extent.ranges) for extent in extents)
        if by_costates > _MOST_LEVERAGE * max(running, self.cost):
            by_slopes = self._objective_moves(iterate, [extent.values for extent in extents])
            by_costates = min(by_costates, _MOST_LEVERAGE * max(running, self.cost, by_slopes))
        cost = max(running, by_costates, _MOST_SHRINKING**2 * self.cost)
        if cost < _MOST_SHRINKING * abs(iterate.objective):
            ranges = [np.append(e.ranges, e.values[len(e.ranges) :]) for e in extents]
            by_end_term = replace(self, primal=ranges).boundary_rows(iterate)[0]
            cost = max(cost, min(by_end_term, abs(iterate.objective)))
        primal = [extent.sizes(old, cost) for extent, old in zip(extents, self.primal, strict=True)]
        constants = np.maximum(np.abs(iterate.constants), _MOST_SHRINKING * self.constants)
        return Scales.around(iterate, primal, constants, cost, self.stated)

    def _objective_moves(self, iterate: Iterate, primal: list[Floats]) -> float:
        """How far the objective's terms move when each variable moves by its size."""
        moves = [replace(self, primal=primal).boundary_rows(iterate)[0]]
        for flow, sizes in zip(iterate.flows, primal, strict=True):
            moves.append(_action_moves(flow, sizes, self.constants)[0])
        return float(max(moves))

    def at_least(self, other: "Scales") -> "Scales":
        """With the other's size for each variable that has shrunk as far as it may."""
        pairs = zip(self.primal, other.primal, strict=True)
        primal = [np.where(new <= _MOST_SHRINKING * old, old, new) for new, old in pairs]
        has_shrunk = self.constants <= _MOST_SHRINKING * other.constants
        return replace(
            self,
            primal=primal,
            constants=np.where(has_shrunk, other.constants, self.constants),
            cost=other.cost if self.cost <= _MOST_SHRINKING**2 * other.cost else self.cost,
        )

    def has_outgrown(self, other: "Scales") -> bool:
        """Whether any size is two digits above the other's."""
        pairs = zip([*self.primal, self.constants], [*other.primal, other.constants], strict=True)
        return any((new > 100 * old).any() for new, old in pairs)

    def point(self, phase: int, nx: int) -> Floats:
        """Of [x, λ, u, μ]."""
        primal, multipliers = (
            self.primal[phase],
            self.cost / (self.durations[phase] * self.g[phase]),
        )
        return np.concatenate([primal[:nx], self.cost / primal[:nx], primal[nx:], multipliers])

    def boundary_variables(self, iterate: Iterate) -> Floats:
        """Of the boundary's [stations, unknown constants]."""
        boundary = iterate.boundary
        sizes = np.ones(len(iterate.values))
        sizes[boundary.model_places] = self.constants
        stations = []
        for k, (h, times) in enumerate(zip(boundary.hamiltonians, boundary.times, strict=True)):
            sizes[times[1:-1]] = self.durations[k]
            stations.append(np.tile(self.primal[k][: h.nx], len(times)))
        return np.concatenate([*stations, sizes[boundary.known_count :]])

    def boundary_rows(self, iterate: Iterate) -> Floats:
        """Of the objective's end term, which is 0 if it is constant, and then of the rows."""
        jacobian = iterate.boundary.kernel.jacobian
        sizes = _sizes_by_slope(
            jacobian, iterate.boundary_arguments, self.boundary_variables(iterate)
        )
        values = iterate.boundary_values[1:]
        # In the middle of a disc its limit has no slope, but the room that is left has a size.
        room = np.where(iterate.boundary.inequality & np.isfinite(values), -values, 0)
        sizes[1:] = _first_positive(np.maximum(sizes[1:], room), np.abs(values))
        return sizes


def _constraint_sizes(flow: Flow, primal: Floats, constants: Floats) -> Floats:
    h = flow.h
    if not h.ng:
        return np.empty(0)
    by_slope = _action_moves(flow, primal, constants)[1 + h.nx :]
    return _first_positive(by_slope, np.abs(flow.g).max(axis=0))


def _action_moves(flow: Flow, primal: Floats, constants: Floats) -> Floats:
    """How far each of [T L, T f, g] can move."""
    h = flow.h
    variables = np.concatenate([primal, [0, 0], constants[h.q_index[: h.unknown_count]]])
    return _sizes_by_slope(h.action().jacobian, flow.action_arguments, variables)


def _sizes_by_slope(jacobian: Nonzeros, arguments: Floats, variables: Floats) -> Floats:
    """How far each output can move when each variable moves by its size: Σ_j max |J_ij| size_j.

    The maximum is over the rows of `arguments`.
    """
    slopes = np.abs(evaluate(jacobian.function, arguments))
    slopes[~np.isfinite(slopes)] = 0
    moves = slopes.max(axis=0) * variables[jacobian.columns]
    return np.bincount(jacobian.rows, moves, jacobian.shape[0]).astype(float)


def _first_positive(first: Floats, second: Floats) -> Floats:
    return np.where(first > 0, first, np.where(np.isfinite(second) & (second > 0), second, 1.0))
