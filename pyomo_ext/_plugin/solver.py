"""SolverFactory("weak_hamiltonian")."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core import Constraint, Suffix
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

import weakhamcasadi as wh
from weakhamcasadi._driver.request import positive
from weakhamcasadi._errors import Ending
from weakhamcasadi._numerics.interrupts import Interrupts

from .._load.answer import Answer, keep
from .._load.results import describe, publish
from .._model.checkpoint import Checkpoint, undone_on_error
from .._model.components import objective_of
from .._model.tape import evaluated
from .._request import Request, UnsolvedError, warn
from .._transform.checks import check_model, check_solvable, warn_of_missing_starts
from .._transform.grid import grids, in_use, undiscretized
from .._transform.ties import ties_held
from .durations import with_longer_durations
from .fixed import Discrete
from .meshes import on_fixed_mesh
from .options import ipopt_options, parsed
from .tolerance import to_tolerance

_NAME = "weak_hamiltonian"
_DEFAULT_TOL = 1e-8
# These concern the files of an executable, of which there are none.
_IGNORED = {"executable", "keepfiles", "logfile", "solnfile", "solver_io", "symbolic_solver_labels"}
_IGNORED |= {"report_timing", "validate", "warmstart", "suffixes", "export_defined_variables"}
_CONDITIONS = {
    Ending.INFEASIBLE: TerminationCondition.infeasible,
    Ending.UNBOUNDED: TerminationCondition.unbounded,
    Ending.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Ending.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Ending.OTHER: TerminationCondition.solverFailure,
}


@SolverFactory.register(_NAME, doc="Weak Hamiltonian finite elements, with no executable needed")
class WeakHamiltonianSolver:
    """Solves a transformed model on its mesh, or an undiscretized one to a tolerance."""

    name = _NAME

    def __init__(self, options: Mapping[str, Any] | None = None, **ignored: Any) -> None:
        _check_ignored(ignored)
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        self.options.update(parsed(options) if isinstance(options, str) else options)

    def version(self) -> tuple[int, ...]:
        try:
            parts = metadata.version("weakhamcasadi").split(".")
        except metadata.PackageNotFoundError:  # run from a checkout
            return (0, 0, 0)
        return tuple(int(part) for part in parts if part.isdigit())

    @ties_held()
    def solve(
        self,
        model: Any,
        *,
        tol: float | None = None,
        solver: str = "auto",
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        tee: bool = False,
        load_solutions: bool = True,
        **ignored: Any,
    ) -> SolverResults:
        """Solve the model and, unless that fails, leave the answer in it.

        tol: bounds the objective's relative error, for a model that was not transformed.
        solver: "auto", "ipopt" or "newton".
        options: IPOPT's options, on top of `self.options`.
        options_string: more of them, as "max_iter=100 tol=1e-6".
        timelimit: in seconds.
        """
        _check_ignored(ignored)
        check_model(model)
        check_solvable(model)
        if not isinstance(options, Mapping | None):
            raise wh.ProblemError(f"options must be a dict of IPOPT's options, not {options!r}.")
        given = ipopt_options(dict(self.options) | dict(options or {}) | parsed(options_string))
        request = Request(solver, given, given.pop("max_iter", None), timelimit, tee)
        tol = _tolerance(model, tol)
        results = SolverResults()
        results.problem.name, results.solver.name = model.name, _NAME
        try:
            with undone_on_error(model) as before, Interrupts().caught():
                StaleFlagManager.mark_all_as_stale()
                answer = with_longer_durations(model, lambda: _solved(model, tol, request), request)
                suffixes = _suffix_values(model, answer, request)
        except UnsolvedError as failure:
            broken = failure.ending is Ending.OTHER
            status = SolverStatus.error if broken else SolverStatus.warning
            warn(f"The solve failed, and the model is unchanged: {failure}.")
            return _reported(results, status, _CONDITIONS[failure.ending], str(failure), request)
        request.log(f"{answer.message}; objective {evaluated(objective_of(model)[0].expr):.12g}")
        keep(model, answer)
        describe(model, results)
        publish(model, results, suffixes, is_optimal=answer.doubt is None, load=load_solutions)
        if not load_solutions:
            before.restore_values()
        if answer.doubt is None:
            condition = TerminationCondition.optimal
            return _reported(results, SolverStatus.ok, condition, answer.message, request)
        lead = "The solution is inaccurate" if tol is None else "The tolerance is not known to hold"
        warn(f"{lead}: {answer.doubt}.", wh.AccuracyWarning)
        condition = TerminationCondition.feasible
        return _reported(results, SolverStatus.warning, condition, answer.doubt, request)


def _solved(model: Any, tol: float | None, request: Request) -> Answer:
    if tol is not None:
        return to_tolerance(model, tol, request)
    answer = on_fixed_mesh(model, request)
    warn_of_missing_starts(model)
    return answer


def _check_ignored(keywords: Mapping[str, Any]) -> None:
    if unknown := keywords.keys() - _IGNORED:
        raise wh.ProblemError(
            f"{min(unknown)}= is no argument of this solver. IPOPT's options go in options=, "
            "and nfe and ncp to the transformation."
        )


def _tolerance(model: Any, tol: Any) -> float | None:
    """The tolerance to solve to, or None for the model's own mesh."""
    meshes, left = grids(model), in_use(model, undiscretized(model))
    chosen = [grid.time.name for grid in meshes if grid.tol is None]
    if chosen and left:
        raise wh.ProblemError(
            f"{chosen[0]} is transformed, but {left[0].name} is not. Transform both, or neither."
        )
    if tol is None:
        return _DEFAULT_TOL if left else meshes[0].tol if meshes and not chosen else None
    if chosen or not (meshes or left):
        reason = f"{chosen[0]} has one already" if chosen else "no ContinuousSet is left to mesh"
        raise wh.ProblemError(
            f"tol= chooses the mesh, but {reason}. "
            "Drop the transformation, or give IPOPT's own tolerance as options={'tol': ...}."
        )
    return positive(tol, "tol", below=1)


@ties_held()
def complete_duals(model: Any, answer: Answer, request: Request) -> None:
    """After a solve to a tolerance, by a solve of the rows on its final mesh, whose they are."""
    if answer.solution is not None and answer.solution.relaxed_objective is not None:
        warn("The dual Suffixes are left empty, since the model has discrete variables.")
        return
    if answer.solution is not None:
        solved, program = Checkpoint(model), Discrete(model)
        try:
            answer.duals, answer.reduced_costs = program.duals(program.solve(request))
        except UnsolvedError as failure:
            warn(f"The duals are left empty: on the final mesh, {failure}.")
        solved.restore_values()


def _suffix_values(model: Any, answer: Answer, request: Request) -> dict[str, list[Any]]:
    """What the ipopt executable would put into each Suffix that the model imports."""
    suffixes = (model.component(name) for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"))
    wanted = [
        suffix.local_name
        for suffix in suffixes
        if isinstance(suffix, Suffix) and suffix.import_enabled()
    ]
    if wanted:
        complete_duals(model, answer, request)
    sense = objective_of(model)[1]
    bounds = [pair for pair in answer.reduced_costs.values() if pair[0].is_variable_type()]
    found = (
        {
            "dual": [pair for pair in answer.duals.values() if pair[0].ctype is Constraint],
            "ipopt_zL_out": [(v, z * (sense * z > 0)) for v, z in bounds if v.lb is not None],
            "ipopt_zU_out": [(v, z * (sense * z < 0)) for v, z in bounds if v.ub is not None],
        }
        if wanted
        else {}
    )
    return {name: found[name] for name in wanted}


def _reported(results: Any, status: Any, condition: Any, message: str, request: Request) -> Any:
    results.solver.status, results.solver.termination_condition = status, condition
    results.solver.message, results.solver.time = message, request.seconds
    results.solver.error_rc = 0
    return results
