"""A phase's arcs as spans of time, one constraint at a time, which makes them easy to edit."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, runs
from .._conditions.hamiltonian import Hamiltonian
from .._conditions.iterate import Flow
from .._conditions.structure import Arc, Junction, Sequence

# Unrelated switches at one time are set this share of the phase apart, so that each has a time.
_APART = 1e-6
# Times this close, as a share of the phase, are one.
_SAME_TIME = 1e-11
_ALWAYS = (-math.inf, math.inf)


class Kind(IntEnum):
    ACTIVE = 0
    SINGULAR = 1
    TOUCH = 2


class Span(NamedTuple):
    """A constraint that is active or touched, or a control that is singular.

    An infinite time is the phase's own end. A touch there means that the constraint is grazed.
    """

    kind: Kind
    which: int
    start: float
    end: float

    @classmethod
    def touch(cls, row: int, time: float) -> "Span":
        return cls(Kind.TOUCH, row, time, time)

    def controls(self, h: Hamiltonian) -> frozenset[int]:
        """The controls that this span determines."""
        if self.kind is Kind.ACTIVE:
            return h.controls_of(self.which)
        return frozenset([self.which] if self.kind is Kind.SINGULAR else [])


class Crossing(NamedTuple):
    """The model takes the branches `flags` from here on. `branch` is None at a known time."""

    time: float
    branch: int | None
    flags: tuple[float, ...]


@dataclass(frozen=True)
class Timeline:
    spans: tuple[Span, ...] = ()
    # The branches at the start, or None where each point takes its own.
    flags: tuple[float, ...] | None = None
    crossings: tuple[Crossing, ...] = ()
    # The times at which the control jumps to another well of H.
    jumps: tuple[float, ...] = ()

    @classmethod
    def of(cls, sequence: Sequence, breaks: Floats) -> "Timeline":
        times, arcs = [-math.inf, *breaks[1:-1].tolist(), math.inf], sequence.arcs
        spans = [Span.touch(row, times[-end]) for row, end in sequence.grazing]
        for kind, sets in enumerate(([a.active for a in arcs], [a.singular for a in arcs])):
            for which in frozenset().union(*sets):
                for first, last in runs(np.array([which in members for members in sets])):
                    spans.append(Span(Kind(kind), which, times[first], times[last + 1]))
        crossings = []
        for k, junction in enumerate(sequence.junctions, start=1):
            if junction.touch is not None:
                spans.append(Span.touch(junction.touch, times[k]))
            if (flags := arcs[k].branches) is not None and flags != arcs[k - 1].branches:
                crossings.append(Crossing(times[k], junction.branch, flags))
        jumps = (
            times[k] for k, junction in enumerate(sequence.junctions, start=1) if junction.jump
        )
        return cls(tuple(spans), arcs[0].branches, tuple(crossings), tuple(jumps))

    def with_spans(self, spans: Iterable[Span]) -> "Timeline":
        return replace(self, spans=tuple(spans))

    def marks(self, flow: Flow) -> list[float]:
        """The times at which the costates, the model or the control may jump."""
        return [*flow.stops, *(crossing.time for crossing in self.crossings), *self.jumps]

    def compiled(self, flow: Flow, longest_gap: float = math.inf) -> tuple[Sequence, Floats]:
        """The arcs in order, and the times between them, from the flow's start to its end.

        A stretch on which nothing determines a linear control is closed, up to `longest_gap`.
        With such a limit the arcs are only to be shown, and more may meet than can be solved for.
        """
        h, stops, (start, end) = flow.h, flow.stops, flow.path.breaks[[0, -1]].tolist()
        junctions = {time: Junction(fixed=True, stop=k) for k, time in enumerate(stops)}
        branches = {start: self.flags}
        for time, branch, flags in self.crossings:
            if branch is None:
                time = _nearest(stops, time, end - start)
            junctions.setdefault(time, Junction(fixed=branch is None, branch=branch))
            branches[time] = flags
        for time in self.jumps:
            if start < time < end:
                junctions.setdefault(time, Junction(jump=True))
        marks = sorted(junctions)
        spans = [
            Span(*span[:2], *(_nearest(marks, t, end - start) for t in span[2:]))
            for span in self.spans
        ]
        spans = _set_apart(tidied(spans, h, start, end, longest_gap), h, set(marks), end - start)
        grazing = set()
        for span in spans:
            if span.kind is not Kind.TOUCH:
                for time in filter(math.isfinite, span[2:]):
                    junctions.setdefault(time, Junction())
            elif math.isinf(span.start):
                grazing.add((span.which, int(span.start > 0)))
            else:
                there = junctions.get(span.start, Junction())
                junctions[span.start] = replace(there, touch=span.which)
        times, arcs, taken = sorted(junctions), [], self.flags
        for time in [start, *times]:
            taken = branches.get(time, taken)
            now = [span for span in spans if span.start <= time < span.end]
            active = frozenset(span.which for span in now if span.kind is Kind.ACTIVE)
            singular = frozenset(span.which for span in now if span.kind is Kind.SINGULAR)
            arcs.append(Arc(active, singular, taken))
        sequence = Sequence(tuple(arcs), tuple(junctions[t] for t in times), frozenset(grazing))
        return sequence, np.array([start, *times, end])


def carved(spans: Iterable[Span], start: float, end: float) -> list[Span]:
    """What is left of the spans outside this interval."""
    parts = []
    for span in spans:
        parts += [
            span._replace(end=min(span.end, start)),
            span._replace(start=max(span.start, end)),
        ]
    return [part for part in parts if part.start < part.end]


def inserted(spans: Iterable[Span], new: Span, h: Hamiltonian) -> list[Span]:
    """With the new span, to which those that would fight it over a control give way."""
    kept = [new]
    for span in spans:
        kept += carved([span], new.start, new.end) if _compete(span, new, h) else [span]
    return kept


def tidied(
    spans: Iterable[Span], h: Hamiltonian, start: float, end: float, longest_gap: float = math.inf
) -> list[Span]:
    """Inside the phase, of positive length, and with each control determined exactly once."""
    kept = []
    for span in spans:
        if span.kind is Kind.ACTIVE and span.end <= span.start and h.order(span.which) >= 2:
            span = Span.touch(span.which, (span.start + span.end) / 2)
        if span.kind is Kind.TOUCH:
            kept += [span] if start < span.start < end or math.isinf(span.start) else []
        elif max(span.start, start) < min(span.end, end) or (span.start, span.end) == _ALWAYS:
            first = -math.inf if span.start <= start else span.start
            kept.append(span._replace(start=first, end=math.inf if span.end >= end else span.end))
    kept = _without_overlaps(_merged(kept), h, start, end)
    for group in _groups(kept, h):
        kept = _balanced(kept, h, group, (start, end), longest_gap)
    return _merged(kept)


def _nearest(marks: list[float], time: float, duration: float) -> float:
    """The one of the sorted marks that the time differs from by rounding only, or the time."""
    place = bisect_left(marks, time)
    near = marks[max(place - 1, 0) : place + 1]
    return next((mark for mark in near if abs(mark - time) <= _SAME_TIME * duration), time)


def _compete(a: Span, b: Span, h: Hamiltonian) -> bool:
    first, second = a.controls(h), b.controls(h)
    alone = Kind.SINGULAR in (a.kind, b.kind) or len(first | second) == 1
    return a[:2] != b[:2] and alone and not first.isdisjoint(second)


def _merged(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and merged[-1][:2] == span[:2] and span.start <= merged[-1].end:
            merged[-1] = merged[-1]._replace(end=max(span.end, merged[-1].end))
        elif span.kind is not Kind.TOUCH or not any(
            (kind, row) == (Kind.ACTIVE, span.which) and start <= span.start <= end
            for kind, row, start, end in merged
        ):
            merged.append(span)
    return merged


def _without_overlaps(spans: list[Span], h: Hamiltonian, start: float, end: float) -> list[Span]:
    spans = sorted(spans, key=lambda span: span[2:])
    for i, j in combinations(range(len(spans)), 2):
        a, b = spans[i], spans[j]
        if b.start < a.end and _compete(a, b, h):
            middle = (max(b.start, start) + min(a.end, b.end, end)) / 2
            spans[i], spans[j] = a._replace(end=middle), b._replace(start=middle)
    return [span for span in spans if span.start < span.end or span.kind is Kind.TOUCH]


def _groups(spans: list[Span], h: Hamiltonian) -> list[frozenset[int]]:
    """The sets of controls that constraints tie together, and each other affine control."""
    groups = [frozenset([control]) for control in range(h.nu)]
    equalities = [h.controls_of(row) for row in np.flatnonzero(h.phase.rows.equality).tolist()]
    for tied in {span.controls(h) for span in spans}.union(equalities) - {frozenset()}:
        joined = tied.union(*(group for group in groups if group & tied))
        groups = [group for group in groups if not group & tied] + [joined]
    return [group for group in groups if len(group) > 1 or h.affine[list(group)].any()]


def _balanced(
    spans: list[Span],
    h: Hamiltonian,
    group: frozenset[int],
    phase: tuple[float, float],
    longest_gap: float,
) -> list[Span]:
    """Closes the gaps and overlaps that a switch between two points leaves.

    H has no minimum in a control that it is linear in, so there must always be an equation for
    each of those, and never more equations than controls.
    """
    tied = [span for span in spans if span.controls(h) & group]
    rest = [span for span in spans if span not in tied]
    held = int(h.uses[h.phase.rows.equality, h.nx :][:, list(group)].any(axis=1).sum())
    least, most = int(h.affine[list(group)].sum()) - held, len(group) - held
    if not tied:
        return rest + [Span(Kind.SINGULAR, u, *_ALWAYS) for u in group if h.linear[u]]
    for time in sorted(
        {-math.inf, *(span.start for span in tied), *(span.end for span in tied)} - {math.inf}
    ):
        for _ in group:
            now = [k for k, span in enumerate(tied) if span.start <= time < span.end]
            if sum(_determined(tied[k], h) for k in now) < least:
                ended = [k for k, span in enumerate(tied) if span.end == time]
                later = [k for k, span in enumerate(tied) if span.start > time]
                later.sort(key=lambda k: tied[k].start)
                if (tied[later[0]].start if later else phase[1]) - max(
                    time, phase[0]
                ) <= longest_gap:
                    _meet(tied, h, ended, later, now)
            elif len(now) > most:
                starting = [k for k in now if tied[k].start == time]
                older = sorted(set(now) - set(starting), key=lambda k: tied[k].end)
                if starting and older and tied[older[0]].end < min(tied[k].end for k in starting):
                    if tied[older[0]].end - time <= longest_gap / 10:
                        _meet(tied, h, older[:1], starting, now)
                elif math.isinf(longest_gap):
                    # More constraints meet at this vertex than it needs. The signs choose later.
                    spare = max(
                        starting or now, key=lambda k: (-len(tied[k].controls(h)), tied[k].which)
                    )
                    tied[spare] = tied[spare]._replace(end=time)
    return rest + [span for span in tied if span.start < span.end]


def _determined(span: Span, h: Hamiltonian) -> int:
    """How many affine controls the span fixes. On a round limit, H has a minimum in them all."""
    return len(span.controls(h)) if span.kind is Kind.ACTIVE and h.rounded[span.which] else 1


def _meet(
    spans: list[Span], h: Hamiltonian, ending: list[int], starting: list[int], now: list[int]
) -> None:
    """Moves the end of one span and the start of another, on the same control, to one time."""
    if not ending:
        covered = frozenset().union(*(spans[k].controls(h) for k in now))
        for k in sorted(starting, key=lambda k: spans[k].controls(h) <= covered)[:1]:
            spans[k] = spans[k]._replace(start=-math.inf)
        return
    first = spans[ending[0]]
    # Of switches that follow closely on each other, the one in the same control is meant.
    near = [k for k in starting if spans[k].controls(h) & first.controls(h)] or starting
    if not near:
        spans[ending[0]] = first._replace(end=math.inf)
        return
    k = near[0]
    middle = (first.end + spans[k].start) / 2
    spans[ending[0]], spans[k] = first._replace(end=middle), spans[k]._replace(start=middle)


def _set_apart(spans: list[Span], h: Hamiltonian, marks: set[float], duration: float) -> list[Span]:
    """A junction has one condition for its time, so it can serve one control's switch only.

    Controls that a constraint ties together across it count as one: as one of them reaches its
    bound, another may have to leave its own.
    """
    ties = [span for span in spans if len(span.controls(h)) > 1]
    groups: dict[float, list[frozenset[int]]] = defaultdict(list)

    def moved(time: float, controls: frozenset[int]) -> float:
        if time in marks or math.isinf(time):
            return time
        there, across = groups[time], (s.controls(h) for s in ties if s.start < time < s.end)
        controls = controls.union(*(tied for tied in across if tied & controls))
        place = next((k for k, other in enumerate(there) if other & controls), len(there))
        there[place : place + 1] = [controls.union(*there[place : place + 1])]
        return time + place * _APART * duration

    apart = []
    for span in spans:
        start = moved(span.start, span.controls(h))
        end = start if span.kind is Kind.TOUCH else moved(span.end, span.controls(h))
        apart.append(span._replace(start=start, end=end))
    return apart
