"""IPOPT, fed with derivatives assembled from the kernels, so that CasADi differentiates nothing."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._errors import ProblemError
from .monitor import Monitor

_SOLVED = (
    "Solve_Succeeded",
    "Solved_To_Acceptable_Level",
    "Feasible_Point_Found",
    "Search_Direction_Becomes_Too_Small",
)
_ALWAYS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,
    # With its weighted matching, MUMPS takes minutes to factor a fit of constants to 600 samples.
    "mumps_permuting_scaling": 0,
}
_CAUSES = {
    "Infeasible_Problem_Detected": "the constraints appear to be infeasible",
    "Restoration_Failed": "no feasible point was found",
    "Diverging_Iterates": "the iterates ran away, so the problem may be unbounded",
    "Not_Enough_Degrees_Of_Freedom": "there are more equalities than unknowns on this mesh",
    "Invalid_Number_Detected": "the model or a derivative of it is not finite",
    "Maximum_Iterations_Exceeded": "IPOPT did not converge",
}


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize f subject to row_lower <= g <= 0 and lower <= z <= upper."""

    z: ca.MX
    f: ca.MX
    g: ca.MX
    gradient: ca.MX
    jacobian: ca.MX
    # The upper triangle of the Hessian of weights · [f, g].
    weights: tuple[ca.MX, ca.MX]
    hessian: ca.MX
    lower: Floats
    upper: Floats
    row_lower: Floats


class Outcome(NamedTuple):
    z: Floats
    multipliers: Floats
    on_bounds: Floats
    # Why IPOPT failed, or None.
    failure: str | None


def _settings(
    defaults: dict[str, Any], options: dict[str, Any], monitor: Monitor
) -> dict[str, Any]:
    monitor.check()
    settings = _ALWAYS | defaults | options
    settings["max_iter"] = int(min(settings.get("max_iter", 3000), monitor.iterations_left))
    if monitor.seconds_left < np.inf:
        settings["max_wall_time"] = max(monitor.seconds_left, 1e-6)
    return settings


def by_casadi(
    program: Program,
    start: Floats,
    defaults: dict[str, Any],
    options: dict[str, Any],
    monitor: Monitor,
) -> Outcome:
    z, p, rows = program.z, ca.MX.sym("p", 0), program.g.numel()
    plugin = {
        # IPOPT never reads the first output of these two, so it is left empty.
        "grad_f": ca.Function("grad_f", [z, p], [ca.MX(1, 1), program.gradient]),
        "jac_g": ca.Function("jac_g", [z, p], [ca.MX(rows, 1), program.jacobian]),
        "hess_lag": ca.Function("hess_lag", [z, p, *program.weights], [program.hessian]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "ipopt": _settings(defaults, options, monitor),
    }
    try:
        solver = ca.nlpsol(
            "ipopt", "ipopt", {"x": z, "p": p, "f": program.f, "g": program.g}, plugin
        )
    except RuntimeError as error:
        if not options:
            raise
        raise ProblemError(
            f"IPOPT refused the options {options}: {str(error).splitlines()[-1]}"
        ) from None
    bounds = {
        "lbx": program.lower.tolist(),
        "ubx": program.upper.tolist(),
        "lbg": program.row_lower.tolist(),
    }
    found = solver(x0=start.tolist(), ubg=0, **bounds)
    statistics = solver.stats()
    status = statistics["return_status"]
    iterations = statistics.get("iter_count", 0)
    monitor.spend(iterations, len(start) + rows)
    monitor.log(f"  IPOPT on {len(start)} unknowns: {status} after {iterations} iterations")
    failure = None if status in _SOLVED else f"{_CAUSES.get(status, 'IPOPT failed')} ({status})"
    x, multipliers, on_bounds = (np.array(found[key].nonzeros()) for key in ("x", "lam_g", "lam_x"))
    return Outcome(x, multipliers, on_bounds, failure)


def by_cyipopt(
    program: Program,
    start: Floats,
    defaults: dict[str, Any],
    options: dict[str, Any],
    monitor: Monitor,
) -> Outcome:
    """For programs without an objective, whose Hessian is taken as zero."""
    import cyipopt

    callbacks = _Callbacks(program, monitor)
    rows = program.row_lower
    problem = cyipopt.Problem(
        len(start), len(rows), callbacks, program.lower, program.upper, rows, 0 * rows
    )
    for name, value in _settings(defaults, options, monitor).items():
        try:
            problem.add_option(name, value)
        except TypeError:
            raise ProblemError(f"IPOPT refused the option {name!r} = {value!r}.") from None
    z, report = problem.solve(start)
    message = report["status_msg"].decode()
    monitor.log(f"  cyipopt on {len(start)} unknowns: {message}")
    problem.close()
    return Outcome(
        z, report["mult_g"], 0 * z, None if report["status"] in (0, 1, 3, 6) else message
    )


class _Callbacks:
    """The methods that cyipopt looks for, under its names."""

    def __init__(self, program: Program, monitor: Monitor) -> None:
        self._g = ca.Function("g", [program.z], [program.g])
        self._jacobian = ca.Function("jacobian", [program.z], [program.jacobian])
        self._monitor = monitor

    def objective(self, z: Floats) -> float:
        return 0.0

    def gradient(self, z: Floats) -> Floats:
        return np.zeros(len(z))

    def constraints(self, z: Floats) -> Floats:
        return np.array(self._g(z).nonzeros())

    def jacobian(self, z: Floats) -> Floats:
        return np.array(self._jacobian(z).nonzeros())

    def jacobianstructure(self) -> Any:
        return self._jacobian.sparsity_out(0).get_triplet()

    def hessian(self, *_: Any) -> Floats:
        return np.zeros(1)

    def hessianstructure(self) -> Any:
        return [0], [0]

    def intermediate(self, _mode: int, iteration: int, *_: Any) -> None:
        self._monitor.spend(iteration > 0, self._g.numel_out(0))
