"""The discrete action: the program whose optimality conditions are the weak form.

Minimize the objective over x at the nodes, and x and u at the points, subject to

    h f(X_i, U_i) - Σ_j D_ij X_j = 0      at each point       multiplier b_i Λ_i
    x(1) - x_right = 0                    at each element     multiplier λ_right
    g(X_i, U_i) <= 0                      at each point       multiplier h b_i μ_i

and the boundary's rows. This is collocation at the mesh's points. Unlike the square system it can
tell a minimum from a maximum, so it serves to start the solve and for the second-order check.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices, Mask
from .._elements.assembly import Assembly, Scatter, Term
from .._elements.mesh import Mesh
from .._kernels import evaluate
from .._problem.bounds import SimpleBounds
from .iterate import Flow, Iterate
from .limits import path_limits, uncrossed
from .scales import Scales


class Places(NamedTuple):
    """Where one phase's unknowns and rows lie. A row that is left out is -1."""

    nodes: Indices
    points: Indices
    defects: Indices
    joins: Indices
    path_rows: Indices
    # x at the start of each element: its left node, or the constant that it restarts from.
    starts: Indices


class _Counter:
    def __init__(self, start: int = 0) -> None:
        self.count = start

    def take(self, *shape: int) -> Indices:
        taken = np.arange(self.count, self.count + math.prod(shape)).reshape(shape)
        self.count += taken.size
        return taken

    def take_where(self, mask: Mask) -> Indices:
        taken = np.full(mask.shape, -1)
        taken[mask] = self.take(int(mask.sum()))
        return taken


class Action:
    """Row 0 of `assembly` is the objective. Rows are divided by their sizes; unknowns are not.

    `path_rows` marks, for each phase, the constraints to include at each point, and `end_rows`
    those of the boundary.
    """

    def __init__(
        self, iterate: Iterate, scales: Scales, path_rows: list[Mask], end_rows: Mask
    ) -> None:
        self.iterate, self._scales, boundary = iterate, scales, iterate.boundary
        unknowns, rows, self.places, linear = _Counter(), _Counter(1), [], []
        for flow, mask in zip(iterate.flows, path_rows, strict=True):
            h, mesh = flow.h, flow.path.mesh
            if iterate.structure.slack:
                mask = mask & ~flow.left_to_the_end
            nodes = unknowns.take(len(mesh) + 1, h.nx)
            points = unknowns.take(mesh.point_count, h.nx + h.nu)
            equations = rows.take(mesh.point_count, h.nx), rows.take(len(mesh), h.nx)
            starts = nodes[:-1].copy()
            self.places.append(Places(nodes, points, *equations, rows.take_where(mask), starts))
            linear += _ties(flow, points, rows, scales.primal[len(self.places) - 1])
        self.constants, self.end_rows = (
            unknowns.take(boundary.unknown_count),
            rows.take_where(end_rows),
        )
        size = unknowns.count
        for k, (places, mesh) in enumerate(zip(self.places, iterate.meshes, strict=True)):
            segments, states, constants = boundary.restarts(k)
            places.starts[mesh.first_element[segments], states] = self.constants[constants]
        stations = [
            p.nodes[m.first_element].ravel()
            for p, m in zip(self.places, iterate.meshes, strict=True)
        ]
        self.boundary_variables = np.concatenate([*stations, self.constants])

        self.start, self.sizes = np.empty(size), np.empty(size)
        self.start[self.constants] = iterate.values[boundary.known_count :]
        self.sizes[self.boundary_variables] = scales.boundary_variables(iterate)
        # One entry more than there are rows, to take what row -1 is given.
        self.row_sizes = np.ones(rows.count + 1)
        self.row_sizes[self.end_rows] = scales.boundary_rows(iterate)[1:]
        self.row_sizes[0] = scales.cost

        known, data = unknowns.take(boundary.known_count), [iterate.values[: boundary.known_count]]
        terms = []
        for k, (flow, places) in enumerate(zip(iterate.flows, self.places, strict=True)):
            self._fill(k, flow, places)
            mesh = flow.path.mesh
            constants = np.append(known, self.constants)[boundary.segment_constants(k)]
            by_segment = np.hstack([constants, unknowns.take(*flow.branch_modes.shape)])
            inputs = [
                places.points,
                by_segment[mesh.segment_of_point],
                unknowns.take(mesh.point_count),
            ]
            data += [flow.branch_modes.ravel(), mesh.tau]
            linear += _differences(flow, places)
            terms.append(self._term(k, flow, places, np.column_stack(inputs)))
        outputs = np.append(0, self.end_rows)
        scatter = self._scaled([(outputs, np.arange(len(outputs)), 1.0)])
        terms.append(
            Term(boundary.kernel, np.append(self.boundary_variables, known)[None], scatter)
        )
        self.data = np.concatenate(data)
        # The same with the model free to take its own branches.
        self.unforced_data = np.concatenate([part * (1 - k % 2) for k, part in enumerate(data)])
        self.assembly = Assembly((rows.count, size), self._scaled(linear), terms)

    @cached_property
    def origin(self) -> Floats:
        """Of the scaled unknowns: zero, except for those that lie far off against their size."""
        return np.where(np.abs(self.start) > 2 * self.sizes, self.start, 0.0)

    def scaled(self, z: Floats) -> Floats:
        return (z - self.origin) / self.sizes

    def unscaled(self, scaled: Floats) -> Floats:
        return self.origin + self.sizes * scaled

    def scaled_jacobian(self, z: Floats) -> sparse.csc_matrix:
        """Of the scaled rows by the scaled unknowns, at z. Row 0 is the objective's gradient."""
        jacobian = self.assembly.jacobian(np.append(z, self.data))
        jacobian.data *= np.repeat(self.sizes, np.diff(jacobian.indptr))
        return jacobian

    def multipliers(self) -> Floats:
        """The iterate's costates and multipliers, as those of the scaled rows."""
        found = np.zeros(len(self.row_sizes))
        for flow, places in zip(self.iterate.flows, self.places, strict=True):
            path, nx = flow.path, flow.h.nx
            by_point, by_time = _multiplier_weights(flow.path.mesh, path.breaks)
            found[places.defects] = path.points[:, nx : 2 * nx] * by_point
            found[places.joins] = path.nodes[path.mesh.left_node + 1, nx:]
            found[places.path_rows] = path.points[:, 2 * nx + flow.h.nu :] * by_time
        found[self.end_rows], found[0] = self.iterate.multipliers, 1
        return (found * self.row_sizes / self._scales.cost)[:-1]

    def bound_multipliers(self) -> Floats:
        """Those of the simple bounds on z / sizes, which are positive at an upper bound."""
        pushes, iterate = np.zeros(len(self.start)), self.iterate
        for flow, places in zip(iterate.flows, self.places, strict=True):
            by_time = _multiplier_weights(flow.path.mesh, flow.path.breaks)[1]
            rows, variables, slopes = flow.h.bounds
            mu = flow.path.points[:, 2 * flow.h.nx + flow.h.nu + rows]
            np.add.at(pushes, places.points[:, variables], mu * by_time * slopes)
        rows, variables, slopes = iterate.boundary.bounds
        np.add.at(pushes, self.boundary_variables[variables], iterate.multipliers[rows] * slopes)
        return pushes * self.sizes / self._scales.cost

    def unpack(self, z: Floats, multipliers: Floats, on_bounds: Floats | None = None) -> Iterate:
        """From multipliers of the scaled rows, and those of the simple bounds on z / sizes."""
        iterate, cost = self.iterate, self._scales.cost
        found = np.append(multipliers, 0) * cost / self.row_sizes
        values = np.append(iterate.values[: iterate.boundary.known_count], z[self.constants])
        pushes = np.zeros(len(z)) if on_bounds is None else on_bounds * cost / self.sizes
        arrays = []
        for k, (flow, places) in enumerate(zip(iterate.flows, self.places, strict=True)):
            mesh, nx = flow.path.mesh, flow.h.nx
            by_point, by_time = _multiplier_weights(mesh, values[iterate.boundary.times[k]])
            costates, mu = found[places.defects] / by_point, found[places.path_rows]
            if on_bounds is not None:
                _credit(mu, pushes[places.points], flow.h.bounds, self._limits(k))
            nodes = np.empty((mesh.node_count, 2 * nx))
            for rule, elements, points in mesh.groups:
                start, right = rule.adjoint_start, found[places.joins[elements]]
                backwards = start[:-1] @ costates[points] + start[-1] * right
                nodes[mesh.left_node[elements]] = np.hstack([z[places.starts[elements]], backwards])
            nodes[mesh.left_node + 1] = np.hstack([z[places.nodes[1:]], found[places.joins]])
            primal = z[places.points]
            mu = np.divide(mu, by_time, out=np.zeros_like(mu), where=by_time > 0)
            arrays.append((nodes, np.hstack([primal[:, :nx], costates, primal[:, nx:], mu])))
        ends = found[self.end_rows]
        if on_bounds is not None:
            _credit(
                ends[None],
                pushes[self.boundary_variables][None],
                iterate.boundary.bounds,
                self._limits(None),
            )
        return iterate.with_values(values, arrays, ends, None)

    def bounds(self) -> tuple[Floats, Floats]:
        """The simple bounds on the unknowns, with room beyond those that no state presses on."""
        lower, upper = np.full(len(self.start), -np.inf), np.full(len(self.start), np.inf)
        owners = [
            (k, p.points, f.h.bounds)
            for k, (p, f) in enumerate(zip(self.places, self.iterate.flows, strict=True))
        ]
        for k, places, bounds in [
            *owners,
            (None, self.boundary_variables[None], self.iterate.boundary.bounds),
        ]:
            for row, variable, slope, limit in zip(*bounds, self._limits(k), strict=True):
                side, tighter = (upper, np.minimum) if slope > 0 else (lower, np.maximum)
                bounded = places[:, variable]
                if k is not None:
                    bounded = bounded[~self.iterate.flows[k].left_to_the_end[:, row]]
                side[bounded] = tighter(side[bounded], limit)
        for k, own in enumerate(self.places):
            for _, state, limit, room in uncrossed(self.iterate.flows[k], self._scales.primal[k]):
                side = upper if room > 0 else lower
                # The first phase may choose its start, and then the bound there is a real one.
                moved = np.append(own.points[:, state], own.nodes[[0, -1] if k else -1, state])
                side[moved[side[moved] == limit]] += room
        return lower, upper

    def _limits(self, phase: int | None) -> Floats:
        if phase is not None:
            return path_limits(self.iterate.flows[phase])
        boundary, arguments = self.iterate.boundary, self.iterate.boundary_arguments.copy()
        if not boundary.bounds.rows.size:
            return np.empty(0)
        arguments[:, : boundary.kernel.variable_count] = 0
        return (
            -evaluate(boundary.kernel.value, arguments)[0, 1 + boundary.bounds.rows]
            / boundary.bounds.slopes
        )

    def _fill(self, k: int, flow: Flow, places: Places) -> None:
        path, nx, scales = flow.path, flow.h.nx, self._scales
        self.start[places.nodes] = path.nodes[np.append(0, path.mesh.left_node + 1), :nx]
        self.start[places.points] = flow.primal(path.points)
        self.sizes[places.points] = scales.primal[k]
        for rows in (places.defects, places.joins):
            self.row_sizes[rows] = scales.primal[k][:nx]
        self.sizes[places.nodes] = scales.primal[k][:nx]
        self.row_sizes[places.path_rows] = scales.g[k]
        for row in self._differentiated(k):
            self.row_sizes[places.path_rows[:, row]] /= scales.durations[k] ** flow.h.order(row)

    def _differentiated(self, k: int) -> tuple[int, ...]:
        on_states = self.iterate.flows[k].h.on_states
        return tuple(sorted(j for j in self.iterate.structure.sequences[k].active if on_states[j]))

    def _term(self, k: int, flow: Flow, places: Places, inputs: Indices) -> Term:
        kernel, mesh, nx = flow.h.action(self._differentiated(k)), flow.path.mesh, flow.h.nx
        outputs = np.arange(mesh.point_count * kernel.output_count).reshape(mesh.point_count, -1)
        parts = [
            (0, outputs[:, 0], mesh.weights),
            (places.defects, outputs[:, 1 : 1 + nx], mesh.width[mesh.element_of_point, None]),
            (places.path_rows, outputs[:, 1 + nx :], 1.0),
        ]
        return Term(kernel, inputs, self._scaled(parts))

    def _scaled(self, parts: list) -> Scatter:
        scatter = Scatter.of(parts)
        return scatter._replace(weights=scatter.weights / self.row_sizes[scatter.rows])


def _differences(flow: Flow, places: Places) -> list[tuple[Indices, Indices, Floats | float]]:
    """The linear part of the defects and joins."""
    parts: list[tuple[Indices, Indices, Floats | float]] = [(places.joins, places.nodes[1:], -1.0)]
    for rule, elements, points in flow.path.mesh.groups:
        x = np.concatenate(
            [places.starts[elements, None], places.points[points, : flow.h.nx]], axis=1
        )
        parts.append((places.defects[points][:, :, None], x[:, None], -rule.slope[..., None]))
        used = np.flatnonzero(rule.end)
        parts.append((places.joins[elements, None], x[:, used], rule.end[used, None]))
    return parts


def _ties(
    flow: Flow, points: Indices, rows: _Counter, sizes: Floats
) -> list[tuple[Indices, Indices, Floats | float]]:
    """The rows (U_i - U_i-1) / size = 0 within the elements in which a control is tied."""
    if flow.path.tied is None:
        return []
    mesh = flow.path.mesh
    tied = flow.path.tied[mesh.element_of_point]
    tied[mesh.first_point] = False
    point, control = np.nonzero(tied)
    column, taken = flow.h.nx + control, rows.take(len(point))
    weights = 1 / sizes[column]
    return [(taken, points[point, column], weights), (taken, points[point - 1, column], -weights)]


def _multiplier_weights(mesh: Mesh, breaks: Floats) -> tuple[Floats, Floats]:
    """b_i, and the time that each point stands for, as columns."""
    by_point = mesh.weights / mesh.width[mesh.element_of_point]
    return by_point[:, None], (mesh.weights * np.diff(breaks)[mesh.segment_of_point])[:, None]


def _credit(multipliers: Floats, pushes: Floats, bounds: SimpleBounds, limits: Floats) -> None:
    """Gives the push on each bounded variable to the tightest of its rows on that side."""
    credited = set()
    for k in np.argsort(limits * np.sign(bounds.slopes), kind="stable").tolist():
        row, variable, slope = bounds.rows[k], bounds.variables[k], bounds.slopes[k]
        if (variable, slope > 0) not in credited:
            credited.add((variable, slope > 0))
            multipliers[:, row] = np.maximum(pushes[:, variable] / slope, 0)
