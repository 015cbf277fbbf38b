"""The controls at one time, straight from the pool. `c/timeline.c` is its twin."""

from bisect import bisect_right

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.linalg import lapack

from .._arrays import Floats, Indices
from .._conditions.hamiltonian import Hamiltonian
from .._elements.weak_form import Block
from .._numerics.tracking import centred
from .equations import Bound
from .frame import Frame, control_columns

MOST_CONTROL_STEPS = 12
# Newton converges quadratically, so what remains after a step this small is rounding.
LAST_CONTROL_STEP = 1e-7
# A control further from the nearest point's than twice the step between points, plus this share of
# its size, is noise from a condition that does not determine it.
REACH = 0.05


def algebraic_block(h: Hamiltonian, block: Block) -> tuple[Indices, Indices]:
    """G's derivatives by w, as (nonzero, row, column), less those of the entries that are frozen.

    With the states given, a state constraint has no say in the control. So its μ and σ are frozen.
    """
    ny, nw, pattern = block.ny, block.nw, block.kernel.jacobian
    frozen = np.zeros(nw, dtype=int)
    frozen[nw - 2 * len(h.inequalities) :] = np.tile(h.on_states[h.inequalities], 2)
    free = ny + np.flatnonzero(frozen == 0)
    kept = np.flatnonzero(np.isin(pattern.rows, free) & np.isin(pattern.columns, free))
    return np.column_stack([kept, pattern.rows[kept] - ny, pattern.columns[kept] - ny]), frozen


class PoolControls:
    """Of one phase of a frame without arcs."""

    def __init__(self, frame: Frame, phase: int) -> None:
        h, part = frame.origin.flows[phase].h, frame.form.parts[phase]
        self._part, self._breaks, self._nu = part, frame.breaks[phase], h.nu
        mesh, ny, nw, kernel = part.mesh, part.block.ny, part.block.nw, part.block.kernel
        self._controls, self._starts = control_columns(h.phase), (mesh.segment + mesh.left).tolist()
        # From powers of the place in an element to the weights of its left node and its points.
        self._bases = {
            len(rule.points): np.linalg.inv(polyvander(np.append(0, rule.points), len(rule.points)))
            for rule, _, _ in mesh.groups
        }
        lifts = [rule.adjoint_lift for rule, _, _ in mesh.groups]
        self._lifts = {len(lift): lift for lift in lifts if lift.any()}
        entries, frozen = algebraic_block(h, part.block)
        self._free = np.flatnonzero(frozen == 0)
        self._nonzeros, self._cells = (
            entries[:, 0],
            tuple(np.searchsorted(self._free, entries.T[1:])),
        )
        self._sizes = part.at_points(frame.sizes)[0, ny:]
        self._pairs = np.arange(nw - 2 * len(h.inequalities), nw).reshape(2, -1)
        self._rows, self._slopes = (
            np.empty(kernel.output_count),
            np.empty(len(kernel.jacobian.rows)),
        )
        places = np.arange(part.inputs.shape[1])[None]
        self._value = Bound(kernel.value, places, self._rows)
        self._jacobian = Bound(kernel.jacobian.function, places, self._slopes)

    def __call__(self, pool: Floats, t: float, barrier: float) -> Floats | None:
        values = self.values(pool, t, barrier, with_controls=True)
        return None if values is None else values[self._controls]

    def values(self, pool: Floats, t: float, barrier: float, with_controls: bool) -> Floats | None:
        """[y, w]. None outside the phase, and where Newton's method does not settle nearby."""
        part, breaks = self._part, pool[self._breaks].tolist()
        if not breaks[0] <= t < breaks[-1]:
            return None
        mesh, ny, segment = part.mesh, part.block.ny, bisect_right(breaks, t) - 1
        tau = (t - breaks[segment]) / (breaks[segment + 1] - breaks[segment])
        element = (
            min(bisect_right(self._starts, segment + tau), mesh.first_element[segment + 1]) - 1
        )
        local = (tau - mesh.left[element]) / mesh.width[element]
        first, degree, points = (
            mesh.first_point[element],
            mesh.degree[element],
            part.at_points(pool),
        )
        inside = slice(first, first + degree)
        nearest = first + np.abs(mesh.local[inside] - local).argmin()
        weights = local ** np.arange(degree + 1) @ self._bases[degree]
        node, arguments = part.at_nodes(pool)[mesh.left_node[element]], pool[part.inputs[nearest]]
        arguments[:ny], arguments[-1] = node + weights[1:] @ (points[inside, :ny] - node), tau
        if (lift := self._lifts.get(degree)) is not None:
            costates, right = slice(ny // 2, ny), part.at_nodes(pool)[mesh.left_node[element] + 1]
            arguments[costates] += (
                weights[1:] @ lift * (right - points[inside.stop - 1, :ny])[costates]
            )
        if self._nu and with_controls:
            if not self._optimize(arguments, barrier):
                return None
            u = slice(ny, ny + self._nu)
            around = points[max(first - 1, 0) : inside.stop + 1, u]
            spread = np.abs(around[1:] - around[:-1]).max(axis=0, initial=0)
            reach = 2 * spread + REACH * self._sizes[: self._nu]
            if not (np.abs(arguments[u] - points[nearest, u]) <= reach).all():
                return None
        values: Floats = arguments
        return values

    def _optimize(self, arguments: Floats, barrier: float) -> bool:
        ny, free, pairs = self._part.block.ny, self._free, self._pairs
        w, sizes, pair_sizes = arguments[ny:], self._sizes[free], self._sizes[pairs]
        matrix = np.zeros((len(free), len(free)))
        for _ in range(MOST_CONTROL_STEPS):
            self._value(arguments)
            self._jacobian(arguments)
            matrix[self._cells] = self._slopes[self._nonzeros]
            row_sizes = np.abs(matrix) @ sizes
            scaled = matrix * sizes / row_sizes[:, None], self._rows[ny:][free] / row_sizes
            *_, step, singular = lapack.dgesv(*scaled)
            if singular:
                return False
            w[free] -= step * sizes
            if np.abs(step).max() <= LAST_CONTROL_STEP:
                return True
            if pairs.size:
                w[pairs] = centred(w[pairs] / pair_sizes, barrier) * pair_sizes
        return False
