"""A candidate solution in the model's own terms, which can move between meshes and systems."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices, Mask
from .._elements.gauss import Scheme
from .._elements.mesh import Mesh
from .._elements.piecewise import Piecewise
from .._kernels import evaluate
from .boundary import Boundary
from .hamiltonian import Hamiltonian
from .pontryagin import Conditions
from .structure import Structure

# Places on an end are nudged inwards by this share, so that they read their side of a jump.
_INWARD = 1e-9
# A control that changes less than this at a junction, against its size, does not jump there.
_CONTINUOUS = 1e-3


@dataclass(frozen=True, eq=False)
class Path:
    """One phase: y = [x, λ] at the nodes, and [x, λ, u, μ] at the points."""

    mesh: Mesh
    # The times at which the segments start and end.
    breaks: Floats
    nodes: Floats
    points: Floats
    # (elements, u): the controls that IPOPT is to keep constant within an element.
    tied: Mask | None = field(default=None, kw_only=True)

    @cached_property
    def y(self) -> Piecewise:
        """Of degree s: x through each left node and the points, and λ meeting each right node."""
        ny = self.nodes.shape[1]
        return Piecewise.through(self.mesh, self.points[:, :ny], self.nodes, ny // 2)

    @cached_property
    def w(self) -> Piecewise:
        """[u, μ], of degree s - 1 through the points."""
        return Piecewise.through(self.mesh, self.points[:, self.nodes.shape[1] :])

    @property
    def duration(self) -> float:
        return float(self.breaks[-1] - self.breaks[0])

    @property
    def stations(self) -> Floats:
        """y at the start and at the end of every segment."""
        ends = self.mesh.end_nodes
        return self.nodes[np.append(ends[0, 0], ends[:, 1])]

    @property
    def edges(self) -> Floats:
        """The times at which the elements start and end."""
        return np.append(self.time(self.mesh.segment, self.mesh.left), self.breaks[-1])

    @property
    def point_times(self) -> Floats:
        return self.time(self.mesh.segment_of_point, self.mesh.tau)

    @property
    def point_weights(self) -> Floats:
        """The time that each point stands for."""
        return self.mesh.weights * np.diff(self.breaks)[self.mesh.segment_of_point]

    def time(self, segment: Indices, tau: Floats) -> Floats:
        return self.breaks[segment] + tau * np.diff(self.breaks)[segment]

    def locate(self, times: Floats, side: str = "right") -> tuple[Indices, Floats]:
        """The element at each time, and the place in it. Empty segments are passed over."""
        breaks = np.maximum.accumulate(self.breaks)
        filled = np.flatnonzero(np.diff(breaks) > 0)
        if not filled.size:
            return np.zeros(len(times), dtype=int), np.zeros(len(times))
        found = np.searchsorted(
            breaks[filled[1:]], times, side="left" if side == "left" else "right"
        )
        segment = filled[found]
        # Where junctions have passed each other, a segment starts before the last one's end.
        start, end = self.breaks[segment], self.breaks[segment + 1]
        return self.mesh.locate(segment, np.clip((times - start) / (end - start), 0, 1))

    def nearest_point(self, element: Indices, local: Floats) -> Indices:
        return self.mesh.nearest_point(element, local)

    def on(self, mesh: Mesh, breaks: Floats | None = None, *, smooth: bool = True) -> "Path":
        """Interpolated onto another mesh of the same segments, or of those between `breaks`.

        Where controls and multipliers are not `smooth`, each point takes the nearest old one's.
        """
        node_segment, node_tau = mesh.node_places()
        point_tau = mesh.fraction(mesh.element_of_point, np.minimum(mesh.local, 1 - _INWARD))
        segment, tau = (
            np.append(node_segment, mesh.segment_of_point),
            np.append(node_tau, point_tau),
        )
        if breaks is None:
            element, local = self.mesh.locate(segment, tau)
        else:
            inward = np.clip(tau, _INWARD, 1 - _INWARD)
            element, local = self.locate(breaks[segment] + inward * np.diff(breaks)[segment])
        y, count = self.y(element, local), mesh.node_count
        inner = element[count:], local[count:]
        w = self.w(*inner) if smooth else self.points[self.nearest_point(*inner), y.shape[1] :]
        return Path(
            mesh, self.breaks if breaks is None else breaks, y[:count], np.hstack([y[count:], w])
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    conditions: Conditions
    structure: Structure
    paths: list[Path]
    # The model's constants, known and unknown.
    constants: Floats
    # For each of the boundary's rows: its multiplier, and whether it is among the equations.
    multipliers: Floats
    enforced: Mask | None = None

    @cached_property
    def boundary(self) -> Boundary:
        return self.conditions.boundary(self.structure)

    @cached_property
    def values(self) -> Floats:
        """The constants as the boundary lays them out, with barriers of zero."""
        boundary = self.boundary
        values = np.zeros(boundary.known_count + boundary.unknown_count)
        values[boundary.model_places] = self.constants
        values[boundary.junction_places] = np.concatenate(
            [path.breaks[1:-1] for path in self.paths]
        )
        return values

    @cached_property
    def boundary_arguments(self) -> Floats:
        """The one row of arguments of the boundary's kernel."""
        known, states = (
            self.boundary.known_count,
            [f.path.stations[:, : f.h.nx].ravel() for f in self.flows],
        )
        return np.concatenate([*states, self.values[known:], self.values[:known]])[None]

    @cached_property
    def boundary_values(self) -> Floats:
        """The objective's end term, then the boundary's rows."""
        return evaluate(self.boundary.kernel.value, self.boundary_arguments)[0]

    @cached_property
    def flows(self) -> list["Flow"]:
        flows = []
        for k, (h, path) in enumerate(zip(self.conditions.hamiltonians, self.paths, strict=True)):
            modes = [h.branch_mode(arc) for arc in self.structure.sequences[k].arcs]
            constants = self.values[self.boundary.segment_constants(k)]
            stops = (
                self.constants[h.phase.stop_index].tolist()
                if h.phase.free_stops
                else h.phase.stop_times(*path.breaks[[0, -1]].tolist())
            )
            flows.append(Flow(h, path, constants, np.array(modes), stops))
        return flows

    @cached_property
    def objective(self) -> float:
        """As minimized."""
        running = sum(flow.path.mesh.weights @ flow.action[:, 0] for flow in self.flows)
        return float(self.boundary_values[0] + running)

    @property
    def meshes(self) -> list[Mesh]:
        return [path.mesh for path in self.paths]

    def on(self, meshes: list[Mesh]) -> "Iterate":
        paths = []
        for h, path, mesh in zip(self.conditions.hamiltonians, self.paths, meshes, strict=True):
            smooth = not (self.structure.slack and h.inequalities.size)
            paths.append(path if mesh is path.mesh else path.on(mesh, smooth=smooth))
        return replace(self, paths=paths)

    def with_schemes(self, schemes: list[Scheme]) -> "Iterate":
        return self.on([m.with_scheme(s) for m, s in zip(self.meshes, schemes, strict=True)])

    def with_values(
        self,
        values: Floats,
        arrays: list[tuple[Floats, Floats]],
        multipliers: Floats,
        enforced: Mask | None,
    ) -> "Iterate":
        """With new constants, laid out as `values`, and each phase's new nodes and points."""
        paths = [
            Path(path.mesh, values[times], nodes, points, tied=path.tied)
            for path, times, (nodes, points) in zip(
                self.paths, self.boundary.times, arrays, strict=True
            )
        ]
        constants = values[self.boundary.model_places]
        return Iterate(self.conditions, self.structure, paths, constants, multipliers, enforced)


@dataclass(frozen=True, eq=False)
class Flow:
    """One phase of an iterate, with all that its kernels need. Rows are segments."""

    h: Hamiltonian
    path: Path
    constants: Floats
    branch_modes: Floats
    # The times at which the phase is sampled, or has a hold's knot.
    stops: list[float]

    @cached_property
    def _data(self) -> Floats:
        return np.hstack([self.constants, self.branch_modes])

    def arguments(self, variables: Floats, segment: Indices, tau: Floats, *mode: Floats) -> Floats:
        return np.column_stack([variables, self._data[segment], *mode, tau])

    def primal(self, values: Floats) -> Floats:
        """[x, u] out of [x, λ, u, ...]."""
        nx = self.h.nx
        return np.hstack([values[:, :nx], values[:, 2 * nx : 2 * nx + self.h.nu]])

    @cached_property
    def action_arguments(self) -> Floats:
        mesh = self.path.mesh
        return self.arguments(self.primal(self.path.points), mesh.segment_of_point, mesh.tau)

    @cached_property
    def action(self) -> Floats:
        """[T L, T f, g] at the points."""
        return evaluate(self.h.action().value, self.action_arguments)

    def tried(self, points: Indices, controls: Floats) -> tuple[Floats, Floats]:
        """T H and g at these points with other controls, which are (points, trials, u)."""
        nx, count = self.h.nx, controls.shape[1]
        arguments = np.repeat(self.action_arguments[points, None], count, axis=1)
        arguments[..., nx : nx + self.h.nu] = controls
        outputs = evaluate(self.h.action().value, arguments.reshape(-1, arguments.shape[2]))
        outputs = outputs.reshape(len(points), count, -1)
        costates = self.path.points[points, None, nx : 2 * nx]
        heights = outputs[..., 0] + (costates * outputs[..., 1 : 1 + nx]).sum(axis=2)
        return heights, outputs[..., 1 + nx :]

    @property
    def g(self) -> Floats:
        return self.action[:, 1 + self.h.nx :]

    @cached_property
    def left_to_the_end(self) -> Mask:
        """(points, g): the state constraints at a point that is the phase's end, as Radau's is.

        The end has rows for them, or conditions that settle them. Imposed twice, they would have
        multipliers that are not unique, and no room for a barrier.
        """
        mesh = self.path.mesh
        repeated = np.zeros((mesh.point_count, self.h.ng), dtype=bool)
        if self.h.inequalities.size and mesh.local[-1] == 1:
            repeated[-1] = self.h.on_states
        return repeated

    def is_control_continuous(self, sizes: Floats, within: float = _CONTINUOUS) -> Mask:
        """At each junction. `sizes` are those of [x, u]."""
        h, path, after = self.h, self.path, self.path.mesh.first_element[1:-1]
        steps = path.w(after, np.zeros(len(after))) - path.w(after - 1, np.ones(len(after)))
        return np.asarray((np.abs(steps[:, : h.nu]) <= within * sizes[h.nx :]).all(axis=1))

    def evaluate(
        self, function: ca.Function, values: Floats, element: Indices, local: Floats
    ) -> Floats:
        """One of the Hamiltonian's pointwise functions, given [x, λ, u, ...] at these places."""
        mesh, variables = self.path.mesh, values[:, : 2 * self.h.nx + self.h.nu]
        return evaluate(
            function,
            self.arguments(variables, mesh.segment[element], mesh.fraction(element, local)),
        )
