"""The frozen problem: plain SX, minimized, with every integral a running cost or a state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices, Mask
from .._kernels import column
from .branches import Branches
from .clock import Clock
from .expressions import keys
from .operations import is_smooth
from .relations import Constraint, Row
from .times import Time
from .vocabulary import Vocabulary


@dataclass(frozen=True, eq=False)
class Rows:
    """Constraints, stacked: g == 0 where `equality`, g <= 0 elsewhere."""

    stated: list[Row]
    owners: list[Constraint | None]

    def __len__(self) -> int:
        return len(self.stated)

    @cached_property
    def g(self) -> ca.SX:
        return column([row.g for row in self.stated])

    @cached_property
    def equality(self) -> Mask:
        return np.array([row.equality for row in self.stated], dtype=bool)

    def extended(self, rows: list[Row]) -> "Rows":
        return Rows(self.stated + rows, self.owners + [None] * len(rows))

    def where(self, wanted: Callable[[Constraint | None], bool]) -> "Rows":
        """The rows of the wanted owners."""
        kept = [k for k, owner in enumerate(self.owners) if wanted(owner)]
        return Rows([self.stated[k] for k in kept], [self.owners[k] for k in kept])


class HeldRow(NamedTuple):
    """A path constraint between two stations of a hold, or at one, as one of the model's rows."""

    place: int
    first: int
    last: int
    row: Row
    owner: Constraint | None


class Variable(NamedTuple):
    """A constant that is optimized."""

    symbol: ca.SX
    lower: float
    upper: float


class Declared(NamedTuple):
    """A phase's symbols, as the user sorted them."""

    # What a phase shares with its frozen models and its pickled copies.
    token: str
    x: ca.SX
    quad: ca.SX
    u: ca.SX
    z: ca.SX
    # [x, quad, u, z], and the same followed by t.
    variables: ca.SX
    with_time: ca.SX


class Stated(NamedTuple):
    """A phase before index reduction, flags and the relaxing of kinks, over the same x, u and t."""

    ode: ca.SX
    running: ca.SX
    rows: Rows


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """x' = ode, with cost rate `running`, under the path constraints `g`.

    `x` is the user's states, `quad`, the controls that are held or have a rate, then a state for
    each integral that is not a plain term of the objective. `u` is the controls, the algebraic
    variables, then a bound on each kink in a control. The expressions take their other kinks
    through the flags of `branches`.
    """

    name: str
    declared: Declared
    # The handles of the path constraints, also of those that have left no row.
    constraints: tuple[Constraint, ...]
    x: ca.SX
    u: ca.SX
    t: ca.SX
    ode: ca.SX
    running: ca.SX
    g: ca.SX
    rows: Rows
    branches: Branches
    stated: Stated
    state_names: list[str]
    control_names: list[str]
    # The constants that the expressions use, and their places among the model's.
    q: ca.SX
    q_index: Indices
    t0_index: int
    tf_index: int
    # The interior times that are sampled or are a hold's knots, and x at t0, each, and tf.
    stops: list[float]
    stations: list[ca.SX]
    # Where the stops move with the phase's ends, they are fractions of it, and these constants.
    stop_index: Indices
    # Rows of (station, state, constant): the state leaves the station with the constant's value.
    restarts: Indices
    held_rows: list[HeldRow]
    # The place in [x, u] of each symbol, by its key.
    columns: dict[int, int]
    # The rows a <= s and b <= s of each s that stands for max(a, b), where s may exceed both.
    doubtful_kinks: Indices
    # The model's. It relates `t`, `stops` and the constants that are times to the user's times.
    clock: Clock = Clock()
    # By its state, the values that each chosen control takes.
    chosen: dict[int, Floats] = field(default_factory=dict)
    # Whether the stops are switching times that are optimized. `stops` is then only their guess.
    free_stops: bool = False

    @property
    def nx(self) -> int:
        return len(self.state_names)

    @property
    def nu(self) -> int:
        return len(self.control_names)

    @cached_property
    def algebraic(self) -> Mask:
        """Which of u are algebraic variables."""
        return np.isin(keys(self.u), keys(self.declared.z))

    def is_timed_by(self, symbol: ca.SX) -> bool:
        """Whether the symbol acts as a duration, as T does in x' = T f and in x'' = T² f."""
        rates = self.stated.ode[: self.declared.x.numel(), 0]
        return bool(ca.depends_on(rates, symbol)) and all(
            rate.is_zero() or rate.is_symbolic()
            for rate in ca.vertsplit(ca.substitute(rates, symbol, 0))
        )

    @cached_property
    def duration_states(self) -> list[int]:
        """The states that never change and act as the duration."""
        steady = (k for k in range(self.declared.x.numel()) if self.stated.ode[k].is_zero())
        return [k for k in steady if self.is_timed_by(self.x[k])]

    def column_of(self, variable: int) -> int:
        """The place in [x, u] of one of the declared variables."""
        return self.columns[self.declared.variables[variable].element_hash()]

    def stop_times(self, start: float, end: float) -> list[float]:
        if not self.stop_index.size:
            return self.stops
        return [start + fraction * (end - start) for fraction in self.stops]


@dataclass(frozen=True, eq=False)
class Model:
    """Minimize `objective` plus the running costs, under `rows`; both are over the stations.

    `constants` holds first the known ones (parameters and given times), then the unknown.
    `sense` is -1 where the user maximizes, and has been multiplied in.
    """

    phases: list[PhaseModel]
    constants: ca.SX
    known_count: int
    objective: ca.SX
    rows: Rows
    sense: float
    # The parameters come first among the constants, in the order declared.
    parameter_count: int
    variables: dict[int, Variable]
    # The times at which phases start and end. Each may use those before it.
    times: tuple[Time, ...]
    # The handles of the constraints that belong to no phase.
    constraints: tuple[Constraint, ...]
    vocabulary: Vocabulary
    clock: Clock = Clock()

    @cached_property
    def may_rest_on_a_kink(self) -> bool:
        """Whether anything that is optimized has one, at the ends or on the way."""
        outputs = [self.objective, self.rows.g]
        for phase in self.phases:
            if not phase.branches.by_time_alone.all():
                return True
            if (phase.q_index >= self.known_count).any():
                outputs += [phase.ode, phase.running, phase.g]
        return not is_smooth(column(outputs))

    @cached_property
    def duration_constants(self) -> Indices:
        """The places of the optimized constants that act as a phase's duration."""
        found = {
            place
            for phase in self.phases
            for key, place in zip(keys(phase.q), phase.q_index.tolist(), strict=True)
            if key in self.variables and phase.is_timed_by(self.variables[key].symbol)
        }
        return np.array(sorted(found), dtype=int)

    @property
    def has_free_duration(self) -> bool:
        return bool(self.duration_constants.size) or any(
            max(phase.t0_index, phase.tf_index) >= self.known_count or phase.duration_states
            for phase in self.phases
        )

    @property
    def has_kinks(self) -> bool:
        """Whether the dynamics, a running cost or a path constraint has a kink or a step."""
        return any(len(phase.branches) or phase.branches.rough for phase in self.phases)

    @property
    def unknown_count(self) -> int:
        return int(self.constants.numel()) - self.known_count
