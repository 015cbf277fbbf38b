"""What the symbols in a user's expressions stand for."""

from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca

from .._pickling import Portable
from .aliases import Aliases
from .expressions import Lowering


class MovingKnot(NamedTuple):
    """The time of a hold's knot that stays at this fraction of its phase."""

    fraction: float


# An absolute time, "t0" or "tf", or a knot.
When = float | str | MovingKnot


class Sample(NamedTuple):
    """What a symbol from `at_t0`, `at_tf`, `at` or `moves` stands for: a variable at one time."""

    phase: str
    when: When
    variable: int

    def time(self, start: float, end: float) -> float:
        """In a phase with these ends."""
        if isinstance(self.when, MovingKnot):
            return start + self.when.fraction * (end - start)
        return {"t0": start, "tf": end}[self.when] if isinstance(self.when, str) else self.when


class Integral(NamedTuple):
    phase: str
    integrand: ca.SX


class Peak(NamedTuple):
    """The largest value of a scalar expression over a phase."""

    phase: str
    expression: ca.SX


Meaning = Sample | Integral | Peak


class Vocabulary(Portable):
    """The one thing that a statement shares with its frozen models.

    A solution has to read expressions that are made after the solve, such as a new integral. That
    is safe because entries are only ever added: no symbol changes its meaning.
    """

    def __init__(self) -> None:
        self.lower = Lowering()
        # By its key, each symbol that a phase has made, and what it stands for.
        self.placeholders: dict[int, tuple[ca.SX, Meaning]] = {}
        self._declared: list[ca.SX] = []

    def declare(self, symbols: Iterable[ca.SX]) -> None:
        """Notes variables, constants and times, which a pickled copy has to recognize."""
        self._declared += symbols

    def register(self, symbol: ca.SX, meaning: Meaning) -> None:
        self.placeholders[symbol.element_hash()] = (symbol, meaning)

    def meaning(self, key: int) -> Meaning | None:
        return self.placeholders.get(key, (None, None))[1]

    def _arrived(self, former: dict[int, int]) -> None:
        aliases = self.lower.aliases = self.lower.aliases or Aliases(self.placeholders)
        made = self.placeholders.values()
        for symbol in self._declared + [symbol for symbol, _ in made]:
            aliases.add(symbol, former[symbol.element_hash()], symbol)
        for address, (symbol, twin) in self.lower.twins.items():
            aliases.add(symbol, former[address], twin)
        # The name of an integral, or of a sample inside a phase, does not say which one it is.
        ends = [s for s, m in made if isinstance(m, Sample) and isinstance(m.when, str)]
        aliases.allow_names(self._declared + ends)
