"""The sequences of arcs that a solution in slack form suggests, likeliest first."""

from collections.abc import Iterator
from typing import NamedTuple

from .._accuracy.assessed import Assessed
from .._conditions.activity import active_ends
from .._conditions.iterate import Iterate
from .._conditions.limits import uncrossed
from .._conditions.pontryagin import EndLimit
from .._conditions.scales import Scales
from .._problem.snapshot import StatedArc
from .._solvers.passes import Reason
from .crossings import with_crossings
from .detection import detected
from .stated import stated_timeline
from .timeline import Kind, Timeline


class Proposal(NamedTuple):
    """Arcs and active end inequalities to try, and the solution to start them from."""

    source: Assessed
    timelines: list[Timeline]
    ends: frozenset[int]


def readings(
    source: Assessed, arcs: list[list[StatedArc] | None] | None
) -> Iterator[Proposal] | Reason:
    """`arcs` has those that the user stated for each phase."""
    slack, scales = source.iterate, source.scales
    kinks = [with_crossings(Timeline(), flow) for flow in slack.flows]
    first = []
    for k, (flow, timeline) in enumerate(zip(slack.flows, kinks, strict=True)):
        stated = stated_timeline(flow, timeline, arcs[k]) if arcs else None
        first.append(detected(slack, scales, k, timeline) if stated is None else stated)
    if reason := _undetermined(slack, first):
        return Reason(reason)

    def proposals() -> Iterator[Proposal]:
        on_limit = active_ends(slack, scales.at_least(source.nominal))
        ends = on_limit - _rested_on(slack, scales)
        yield Proposal(source, first, ends)
        if ends != on_limit:
            # A later phase that chooses its start does press on its bound there.
            yield Proposal(source, first, on_limit)
        second = [detected(slack, scales, k, line, True) for k, line in enumerate(kinks)]
        if not _undetermined(slack, second):
            yield Proposal(source, second, ends)

    return proposals()


def _rested_on(slack: Iterate, scales: Scales) -> set[int | None]:
    """End rows that a state only rests on. Held active, they would add anything to its costate."""
    return {
        slack.conditions.end_limits.get(EndLimit(k, bound.row, end))
        for k, flow in enumerate(slack.flows)
        for bound in uncrossed(flow, scales.primal[k])
        for end in ((0, 1) if k else (1,))
    }


def _undetermined(slack: Iterate, timelines: list[Timeline]) -> str | None:
    """Why the equations of these arcs cannot determine the controls, if so."""
    for flow, timeline in zip(slack.flows, timelines, strict=True):
        h = flow.h
        for span in timeline.spans:
            if span.kind is not Kind.SINGULAR or h.singular_order(span.which) == 1:
                continue
            name = h.phase.control_names[span.which]
            start = h.phase.clock.text(max(span.start, flow.path.breaks[0]), 4)
            if h.singular_order(span.which) is None:
                return f"nothing determines the control {name!r} from about t = {start}"
            return (
                f"the control {name!r} has a singular arc of higher order from about "
                f"t = {start}. Such an arc is reached by chattering, with infinitely many "
                "switches; a small cost on the control ends it"
            )
    return None
