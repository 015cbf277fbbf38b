"""The moves in slack form: start, refine, and go downhill or into a lower well of H."""

import contextlib

import numpy as np

from .._arcs.crossings import with_crossings
from .._arcs.timeline import Timeline
from .._arcs.transfer import in_slack_form, slack_meshes
from .._arrays import Floats
from .._certificate.examination import Condition
from .._certificate.minimum_principle import Wells
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._slack.downhill import downhill
from .._slack.refinement import Indicators, LowerWells, refined, style_for
from .._solvers.minimization import WARM_START, Style
from .._solvers.passes import Passes, Reason
from .._solvers.solver import COARSE_DEGREE, FailureError
from .._start.start import COLLAPSED, Start
from .candidate import Candidate, from_coarser
from .progress import Progress

# IPOPT takes far longer for each unknown than Newton does.
_MOST_UNKNOWNS = 200_000
_PATIENCE = 6
# The objective diverges if this many steps in a row have each grown by half.
_GROWING_STEPS = 4

STALLED = Reason("refinement no longer lowers the error")


class SlackMoves:
    """Each returns a candidate, or the reason for none."""

    def __init__(self, start: Start, passes: Passes, open_schemes: frozenset[int]) -> None:
        self._start, self._passes, self._solver = start, passes, start.solver
        self._schemes = [
            None if k in open_schemes else scheme for k, scheme in enumerate(start.guess.schemes)
        ]
        # The candidates since the last start or step downhill.
        self._found: list[Candidate] = []
        self._progress = Progress(_PATIENCE)
        # The objectives at which the second-order check has failed.
        self._saddles: list[float] = []

    def start(self) -> Candidate:
        return self._afresh(self._start.coarse())

    def resumed(self) -> Candidate | Reason:
        """From where the slack form was when the arcs took over."""
        return self.refined(self._found[-1]) if self._found else self.start()

    def diagnosis(self, candidate: Candidate) -> Condition | None:
        """The check to answer. No mesh mends a saddle, so a first slack form is tried for that."""
        if self._found[:1] == [candidate]:
            second_order = candidate.examination.check(Condition.SECOND_ORDER)
            if not second_order.holds and self._solver.name != "newton":
                return Condition.SECOND_ORDER
        return candidate.failed

    def go_downhill(self, saddle: Candidate) -> Candidate | Reason:
        """Where nothing is lower, the curvature may be that of the mesh, or of an idle arc."""
        objective, is_slack = saddle.iterate.objective, saddle.iterate.structure.slack
        known = sum(abs(objective - seen) <= saddle.examination.allowed for seen in self._saddles)
        self._saddles.append(objective)
        if known and not is_slack:
            return self.resumed()
        saddle.record(self._passes, "no minimum: step downhill")
        direction = saddle.examination.second_order.direction
        if direction is None:
            return Reason("the solution is not known to be a minimum, and no mesh shows a way down")
        lower = downhill(self._solver, saddle.iterate, saddle.variation.moved, direction)
        if not isinstance(lower, Reason):
            return self._afresh(lower)
        if not is_slack:
            # In a phase of no length, the slack form sees nothing of the controls.
            pairs = zip(saddle.iterate.paths, self._solver.nominal.durations, strict=True)
            is_open = all(path.duration > COLLAPSED * guessed for path, guessed in pairs)
            return self.resumed() if is_open else lower
        return lower if known and saddle.failed is Condition.SECOND_ORDER else self.refined(saddle)

    def go_to_lower_wells(self, candidate: Candidate) -> Candidate | Reason:
        """In slack form, where each point can take its own well. The arcs then find the jumps."""
        if candidate.iterate.structure.slack:
            return self.refined(candidate)
        candidate.record(self._passes, "H has a lower well")
        iterate, scales = candidate.iterate, candidate.found.scales
        meshes = slack_meshes(iterate, [COARSE_DEGREE] * len(iterate.paths))
        return self.refined(self._afresh(in_slack_form(iterate, scales, meshes)))

    def refined(self, candidate: Candidate) -> Candidate | Reason:
        assert candidate.failed is not None
        examination, iterate = candidate.examination, candidate.iterate
        check, scales = examination.check(candidate.failed), candidate.found.scales
        candidate.record(self._passes, f"refine the slack form: {check.name}")
        if reason := self._why_stop(candidate):
            return reason
        wells = list(map(_lower_wells, examination.wells))
        indicators = Indicators(
            examination.indicators(), examination.allowed, examination.tol, wells
        )
        cuts = list(map(np.append, _kinks(iterate), examination.narrow_features()))
        start = refined(iterate, scales, indicators, cuts, self._schemes)
        self._passes.check_limits(start.meshes, _MOST_UNKNOWNS)
        try:
            finer = self._minimized(start, scales, style_for(start, scales, indicators))
        except FailureError as failure:
            return Reason(f"on a finer mesh, {failure}")
        found = self._passes.assessed(finer)
        named = found.allowance.named(iterate, finer, self._passes.quantities)
        self._found.append(Candidate(found, change=from_coarser(found, candidate, named)))
        return self._found[-1]

    def _minimized(self, start: Iterate, scales: Scales, style: Style) -> Iterate:
        """Old multipliers can mislead IPOPT, so a start from them is tried again without."""
        if style.is_warm:
            with contextlib.suppress(FailureError):
                return self._solver.minimize(start, scales, style)
        return self._solver.minimize(start, scales, WARM_START)

    def _afresh(self, slack: Iterate) -> Candidate:
        self._found, self._progress = [Candidate(self._passes.assessed(slack))], Progress(_PATIENCE)
        return self._found[0]

    def _why_stop(self, candidate: Candidate) -> Reason | None:
        steps = np.diff([earlier.iterate.objective for earlier in self._found])[-_GROWING_STEPS:]
        growing = len(steps) == _GROWING_STEPS and (steps[1:] / steps[:-1] > 1.5).all()
        if growing and abs(steps[-1]) > 0.1 * abs(candidate.iterate.objective):
            return Reason(
                "the objective moves further with each finer mesh, so the problem may have no "
                "solution, or one with an impulse. Bound the controls, and see whether a state "
                "constraint can be kept from the start"
            )
        return None if self._progress.goes_on(candidate) else STALLED


def _lower_wells(wells: Wells | None) -> LowerWells | None:
    if wells is None or not (is_lower := wells.depths > 0).any():
        return None
    return LowerWells(wells.times[is_lower], wells.controls[is_lower])


def _kinks(iterate: Iterate) -> list[Floats]:
    timelines = (with_crossings(Timeline(), flow) for flow in iterate.flows)
    return [np.array([crossing.time for crossing in timeline.crossings]) for timeline in timelines]
