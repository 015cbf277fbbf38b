"""Controls that are held between given times."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import ProblemError
from .expressions import brief, instants
from .limits import MOST_TIMES, check_size


class Hold(NamedTuple):
    """A control is a polynomial of this order between the knots, which exclude the ends."""

    knots: tuple[float, ...]
    # Whether the knots are fractions of the phase, and so move with its ends.
    relative: bool
    order: int
    # Of a chosen control: its value on each interval and, if the knots are only a guess at
    # switching times that are optimized, the least time between them.
    levels: tuple[float, ...] = ()
    dwell: float | None = None

    @classmethod
    def stated(cls, times: Any, order: Any, start: float | None, end: float | None) -> "Hold":
        """`start` and `end` are those of the phase, where they are plain numbers."""
        if (
            isinstance(order, bool)
            or not isinstance(order, int | np.integer)
            or order not in (0, 1)
        ):
            raise ProblemError(f"A hold's order is 0 (constant) or 1 (linear), not {brief(order)}.")
        given = instants(times, "The times of a hold", (start, end)).ravel()
        check_size(given[0] if given.size == 1 else given.size - 1, MOST_TIMES, "held intervals")
        if given.size == 1:
            if given[0] < 1 or given[0] != int(given[0]):
                raise ProblemError(
                    f"A hold needs a count of intervals or a list of times, not {brief(times)}."
                )
            fractions = np.arange(1, given[0]) / given[0]
            if start is None or end is None:
                return cls(tuple(fractions.tolist()), True, int(order))
            return cls(tuple((start + fractions * (end - start)).tolist()), False, int(order))
        if not given.size or (np.diff(given) <= 0).any():
            raise ProblemError(f"The times of a hold must increase, but are {brief(times)}.")
        margin = 1e-9 * (given[-1] - given[0]) + 4 * np.spacing(np.abs(given).max())
        for time, limit, name in ((given[0], start, "start"), (given[-1], end, "end")):
            if limit is not None and abs(time - limit) > margin:
                raise ProblemError(
                    f"The times of a hold include both ends of the phase, but they {name} at "
                    f"{time:.15g} and the phase at {limit:.15g}."
                )
        return cls(tuple(given[1:-1].tolist()), False, int(order))
