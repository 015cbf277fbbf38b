"""Finds where a trajectory crosses the kinks and steps of its model."""

from dataclasses import replace

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._conditions.iterate import Flow
from .._kernels import column
from .timeline import Crossing, Timeline

_SAMPLES = np.linspace(0, 1, 17)
# Enough for a table in time with thousands of knots to show each of them in some bracket.
_LEAST_SAMPLES = 512
# Each round cuts a bracket to a sixteenth, so these reach the rounding of a time.
_ROUNDS = 13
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
    differs = np.flatnonzero((flags[1:] != flags[:-1]).any(axis=1))
    low, high = times[differs], times[differs + 1]
    before, after = flags[differs], flags[differs + 1]
    for _ in range(_ROUNDS):
        if not 0 < len(low) <= _MOST_CROSSINGS:
            break
        inner = low[:, None] + (high - low)[:, None] * _SAMPLES
        inside = _taken(flow, inner.ravel())[0].reshape(*inner.shape, -1)
        inside[:, 0], inside[:, -1] = before, after
        bracket, k = np.nonzero((inside[:, 1:] != inside[:, :-1]).any(axis=2))
        low, high = inner[bracket, k], inner[bracket, k + 1]
        before, after = inside[bracket, k], inside[bracket, k + 1]
    if len(low) > _MOST_CROSSINGS:
        return replace(timeline, flags=None, crossings=())
    # Rounding can make one crossing look like several, and two flags can share one.
    apart = np.diff(high, prepend=-np.inf) > 1e-10 * path.duration
    crossings = []
    for first, last in zip(np.flatnonzero(apart), np.flatnonzero(np.roll(apart, -1)), strict=True):
        if (changed := np.flatnonzero(before[first] != after[last])).size:
            branch = None if branches.by_time_alone[changed].any() else int(changed[0])
            crossings.append(Crossing(float(high[last]), branch, tuple(after[last].tolist())))
    return replace(timeline, flags=tuple(flags[0].tolist()), crossings=tuple(crossings))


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


def _taken(flow: Flow, times: Floats) -> tuple[Floats, Floats]:
    """The flags at these times, and how far each is from changing, against its largest size."""
    h, branches = flow.h, flow.h.phase.branches

    def unforced() -> ca.SX:
        return ca.substitute(
            column([branches.taken, branches.switching]), branches.forced, ca.SX(0)
        )

    def steepness() -> ca.SX:
        switching = ca.substitute(branches.switching, branches.forced, ca.SX(0))
        return ca.densify(ca.sum2(ca.fabs(ca.jacobian(switching, column([h.phase.x, h.phase.t])))))

    places = flow.path.locate(times)
    values = np.hstack([flow.path.y(*places), np.zeros((len(times), h.nu))])
    flags, switching = np.hsplit(
        flow.evaluate(h.pointwise("branches", unforced), values, *places), 2
    )
    distance = np.abs(switching - np.where(branches.counts, np.rint(switching), 0))
    is_zero = distance == 0
    distance[~np.isfinite(distance)] = 0
    distance /= np.maximum(distance.max(axis=0), np.finfo(float).tiny)
    if is_zero.any():
        # A switching function that is flat, as fmax(x, 0) is below 0, leaves no doubt of its flag.
        slopes = flow.evaluate(h.pointwise("slopes of branches", steepness), values, *places)
        distance[is_zero & (slopes == 0)] = 1
    return np.nan_to_num(flags), distance
