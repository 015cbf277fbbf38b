"""Factors the weak form's Jacobian by eliminating, in batches, everything inside the elements.

First w goes, point by point, through G. Then Y goes, element by element, through the point rows.
What remains ties each right node to the left node and the segment's constants c. All of it is done
in variables divided by their sizes, so that pivoting sees comparable numbers.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices
from .._elements.gauss import Rule
from .._elements.mesh import Group
from .._elements.weak_form import Part, WeakForm
from .._kernels import Batch
from .band import Pattern, SingularError, Solve, sparse_lu
from .monitor import Monitor
from .point_blocks import Inverse, batches, inverse_of, is_large, reach, twins

# From here on, it pays to leave an element's structural zeros out of the reduced system.
_MANY_STATES = 24
# Elimination without pivoting across blocks loses about as many digits as these inverses grow.
_MOST_GROWTH = 1e9
# How many times as long as plain factors those for least squares take, and those by sparse LU.
_LEAST_SQUARES_WORK, _GENERAL_WORK = 3, 4
# Beyond this size of y, the elements' dense blocks take most of the time.
_DENSE_STATES = 16


class _GroupFactors(NamedTuple):
    """The factors of some elements with s points. o counts the outputs [F, I].

    Large elements of one batch are twins, and the arrays hold only the first of them.
    """

    group: Group
    # (elements, s, nw, nw), and (elements, s, nw, y and c): δw = inverse r - coupling [δY, δc].
    inverse_w: Floats
    coupling_w: Floats
    # (elements, s, o, nw)
    output_w: Floats
    # δY = inverse(r) + response [δy, δc], with the response as (elements, s ny, y and c).
    inverse_y: Inverse
    response_y: Floats
    # (elements, outputs, s ny): the element's last integrals from δY. See `_integrals`.
    integral_y: Floats


class Condensation:
    """Makes factors of one weak form's Jacobian. `sizes` has the typical size of each unknown."""

    def __init__(self, form: WeakForm, sizes: Floats, monitor: Monitor | None = None) -> None:
        self.form, self.sizes, self._monitor = form, sizes, monitor or Monitor()
        self.general_count = 0
        self._jacobians = [
            Batch(p.block.kernel.jacobian.function, p.mesh.point_count) for p in form.parts
        ]
        self._boundary = Batch(form.boundary.jacobian.function, 1)
        self._parts = [_PartPlan(part, sizes, form.size) for part in form.parts]
        pattern = form.boundary.jacobian
        self._boundary_columns = form.boundary_inputs[pattern.columns]
        places = [(form.boundary_rows.start + pattern.rows, self._boundary_columns)]
        places += [plan.entry_places() for plan in self._parts]
        # These are the longest index arrays that a solve keeps.
        narrow: type = np.int32
        rows: Indices = np.concatenate([place[0] for place in places], dtype=narrow)
        columns: Indices = np.concatenate([place[1] for place in places], dtype=narrow)
        del places
        counts = np.concatenate([np.full(p.mesh.node_count, p.block.ny) for p in form.parts])
        positions = np.repeat(np.arange(len(counts), dtype=float), counts)
        self.pattern = Pattern(rows, columns, form.reduced_size, positions)

    def factor(self, z: Floats, damping: float = 0.0, *, or_general: bool = True) -> Solve:
        """A function that gives J⁻¹ r. Where the blocks are singular, sparse LU takes over.

        With `damping` it gives a least-squares step, which exists at any rank.
        """
        density = max(1, *(part.block.ny / _DENSE_STATES for part in self.form.parts)) ** 2
        work = int(len(z) * density) * (_LEAST_SQUARES_WORK if damping else 1)
        self._monitor.work += work
        try:
            return self.condensed(self.derivatives(z), damping)
        except (np.linalg.LinAlgError, SingularError):
            if not or_general:
                raise SingularError from None
            self.general_count += 1
            self._monitor.work += _GENERAL_WORK * work
            return self.general(z, damping)

    def derivatives(self, z: Floats) -> list[Floats]:
        """The nonzeros of the boundary's Jacobian, then of each kernel's at each point."""
        pool = self.form.pool(z)
        found = [self._boundary(pool[self.form.boundary_inputs])[0]]
        found += [f(pool[p.inputs]) for f, p in zip(self._jacobians, self.form.parts, strict=True)]
        return found

    def condensed(self, derivatives: list[Floats], damping: float = 0.0) -> Solve:
        values = [derivatives[0] * self.sizes[self._boundary_columns]]
        batches = []
        for plan, nonzeros in zip(self._parts, derivatives[1:], strict=True):
            factors, entries = plan.eliminate(nonzeros)
            batches.append(factors)
            values.append(entries)
        scaled, reduced_size = np.concatenate(values), self.form.reduced_size
        # The band is about to take the most memory.
        del values, entries, derivatives, nonzeros
        row_sizes = np.bincount(self.pattern.rows, np.abs(scaled), reduced_size)
        if not (np.isfinite(row_sizes).all() and (damping or row_sizes.all())):
            raise SingularError
        row_sizes[row_sizes == 0] = 1
        scaled /= row_sizes[self.pattern.rows]
        solve_reduced = self.pattern.factor(scaled, damping)

        def solve(residual: Floats) -> Floats:
            rhs = np.append(residual[:reduced_size], 0.0)
            plans = list(zip(self._parts, batches, strict=True))
            inner = [plan.reduce(factors, residual, rhs) for plan, factors in plans]
            step = np.empty(len(residual))
            step[:reduced_size] = solve_reduced(rhs[:-1] / row_sizes)
            for (plan, factors), particular in zip(plans, inner, strict=True):
                plan.expand(factors, particular, step)
            return step * self.sizes

        return solve

    def general(self, z: Floats, damping: float = 0.0) -> Solve:
        """By sparse LU of the whole Jacobian."""
        matrix = self.form.jacobian(z)
        matrix.data *= np.repeat(self.sizes, np.diff(matrix.indptr))
        row_sizes = np.bincount(matrix.indices, np.abs(matrix.data), len(z))
        if not np.isfinite(row_sizes).all():
            raise SingularError
        row_sizes[row_sizes == 0] = 1
        matrix.data /= row_sizes[matrix.indices]
        solve = sparse_lu(matrix, damping)
        return lambda residual: solve(residual / row_sizes) * self.sizes


class _PartPlan:
    """The elimination in one block."""

    def __init__(self, part: Part, sizes: Floats, size: int) -> None:
        self.part, mesh, kernel = part, part.mesh, part.block.kernel
        self.ny, self.nw = ny, nw = part.block.ny, part.block.nw
        self.adjoint_count = part.block.adjoint_count
        point_sizes = part.at_points(sizes)[0]
        self.y_sizes = point_sizes[:ny]
        # Constants and integrals that are not unknown in any segment are left out.
        constants = part.constants[:, : kernel.variable_count - ny - nw]
        used_c = np.flatnonzero((constants < size).any(axis=0))
        used_i = np.flatnonzero((part.integral_rows >= 0).any(axis=0))
        self.nc, self.no = len(used_c), ny + len(used_i)
        constants = constants[:, used_c][mesh.segment]
        self.c_unknown = constants < size
        self.c_columns = np.where(self.c_unknown, constants, 0)
        self.c_sizes = sizes[self.c_columns] * self.c_unknown

        # The dense matrix at a point has the rows [F, I, G] and the columns [y, c, w].
        row_place, column_place = (
            np.full(kernel.output_count, -1),
            np.full(kernel.variable_count, -1),
        )
        y, w = np.arange(ny), ny + np.arange(nw)
        row_place[np.concatenate([y, ny + nw + used_i, w])] = np.arange(self.no + nw)
        column_place[np.concatenate([y, ny + nw + used_c, w])] = np.arange(ny + self.nc + nw)
        rows, columns = kernel.jacobian.rows, kernel.jacobian.columns
        self.kept = np.flatnonzero((row_place[rows] >= 0) & (column_place[columns] >= 0))
        rows, columns = rows[self.kept], columns[self.kept]
        self.cells = row_place[rows] * (ny + self.nc + nw) + column_place[columns]
        row_sizes, column_sizes = np.ones(len(row_place)), np.ones(len(column_place))
        row_sizes[:ny], column_sizes[: ny + nw] = self.y_sizes, point_sizes
        self.scaling = column_sizes[columns] / row_sizes[rows]

        node_rows = np.arange(part.node_rows.start, part.node_rows.stop).reshape(-1, ny)
        left = part.nodes.start + ny * mesh.left_node[:, None] + y
        self.rows: Indices = np.hstack([node_rows, part.integral_rows[:, used_i][mesh.segment]])
        self.columns: Indices = np.hstack([left, self.c_columns])
        unknown = np.hstack([np.ones_like(left, dtype=bool), self.c_unknown])
        self.present = (self.rows >= 0)[:, :, None] & unknown[:, None, :]
        if ny >= _MANY_STATES:
            self.present &= reach(self.cells, ny, self.no, self.nc, nw)
        # Node rows subtract their integral, in the units of y; boundary rows add theirs.
        self.row_factors = np.append(-self.y_sizes, np.ones(len(used_i)))

    def entry_places(self) -> tuple[Indices, Indices]:
        """The rows and columns of this block's entries in the reduced system."""
        rows, columns = (
            np.broadcast_to(axis, self.present.shape)[self.present]
            for axis in (self.rows[:, :, None], self.columns[:, None])
        )
        ny = self.ny
        return np.append(rows, self.rows[:, :ny]), np.append(columns, self.columns[:, :ny] + ny)

    def eliminate(self, nonzeros: Floats) -> tuple[list[_GroupFactors], Floats]:
        """The factors, and the values of this block's entries in the reduced system."""
        ny, mesh = self.ny, self.part.mesh
        condensed = np.empty(self.present.shape)
        factors = []
        for group in mesh.groups:
            if is_large(group.rule, ny):
                groups = twins(group, mesh.width, nonzeros[:, self.kept])
            else:
                groups = batches(group, ny)
            factors += [self._eliminate(batch, nonzeros, condensed) for batch in groups]
        condensed[:, :ny, :ny] += np.eye(ny)
        condensed[:, :, ny:] *= self.c_sizes[:, None]
        condensed *= self.row_factors[:, None]
        return factors, np.append(condensed[self.present], np.tile(self.y_sizes, len(mesh)))

    def _eliminate(self, group: Group, nonzeros: Floats, condensed: Floats) -> _GroupFactors:
        """Factors these elements, and writes their Schur complements into `condensed`.

        With δw = -G_w⁻¹ G_[y,c] [δY, δc] at each point, let R = h d[F, I]/d[y, c]. Then

            δY_i - Σ_j a_ij R_j [δY_j, δc] = δy_left,

        and the complement, as (o, y and c), is the derivative of Σ_j b_j R_j [δY_j, δc].
        """
        ny, nw, no, kept = self.ny, self.nw, self.no, self.ny + self.nc
        rule, distinct = group.rule, slice(1 if is_large(group.rule, ny) else None)
        elements, points = group.elements[distinct], group.points[distinct]
        count, s = points.shape
        dense = np.zeros((count * s, (no + nw) * (kept + nw)))
        dense[:, self.cells] = nonzeros[points.ravel()][:, self.kept] * self.scaling
        dense = dense.reshape(count, s, no + nw, kept + nw)
        algebraic, output_w = dense[:, :, no:], dense[:, :, :no, kept:].copy()
        inverse_w = _inverse(algebraic[..., kept:])
        coupling_w = inverse_w @ algebraic[..., :kept]
        if not np.abs(coupling_w[..., :ny]).max(initial=0) < _MOST_GROWTH:
            raise SingularError
        # h times the derivatives of [F, I] by [y, c], with w following.
        rates = dense[:, :, :no, :kept] - (
            output_w * coupling_w if nw == 1 else output_w @ coupling_w
        )
        rates *= self.part.mesh.width[elements, None, None, None]

        by_y = np.ascontiguousarray(rates[..., :ny].transpose(0, 2, 1, 3)).reshape(
            count, no, s * ny
        )
        inverse_y = inverse_of(rule, by_y[:, :ny], self.adjoint_count)
        loads = np.empty((count, s, ny, kept))
        loads[..., :ny] = np.eye(ny)
        by_c = rates[..., ny:].reshape(count, s, -1)
        for y, tableau in rule.tableaux(ny, self.adjoint_count):
            loads[:, :, y, ny:] = (tableau @ by_c).reshape(count, s, no, self.nc)[:, :, y]
        response_y = inverse_y(loads.reshape(count, s * ny, kept))
        if not np.abs(response_y[..., :ny]).max() < _MOST_GROWTH:
            raise SingularError
        integral_y = by_y[:, rule.direct_count(ny, self.adjoint_count) :] * np.repeat(
            rule.weights, ny
        )
        total = self._integrals(rule, integral_y, response_y, loads)
        total[..., ny:] += (rule.weights @ by_c).reshape(count, no, self.nc)
        condensed[group.elements] = total
        return _GroupFactors(
            group, inverse_w, coupling_w, output_w, inverse_y, response_y, integral_y
        )

    def reduce(
        self, batches: list[_GroupFactors], residual: Floats, rhs: Floats
    ) -> list[tuple[Floats, Floats]]:
        """Moves the point rows into `rhs`, and returns the steps of w and Y at fixed nodes."""
        ny, mesh = self.ny, self.part.mesh
        rows, integrals, particular = self.part.at_points(residual), np.empty(self.rows.shape), []
        for batch in batches:
            rule, elements, points = batch.group
            point_rows = rows[points]
            w = batch.inverse_w @ point_rows[..., ny:, None]
            rates = (batch.output_w @ w)[..., 0] * mesh.width[elements, None, None]
            loads = point_rows[..., :ny] / self.y_sizes
            loads += rule.integrals(rates[..., :ny], self.adjoint_count)
            y = batch.inverse_y(loads.reshape(len(elements), -1, 1))
            from_y = self._integrals(rule, batch.integral_y, y, loads)
            integrals[elements] = from_y[..., 0] + rule.weights @ rates
            particular.append((w, y))
        np.subtract.at(rhs, self.rows, integrals * self.row_factors)
        return particular

    def expand(
        self, batches: list[_GroupFactors], particular: list[tuple[Floats, Floats]], step: Floats
    ) -> None:
        """Fills in the points' part of `step` from its nodes and statics."""
        ny, outer = self.ny, step[self.columns]
        outer[:, ny:] *= self.c_sizes
        at_points = self.part.at_points(step)
        for batch, (w, y) in zip(batches, particular, strict=True):
            _, elements, points = batch.group
            given = outer[elements]
            inner = np.empty((*points.shape, ny + self.nc))
            inner[..., :ny] = (y + batch.response_y @ given[..., None]).reshape(*points.shape, ny)
            inner[..., ny:] = given[:, None, ny:]
            at_points[points, :ny] = inner[..., :ny]
            at_points[points, ny:] = (w - batch.coupling_w @ inner[..., None])[..., 0]

    def _integrals(self, rule: Rule, integral_y: Floats, steps: Floats, loads: Floats) -> Floats:
        """What steps in Y add to the integrals of [F, I].

        The point rows hold F's integrals up to each point, steps - loads. Under the tableau a these
        extrapolate to the element's end exactly, so no derivative of F has to be kept. Radau's
        adjoint tableau leaves out the last point, so `integral_y` has those rows, and then I's.
        """
        count, s, ny = loads.shape[:3]
        of_f = rule.end[1:] @ (steps.reshape(count, s, -1) - loads.reshape(count, s, -1))
        direct = of_f.reshape(count, ny, -1)[:, : rule.direct_count(ny, self.adjoint_count)]
        return np.concatenate([direct, integral_y @ steps], axis=1)


def _inverse(matrices: Floats) -> Floats:
    """With each row scaled first, since the rows of G have no common unit."""
    row_sizes = np.abs(matrices).sum(axis=-1)
    if not row_sizes.all():
        raise SingularError
    if matrices.shape[-1] <= 1:
        return 1 / matrices
    inverse: Floats = np.linalg.inv(matrices / row_sizes[..., None]) / row_sizes[..., None, :]
    return inverse
