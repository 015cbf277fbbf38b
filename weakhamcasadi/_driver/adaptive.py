"""Solves to a tolerance: start, read the arcs off that, and hand them to the refiner."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .._accuracy.refinement import overshoot
from .._arcs.crests import closed_in, crests, touched_only
from .._arcs.crossings import with_crossings
from .._arcs.detection import active_ends, detected, other_readings
from .._arcs.stated import stated_timeline
from .._arcs.timeline import Kind, Timeline
from .._arcs.transfer import in_slack_form, mesh_between, slack_breaks, with_edges_at
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._numerics.monitor import LimitError
from .._problem.snapshot import StatedArc
from .._solvers.minimization import WARM_START_TIGHT
from .._solvers.solver import COARSE_DEGREE, FailureError
from .escape import SaddleError, escaped
from .fallback import in_slack_form_only
from .outcome import Outcome
from .passes import Assessed, Passes
from .refiner import Proposal, Refiner, Restart

# Each attempt reads the arcs off a slack solution with twice the elements of the last.
_ATTEMPTS = 6
# More kinks than this do not each get an element end in slack form.
_MOST_KINKS = 200
_COARSE_ERROR = 1e-3


def to_tolerance(passes: Passes, warm: Iterate | None) -> Outcome:
    try:
        return _attempts(passes, warm)
    except LimitError as limit:
        if passes.best is None:
            raise
        return passes.inaccurate(str(limit))


def _attempts(passes: Passes, warm: Iterate | None) -> Outcome:
    solver, slack, cause = passes.solver, None, ""
    if warm is not None and not warm.structure.slack:
        try:
            return Refiner(passes).resume(warm)
        except Restart as restart:
            slack = restart.lower
        except FailureError as failure:
            solver.monitor.log(f"  the earlier solution's arcs do not hold: {failure}")
    slack = slack or passes.start.coarse()
    for attempt in range(_ATTEMPTS):
        start = passes.assessed(slack)
        if passes.best is None or passes.best.iterate.structure.slack:
            passes.best = start
        # With junctions inside its elements, this solution has no estimate worth computing.
        passes.record(slack, np.nan, "read the arcs")
        kinks = [with_crossings(Timeline(), flow) for flow in slack.flows]
        stated = passes.start.guess.snapshot.arcs if attempt == 0 else None
        timelines = _timelines(slack, start.scales, kinks, stated)
        if (cause := _unsuited(slack, timelines) or "") and attempt >= 2:
            break
        try:
            _leave_singular_saddle(passes, start, timelines)
            if not cause:
                return Refiner(passes).run(_readings(start, timelines, kinks))
        except Restart as restart:
            slack, passes.best = restart.lower, None
            continue
        except FailureError as failure:
            cause = f"no sequence of arcs passes the checks (last: {failure})"
        try:
            slack = _closer(passes, start, attempt) or _finer(passes, start, kinks)
        except FailureError:
            break
    return in_slack_form_only(passes, slack, cause or "no minimum was reached")


def _timelines(
    slack: Iterate, scales: Scales, kinks: list[Timeline], arcs: list[list[StatedArc] | None] | None
) -> list[Timeline]:
    timelines = []
    for k, (flow, timeline) in enumerate(zip(slack.flows, kinks, strict=True)):
        stated = stated_timeline(flow, timeline, arcs[k]) if arcs else None
        timelines.append(detected(slack, scales, k, timeline) if stated is None else stated)
    return timelines


def _leave_singular_saddle(passes: Passes, start: Assessed, timelines: list[Timeline]) -> None:
    """A symmetric guess can be a singular extremal throughout, from which IPOPT does not move."""
    spans = [span for timeline in timelines for span in timeline.spans]
    if spans and all(span.kind is Kind.SINGULAR for span in spans):
        with contextlib.suppress(SaddleError):
            if lower := escaped(passes.solver, start.iterate, start.scales, _COARSE_ERROR):
                raise Restart(lower)


def _readings(start: Assessed, first: list[Timeline], kinks: list[Timeline]) -> Iterator[Proposal]:
    slack, scales = start.iterate, start.scales
    ends = active_ends(slack, scales)
    yield Proposal(start, first, ends)
    for timelines in other_readings(slack, scales, kinks):
        if not _unsuited(slack, timelines):
            yield Proposal(start, timelines, ends)


def _unsuited(slack: Iterate, timelines: list[Timeline]) -> str | None:
    """Why the equations of these arcs cannot determine the controls, if so."""
    for flow, timeline in zip(slack.flows, timelines, strict=True):
        h = flow.h
        for span in timeline.spans:
            if span.kind is not Kind.SINGULAR or h.singular_order(span.which) == 1:
                continue
            name, start = h.phase.control_names[span.which], max(span.start, flow.path.breaks[0])
            when = h.phase.clock.text(start, 4)
            if h.singular_order(span.which) is None:
                return f"nothing determines the control {name!r} from about t = {when}"
            return (
                f"the control {name!r} has a singular arc of higher order from about "
                f"t = {when}. Such an arc is reached by chattering, with infinitely many "
                "switches; a small cost on the control ends it"
            )
    return None


def _closer(passes: Passes, start: Assessed, attempt: int) -> Iterate | None:
    """A slack solution with points on the crests of constraints that can only be touched."""
    slack, scales = start.iterate, start.scales
    found = [
        [crests(flow, row, sizes[row], scales.cost) for row in touched_only(flow)]
        for flow, sizes in zip(slack.flows, scales.g, strict=True)
    ]
    if not any(own.touching.any() for of_phase in found for own in of_phase):
        return None
    meshes = []
    for flow, own in zip(slack.flows, found, strict=True):
        path = flow.path
        wide = np.diff(path.edges) > path.duration / 2 ** (4 + attempt)
        split = path.mesh.split(1 + wide).with_degree(COARSE_DEGREE)
        meshes.append(closed_in(split, own, 0.2 / 3**attempt))
    passes.check_limits(meshes)
    with contextlib.suppress(FailureError):
        return passes.solver.minimize(
            in_slack_form(slack, scales, meshes), scales, WARM_START_TIGHT
        )
    return None


def _finer(passes: Passes, start: Assessed, kinks: list[Timeline]) -> Iterate:
    """A slack solution on a mesh that is halved, and graded further where the error sits."""
    slack, meshes = start.iterate, []
    shares = overshoot(start.estimate, start.allowance)
    worst = max(float(own.max()) for own in shares)
    for path, over, breaks, timeline in zip(
        slack.paths, shares, slack_breaks(slack), kinks, strict=True
    ):
        split = path.mesh.split(np.where(over > 0.3 * worst, 4, 2))
        times = [crossing.time for crossing in timeline.crossings]
        if 0 < len(times) <= _MOST_KINKS:
            edges = np.append(path.time(split.segment, split.left), breaks[-1])
            split = mesh_between(breaks, with_edges_at(edges, times), COARSE_DEGREE, split.scheme)
        meshes.append(split.with_degree(COARSE_DEGREE))
    passes.check_limits(meshes)
    return passes.start.finer(in_slack_form(slack, start.scales, meshes), start.scales)
