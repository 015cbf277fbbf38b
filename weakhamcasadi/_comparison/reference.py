"""The solution that errors are measured against."""

import contextlib
import math

import numpy as np

from .._arrays import Floats
from .._results.reading import Reading
from .._solution import Solution, result_of
from .._solvers.solver import FailureError, root
from .transcription import Trace

# Evenly spread, and off the round numbers at which junctions tend to lie.
_SPREAD = (np.arange(100) + (math.sqrt(5) - 1) / 2) / 100
# A node this close to a jump of the costates, as a share of its phase, may take any value between.
_BESIDE = (-1e-7, -1e-13, 0, 1e-13, 1e-7)


def traces_of(solution: Solution) -> list[Trace]:
    """At the nodes of a fixed mesh, as for the baselines; otherwise at evenly spread times."""
    result, traces = result_of(solution), []
    for k, flow in enumerate(result.iterate.flows):
        path = flow.path
        if result.outcome.candidate is None:
            fractions = (path.edges[:-1] - path.breaks[0]) / (path.duration or 1.0)
            values = path.nodes[path.mesh.left_node]
        else:
            fractions, values = _SPREAD, _read(result.reading, k, _SPREAD)
        traces.append(Trace(fractions, *np.hsplit(values, 2)))
    return traces


def _read(reading: Reading, phase: int, fractions: Floats) -> Floats:
    """[x, λ] at some fractions of a phase."""
    start, end = reading.iterate.paths[phase].breaks[[0, -1]]
    values = reading.at(phase, start + fractions * (end - start))
    return values[:, : 2 * reading.model.phases[phase].nx]


class Reference:
    """A solution, solved once more on a richer mesh: its states are held only to √tol."""

    def __init__(self, solution: Solution, objective: float | None) -> None:
        result = result_of(solution)
        iterate, scales = result.iterate, result.scales
        richer = [mesh.split(2).with_degree(mesh.degree.max() + 2) for mesh in iterate.meshes]
        if not (iterate.structure.slack and iterate.conditions.has_inequalities):
            with contextlib.suppress(FailureError):
                iterate = root(iterate.on(richer), scales, 1e-12)
        self._reading, self._sense = Reading(iterate, scales), iterate.conditions.model.sense
        self.objective = self._sense * iterate.objective if objective is None else objective
        self._sizes = []
        for k, phase in enumerate(iterate.conditions.model.phases):
            sizes = np.abs(_read(self._reading, k, _SPREAD)).max(axis=0)
            # What is zero throughout is measured against the size that it might have had.
            typical = scales.point(k, phase.nx)[: 2 * phase.nx]
            self._sizes.append(np.where(sizes > 1e-6 * typical, sizes, typical))
        self._cost = (
            abs(self.objective) if abs(self.objective) > 1e-9 * scales.cost else scales.cost
        )

    def errors(self, objective: float, traces: list[Trace]) -> tuple[float, float, float]:
        """Of the objective, the worst state and the worst costate: relative root mean squares."""
        states, costates = [], []
        for k, trace in enumerate(traces):
            found = np.hstack([trace.states, trace.costates])
            near = np.array([_read(self._reading, k, trace.fractions + d) for d in _BESIDE])
            low, high = near.min(axis=0), near.max(axis=0)
            jumped = high - low > 1e-3 * self._sizes[k]
            exact = np.where(jumped, np.clip(found, low, high), near[_BESIDE.index(0)])
            gap = (found - exact) / self._sizes[k]
            of_states, of_costates = np.split(np.sqrt(np.mean(gap**2, axis=0)), 2)
            states.append(of_states.max())
            costates.append(of_costates.max())
        return (
            abs(objective - self.objective) / self._cost,
            float(max(states)),
            float(max(costates)),
        )
