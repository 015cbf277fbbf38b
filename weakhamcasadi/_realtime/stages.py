"""Lays out the quadratic program of a real-time step, for `stepping.py` and `c/step.c` alike.

Its variables are the steps of the states at the nodes, the controls at the points, and the unknown
constants. The states at the points are eliminated, element by element. Places that must be equal
share a variable: the two nodes at a knot, and a held control's value all along its interval.

Its rows are each element's dynamics and then its path constraints, point by point, and at last
the boundary's rows.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Indices, Mask
from .._kernels import column, function_of, take
from .frame import Frame, action_inputs


class Derivatives(NamedTuple):
    """Of a cost and some rows, by variables z.

    `function` gives [rows, gradient, Jacobian, Hessian], the last two as their nonzeros, row by
    row. The Hessian is the Lagrangian's, with its multipliers scaled by the last input.
    """

    function: ca.Function
    # (2, nonzeros): rows and columns.
    jacobian: Indices
    hessian: Indices
    has_curved_cost: bool

    @classmethod
    def of(
        cls, inputs: ca.SX, z: ca.SX, cost: ca.SX, rows: ca.SX, multipliers: ca.SX
    ) -> "Derivatives":
        share = ca.SX.sym("share")
        lagrangian = cost + ca.dot(share * multipliers, rows)
        transposed = [ca.jacobian(rows, z).T, ca.hessian(lagrangian, z)[0]]
        nonzeros = [ca.sparsity_cast(m, ca.Sparsity.dense(m.nnz(), 1)) for m in transposed]
        outputs = column([rows, ca.gradient(cost, z), *nonzeros])
        patterns = [np.array(m.sparsity().get_triplet()[::-1], dtype=int) for m in transposed]
        return cls(
            function_of(column([inputs, share]), outputs),
            patterns[0],
            patterns[1],
            not ca.is_linear(cost, z),
        )


class PhaseStages(NamedTuple):
    """At a point, z is [x, u, the constants that are unknown], and the rows are [T f, g]."""

    derivatives: Derivatives
    nx: int
    nu: int
    # The states that have a rate, and which of g are equalities.
    moving: Indices
    equality: Mask
    # (segments, constants in z): their places in the pool.
    constants: Indices
    # For each element, the variables of [left node, u at each point, constants]; -1 if known.
    columns: list[Indices]
    first_rows: Indices


class Stages:
    def __init__(self, frame: Frame) -> None:
        self._frame, form, boundary = frame, frame.form, frame.origin.boundary
        index = np.arange(form.size)
        self._unknown = index[form.statics][: boundary.unknown_count]
        # The places of the boundary's multipliers, and of its inequalities' σ.
        self.multipliers = index[form.statics][boundary.unknown_count :][: boundary.row_count]
        self.slacks = index[form.statics][boundary.unknown_count + boundary.row_count :]
        nu = ca.SX.sym("nu", boundary.row_count)
        self.boundary = Derivatives.of(
            column([boundary.variables, boundary.known, nu]),
            boundary.variables,
            boundary.model.objective,
            boundary.rows,
            nu,
        )
        stations, self.phases, rows = [], list[PhaseStages](), list[Mask]()
        for k, (part, flow) in enumerate(zip(form.parts, frame.origin.flows, strict=True)):
            ends = part.mesh.end_nodes
            stations.append(part.at_nodes(index)[[0, *ends[:, 1]], : flow.h.nx].ravel())
            self.phases.append(phase := self._phase(k, sum(map(len, rows))))
            dynamics = np.ones(len(phase.moving), dtype=bool)
            rows += [np.append(dynamics, np.tile(phase.equality, s)) for s in part.mesh.degree]
        self.equality: Mask = np.concatenate([*rows, ~boundary.inequality])
        varied = np.concatenate([*stations, self._unknown])
        known = form.size + np.arange(boundary.known_count)
        self.boundary_inputs = np.concatenate([varied, known, self.multipliers])

        # Where the Lagrangian is not convex, a curved cost does best alone, as in Gauss-Newton. A
        # linear one has no minimum without the constraints' curvature.
        parts = [self.boundary, *(phase.derivatives for phase in self.phases)]
        self.fallback_share = float(not any(part.has_curved_cost for part in parts))

        # The variable at each place in the pool, or -1.
        self.variable = self._variables(varied)
        self.boundary_columns = self.variable[varied]
        self.places = np.flatnonzero(self.variable >= 0)
        # Each variable's first place. For a held control that is a node, which a shift moves.
        self.sources = self.places[np.unique(self.variable[self.places], return_index=True)[1]]
        for phase in self.phases:
            phase.columns[:] = [self.variable[places] for places in phase.columns]

    def envelope(self, *, of_cost: bool = False) -> Indices:
        """The first variable that each shares a curvature with or, unless `of_cost`, a row."""
        first = np.arange(len(self.sources))
        for part, phase in zip(self._frame.form.parts, self.phases, strict=True):
            rights = part.at_nodes(self.variable)[part.mesh.left_node + 1][:, phase.moving]
            for columns, right in zip(phase.columns, rights, strict=True):
                clique = np.append(columns[columns >= 0], right[: 0 if of_cost else None])
                first[clique] = np.minimum(first[clique], clique.min())
        names = self.boundary_columns
        np.minimum.at(first, *(names[self.boundary.hessian] if of_cost else self._coupled(names)))
        return first

    def _phase(self, k: int, first_row: int) -> PhaseStages:
        """Its `columns` are still places in the pool."""
        frame, part = self._frame, self._frame.form.parts[k]
        h, mesh, inputs = frame.origin.flows[k].h, part.mesh, part.block.kernel.inputs
        order = frame.origin.conditions.regime(frame.origin.structure, k).rows
        nx, nu, first_constant = h.nx, h.nu, part.block.ny + part.block.nw
        unknown = np.flatnonzero((part.constants < frame.size).any(axis=0))
        z = take(inputs, [*range(nx), *range(2 * nx, 2 * nx + nu), *(first_constant + unknown)])
        action = h.action().value(action_inputs(h, part.block))
        duration = inputs[first_constant + 1] - inputs[first_constant]
        mu = duration * take(inputs, 2 * nx + nu + np.arange(h.ng))
        rows = take(action, [*range(1, 1 + nx), *(1 + nx + order)])
        derivatives = Derivatives.of(inputs, z, action[0], rows, column([inputs[nx : 2 * nx], mu]))
        moving = np.flatnonzero([not rate.is_zero() for rate in h.phase.ode.nonzeros()])
        index, constants = np.arange(frame.size), part.constants[:, unknown]
        controls = np.split(part.at_points(index)[:, 2 * nx : 2 * nx + nu], mesh.first_point[1:])
        columns = [
            np.concatenate([left, u.ravel(), constants[segment]])
            for left, u, segment in zip(
                part.at_nodes(index)[mesh.left_node, :nx], controls, mesh.segment, strict=True
            )
        ]
        first_rows = first_row + len(moving) * np.arange(len(mesh)) + h.ng * mesh.first_point
        equality = h.phase.rows.equality[order]
        return PhaseStages(derivatives, nx, nu, moving, equality, constants, columns, first_rows)

    def _variables(self, varied: Indices) -> Indices:
        """Numbered by the last element that uses each, which keeps the envelope narrow."""
        frame, size = self._frame, len(self._frame.start)
        stage, count, index = np.full(size, -1), 0, np.arange(frame.size)
        equal, primal = [], [self._unknown]
        for k, (part, phase) in enumerate(zip(frame.form.parts, self.phases, strict=True)):
            nodes, ends = part.at_nodes(index)[:, : phase.nx], part.mesh.end_nodes
            sources = nodes[ends[:-1, 1]]
            segments, states, constants = frame.origin.boundary.restarts(k)
            sources[segments - 1, states] = self._unknown[constants]
            held = np.delete(nodes, phase.moving, axis=1)
            left = part.mesh.left_node
            equal += [np.stack([nodes[ends[1:, 0]], sources]), held[np.stack([left, left + 1])]]
            for places in phase.columns:
                stage[places] = count = count + 1
            stage[nodes[-1, phase.moving]] = count = count + 1
            primal += [nodes.ravel(), *phase.columns]
        pairs = np.hstack([both.reshape(2, -1) for both in equal])
        graph = sparse.coo_matrix((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
        labels = connected_components(graph, directed=False)[1]
        last = np.full(size, -1)
        np.maximum.at(last, labels, stage)
        # A constant that no element uses goes with what the boundary ties it to.
        ours, theirs = self._coupled(labels[varied])
        unplaced = last[ours] < 0
        np.maximum.at(last, ours[unplaced], last[theirs[unplaced]])
        last[last < 0] = count
        places = np.concatenate(primal)
        places = places[places < frame.size]
        used = np.unique(labels[places])
        numbers = np.full(size, -1)
        numbers[used[np.argsort(last[used], kind="stable")]] = np.arange(len(used))
        return numbers[labels]

    def _coupled(self, names: Indices) -> tuple[Indices, Indices]:
        """The pairs of the boundary's variables that share a row or a curvature, by these names."""
        rows, columns = self.boundary.jacobian
        shape = len(self.multipliers), len(names)
        uses = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)
        ours, theirs = names[np.hstack([(uses.T @ uses).nonzero(), self.boundary.hessian])]
        return ours, theirs
