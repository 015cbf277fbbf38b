"""The arcs that a user has stated with `Phase.set_arcs`."""

import math

import numpy as np

from .._conditions.iterate import Flow
from .._errors import ProblemError
from .._problem.snapshot import StatedArc
from .timeline import Kind, Span, Timeline


def stated_timeline(
    flow: Flow, timeline: Timeline, arcs: list[StatedArc] | None
) -> Timeline | None:
    """The timeline with the user's spans, or None if there are none to take."""
    if arcs is None:
        return None
    h, spans = flow.h, []
    for what, start, end in arcs:
        if isinstance(what, int):
            control = h.phase.column_of(what) - h.nx
            if not h.linear[control]:
                name = h.phase.declared.variables[what].name()
                raise ProblemError(f"{name!r} cannot be singular, as H is not linear in it.")
            spans.append(Span(Kind.SINGULAR, control, start, end))
            continue
        rows = [row for row in h.inequalities.tolist() if h.phase.rows.owners[row] is what]
        # Of a two-sided or vector constraint, the row that is nearest its limit is meant.
        times = flow.path.point_times
        near = np.abs(times - np.clip(times, start, end))
        row = rows[int(flow.g[near <= near.min()][:, rows].mean(axis=0).argmax())]
        if h.order(row) < (2 if start == end else 0):
            verb = (
                "touched, which takes a state constraint of order 2 or more"
                if start == end
                else "held by any control"
            )
            raise ProblemError(f"{h.phase.rows.stated[row]} cannot be {verb}.")
        spans.append(
            Span.touch(row, start)
            if start == end and math.isfinite(start)
            else Span(Kind.ACTIVE, row, start, end)
        )
    return timeline.with_spans(spans)
