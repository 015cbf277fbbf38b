"""Tells when a refinement has stopped gaining on the check that fails."""

import numpy as np

from .._certificate.examination import Condition
from .candidate import Candidate

# A value that a finer mesh changes by less than this share is not the mesh's fault.
_UNCHANGED = 0.02


class Progress:
    """It is given up after `patience` passes that do not halve what fails."""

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
