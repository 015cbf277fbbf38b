"""What a solve hands over."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._accuracy.assessed import Assessed
from .._certificate.examination import Condition
from .._certificate.report import Certificate, Check
from .._conditions.iterate import Iterate
from .._conditions.regular import regularized
from .._conditions.scales import Scales
from .._errors import Ending
from .._solvers.history import Pass
from .._solvers.solver import FailureError, root
from .candidate import Candidate
from .request import DEFAULT_TOL
from .tail import Tail


@dataclass(frozen=True, eq=False)
class Outcome:
    iterate: Iterate
    scales: Scales
    status: str
    message: str
    history: tuple[Pass, ...] = ()
    # The sizes that the guess suggested.
    nominal: Scales | None = None
    # What a solve to a tolerance has examined. Anything else is examined when that is asked for.
    candidate: Candidate | None = None
    # Why it is "unconverged".
    ending: Ending = Ending.OTHER
    # With the user's sign, if the problem has choices.
    relaxed_objective: float | None = None
    # If the last phase has no end. The first check is of the tail's share in the objective's error.
    tail: Tail | None = None
    tail_checks: tuple[Check, ...] = ()

    @property
    def better(self) -> Iterate | None:
        """The solution with more points in each element, where the solve has needed it."""
        return self.candidate.better if self.candidate else None

    @property
    def is_saddle(self) -> bool:
        """On a fixed mesh nothing else is inaccurate."""
        return self.status == "inaccurate" and self.candidate is None

    @cached_property
    def shown(self) -> Iterate:
        """What the user reads: after a solve to a tolerance, the curves that were examined."""
        with np.errstate(all="ignore"):
            return (
                regularized(self.iterate, self.scales, sharp=True)
                if self.candidate
                else self.iterate
            )

    @cached_property
    def half_width(self) -> float:
        """Of the bracket about the objective. It says nothing where no minimum is near."""
        if self.status == "unconverged" or self.is_saddle:
            return np.inf
        of_tail = sum(check.value for check in self.tail_checks[:1])
        return float((self.candidate or Candidate(self._assessed)).half_width) + of_tail

    @cached_property
    def certificate(self) -> Certificate:
        found = self._of_the_elements()
        return replace(found, checks=found.checks + self.tail_checks) if self.tail else found

    def _of_the_elements(self) -> Certificate:
        if self.candidate is not None:
            return self.candidate.certificate
        found = self._assessed
        # A second mesh costs more than the solve did, and would not change the verdict.
        if (alone := Candidate(found)).failed is not Condition.AGREEMENT:
            return alone.certificate
        with np.errstate(all="ignore"):
            try:
                better = root(found.estimate.enriched, self.scales, 1e-12)
            except FailureError:
                better = None
        return Candidate(found, better).certificate

    @cached_property
    def _assessed(self) -> Assessed:
        return Assessed(self.iterate, self.scales, self.nominal or self.scales, DEFAULT_TOL)

    def __getstate__(self) -> dict[str, Any]:
        """Of what is cached, only the results."""
        kept = *self.__dataclass_fields__, "certificate", "half_width"
        return {name: value for name, value in vars(self).items() if name in kept}
