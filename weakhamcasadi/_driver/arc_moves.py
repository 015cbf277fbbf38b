"""The moves that name the arcs and refine them. They take turns with the slack form."""

from itertools import chain

import numpy as np

from .._arcs.readings import readings
from .._arcs.search import ArcSearch, Solved
from .._certificate.examination import Condition
from .._conditions.iterate import Iterate
from .._solvers.passes import Passes, Reason
from .._start.guess import Guess
from .candidate import Candidate, from_richer
from .progress import Progress

# The arcs may spend this much to begin with, which is a few sequences on a small problem,
# and then this multiple of the slack form's work. Each turn in vain halves it, down to the least.
_ADVANCE, _FIRST_SHARE, _LEAST_SHARE = 80_000, 2.0, 0.25
# Those hold for this many digits. Each further one more than doubles the slack form's work.
_DIGITS = 6
# The arcs end an element on each knot of the data, where the slack form may span many. A few
# sequences cost this much more for each.
_KNOT_WORK = 3_000
_PATIENCE = 2


class ArcMoves:
    """Each returns a candidate, or None. `reason` then says why, for the end."""

    def __init__(self, guess: Guess, passes: Passes, *, are_allowed: bool) -> None:
        self._guess, self._passes, self._are_allowed = guess, passes, are_allowed
        self._search: ArcSearch | None = None
        self._budget, self._progress, self.reason = _Budget(passes), Progress(_PATIENCE), ""
        # The last candidate in slack form that was read.
        self._read: Candidate | None = None

    @property
    def unfinished(self) -> list[Candidate]:
        """What the arcs had reached, when a limit ended their search."""
        return [Candidate(self._search.latest)] if self._search and self._search.latest else []

    def resumed(self, warm: Iterate | None) -> Candidate | None:
        """On the arcs of an earlier solution."""
        if warm is None or warm.structure.slack or not self._are_allowed:
            return None
        return self._candidate(self._new_search().resumed(warm, self._passes.solver.scales(warm)))

    def are_due(self, candidate: Candidate) -> bool:
        """While the gap is open. Once it has closed, they get one last turn at the end."""
        is_open = Condition.GAP, Condition.MINIMUM_PRINCIPLE, Condition.SECOND_ORDER
        return candidate.iterate.structure.slack and (
            candidate.change is None or candidate.failed in is_open
        )

    def named(self, slack: Candidate) -> Candidate | None:
        """Reads them off a candidate in slack form."""
        if not self._are_allowed or slack is self._read:
            return None
        stated = self._guess.snapshot.arcs if self._read is None else None
        self._read, self._progress = slack, Progress(_PATIENCE)
        if isinstance(proposals := readings(slack.found, stated), Reason):
            self.reason = proposals.text
            return None
        self._passes.record(slack.iterate, np.nan, "read the arcs")
        first = next(proposals)
        crossings = (crossing for line in first.timelines for crossing in line.crossings)
        self._budget.allow_for_knots(sum(crossing.branch is None for crossing in crossings))
        return self._candidate(self._new_search().from_readings(chain([first], proposals)))

    def with_exact_junctions(self, certified: Candidate) -> Candidate:
        """The arcs' last turn, from the best reading that they will get."""
        iterate = certified.iterate
        if not iterate.structure.slack or not certified.certificate.unique:
            return certified
        self._budget.for_last_turn()
        named = self.named(certified)
        while named and not named.is_certified:
            named = self.refined(named)
        return named or certified

    def refined(self, candidate: Candidate) -> Candidate | None:
        assert self._search is not None and candidate.failed is not None
        examination = candidate.examination
        check = examination.check(candidate.failed)
        candidate.record(self._passes, f"refine: {check.name}")
        if not self._progress.goes_on(candidate) or self._progress.is_stuck:
            self.reason = f"the arcs fail the check {check.name!r}"
            return None
        parts = [rows.max(axis=0) for rows in examination.indicators()]
        share = examination.allowed / sum(map(len, parts))
        # Where the elements' own figures do not explain the failure, the worst are refined anyway.
        needed = 4 * min(check.value / check.limit, 50) ** 2
        caution = max(
            1.0, needed * share / max(max(errors.max() for errors in parts), 1e-30 * share)
        )
        over = [np.minimum(errors * caution / share, 1e100) for errors in parts]
        return self._candidate(self._search.refined(candidate.found, over))

    def _new_search(self) -> ArcSearch:
        self._search = ArcSearch(self._passes, self._guess.schemes, self._budget.for_turn())
        return self._search

    def _candidate(self, solved: Solved | Reason) -> Candidate | None:
        self._budget.charge(in_vain=isinstance(solved, Reason))
        if isinstance(solved, Reason):
            self.reason = solved.text
            return None
        found, better = solved
        named = found.allowance.named(found.iterate, better, self._passes.quantities)
        return Candidate(found, better, from_richer(found, better, named))


class _Budget:
    """The work that the arcs may still spend. What is not theirs is the slack form's."""

    def __init__(self, passes: Passes) -> None:
        self._passes, self._counted, self._knots = passes, 0, 0
        worth = float(np.clip(2.5 ** (-np.log10(passes.tol) - _DIGITS), 1, 12))
        self._left, self._share, self._least = (
            worth * _ADVANCE,
            _FIRST_SHARE,
            min(worth * _LEAST_SHARE, _FIRST_SHARE),
        )

    def allow_for_knots(self, count: int) -> None:
        """Once for each, however often they are read."""
        self._left += _KNOT_WORK * max(count - self._knots, 0)
        self._knots = max(count, self._knots)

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
