"""What may change between solves without a rebuild, as it stood when one solve began."""

from typing import NamedTuple

import casadi as ca

from .._arrays import Floats
from .relations import Constraint


class Waypoints(NamedTuple):
    """The guess of one variable, at fractions of its phase."""

    fractions: Floats
    values: Floats


class StatedArc(NamedTuple):
    """From `Phase.set_arcs`. An infinite time is the phase's end."""

    # An active constraint, or the place of a singular control among the declared variables.
    what: Constraint | int
    start: float
    end: float


class Snapshot(NamedTuple):
    """The lists have an entry for each phase, and their dicts are by place in [x, u].

    Times are the model's, measured from its origin.
    """

    # Values of parameters, and guesses of variables and free times, by key.
    values: dict[int, float]
    guesses: list[dict[int, Waypoints | ca.SX]]
    nominals: list[dict[int, float]]
    # None where the arcs are to be detected.
    arcs: list[list[StatedArc] | None]
