"""A progress bar on standard error."""

import sys
import time

_WIDTH = 30
_SECONDS_BETWEEN = 0.1


class ProgressBar:
    def __init__(self, total: int, shown: bool | None) -> None:
        """By default it is shown in a terminal or a notebook, and kept out of logs."""
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._total, self._shown = total, watched if shown is None else shown
        self._done = self._failed = 0
        self._started = self._drawn = time.monotonic()
        self._draw()

    def count(self, *, failed: bool) -> None:
        self._done, self._failed = self._done + 1, self._failed + failed
        if time.monotonic() - self._drawn >= _SECONDS_BETWEEN:
            self._draw()

    def close(self) -> None:
        self._draw("\n")

    def _draw(self, end: str = "") -> None:
        self._drawn = time.monotonic()
        if self._shown:
            bar = ("#" * (_WIDTH * self._done // self._total)).ljust(_WIDTH, ".")
            line = f"\r[{bar}] {self._done}/{self._total}, {self._failed} failed"
            if self._done:
                left = (self._drawn - self._started) * (self._total / self._done - 1)
                line += f", {left:.0f} s left"
            print(line.ljust(79), end=end, file=sys.stderr, flush=True)
