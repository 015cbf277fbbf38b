"""A solve to a tolerance: start, certify, keep the best, improve."""

from .._certificate.examination import Condition
from .._conditions.iterate import Iterate
from .._numerics.monitor import LimitError
from .._solvers.passes import Passes, Reason
from .._start.start import Start
from .arc_moves import ArcMoves
from .candidate import Candidate
from .outcome import Outcome
from .request import Choices
from .slack_moves import STALLED, SlackMoves

# A candidate that fails its checks may lie some widths outside its bracket.
_DISTRUST = 10.0


class Loop:
    """Whoever interrupts `run` gets the best candidate so far from `inaccurate`."""

    def __init__(self, start: Start, passes: Passes, choices: Choices) -> None:
        self._passes, self._slack = passes, SlackMoves(start, passes, choices.open_schemes)
        self._arcs = ArcMoves(start.guess, passes, are_allowed=choices.arcs)
        self._kept: list[Candidate] = []

    def run(self, warm: Iterate | None) -> Outcome:
        try:
            candidate: Candidate | Reason = self._arcs.resumed(warm) or self._slack.start()
            while isinstance(candidate, Candidate):
                self._kept.append(candidate)
                if candidate.is_certified:
                    return self._optimal(self._arcs.with_exact_junctions(candidate))
                candidate = self._improved(candidate)
            if candidate is STALLED and self._arcs.reason:
                return self.inaccurate(f"{self._arcs.reason}; in slack form, {candidate.text}")
            return self.inaccurate(candidate.text)
        except LimitError as limit:
            if not self.has_candidate:
                raise
            return self.inaccurate(str(limit))

    def _improved(self, candidate: Candidate) -> Candidate | Reason:
        """The check that fails picks the move. Arcs go first, as far as their budget allows."""
        arcs, slack = self._arcs, self._slack
        if arcs.are_due(candidate) and (named := arcs.named(candidate)):
            return named
        match slack.diagnosis(candidate):
            case Condition.SECOND_ORDER:
                return slack.go_downhill(candidate)
            case Condition.MINIMUM_PRINCIPLE:
                return slack.go_to_lower_wells(candidate)
            case Condition.ROUNDING:
                return Reason(f"tol = {self._passes.tol:g} is below the floor of rounding")
        if candidate.iterate.structure.slack:
            return slack.refined(candidate)
        # Arcs that no longer gain from a finer mesh hand back to the slack form.
        return arcs.refined(candidate) or slack.resumed()

    @property
    def has_candidate(self) -> bool:
        return bool(self._kept or self._arcs.unfinished)

    def inaccurate(self, cause: str) -> Outcome:
        """With the best candidate: the one whose bracket, widened, has the lowest top."""
        best = min(
            [*self._kept[::-1], *self._arcs.unfinished],
            key=lambda kept: kept.iterate.objective + _DISTRUST * kept.half_width,
        )
        if best.is_certified:
            return self._optimal(best)
        assert best.failed is not None
        complaint = best.examination.check(best.failed).complaint()
        return self._outcome(best, "inaccurate", f"{cause}. {complaint}".rstrip("."))

    def _optimal(self, best: Candidate) -> Outcome:
        best.record(self._passes, "accept")
        words = [f"every check holds at tol = {self._passes.tol:g}"]
        if names := best.certificate.undetermined:
            words.append(f"The optimum is not unique: {', '.join(map(repr, names))} can change")
        if best.iterate.structure.slack and best.iterate.conditions.has_inequalities:
            words.append("It is in slack form, so its junction times are approximate")
        return self._outcome(best, "optimal", ". ".join(words))

    def _outcome(self, best: Candidate, status: str, message: str) -> Outcome:
        found, history = best.found, tuple(self._passes.history)
        return Outcome(found.iterate, found.scales, status, message, history, found.nominal, best)
