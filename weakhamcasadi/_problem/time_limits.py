"""Path inequalities on time itself, such as t <= 2, which are limits on an end of the phase."""

import casadi as ca

from .._errors import ProblemError
from .expressions import symbols_in
from .model import Rows
from .operations import is_smooth
from .phase import Phase
from .relations import Row
from .times import time_rounding


def without_time_limits(rows: Rows, phase: Phase, known: set[int]) -> tuple[Rows, list[Row]]:
    """The other rows, and those on the phase's ends. `known` has the constants that are given."""
    kept, on_ends, time = [], [], phase._t.element_hash()
    for k, (row, owner) in enumerate(zip(rows.stated, rows.owners, strict=True)):
        used = symbols_in(row.g).keys()
        if time in used and used <= known | {time} and not (owner and owner._soft):
            on_ends += _on_an_end(row, phase, known)
        else:
            kept.append(k)
    if len(kept) == len(rows):
        return rows, []
    return Rows([rows.stated[k] for k in kept], [rows.owners[k] for k in kept]), on_ends


def _on_an_end(row: Row, phase: Phase, known: set[int]) -> list[Row]:
    """What is linear in time is greatest at an end. A fixed end that meets it needs no row."""
    slope = ca.jacobian(row.g, phase._t)
    if not row.equality and slope.is_constant() and is_smooth(row.g):
        name, end = ("tf", phase._end) if float(slope) > 0 else ("t0", phase._start)
        if end.symbol.element_hash() not in known:
            g = ca.substitute(row.g, phase._t, end.symbol)
            return [Row(g, False, label=f"{row} at {phase.name}.{name}")]
        if end.fixed is not None and len(symbols_in(row.g)) == 1:
            excess = float(ca.evalf(ca.substitute(row.g, phase._t, ca.SX(end.fixed))))
            if excess <= abs(float(slope)) * time_rounding([end.fixed]):
                return []
            raise ProblemError(
                f"The constraint {row} is broken in phase {phase.name!r}, whose {name} is fixed at "
                f"{end.fixed:.15g}. To have it optimized, give {name}=wh.Free(guess)."
            )
    raise ProblemError(
        f"The constraint {row} limits time alone. Pass a limit on phase.t0 or phase.tf to "
        "ocp.subject_to, or give bounds to wh.Free."
    )
