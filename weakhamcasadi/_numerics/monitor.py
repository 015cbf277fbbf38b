"""Holds a solve to its limits, and writes its log."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from .._errors import Ending
from .interrupts import Interrupts

# Solves shorter than this show no progress line.
_QUIET_SECONDS = 2.0
# Items between checks, in a loop that builds. A shorter loop takes too little time to cut short.
_STRIDE = 1000

_Item = TypeVar("_Item")
# An iteration on no unknowns at all takes as long as this many unknowns add to it.
_OVERHEAD = 400


class LimitError(Exception):
    """A limit of the solve is reached. The message says which."""

    def __init__(self, cause: str, ending: Ending = Ending.OTHER) -> None:
        super().__init__(cause)
        self.ending = ending


class Monitor:
    def __init__(
        self,
        max_iter: int | None = None,
        max_time: float | None = None,
        verbose: bool = False,
        started: float | None = None,
    ) -> None:
        """`started` is the `time.perf_counter` from which `max_time` counts; by default, now."""
        self.verbose, self.iterations = verbose, 0
        self._max_iter, self._max_time = max_iter or math.inf, max_time or math.inf
        self._started, self._shown = started or time.perf_counter(), False
        self.interrupts = Interrupts()
        # Iterations times unknowns: a measure of effort that does not depend on the clock.
        self.work = 0
        # The work at which Newton's method gives up.
        self.budget = math.inf

    def spend(self, iterations: int, unknowns: int) -> None:
        self.iterations += iterations
        self.work += iterations * (unknowns + _OVERHEAD)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds_left(self) -> float:
        return self._max_time - self.seconds

    @property
    def iterations_left(self) -> float:
        return self._max_iter - self.iterations

    def check(self) -> None:
        """Raises if no further iteration may start."""
        if self.interrupts.is_pressed:
            raise KeyboardInterrupt
        if self.iterations_left <= 0:
            raise LimitError(
                f"the limit of {self._max_iter} iterations (max_iter) was reached",
                Ending.ITERATION_LIMIT,
            )
        self.check_time()

    def check_time(self) -> None:
        """Raises if no further step may start, of those that take time but no iteration."""
        if self.seconds_left <= 0:
            raise LimitError(
                f"the limit of {self._max_time:g} seconds (max_time) was reached", Ending.TIME_LIMIT
            )

    def watched(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """The items of a loop that may be very long, with a check of the limits now and then."""
        for count, item in enumerate(items, start=1):
            if not count % _STRIDE:
                self.check()
            yield item

    def log(self, line: str) -> None:
        if self.verbose:
            print(line, flush=True)

    def progress(self, line: str) -> None:
        """A line of the log, or else the one that a long solve keeps rewriting in a terminal."""
        self.log(line)
        if not self.verbose and self.seconds > _QUIET_SECONDS and _in_terminal():
            print(f"\r\033[K{line}", end="", file=sys.stderr, flush=True)
            self._shown = True

    def close(self) -> None:
        if self._shown:
            print("\r\033[K", end="", file=sys.stderr, flush=True)


def _in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
