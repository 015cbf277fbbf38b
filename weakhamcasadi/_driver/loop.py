"""A solve to a tolerance: start, certify, keep the best, improve."""

from .._certificate.examination import Condition
from .._conditions.iterate import Iterate
from .._numerics.monitor import LimitError
from .._solvers.passes import Passes, Reason
from .._start.start import Start
from .candidate import Candidate
from .moves import Moves
from .outcome import Outcome
from .request import Choices

# A candidate that fails its checks may lie some widths outside its bracket.
_DISTRUST = 10.0


class Loop:
    """Whoever interrupts `run` gets the best candidate so far from `inaccurate`."""

    def __init__(self, start: Start, passes: Passes, choices: Choices) -> None:
        self._passes, self._moves = passes, Moves(start, passes, choices)
        self._kept: list[Candidate] = []

    def run(self, warm: Iterate | None) -> Outcome:
        try:
            candidate: Candidate | Reason = self._moves.start(warm)
            while isinstance(candidate, Candidate):
                self._kept.append(candidate)
                if candidate.is_certified:
                    return self._optimal(self._moves.with_exact_junctions(candidate))
                candidate = self._improved(candidate)
            return self.inaccurate(candidate.text)
        except LimitError as limit:
            if not self.has_candidate:
                raise
            return self.inaccurate(str(limit))

    def _improved(self, candidate: Candidate) -> Candidate | Reason:
        """The check that fails picks the move. Arcs go first, as far as their budget allows."""
        moves = self._moves
        if moves.are_arcs_due(candidate) and (named := moves.name_the_arcs(candidate)):
            return named
        match moves.diagnosis(candidate):
            case Condition.SECOND_ORDER:
                return moves.go_downhill(candidate)
            case Condition.MINIMUM_PRINCIPLE:
                return moves.go_to_lower_wells(candidate)
            case Condition.ROUNDING:
                return Reason(f"tol = {self._passes.tol:g} is below the floor of rounding")
        return moves.refine(candidate)

    @property
    def has_candidate(self) -> bool:
        return bool(self._kept or self._moves.unfinished)

    def inaccurate(self, cause: str) -> Outcome:
        """With the best candidate: the one whose bracket, widened, has the lowest top."""
        best = min(
            [*self._kept[::-1], *self._moves.unfinished],
            key=lambda kept: kept.iterate.objective + _DISTRUST * kept.half_width,
        )
        if best.is_certified:
            return self._optimal(best)
        assert best.failed is not None
        complaint = best.examination.check(best.failed).complaint()
        return self._outcome(best, "inaccurate", f"{cause}. {complaint}".rstrip("."))

    def _optimal(self, best: Candidate) -> Outcome:
        self._moves.record(best, "accept")
        words = [f"every check holds at tol = {self._passes.tol:g}"]
        if names := best.certificate.undetermined:
            words.append(f"The optimum is not unique: {', '.join(map(repr, names))} can change")
        if best.iterate.structure.slack and best.iterate.conditions.has_inequalities:
            words.append("It is in slack form, so its junction times are approximate")
        return self._outcome(best, "optimal", ". ".join(words))

    def _outcome(self, best: Candidate, status: str, message: str) -> Outcome:
        found, history = best.found, tuple(self._passes.history)
        return Outcome(found.iterate, found.scales, status, message, history, found.nominal, best)
