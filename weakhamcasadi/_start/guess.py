"""The user's guess, completed from the end conditions and by simulation."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from .._arrays import Floats, Indices, Mask, largest
from .._conditions.iterate import Iterate, Path
from .._conditions.limits import path_limits
from .._conditions.pontryagin import Conditions
from .._elements.gauss import Scheme
from .._elements.mesh import Mesh
from .._errors import ProblemError
from .._kernels import Batch, column, evaluate, function_of
from .._problem.expressions import keys, symbols_in
from .._problem.snapshot import Snapshot, Waypoints
from .._problem.vocabulary import Peak, Sample
from .projection import displacements

_ENDS = np.array([0.0, 1.0])
_ZERO = Waypoints(_ENDS, np.zeros(2))
# Where a guess that is an expression of time is sampled.
_SAMPLES = np.linspace(0, 1, 257)
# Where a guess is projected. Chords between these sag by a 3,000th of a half circle's radius.
_PROJECTED = _SAMPLES[::4]
# As many as a coarse mesh has points. The simulation need only show each state's trend and size.
_SIMULATION_STEPS = 24
# A simulation that grows this much beyond what its first rates suggest has run away.
_RUNAWAY = 100
# How far inside its bounds a guess is put, as a share of their size.
_MARGIN = 1e-2


class Guess:
    """Waypoints for each phase's [x, u], and values for the constants."""

    def __init__(
        self,
        conditions: Conditions,
        snapshot: Snapshot,
        constants: Floats,
        earlier: Sequence[dict[int, Waypoints]],
        *,
        with_states: bool = True,
        schemes: Sequence[Scheme] | None = None,
    ) -> None:
        self.conditions, self.snapshot, self.constants = conditions, snapshot, constants
        # Of each phase's meshes.
        self.schemes = list(schemes or [Scheme.GAUSS] * len(conditions.model.phases))
        # Whether any state follows a guess, and not just the end conditions.
        self.has_states = False
        self.waypoints: list[list[Waypoints]] = []
        self.breaks: list[Floats] = []
        # The (phase, column of [x, u]) whose guess of zero was moved off a bound.
        self._off_zero: set[tuple[int, int]] = set()
        missing = []
        for k, phase in enumerate(conditions.model.phases):
            given = {j: self._sampled(k, g) for j, g in snapshot.guesses[k].items()}
            given = {j: g for j, g in (given | earlier[k]).items() if with_states or j >= phase.nx}
            self.has_states |= any(j < phase.nx for j in given)
            ends = constants[[phase.t0_index, phase.tf_index]]
            self.waypoints.append([given.get(j, _ZERO) for j in range(phase.nx + phase.nu)])
            self.breaks.append(np.array([ends[0], *phase.stop_times(*ends), ends[1]]))
            missing.append(np.array([j for j in range(phase.nx) if j not in given], dtype=int))
        self._outline = self.on([self.mesh(k, _ENDS, 1) for k in range(len(missing))])
        open_ended = self._meet_end_conditions(missing) if any(map(len, missing)) else missing
        for k, states in enumerate(open_ended):
            self._move_inside(k)
            if states.size and self._simulate(k, states):
                self._move_inside(k)
        self._guess_algebraic_samples()
        self._guess_peaks()
        for k, phase in enumerate(conditions.model.phases):
            stations, states, places = phase.restarts.T
            constants[places] = self.at(k, self._fractions(k))[stations, states]

    def without_states(self) -> "Guess":
        """The same controls and constants, with states made up as if none had been guessed."""
        earlier = [dict(enumerate(lines)) for lines in self.waypoints]
        given = self.conditions, self.snapshot, self.constants.copy(), earlier
        return Guess(*given, with_states=False, schemes=self.schemes)

    def magnitudes(self, phase: int) -> Floats:
        """The largest of each |[x, u]|. The margin that keeps a zero off its bound counts as 0."""
        return np.array([
            0 if (phase, j) in self._off_zero and not np.ptp(line.values) else largest(line.values)
            for j, line in enumerate(self.waypoints[phase])
        ], dtype=float)  # fmt: skip

    @cached_property
    def spreads(self) -> dict[str, float]:
        """How far each state's guess ranges, over all phases that have a state of that name."""
        values = defaultdict(list)
        for phase, lines in zip(self.conditions.model.phases, self.waypoints, strict=True):
            for name, line in zip(phase.state_names, lines, strict=False):
                values[name].append(line.values)
        return {name: float(np.ptp(np.concatenate(parts))) for name, parts in values.items()}

    def mesh(self, phase: int, fractions: Floats, degree: int) -> Mesh:
        """Elements that end at these fractions of the phase, and at its sampled times."""
        stops = self._fractions(phase)
        if len(stops) == 2:
            return Mesh.from_edges([fractions], degree, self.schemes[phase])
        segment = np.searchsorted(stops[1:-1], fractions)
        start, end = stops[segment], stops[segment + 1]
        inside = (fractions > start + 1e-9) & (fractions < end - 1e-9)
        cuts = (fractions - start)[inside] / (end - start)[inside]
        return Mesh.from_cuts(len(stops) - 1, segment[inside], cuts, degree, self.schemes[phase])

    def meshes(self, fractions: list[Floats], degree: int) -> list[Mesh]:
        return [self.mesh(k, ends, degree) for k, ends in enumerate(fractions)]

    def on(self, meshes: list[Mesh]) -> Iterate:
        """In slack form, with costates and multipliers of zero."""
        conditions, paths = self.conditions, []
        for k, (h, mesh) in enumerate(zip(conditions.hamiltonians, meshes, strict=True)):
            stops, (segment, tau) = self._fractions(k), mesh.node_places()
            segment, tau = np.append(segment, mesh.segment_of_point), np.append(tau, mesh.tau)
            primal = self.at(k, stops[segment] + tau * np.diff(stops)[segment])
            values = np.zeros((len(tau), 2 * h.nx + h.nu + h.ng))
            values[:, : h.nx], values[:, 2 * h.nx : 2 * h.nx + h.nu] = (
                primal[:, : h.nx],
                primal[:, h.nx :],
            )
            nodes, points = values[: mesh.node_count, : 2 * h.nx], values[mesh.node_count :]
            paths.append(Path(mesh, self.breaks[k], nodes, points))
        return Iterate(
            conditions,
            conditions.slack_structure,
            paths,
            self.constants,
            np.zeros(len(conditions.ends)),
        )

    def at(self, phase: int, fractions: Floats) -> Floats:
        """[x, u] at these fractions of the phase."""
        return np.column_stack([np.interp(fractions, *line) for line in self.waypoints[phase]])

    def arguments(self, phase: int, fractions: Floats) -> Floats:
        """Those of the action's kernel, with the whole phase as one segment."""
        flow, primal = self._outline.flows[phase], self.at(phase, fractions)
        arguments = flow.arguments(primal, np.zeros(len(fractions), dtype=int), fractions)
        arguments[:, primal.shape[1] + 1] = self.breaks[phase][-1]
        return arguments

    def _fractions(self, phase: int) -> Floats:
        breaks = self.breaks[phase]
        if breaks[-1] == breaks[0]:
            return np.linspace(0, 1, len(breaks))
        return (breaks - breaks[0]) / (breaks[-1] - breaks[0])

    def _sampled(self, k: int, guess: Waypoints | ca.SX) -> Waypoints:
        if isinstance(guess, Waypoints):
            return guess
        model = self.conditions.model
        phase = model.phases[k]
        inputs = column([phase.t, model.constants])
        for key in symbols_in(guess).keys() - set(keys(inputs)):
            raise ProblemError(
                f"A guess in phase {phase.name!r} uses {symbols_in(guess)[key].name()!r}. "
                "It may use the phase's 't', parameters, variables and times."
            )
        times = np.interp(_SAMPLES, _ENDS, self.constants[[phase.t0_index, phase.tf_index]])
        arguments = np.column_stack([times, np.tile(self.constants, (len(times), 1))])
        values = evaluate(function_of(inputs, guess), arguments)[:, 0]
        finite = np.isfinite(values)
        if not finite[1:-1].all():
            when = phase.clock.text(times[~finite][-1])
            raise ProblemError(f"The guess {guess} is not finite at t = {when}.")
        return Waypoints(_SAMPLES[finite], values[finite])

    def _meet_end_conditions(self, missing: list[Indices]) -> list[Indices]:
        """Draws the flattest straight lines that meet the equalities, by Gauss-Newton.

        Returns the states that have a condition at their start and none at their end.
        """
        boundary, arguments = self._outline.boundary, self._outline.boundary_arguments.copy()
        starts, ends, first = [], [], 0
        for stations, states in zip(boundary.stations, missing, strict=True):
            nx = stations[0].numel()
            starts.append(first + states)
            first += nx * len(stations)
            ends.append(first - nx + states)
        places, count = np.concatenate(starts + ends), sum(map(len, missing))
        rows, rise = (
            1 + np.flatnonzero(~boundary.inequality),
            np.hstack([-np.eye(count), np.eye(count)]),
        )
        pattern = boundary.kernel.jacobian
        entries = np.flatnonzero(np.isin(pattern.columns, places) & np.isin(pattern.rows, rows))
        rows, row_places = np.unique(pattern.rows[entries], return_inverse=True)
        order = np.argsort(places)
        cells = row_places, order[np.searchsorted(places[order], pattern.columns[entries])]
        jacobian = np.zeros((len(rows), len(places)))
        for _ in range(5 if rows.size else 0):
            residual = evaluate(boundary.kernel.value, arguments)[0, rows]
            jacobian[cells] = evaluate(pattern.function, arguments)[0, entries]
            lengths = np.linalg.norm(jacobian, axis=1)
            usable = np.isfinite(residual + lengths) & (lengths > 0)
            distances = residual[usable] / lengths[usable]
            if largest(distances) <= 1e-6 * largest(arguments[0, places]):
                break
            normals = jacobian[usable] / lengths[usable, None]
            values = arguments[0, places] - np.linalg.lstsq(normals, distances)[0]
            if (free := null_space(normals)).size:
                values -= free @ np.linalg.lstsq(rise @ free, rise @ values, rcond=1e-9)[0]
            arguments[0, places] = np.where(np.abs(values) > 1e-13 * largest(values), values, 0)
        conditioned = np.zeros(arguments.size, dtype=bool)
        conditioned[pattern.columns[entries]] = True
        for lines, states, start, end in zip(self.waypoints, missing, starts, ends, strict=True):
            for state, pair in zip(states, np.column_stack([start, end]), strict=True):
                lines[state] = Waypoints(_ENDS, arguments[0, pair])
        return [
            s[conditioned[a] & ~conditioned[b]]
            for s, a, b in zip(missing, starts, ends, strict=True)
        ]

    def _simulate(self, phase: int, states: Indices) -> bool:
        """Integrates these states by RK4 along the guess of the rest, unless they run away."""
        kernel = self.conditions.hamiltonians[phase].action().value
        grid, step = np.linspace(0, 1, 2 * _SIMULATION_STEPS + 1), 1 / _SIMULATION_STEPS
        arguments, rate_at = self.arguments(phase, grid), Batch(kernel, 1)
        x = np.tile(arguments[0, states], (_SIMULATION_STEPS + 1, 1))
        expected = max(largest(x), largest(evaluate(kernel, arguments)[:, 1 + states]))

        def rate(place: int, values: Floats) -> Floats:
            arguments[place, states] = values
            return rate_at(arguments[place])[0, 1 + states]

        for k in range(_SIMULATION_STEPS):
            a = rate(2 * k, x[k])
            b = rate(2 * k + 1, x[k] + step / 2 * a)
            c = rate(2 * k + 1, x[k] + step / 2 * b)
            x[k + 1] = x[k] + step / 6 * (a + 2 * (b + c) + rate(2 * k + 2, x[k] + step * c))
            # Stages that disagree mean a step too long for the dynamics.
            unstable = largest(c - b) > largest(b - a) + 1e-3 * expected
            if unstable or not largest(x[k + 1]) <= _RUNAWAY * expected:
                return False
        for state, values in zip(states, x.T, strict=True):
            self.waypoints[phase][state] = Waypoints(grid[::2], values)
        return True

    def limits(self, phase: int) -> tuple[Floats, Floats]:
        """The simple bounds on [x, u]."""
        flow = self._outline.flows[phase]
        bounds, count = flow.h.bounds, flow.h.nx + flow.h.nu
        lower, upper, limits = np.full(count, -np.inf), np.full(count, np.inf), path_limits(flow)
        above: Mask = bounds.slopes > 0
        np.minimum.at(upper, bounds.variables[above], limits[above])
        np.maximum.at(lower, bounds.variables[~above], limits[~above])
        return lower, upper

    def _move_inside(self, phase: int) -> None:
        """Into the simple bounds, and then into the other path inequalities."""
        h = self.conditions.hamiltonians[phase]
        if h.bounds.rows.size:
            self._move_inside_bounds(phase)
        if len(h.inequalities) == len(h.bounds.rows):
            return
        moves = displacements(h, self.arguments(phase, _PROJECTED), *self.limits(phase))
        for j in np.flatnonzero(moves.any(axis=0)):
            fractions = np.union1d(self.waypoints[phase][j].fractions, _PROJECTED)
            values = np.interp(fractions, *self.waypoints[phase][j])
            values += np.interp(fractions, _PROJECTED, moves[:, j])
            self.waypoints[phase][j] = Waypoints(fractions, values)

    def _move_inside_bounds(self, phase: int) -> None:
        h = self.conditions.hamiltonians[phase]
        names = h.phase.state_names + h.phase.control_names
        for j, (lower, upper) in enumerate(zip(*self.limits(phase), strict=True)):
            if lower > upper:
                raise ProblemError(
                    f"In phase {h.phase.name!r}, {names[j]!r} must be at least "
                    f"{lower:g} and at most {upper:g}."
                )
            fractions, values = self.waypoints[phase][j]
            if values.max() <= lower or values.min() >= upper:
                margin = _MARGIN * min(upper - lower, abs(np.clip(values[0], lower, upper)) or 1.0)
                lower, upper = lower + margin, upper - margin
                if not values.any():
                    self._off_zero.add((phase, j))
            self.waypoints[phase][j] = Waypoints(fractions, np.clip(values, lower, upper))

    def _guess_peaks(self) -> None:
        model = self.conditions.model
        for place, key in enumerate(keys(model.constants)):
            if isinstance(peak := model.vocabulary.meaning(key), Peak):
                k = [phase.name for phase in model.phases].index(peak.phase)
                phase, times = model.phases[k], np.interp(_SAMPLES, _ENDS, self.breaks[k][[0, -1]])
                inputs = column([phase.x, phase.u, phase.t, model.constants])
                constants = np.tile(self.constants, (len(times), 1))
                values = evaluate(
                    function_of(inputs, model.clock.rewritten(peak.expression)),
                    np.column_stack([self.at(k, _SAMPLES), times, constants]),
                )
                if np.isfinite(values).any():
                    self.constants[place] = values[np.isfinite(values)].max()

    def _guess_algebraic_samples(self) -> None:
        model = self.conditions.model
        for place, key in enumerate(keys(model.constants)):
            if isinstance(sample := model.vocabulary.meaning(key), Sample):
                name, _, variable = sample
                k = [phase.name for phase in model.phases].index(name)
                ends = model.clock.outer(self.breaks[k][[0, -1]])
                fraction = np.interp(sample.time(*ends), ends, _ENDS)
                self.constants[place] = np.interp(
                    fraction, *self.waypoints[k][model.phases[k].column_of(variable)]
                )
