"""Finds the scales of a problem from its guess, and checks that the model is finite there."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Mask, largest
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._elements.gauss import gauss
from .._errors import ProblemError
from .._kernels import evaluate
from .._problem.snapshot import Waypoints
from .guess import Guess

_PROBES = gauss(9).points
# How far a guess is moved off a point where a derivative is 0 / 0, as a share of its size.
_NUDGE = 1e-3
# A guess this far below what the dynamics suggest counts as zero.
_TINY_STATE, _TINY_CONTROL = 1e-6, 1e-3
_MOST_CUTS = 20


class _Probe(NamedTuple):
    """The action's kernel along the guess: [T L, T f, g], and their slopes by [x, u, constants]."""

    arguments: Floats
    values: Floats
    slopes: Floats


def _probe(guess: Guess, phase: int) -> _Probe:
    kernel, arguments = (
        guess.conditions.hamiltonians[phase].action(),
        guess.arguments(phase, _PROBES),
    )
    return _Probe(arguments, evaluate(kernel.value, arguments), kernel.jacobian.dense(arguments))


def nominal_scales(guess: Guess, start: Iterate, constants: Floats) -> Scales:
    """`start` is the guess on some mesh, and `constants` has the sizes of the model's."""
    primal, cost = [], 0.0
    for k, h in enumerate(guess.conditions.hamiltonians):
        probe = _probe(guess, k)
        primal.append(sizes := _variable_sizes(guess, k, probe))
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


def _variable_sizes(guess: Guess, phase: int, probe: _Probe) -> Floats:
    """From the guess. What is guessed to be zero is sized by what it drives or is driven by."""
    h = guess.conditions.hamiltonians[phase]
    nx, count = h.nx, h.nx + h.nu
    sizes = np.array([largest(own.values) for own in guess.waypoints[phase]])
    slopes = _finite(np.abs(probe.slopes[:, 1 : 1 + nx, :count])).max(axis=0)
    rates = _finite(np.abs(probe.values[:, 1 : 1 + nx])).max(axis=0)
    in_rows = _finite(np.abs(probe.slopes[:, 1 + nx :, :count])).max(axis=0)
    widest = np.full(count, np.inf)
    if h.inequalities.size:
        widest = np.abs(guess.limits(phase)).max(axis=0)
        widest[widest == 0] = np.inf

    def needed(wanted: Mask) -> Floats:
        """How large these variables must be to move a state by that state's size."""
        ratios = np.maximum(sizes[:nx], rates)[:, None] / slopes
        found = np.where((sizes[:nx] == 0)[:, None] | (slopes == 0), np.inf, ratios).min(axis=0)
        moves = np.where(sizes[:nx] > 0, np.maximum(sizes[:nx], rates), np.inf)
        return _within_reach(h.action().value, probe, np.where(wanted, found, np.inf), moves)

    def driven() -> Floats:
        """How far the others can move each state, against its own restoring force."""
        return np.maximum(rates, slopes @ sizes) / (1 + slopes.diagonal())

    # Rounding, or a small number that was guessed only to avoid zero, is no size.
    hints = np.minimum(
        np.append(
            _TINY_STATE * driven(),
            _TINY_CONTROL * needed((np.arange(count) >= nx) & (sizes > 0))[nx:],
        ),
        _TINY_CONTROL * widest,
    )
    sizes[(sizes < hints) & np.isfinite(hints)] = 0
    for place, size in guess.snapshot.nominals[phase].items():
        sizes[place] = size
    while not sizes.all():
        found, pushed = needed(sizes == 0), driven()
        # A state that hardly acts on the others is sized by what acts on it.
        found[:nx] = np.where((pushed > 0) & (found[:nx] > 10 * pushed), pushed, found[:nx])
        new = (sizes == 0) & np.isfinite(found)
        if not new.any():
            ratios = (in_rows @ sizes)[:, None] / in_rows
            found = np.where(ratios > 0, ratios, np.inf).min(axis=0, initial=np.inf)
            new = (sizes == 0) & np.isfinite(found)
        if not new.any():
            # Nothing connects the rest to a known size: start again from one of them.
            first = np.flatnonzero(sizes == 0)[np.argmin(widest[sizes == 0])]
            found[first], new[first] = 1.0, True
        sizes[new] = np.minimum(found, widest)[new]
    return sizes


def _within_reach(rates: ca.Function, probe: _Probe, steps: Floats, moves: Floats) -> Floats:
    """The steps of [x, u], cut until a small part of each moves no state by much of `moves`.

    A slope says little where it is nearly zero, as that of cos(u) is at a guess of π.
    """
    given, steps = steps, steps.copy()
    own = np.flatnonzero(np.isfinite(steps) & (steps > 0))
    for _ in range(_MOST_CUTS if own.size else 0):
        # Each probe takes another part of the step, so that no period can hide them all.
        arguments = np.tile(probe.arguments, (len(own), 1, 1))
        arguments[np.arange(len(own)), :, own] += steps[own, None] * _PROBES / 100
        values = evaluate(rates, arguments.reshape(-1, arguments.shape[2]))
        change = values.reshape(len(own), *probe.values.shape) - probe.values
        own = own[(np.abs(change[..., 1 : 1 + len(moves)]) > moves / 20).any(axis=(1, 2))]
        if not own.size:
            break
        steps[own] /= 10
    # What no cut makes small is a step in the model.
    steps[own] = given[own]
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
            raise ProblemError(
                f"In phase {h.phase.name!r}, {names[output]} is "
                f"{_word(flow.action[point, output])} at the guess, at t = {when}, "
                f"where {values}. Give another guess with set_initial."
            )
        if not np.isfinite(evaluate(h.action().jacobian.function, flow.action_arguments)).all():
            moved = True
            for j, (own, size) in enumerate(zip(guess.waypoints[k], scales.primal[k], strict=True)):
                guess.waypoints[k][j] = Waypoints(
                    own.fractions, own.values + _NUDGE * size * (1 + np.sin(j) / 2)
                )
    for output in np.flatnonzero(~np.isfinite(start.boundary_values))[:1]:
        what = (
            f"The constraint {start.conditions.ends.stated[output - 1]}"
            if output
            else "The objective"
        )
        raise ProblemError(
            f"{what} is {_word(start.boundary_values[output])} at the guess. "
            "Give another guess with set_initial."
        )
    return moved


def _word(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"
