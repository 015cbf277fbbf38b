"""The constraints of a rockit stage: at all times, at single times, or on its nodes."""

from typing import Any

import casadi as ca

from ..._errors import ProblemError
from ..._kernels import column
from ..._problem.access import rows_of
from ..._problem.expressions import Lowering, keys, symbols_in
from ..._problem.relations import Constraint, Row, bounded
from .grid import equates_on_nodes, shifts, skips_an_end
from .symbols import Symbols

# What a relation between fixed times may miss by, as 3 · 0.1 <= 0.3 does.
_ROUNDING = 1e-12


def constrain(symbols: Symbols, stage: Any, relation: Any, arguments: dict[str, Any]) -> None:
    """Of rockit's arguments, `scale`, `refine` and the groupings only tune its own NLP."""
    relation, problem = ca.MX(relation), symbols.problem
    nodes, steps, at_all_times = _where(symbols, stage, relation, arguments)
    if at_all_times and stage.nx and equates_on_nodes(stage, relation):
        for row, g in _rows(relation):
            if row.equality and symbols.varies(stage, g):
                every = range(stage._method.N * steps + 1)
                problem.subject_to(_relation(row, symbols.at_nodes(stage, g, every, steps)))
            else:
                constrain(symbols, stage, g == 0 if row.equality else g <= 0, arguments)
        return
    if nodes:
        for row, g in _rows(relation):
            if symbols.varies(stage, g):
                problem.subject_to(_relation(row, symbols.at_nodes(stage, g, nodes, steps)))
            elif not at_all_times:
                _add_row(symbols, stage, row, g)
    if not at_all_times:
        return
    if any(symbols(stage, s).is_constant() for s in ca.symvar(relation)):
        # With a number in place of a fixed time, CasADi would fold a link of the chain.
        for row, g in _rows(relation):
            _add_row(symbols, stage, row, g)
    elif symbols.varies(stage, relation):
        symbols.phase(stage).subject_to(symbols.at_all_times(stage, relation))
    else:
        problem.subject_to(symbols(stage, relation))


def _where(
    symbols: Symbols, stage: Any, relation: ca.MX, arguments: dict[str, Any]
) -> tuple[range, int, bool]:
    """The nodes, how many of them a control interval has, and whether it holds throughout."""
    reach = shifts(stage, relation)
    if not (reach or symbols.varies(stage, relation)):
        return range(0), 1, True
    method = stage._method
    steps = method.M if arguments["grid"] == "integrator" else 1
    last = method.N * steps
    # A single time means nothing to a control that is not held.
    is_free = not method.hold and stage.nu and ca.depends_on(relation, stage.u)
    if reach or (skips_an_end(arguments) and not is_free):
        first = max(not arguments["include_first"], -min(reach, default=0) * steps)
        # rockit leaves out the last node for any shift, even one that looks back.
        short = max(not arguments["include_last"], bool(reach), max(reach, default=0) * steps)
        return range(first, last + 1 - short), steps, False
    if symbols.has_last_node(stage, relation) and arguments["include_last"] and not is_free:
        return range(last, last + 1), steps, True
    return range(0), steps, True


def _rows(relation: ca.MX) -> list[tuple[Row, ca.MX]]:
    """Each row, with its g in rockit's symbols."""
    lower, found = Lowering(), []
    twins = [(symbol, lower(symbol, "")) for symbol in ca.symvar(relation)]
    for row in rows_of(Constraint(relation, lower)):
        used = symbols_in(row.g).keys()
        inputs = [pair for pair in twins if not used.isdisjoint(keys(pair[1]))]
        function = ca.Function("row", [column([ca.vec(twin) for _, twin in inputs])], [row.g])
        found.append((row, function(ca.veccat(ca.MX(0, 1), *(symbol for symbol, _ in inputs)))))
    return found


def _add_row(symbols: Symbols, stage: Any, row: Row, g: ca.MX) -> None:
    if symbols.varies(stage, g):
        symbols.phase(stage).subject_to(_relation(row, symbols.at_all_times(stage, g)))
    elif ca.symvar(ours := symbols(stage, g)):
        symbols.problem.subject_to(_relation(row, ours))
    elif (abs if row.equality else float)(float(ca.evalf(ours))) > _ROUNDING:
        raise ProblemError(f"The constraint {row} is broken, and all that it holds is fixed.")


def _relation(row: Row, g: ca.MX) -> Any:
    return bounded(0 if row.equality else -ca.inf, g, 0)
