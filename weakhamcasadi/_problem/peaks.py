"""The largest value of an expression over a phase, as a constant that bounds it along the path.

    peak(e)   is   a constant p, with e(t) <= p at all times.

The two agree only where the problem presses p down. So the objective and every constraint must not
fall as p rises. Constant slopes are checked in the statement, and all others on the solution.
"""

import casadi as ca

from .._errors import ProblemError
from .expressions import symbols_in
from .model import Rows
from .relations import Row
from .vocabulary import Peak, Vocabulary


def peaks_in(vocabulary: Vocabulary, expression: ca.SX) -> dict[int, tuple[ca.SX, Peak]]:
    """By key, the symbol and the meaning of each."""
    meanings = ((key, s, vocabulary.meaning(key)) for key, s in symbols_in(expression).items())
    return {key: (s, meaning) for key, s, meaning in meanings if isinstance(meaning, Peak)}


def bounding_row(symbol: ca.SX, peak: Peak) -> Row:
    return Row(peak.expression - symbol, False, label=(peak.expression, symbol))


def pressed_down(peaks: list[ca.SX], objective: ca.SX, rows: Rows) -> Rows:
    """The rows, once it is checked that no constant slope pushes one of the peaks upward.

    A peak that has one limit and no price could lie anywhere below that limit. It is put on it,
    which allows the same paths and makes the constant unique.
    """
    stated = list(rows.stated)
    for peak in peaks:
        key = peak.element_hash()
        if _is_negative(ca.jacobian(objective, peak)):
            raise pushed_upward(peak, "The objective")
        places = [k for k, row in enumerate(rows.stated) if key in symbols_in(row.g)]
        for k in places:
            row, slope = rows.stated[k], ca.jacobian(rows.stated[k].g, peak)
            if row.equality or _is_negative(slope):
                raise pushed_upward(peak, f"The constraint {row}")
            is_only_use = len(places) == 1 and key not in symbols_in(objective)
            if is_only_use and slope.is_constant() and float(slope) > 0:
                stated[k] = row._replace(equality=True, label=str(row))
    return Rows(stated, rows.owners)


def pushed_upward(symbol: ca.SX, culprit: str) -> ProblemError:
    return ProblemError(
        f"{culprit} would push {symbol.name()} upward. A peak can only be minimized or bounded "
        "above, since it is solved for as a bound on the expression, which nothing makes the "
        "expression reach. To raise the least value of e, lower peak(-e). To raise its largest, "
        "split the phase at a free time and raise e there."
    )


def _is_negative(slope: ca.SX) -> bool:
    return bool(slope.is_constant() and float(slope) < 0)
