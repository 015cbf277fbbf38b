"""The arcs that a user has stated with `Phase.set_arcs`."""

import math

import numpy as np

from .._conditions.iterate import Flow
from .._errors import ProblemError
from .timeline import Kind, Span, Timeline


def stated_timeline(flow: Flow, timeline: Timeline) -> Timeline | None:
    """The timeline with the user's spans, or None if there are none to take."""
    h, source = flow.h, flow.h.phase.source
    if source._arcs is None:
        return None
    spans = []
    for what, start, end in source._arcs:
        if isinstance(what, int):
            control = h.phase.column_of(what) - h.nx
            if not h.linear[control]:
                raise ProblemError(
                    f"{source._names[what]!r} cannot be singular, as H is not linear in it."
                )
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
