"""The same solver under `pyomo.contrib.solver`, whose factory knows it as "weak_hamiltonian"."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue, PositiveFloat
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core import Constraint, minimize
from pyomo.opt import TerminationCondition as Older

from .._load.answer import Answer, kept
from .._model.checkpoint import Checkpoint
from .._request import Request
from .solver import WeakHamiltonianSolver, complete_duals

_CONDITIONS = {
    Older.optimal: TerminationCondition.convergenceCriteriaSatisfied,
    Older.feasible: TerminationCondition.unknown,
    Older.infeasible: TerminationCondition.locallyInfeasible,
    Older.unbounded: TerminationCondition.unbounded,
    Older.maxIterations: TerminationCondition.iterationLimit,
    Older.maxTimeLimit: TerminationCondition.maxTimeLimit,
    Older.solverFailure: TerminationCondition.error,
}
_STATUSES = {Older.optimal: SolutionStatus.optimal, Older.feasible: SolutionStatus.feasible}


class _Loader(SolutionLoader):
    def __init__(self, model: Any, values: Any, answer: Answer) -> None:
        self._pyomo_model, self._values, self._answer = model, values, answer

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return ComponentMap(_chosen(self._values.items(), vars_to_load))

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        rows = (pair for pair in self._with_duals().duals.values() if pair[0].ctype is Constraint)
        return dict(_chosen(rows, cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        costs = self._with_duals().reduced_costs.values()
        return ComponentMap(_chosen((p for p in costs if p[0].is_variable_type()), vars_to_load))

    def _with_duals(self) -> Answer:
        if not self._answer.duals:
            before = Checkpoint(self._pyomo_model)
            self.load_vars()
            complete_duals(self._pyomo_model, self._answer, Request())
            before.restore_values()
        return self._answer


def _chosen(pairs: Any, wanted: Sequence[Any] | None) -> list[tuple[Any, float]]:
    keys = None if wanted is None else set(map(id, wanted))
    return [(member, found) for member, found in pairs if keys is None or id(member) in keys]


@SolverFactory.register(
    "weak_hamiltonian", legacy_name="weak_hamiltonian_v2", doc="Weak Hamiltonian finite elements"
)
class NewerInterface(SolverBase):
    """Takes `tol` beside the usual settings. IPOPT's options are the `solver_options`."""

    CONFIG = SolverConfig()
    CONFIG.declare("tol", ConfigValue(None, PositiveFloat, "For a model that was not transformed"))

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return WeakHamiltonianSolver().version()

    def solve(self, model: Any, **settings: Any) -> Any:
        config = self.config(value=settings, preserve_implicit=True)
        with (
            TeeStream(*config.tee) as log,
            capture_output(log.STDOUT) if config.tee else nullcontext(),
        ):
            older = WeakHamiltonianSolver().solve(
                model,
                tol=config.tol,
                options=config.solver_options.value(),
                timelimit=config.time_limit,
                tee=bool(config.tee),
                load_solutions=False,
            )
        condition, results = older.solver.termination_condition, Results()
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.timing_info.wall_time = config, older.solver.time
        results.termination_condition = _CONDITIONS[condition]
        results.solution_status = _STATUSES.get(condition, SolutionStatus.noSolution)
        results.extra_info.message = older.solver.message
        if config.raise_exception_on_nonoptimal_result and condition != Older.optimal:
            raise NoOptimalSolutionError
        if condition not in _STATUSES or (answer := kept(model)) is None:
            if config.load_solutions:
                raise NoSolutionError
            results.solution_loader = NoSolutionSolutionLoader(model, older.solver.message)
            return results
        problem, members = older.problem, older._smap.bySymbol
        is_least = problem.sense == minimize
        results.incumbent_objective = problem.upper_bound if is_least else problem.lower_bound
        found = older.solution(0).variable.items()
        values = ComponentMap((members[label], entry["Value"]) for label, entry in found)
        results.solution_loader = _Loader(model, values, answer)
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results
