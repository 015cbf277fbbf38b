"""All that a worker needs to solve samples, and the record that it makes of each."""

import pickle
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._api import Problem, restored
from .._arrays import Floats
from .._errors import accuracy_warnings_muted
from .._pickling import Portable
from .._solution import Solution
from .samples import Target

Readers = dict[str, Callable[[Solution], Any]]
Sample = Sequence[Floats]


class SampleResult(NamedTuple):
    status: str
    message: str
    objective: float = np.nan
    outputs: dict[str, Floats] | None = None


@dataclass(eq=False)
class Job(Portable):
    """Every sample starts from `options["guess"]`, so its result depends on no other sample."""

    problem: Problem
    targets: list[Target]
    expressions: dict[str, Any]
    options: dict[str, Any]

    def solve(self, sample: Sample) -> Solution:
        with restored(self.problem):
            for target, value in zip(self.targets, sample, strict=True):
                target.assign(self.problem, value)
            return self.problem.solve(**self.options)

    def outputs(self, solution: Solution, readers: Readers) -> dict[str, Floats]:
        found = {name: solution.value(output) for name, output in self.expressions.items()}
        return found | {name: np.array(read(solution), float) for name, read in readers.items()}

    def record(self, sample: Sample, readers: Readers) -> SampleResult:
        try:
            with accuracy_warnings_muted():
                solution = self.solve(sample)
            outputs = self.outputs(solution, readers)
        except Exception as error:  # whatever it is, it must cost no other sample
            return failure(error)
        return SampleResult(solution.status, solution.message, solution.objective, outputs)


def failure(error: BaseException) -> SampleResult:
    return SampleResult("failed", f"{type(error).__name__}: {error}")


# A worker keeps its latest job, and with it the symbolic work. Each thread needs its own.
_kept = threading.local()


def solve_chunk(pickled_job: bytes, readers: Readers, samples: list[Sample]) -> list[SampleResult]:
    if getattr(_kept, "pickled", None) != pickled_job:
        _kept.job, _kept.pickled = pickle.loads(pickled_job), pickled_job
    return [_kept.job.record(sample, readers) for sample in samples]
