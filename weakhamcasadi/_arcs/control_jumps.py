"""Tells where a control jumps: between wells of H, or across a round limit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices
from .._conditions.hamiltonian import Hamiltonian
from .._conditions.iterate import Flow
from .._conditions.structure import Sequence
from .timeline import Timeline

# A step between two points this large, against the control's size, may be a jump.
_STEP = 0.1
_BETWEEN = np.linspace(0, 1, 6)
# A turn that takes less than this share of the phase is a reversal.
_SUDDEN = 1e-5


def before_ridges(flow: Flow, sizes: Floats) -> Indices:
    """The points whose controls have a ridge of H between them and the next point's."""
    h, path = flow.h, flow.path
    u = slice(2 * h.nx, 2 * h.nx + h.nu)
    steps = np.diff(path.points[:, u], axis=0)
    before = np.flatnonzero(((np.abs(steps) > _STEP * sizes[h.nx :]) & ~h.affine).any(axis=1))
    if not before.size:
        return before
    between = path.points[before, None, u] + _BETWEEN[:, None] * steps[before, None]
    # With the mean of the two costates, both wells are about equally deep.
    height = flow.tried(before, between)[0] + flow.tried(before + 1, between)[0]
    ridge = height[:, 1:-1].max(axis=1) - height[:, [0, -1]].max(axis=1)
    return before[np.flatnonzero(ridge > 1e-9 * np.abs(height).max(axis=1))]


class Reversal(NamedTuple):
    # The held points on either side, and between them the last point before the jump.
    first: int
    before: int
    last: int
    time: float


def reversible_rows(h: Hamiltonian) -> list[int]:
    """The round limits on controls in which H is linear."""
    rows = h.inequalities[h.rounded[h.inequalities]].tolist()
    return [row for row in rows if h.affine[list(h.controls_of(row))].all()]


def reversals(flow: Flow, row: int, held: Indices) -> Iterator[Reversal]:
    """Among the points that a round limit holds, where its controls reverse.

    They point against the slope of H, which is -μ ∂g/∂u. If that passes through zero they jump.
    If it passes beside zero they turn, in the time that it takes to go that distance.
    """
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    normal = h.pointwise(("normal", row), lambda: ca.gradient(h.phase.g[row], h.phase.u))
    normals = flow.evaluate(normal, path.points, mesh.element_of_point, mesh.local)
    slopes = path.points[:, 2 * h.nx + h.nu + row, None] * normals
    is_opposed = (slopes[held[:-1]] * slopes[held[1:]]).sum(axis=1) < 0
    for first, last in zip(held[:-1][is_opposed], held[1:][is_opposed], strict=True):
        chord = slopes[last] - slopes[first]
        share = -(slopes[first] @ chord) / (chord @ chord)
        beside = slopes[first] + share * chord
        span = path.point_times[last] - path.point_times[first]
        if span * np.linalg.norm(beside) < _SUDDEN * path.duration * np.linalg.norm(chord):
            before = first + int(np.argmax(normals[first + 1 : last + 1] @ chord > 0))
            yield Reversal(first, before, last, float(path.point_times[first] + share * span))


def with_jumps(timeline: Timeline, flow: Flow, before: Indices) -> Timeline:
    """With one between each of these points and the next, unless it has a mark there."""
    if not before.size:
        return timeline
    path, mesh = flow.path, flow.path.mesh
    times, marks = path.point_times, np.sort(timeline.marks(flow))
    is_marked = np.searchsorted(marks, times[before]) < np.searchsorted(marks, times[before + 1])
    before = before[
        ~is_marked & (mesh.segment_of_point[before] == mesh.segment_of_point[before + 1])
    ]
    # A later mesh takes each control from the nearest point, so there it starts with the jump.
    found = path.time(mesh.segment_of_point[before], mesh.nearest_until(before))
    return replace(timeline, jumps=(*timeline.jumps, *found.tolist()))


def false_jumps(flow: Flow, sizes: Floats, sequence: Sequence) -> list[float]:
    """The times of the junctions that are there for a jump, where the control makes none.

    H is then continuous wherever they lie, so nothing has set their times.
    """
    is_jump = np.array([junction.jump for junction in sequence.junctions], dtype=bool)
    if not is_jump.any():
        return []
    return list(flow.path.breaks[1:-1][is_jump & flow.is_control_continuous(sizes)].tolist())


def with_final_reversals(flow: Flow, sizes: Floats, sequence: Sequence) -> tuple[Sequence, Floats]:
    """The arcs to show, and the times between them, with the reversals that the solution makes.

    The arcs were read on a coarse mesh, where a brisk turn and a reversal look alike. Refinement
    resolves either, so only the list of junctions is left to mend.
    """
    breaks, segment = flow.path.breaks, flow.path.mesh.segment_of_point
    timeline = Timeline.of(sequence, breaks)
    jumps = set(timeline.jumps)
    for row in reversible_rows(flow.h):
        is_held = np.array([row in arc.active for arc in sequence.arcs])
        is_turn = is_held[:-1] & is_held[1:] & flow.is_control_continuous(sizes, within=_STEP)
        jumps -= set(breaks[1:-1][is_turn].tolist())
        found = reversals(flow, row, np.flatnonzero(is_held[segment]))
        jumps |= {one.time for one in found if segment[one.first] == segment[one.last]}
    if jumps == set(timeline.jumps):
        return sequence, breaks
    return replace(timeline, jumps=tuple(sorted(jumps))).compiled(flow)
