"""The frozen problem: plain SX, minimized, with every integral a running cost or a state."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from .._arrays import Indices, Mask
from .._kernels import column
from .branches import Branches
from .phase import Phase
from .relations import Constraint, Row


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


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """x' = ode, with cost rate `running`, under the path constraints `g`.

    `x` is the user's states, then `quad`, then one state for each integral that is not a plain
    term of the objective. `u` is the controls, then the algebraic variables. The expressions take
    their kinks through the flags of `branches`.
    """

    source: Phase
    x: ca.SX
    u: ca.SX
    t: ca.SX
    ode: ca.SX
    running: ca.SX
    g: ca.SX
    rows: Rows
    branches: Branches
    state_names: list[str]
    control_names: list[str]
    # The constants that the expressions use, and their places among the model's.
    q: ca.SX
    q_index: Indices
    t0_index: int
    tf_index: int
    # The interior times that the objective or a constraint samples, and x at t0, each, and tf.
    stops: list[float]
    stations: list[ca.SX]

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def nx(self) -> int:
        return len(self.state_names)

    @property
    def nu(self) -> int:
        return len(self.control_names)

    def column_of(self, variable: int) -> int:
        """The place in [x, u] of one of the source phase's variables."""
        stated = self.source._x.numel() + self.source._quad.numel()
        return variable if variable < stated else variable - stated + self.nx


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

    @property
    def unknown_count(self) -> int:
        return int(self.constants.numel()) - self.known_count
