"""Solves to a tolerance: start, read the arcs, then solve, check and refine in turn."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._accuracy.refinement import overshoot, refined
from .._arcs.checks import Findings, checked, checked_ends, disordered
from .._arcs.crossings import with_crossings
from .._arcs.detection import active_ends, detected
from .._arcs.stated import stated_timeline
from .._arcs.timeline import Kind, Timeline
from .._arcs.transfer import (
    compiled,
    in_slack_form,
    mesh_between,
    restructured,
    timelines_of,
)
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._conditions.structure import Structure
from .._results.outcome import Outcome
from .._solvers.monitor import LimitError
from .._solvers.roots import Effort
from .._solvers.solver import COARSE_DEGREE, FailureError
from .escape import SaddleError, escaped
from .fallback import in_slack_form_only
from .passes import Assessed, Passes

# Each attempt reads the arcs off a slack solution with twice the elements of the last.
_ATTEMPTS = 6
_MOST_REPAIRS = 12
_FIRST_DEGREE = 6
# Costates that move this much more than their defects suggest may not be unique.
_DRIFT = 100.0
# Merging stops after this many passes, so that the mesh cannot go back and forth.
_MERGING_PASSES = 6


class _Restart(Exception):
    """A lower point was found, in slack form."""

    def __init__(self, lower: Iterate) -> None:
        self.lower = lower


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
            return _Refiner(passes).run(warm)
        except _Restart as restart:
            slack = restart.lower
        except FailureError as failure:
            solver.monitor.log(f"  the earlier solution's arcs do not hold: {failure}")
    slack = slack or solver.start()
    for attempt in range(_ATTEMPTS):
        start = passes.assessed(slack)
        if passes.best is None or passes.best.iterate.structure.slack:
            passes.best = start
        # With junctions inside its elements, this solution has no estimate worth computing.
        passes.record(slack, np.nan, "read the arcs")
        timelines = _timelines(slack, start.scales, as_stated=attempt == 0)
        if (cause := _unsuited(slack, timelines) or "") and attempt >= 2:
            break
        try:
            if not cause:
                return _Refiner(passes).run(_on_arcs(start, timelines))
        except _Restart as restart:
            slack, passes.best = restart.lower, None
            continue
        except FailureError as failure:
            cause = f"no sequence of arcs passes the checks (last: {failure})"
            solver.monitor.log(f"  {failure}")
        try:
            slack = _finer(passes, start)
        except FailureError:
            break
    return in_slack_form_only(passes, slack, cause or "no minimum was reached")


def _timelines(slack: Iterate, scales: Scales, *, as_stated: bool) -> list[Timeline]:
    timelines = []
    for k, flow in enumerate(slack.flows):
        timeline = with_crossings(Timeline(), flow)
        stated = stated_timeline(flow, timeline) if as_stated else None
        timelines.append(detected(slack, scales, k, timeline) if stated is None else stated)
    return timelines


def _unsuited(slack: Iterate, timelines: list[Timeline]) -> str | None:
    """Why the equations of these arcs cannot determine the controls, if so."""
    for flow, timeline in zip(slack.flows, timelines, strict=True):
        h = flow.h
        for span in timeline.spans:
            if span.kind is not Kind.SINGULAR or h.singular_order(span.which) == 1:
                continue
            name, start = h.phase.control_names[span.which], max(span.start, flow.path.breaks[0])
            if h.singular_order(span.which) is None:
                return f"nothing determines the control {name!r} from about t = {start:.4g}"
            return (
                f"the control {name!r} has a singular arc of higher order from about "
                f"t = {start:.4g}. Such an arc is reached by chattering, with infinitely many "
                "switches; a small cost on the control ends it"
            )
    return None


def _on_arcs(start: Assessed, timelines: list[Timeline]) -> Iterate:
    slack, scales = start.iterate, start.scales
    structure, breaks = compiled(slack, timelines, active_ends(slack, scales))
    pairs = zip(breaks, slack.paths, strict=True)
    meshes = [mesh_between(times, path.edges, _FIRST_DEGREE) for times, path in pairs]
    return restructured(slack, scales, structure, breaks, meshes)


def _finer(passes: Passes, start: Assessed) -> Iterate:
    """A slack solution on a mesh that is halved, and graded further where the error sits."""
    slack, meshes = start.iterate, []
    shares = overshoot(start.estimate, start.allowance)
    worst = max(float(own.max()) for own in shares)
    for path, over in zip(slack.paths, shares, strict=True):
        split = path.mesh.split(np.where(over > 0.3 * worst, 4, 2))
        meshes.append(split.with_degree(COARSE_DEGREE))
    passes.check_limits(meshes)
    return passes.solver.minimize(in_slack_form(slack, start.scales, meshes), start.scales)


class _Refiner:
    """Solves on one sequence of arcs, mending it and refining its mesh."""

    def __init__(self, passes: Passes) -> None:
        self.passes, self.solver = passes, passes.solver
        self.tried: Counter[Structure] = Counter()
        # Grows when the estimates pass and the solution on a richer mesh still differs.
        self.caution = 1.0
        self.effort = Effort.PLAIN

    def run(self, iterate: Iterate) -> Outcome:
        passes, scales = self.passes, self.solver.scales(iterate)
        self.tried[iterate.structure] += 1
        while True:
            passes.check_limits(iterate.meshes)
            iterate = self._root(iterate, scales)
            found = passes.assessed(iterate)
            findings = self._findings(found)
            if findings.faults:
                passes.record(iterate, found.estimate.signed, findings.faults[0])
                iterate = self._repaired(found, findings)
                continue
            scales = found.scales
            found = found.closely() if found.excess * self.caution <= 1 else found
            passes.offer(found)
            if found.excess * self.caution <= 1 and (outcome := self._verified(found, findings)):
                return outcome
            passes.record(iterate, found.estimate.signed, "refine")
            iterate = self._refined(found)

    def _root(self, iterate: Iterate, scales: Scales) -> Iterate:
        try:
            return self.solver.root(iterate, scales, self.passes.root_tol, effort=self.effort)
        except FailureError as failure:
            if self.effort is Effort.LEAST_SQUARES:
                raise
            self.effort = Effort.LEAST_SQUARES
            try:
                return self._root(iterate, scales)
            except FailureError:
                raise failure from None

    def _findings(self, found: Assessed) -> Findings:
        iterate, noise = found.iterate, found.noise
        if found.excess * self.caution <= 1:
            noise = min(noise, max(np.sqrt(self.passes.tol), 1e-8))
        findings = checked_ends(iterate, found.scales, noise)
        if not findings.faults and disordered(iterate):
            findings.faults.append("an arc has shrunk to nothing")
        return findings if findings.faults else checked(iterate, found.scales, noise)

    def _repaired(self, found: Assessed, findings: Findings) -> Iterate:
        iterate = found.iterate
        if self.tried.total() <= _MOST_REPAIRS:
            for timelines in _proposals(iterate, findings):
                structure, breaks = compiled(iterate, timelines, findings.ends)
                if not self.tried[structure]:
                    self.tried[structure] += 1
                    pairs = zip(breaks, iterate.paths, strict=True)
                    meshes = [
                        mesh_between(times, path.edges, path.mesh.degree) for times, path in pairs
                    ]
                    return restructured(iterate, found.scales, structure, breaks, meshes)
        raise FailureError(findings.faults[0], iterate)

    def _refined(self, found: Assessed) -> Iterate:
        shares = [self.caution * own for own in overshoot(found.estimate, found.allowance)]
        merge = len(self.passes.history) <= _MERGING_PASSES and self.caution == 1
        parts = zip(found.iterate.meshes, shares, found.estimate.phases, strict=True)
        return found.iterate.on(
            [refined(mesh, over, local.decay, merge=merge) for mesh, over, local in parts]
        )

    def _verified(self, found: Assessed, findings: Findings) -> Outcome | None:
        """The outcome, if the solution with more points agrees and this one is a minimum."""
        passes, iterate, allowance = self.passes, found.iterate, found.allowance
        richer = found.estimate.enriched
        better = self._root(richer, found.scales)
        excess = allowance.excess(iterate, richer, better, passes.quantities)
        if excess.trajectories > _DRIFT and self.effort is Effort.PLAIN:
            with contextlib.suppress(FailureError):
                better = self.solver.root(
                    richer, found.scales, passes.root_tol, effort=Effort.LEAST_SQUARES
                )
                excess = allowance.excess(iterate, richer, better, passes.quantities)
        worst = max(
            excess.objective,
            excess.trajectories**2,
            excess.quantities,
            findings.doubt / allowance.objective,
        )
        error = better.objective - iterate.objective
        if worst > 1:
            if self.caution > 1e12:
                passes.record(iterate, error, "stop")
                return passes.inaccurate(
                    "refinement no longer lowers the error, which is at the floor of rounding",
                    found,
                )
            self.caution = max(4 * self.caution, min(4 * worst, 1e4) / max(found.excess, 1e-30))
            return None
        try:
            lower = escaped(self.solver, iterate, found.scales, found.noise)
        except SaddleError:
            passes.record(iterate, error, "no minimum")
            return passes.inaccurate(
                "the solution is stationary but fails the second-order check for a minimum", found
            )
        if lower is not None:
            passes.record(iterate, error, "no minimum: step downhill")
            raise _Restart(lower)
        passes.record(iterate, error, "accept")
        if allowance.beyond_rounding:
            return passes.inaccurate(f"tol = {passes.tol:g} is below the floor of rounding", found)
        return passes.outcome(
            found, "optimal", f"every check holds at tol = {passes.tol:g}", better
        )


def _proposals(iterate: Iterate, findings: Findings) -> Iterator[list[Timeline]]:
    """The checks' own proposal, then the arcs with those switches held that passed a jump."""
    if disordered(iterate):
        pairs = zip(findings.timelines, iterate.flows, strict=True)
        findings = replace(findings, timelines=[with_crossings(line, flow) for line, flow in pairs])
    yield findings.timelines
    held = []
    for flow, timeline in zip(iterate.flows, timelines_of(iterate), strict=True):
        times, marks = flow.path.breaks[1:-1].tolist(), timeline.marks(flow)
        moves: dict[float, float] = {}
        for first, second in zip(times, times[1:], strict=False):
            if second < first and (first in marks) != (second in marks):
                moves |= {second: first} if first in marks else {first: second}
        spans = (
            s._replace(start=moves.get(s.start, s.start), end=moves.get(s.end, s.end))
            for s in timeline.spans
        )
        held.append(timeline.with_spans(spans))
    yield held
