"""The result of a solve."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from .._accuracy.estimate import Estimate, estimate
from .._arrays import Floats, Indices
from .._errors import SolveError
from .._pickling import Portable
from .._problem.expressions import brief, keys
from .._problem.phase import Phase
from .._problem.relations import Constraint
from .._realtime.methods import Neighbours
from .._solvers.solver import FailureError, root
from .arcs import Arc, arcs_of, junctions_of
from .multipliers import Multipliers
from .outcome import History, Outcome
from .reading import Reading, shaped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._storage.saved import FilePath, SavedSolution

_GRID_POINTS = 200


class Solution(Portable, Neighbours):
    """A snapshot of one solve, which no later call changes. Made by `Problem.solve`.

    Signs follow H = L + λ·f + μ·g with g <= 0, for the objective as it was stated. Results have
    the shape of the expression, with () for a scalar and (n,) for a column, then that of `t`.
    At a jump they are the right limit unless `side="left"`. `phase`, an object or a name, chooses
    among phases that overlap.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._iterate = outcome, outcome.iterate
        self._reading = Reading(outcome.iterate, outcome.scales)
        self._model = self._reading.model

    @property
    def status(self) -> str:
        """One of "optimal", "discrete", "inaccurate" and "unconverged"."""
        return self._outcome.status

    @property
    def message(self) -> str:
        """The reason for the status."""
        return self._outcome.message

    @property
    def objective(self) -> float:
        return self._model.sense * self._iterate.objective

    @property
    def error_estimate(self) -> float:
        """The estimate of the exact objective minus `objective`."""
        return self._model.sense * self._objective_error

    @property
    def history(self) -> History:
        """A record of each pass of the solve. It prints as a table."""
        return History(self._outcome.history)

    @property
    def arcs(self) -> list[Arc]:
        """Every arc, phase by phase, with its `kind`, `constraints`, `t0` and `tf`."""
        return list(self._arcs)

    @property
    def junctions(self) -> Floats:
        """The sorted times at which a constraint comes on, goes off or is touched."""
        return junctions_of(self._arcs)

    def grid(self, phase: Phase | str | None = None) -> Floats:
        """Times to plot on, with every element end and junction among them."""
        paths = self._iterate.paths
        if phase is not None:
            paths = [paths[self._reading.phase_index(phase)]]
        parts = []
        for path in paths:
            edges = path.edges
            even = np.ceil(_GRID_POINTS * np.diff(edges) / (path.duration or 1))
            mesh = path.mesh.split(np.maximum(even, path.mesh.degree).astype(int))
            parts += [path.time(mesh.segment, mesh.left), path.breaks]
        return np.unique(np.concatenate(parts))

    def mesh(self, phase: Phase | str | None = None) -> tuple[Floats, Indices]:
        """The times at which a phase's elements end, and the number of Gauss points in each."""
        paths = self._iterate.paths
        if phase is None and len(paths) > 1:
            raise ValueError("Each phase has its own mesh. Choose one with phase=.")
        path = paths[0 if phase is None else self._reading.phase_index(phase)]
        return path.edges, path.mesh.degree.copy()

    def value(
        self,
        expression: Any,
        t: Any = None,
        *,
        phase: Phase | str | None = None,
        side: str = "right",
    ) -> Floats:
        """An expression, or the symbol of that name. `t` is left out for what does not vary."""
        return self._reading.value(expression, t, phase, side)

    def costate(
        self, state: Any, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """The costates of some states: the derivative of the optimal objective by each."""
        return self._costate(self._reading, state, t, phase, side)

    def hamiltonian(
        self, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        def read(k: int, values: Floats, times: Floats) -> Floats:
            flow = self._iterate.flows[k]
            function = flow.h.pointwise("hamiltonian", lambda: flow.h.plain)
            return flow.evaluate(function, values, *flow.path.locate(times, side))

        return self._model.sense * self._reading.over_time(read, 1, t, phase, side)[0]

    def switching_function(
        self, control: Any, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """∂(L + λ·f)/∂u: zero where the control is free or singular, and at a bang-bang switch."""
        columns, shape = self._columns(control, "control")

        def read(k: int, values: Floats, times: Floats) -> Floats:
            flow = self._iterate.flows[k]
            function = flow.h.pointwise(
                "switching", lambda: ca.gradient(flow.h.plain, flow.h.phase.u)
            )
            return _picked(
                flow.evaluate(function, values, *flow.path.locate(times, side)), columns[k]
            )

        rows = self._reading.over_time(read, shape[0] * shape[1], t, phase, side)
        return self._model.sense * shaped(rows, shape)

    def multiplier(self, constraint: Constraint, t: Any = None, *, side: str = "right") -> Floats:
        """The multiplier of each entry of a constraint; at the times `t` for a path constraint.

        `e >= c` counts as g = c - e. A two-sided entry counts as its upper bound does, so its
        multiplier changes sign at the lower. See `jumps` for point masses.
        """
        return self._multipliers.of(constraint, t, side)

    def jumps(self, constraint: Constraint) -> tuple[Floats, Floats]:
        """The times and sizes of a path constraint's point masses: λ⁻ = λ⁺ + size ∂g/∂x."""
        return self._multipliers.jumps(constraint)

    def error(
        self,
        expression: Any,
        t: Any = None,
        *,
        phase: Phase | str | None = None,
        side: str = "right",
    ) -> Floats:
        """The estimate of an expression's exact value minus its `value`."""
        computed = self.value(expression, t, phase=phase, side=side)
        return self._better.value(expression, self._within_better(t, phase), phase, side) - computed

    def costate_error(
        self, state: Any, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """The estimate of the exact costates minus `costate`."""
        computed = self.costate(state, t, phase=phase, side=side)
        return (
            self._costate(self._better, state, self._within_better(t, phase), phase, side)
            - computed
        )

    def plot(self) -> "Figure":
        """States, costates, controls and the Hamiltonian, with the constrained arcs shaded."""
        from .plots import trajectories

        return trajectories(self)

    def plot_mesh(self) -> "Figure":
        """Each element's width, number of points and share of the objective's error."""
        from .plots import mesh

        return mesh(self)

    def save(self, path: "FilePath") -> None:
        """Write an .npz file for `wh.load`: the results by name, without the model."""
        self._saved.save(path)

    def export(self, path: "FilePath", t: Any = None) -> None:
        """Write a .csv or .mat table of variables and costates, on a grid or at the times `t`."""
        self._saved.export(path, t)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {key: value for key, value in vars(self).items() if not hasattr(Solution, key)}

    def __repr__(self) -> str:
        return f"Solution(status={self.status!r}, objective={self.objective:.12g})"

    def __str__(self) -> str:
        meshes = self._iterate.meshes
        lines = [
            f"{self.status}: {self.message}",
            f"objective {self.objective:.12g}, estimated error {self.error_estimate:.1e}",
            f"{sum(map(len, meshes))} elements, {sum(mesh.point_count for mesh in meshes)} points",
        ]
        for phase in self._model.phases:
            lines += [
                f"phase {phase.name!r}",
                *(str(arc) for arc in self._arcs if arc.phase == phase.name),
            ]
        return "\n".join(lines)

    @cached_property
    def _saved(self) -> "SavedSolution":
        from .._storage.recording import saved

        return saved(self)

    @cached_property
    def _estimate(self) -> Estimate:
        with np.errstate(all="ignore"):
            return estimate(self._iterate, self._outcome.scales)

    @cached_property
    def _objective_error(self) -> float:
        better = self._outcome.better
        if better is None:
            return self._estimate.signed
        # On a coarse mesh, the better solution's own error can be as large as the difference.
        with np.errstate(all="ignore"):
            rest = estimate(better, self._outcome.scales).signed
        return better.objective - self._iterate.objective + (rest if np.isfinite(rest) else 0.0)

    @cached_property
    def _arcs(self) -> list[Arc]:
        with np.errstate(all="ignore"):
            return arcs_of(self._iterate, self._outcome.scales)

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self._reading)

    @cached_property
    def _better(self) -> Reading:
        better, scales = self._outcome.better, self._outcome.scales
        try:
            with np.errstate(all="ignore"):
                return Reading(better or root(self._estimate.enriched, scales, 1e-12), scales)
        except FailureError as failure:
            raise SolveError(
                f"The mesh is too coarse to estimate errors on: {failure}.", self
            ) from None

    def _within_better(self, t: Any, phase: Phase | str | None) -> Any:
        """A free end time differs a little between the two solutions."""
        spans = (
            self._better.spans
            if phase is None
            else self._better.spans[self._reading.phase_index(phase)]
        )
        return None if t is None else np.clip(t, spans.min(), spans.max())

    def _costate(
        self, reading: Reading, state: Any, t: Any, phase: Phase | str | None, side: str
    ) -> Floats:
        columns, shape = self._columns(state, "state")

        def read(k: int, values: Floats, times: Floats) -> Floats:
            nx = self._model.phases[k].nx
            return _picked(values[:, nx : 2 * nx], columns[k])

        return self._model.sense * shaped(
            reading.over_time(read, shape[0] * shape[1], t, phase, side), shape
        )

    def _columns(self, symbols: Any, kind: str) -> tuple[list[list[int]], tuple[int, int]]:
        """Their places among each phase's states or controls, -1 where absent, and their shape."""
        by_phase = self._reading.by_phase(symbols)
        first = next(own for own in by_phase if own is not None)
        columns = []
        for phase, own in zip(self._model.phases, by_phase, strict=True):
            places = {key: j for j, key in enumerate(keys(phase.x if kind == "state" else phase.u))}
            present = own is not None and own.shape == first.shape
            columns.append(
                [places.get(key, -1) for key in keys(own)] if present else [-1] * first.numel()
            )
        if (np.max(columns, axis=0) < 0).any():
            raise ValueError(f"{brief(symbols)} is not made of {kind}s of this solution.")
        return columns, first.shape


def _picked(values: Floats, columns: list[int]) -> Floats:
    return np.column_stack([values, np.full(len(values), np.nan)])[:, columns]
