"""Finds where a trajectory crosses the kinks and steps of its model."""

from dataclasses import replace

import casadi as ca
import numpy as np

from .._arrays import EPSILON, Floats
from .._conditions.iterate import Flow
from .._kernels import column
from .timeline import Crossing, Timeline

_SAMPLES = np.linspace(0, 1, 17)
# Enough for a table in time with thousands of knots to show each of them in some bracket.
_LEAST_SAMPLES = 512
# Each round at least halves a bracket, so these reach the rounding of a time.
_ROUNDS = 52
# The even cuts of a round, in all brackets together. Fewer would take no less time.
_CUTS = 256
_MOST_CROSSINGS = 20_000
# A switching function this close to zero, against its largest size, may be on either side.
_ON_THE_KINK = 1e-9


def with_crossings(timeline: Timeline, flow: Flow) -> Timeline:
    """The timeline with the branches that the flow's states take."""
    branches, path = flow.h.phase.branches, flow.path
    if not len(branches) or not path.duration > 0:
        return timeline
    times = _sample_times(flow)
    flags, distance = _taken(flow, times)
    # A state that starts or ends on a kink does not cross it.
    clear = np.flatnonzero(
        ~((distance <= _ON_THE_KINK) & (distance > _ON_THE_KINK).any(axis=0)).any(axis=1)
    )
    if clear.size:
        times, flags = times[clear], flags[clear]
    if (brackets := _narrowed(flow, times)) is None:
        return replace(timeline, flags=None, crossings=())
    high, before, after = brackets
    # Rounding can make one crossing look like several, and two flags can share one.
    apart = np.diff(high, prepend=-np.inf) > 1e-10 * path.duration
    crossings = []
    for first, last in zip(np.flatnonzero(apart), np.flatnonzero(np.roll(apart, -1)), strict=True):
        if (changed := np.flatnonzero(before[first] != after[last])).size:
            branch = None if branches.by_time_alone[changed].any() else int(changed[0])
            crossings.append(Crossing(float(high[last]), branch, tuple(after[last].tolist())))
    return replace(timeline, flags=tuple(flags[0].tolist()), crossings=tuple(crossings))


def _narrowed(flow: Flow, times: Floats) -> tuple[Floats, Floats, Floats] | None:
    """The first time after each change of flags, and the flags before and after; or too many.

    Each bracket is cut evenly, and round the secant's zero of the first switching function whose
    flag differs. That finds a table's knot in one round, however many knots there are.
    """
    counts, count = flow.h.phase.branches.counts, len(flow.h.phase.branches)
    least = EPSILON * flow.path.duration / _LEAST_SAMPLES

    def sampled(times: Floats) -> Floats:
        """[flags, switching functions, time] along a new last axis."""
        flags, switching = _switching(flow, times.ravel())
        return np.column_stack([flags, switching, times.ravel()]).reshape(*times.shape, -1)

    cuts, narrow = sampled(times[None]), list[Floats]()
    for rounds_left in reversed(range(_ROUNDS)):
        bracket, k = np.nonzero((cuts[:, 1:, :count] != cuts[:, :-1, :count]).any(axis=2))
        ends = np.stack([cuts[bracket, k], cuts[bracket, k + 1]], axis=1)
        if len(ends) + sum(map(len, narrow)) > _MOST_CROSSINGS:
            return None
        low, high = ends[:, :, -1].T
        is_wide = (np.nextafter(low, np.inf) < high) & (high - low > least) & (rounds_left > 0)
        narrow.append(ends[~is_wide])
        if not is_wide.any():
            break
        ends, low, high = ends[is_wide], low[is_wide, None], high[is_wide, None]
        each = np.arange(len(ends))
        first = (ends[:, 0, :count] != ends[:, 1, :count]).argmax(axis=1)
        level = counts[first] * ends[each, :, first].max(axis=1)
        a, b = ends[each, :, count + first].T - level
        share = np.divide(a, a - b, out=np.zeros_like(a), where=np.isfinite(a - b) & (a != b))
        zero = low + (high - low) * share[:, None]
        beside = zero + np.maximum(np.abs(np.spacing(zero)), least) * [-1, 0, 1]
        even = np.linspace(0, 1, int(np.clip(_CUTS // len(ends), 2, 16)) + 1)[1:-1]
        inner = np.sort(np.clip(np.hstack([beside, low + (high - low) * even]), low, high))
        cuts = np.concatenate([ends[:, :1], sampled(inner), ends[:, 1:]], axis=1)
    ends = np.concatenate(narrow)
    ends = ends[np.argsort(ends[:, 1, -1], kind="stable")]
    return ends[:, 1, -1], ends[:, 0, :count], ends[:, 1, :count]


def keeps_its_branches(flow: Flow, noise: float) -> bool:
    """Whether the branches that each segment is held on are those that its states would take."""
    if not len(flow.h.phase.branches) or not flow.branch_modes[0, 0]:
        return True
    times = _sample_times(flow)
    flags, distance = _taken(flow, times)
    held = flow.branch_modes[flow.path.mesh.segment[flow.path.locate(times)[0]], 1:]
    wrong = flags != held
    # Later flags depend on earlier ones, so only the first that differs counts.
    rows = np.flatnonzero(wrong.any(axis=1))
    first = wrong[rows].argmax(axis=1)
    allowed = np.where(flow.h.phase.branches.by_time_alone[first], _ON_THE_KINK, noise)
    return bool((distance[rows, first] <= allowed).all())


def _sample_times(flow: Flow) -> Floats:
    edges = flow.path.edges
    inside = (edges[:-1, None] + np.diff(edges)[:, None] * _SAMPLES[1:]).ravel()
    even = np.linspace(edges[0], edges[-1], _LEAST_SAMPLES)
    margin = 1e-7 * flow.path.duration
    return np.unique(np.clip(np.append(inside, even), edges[0] + margin, edges[-1] - margin))


def _switching(flow: Flow, times: Floats) -> tuple[Floats, Floats]:
    """The flags that the states take at these times, and their switching functions."""
    branches = flow.h.phase.branches

    def unforced() -> ca.SX:
        return ca.substitute(
            column([branches.taken, branches.switching]), branches.forced, ca.SX(0)
        )

    flags, switching = np.hsplit(_along(flow, flow.h.pointwise("branches", unforced), times), 2)
    return np.nan_to_num(flags), switching


def _along(flow: Flow, function: ca.Function, times: Floats) -> Floats:
    places = flow.path.locate(times)
    values = np.hstack([flow.path.y(*places), np.zeros((len(times), flow.h.nu))])
    return flow.evaluate(function, values, *places)


def _taken(flow: Flow, times: Floats) -> tuple[Floats, Floats]:
    """The flags at these times, and how far each is from changing, against its largest size."""
    h, branches = flow.h, flow.h.phase.branches

    def steepness() -> ca.SX:
        switching = ca.substitute(branches.switching, branches.forced, ca.SX(0))
        return ca.densify(ca.sum2(ca.fabs(ca.jacobian(switching, column([h.phase.x, h.phase.t])))))

    flags, switching = _switching(flow, times)
    distance = np.abs(switching - np.where(branches.counts, np.rint(switching), 0))
    is_zero = distance == 0
    distance[~np.isfinite(distance)] = 0
    distance /= np.maximum(distance.max(axis=0), np.finfo(float).tiny)
    if (on := np.flatnonzero(is_zero.any(axis=1))).size:
        # A switching function that is flat, as fmax(x, 0) is below 0, leaves no doubt of its flag.
        slopes = _along(flow, h.pointwise("slopes of branches", steepness), times[on])
        distance[on] = np.where(is_zero[on] & (slopes == 0), 1, distance[on])
    return flags, distance
