"""The weak form of a multipoint boundary value problem (thesis eq. 2.2-6, and its hp-version).

On an element of width h, y is a polynomial of degree s - 1 with values Y at the rule's points,
and it is tied to the nodal values only weakly: for every test polynomial v of degree s,

    ∫ (v' y + h v F) dτ = v(1) y_right - v(0) y_left,

with the integral taken at those points. The test function 1 gives the element's *node row*.
Those with v(1) = 0 whose slope is a Lagrange polynomial give a *point row* each:

    y_right - y_left - h Σ_j b_j F_j = 0
    Y_i     - y_left - h Σ_j a_ij F_j = 0,       G_i = 0

With Gauss points that holds for all of y. With Radau points these test functions give the adjoint
tableau â, which the costates take, and the states take collocation's a. `gauss.py` has both.

Unknowns:  [nodes of each block | statics       | points of each block]
Rows:      [node rows           | boundary rows | point rows          ]

The first two parts form the reduced system, which remains once the points are eliminated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices
from .._kernels import Batch, Kernel
from .assembly import Assembly, Scatter, Term
from .mesh import Mesh


@dataclass(frozen=True, eq=False)
class Block:
    """dy/dτ = F and 0 = G on each of some segments, and integrals I that enter boundary rows.

    The kernel maps the variables [y, w, c] and the data [d, mode, τ] to [F, G, I].
    """

    kernel: Kernel
    ny: int
    nw: int
    # (segments, c and d): each segment's constants, as places in [known, statics].
    constants: Indices
    # (segments, mode): numbers that choose the segment's equations.
    modes: Floats
    # (segments, I): the static whose row each integral is added to, or -1.
    integral_rows: Indices
    # So many last entries of y are the multipliers of the others' equations.
    adjoint_count: int = 0


@dataclass(frozen=True, eq=False)
class BoundaryValueProblem:
    """The boundary kernel maps [y at both ends of each segment, statics] and `known` to rows.

    It has as many rows as y has entries in all segments, and then one for each static.
    """

    blocks: list[Block]
    boundary: Kernel
    static_count: int
    known: Floats


@dataclass(frozen=True, eq=False)
class Part:
    """Where one block's unknowns and rows lie."""

    block: Block
    mesh: Mesh
    nodes: slice
    node_rows: slice
    points: slice
    # Places in the pool: (segments, c and d), and (points, kernel inputs).
    constants: Indices
    inputs: Indices
    # (segments, I): rows of the system, or -1.
    integral_rows: Indices

    def at_nodes(self, z: np.ndarray) -> np.ndarray:
        return z[self.nodes].reshape(-1, self.block.ny)

    def at_elements(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.node_rows].reshape(-1, self.block.ny)

    def at_points(self, z: np.ndarray) -> np.ndarray:
        return z[self.points].reshape(-1, self.block.ny + self.block.nw)


class WeakForm:
    """A boundary value problem on meshes, as the square system residual(z) = 0.

    Kernels read their arguments from the *pool*: z, then the known constants, then mesh data.
    """

    def __init__(self, problem: BoundaryValueProblem, meshes: list[Mesh]) -> None:
        pairs = list(zip(problem.blocks, meshes, strict=True))
        node_ends = np.cumsum([0] + [mesh.node_count * block.ny for block, mesh in pairs]).tolist()
        row_ends = np.cumsum([0] + [len(mesh) * block.ny for block, mesh in pairs]).tolist()
        self.reduced_size: int = node_ends[-1] + problem.static_count
        self.statics = slice(node_ends[-1], self.reduced_size)
        self.boundary_rows = slice(row_ends[-1], self.reduced_size)
        point_sizes = [mesh.point_count * (block.ny + block.nw) for block, mesh in pairs]
        point_ends = np.cumsum([self.reduced_size, *point_sizes]).tolist()
        self.size: int = point_ends[-1]

        known = self.size + np.arange(len(problem.known))
        statics = np.arange(self.statics.start, self.reduced_size)
        places, data, ends = np.concatenate([known, statics]), [problem.known], []
        offset = self.size + len(known)
        self.parts = []
        for k, (block, mesh) in enumerate(pairs):
            modes = offset + np.arange(block.modes.size).reshape(block.modes.shape)
            offset += modes.size
            constants = places[block.constants]
            inputs = np.column_stack([
                np.arange(*point_ends[k : k + 2]).reshape(mesh.point_count, -1),
                np.hstack([constants, modes])[mesh.segment_of_point],
                offset + np.arange(mesh.point_count),
            ])  # fmt: skip
            offset += mesh.point_count
            data += [block.modes.ravel(), mesh.tau]
            rows = np.where(block.integral_rows < 0, -1, block.integral_rows + self.statics.start)
            spans = (slice(*bounds[k : k + 2]) for bounds in (node_ends, row_ends, point_ends))
            self.parts.append(Part(block, mesh, *spans, constants, inputs, rows))  # type: ignore[call-arg,arg-type]
            first = node_ends[k] + block.ny * mesh.end_nodes
            ends.append((first[..., None] + np.arange(block.ny)).ravel())
        self.data = np.concatenate(data)
        self.boundary = problem.boundary
        self.boundary_inputs = np.concatenate([*ends, statics, known])
        self._kernels = [Batch(p.block.kernel.value, p.mesh.point_count) for p in self.parts]
        self._boundary = Batch(problem.boundary.value, 1)

    def pool(self, z: Floats) -> Floats:
        return np.concatenate([z, self.data])

    def residual(self, z: Floats) -> Floats:
        pool = self.pool(z)
        residual = np.empty(self.size + 1)  # the extra entry takes what row -1 is given
        residual[self.boundary_rows] = self._boundary(pool[self.boundary_inputs])[0]
        residual[-1] = 0
        for part, kernel in zip(self.parts, self._kernels, strict=True):
            mesh, ny, nw = part.mesh, part.block.ny, part.block.nw
            outputs = kernel(pool[part.inputs])
            nodes, points, rows = part.at_nodes(z), part.at_points(z), part.at_points(residual)
            left = nodes[mesh.left_node]
            rows[:, ny:] = outputs[:, ny : ny + nw]
            for rule, elements, inner in mesh.groups:
                change = rule.integrals(outputs[inner, :ny], part.block.adjoint_count)
                change *= mesh.width[elements, None, None]
                rows[inner, :ny] = points[inner, :ny] - left[elements, None] - change
            integrals = np.add.reduceat(outputs * mesh.weights[:, None], mesh.first_point)
            part.at_elements(residual)[:] = nodes[mesh.left_node + 1] - left - integrals[:, :ny]
            totals = np.add.reduceat(integrals[:, ny + nw :], mesh.first_element[:-1])
            np.add.at(residual, part.integral_rows, totals)
        return residual[:-1]

    def jacobian(self, z: Floats) -> sparse.csc_matrix:
        return self.assembly.jacobian(self.pool(z))

    @cached_property
    def assembly(self) -> Assembly:
        """The same rows as `residual`, in the form that gives sparse and CasADi derivatives."""
        index = np.arange(self.size)
        linear: list[tuple[np.ndarray, np.ndarray, float]] = []
        terms = []
        for part in self.parts:
            mesh, ny, nw = part.mesh, part.block.ny, part.block.nw
            nodes, node_rows, points = (
                part.at_nodes(index),
                part.at_elements(index),
                part.at_points(index),
            )
            left, weights = nodes[mesh.left_node], mesh.weights[:, None]
            linear += [(node_rows, nodes[mesh.left_node + 1], 1), (node_rows, left, -1)]
            linear += [(points[:, :ny], points[:, :ny], 1)]
            linear += [(points[:, :ny], left[mesh.element_of_point], -1)]
            count = mesh.point_count * part.block.kernel.output_count
            outputs = np.arange(count).reshape(mesh.point_count, -1)
            scatter = [
                (node_rows[mesh.element_of_point], outputs[:, :ny], -weights),
                (points[:, ny:], outputs[:, ny : ny + nw], np.ones(1)),
                (part.integral_rows[mesh.segment_of_point], outputs[:, ny + nw :], weights),
            ]
            for rule, elements, inner in mesh.groups:
                for y, tableau in rule.tableaux(ny, part.block.adjoint_count):
                    shares = mesh.width[elements, None, None, None] * tableau[..., None]
                    scatter.append((points[inner, None, y], outputs[inner, y][:, None], -shares))
            terms.append(Term(part.block.kernel, part.inputs, Scatter.of(scatter)))
        rows = index[self.boundary_rows]
        onto_rows = Scatter.of([(rows, np.arange(len(rows)), 1)])
        terms.append(Term(self.boundary, self.boundary_inputs[None], onto_rows))
        return Assembly((self.size, self.size), Scatter.of(linear), terms)
