"""Reads the arcs off a solution in slack form."""

import math

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices, Mask, runs
from .._conditions.activity import active_points
from .._conditions.iterate import Iterate
from .._conditions.regular import gathered
from .._conditions.scales import Scales
from .._kernels import evaluate
from .._solvers.solver import COARSE_DEGREE
from .control_jumps import before_ridges, reversals, reversible_rows, with_jumps
from .crests import crests
from .timeline import Kind, Span, Timeline

# A switch between two points leaves up to this many of them between the bounds.
_SWITCH_POINTS = 2
# In small elements, the barrier smears it over more. That takes at most this share of the phase.
_SWITCH_TIME = 2e-3
# Gauss points ride a state constraint unevenly. Gaps this shallow, against its size, are closed.
_SHALLOW = 3e-3
_AT_LIMIT, _ON_BOUND = 1e-6, 5e-3
# A stretch whose density adds less than this share to its point masses is only touched,
# unless it stays this close to its limit between them.
_MOSTLY, _RIDDEN = 0.05, 1e-4
# Controls that could move a constraint by less than this share of its size do not hold it.
_NO_GRIP = 1e-6


def detected(
    iterate: Iterate, scales: Scales, phase: int, timeline: Timeline, at_corners: bool = False
) -> Timeline:
    """The timeline, which has the phase's crossings, with the spans that the points suggest.

    A few points cannot tell whether a state constraint is ridden across a jump of the model or the
    costates, or only met there. `at_corners` takes it to be the latter.
    """
    flow = iterate.flows[phase]
    timeline = with_jumps(timeline, flow, before_ridges(flow, scales.primal[phase]))
    if not (flow.h.inequalities.size or flow.h.linear.any()):
        return timeline
    reader = _Reader(iterate, scales, phase, timeline.marks(flow), at_corners)
    timeline = with_jumps(timeline, flow, reader.before_reversals())
    return timeline.with_spans(reader.spans())


class _Reader:
    def __init__(
        self, iterate: Iterate, scales: Scales, phase: int, marks: list[float], at_corners: bool
    ) -> None:
        self.at_corners = at_corners
        self.iterate, self.phase, self.flow = iterate, phase, iterate.flows[phase]
        self.h, path = self.flow.h, self.flow.path
        self.sizes, self.cost, self.marks = scales.g[phase], scales.cost, np.array(marks)
        self.active = active_points(iterate, scales, phase)
        # Beside a singular arc a bound's multiplier is too small to show, but its control is on it.
        for row in self.h.inequalities[~self.h.on_states[self.h.inequalities]].tolist():
            if self.h.linear[list(self.h.controls_of(row))].all() and not self.h.rounded[row]:
                self.active[:, row] |= -self.flow.g[:, row] < _ON_BOUND * self.sizes[row]
        for row in np.flatnonzero(self.active.any(axis=0) & self.h.on_states).tolist():
            if self.h.order(row) > 0:
                self.active[:, row] &= ~(self._grip(row, scales.primal[phase]) < _NO_GRIP)
        self.times = path.point_times
        widths = path.point_weights
        self.borders: Floats = path.breaks[0] + np.append(0, np.cumsum(widths))
        self.masses = path.points[:, 2 * self.h.nx + self.h.nu :] * widths[:, None]

    def _grip(self, row: int, sizes: Floats) -> Floats:
        """How far the controls could move a state constraint in the phase, as seen at each point.

        A species that is absent until it is fed lies on its limit, but no arc can be solved there.
        """
        h, path, mesh = self.h, self.flow.path, self.flow.path.mesh
        slopes = h.pointwise(("grip", row), lambda: ca.gradient(h.chain(row)[-1], h.phase.u))
        found = self.flow.evaluate(slopes, path.points, mesh.element_of_point, mesh.local)
        return np.abs(found) @ sizes[h.nx :] * path.duration ** h.order(row) / self.sizes[row]

    def before_reversals(self) -> Indices:
        """The limit is then taken to hold across each, though its multiplier fades there."""
        found = []
        for row in reversible_rows(self.h):
            is_inside = -self.flow.g[:, row] > _ON_BOUND * self.sizes[row]
            held = np.flatnonzero(self.active[:, row])
            for first, before, last, _ in reversals(self.flow, row, held):
                if np.count_nonzero(is_inside[first:last]) <= _SWITCH_POINTS:
                    self.active[first:last, row] = True
                    found.append(before)
        return np.array(found, dtype=int)

    def spans(self) -> list[Span]:
        h, spans = self.h, []
        for row in np.flatnonzero(self.active.any(axis=0) & h.on_states).tolist():
            spans += self._at_masses(row, self._of_state_constraint(row))
        for control in np.flatnonzero(h.linear).tolist():
            spans += self._singular(control)
        for row in np.flatnonzero(self.active.any(axis=0) & ~h.on_states).tolist():
            spans += [self._span(Kind.ACTIVE, row, *run) for run in runs(self.active[:, row])]
        return spans

    def _bounds_of(self, controls: frozenset[int]) -> list[int]:
        """The control and mixed constraints that hold just these controls."""
        h = self.h
        rows = h.inequalities[~h.on_states[h.inequalities]].tolist()
        return [row for row in rows if h.controls_of(row) == controls]

    def _span(self, kind: Kind, which: int, first: int, last: int) -> Span:
        span = Span(kind, which, self._border(first), self._border(last + 1))
        if self.marks.size and not self.h.affine[list(span.controls(self.h))].any():
            return span._replace(start=self._snapped(first), end=self._snapped(last + 1))
        return span

    def _border(self, before_point: int) -> float:
        if before_point in (0, len(self.times)):
            return math.inf if before_point else -math.inf
        return float(self.borders[before_point])

    def _snapped(self, before_point: int) -> float:
        """A control that jumps onto its bound does so where the costate or the model jumps."""
        if 0 < before_point < len(self.times):
            low, high = self.times[before_point - 1 : before_point + 1]
            between = self.marks[(self.marks > low) & (self.marks < high)]
            # Among several, as the knots of a fine table are, the points cannot tell.
            if len(between) == 1:
                return float(between[0])
        return self._border(before_point)

    def _of_state_constraint(self, row: int) -> list[Span]:
        order, on = self.h.order(row), self.active[:, row]
        if order < 0:
            return self._touches(row)
        depth = -self.flow.g[:, row] / self.sizes[row]
        # Points in an outermost element, where the end itself is on the limit, speak for that end.
        element = self.flow.path.mesh.element_of_point
        for end in (0, 1):
            outer = np.flatnonzero(on & (element == element[-end]))
            if outer.size and not on[-end] and self._at_limit(row, end):
                on[slice(outer[-1], None) if end else slice(outer[0])] = True
        for first, last in runs(~on):
            if first > 0 and last < len(on) - 1 and order <= 2:
                on[first : last + 1] = depth[first : last + 1].max() < _SHALLOW
        for first, last in runs(on) if order == 1 else ():
            self._trim(on, row, first, last)
        spans = []
        for first, last in runs(on):
            span, points = self._span(Kind.ACTIVE, row, first, last), slice(first, last + 1)
            brief = last - first < _SWITCH_POINTS
            brief = order > 2 or (order == 2 and brief)
            reached = [end for end in (0, 1) if math.isinf(span[2 + end])]
            corners = self.marks[(self.marks >= span.start) & (self.marks <= span.end)]
            if self.at_corners and len(corners) == 1 and not reached:
                # Controls ring beside it, since nothing holds the state between the points.
                self.active[max(first - _SWITCH_POINTS, 0) : last + 1 + _SWITCH_POINTS] = False
                spans.append(Span.touch(row, float(corners[0])))
                continue
            if order == 1 and not reached and self._is_passed_at_full_effort(row, first, last):
                brief = True
            elif (bound := self._holding_instead(row, points)) is not None:
                if reached:
                    on[points] = False
                    continue
                self.active[points, bound] = brief = order > 1
            for end in reached:
                if not self._at_limit(row, end):
                    inside = float(self.times[-end] + self.borders[-end]) / 2
                    span = span._replace(end=inside) if end else span._replace(start=inside)
                elif brief and not self.iterate.conditions.is_rate_pinned(self.phase, row, end):
                    span = Span.touch(row, span[2 + end])
                    break
            if brief and math.isfinite(span.start + span.end):
                weights = np.maximum(self.masses[points, row], np.finfo(float).tiny)
                span = Span.touch(row, float(np.average(self.times[points], weights=weights)))
            if span.kind is Kind.TOUCH:
                on[points] = False
            spans.append(span)
        return spans

    def _trim(self, on: Mask, row: int, first: int, last: int) -> None:
        """Drops the points beside an arc that only the barrier holds, by their low density."""
        reach = _SWITCH_TIME * self.flow.path.duration
        widths = np.maximum(np.diff(self.borders), np.finfo(float).tiny)
        density = self.masses[:, row] / widths
        for end, step in ((first, 1), (last, -1)):
            inwards = np.arange(first, last + 1)[::step]
            near = inwards[np.abs(self.times[inwards] - self.times[end]) < reach]
            level = density[inwards[len(near)]] if len(near) < len(inwards) else density[near].max()
            if 0 < end < len(on) - 1 and len(inwards) > _SWITCH_POINTS and reach > widths[end]:
                on[near[: np.argmax(density[near] > level / 3)]] = False

    def _at_masses(self, row: int, spans: list[Span]) -> list[Span]:
        """With the junctions moved to the point masses, which a fine mesh shows more sharply."""
        path, h = self.flow.path, self.h
        density = path.points[:, 2 * h.nx + h.nu + row].copy()
        if not path.duration > 0:
            return spans
        masses = gathered(path, density, self.sizes[row] / self.cost)[1:-1]
        times, masses = path.edges[1:-1][masses > 0], masses[masses > 0]
        if not times.size or not spans:
            return spans
        distances = [np.maximum(span.start - times, times - span.end) for span in spans]
        owners, moved = np.argmin(distances, axis=0), []
        for k, span in enumerate(spans):
            marks, mass = times[owners == k].tolist(), masses[owners == k].sum()
            inside = (self.times >= span.start) & (self.times <= span.end)
            spread = density[inside] @ np.diff(self.borders)[inside]
            if marks and spread < _MOSTLY * mass and self._is_only_touched(row, marks):
                self.active[inside, row] = False
                moved += [Span.touch(row, time) for time in marks]
                continue
            middle = np.clip(span[2:], *path.breaks[[0, -1]]).mean()
            # On a constraint of the first order, a mass may lie anywhere along the arc.
            marks = marks if h.order(row) != 1 else []
            if marks and marks[0] < middle and math.isfinite(span.start):
                span = span._replace(start=marks[0])
            if marks and marks[-1] > middle and math.isfinite(span.end):
                span = span._replace(end=marks[-1])
            moved.append(span)
        return moved

    def _is_only_touched(self, row: int, times: list[float]) -> bool:
        between = self.flow.g[(self.times > times[0]) & (self.times < times[-1]), row]
        if self.h.order(row) == 2 and between.size > _SWITCH_POINTS * COARSE_DEGREE:
            return bool(-between.min() > _RIDDEN * self.sizes[row])
        return self.h.order(row) != 1

    def _is_passed_at_full_effort(self, row: int, first: int, last: int) -> bool:
        """Whether the constraint is met only briefly, while bounds hold all of its controls."""
        time = self.borders[last + 1] - self.borders[first]
        is_brief = last - first < _SWITCH_POINTS or time < _SWITCH_TIME * self.flow.path.duration
        throughout = np.logical_and.reduce(self.active[first : last + 1])
        return is_brief and self.h.is_saturated(row, throughout)

    def _holding_instead(self, row: int, points: slice) -> int | None:
        """A bound that holds this state constraint's one control at all but one of these points.

        Then the state merely stays near its limit, as a rocket does on its pad, or on it, as the
        mass does after burnout.
        """
        controls = self.h.controls_of(row)
        for bound in self._bounds_of(controls) if len(controls) == 1 else ():
            on = self.active[points, bound]
            if on.all() or np.count_nonzero(on) >= max(2, len(on) - 1):
                return bound
        return None

    def _touches(self, row: int) -> list[Span]:
        found = crests(self.flow, row, self.sizes[row], self.cost)
        times = self.flow.path.time(found.segment, found.tau)[found.touching]
        return [Span.touch(row, time) for time in times.tolist()]

    def _at_limit(self, row: int, end: int) -> bool:
        flow, h = self.flow, self.h
        primal = np.append(flow.path.nodes[-end, : h.nx], np.zeros(h.nu))[None]
        arguments = flow.arguments(primal, np.array([-end]), np.array([float(end)]))
        g = evaluate(h.action().value, arguments)[0, 1 + h.nx + row]
        return bool(g > -_AT_LIMIT * self.sizes[row])

    def _lasts(self, control: int, points: Indices) -> bool:
        """Whether a control is off its bounds at these points for longer than a switch takes."""
        path, count = self.flow.path, len(points)
        if path.tied is not None:
            elements = path.mesh.element_of_point[points]
            tied = elements[path.tied[elements, control]]
            count -= len(tied) - len(np.unique(tied))
        time = self.borders[points[-1] + 1] - self.borders[points[0]]
        return bool(count > _SWITCH_POINTS and time > _SWITCH_TIME * path.duration)

    def _singular(self, control: int) -> list[Span]:
        """Stretches on which no constraint holds the control, or on which it rings between them."""
        h = self.h
        rows = [row for row in h.inequalities.tolist() if control in h.controls_of(row)]
        loose = np.ones(len(self.times), dtype=bool)
        for row in rows:
            for first, last in runs(self.active[:, row]):
                if h.on_states[row] or last - first >= _SWITCH_POINTS:
                    loose[first : last + 1] = False
        free, spans = self.active[:, rows].sum(axis=1) == 0, []
        for first, last in runs(loose):
            between = first + np.flatnonzero(free[first : last + 1])
            if between.size and self._lasts(control, between):
                self.active[between[0] : between[-1] + 1, rows] = False
                spans.append(self._span(Kind.SINGULAR, control, between[0], between[-1]))
        return spans
