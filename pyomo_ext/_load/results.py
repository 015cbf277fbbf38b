"""Hands an answer over as Pyomo's own solvers do: through the results and `model.solutions`."""

from typing import Any

from pyomo.core import Constraint, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverStatus

from .._model.components import objective_of
from .._model.layout import VARIABLES
from .._model.tape import evaluated


def describe(model: Any, results: Any) -> None:
    objective, sense = objective_of(model)
    problem, rows = results.problem, model.component_data_objects(Constraint, active=True)
    problem.number_of_objectives = 1
    problem.number_of_constraints = sum(1 for _ in rows)
    problem.number_of_variables = len(_solved_for(model))
    problem.sense = minimize if sense > 0 else maximize
    setattr(problem, "upper_bound" if sense > 0 else "lower_bound", evaluated(objective.expr))


def publish(
    model: Any, results: Any, suffixes: dict[str, list[Any]], *, is_optimal: bool, load: bool
) -> None:
    """Puts the model's values into the results. `load` moves them on into `model.solutions`."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible

    def entry(member: Any) -> dict[str, float]:
        # Names take long to make, and nobody reads those of a solution that is loaded at once.
        label = symbols.getSymbol(member, lambda named: str(id(named)) if load else named.name)
        table = solution.constraint if member.ctype is Constraint else solution.variable
        return table.setdefault(label, {})

    for variable in _solved_for(model):
        entry(variable)["Value"] = variable.value
    for name, values in suffixes.items():
        for member, found in values:
            if name == "dual":
                entry(member)["Dual"] = found
            else:
                entry(member).update({"Value": member.value, name: found})
    results.solution.insert(solution)
    results._smap = symbols
    if load:
        if not hasattr(model, "solutions"):  # a Block
            model.solutions = ModelSolutions(model)
        results.solver.status = SolverStatus.ok
        model.solutions.load_from(results)
        results.solution.clear()


def _solved_for(model: Any) -> list[Any]:
    """The variables that got a value since all were marked stale, on whichever Block."""
    variables = model.model().component_data_objects(VARIABLES)
    return [v for v in variables if not (v.fixed or v.stale or v.value is None)]
