"""From relaxed weights to schedules, by sum-up rounding under limits on switches and dwell times.

Where b(t) is 1 for the value that is taken and w(t) is its weight, the states of the two paths
differ in proportion to the deviation d(t) = ∫ (w - b) dt. A beam search along a grid looks for the
schedules with the least ∫ |d|² dt, among those that keep the inequalities to first order.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._problem.modes import Schedule

# The search keeps this many paths of each kind, and this many in all.
_PER_KIND, _BEAM = 6, 1500
# Sequences are told apart while there are no more than this, so that each can be tried.
_MOST_SEQUENCES = 64
# Mixes the steps of a sequence into one number. Any large odd multiplier would do.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# Deviations and costs, in a phase of length 1, that differ by less than this are equal.
_ROUNDING = 1e-12


class Departure(NamedTuple):
    """From the relaxed states: over a step in a mode, δx becomes growth δx + push."""

    # (steps, n, n) and (steps, modes, n).
    growth: Floats
    pushes: Floats
    # Inequalities row · [1, δx] <= 0, at each step's end and at the phase's: (steps, modes, rows,
    # 1 + n) and (rows, 1 + n).
    limits: Floats
    end_limits: Floats


class Rounding(NamedTuple):
    """What is to be rounded in one phase. Times are fractions of it."""

    edges: Floats
    # For each choice, the mean weights of its values: (steps, values).
    weights: list[Floats]
    # (modes, choices).
    modes: Indices
    departure: Departure
    # For each choice. It may switch at the start of these steps: (steps, choices).
    max_switches: Floats
    dwell: Floats
    may_switch: Mask
    # Whether the times will stay as they are rounded, and so are part of a sequence.
    is_held: bool


class _Beam(NamedTuple):
    """Paths up to one step, in a row for each."""

    mode: Indices
    switches: Indices
    switched_at: Floats
    deviation: Floats
    offset: Floats
    cost: Floats
    sequence: np.ndarray


def rounded(problem: Rounding, *, exhaustive: bool = True) -> tuple[list[Schedule], bool]:
    """Schedules of different sequences, the nearest first, and whether those are all there are."""
    modes, edges = problem.modes, problem.edges
    taken = np.hstack([np.eye(w.shape[1])[modes[:, j]] for j, w in enumerate(problem.weights)])
    weights, count = np.hstack(problem.weights), len(modes)
    beam = _Beam(
        np.arange(count),
        np.zeros(modes.shape, dtype=int),
        np.zeros(modes.shape),
        np.zeros(taken.shape),
        np.zeros(problem.departure.pushes.shape[1:]),
        np.zeros(count),
        np.arange(1, count + 1, dtype=np.uint64),
    )
    trail = []
    for step, width in enumerate(np.diff(edges)):
        parents, beam = _extended(problem, beam, step)
        after = beam.deviation + width * (weights[step] - taken[beam.mode])
        square = (beam.deviation**2 + beam.deviation * after + after**2).sum(axis=1) / 3
        growth, pushes, limits, _ = problem.departure
        offset = beam.offset @ growth[step].T + pushes[step, beam.mode]
        cost = beam.cost + width * square + _penalty(problem, limits[step, beam.mode], offset)
        beam = beam._replace(deviation=after, offset=offset, cost=cost)
        exhaustive = exhaustive and len(np.unique(beam.sequence)) <= _MOST_SEQUENCES
        kept = _promising(problem, beam, edges[step + 1], exhaustive)
        beam = _Beam._make(part[kept] for part in beam)
        trail.append((parents[kept], beam.mode))
    cost = beam.cost + _penalty(problem, problem.departure.end_limits, beam.offset)
    order = np.argsort(cost + _ROUNDING * beam.switches.sum(axis=1), kind="stable")
    paths = order[np.sort(np.unique(beam.sequence[order], return_index=True)[1])][:_MOST_SEQUENCES]
    steps = []
    for parents, mode in reversed(trail):
        steps.append(mode[paths])
        paths = parents[paths]
    return [merged(Schedule(edges, modes[path])) for path in np.array(steps[::-1]).T], exhaustive


def merged(schedule: Schedule) -> Schedule:
    """Without the knots at which nothing switches."""
    starts = np.append(True, np.diff(schedule.modes, axis=0).any(axis=1))
    return Schedule(schedule.fractions[np.append(starts, True)], schedule.modes[starts])


def _penalty(problem: Rounding, limits: Floats, offset: Floats) -> Floats:
    """|d|² is below 2 for each choice, so a path that breaks a limit ranks after all others."""
    excess = (limits[..., 0] + (limits[..., 1:] * offset[:, None]).sum(axis=2)).max(
        axis=1, initial=0
    )
    penalty: Floats = 2 * problem.modes.shape[1] * np.where(excess > 0, 1 + excess, 0)
    return penalty


def _extended(problem: Rounding, beam: _Beam, step: int) -> tuple[Indices, _Beam]:
    """Each path with each mode that the limits allow next, and the path that it comes from."""
    now = problem.edges[step]
    # Switching times that will be optimized need to keep the dwell time only to within a step.
    margin = 1e-9 if problem.is_held else np.diff(problem.edges).max()
    dwell = problem.dwell - margin
    is_free = (beam.switches < problem.max_switches) & (now - beam.switched_at >= dwell)
    is_free &= problem.may_switch[step] & (1 - now >= dwell) & (step > 0)
    changes = problem.modes[beam.mode][:, None] != problem.modes
    parents, mode = np.nonzero((is_free[:, None] | ~changes).all(axis=2))
    changed, sequence = changes[parents, mode], beam.sequence[parents]
    mark = (1 + mode + len(problem.modes) * step * problem.is_held).astype(np.uint64)
    return parents, _Beam(
        mode,
        beam.switches[parents] + changed,
        np.where(changed, now, beam.switched_at[parents]),
        beam.deviation[parents],
        beam.offset[parents],
        beam.cost[parents],
        np.where(
            changed.any(axis=1),
            (sequence ^ (sequence >> np.uint64(29))) * _MULTIPLIER + mark,
            sequence,
        ),
    )


def _promising(problem: Rounding, beam: _Beam, now: float, by_sequence: bool) -> Indices:
    """The best few of each kind. Paths that have spent more of their switches are another kind."""
    spent = beam.switches[:, np.isfinite(problem.max_switches)].sum(axis=1)
    is_waiting = (now - beam.switched_at < problem.dwell).any(axis=1)
    kinds = np.unique(beam.sequence, return_inverse=True)[1] if by_sequence else spent
    kinds = 2 * (kinds * len(problem.modes) + beam.mode) + is_waiting
    kinds = 2 * kinds + (_penalty(problem, problem.departure.end_limits, beam.offset) > 0)
    # A deviation lasts for some time to come: until the next switch, at best.
    lasting = (1 - now) / (
        1 + np.minimum(problem.max_switches - beam.switches, len(problem.edges)).max(axis=1)
    )
    score = beam.cost + lasting * (beam.deviation**2).sum(axis=1)
    order = np.lexsort((score, kinds))
    firsts = np.searchsorted(kinds[order], kinds[order])
    ranks = np.arange(len(order)) - firsts
    # The path of each kind that switched last has cost the most so far, but is the only one that
    # can end well where the weights change late.
    latest = np.lexsort((score, -beam.switched_at.max(axis=1), kinds))[np.unique(firsts)]
    best = order[np.argsort(ranks, kind="stable")][: min((ranks < _PER_KIND).sum(), _BEAM)]
    return np.union1d(best, latest)
