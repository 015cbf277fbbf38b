"""One real-time iteration on a pool: linearize, solve the QP, step. `c/step.c` is its twin.

In an element of width h, the states Y at the points obey Y_i = x_left + h Σ_j a_ij F_j. Linearized
and solved, this gives the step of each point's z = [x, u, constants] as Z [δw, 1], where w is the
element's variables (see `stages.py`). Through Z, the points' rows and costs become the element's.

The multipliers weigh only the curvature of the next step, so the costates at the points are simply
drawn straight between the nodes'. That leaves the fixed point as it is: the root of the weak form.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices
from .._elements.mesh import Group
from .._elements.weak_form import Part
from .._kernels import evaluate
from .._numerics.quadratic import QpStatus, QuadraticProgram
from .frame import Frame
from .stages import Derivatives, PhaseStages, Stages

# Rows, columns and values that broadcast together. Column or row -1 is thrown away.
_Entries = tuple[Indices, Indices, Floats]


class _ElementBatch(NamedTuple):
    """The elements of one phase that have the same number of points."""

    part: Part
    phase: PhaseStages
    group: Group
    # (elements, w), and the QP's rows as (elements, moving states) and (elements, s, g).
    columns: Indices
    dynamics: Indices
    path: Indices


class Stepper:
    def __init__(self, frame: Frame) -> None:
        self._frame, self._stages = frame, Stages(frame)
        self._batches = list(self._batched())
        self.iterations = 0

    def step(self, pool: Floats) -> QpStatus:
        """Moves the pool only if the QP is solved."""
        stages, self.iterations = self._stages, 0
        pool[stages.places] = pool[stages.sources[stages.variable[stages.places]]]
        for share, convexified in ((1.0, False), (stages.fallback_share, True)):
            if (linearized := self._linearized(pool, share)) is None:
                return QpStatus.UNSOLVED
            program, sensitivities = linearized
            if convexified:
                program.convexify()
            status = program.solve()
            self.iterations += program.iterations
            if status != QpStatus.NOT_CONVEX:
                break
        if status == QpStatus.SOLVED:
            self._update(pool, sensitivities, *program.solution)
        return status

    def _batched(self) -> Iterator[_ElementBatch]:
        for part, phase in zip(self._frame.form.parts, self._stages.phases, strict=True):
            for group in part.mesh.groups:
                first, moving = phase.first_rows[group.elements, None], len(phase.moving)
                shape = *group.points.shape, len(phase.equality)
                path = (first + moving + np.arange(shape[1] * shape[2])).reshape(shape)
                columns = np.array([phase.columns[k] for k in group.elements])
                yield _ElementBatch(part, phase, group, columns, first + np.arange(moving), path)

    def _linearized(
        self, pool: Floats, share: float
    ) -> tuple[QuadraticProgram, list[Floats]] | None:
        """With this share of the constraints' curvature. None if the model is not finite here.

        The last column of both matrices is the constant term.
        """
        stages, count = self._stages, len(self._stages.sources)
        costs, rows, sensitivities = list[_Entries](), list[_Entries](), []
        for batch in self._batches:
            try:
                z, cost, dynamics, path = _condensed(batch, pool, share)
            except np.linalg.LinAlgError:
                return None
            columns = np.column_stack([batch.columns, np.full(len(z), count)])
            right = batch.part.at_nodes(stages.variable)[_left_nodes(batch) + 1]
            costs.append((batch.columns[..., None], columns[:, None], cost))
            rows.append((batch.dynamics[..., None], columns[:, None], dynamics))
            rows.append((batch.dynamics, right[:, batch.phase.moving], -np.ones(1)))
            rows.append((batch.path[..., None], columns[:, None, None], path))
            sensitivities.append(z)
        ends, columns = stages.boundary, stages.boundary_columns
        outputs = evaluate(ends.function, np.append(pool[stages.boundary_inputs], share)[None])
        values, gradient, slopes, curvatures = _split(ends, outputs[0], len(stages.multipliers))
        numbers = len(stages.equality) + np.arange(-len(values), 0)
        last, (ours, theirs) = np.full(1, count), columns[ends.hessian]
        costs += [(columns, last, gradient), (ours, theirs, curvatures)]
        rows += [(numbers, last, values)]
        rows += [(numbers[ends.jacobian[0]], columns[ends.jacobian[1]], slopes)]
        h, a = _matrix(costs, count, count + 1), _matrix(rows, len(stages.equality), count + 1)
        if not (np.isfinite(h.data).all() and np.isfinite(a.data).all()):
            return None
        c, b = (matrix[:, count].toarray().ravel() for matrix in (h, a))
        sizes = self._frame.sizes[stages.sources]
        program = QuadraticProgram(h[:, :count], c, a[:, :count], b, stages.equality, sizes)
        return program, sensitivities

    def _update(
        self, pool: Floats, sensitivities: list[Floats], v: Floats, y: Floats, r: Floats
    ) -> None:
        stages, below = self._stages, ~self._stages.equality
        for batch, z in zip(self._batches, sensitivities, strict=True):
            part, phase, (_, elements, inner), columns, dynamics, path = batch
            nx, mesh, points = phase.nx, part.mesh, part.at_points(pool)
            w = np.column_stack([np.append(v, 0)[columns], np.ones(len(z))])
            points[inner, :nx] += (z[:, :, :nx] @ w[:, None, :, None])[..., 0]
            part.at_nodes(pool)[_left_nodes(batch)[:, None] + 1, nx + phase.moving] = y[dynamics]
            durations = np.diff(pool[part.constants[mesh.segment[elements], :2]])
            spans = (mesh.weights[inner] * durations)[..., None]
            mu, sigma = np.where(spans > 0, y[path] / spans, 0), -r[path][..., ~phase.equality]
            points[inner, 2 * nx + phase.nu :] = np.concatenate([mu, sigma], axis=2)
        for part, phase in zip(self._frame.form.parts, stages.phases, strict=True):
            mesh, nodes, costates = part.mesh, part.at_nodes(pool), phase.nx + phase.moving
            rights = nodes[mesh.left_node + 1][:, costates]
            lefts = nodes[mesh.left_node[:, None], costates] = np.vstack([rights[:1], rights[:-1]])
            left, right = lefts[mesh.element_of_point], rights[mesh.element_of_point]
            part.at_points(pool)[:, costates] = left + mesh.local[:, None] * (right - left)
        ends = slice(len(y) - len(stages.multipliers), len(y))
        pool[stages.multipliers], pool[stages.slacks] = y[ends], -r[ends][below[ends]]
        pool[stages.places] += v[stages.variable[stages.places]]


def _condensed(
    batch: _ElementBatch, pool: Floats, share: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Z, and the elements' cost gradients, dynamics and path rows, each as a map of [δw, 1]."""
    part, phase, (rule, elements, inner), columns = batch[:4]
    (count, s), nx, nu, width = inner.shape, phase.nx, phase.nu, columns.shape[1] + 1
    nc, derivatives = phase.constants.shape[1], phase.derivatives
    nz, row_count = nx + nu + nc, nx + len(phase.equality)
    arguments = np.column_stack([pool[part.inputs[inner.ravel()]], np.full(inner.size, share)])
    outputs = evaluate(derivatives.function, arguments).reshape(count, s, -1)
    values, gradient, slopes, curvatures = _split(derivatives, outputs, row_count)
    jacobian, hessian = np.zeros((count, s, row_count, nz)), np.zeros((count, s, nz, nz))
    jacobian[..., derivatives.jacobian[0], derivatives.jacobian[1]] = slopes
    hessian[..., derivatives.hessian[0], derivatives.hessian[1]] = curvatures

    unit, z = np.eye(width), np.zeros((count, s, nz, width))
    z[:, :, nx : nx + nu] = unit[nx : nx + s * nu].reshape(s, nu, width)
    z[:, :, nx + nu :] = unit[nx + s * nu : -1]
    h, nodes = part.mesh.width[elements, None, None], part.at_nodes(pool)[:, :nx]
    left, right = nodes[_left_nodes(batch)], nodes[_left_nodes(batch) + 1]
    rates = jacobian[:, :, :nx] @ z + values[:, :, :nx, None] * unit[-1]
    given = unit[:nx] + np.einsum("eij,ejxw->eixw", h * rule.integration, rates)
    given[..., -1] += left[:, None] - part.at_points(pool)[inner, :nx]
    coupling = np.einsum("eij,ejxy->eixjy", h * rule.integration, jacobian[:, :, :nx, :nx])
    matrix = np.eye(s * nx) - coupling.reshape(count, s * nx, -1)
    z[:, :, :nx] = np.linalg.solve(matrix, given.reshape(count, s * nx, -1)).reshape(given.shape)

    rows, weights = jacobian @ z + values[..., None] * unit[-1], part.mesh.weights[inner]
    dynamics = unit[:nx] + np.einsum("ej,ejxw->exw", weights, rows[:, :, :nx])
    dynamics[..., -1] += left - right
    pulls = (hessian @ z + gradient[..., None] * unit[-1]) * weights[..., None, None]
    cost = (z[..., :-1].swapaxes(2, 3) @ pulls).sum(axis=1)
    return z, cost, dynamics[:, phase.moving], rows[:, :, nx:]


def _left_nodes(batch: _ElementBatch) -> Indices:
    return batch.part.mesh.left_node[batch.group.elements]


def _split(derivatives: Derivatives, outputs: Floats, row_count: int) -> list[Floats]:
    """Into the rows, the gradient, and the nonzeros of the Jacobian and of the Hessian."""
    hessian = outputs.shape[-1] - derivatives.hessian.shape[1]
    return np.split(outputs, [row_count, hessian - derivatives.jacobian.shape[1], hessian], -1)


def _matrix(parts: list[_Entries], *shape: int) -> sparse.csr_matrix:
    flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    kept = (rows >= 0) & (columns >= 0) & (values != 0)
    return sparse.csr_matrix((values[kept], (rows[kept], columns[kept])), shape)
