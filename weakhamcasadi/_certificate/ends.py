"""The conditions at single times: transversality, the jump conditions and complementarity.

With Φ = end term + ν·ψ, and λ and H taken as 0 outside a phase:

    λ⁻ - λ⁺ = ∂Φ/∂x + Σ size ∂c/∂x                   at every edge, with ∂Φ/∂x at stations only
    ∂Φ/∂q + ∫ H_q dt + Σ size ∂c/∂q = 0              for every unknown constant q

A time that is free adds H⁻ - H⁺ + Σ size ∂c/∂t to its row. A state that restarts from a constant,
as a held control does, adds its λ⁺: that is the integral condition on such a control.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from .._arrays import Floats, Indices, largest
from .._kernels import evaluate
from .._problem.model import Model
from .curves import Curves, Jump
from .functions import Functions
from .samples import Samples
from .stated import Miss, costate_sizes, worst

# A unit gradient this close to the span of others is taken to lie in it.
_DEPENDENT = 1e-6


class Drift(NamedTuple):
    """How far H - ∫ H_t dt is from constant, and H on both sides of each station."""

    # As (panels, samples), against the size of H's terms.
    departure: Floats
    size: float
    arriving: Floats
    leaving: Floats


class Ends:
    def __init__(
        self, model: Model, functions: Functions, curves: Curves, phases: list[Samples]
    ) -> None:
        self._model, self._curves, self._phases = model, curves, phases
        # For each phase: the edges of its stations, and where their states lie among the variables.
        self.edges: list[Indices] = []
        self._places: list[Indices] = []
        states, sizes, first = [], [], 0
        for samples in phases:
            phase, nx = samples.curves, samples.functions.nx
            edges = np.concatenate([[0], phase.stops, [len(phase.widths)]]).astype(int)
            self.edges.append(edges)
            self._places.append(first + np.arange(len(edges) * nx).reshape(-1, nx))
            first += len(edges) * nx
            states += [phase.at_ends[0, 0, :nx], phase.at_ends[edges[1:] - 1, 1, :nx].ravel()]
            sizes.append(np.tile(phase.sizes[:nx], len(edges)))
        self._first_constant = first
        variables = np.concatenate([*states, curves.constants])[None]
        # Known constants cannot move.
        self._sizes = np.concatenate([*sizes, curves.constant_sizes])
        self._sizes[first : first + model.known_count] = 0
        values = evaluate(functions.ends.value, variables)[0]
        self.end_term, self.rows = float(values[0]), values[1:]
        pattern = self._pattern = functions.ends.jacobian
        slopes = evaluate(pattern.function, variables)[0]
        self._slopes = np.where(self._sizes[pattern.columns] > 0, slopes, 0)
        moves = np.abs(self._slopes) * self._sizes[pattern.columns]
        by_slope = np.bincount(pattern.rows, moves, len(values))[1:]
        self.row_sizes: Floats = np.where(by_slope > 0, by_slope, 1.0)
        self.wrong_sign: Floats = np.where(
            model.rows.equality, 0, np.maximum(-curves.multipliers, 0)
        )
        self.violation: Floats = np.where(
            model.rows.equality, np.abs(self.rows), np.maximum(self.rows, 0)
        )

    def violated(self) -> Miss:
        return self._worst_row(self.violation / self.row_sizes)

    def signs(self) -> Miss:
        return self._worst_row(self.wrong_sign * self.row_sizes / self._curves.cost)

    def complementarity(self) -> Miss:
        return self._worst_row(np.abs(self._curves.multipliers * self.rows) / self._curves.cost)

    def corners(self) -> Miss:
        """Where the model is smooth, a constraint with a point mass cannot change its rate there.

        H jumps by the product of the two, so it shows a misplaced junction only to second order.
        """
        misses = []
        for samples, stations in zip(self._phases, self.edges, strict=True):
            functions, curves = samples.functions, samples.curves
            jumps = [j for j in curves.jumps if j.row < functions.ng and j.edge not in stations]
            if not jumps or len(functions.phase.branches):
                continue
            edges, rows, sizes, _ = map(np.array, zip(*jumps, strict=True))
            after, f = samples.first_panel[edges], samples.model.f
            turns = _gradients(samples, jumps)[:, : functions.nx] * (f[after, 0] - f[after - 1, -1])
            both = np.minimum(
                np.abs(turns.sum(axis=1)) * curves.duration / curves.g_sizes[rows],
                np.abs(sizes) * curves.g_sizes[rows] / self._curves.cost,
            )
            time = curves.time_of(edges[both.argmax()])
            misses.append(Miss(both.max(), partial(samples.place, time)))
        return worst(misses)

    def transversality(self) -> Miss:
        """The costates' conditions at each station, and those of the constants and free times."""
        slopes, constants = self._stationarity(), self._model.constants
        place = int(np.argmax(slopes))
        in_constants = Miss(slopes[place], lambda: f"in {constants[place].name()!r}")
        return worst([in_constants, *map(self._at_stations, range(len(self._phases)))])

    def _at_stations(self, k: int) -> Miss:
        samples, edges = self._phases[k], self.edges[k]
        misses = np.abs(self.costate_jumps[k][edges]) / costate_sizes(samples, self._curves.cost)
        station, state = np.unravel_index(np.argmax(misses), misses.shape)
        name = samples.functions.phase.state_names[state]
        time = samples.curves.time_of(edges[station])
        return Miss(
            misses[station, state], lambda: f"in the costate of {name!r} {samples.place(time)}"
        )

    def _worst_row(self, misses: Floats) -> Miss:
        if not misses.size:
            return Miss(0.0)
        row = int(np.argmax(misses))
        return Miss(misses[row], lambda: f"in {self._model.rows.stated[row]}")

    @cached_property
    def state_jumps(self) -> list[Floats]:
        """What each element should start from, less what it does, as (elements, states)."""
        found = []
        for samples in self._phases:
            phase, x = samples.curves, samples.curves.at_ends[..., : samples.functions.nx]
            arriving = np.vstack([x[:1, 0], x[:-1, 1]])
            stations, states, constants = samples.functions.phase.restarts.T
            arriving[phase.stops[stations - 1], states] = self._curves.constants[constants]
            found.append(arriving - x[:, 0])
        return found

    @cached_property
    def costate_jumps(self) -> list[Floats]:
        """What nothing explains of λ⁻ - λ⁺ at each edge, as (edges, states)."""
        found = []
        for k, samples in enumerate(self._phases):
            nx = samples.functions.nx
            costate = samples.curves.at_ends[..., nx : 2 * nx]
            unexplained = -self._pushes[k][:, :nx]
            unexplained[1:] += costate[:, 1]
            unexplained[:-1] -= costate[:, 0]
            unexplained[self.edges[k]] -= self._gradient[self._places[k]]
            stations, states, _ = samples.functions.phase.restarts.T
            restarts = self.edges[k][stations]
            unexplained[restarts, states] += costate[restarts, 0, states]
            found.append(unexplained)
        return found

    @cached_property
    def drifts(self) -> list[Drift]:
        return [self._drift(k) for k in range(len(self._phases))]

    def _stationarity(self) -> Floats:
        """The change of the objective when each constant moves by its size, against the cost."""
        curves = self._curves
        slopes = self._gradient[self._first_constant :].copy()
        costs = np.full(len(slopes), curves.cost)
        for k, samples in enumerate(self._phases):
            functions, phase, edges = samples.functions, samples.functions.phase, self.edges[k]
            nx, pushes = functions.nx, self._pushes[k]
            slopes[phase.q_index[functions.unknown]] += pushes[:, nx + 1 :].sum(axis=0)
            slopes[phase.q_index[functions.unknown]] += samples.integral(samples.model.h_q).sum(0)
            stations, states, constants = phase.restarts.T
            slopes[constants] += samples.curves.at_ends[edges[stations], 0, nx + states]
            moving = [0, *range(1, 1 + len(phase.stop_index)), -1]
            times, drift = [phase.t0_index, *phase.stop_index, phase.tf_index], self.drifts[k]
            np.add.at(slopes, times, (drift.arriving - drift.leaving + pushes[edges, nx])[moving])
            costs[times] = np.maximum(costs[times], drift.size * curves.constant_sizes[times])
        sizes = self._sizes[self._first_constant :]
        return np.where(sizes > 0, np.abs(slopes) * sizes / costs, 0)

    @cached_property
    def _gradient(self) -> Floats:
        """Of Φ."""
        weights = np.append(1, self._curves.multipliers)[self._pattern.rows]
        terms = np.where(weights != 0, weights * self._slopes, 0)
        return np.bincount(self._pattern.columns, terms, len(self._sizes)).astype(float)

    @cached_property
    def _pushes(self) -> list[Floats]:
        """Σ size ∂c/∂[x, t, q] at each edge."""
        found = []
        for k, samples in enumerate(self._phases):
            functions = samples.functions
            pushes = np.zeros(
                (len(samples.curves.widths) + 1, functions.nx + 1 + len(functions.unknown))
            )
            for jumps, gradients in self._jump_gradients(k):
                edges, sizes = [jump.edge for jump in jumps], [jump.size for jump in jumps]
                np.add.at(pushes, edges, np.array(sizes)[:, None] * gradients)
            found.append(pushes)
        return found

    def _jump_gradients(self, k: int) -> Iterator[tuple[list[Jump], Floats]]:
        samples = self._phases[k]
        for derivative in {jump.derivative for jump in samples.curves.jumps}:
            jumps = [j for j in samples.curves.jumps if j.derivative == derivative]
            if jumps := [j for j in jumps if not derivative or self._is_pinned(k, j)]:
                yield jumps, _gradients(samples, jumps)

    def _is_pinned(self, k: int, jump: Jump) -> bool:
        """Whether the end conditions put a constraint, and its rates below this, on the limit.

        Only then does the constraint limit that rate, which may then have a multiplier.
        """
        samples, pattern = self._phases[k], self._pattern
        if 0 < jump.edge < len(samples.curves.widths):
            return False
        kept = np.append(False, self._model.rows.equality)[pattern.rows]
        entries = (
            self._slopes * self._sizes[pattern.columns] / np.append(1, self.row_sizes)[pattern.rows]
        )
        cells = pattern.columns[kept], pattern.rows[kept]
        normals = sparse.csr_matrix((entries[kept], cells), shape=pattern.shape[::-1])
        places = self._places[k][-1 if jump.edge else 0]
        for derivative in range(jump.derivative):
            wanted = np.zeros(len(self._sizes))
            slopes = _gradients(samples, [jump._replace(derivative=derivative)])[0]
            wanted[places] = slopes[: len(places)] * self._sizes[places]
            missed = normals @ lsqr(normals, wanted, atol=1e-12, btol=1e-12)[0] - wanted
            if largest(missed) > _DEPENDENT * largest(wanted):
                return False
        return True

    def _drift(self, k: int) -> Drift:
        """H may jump at will only at a stop or where the model steps in time.

        Between those, its mean gives its values at the ends more exactly than the ends do.
        """
        samples, edges = self._phases[k], self.edges[k]
        functions, model = samples.functions, samples.model
        within = samples.running_total((samples.spans[:, None] * model.h_t)[..., None])[..., 0]
        steps = samples.integral(model.h_t)
        before = np.cumsum(steps + self._pushes[k][:-1, functions.nx]) - steps
        explained = (within + before[samples.element, None]).ravel()
        is_free = np.zeros(samples.times.size, dtype=bool)
        is_free[samples.first_panel[edges[:-1]] * samples.times.shape[1]] = True
        timed = functions.phase.branches.by_time_alone
        if timed.any():
            flags = samples.arguments[..., -len(timed) :][..., timed].reshape(len(is_free), -1)
            is_free[1:] |= (flags[1:] != flags[:-1]).any(axis=1)
        stretch = np.cumsum(is_free) - 1
        weights = np.maximum(samples.weights.ravel(), np.finfo(float).tiny ** 0.5)
        rest = samples.hamiltonian.ravel() - explained
        level = (np.bincount(stretch, weights * rest) / np.bincount(stretch, weights))[stretch]
        terms = np.abs(model.running) + np.abs(samples.costate * model.f).sum(axis=2)
        duration = samples.curves.duration
        size = max(
            float(np.average(terms.ravel(), weights=weights)),
            self._curves.cost / duration if duration > 0 else 0.0,
        )
        smooth = (level + explained).reshape(samples.times.shape)
        firsts = np.append(samples.first_panel, len(smooth))[edges]
        return Drift(
            np.abs(rest - level).reshape(smooth.shape) / (size or 1.0),
            size,
            np.append(0, smooth[firsts[1:] - 1, -1]),
            np.append(smooth[firsts[:-1], 0], 0),
        )


def _gradients(samples: Samples, jumps: list[Jump]) -> Floats:
    """∂c/∂[x, t, q] for jumps of one derivative."""
    pattern = samples.functions.jump_gradients(jumps[0].derivative)
    panels, places = zip(*(samples.at_edge(jump.edge, jump.row) for jump in jumps), strict=True)
    nonzeros = evaluate(pattern.function, samples.arguments[panels, places])
    which, entries = np.nonzero(np.array([jump.row for jump in jumps])[:, None] == pattern.rows)
    gradients = np.zeros((len(jumps), pattern.shape[1]))
    gradients[which, pattern.columns[entries]] = nonzeros[which, entries]
    return gradients
