"""The typical size of every quantity, so that no tolerance or pivot depends on the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats, largest
from .._kernels import Nonzeros, evaluate
from .iterate import Flow, Iterate

# A variable that turns out smaller than expected lowers its size by at most this factor.
_MOST_SHRINKING = 1e-3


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
        return cls(primal, g, durations, constants, cost, stated)

    def fitted(self, iterate: Iterate) -> "Scales":
        """Corrected by a solution, which also shows how much the cost depends on the states."""
        primal, cost = [], 0.0
        for flow, old, stated in zip(iterate.flows, self.primal, self.stated, strict=True):
            points, nx = flow.path.points, flow.h.nx
            sizes = np.maximum(np.abs(flow.primal(points)).max(axis=0), _MOST_SHRINKING * old)
            for place, size in stated.items():
                sizes[place] = size
            primal.append(sizes)
            running = flow.path.mesh.weights @ np.abs(flow.action[:, 0])
            cost = max(cost, largest(points[:, nx : 2 * nx] * sizes[:nx]), float(running))
        constants = np.maximum(np.abs(iterate.constants), _MOST_SHRINKING * self.constants)
        cost = max(cost, _MOST_SHRINKING**2 * self.cost)
        return Scales.around(iterate, primal, constants, cost, self.stated)

    def at_least(self, other: "Scales") -> "Scales":
        """With the other's size for each variable that has shrunk as far as it may."""
        pairs = zip(self.primal, other.primal, strict=True)
        primal = [np.where(own <= _MOST_SHRINKING * floor, floor, own) for own, floor in pairs]
        return replace(
            self,
            primal=primal,
            cost=other.cost if self.cost <= _MOST_SHRINKING**2 * other.cost else self.cost,
        )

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
        sizes[1:] = _first_positive(sizes[1:], np.abs(iterate.boundary_values[1:]))
        return sizes


def _constraint_sizes(flow: Flow, primal: Floats, constants: Floats) -> Floats:
    h = flow.h
    if not h.ng:
        return np.empty(0)
    variables = np.concatenate([primal, [0, 0], constants[h.q_index[: h.unknown_count]]])
    by_slope = _sizes_by_slope(h.action().jacobian, flow.action_arguments, variables)
    return _first_positive(by_slope[1 + h.nx :], np.abs(flow.g).max(axis=0))


def _sizes_by_slope(jacobian: Nonzeros, arguments: Floats, variables: Floats) -> Floats:
    """How far each output can move when each variable moves by its size."""
    slopes = np.abs(evaluate(jacobian.function, arguments))
    slopes[~np.isfinite(slopes)] = 0
    moves = slopes.max(axis=0) * variables[jacobian.columns]
    return np.bincount(jacobian.rows, moves, jacobian.shape[0]).astype(float)


def _first_positive(first: Floats, second: Floats) -> Floats:
    return np.where(first > 0, first, np.where(np.isfinite(second) & (second > 0), second, 1.0))
