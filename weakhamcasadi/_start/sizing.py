"""Finds the scales of a problem from its guess, and checks that the model is finite there."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import ROUNDING, Floats, Indices, Mask
from .._conditions.iterate import Iterate
from .._conditions.scales import LEAST_SHARE_OF_OFFSET, RANGES, Scales
from .._elements.gauss import gauss
from .._errors import ProblemError
from .._kernels import column, evaluate
from .._problem.operations import has_nan_constant
from .._problem.snapshot import Waypoints
from .guess import Guess

_PROBES = gauss(9).points
# How far a guess is moved off a point where a derivative is 0 / 0, as a share of its size.
_NUDGE = 1e-3
# A guess this far below what the dynamics suggest counts as zero.
_TINY_STATE, _TINY_CONTROL = 1e-6, 1e-3
# A drift that moves a state by less than this share of its value is what rounding leaves of terms
# that cancel, as at a computed equilibrium. Controls that were sized by it could move nothing.
_AT_REST = 100 * ROUNDING
# Each cut is by ten, and a slope that is rounding overstates a step by up to 1e16.
_MOST_CUTS = 20
# A state is far from its origin if that is this many times further than it can move. The guess
# may understate its moves, and a size that is too small harms the start more than one too large.
_FAR = 1e3
# Bounds are a size only within this many times the slopes' estimate, or a steady guess. Wider ones
# stand for infinity.
_LOOSE_FOR_SLOPES, _LOOSE_FOR_GUESS = 1e3, 1e2
# Osborne's balancing gains a digit or so in each sweep, and sizes need only one.
_BALANCING_SWEEPS = 3


class _Probed(NamedTuple):
    """The action's kernel along the guess: [T L, T f, g], and their slopes by [x, u, constants]."""

    arguments: Floats
    values: Floats
    slopes: Floats


def _probe(guess: Guess, phase: int) -> _Probed:
    kernel, arguments = (
        guess.conditions.hamiltonians[phase].action(),
        guess.arguments(phase, _PROBES),
    )
    return _Probed(arguments, evaluate(kernel.value, arguments), kernel.jacobian.dense(arguments))


def nominal_scales(
    guess: Guess, start: Iterate, constants: Floats, given: list[Floats] | None = None
) -> Scales:
    """`start` is the guess on some mesh, and `constants` has the sizes of the model's.

    Those of each phase's [x, u] come from the guess and the model's slopes, unless `given`.
    """
    primal, cost = [], 0.0
    for k, h in enumerate(guess.conditions.hamiltonians):
        probe = _probe(guess, k)
        primal.append(sizes := given[k] if given else _variable_sizes(guess, k, probe))
        # A cost that is flat at the guess, as u² is at 0, shows its size a step away.
        moved = probe.arguments.copy()
        moved[:, : len(sizes)] += sizes / 2
        change = evaluate(h.action().value, moved)[:, 0] - probe.values[:, 0]
        by_slope = np.abs(probe.slopes[:, 0, : len(sizes)]) @ sizes
        cost += float(_finite(by_slope).mean() or np.abs(_finite(change)).mean())
    scales = Scales.around(start, primal, constants, 1.0, guess.snapshot.nominals)
    cost += scales.boundary_rows(start)[0]
    if not cost:
        moved = start.boundary_arguments.copy()
        variables = scales.boundary_variables(start)
        moved[0, : len(variables)] += variables / 2
        cost = abs(evaluate(start.boundary.kernel.value, moved)[0, 0] - start.boundary_values[0])
    return replace(scales, cost=cost if 0 < cost < np.inf else 1.0)


def plain_sizes(guess: Guess, phase: int) -> Floats:
    """The guess's largest values, and at least 1: right wherever the units suit the problem."""
    sizes = np.maximum(guess.magnitudes(phase), 1.0)
    for place, size in guess.snapshot.nominals[phase].items():
        sizes[place] = size
    return sizes


def _variable_sizes(guess: Guess, phase: int, probe: _Probed) -> Floats:
    """Of [x, u]: from the guess, but a state far from its origin by how far it can move."""
    nx = guess.conditions.hamiltonians[phase].nx
    guessed = guess.magnitudes(phase)
    sizing = _Sizing(guess, phase, probe)
    moves = np.maximum(sizing.spreads, sizing.rates)
    far = np.flatnonzero((guessed[:nx] > _FAR * moves) & sizing.can_move)
    far = far[~np.isin(far, list(guess.snapshot.nominals[phase]))]
    if far.size:
        about_origins = guessed.copy()
        about_origins[far] = moves[far]
        sizes = sizing.completed(about_origins, far)
        reach = np.maximum(sizes[:nx], sizing.driven(sizes))[far]
        if (still_far := guessed[far] > _FAR * reach).any():
            ranges = np.maximum(RANGES * reach, LEAST_SHARE_OF_OFFSET * guessed[far])
            sizes[far] = np.where(still_far, ranges, guessed[far])
            return sizes
    return sizing.completed(guessed, far[:0])


class _Sizing:
    """Sizes those of one phase's [x, u] whose guess shows none, by the slopes of the model."""

    def __init__(self, guess: Guess, phase: int, probe: _Probed) -> None:
        self._h = h = guess.conditions.hamiltonians[phase]
        self._probe, self._stated = probe, guess.snapshot.nominals[phase]
        nx, count = h.nx, h.nx + h.nu
        self._slopes = _finite(np.abs(probe.slopes[:, 1 : 1 + nx, :count])).max(axis=0)
        self._in_rows = _finite(np.abs(probe.slopes[:, 1 + nx :, :count])).max(axis=0)
        self._bounds = np.abs(guess.limits(phase))
        self.spreads = np.array([guess.spreads[name] for name in h.phase.state_names])
        self.rates = _finite(np.abs(probe.values[:, 1 : 1 + nx])).max(axis=0)
        # What only the margins off the bounds drive is as good as at rest.
        margins = np.abs(probe.arguments[0, :count]) * (guess.magnitudes(phase) == 0)
        self.rates[self.rates < 2 * self._slopes @ margins] = 0
        for moves in (self.rates, self.spreads):
            moves[moves < _AT_REST * guess.magnitudes(phase)[:nx]] = 0
        pattern = h.action().jacobian
        self.can_move = np.isin(1 + np.arange(nx), pattern.rows[pattern.columns < count])

    def completed(self, guessed: Floats, shifted: Indices) -> Floats:
        """What is guessed to be zero is sized by what it drives or is driven by, or by its bounds.

        The bounds of the `shifted` states say nothing, since their origins lie elsewhere.
        """
        nx, sizes = self._h.nx, guessed.copy()
        widest, room = self._bounded(sizes, shifted)
        # Rounding, or a small number that was guessed only to avoid zero, is no size.
        controls = (np.arange(len(sizes)) >= nx) & (sizes > 0)
        hints = _TINY_CONTROL * self._needed(sizes, controls)
        hints[:nx] = _TINY_STATE * self.driven(sizes)
        hints = np.minimum(hints, _TINY_CONTROL * widest)
        sizes[(sizes < hints) & np.isfinite(hints)] = 0
        # A steady guess shows where a state starts, and its bounds how far it may go.
        steady = np.flatnonzero((self.spreads == 0) & (widest < _LOOSE_FOR_GUESS * sizes)[:nx])
        sizes[steady] = np.maximum(sizes, widest)[steady]
        for place, size in self._stated.items():
            sizes[place] = size
        free_states = np.flatnonzero(((sizes == 0) & (room == 0))[:nx])
        while not sizes.all():
            found = self._from_neighbours(sizes)
            new = (sizes == 0) & np.isfinite(found)
            if not new.any():
                # Nothing connects the rest to a known size: start again from one of them.
                first = np.flatnonzero(sizes == 0)[np.argmin(widest[sizes == 0])]
                found[first], new[first] = 1.0, True
            # A variable tends to use the room that its bounds give it.
            least = np.where(room < _LOOSE_FOR_SLOPES * found, room, np.minimum(room, 1))
            sizes[new] = np.minimum(np.maximum(found, least), widest)[new]
        return self._balanced(sizes, free_states)

    def _bounded(self, sizes: Floats, shifted: Indices) -> tuple[Floats, Floats]:
        """Of [x, u]: the most that each can be, or ∞, and its largest finite bound, or 0."""
        bounds, radii = self._bounds.copy(), self._radii(sizes)
        bounds[:, shifted] = np.inf
        widest, room = bounds.max(axis=0), _finite(bounds).max(axis=0)
        widest[widest == 0] = np.inf
        room = np.where(room > 0, np.minimum(room, radii), _finite(radii))
        return np.minimum(widest, radii), room

    def _from_neighbours(self, sizes: Floats) -> Floats:
        """Sizes for those that are 0, through the dynamics or else the path constraints, or ∞."""
        nx, unsized = self._h.nx, sizes == 0
        found, pushed = self._needed(sizes, unsized), self.driven(sizes)
        # Between what a state needs to matter and what it is given, or a chain of states would
        # grow or shrink link by link. One that hardly acts is sized by what acts on it.
        needed = found[:nx]
        between = np.sqrt(needed * np.minimum(needed, pushed))
        found[:nx] = np.where(pushed > 0, np.where(needed > 10 * pushed, pushed, between), needed)
        if np.isfinite(found[unsized]).any():
            return found
        terms = self._in_rows @ sizes
        # Such as cos(π / 2) u in a side of a polygon.
        terms[terms < ROUNDING * np.abs(self._probe.values[:, 1 + nx :]).min(axis=0)] = 0
        ratios = terms[:, None] / self._in_rows
        by_rows: Floats = np.where(ratios > 0, ratios, np.inf).min(axis=0, initial=np.inf)
        return by_rows

    def _balanced(self, sizes: Floats, states: Indices) -> Floats:
        """Those of these states that swing get their amplitudes, as v = ω x for a pendulum.

        With A = |T ∂f/∂x| off its diagonal, Osborne's balancing equates the scaled row and column:

            Σ_j A_ij s_j / s_i = Σ_j A_ji s_i / s_j

        The product of the two is (ω T)², and a state swings if that beats its damping and 1.
        """
        nx = self._h.nx
        coupling = self._slopes[:, :nx] * (1 - np.eye(nx))
        for state in np.tile(states, _BALANCING_SWEEPS):
            row, column = coupling[state] @ sizes[:nx], coupling[:, state] @ (1 / sizes[:nx])
            if row * column > 1 + self._slopes[state, state] ** 2:
                sizes[state] = np.sqrt(row / column)
        return sizes

    def _radii(self, sizes: Floats) -> Floats:
        """How far each control can go in a curved constraint, as in a limit on a vector's norm.

        There g_uu r² / 2 is as large as g itself, or as the other variables' part in it.
        """
        h, probe, radii = self._h, self._probe, np.full(len(sizes), np.inf)
        rows = np.flatnonzero(h.rounded)
        if not rows.size:
            return radii
        kernel, outputs = h.action(), 1 + h.nx + rows
        weights, pattern = np.eye(kernel.output_count)[outputs], kernel.hessian
        of_controls = (pattern.rows >= h.nx) & (pattern.rows < len(sizes))
        entries = np.flatnonzero((pattern.rows == pattern.columns) & of_controls)
        arguments = np.tile(probe.arguments[len(_PROBES) // 2], (len(rows), 1))
        curvatures = np.abs(evaluate(pattern.function, arguments, weights)[:, entries])
        g = np.abs(probe.values[:, outputs]).max(axis=0)
        found = np.sqrt(np.maximum(2 * g, self._in_rows[rows] @ sizes)[:, None] / curvatures)
        radii[pattern.rows[entries]] = np.where(found > 0, found, np.inf).min(axis=0)
        return radii

    def driven(self, sizes: Floats) -> Floats:
        """How far the others can move each state, against its restoring force."""
        return np.maximum(self.rates, self._slopes @ sizes) / (1 + self._slopes.diagonal())

    def _needed(self, sizes: Floats, wanted: Mask) -> Floats:
        """How large these variables must be to move a state by its size, against that force."""
        states, slopes = sizes[: self._h.nx], self._slopes
        moves = np.where(
            states > 0, np.maximum(states * (1 + slopes.diagonal()), self.rates), np.inf
        )
        found = np.where(slopes == 0, np.inf, moves[:, None] / slopes).min(axis=0, initial=np.inf)
        return _within_reach(
            self._h.action().value, self._probe, np.where(wanted, found, np.inf), moves
        )


def _within_reach(rates: ca.Function, probe: _Probed, steps: Floats, moves: Floats) -> Floats:
    """The steps of [x, u], cut until a small part of each moves no state by much of `moves`.

    A slope says little where it is nearly zero, as that of cos(u) is at a guess of π.
    """
    given, steps = steps, steps.copy()
    too_long = np.flatnonzero(np.isfinite(steps) & (steps > 0))
    for _ in range(_MOST_CUTS if too_long.size else 0):
        # Each probe takes another part of the step, so that no period can hide them all.
        arguments = np.tile(probe.arguments, (len(too_long), 1, 1))
        arguments[np.arange(len(too_long)), :, too_long] += steps[too_long, None] * _PROBES / 100
        values = evaluate(rates, arguments.reshape(-1, arguments.shape[2]))
        change = values.reshape(len(too_long), *probe.values.shape) - probe.values
        too_long = too_long[(np.abs(change[..., 1 : 1 + len(moves)]) > moves / 20).any(axis=(1, 2))]
        if not too_long.size:
            break
        steps[too_long] /= 10
    # What no cut makes small is a step in the model.
    steps[too_long] = given[too_long]
    return steps


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0)


def ensure_finite(guess: Guess, start: Iterate, scales: Scales) -> bool:
    """Raises if the model is not finite at the guess. Returns whether the guess had to be moved."""
    moved = False
    for k, flow in enumerate(start.flows):
        h, times = flow.h, flow.path.point_times
        names = ["the objective's integrand"]
        names += [f"the rate of {name!r}" for name in h.phase.state_names]
        for point, output in np.argwhere(~np.isfinite(flow.action))[:1]:
            pairs = zip(
                h.phase.state_names + h.phase.control_names,
                flow.action_arguments[point],
                strict=False,
            )
            values = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
            names += [f"the constraint {row}" for row in h.phase.rows.stated]
            when = h.phase.clock.text(times[point])
            outputs = column([h.phase.running, h.phase.ode, h.phase.g])
            raise ProblemError(
                f"In phase {h.phase.name!r}, {names[output]} is "
                f"{_word(flow.action[point, output])} at the guess, at t = {when}, "
                f"where {values}. {_advice(outputs[int(output)])}"
            )
        if not np.isfinite(evaluate(h.action().jacobian.function, flow.action_arguments)).all():
            moved = True
            for j, (line, size) in enumerate(
                zip(guess.waypoints[k], scales.primal[k], strict=True)
            ):
                guess.waypoints[k][j] = Waypoints(
                    line.fractions, line.values + _NUDGE * size * (1 + np.sin(j) / 2)
                )
    ends = start.conditions.ends
    for output in np.flatnonzero(~np.isfinite(start.boundary_values))[:1]:
        what = f"The constraint {ends.stated[output - 1]}" if output else "The objective"
        raise ProblemError(
            f"{what} is {_word(start.boundary_values[output])} at the guess. "
            + _advice(ends.stated[output - 1].g if output else start.conditions.model.objective)
        )
    return moved


def _advice(expression: ca.SX) -> str:
    """For an expression that is not finite."""
    if not has_nan_constant(expression):
        return "Give another guess with set_initial."
    return (
        "It holds a constant that is NaN, which no guess can cure. That comes from a gap in data, "
        "or from a function of `math` on a symbol: use CasADi's."
    )


def _word(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"
