"""The ways from one candidate to the next. Each returns a candidate, or the reason for none."""

import contextlib

import numpy as np

from .._arcs.crossings import with_crossings
from .._arcs.readings import readings
from .._arcs.search import ArcSearch, Solved
from .._arcs.timeline import Timeline
from .._arcs.transfer import in_slack_form, slack_meshes
from .._arrays import Floats
from .._certificate.examination import Condition
from .._certificate.minimum_principle import Wells
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._elements.gauss import Scheme
from .._slack.downhill import downhill
from .._slack.refinement import Indicators, LowerWells, refined, style_for
from .._solvers.minimization import WARM_START, Style
from .._solvers.passes import Passes, Reason
from .._solvers.solver import COARSE_DEGREE, FailureError
from .._start.start import Start
from .candidate import Candidate, from_coarser, from_richer
from .request import Choices

# The arcs may spend this much to begin with, which is a few sequences on a small problem,
# and then this multiple of the slack form's work. Each turn in vain halves it, down to the least.
_ADVANCE, _FIRST_SHARE, _LEAST_SHARE = 80_000, 2.0, 0.25
# Those hold for this many digits. Each further one more than doubles the slack form's work.
_DIGITS = 6
# IPOPT takes far longer for each unknown than Newton does.
_MOST_SLACK_UNKNOWNS = 200_000
# A refinement is given up after this many passes that do not halve what fails.
_ARCS_PATIENCE, _SLACK_PATIENCE = 2, 6
# A value that a finer mesh changes by less than this share is not the mesh's fault.
_UNCHANGED = 0.02
# The objective diverges if this many steps in a row have each grown by half.
_GROWING_STEPS = 4


class Moves:
    def __init__(self, start: Start, passes: Passes, choices: Choices) -> None:
        self._start, self._passes, self._solver = start, passes, start.solver
        self._choices = choices
        self._search: ArcSearch | None = None
        self._budget, self._arcs_reason = _Budget(passes), ""
        self._arcs_progress = _Progress(_ARCS_PATIENCE)
        # The candidates in slack form since the last step downhill, and the last that was read.
        self._slack: list[Candidate] = []
        self._slack_progress = _Progress(_SLACK_PATIENCE)
        self._read: Candidate | None = None

    @property
    def unfinished(self) -> list[Candidate]:
        """What the arcs had reached, when a limit ended their search."""
        return [Candidate(self._search.latest)] if self._search and self._search.latest else []

    def start(self, warm: Iterate | None) -> Candidate:
        if warm is not None and not warm.structure.slack and self._choices.arcs:
            solved = self._new_search().resumed(warm, self._solver.scales(warm))
            if candidate := self._from_arcs(solved):
                return candidate
        return self._afresh(self._start.coarse())

    def diagnosis(self, candidate: Candidate) -> Condition | None:
        """The check to answer. No mesh mends a saddle, so a first slack form is tried for that."""
        if self._slack[:1] == [candidate]:
            second_order = candidate.examination.check(Condition.SECOND_ORDER)
            if not second_order.holds and self._solver.name != "newton":
                return Condition.SECOND_ORDER
        return candidate.failed

    def are_arcs_due(self, candidate: Candidate) -> bool:
        """While the gap is open. Once it has closed, they get one last turn at the end."""
        if not candidate.iterate.structure.slack or not self._choices.arcs:
            return False
        is_open = Condition.GAP, Condition.MINIMUM_PRINCIPLE, Condition.SECOND_ORDER
        return candidate.change is None or candidate.failed in is_open

    def name_the_arcs(self, slack: Candidate) -> Candidate | None:
        """Reads them off a candidate in slack form. Their reason for none is kept for the end."""
        if not self._choices.arcs or slack is self._read:
            return None
        stated = self._start.guess.snapshot.arcs if self._read is None else None
        self._read, self._arcs_progress = slack, _Progress(_ARCS_PATIENCE)
        if isinstance(proposals := readings(slack.found, stated), Reason):
            self._arcs_reason = proposals.text
            return None
        self._passes.record(slack.iterate, np.nan, "read the arcs")
        return self._from_arcs(self._new_search().from_readings(proposals))

    def with_exact_junctions(self, certified: Candidate) -> Candidate:
        """The arcs' last turn, from the best reading that they will get."""
        iterate = certified.iterate
        if not iterate.structure.slack or not certified.certificate.unique:
            return certified
        self._budget.for_last_turn()
        named = self.name_the_arcs(certified)
        while named and not named.is_certified:
            named = self._refined_arcs(named)
        return named or certified

    def go_downhill(self, saddle: Candidate) -> Candidate | Reason:
        self.record(saddle, "no minimum: step downhill")
        direction = saddle.examination.second_order.direction
        if direction is None:
            return Reason("the second derivatives are not finite")
        lower = downhill(self._solver, saddle.iterate, saddle.variation.moved, direction)
        if not isinstance(lower, Reason):
            return self._afresh(lower)
        # On a coarse mesh the curvature may be the mesh's own.
        return self._refined_slack(saddle) if saddle.failed is not Condition.SECOND_ORDER else lower

    def go_to_lower_wells(self, candidate: Candidate) -> Candidate | Reason:
        """In slack form, where each point can take its own well. The arcs then find the jumps."""
        if candidate.iterate.structure.slack:
            return self._refined_slack(candidate)
        self.record(candidate, "H has a lower well")
        iterate, scales = candidate.iterate, candidate.found.scales
        meshes = slack_meshes(iterate, [COARSE_DEGREE] * len(iterate.paths))
        return self._refined_slack(self._afresh(in_slack_form(iterate, scales, meshes)))

    def refine(self, candidate: Candidate) -> Candidate | Reason:
        """Arcs that no longer gain from it hand back to the slack form."""
        if candidate.iterate.structure.slack:
            return self._refined_slack(candidate)
        if finer := self._refined_arcs(candidate):
            return finer
        if not self._slack:
            return self._afresh(self._start.coarse())
        return self._refined_slack(self._slack[-1])

    def record(self, candidate: Candidate, verdict: str) -> None:
        found, better = candidate.found, candidate.better
        error = np.nan if better is None else better.objective - found.iterate.objective
        self._passes.record(found.iterate, error, verdict, candidate.half_width)

    def _afresh(self, slack: Iterate) -> Candidate:
        self._slack = [Candidate(self._passes.assessed(slack))]
        self._slack_progress = _Progress(_SLACK_PATIENCE)
        return self._slack[0]

    def _new_search(self) -> ArcSearch:
        self._search = ArcSearch(self._passes, self._start.guess.schemes, self._budget.for_turn())
        return self._search

    def _from_arcs(self, solved: Solved | Reason) -> Candidate | None:
        self._budget.charge(in_vain=isinstance(solved, Reason))
        if isinstance(solved, Reason):
            self._arcs_reason = solved.text
            return None
        found, better = solved
        named = found.allowance.named(found.iterate, better, self._passes.quantities)
        return Candidate(found, better, from_richer(found, better, named))

    def _refined_arcs(self, candidate: Candidate) -> Candidate | None:
        assert self._search is not None and candidate.failed is not None
        examination = candidate.examination
        check = examination.check(candidate.failed)
        self.record(candidate, f"refine: {check.name}")
        if not self._arcs_progress.goes_on(candidate) or self._arcs_progress.is_stuck:
            self._arcs_reason = f"the arcs fail the check {check.name!r}"
            return None
        parts = [rows.max(axis=0) for rows in examination.indicators()]
        share = examination.allowed / sum(map(len, parts))
        # Where the elements' own figures do not explain the failure, the worst are refined anyway.
        needed = 4 * min(check.value / check.limit, 50) ** 2
        caution = max(
            1.0, needed * share / max(max(errors.max() for errors in parts), 1e-30 * share)
        )
        over = [np.minimum(errors * caution / share, 1e100) for errors in parts]
        return self._from_arcs(self._search.refined(candidate.found, over))

    def _refined_slack(self, candidate: Candidate) -> Candidate | Reason:
        assert candidate.failed is not None
        examination, iterate, scales = (
            candidate.examination,
            candidate.iterate,
            candidate.found.scales,
        )
        self.record(candidate, f"refine the slack form: {examination.check(candidate.failed).name}")
        if reason := self._why_stop(candidate):
            return Reason(reason)
        wells = list(map(_lower_wells, examination.wells))
        indicators = Indicators(
            examination.indicators(), examination.allowed, examination.tol, wells
        )
        cuts = list(map(np.append, _kinks(iterate), examination.narrow_features()))
        start = refined(iterate, scales, indicators, cuts, self._slack_schemes(iterate))
        self._passes.check_limits(start.meshes, _MOST_SLACK_UNKNOWNS)
        try:
            finer = self._minimized(start, scales, style_for(start, scales, indicators))
        except FailureError as failure:
            return Reason(f"on a finer mesh, {failure}")
        found = self._passes.assessed(finer)
        named = found.allowance.named(iterate, finer, self._passes.quantities)
        self._slack.append(Candidate(found, change=from_coarser(found, candidate, named)))
        return self._slack[-1]

    def _minimized(self, start: Iterate, scales: Scales, style: Style) -> Iterate:
        """Old multipliers can mislead IPOPT, so a start from them is tried again without."""
        if style.is_warm:
            with contextlib.suppress(FailureError):
                return self._solver.minimize(start, scales, style)
        return self._solver.minimize(start, scales, WARM_START)

    def _slack_schemes(self, iterate: Iterate) -> list[Scheme]:
        """Radau's last point holds a state constraint at the node. Gauss points would not."""
        pairs = zip(iterate.flows, self._start.guess.schemes, strict=True)
        return [
            Scheme.RADAU if k in self._choices.open_schemes and flow.h.on_states.any() else scheme
            for k, (flow, scheme) in enumerate(pairs)
        ]

    def _why_stop(self, candidate: Candidate) -> str | None:
        steps = np.diff([earlier.iterate.objective for earlier in self._slack])[-_GROWING_STEPS:]
        growing = len(steps) == _GROWING_STEPS and (steps[1:] / steps[:-1] > 1.5).all()
        if growing and abs(steps[-1]) > 0.1 * abs(candidate.iterate.objective):
            return (
                "the objective moves further with each finer mesh, so the problem may have no "
                "solution, or one with an impulse. Bound the controls, and see whether a state "
                "constraint can be kept from the start"
            )
        if self._slack_progress.goes_on(candidate):
            return None
        stalled = "refinement no longer lowers the error"
        return f"{self._arcs_reason}; in slack form, {stalled}" if self._arcs_reason else stalled


class _Budget:
    """The work that the arcs may still spend. What is not theirs is the slack form's."""

    def __init__(self, passes: Passes) -> None:
        self._passes, self._counted = passes, 0
        worth = float(np.clip(2.5 ** (-np.log10(passes.tol) - _DIGITS), 1, 12))
        self._left, self._share, self._least = (
            worth * _ADVANCE,
            _FIRST_SHARE,
            min(worth * _LEAST_SHARE, _FIRST_SHARE),
        )

    def for_turn(self) -> float:
        self._left += self._share * self._since()
        return self._left

    def for_last_turn(self) -> None:
        """Debts are forgiven, as only exact junctions are left to gain."""
        self._left = max(self._left, 0.0)

    def charge(self, *, in_vain: bool) -> None:
        spent = self._since()
        self._left -= spent
        if spent and in_vain:
            self._share = max(self._share / 2, self._least)

    def _since(self) -> int:
        before, self._counted = self._counted, self._passes.work
        return self._counted - before


class _Progress:
    """Tells when a refinement has stopped gaining on the check that fails."""

    def __init__(self, patience: int) -> None:
        self._patience, self._idle, self.is_stuck = patience, 0, False
        self._least: dict[Condition, float] = {}

    def goes_on(self, candidate: Candidate) -> bool:
        assert candidate.failed is not None
        value = candidate.examination.check(candidate.failed).value
        least = self._least.get(candidate.failed, np.inf)
        self.is_stuck = abs(value / least - 1) < _UNCHANGED
        if value < least / 2:
            self._least[candidate.failed], self._idle = value, 0
        else:
            self._idle += 1
        return self._idle < self._patience


def _lower_wells(wells: Wells | None) -> LowerWells | None:
    if wells is None or not (is_lower := wells.depths > 0).any():
        return None
    return LowerWells(wells.times[is_lower], wells.controls[is_lower])


def _kinks(iterate: Iterate) -> list[Floats]:
    timelines = (with_crossings(Timeline(), flow) for flow in iterate.flows)
    return [np.array([crossing.time for crossing in timeline.crossings]) for timeline in timelines]
