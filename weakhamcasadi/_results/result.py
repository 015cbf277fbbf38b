"""All that can be read from the outcome of a solve, with the user's signs. Phases go by name."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .._accuracy.estimate import Estimate, estimate
from .._arrays import Floats, Indices
from .._driver.outcome import Outcome
from .._problem.expressions import brief, keys
from .._solvers.solver import root
from .arcs import SolutionArc, arcs_of
from .multipliers import Multipliers
from .reading import Reading, shaped
from .switches import split_at_switches

_GRID_POINTS = 200
# An estimate of the error that is this many times the bracket is not believed.
_BEYOND_BRACKET = 1.5


class Result:
    """What `Solution` shows, storage saves and the plots draw. `Solution` documents the methods."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.iterate, self.scales = outcome, outcome.iterate, outcome.scales
        self.reading = Reading(outcome.shown, outcome.scales, tail=outcome.tail)
        self.model = self.reading.model

    @property
    def objective(self) -> float:
        return self.model.sense * self.iterate.objective

    @cached_property
    def estimate(self) -> Estimate:
        with np.errstate(all="ignore"):
            return estimate(self.iterate, self.scales)

    @cached_property
    def error_estimate(self) -> float:
        better, error = self.outcome.better, self.estimate.signed
        if better is not None:
            # On a coarse mesh, the better solution's own error can be as large as the difference.
            with np.errstate(all="ignore"):
                rest = estimate(better, self.scales).signed
            error = better.objective - self.iterate.objective + (rest if np.isfinite(rest) else 0.0)
        if self.outcome.candidate is not None:
            # A junction inside an element misleads this estimate, but not the bracket.
            width = self.outcome.half_width
            error = error if abs(error) <= _BEYOND_BRACKET * width else 0.0
        return self.model.sense * error

    @property
    def bracket(self) -> tuple[float, float]:
        return self.objective - self.outcome.half_width, self.objective + self.outcome.half_width

    @cached_property
    def arcs(self) -> list[SolutionArc]:
        with np.errstate(all="ignore"):
            refined = self.outcome.shown if self.outcome.candidate else None
            arcs = arcs_of(self.iterate, self.scales, refined)
            return split_at_switches(arcs, self.reading)

    @cached_property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.reading)

    def grid(self, phase: str | None) -> Floats:
        paths = self.iterate.paths
        if phase is not None:
            paths = [paths[self.reading.phase_index(phase)]]
        parts = []
        for path in paths:
            edges = path.edges
            even = np.ceil(_GRID_POINTS * np.diff(edges) / (path.duration or 1))
            mesh = path.mesh.split(np.maximum(even, path.mesh.degree).astype(int))
            parts += [path.time(mesh.segment, mesh.left), path.breaks]
        return np.unique(self.model.clock.outer(np.concatenate(parts)))

    def mesh(self, phase: str | None) -> tuple[Floats, Indices]:
        paths = self.iterate.paths
        if phase is None and len(paths) > 1:
            raise ValueError("Each phase has its own mesh. Choose one with phase=.")
        path = paths[0 if phase is None else self.reading.phase_index(phase)]
        return self.model.clock.outer(path.edges), path.mesh.degree.copy()

    def costate(self, state: Any, t: Any, phase: str | None, side: str = "right") -> Floats:
        return self._costate(self.reading, state, t, phase, side)

    def hamiltonian(self, t: Any, phase: str | None, side: str = "right") -> Floats:
        def read(k: int, values: Floats, times: Floats) -> Floats:
            return self._hamiltonian(k, values, times, side)

        return self.model.sense * self.reading.over_time(read, 1, t, phase, side)[0]

    def curves(self, k: int, times: Floats, side: str = "right") -> Floats:
        """[declared variables, costates of the declared states, H] of a phase, in a row for each
        of the model's times."""
        phase, sense = self.model.phases[k], self.model.sense
        columns = [phase.column_of(j) for j in range(phase.declared.variables.numel())]
        with np.errstate(all="ignore"):
            values = self.reading.at(k, times, side)
            hamiltonian = self._hamiltonian(k, values, times, side)
        costates = values[:, phase.nx : phase.nx + phase.declared.x.numel()]
        primal = self.iterate.flows[k].primal(values)[:, columns]
        return np.hstack([primal, sense * costates, sense * hamiltonian])

    def curve_sizes(self, k: int) -> Floats:
        """The typical size of each of `curves`."""
        phase, cost = self.model.phases[k], self.scales.cost
        columns = [phase.column_of(j) for j in range(phase.declared.variables.numel())]
        primal = self.scales.primal[k][columns]
        costates = cost / primal[: phase.declared.x.numel()]
        return np.concatenate([primal, costates, [cost / self.scales.durations[k]]])

    def switching_function(self, control: Any, t: Any, phase: str | None, side: str) -> Floats:
        columns, shape = self._columns(control, "control")

        def read(k: int, values: Floats, times: Floats) -> Floats:
            flow = self.iterate.flows[k]
            function = flow.h.pointwise(
                "switching", lambda: ca.gradient(flow.h.plain, flow.h.phase.u)
            )
            return _picked(self.reading.in_costs(function, k, values, times, side), columns[k])

        rows = self.reading.over_time(read, shape[0] * shape[1], t, phase, side)
        return self.model.sense * shaped(rows, shape)

    def error(self, expression: Any, t: Any, phase: str | None, side: str) -> Floats:
        computed = Reading(self.iterate, self.scales, offset=False).value(
            expression, t, phase, side
        )
        return self._better.value(expression, self._within_better(t, phase), phase, side) - computed

    def costate_error(self, state: Any, t: Any, phase: str | None, side: str) -> Floats:
        computed = self.costate(state, t, phase, side)
        times = self._within_better(t, phase)
        return self._costate(self._better, state, times, phase, side) - computed

    @cached_property
    def _better(self) -> Reading:
        """With more points in each element. Raises FailureError if that cannot be solved."""
        with np.errstate(all="ignore"):
            better = self.outcome.better or root(self.estimate.enriched, self.scales, 1e-12)
            return Reading(better, self.scales, offset=False)

    def _hamiltonian(self, k: int, values: Floats, times: Floats, side: str) -> Floats:
        flow = self.iterate.flows[k]
        function = flow.h.pointwise("hamiltonian", lambda: flow.h.plain)
        return self.reading.in_costs(function, k, values, times, side)

    def _within_better(self, t: Any, phase: str | None) -> Any:
        """A free end time differs a little between the two solutions."""
        spans = (
            self._better.spans
            if phase is None
            else self._better.spans[self.reading.phase_index(phase)]
        )
        return None if t is None else np.clip(t, spans.min(), spans.max())

    def _costate(
        self, reading: Reading, state: Any, t: Any, phase: str | None, side: str
    ) -> Floats:
        columns, shape = self._columns(state, "state")

        def read(k: int, values: Floats, times: Floats) -> Floats:
            nx = self.model.phases[k].nx
            return _picked(values[:, nx : 2 * nx], columns[k])

        return self.model.sense * shaped(
            reading.over_time(read, shape[0] * shape[1], t, phase, side), shape
        )

    def _columns(self, symbols: Any, kind: str) -> tuple[list[list[int]], tuple[int, int]]:
        """Their places among each phase's states or controls, -1 where absent, and their shape."""
        by_phase = self.reading.by_phase(symbols)
        first = next(lowered for lowered in by_phase if lowered is not None)
        columns = []
        for phase, lowered in zip(self.model.phases, by_phase, strict=True):
            places = {key: j for j, key in enumerate(keys(phase.x if kind == "state" else phase.u))}
            present = lowered is not None and lowered.shape == first.shape
            columns.append(
                [places.get(key, -1) for key in keys(lowered)] if present else [-1] * first.numel()
            )
        if (np.max(columns, axis=0) < 0).any():
            raise ValueError(f"{brief(symbols)} is not made of {kind}s of this solution.")
        return columns, first.shape


def _picked(values: Floats, columns: list[int]) -> Floats:
    return np.column_stack([values, np.full(len(values), np.nan)])[:, columns]
