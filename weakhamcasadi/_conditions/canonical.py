"""The weak Hamiltonian system of one iterate's structure and meshes, and its unknowns."""

import numpy as np

from .._arrays import Floats, Indices
from .._elements.weak_form import Block, BoundaryValueProblem, WeakForm
from .iterate import Iterate
from .redundancy import enforced_rows
from .scales import Scales
from .transversality import sides, stationary_constants, transversality


class Canonical:
    """`form` is the square system and `start` is the iterate as its unknowns.

    The slack equations are g + σ = 0 and μ σ = barrier for each inequality, in units of the cost.
    σ is the thesis's k² (eq. 6.3-6), and `positive` lists the μ and σ.
    """

    def __init__(self, iterate: Iterate, scales: Scales, barrier: float = 0.0) -> None:
        self._iterate, self._scales = iterate, scales
        boundary, structure = iterate.boundary, iterate.structure
        self._regimes = [iterate.conditions.regime(structure, k) for k in range(len(iterate.paths))]
        self._enforced = (
            enforced_rows(iterate, scales) if iterate.enforced is None else iterate.enforced
        )
        self._sides = sides(boundary)
        self._below = np.flatnonzero(boundary.inequality & structure.slack)
        self._multipliers = slice(
            boundary.unknown_count, boundary.unknown_count + int(self._enforced.sum())
        )
        side_count = sum(self._regimes[side.phase].nw for side in self._sides)
        problem = BoundaryValueProblem(
            self._blocks(),
            transversality(boundary, self._regimes, self._enforced, structure.slack),
            self._multipliers.stop + len(self._below) + side_count,
            iterate.values[: boundary.known_count],
        )
        self.form = WeakForm(problem, iterate.meshes)
        self.start, self.sizes = np.zeros(self.form.size), np.ones(self.form.size)
        self._pack()
        self._pairs = self._complementary_pairs()
        self.positive: Indices = self._pairs.ravel()
        self.set_barrier(barrier)
        self._centre(barrier)

    def set_barrier(self, barrier: float, *, scaled: bool = True) -> None:
        first, scales = self._iterate.boundary.first_barrier, self._scales
        units = scales.cost / np.append(scales.durations, 1.0)
        self.form.data[first : first + len(units)] = barrier * units if scaled else barrier

    def unpack(self, z: Floats) -> Iterate:
        iterate, statics = self._iterate, z[self.form.statics]
        boundary, arrays = iterate.boundary, []
        for part, regime, path in zip(self.form.parts, self._regimes, iterate.paths, strict=True):
            points = np.zeros_like(path.points)
            points[:, regime.columns] = part.at_points(z)[:, : len(regime.columns)]
            arrays.append((part.at_nodes(z).copy(), points))
        values = np.append(
            iterate.values[: boundary.known_count], statics[: boundary.unknown_count]
        )
        multipliers = np.zeros(boundary.row_count)
        multipliers[self._enforced] = statics[self._multipliers]
        return iterate.with_values(values, arrays, multipliers, self._enforced)

    def _blocks(self) -> list[Block]:
        """Each phase's kernel, with each segment's mode and the rows that take its integrals I."""
        iterate, blocks = self._iterate, []
        boundary = iterate.boundary
        takes_integral = np.append(
            np.zeros(boundary.known_count, dtype=bool), stationary_constants(boundary)
        )
        for k, (flow, regime) in enumerate(zip(iterate.flows, self._regimes, strict=True)):
            constants = boundary.segment_constants(k)
            varied = constants[:, : 2 + flow.h.unknown_count]
            rows = np.where(takes_integral[varied], varied - boundary.known_count, -1)
            modes = np.array([regime.mode(arc) for arc in boundary.sequences[k].arcs])
            if regime.loosened:
                modes[-1] = (flow.left_to_the_end[-1] * self._scales.g[k])[flow.h.on_states]
            modes = np.hstack([flow.branch_modes, modes])
            blocks.append(
                Block(regime.kernel, regime.ny, regime.nw, constants, modes, rows, flow.h.nx)
            )
        return blocks

    def _pack(self) -> None:
        """Fills `start` and `sizes`, which are laid out alike:

        nodes       [x, λ]
        points      [x, λ, u, μ of the regime's rows, σ = -g in slack form]
        statics     [unknown constants, ν of the enforced rows, σ of the ends, w of each side]
        """
        iterate, scales, form = self._iterate, self._scales, self.form
        for k, (part, regime, flow) in enumerate(
            zip(form.parts, self._regimes, iterate.flows, strict=True)
        ):
            points, sizes = (
                flow.path.points[:, regime.columns],
                scales.point(k, flow.h.nx)[regime.columns],
            )
            if regime.form.slack:
                below, room = flow.h.inequalities, flow.left_to_the_end * scales.g[k] - flow.g
                points, sizes = (
                    np.hstack([points, room[:, below]]),
                    np.append(sizes, scales.g[k][below]),
                )
            else:
                for column, row in enumerate(regime.rows.tolist(), start=regime.ny + flow.h.nu):
                    sizes[column] *= scales.durations[k] ** flow.h.order(row)
                sizes = np.fmax(sizes, np.abs(points).max(axis=0))
            part.at_nodes(self.start)[:], part.at_points(self.start)[:] = flow.path.nodes, points
            part.at_nodes(self.sizes)[:], part.at_points(self.sizes)[:] = sizes[: regime.ny], sizes

        boundary, rows = iterate.boundary, scales.boundary_rows(iterate)[1:]
        unknown, multipliers = boundary.unknown_count, iterate.multipliers[self._enforced]
        start = [
            iterate.values[boundary.known_count :],
            multipliers,
            -iterate.boundary_values[1 + self._below],
        ]
        variables = scales.boundary_variables(iterate)
        static_sizes = [
            variables[len(variables) - unknown :],
            scales.cost / rows[self._enforced],
            rows[self._below],
        ]
        for side in self._sides:
            part, regime = form.parts[side.phase], self._regimes[side.phase]
            place = part.mesh.locate(
                np.array([side.segment]), np.array([side.station - side.segment], dtype=float)
            )
            start.append(
                iterate.paths[side.phase].w(*place)[0, regime.columns[regime.ny :] - regime.ny]
            )
            static_sizes.append(part.at_points(self.sizes)[0, regime.ny :])
        self.start[form.statics], self.sizes[form.statics] = (
            np.concatenate(start),
            np.concatenate(static_sizes),
        )

    def _complementary_pairs(self) -> Indices:
        """The places of each μ and of its σ, as (2, pairs)."""
        statics = self.form.statics.start
        slacks = self._multipliers.stop + np.arange(len(self._below))
        pairs = [statics + np.array([self._multipliers.start + self._below, slacks])]
        for part, regime in zip(self.form.parts, self._regimes, strict=True):
            if regime.form.slack:
                count = len(regime.form.inequalities)
                places = part.at_points(np.arange(self.form.size))
                pairs.append(
                    np.array([places[:, -2 * count : -count].ravel(), places[:, -count:].ravel()])
                )
        return np.hstack(pairs)

    def _centre(self, barrier: float) -> None:
        """Keeps the larger of each μ and σ, and sets the other so that their product is right."""
        if self.positive.size:
            mu, sigma = self.start[self._pairs] / self.sizes[self._pairs]
            larger = np.fmax(np.fmax(mu, sigma), np.sqrt(barrier))
            centred = np.where(mu > sigma, [larger, barrier / larger], [barrier / larger, larger])
            self.start[self._pairs] = centred * self.sizes[self._pairs]
