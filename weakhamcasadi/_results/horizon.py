"""Which phase a time is read in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._problem.clock import digits_for
from .._problem.expressions import brief, instants, numbers
from .._problem.limits import MOST_READINGS, check_size

# A time this close to a phase's end, as a share of the horizon, is at that end.
_ROUNDING = 1e-9


class Horizon(NamedTuple):
    """The phases' names, and their starts and ends as (phases, 2)."""

    names: list[str]
    spans: Floats
    # Whether the last phase goes on beyond its span, for ever.
    endless: bool = False

    def place(self, name: Any) -> int:
        if not (isinstance(name, str) and name in self.names):
            raise ValueError(
                f"{brief(name)} is not a phase of this solution, which has {self.names}."
            )
        return self.names.index(name)

    def over_time(
        self,
        read: Callable[[int, Floats], Floats],
        count: int,
        t: Any,
        phase: int | None,
        side: str,
        only: int | None = None,
    ) -> Floats:
        """`count` rows, each of the shape of `t`. With `only`, they are NaN outside that phase.

        `read` takes a phase and some times in it, and gives a row for each time.
        """
        if side not in ("left", "right"):
            raise ValueError(f"side is 'left' or 'right', not {side!r}.")
        is_numeric = self.endless and np.asarray(t).dtype.kind == "f"
        known = self.spans.ravel().tolist()
        times = (
            numbers(t, "The time", infinite=True) if is_numeric else instants(t, "The time", known)
        )
        check_size(times.size, MOST_READINGS, "times in one reading")
        flat, result = times.ravel(), np.full((times.size, count), np.nan)
        owners = self.owners(flat, phase, side, only)
        with np.errstate(all="ignore"):
            for k in np.unique(owners).tolist():
                if only in (None, k):
                    result[owners == k] = read(k, flat[owners == k])
        return result.T.reshape(count, *times.shape)

    def covering(self, times: Floats, phase: int | None = None) -> Mask:
        """Whether each phase holds each time. Some phase, or else the given one, must."""
        starts, ends = self._limits
        inside: Mask = (times >= starts - self._margin) & (times <= ends + self._margin)
        if phase is not None:
            inside[np.arange(len(inside)) != phase] = False
        if not (covered := inside.any(axis=0)).all():
            spans = self.spans if phase is None else self.spans[[phase]]
            where = "the horizon" if phase is None else f"phase {self.names[phase]!r}"
            n = digits_for(spans.min(), spans.max(), 10)
            covers = ", ".join(f"{start:.{n}g} to {end:.{n}g}" for start, end in spans)
            raise ValueError(f"The time {times[~covered][0]:.{n}g} is outside {where}: {covers}.")
        return inside

    @property
    def _limits(self) -> Floats:
        """The starts and the ends, as columns."""
        spans = self.spans.copy()
        spans[-1, 1] = np.inf if self.endless else spans[-1, 1]
        return spans.T[:, :, None]

    @property
    def _margin(self) -> float:
        return float(_ROUNDING * np.ptp(self.spans) + 4 * np.spacing(np.abs(self.spans).max()))

    def owners(self, times: Floats, phase: int | None, side: str, preferred: int | None) -> Indices:
        """The phase that each time is read in."""
        inside, margin = self.covering(times, phase), self._margin
        if preferred is not None:
            return np.where(inside[preferred], preferred, inside.argmax(axis=0))
        starts, ends = self._limits
        overlap = np.triu(np.minimum(ends, ends.T) - np.maximum(starts, starts.T) > margin, 1)
        for a, b in np.argwhere(overlap).tolist():
            if (both := inside[a] & inside[b]).any():
                raise ValueError(
                    f"The time {times[both][0]:.12g} is in both phase {self.names[a]!r} and phase "
                    f"{self.names[b]!r}. Choose one with phase=."
                )
        onward = times < ends - margin if side == "right" else times > starts + margin
        rank = inside * (1 + 2 * onward + (ends - starts > margin))
        return rank.argmax(axis=0)
