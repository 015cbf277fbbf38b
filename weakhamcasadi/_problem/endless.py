"""A last phase without an end, as a finite one whose end cost stands for the rest."""

import math
from collections.abc import Callable

import casadi as ca

from .._errors import ProblemError
from .._kernels import column
from .copies import copied
from .expressions import symbols_in
from .phase import Phase
from .statement import Statement
from .times import Time
from .vocabulary import Sample


def is_endless(statement: Statement) -> bool:
    return bool(statement._phases) and statement._phases[-1]._end.is_infinite


def check_endless(statement: Statement) -> None:
    """Refuses what has no meaning at infinity, or would never settle."""
    phase = statement._phases[-1]
    has = {"a hold": phase._holds, "a choice": phase._choices, "'quad'": phase._quad.numel()}
    for what in filter(has.get, has):
        raise ProblemError(
            f"Phase {phase.name!r} has no end, so it cannot have {what}. Put that in an earlier "
            "phase, and give the cost by phase.integral."
        )
    for key, symbol in _at_single_times(statement).items():
        meaning = statement._vocabulary.meaning(key)
        is_at_end = isinstance(meaning, Sample) and meaning[:2] == (phase.name, "tf")
        if is_at_end or key == phase._end.symbol.element_hash():
            raise ProblemError(
                f"The problem uses {symbol.name()!r}, but phase {phase.name!r} has no end. Leave "
                "that out: the steady state is found, and sol.value(x, np.inf) reads it."
            )


def latest_sample(statement: Statement) -> float:
    """The last time of `at` that the problem uses in its last phase."""
    name = statement._phases[-1].name
    meanings = map(statement._vocabulary.meaning, _at_single_times(statement))
    times = [m.when for m in meanings if isinstance(m, Sample) and m.phase == name]
    return max((when for when in times if isinstance(when, float)), default=-math.inf)


def truncated(
    statement: Statement,
    duration: float,
    end_cost: Callable[[Callable[[ca.SX], ca.SX], ca.SX], ca.SX] | None = None,
) -> Statement:
    """`end_cost` is minimized. It is given a function that takes symbols at the end, and tf."""
    twin = copied(statement)
    phase: Phase = twin._phases[-1]
    end = Time(phase._end.symbol, duration, phase._start)
    twin._times = [end if time is phase._end else time for time in twin._times]
    phase._end = end
    if end_cost is not None:
        cost = end_cost(lambda states: twin._lower(phase.at_tf(states), "The end"), end.symbol)
        twin._objective = twin._objective + twin._sense * cost
    return twin


def _at_single_times(statement: Statement) -> dict[int, ca.SX]:
    rows = [row.g for constraint in statement._constraints for row in constraint._rows]
    return symbols_in(column([statement._objective, *rows]))
