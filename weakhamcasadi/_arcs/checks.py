"""Checks a solution against the conditions that its arcs leave out, and proposes other arcs.

The equations of an arc say nothing of the constraints that are off there, nor of the signs of the
multipliers of those that are on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import casadi as ca
import numpy as np

from .._arrays import Floats, Mask, largest, runs
from .._conditions.adjoining import Mass, boundary_multipliers, direct
from .._conditions.boundary import Role
from .._conditions.iterate import Iterate
from .._conditions.redundancy import holding_rows
from .._conditions.scales import Scales
from .._kernels import column
from .control_jumps import false_jumps
from .crossings import keeps_its_branches, with_crossings
from .scan import EMPTY, EXACT, Scan
from .timeline import Kind, Span, Timeline, carved, inserted
from .transfer import timelines_of


@dataclass
class Findings:
    """What is wrong, in words, and the timelines and active end inequalities to try next."""

    timelines: list[Timeline]
    ends: frozenset[int]
    faults: list[str] = field(default_factory=list)


def disordered(iterate: Iterate) -> bool:
    """Whether junctions have passed each other, or the ends of their phase."""
    return any(
        (np.diff(p.breaks) < -EMPTY * abs(p.duration)).any()
        for p in iterate.paths
        if len(p.breaks) > 2
    )


def checked_ends(iterate: Iterate, scales: Scales, noise: float) -> Findings:
    """The end inequalities alone. They come first, as a negative duration spoils all else."""
    findings = Findings(timelines_of(iterate), iterate.structure.ends or frozenset())
    boundary = iterate.boundary
    if boundary.inequality.any():
        sizes = scales.boundary_rows(iterate)[1:]
        values, holding = iterate.boundary_values[1:] / sizes, holding_rows(iterate)
        pulls = boundary_multipliers(iterate, scales)[0] * sizes / scales.cost
        for row in np.flatnonzero(boundary.inequality & ~holding & (values > EXACT)).tolist():
            findings.ends |= {row}
            findings.faults.append(f"{boundary.ends.stated[row]} is violated")
        for row in np.flatnonzero(boundary.inequality & holding).tolist():
            if pulls[row] < -noise or values[row] < -noise:
                findings.ends -= {row}
                findings.faults.append(f"{boundary.ends.stated[row]} should not be active")
    return findings


def checked(
    iterate: Iterate, scales: Scales, noise: float, *, second_choice: bool = False
) -> Findings:
    """Everything but the end inequalities. Below `noise`, against its size, a value counts as 0.

    Where a fault has two cures, `second_choice` proposes the less likely one.
    """
    findings = Findings(timelines_of(iterate), iterate.structure.ends or frozenset())
    boundary = iterate.boundary
    multipliers, masses = boundary_multipliers(iterate, scales)
    for k, flow in enumerate(iterate.flows):
        if not keeps_its_branches(flow, noise):
            findings.timelines[k] = with_crossings(findings.timelines[k], flow)
            findings.faults.append(f"phase {flow.h.phase.name!r} crosses a kink of the model")
        elif times := false_jumps(flow, scales.primal[k], iterate.structure.sequences[k]):
            jumps = tuple(time for time in findings.timelines[k].jumps if time not in times)
            findings.timelines[k] = replace(findings.timelines[k], jumps=jumps)
            findings.faults.append(f"no control jumps at t = {flow.h.phase.clock.text(times[0])}")
        elif flow.h.inequalities.size or iterate.structure.sequences[k].singular:
            inspector = _Inspector(iterate, scales, k, noise, findings, second_choice)
            inspector.inspect([mass for mass in masses if mass.phase == k], multipliers)
    if (
        iterate.enforced is not None
        and (dropped := holding_rows(iterate) & ~iterate.enforced).any()
    ):
        sizes = scales.boundary_rows(iterate)[1:]
        if largest((iterate.boundary_values[1:] / sizes)[dropped & ~boundary.inequality]) > noise:
            findings.faults.append("an arc does not meet the end conditions")
    return findings


@dataclass
class _Inspector:
    iterate: Iterate
    scales: Scales
    phase: int
    noise: float
    findings: Findings
    second_choice: bool

    def __post_init__(self) -> None:
        self.flow = self.iterate.flows[self.phase]
        self.h, self.spans = self.flow.h, list(self.findings.timelines[self.phase].spans)

    def inspect(self, masses: list[Mass], multipliers: Floats) -> None:
        if not self.flow.path.duration > 0:
            return
        self.scan, known = Scan(self.iterate, self.scales, self.phase), len(self.findings.faults)
        self._masses(masses, multipliers)
        self._signs()
        # Wrong signs come first: what they let go of often ends the violations too.
        if len(self.findings.faults) == known:
            self._violations()
        if len(self.findings.faults) == known:
            self._singular_arcs()
            self._hugs()
        self.findings.timelines[self.phase] = self.findings.timelines[self.phase].with_spans(
            self.spans
        )

    def _report(self, what: str, time: float) -> None:
        self.findings.faults.append(f"{what} near t = {self.h.phase.clock.text(time)}")

    def _name(self, row: int) -> str:
        return str(self.h.phase.rows.stated[row])

    def _excursions(self, values: Floats, among: Mask) -> Iterator[tuple[float, float, slice]]:
        """The start, end and samples of each stretch above zero that rises above the noise."""
        times = self.scan.times

        def edge(inside: int, outside: int) -> float:
            if not 0 <= outside < len(times):
                return math.copysign(math.inf, outside)
            if not among[outside]:
                breaks = self.flow.path.breaks
                return float(breaks[self.scan.segment[inside] + (outside > inside)])
            share = values[inside] / (values[inside] - values[outside])
            return float(times[inside] + share * (times[outside] - times[inside]))

        for first, last in runs(among & (values > EXACT)):
            if values[first : last + 1].max() > self.noise:
                yield edge(first, first - 1), edge(last, last + 1), slice(first, last + 1)

    def _masses(self, masses: list[Mass], multipliers: Floats) -> None:
        breaks, boundary = self.flow.path.breaks, self.iterate.boundary
        for _, row, station, size in masses:
            if (
                0 < station < len(breaks) - 1
                and size * self.scales.g[self.phase][row] < -self.noise * self.scales.cost
            ):
                time = float(breaks[station])
                self._report(f"{self._name(row)} has a point mass of the wrong sign", time)
                for span in [
                    s
                    for s in self.spans
                    if s.which == row and s.kind is not Kind.SINGULAR and time in s[2:]
                ]:
                    self.spans.remove(span)
                    other = span.start if time == span.end else span.end
                    if span.kind is Kind.ACTIVE and self.h.order(row) > 1 and math.isfinite(other):
                        self.spans.append(Span.touch(row, other))
        grazing = boundary.with_role(Role.GRAZING)
        # Where one grazing condition repeats another, their multipliers have no signs of their own.
        if (
            grazing.any()
            and self.iterate.enforced is not None
            and self.iterate.enforced[grazing].all()
        ):
            pulls = multipliers * self.scales.boundary_rows(self.iterate)[1:] / self.scales.cost
            for r in np.flatnonzero(grazing & (pulls < -self.noise)).tolist():
                graze = boundary.junction_rows[r - len(boundary.ends)]
                if graze.phase == self.phase:
                    self._report(
                        f"{self._name(graze.which)} should not be grazed", breaks[graze.station]
                    )
                    self.spans.remove(
                        Span.touch(graze.which, math.inf if graze.station else -math.inf)
                    )

    def _signs(self) -> None:
        h, scan = self.h, self.scan
        active, first = sorted(self.iterate.structure.sequences[self.phase].active), 2 * h.nx + h.nu
        if not active:
            return
        values = direct(self.iterate, self.phase, scan.values, scan.element, scan.local)
        pulls = -values[:, first:] / self.scales.point(self.phase, h.nx)[first:]
        for row in active:
            controls = list(h.controls_of(row))
            for start, end, samples in self._excursions(pulls[:, row], scan.on[:, row]):
                self._report(
                    f"{self._name(row)} has a multiplier of the wrong sign",
                    scan.times[samples].mean(),
                )
                same = [span for span in self.spans if span[:2] == (Kind.ACTIVE, row)]
                left = carved(same, start, end)
                self.spans = [span for span in self.spans if span not in same] + left
                if h.order(row) > 1:
                    self.spans += [
                        Span.touch(row, t)
                        for s in same
                        for t in s[2:]
                        if start <= t <= end and math.isfinite(t)
                    ]
                if self._turns_singular(controls, start, end):
                    self.spans.append(Span(Kind.SINGULAR, controls[0], start, end))
                elif (
                    h.affine[controls].any() and (other := self._opposite(row, samples)) is not None
                ):
                    self.spans.append(Span(Kind.ACTIVE, other, start, end))

    def _turns_singular(self, controls: list[int], start: float, end: float) -> bool:
        """Whether a control that must leave its bound here does not just go to the other."""
        if len(controls) != 1 or not self.h.linear[controls[0]]:
            return False
        singular = [span for span in self.spans if span[:2] == (Kind.SINGULAR, controls[0])]
        return (
            any(span.end == start or span.start == end for span in singular) != self.second_choice
        )

    def _opposite(self, row: int, samples: slice) -> int | None:
        """The constraint that a control meets when it leaves this one."""
        h, scan = self.h, self.scan
        if h.on_states[row]:
            return None
        at, mesh = [(samples.start + samples.stop) // 2], self.flow.path.mesh
        tau = mesh.fraction(scan.element[at], scan.local[at])
        arguments = self.flow.arguments(self.flow.primal(scan.values[at]), scan.segment[at], tau)
        slopes = h.action().jacobian.dense(arguments)[0, 1 + h.nx :, h.nx : h.nx + h.nu]
        sizes = self.scales.primal[self.phase][h.nx :]
        slopes *= sizes / self.scales.g[self.phase][:, None]
        # The other constraints that hold there keep holding, as in a step of the simplex method.
        holding = np.flatnonzero(scan.on[at[0]] | h.phase.rows.equality)
        approach = slopes @ np.linalg.lstsq(slopes[holding], -1.0 * (holding == row))[0]
        approach[holding] = 0
        distance = np.where(approach > EXACT, -scan.g[at[0]] / approach, np.inf)
        return int(distance.argmin()) if np.isfinite(distance.min()) else None

    def _violations(self) -> None:
        h, scan = self.h, self.scan
        for row in h.inequalities[(scan.g[:, h.inequalities] > self.noise).any(axis=0)].tolist():
            found = list(self._excursions(scan.g[:, row], ~scan.on[:, row]))
            peaks = [
                float(scan.times[samples][scan.g[samples, row].argmax()]) for *_, samples in found
            ]
            for (start, end, _), peak in zip(found, peaks, strict=True):
                self._report(f"{self._name(row)} is violated", peak)
                self.spans = inserted(self.spans, self._span_for(row, start, end, peak), h)

    def _span_for(self, row: int, start: float, end: float, peak: float) -> Span:
        """What stops a violation from `start` to `end`."""
        order, breaks = self.h.order(row), self.flow.path.breaks
        marks = np.array(self.findings.timelines[self.phase].marks(self.flow))
        at_corner = (np.abs(marks - peak) <= EMPTY * self.flow.path.duration).any()
        active = self.scan.on[np.abs(self.scan.times - peak).argmin()]
        is_brief = at_corner or (order == 1 and self.h.is_saturated(row, active))
        if order < 0 or (order > 0 and is_brief and not self.second_choice):
            return Span.touch(row, peak)
        if order < 2:
            return Span(Kind.ACTIVE, row, start, end)
        reach = 0.2 * (min(end, breaks[-1]) - max(start, breaks[0]))
        for kind, which, first, last in self.spans:
            first, last = np.clip([first, last], breaks[0], breaks[-1]).tolist()
            # A violation that sets in right beside a touch means that the touch is an arc.
            beside = start - reach <= last and first <= end + reach
            beside &= order == 2 and not self.second_choice
            if beside and which == row and kind is not Kind.SINGULAR:
                return Span(Kind.ACTIVE, row, min(first, peak), max(last, peak))
        for side, time in enumerate((breaks[0], breaks[-1])):
            limit = self.phase, row, side
            if min(abs(start - time), abs(end - time)) <= reach or math.isinf((start, end)[side]):
                conditions = self.iterate.conditions
                if limit not in conditions.end_limits:
                    if conditions.is_rate_pinned(*limit):
                        return Span(Kind.ACTIVE, row, min(time, peak), max(time, peak))
                    return Span.touch(row, math.inf if side else -math.inf)
        return Span.touch(row, peak)

    def _hugs(self) -> None:
        """A free arc that stays on the limit from one touch to the next is a boundary arc."""
        touches = sorted(s for s in self.spans if s.kind is Kind.TOUCH and math.isfinite(s.start))
        for a, b in pairwise(touches):
            between = (self.scan.times > a.start) & (self.scan.times < b.start)
            if (
                a.which == b.which
                and self.h.order(a.which) > 0
                and largest(self.scan.g[between, a.which]) < EXACT
            ):
                self._report(f"{self._name(a.which)} is ridden, not touched,", a.start)
                self.spans.append(Span(Kind.ACTIVE, a.which, a.start, b.start))

    def _singular_arcs(self) -> None:
        """φ must be 0 all along, and the generalized Legendre-Clebsch condition must hold."""
        h, scan, sequence = self.h, self.scan, self.iterate.structure.sequences[self.phase]
        for control in sorted(sequence.singular):

            def conditions(control: int = control) -> ca.SX:
                phi, _, second = h.switching(control)
                return column([phi, ca.jacobian(second, h.phase.u[control])])

            on = np.array([control in arc.singular for arc in sequence.arcs])[scan.segment]
            function, name = (
                h.pointwise(("singular", control), conditions),
                h.phase.control_names[control],
            )
            phi, slope = self.flow.evaluate(
                function, scan.values[on], scan.element[on], scan.local[on]
            ).T
            phi = (
                np.abs(phi)
                * self.scales.primal[self.phase][h.nx + control]
                * self.flow.path.duration
            )
            if largest(phi) > self.noise * self.scales.cost:
                self._report(
                    f"the switching function of {name!r} is not zero", scan.times[on][phi.argmax()]
                )
            if slope.max(initial=0) > self.noise * largest(slope):
                self._report(
                    f"{name!r} fails the generalized Legendre-Clebsch condition",
                    scan.times[on][slope.argmax()],
                )
