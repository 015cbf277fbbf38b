"""The square system around one solution, laid out so that only numbers change between solves."""

import casadi as ca
import numpy as np

from .._arcs.transfer import in_slack_form, mesh_between, slack_breaks
from .._arrays import Floats, Indices
from .._conditions.canonical import Canonical
from .._conditions.hamiltonian import Hamiltonian
from .._conditions.iterate import Iterate, Path
from .._conditions.scales import Scales
from .._elements.assembly import Assembly, Scatter
from .._elements.weak_form import Block
from .._kernels import take
from .._numerics.barrier import LAST_BARRIER
from .._problem.expressions import keys
from .._problem.model import PhaseModel


class Frame:
    """All that varies lies in one *pool*: the unknowns, the known constants, then mesh data."""

    def __init__(self, iterate: Iterate, scales: Scales) -> None:
        self.origin, self.scales = iterate, scales
        self._canonical = canonical = Canonical(iterate, scales, LAST_BARRIER)
        self.form = form = canonical.form
        self.size, self.sizes = form.size, canonical.sizes
        self.start = form.pool(canonical.start)
        self.known = slice(form.size, form.size + iterate.conditions.model.known_count)
        # The places of each inequality's μ and σ, as (2, pairs).
        self.pairs: Indices = canonical.positive.reshape(2, -1)
        boundary = iterate.boundary
        self.barriers = form.size + np.arange(boundary.first_barrier, boundary.known_count)
        self.barrier_units = self.start[self.barriers] / LAST_BARRIER
        # The places of the times at which each phase's segments start and end.
        self.breaks = [np.append(p.constants[:, 0], p.constants[-1, 1]) for p in form.parts]
        times = np.unique(np.concatenate(self.breaks))
        self.free_times: Indices = times[times < form.size]
        # The knots that move with their phase: each one's place, its phase's ends, its fraction.
        self.knots: list[tuple[int, int, int, float]] = []
        places = np.append(
            np.arange(form.size, len(self.start))[: boundary.known_count],
            np.arange(form.size)[form.statics],
        )
        self.constant_places: Indices = places[boundary.model_places]
        for phase, breaks in zip(iterate.conditions.model.phases, self.breaks, strict=True):
            stops = self.constant_places[phase.stop_index].tolist()
            self.knots += [
                (k, breaks[0], breaks[-1], f) for k, f in zip(stops, phase.stops, strict=False)
            ]
        # Where bounds switch inside elements, no polynomial follows the controls.
        self.smooth = [
            not (iterate.structure.slack and h.inequalities.size)
            for h in iterate.conditions.hamiltonians
        ]

    @property
    def has_arcs(self) -> bool:
        """Whether the equations assume a sequence of arcs, which a re-solve has to check."""
        conditions = self.origin.conditions
        kinked = any(len(phase.branches) for phase in conditions.model.phases)
        return not self.origin.structure.slack and (conditions.has_inequalities or kinked)

    def iterate(self, pool: Floats) -> Iterate:
        found = self._canonical.unpack(pool[: self.size])
        values, known = found.values.copy(), pool[self.known]
        values[: len(known)] = known
        arrays = [(path.nodes, path.points) for path in found.paths]
        return found.with_values(values, arrays, found.multipliers, found.enforced)

    def advance(self, pool: Floats, known: Floats, shift: float) -> None:
        """Sets the known constants, and starts `shift` later along the old solution.

        If the start time has moved by `shift` too, the horizon shrinks and free times stay; if
        not, they come that much sooner. Past its end the old solution holds its last values.
        """
        earlier, first = pool.copy() if shift else pool, self.breaks[0][0]
        pool[self.known] = known
        if shift:
            start, offset = pool[first], earlier[first] + shift - pool[first]
            pool[self.free_times] = np.maximum(earlier[self.free_times] - offset, start)
            pool[first] = start
        for place, t0, tf, fraction in self.knots:
            pool[place] = pool[t0] + fraction * (pool[tf] - pool[t0])
        if shift:
            self._resample(pool, earlier, offset)

    def _resample(self, pool: Floats, earlier: Floats, offset: float) -> None:
        for part, breaks, smooth in zip(self.form.parts, self.breaks, self.smooth, strict=True):
            path = Path(part.mesh, earlier[breaks], part.at_nodes(earlier), part.at_points(earlier))
            moved = path.on(part.mesh, pool[breaks] + offset, smooth=smooth)
            part.at_nodes(pool)[:], part.at_points(pool)[:] = moved.nodes, moved.points


def without_arcs(iterate: Iterate, scales: Scales) -> Frame:
    """In slack form, on the same element ends."""
    if not iterate.structure.slack:
        pairs = zip(slack_breaks(iterate), iterate.paths, strict=True)
        meshes = [
            mesh_between(breaks, path.edges, path.mesh.degree, path.mesh.scheme)
            for breaks, path in pairs
        ]
        iterate = in_slack_form(iterate, scales, meshes)
    return Frame(iterate, scales)


def flattened(assembly: Assembly, pool_size: int) -> tuple[Scatter, list[int]]:
    """The rows as a linear map of [pool, each term's outputs], and where each of those ends."""
    parts, ends = [assembly.linear], [pool_size]
    for kernel, inputs, scatter in assembly.terms:
        parts.append(scatter._replace(sources=scatter.sources + ends[-1]))
        ends.append(ends[-1] + len(inputs) * kernel.output_count)
    return Scatter(*map(np.concatenate, zip(*parts, strict=True))), ends


def action_inputs(h: Hamiltonian, block: Block) -> ca.SX:
    """The action's kernel has the block's inputs, less costates, multipliers and the arc's mode."""
    inputs = block.kernel.inputs
    data = block.ny + block.nw + np.arange(h.action().value.nnz_in(0) - h.nx - h.nu - 1)
    return take(
        inputs, [*range(h.nx), *range(block.ny, block.ny + h.nu), *data, inputs.numel() - 1]
    )


def control_columns(phase: PhaseModel) -> Indices:
    """The places in [x, λ, u] of the user's controls. Those that are held are among the states."""
    columns = np.array([phase.columns[key] for key in keys(phase.declared.u)], dtype=int)
    return np.where(columns < phase.nx, columns, columns + phase.nx)
