"""Solves on a sequence of arcs, mending the sequence and refining its mesh until both hold."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._accuracy.refinement import overshoot, refined
from .._arcs.checks import Findings, checked, checked_ends, disordered
from .._arcs.crossings import with_crossings
from .._arcs.timeline import Timeline
from .._arcs.transfer import (
    compiled,
    in_slack_form,
    mesh_between,
    restructured,
    slack_breaks,
    timelines_of,
)
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._conditions.structure import Structure
from .._solvers.roots import Effort
from .._solvers.solver import FailureError
from .escape import SaddleError, escaped
from .outcome import Outcome
from .passes import Assessed, Passes

_MOST_SEQUENCES = 16
# Newton fails slowly, so after this many failures a finer start is the better bet.
_MOST_FAILURES = 5
_FIRST_DEGREE = 6
# Costates that move this much more than their defects suggest may not be unique.
_DRIFT = 100.0
# Merging stops after this many passes, so that the mesh cannot go back and forth.
_MERGING_PASSES = 6


class Restart(Exception):
    """A lower point was found, in slack form."""

    def __init__(self, lower: Iterate) -> None:
        self.lower = lower


class Proposal(NamedTuple):
    """Arcs and active end inequalities to try, and the solution to start them from."""

    source: Assessed
    timelines: list[Timeline]
    ends: frozenset[int]


class Refiner:
    """Searches depth first: where a mended sequence leads nowhere, its next best is tried."""

    def __init__(self, passes: Passes) -> None:
        self.passes, self.solver = passes, passes.solver
        self.tried: set[Structure] = set()
        self.pending: list[Iterator[Proposal]] = []
        # Grows when the estimates pass and the solution on a richer mesh still differs.
        self.caution = 1.0
        self.effort = Effort.PLAIN

    def run(self, proposals: Iterator[Proposal]) -> Outcome:
        self.pending.append(proposals)
        first = self._next()
        assert first is not None
        return self.resume(*first)

    def resume(self, iterate: Iterate, scales: Scales | None = None) -> Outcome:
        self.tried.add(iterate.structure)
        scales, failures = scales or self.solver.scales(iterate), 0
        while True:
            try:
                found = self._on_one_sequence(iterate, scales)
            except FailureError as failure:
                self.solver.monitor.log(f"  {failure}")
                found, failures, self.effort = failure, failures + 1, Effort.PLAIN
            if isinstance(found, Outcome):
                return found
            if failures >= _MOST_FAILURES or (following := self._next()) is None:
                raise found
            iterate, scales = following

    def _next(self) -> tuple[Iterate, Scales] | None:
        """A start for the best sequence that has not been tried."""
        while self.pending and len(self.tried) < _MOST_SEQUENCES:
            for source, timelines, ends in self.pending[-1]:
                iterate, scales = source.iterate, source.scales
                structure, breaks = compiled(iterate, timelines, ends)
                if structure not in self.tried:
                    self.tried.add(structure)
                    slack = iterate.structure.slack
                    meshes = [
                        mesh_between(
                            times,
                            path.edges,
                            _FIRST_DEGREE if slack else path.mesh.degree,
                            path.mesh.scheme,
                        )
                        for times, path in zip(breaks, iterate.paths, strict=True)
                    ]
                    return restructured(iterate, scales, structure, breaks, meshes), scales
            self.pending.pop()
        return None

    def _on_one_sequence(self, iterate: Iterate, scales: Scales) -> Outcome | FailureError:
        """The outcome or, once mended sequences are pending, what is wrong with this one."""
        passes = self.passes
        # Whether a failure would be the fault of the start, and not of the arcs.
        trusted = not any(
            own.active or own.singular or any(j.touch is not None for j in own.junctions)
            for own in iterate.structure.sequences
        )
        while True:
            passes.check_limits(iterate.meshes)
            try:
                iterate = self._root(iterate, scales)
            except FailureError:
                if not trusted:
                    raise
                iterate = self._root(self._minimized(iterate, scales), scales)
            found = passes.assessed(iterate)
            findings = self._findings(found)
            if findings.faults:
                passes.record(iterate, found.estimate.signed, findings.faults[0])
                self.pending.append(self._mended(found, findings))
                return FailureError(findings.faults[0], iterate)
            scales, trusted = found.scales, True
            found = found.closely() if found.excess * self.caution <= 1 else found
            passes.offer(found)
            if found.excess * self.caution <= 1 and (outcome := self._verified(found, findings)):
                return outcome
            passes.record(iterate, found.estimate.signed, "refine")
            iterate = self._refined(found)

    def _minimized(self, iterate: Iterate, scales: Scales) -> Iterate:
        """A start on the same arcs and mesh from IPOPT, which needs no good start of its own."""
        pairs = zip(slack_breaks(iterate), iterate.paths, strict=True)
        meshes = [
            mesh_between(breaks, path.edges, path.mesh.degree, path.mesh.scheme)
            for breaks, path in pairs
        ]
        self.passes.check_limits(meshes)
        self.effort = Effort.PLAIN
        minimum = self.solver.minimize(in_slack_form(iterate, scales, meshes), scales)
        breaks = [
            np.interp(old.breaks, old.breaks[[0, -1]], new.breaks[[0, -1]])
            if old.duration != new.duration
            else old.breaks
            for old, new in zip(iterate.paths, minimum.paths, strict=True)
        ]
        return restructured(minimum, scales, iterate.structure, breaks, iterate.meshes)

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

    def _findings(self, found: Assessed, *, second_choice: bool = False) -> Findings:
        iterate, noise = found.iterate, found.noise
        if found.excess * self.caution <= 1:
            noise = min(noise, max(np.sqrt(self.passes.tol), 1e-8))
        findings = checked_ends(iterate, found.scales, noise)
        if not findings.faults and disordered(iterate):
            findings.faults.append("an arc has shrunk to nothing")
        if findings.faults:
            return findings
        return checked(iterate, found.scales, noise, second_choice=second_choice)

    def _mended(self, found: Assessed, findings: Findings) -> Iterator[Proposal]:
        for timelines in _proposals(found.iterate, findings):
            yield Proposal(found, timelines, findings.ends)
        second = self._findings(found, second_choice=True)
        yield Proposal(found, second.timelines, second.ends)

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
            raise Restart(lower)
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
