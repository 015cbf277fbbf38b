"""rockit's grid of equal control intervals, and the data that lives on it."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from rockit import FreeGrid

from ..._arrays import Floats
from ..._problem.access import rows_of
from ..._problem.expressions import Lowering
from ..._problem.relations import Constraint
from ..._problem.tables import piece_at

# By rockit's word for each placeholder that sums over the nodes: whether it takes the last one.
SUMS = {"sum_control": False, "sum_control_plus": True, "integral_control": False}


@dataclass(frozen=True, eq=False)
class Timing:
    """A stage's time, against the clock, which is the phase's own time.

    They are one and the same, unless nodes are used that move with a free or a parametric time.
    Then the clock runs from 0 to 1, so that the nodes stay put. On a FreeGrid, time is a state,
    and its rate a held control.
    """

    clock: ca.MX
    # Where the clock starts and how long it runs, as numbers or expressions.
    first: Any
    length: Any
    time: ca.MX
    # Of the time, by the clock.
    rate: Any = 1.0

    @classmethod
    def of(cls, stage: Any, t0: Any, duration: Any, is_sampled: bool) -> "Timing":
        clock = ca.MX.sym("fraction")
        if has_free_grid(stage):
            return cls(clock, 0.0, 1.0, ca.MX.sym("time"), ca.MX.sym("pace"))
        moves = isinstance(t0, ca.MX) or isinstance(duration, ca.MX)
        if moves and (is_sampled or uses_nodes(stage)):
            return cls(clock, 0.0, 1.0, t0 + duration * clock, duration)
        return cls(time := stage.t, t0, duration, time)

    @property
    def is_plain(self) -> bool:
        return self.time is self.clock

    def nodes(self, intervals: int) -> Floats:
        """On the clock."""
        return np.linspace(self.first, self.first + self.length, intervals + 1)

    def stepwise(self, columns: ca.MX, intervals: int) -> ca.MX:
        """The column of the interval that the clock is in."""
        clock, given = ca.SX.sym("clock"), ca.SX.sym("columns", *columns.shape)
        column = piece_at(clock, self.nodes(intervals)[:-1], given[:, :intervals].T)
        return ca.Function("stepwise", [clock, given], [column])(self.clock, columns)


def has_free_grid(stage: Any) -> bool:
    return isinstance(getattr(stage._method, "grid", None), FreeGrid)


def on_grid(declared: Any) -> list[ca.MX]:
    """Of a stage's parameters or variables, those with a value for each control interval."""
    return [*declared["control"], *declared["control+"]]


def is_functional(stage: Any, symbol: ca.MX) -> bool:
    """Whether it stands for an end value, a sum or an integral."""
    kinds = ("at_t0", "at_tf", "integral", *SUMS)
    return symbol in stage._placeholders and stage._placeholders[symbol][0] in kinds


def equates_on_nodes(stage: Any, relation: ca.MX) -> bool:
    """Held controls cannot keep an equality on states or time between the nodes as well."""
    if not (stage._method.hold and ca.depends_on(relation, ca.vertcat(stage.x, stage.z, stage.t))):
        return False
    return any(row.equality for row in rows_of(Constraint(relation, Lowering())))


def skips_an_end(arguments: dict[str, Any]) -> bool:
    """Of a constraint. rockit has no ends to skip on its other grids."""
    on_nodes = arguments["grid"] in ("control", "integrator")
    return on_nodes and not (arguments["include_first"] and arguments["include_last"])


def uses_nodes(stage: Any) -> bool:
    constraints = [entry for entries in stage._constraints.values() for entry in entries]
    return bool(
        on_grid(stage.parameters)
        or on_grid(stage.variables)
        or stage._offsets
        or any(placeholder[0] in SUMS for placeholder in stage._placeholders.values())
        or any(skips_an_end(arguments) for _, _, arguments in constraints)
        or any(equates_on_nodes(stage, ca.MX(relation)) for relation, _, _ in constraints)
    )


def shifts(stage: Any, expression: ca.MX) -> set[int]:
    """By how many intervals `next`, `prev` and `offset` reach out from a node."""
    found = set()
    for symbol in ca.symvar(expression):
        if symbol in stage._offsets:
            inner, offset = stage._offsets[symbol]
            found |= {offset + more for more in shifts(stage, ca.MX(inner)) | {0}}
    return found
