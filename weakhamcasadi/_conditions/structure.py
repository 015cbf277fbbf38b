"""The sequence of arcs: which equations hold on each segment, and what happens between them."""

from dataclasses import dataclass
from functools import cached_property

from .._problem.model import Model


@dataclass(frozen=True)
class Arc:
    """The path inequalities that hold as equalities, and the controls that are singular."""

    active: frozenset[int] = frozenset()
    singular: frozenset[int] = frozenset()
    # The model's branch flags; None lets each point take its own branches.
    branches: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Junction:
    """The end of one segment and the start of the next."""

    # At a known time; otherwise the time is an unknown.
    fixed: bool = False
    # Which of the phase's sampled times this is.
    stop: int | None = None
    # The state constraint that is touched here.
    touch: int | None = None
    # The branch whose switching function is zero here, at an unknown time.
    branch: int | None = None
    # The control jumps from one well of H to another, where the two are equally deep.
    jump: bool = False


@dataclass(frozen=True)
class Sequence:
    """The arcs of one phase, with a junction between each two."""

    arcs: tuple[Arc, ...]
    junctions: tuple[Junction, ...]
    # State constraints that the end conditions put on their limit and that leave it tangentially,
    # as (row, 0 for the start or 1 for the end).
    grazing: frozenset[tuple[int, int]] = frozenset()

    @cached_property
    def active(self) -> frozenset[int]:
        return frozenset().union(*(arc.active for arc in self.arcs))

    @cached_property
    def singular(self) -> frozenset[int]:
        return frozenset().union(*(arc.singular for arc in self.arcs))


@dataclass(frozen=True)
class Structure:
    """The arcs of all phases, and the active end inequalities.

    Where `ends` is None, nothing is known to be active: every inequality has a slack variable.
    """

    sequences: tuple[Sequence, ...]
    ends: frozenset[int] | None

    @property
    def slack(self) -> bool:
        return self.ends is None

    @classmethod
    def in_slack_form(cls, model: Model) -> "Structure":
        sequences = []
        for phase in model.phases:
            stops = tuple(Junction(fixed=True, stop=k) for k in range(len(phase.stops)))
            sequences.append(Sequence((Arc(),) * (len(stops) + 1), stops))
        return cls(tuple(sequences), None)
