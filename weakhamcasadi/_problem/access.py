"""What the rest of the library may ask of the user's objects.

Their attributes are private, so that users see only the API. Outside this package nothing reads
them but through these functions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca

from .._kernels import column
from .expressions import Lowering
from .phase import Phase
from .relations import Constraint, Row
from .statement import Statement
from .times import Free


class Dae(NamedTuple):
    """A phase's model as SX columns, under CasADi's integrator keys."""

    x: ca.SX
    u: ca.SX
    z: ca.SX
    t: ca.SX
    p: ca.SX
    ode: ca.SX
    alg: ca.SX


def dae_of(phase: Phase) -> Dae:
    return Dae(phase._x, phase._u, phase._z, phase._t, phase._p, phase._ode, phase._alg)


def rows_of(constraint: Constraint) -> list[Row]:
    return constraint._rows


def entry_count(constraint: Constraint) -> int:
    """A two-sided entry has two rows, and one with infinite bounds has none."""
    return constraint._size


def lowering_of(statement: Statement) -> Lowering:
    return statement._lower


def phases_of(statement: Statement) -> list[Phase]:
    return statement._phases


def sense_of(statement: Statement) -> float:
    """1 to minimize, -1 to maximize."""
    return statement._sense


def parameters_of(statement: Statement) -> ca.SX:
    return column(list(statement._parameters.values()))


def optimized_constants(statement: Statement) -> ca.SX:
    """The variables, and then the free times."""
    free = [time.symbol for time in statement._times if isinstance(time.value, Free)]
    return column([*(variable.symbol for variable in statement._variables.values()), *free])


@contextmanager
def values_restored(statement: Statement) -> Iterator[None]:
    """Undoes `set_value` and `set_initial`, of the statement and of its phases."""
    values = dict(statement._values)
    guesses = [dict(phase._guesses) for phase in statement._phases]
    try:
        yield
    finally:
        statement._values = values
        for phase, before in zip(statement._phases, guesses, strict=True):
            phase._guesses = before
