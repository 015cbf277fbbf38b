"""A model at its own points, and what is open to doubt in reading it."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from pyomo.dae import DerivativeVar

from ..layout import Family, TimeLayout, owned
from ..matching import undetermined
from ..tape import variables_in

# Members by their times.
Samples = dict[float, Any]


class Survey:
    """It goes by ids, which a clone of the model would not keep. So no grid holds on to it."""

    def __init__(self, model: Any, time: Any) -> None:
        self.model, self.time, self.points = model, time, list(time)
        # Points that were added after the set was built have missed the script's loops.
        self.original = [when for when in time.get_finite_elements() if when in time]
        self.layout = TimeLayout(model, time)
        self.states, self.rates = self._states_and_rates()
        # The families that were found to be fixed at all times, by name.
        self.fixed: set[str] = set()
        self.notes: dict[str, None] = {}

    def everywhere(self, members: Samples, holds: Callable[[Any], bool]) -> Samples:
        """The members of which it holds, if those are all, or all that the set was built with."""
        last = members.get(self.points[-1], members.get(self.original[-1]))
        if last is None or not (holds(last) or self.points[-1] != self.original[-1]):
            return {}
        found = {t: members[t] for t in self.points if t in members and holds(members[t])}
        return found if list(found) in (self.points, self.original) else {}

    def is_input(self, family: Family) -> bool:
        """Whether the equations leave it open, at one time and with the states given."""
        if family in self.rates:
            return False
        layout, when = self.layout, self.original[-1]
        unknown = {
            id(other.at[when])
            for other in layout.variables.values()
            if when in other.at and other.name not in self.fixed
            if other is family or other not in self.states
        }
        rows_there = [[key for key in row if key in unknown] for row in self._equations]
        return id(family.at[when]) in undetermined(rows_there, unknown)

    def note(self, note: str) -> None:
        self.notes[note] = None

    def note_samples(self, name: str, samples: Samples) -> None:
        first = next(iter(samples.values()))
        if any(sample != first for sample in samples.values()):
            self.note(samples_note(name, self.time))

    def note_left(self, name: str, how: str = "stated") -> None:
        self.note(
            f"{name} was {how} at each of the points of {self.time.name}, and is taken to hold at "
            "those only. To mean all times, say it in a rule."
        )

    def _states_and_rates(self) -> tuple[set[Family], set[Family]]:
        states, rates, place = set[Family](), set[Family](), self.layout.place
        for rate in owned(self.model, DerivativeVar):
            if rate.get_continuousset_list()[0] is self.time:
                state, order = rate.get_state_var(), len(rate.get_continuousset_list())
                # The first derivative is a state too if there is a second.
                lower = [other() for by, other in state._derivative.items() if len(by) < order]
                pairs = [(states, found) for found in (state, *lower) if found is not None]
                for found, component in (*pairs, (rates, rate)):
                    found.update(place[id(v)][0] for v in component.values() if id(v) in place)
        return states, rates

    @cached_property
    def _equations(self) -> list[list[int]]:
        """The variables of each equation at the last point."""
        rows = (family.at.get(self.original[-1]) for family in self.layout.rows.values())
        rows = (row for row in rows if row is not None and row.active and row.equality)
        return [list(variables_in(row.expr)) for row in rows]


def samples_note(name: str, time: Any) -> str:
    return (
        f"{name} is read as samples: each holds from the point of {time.name} before it to its "
        "own. To interpolate otherwise, use a rule."
    )


def following(samples: Samples, points: Sequence[float]) -> Iterator[tuple[float, Any]]:
    """Each point that has no sample, with the next sample in time."""
    times = sorted(samples)
    for when in points:
        if when not in samples:
            yield when, samples[times[min(bisect_left(times, when), len(times) - 1)]]


def mentions(expression: Any, keys: set[int] | None) -> bool:
    """Whether it holds one of these variables, or any, inside its Integrals too."""
    found = variables_in(expression, into_integrals=True)
    return bool(found) if keys is None else not keys.isdisjoint(found)
