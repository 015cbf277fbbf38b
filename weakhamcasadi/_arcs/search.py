"""Solves on named arcs: mends the sequence until it holds, and refines its mesh.

This is an accelerator. It takes the last digits cheaply and gives exact junctions, but it may find
nothing, so it works within a budget. What it finds is for the certificate to judge.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._accuracy.assessed import Assessed
from .._accuracy.refinement import overshoot, refined
from .._arrays import Floats
from .._conditions.iterate import Iterate, Path
from .._conditions.scales import Scales
from .._conditions.structure import Structure
from .._elements.gauss import Scheme
from .._elements.mesh import Mesh
from .._solvers.costates import with_deflated_costates
from .._solvers.passes import Passes, Reason
from .._solvers.roots import Effort
from .._solvers.solver import FailureError
from .checks import Findings, checked, checked_ends, disordered
from .crossings import with_crossings
from .readings import Proposal
from .timeline import Timeline
from .transfer import (
    compiled,
    in_slack_form,
    mesh_between,
    restructured,
    slack_meshes,
    timelines_of,
)

_MOST_SEQUENCES = 16
# Newton fails slowly, so after this many failures a finer start is the better bet.
_MOST_FAILURES = 5
_FIRST_DEGREE = 6
# Costates that move this much more than their defects suggest may not be unique.
_DRIFT = 100.0
# Merging stops after this many passes, so that the mesh cannot go back and forth.
_MERGING_PASSES = 6
# Deriving a sequence's equations and checking it, in units of work: in all, and for each junction
# at an unknown time.
_SEQUENCE_WORK, _JUNCTION_WORK = 10_000, 2_000
# A sequence that was begun within the budget may exceed it by this much, to be paid back later.
_OVERDRAFT = 50_000
# Arcs have twice the points in an element, and need no small ones at their junctions. So of a slack
# form with many times this count of elements, they keep only every second, third or fourth end.
_FEW_ELEMENTS, _MOST_THINNING = 12, 4


class Solved(NamedTuple):
    """A solution whose own estimates are within the tolerance, and the same with more points."""

    found: Assessed
    better: Iterate


class ArcSearch:
    """Searches depth first: where a mended sequence leads nowhere, its next best is tried."""

    def __init__(self, passes: Passes, schemes: list[Scheme], budget: float) -> None:
        self._passes, self._solver, self._schemes = passes, passes.solver, schemes
        self._last_work = passes.work + budget
        self._tried: set[Structure] = set()
        self._pending: list[Iterator[Proposal]] = []
        self._effort = Effort.PLAIN
        # Conditions that repeat each other need least-squares steps, on any arcs. Where those have
        # not helped once, the arcs are the likelier fault.
        self._may_be_redundant = True
        # The last solution that passed the checks of its arcs, in case a limit ends the search.
        self.latest: Assessed | None = None

    def from_readings(self, proposals: Iterator[Proposal]) -> Solved | Reason:
        self._pending.append(proposals)
        first = self._next()
        return Reason("there are too many junctions") if first is None else self.resumed(*first)

    def refined(self, found: Assessed, over: list[Floats]) -> Solved | Reason:
        """`over` is each element's error, as a multiple of its share of the tolerance."""
        return self.resumed(self._on_finer_mesh(found, over, merge=False), found.scales, True)

    def resumed(self, iterate: Iterate, scales: Scales, holds: bool = False) -> Solved | Reason:
        """From an iterate with arcs, which `holds` if it has passed their checks before."""
        self._tried.add(iterate.structure)
        failures = 0
        while True:
            try:
                found = self._on_one_sequence(iterate, scales, holds)
            except FailureError as failure:
                self._solver.monitor.log(f"  {failure}")
                found, failures, self._effort = Reason(str(failure)), failures + 1, Effort.PLAIN
            if isinstance(found, Solved):
                return found
            if failures >= _MOST_FAILURES or (following := self._next()) is None:
                return Reason(f"no sequence of arcs passes the checks (last: {found.text})")
            (iterate, scales), holds = following, False

    def _next(self) -> tuple[Iterate, Scales] | None:
        """A start for the best sequence that has not been tried, if the budget allows it."""
        while self._pending and len(self._tried) < _MOST_SEQUENCES:
            for source, timelines, ends in self._pending[-1]:
                iterate, scales = source.iterate, source.scales
                structure, breaks = compiled(iterate, timelines, ends)
                if structure in self._tried:
                    continue
                unknown = sum(
                    not j.fixed for sequence in structure.sequences for j in sequence.junctions
                )
                work = _SEQUENCE_WORK + _JUNCTION_WORK * unknown
                if self._passes.work + work > self._last_work:
                    return None
                self._solver.monitor.work += work
                self._tried.add(structure)
                parts = zip(breaks, iterate.paths, self._schemes, strict=True)
                meshes = [_first_mesh(*part, iterate.structure.slack) for part in parts]
                return restructured(iterate, scales, structure, breaks, meshes), scales
            self._pending.pop()
        return None

    def _on_one_sequence(self, iterate: Iterate, scales: Scales, holds: bool) -> Solved | Reason:
        """The solution or, once mended sequences are pending, what is wrong with this one."""
        passes = self._passes
        # Whether a failure would be the fault of the start, and not of the arcs.
        trusted = holds or not any(
            sequence.active
            or sequence.singular
            or any(j.touch is not None or j.jump for j in sequence.junctions)
            for sequence in iterate.structure.sequences
        )
        while True:
            passes.check_limits(iterate.meshes)
            iterate = (self._trusted_root if trusted else self._doubtful_root)(iterate, scales)
            self._solver.monitor.check_time()
            found = passes.assessed(iterate)
            findings = self._findings(found)
            if findings.faults:
                passes.record(iterate, found.estimate.signed, findings.faults[0])
                self._pending.append(self._mended(found, findings))
                return Reason(findings.faults[0])
            scales, trusted, self.latest = found.scales, True, found
            if found.excess <= 1:
                found = self._deflated(found)
                return Solved(found, self._richer(found))
            passes.record(iterate, found.estimate.signed, "refine")
            merge = len(passes.history) <= _MERGING_PASSES
            iterate = self._on_finer_mesh(found, overshoot(found.estimate, found.allowance), merge)

    def _doubtful_root(self, iterate: Iterate, scales: Scales) -> Iterate:
        monitor = self._solver.monitor
        monitor.budget = self._last_work + _OVERDRAFT
        try:
            return self._root(iterate, scales)
        finally:
            monitor.budget = np.inf

    def _trusted_root(self, iterate: Iterate, scales: Scales) -> Iterate:
        try:
            return self._root(iterate, scales)
        except FailureError:
            return self._root(self._minimized(iterate, scales), scales)

    def _minimized(self, iterate: Iterate, scales: Scales) -> Iterate:
        """A start on the same arcs and mesh from IPOPT, which needs no good start of its own."""
        meshes = slack_meshes(iterate, [mesh.degree for mesh in iterate.meshes])
        self._passes.check_limits(meshes)
        self._effort, self._may_be_redundant = Effort.PLAIN, True
        minimum = self._solver.minimize(in_slack_form(iterate, scales, meshes), scales)
        breaks = [
            np.interp(old.breaks, old.breaks[[0, -1]], new.breaks[[0, -1]])
            if old.duration != new.duration
            else old.breaks
            for old, new in zip(iterate.paths, minimum.paths, strict=True)
        ]
        return restructured(minimum, scales, iterate.structure, breaks, iterate.meshes)

    def _root(self, iterate: Iterate, scales: Scales) -> Iterate:
        try:
            return self._solver.root(iterate, scales, self._passes.root_tol, effort=self._effort)
        except FailureError as failure:
            if self._effort is Effort.LEAST_SQUARES or not self._may_be_redundant:
                raise
            self._effort = Effort.LEAST_SQUARES
            try:
                return self._root(iterate, scales)
            except FailureError:
                self._may_be_redundant = False
                raise failure from None

    def _deflated(self, found: Assessed) -> Assessed:
        """Where costates are not unique, Newton's steps may have left them at any size."""
        if start := with_deflated_costates(found.iterate, found.scales):
            scales, tol = self._solver.scales(start), self._passes.root_tol
            with contextlib.suppress(FailureError):
                root = self._solver.root(start, scales, tol, effort=Effort.LEAST_SQUARES)
                if not self._findings(smaller := self._passes.assessed(root)).faults:
                    return smaller
        return found

    def _richer(self, found: Assessed) -> Iterate:
        """With two more points in each element, and costates that have not drifted."""
        start = found.estimate.enriched
        better = self._root(start, found.scales)
        drift = max(found.allowance.excess(found.iterate, start, better).values())
        if drift > _DRIFT and self._effort is Effort.PLAIN:
            with contextlib.suppress(FailureError):
                tol = self._passes.root_tol
                return self._solver.root(start, found.scales, tol, effort=Effort.LEAST_SQUARES)
        return better

    def _findings(self, found: Assessed, *, second_choice: bool = False) -> Findings:
        iterate, noise = found.iterate, found.noise
        if found.excess <= 1:
            noise = min(noise, max(np.sqrt(self._passes.tol), 1e-8))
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

    def _on_finer_mesh(self, found: Assessed, over: list[Floats], merge: bool) -> Iterate:
        parts = zip(found.iterate.meshes, over, found.estimate.phases, strict=True)
        return found.iterate.on(
            [refined(mesh, shares, local.decay, merge=merge) for mesh, shares, local in parts]
        )


def _first_mesh(breaks: Floats, source: Path, scheme: Scheme, is_slack: bool) -> Mesh:
    if not is_slack:
        return mesh_between(breaks, source.edges, source.mesh.degree, scheme)
    step = int(np.clip(len(source.mesh) // _FEW_ELEMENTS, 1, _MOST_THINNING))
    edges = np.append(source.edges[:-1:step], source.edges[-1])
    return mesh_between(breaks, edges, _FIRST_DEGREE, scheme)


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
