"""The faults of a statement as a whole, which show only when it is frozen, and their remedies."""

import casadi as ca
import numpy as np

from .._errors import ProblemError
from .._kernels import column, dependence
from .expressions import keys, names, symbols_in
from .layout import Layout
from .model import Rows
from .phase import Phase
from .statement import Statement
from .vocabulary import Integral, Peak


def check_phases(statement: Statement) -> None:
    if not statement._phases:
        raise ProblemError("The problem has no phase. Add one with ocp.phase(dae, t0=, tf=).")
    for phase in statement._phases:
        if phase._end.is_infinite:
            raise ProblemError(
                f"Phase {phase.name!r} has no end, so its equations are known only once its steady "
                "state is. Only solve() and sweep() take it."
            )
        if phase._choices:
            raise ProblemError(
                f"Phase {phase.name!r} has a choice, so it is not one system of equations but "
                "one for each sequence. Only solve() and sweep() take it."
            )


def check_controls(layout: Layout, dynamics: ca.SX, rows: Rows) -> None:
    used = symbols_in(dynamics)
    idle = [k for k, key in enumerate(keys(layout.u)) if key not in used]
    if idle:
        uses = dependence(rows.g, column([layout.u, layout.x]))
        binding = uses[rows.equality | (uses.sum(axis=1) > 1)].any(axis=0)
        for k in np.array(idle)[~binding[idle]].tolist():
            raise ProblemError(
                f"Nothing determines {names(layout.u)[k]!r} in phase {layout.phase.name!r}: it "
                "enters no equation and no cost. Use it, or leave it out of the phase."
            )


def check_unknowns_in(rows: Rows, given: set[int]) -> None:
    for row in rows.stated:
        sides = row.label if isinstance(row.label, tuple) else ()
        if any(side.is_constant() and not side.is_regular() for side in sides):
            raise ProblemError(f"No finite value meets the constraint {row}.")
        if symbols_in(row.g).keys() <= given:
            raise ProblemError(
                f"The constraint {row} holds nothing that can be optimized. If it was "
                "two-sided, CasADi may have folded one side: write wh.bounded(lower, e, upper)."
            )


def advice(statement: Statement, key: int, symbol: ca.SX, inside: Phase | None) -> str:
    """What is wrong with a symbol that is out of place, and where it belongs."""
    name = repr(symbol.name())
    if isinstance(meaning := statement._vocabulary.meaning(key), Peak):
        return (
            f"{name}, a peak, in an expression for all times. Declare an ocp.variable, bound "
            "the peak by it in ocp.subject_to, and use the variable here."
        )
    if meaning:
        integral = isinstance(meaning, Integral)
        return (
            f"{name}, {'an integral' if integral else 'a value at one time'}, in an expression "
            "for all times. Pass the relation to ocp.subject_to, or declare an ocp.variable, "
            "equate the two there, and use the variable here."
        )
    if any(key == rate.element_hash() for p in statement._phases for rate in p._rates.values()):
        return f"{name}, a control's rate, outside its phase's integrals and path constraints."
    owner = next((p for p in statement._phases if key in keys(p._with_time)), None)
    if owner is not None and inside is None:
        return (
            f"{name}, which varies with time. Take it at a time with phase.at_t0, at_tf or "
            "at, integrate it with phase.integral, or pass the relation to phase.subject_to."
        )
    if owner is not None:
        return f"{name}, which belongs to phase {owner.name!r}. List it in this phase too."
    return (
        f"the undeclared symbol {name}. List a control under 'u' and time under 't'; declare "
        "data with ocp.parameter and an optimized constant with ocp.variable."
    )
