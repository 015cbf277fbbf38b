"""The one place that calls IPOPT, through CasADi or cyipopt, and reads its options and statuses.

Each call takes the caller's `defaults` and the user's `options`, which come first. The monitor's
limits come before both.
"""

import contextlib
import time
from enum import Enum
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._errors import ProblemError
from .monitor import Monitor
from .program import DualValues, Program

Options = dict[str, Any]


class IpoptStatus(Enum):
    """IPOPT's ApplicationReturnStatus. CasADi reports the name, and cyipopt the number."""

    Solve_Succeeded = 0
    Solved_To_Acceptable_Level = 1
    Infeasible_Problem_Detected = 2
    Search_Direction_Becomes_Too_Small = 3
    Diverging_Iterates = 4
    User_Requested_Stop = 5
    Feasible_Point_Found = 6
    Maximum_Iterations_Exceeded = -1
    Restoration_Failed = -2
    Error_In_Step_Computation = -3
    Maximum_CpuTime_Exceeded = -4
    Maximum_WallTime_Exceeded = -5
    Not_Enough_Degrees_Of_Freedom = -10
    Invalid_Problem_Definition = -11
    Invalid_Option = -12
    Invalid_Number_Detected = -13
    Unrecoverable_Exception = -100
    NonIpopt_Exception_Thrown = -101
    Insufficient_Memory = -102
    Internal_Error = -199


_CONVERGED = (
    IpoptStatus.Solve_Succeeded,
    IpoptStatus.Solved_To_Acceptable_Level,
    IpoptStatus.Feasible_Point_Found,
)
_CAUSES = {
    IpoptStatus.Infeasible_Problem_Detected: "the constraints appear to be infeasible",
    IpoptStatus.Restoration_Failed: "no feasible point was found",
    IpoptStatus.Diverging_Iterates: "the iterates ran away, so the problem may be unbounded",
    IpoptStatus.Not_Enough_Degrees_Of_Freedom: (
        "there are more equalities than unknowns on this mesh"
    ),
    IpoptStatus.Invalid_Number_Detected: "the model or a derivative of it is not finite",
    IpoptStatus.Maximum_Iterations_Exceeded: "IPOPT did not converge",
    IpoptStatus.Maximum_WallTime_Exceeded: "IPOPT ran out of time",
}
_ALWAYS: Options = {
    "print_level": 0,
    "sb": "yes",
    # IPOPT's own default, written out so that the monitor can lower it.
    "max_iter": 3000,
    # IPOPT widens bounds by 1e-8 unless told not to, which would cap the accuracy.
    "bound_relax_factor": 0.0,
    # With its weighted matching, MUMPS takes minutes to factor a fit of constants to 600 samples.
    "mumps_permuting_scaling": 0,
    # Minimum degree with dense rows set aside. MUMPS's own choice is half as fast on fine meshes.
    "mumps_pivot_order": 6,
}
# By default IPOPT pushes a warm start 1e-3 into the interior, which forgets what was active.
_WARM: Options = {"warm_start_init_point": "yes"} | {
    f"warm_start_{name}": 1e-8
    for name in (
        "bound_push",
        "bound_frac",
        "slack_bound_push",
        "slack_bound_frac",
        "mult_bound_push",
    )
}


class IpoptResult(NamedTuple):
    """The last iterate, with the multipliers of the rows and the bounds signed as in `program`."""

    z: Floats
    multipliers: Floats
    on_bounds: Floats
    objective: float
    status: IpoptStatus
    # The largest of the primal infeasibility, the dual one and the barrier, at the last iterate.
    kkt_error: float
    # In IPOPT alone, without building.
    seconds: float

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED

    @property
    def failure(self) -> str | None:
        """Why the iterate is nothing to go on from, or None.

        Steps that have become too small leave a good start for Newton, if not always a solution.
        """
        if self.converged or self.status is IpoptStatus.Search_Direction_Becomes_Too_Small:
            return None
        return f"{_CAUSES.get(self.status, 'IPOPT failed')} ({self.status.name})"


def by_casadi(
    program: Program,
    start: Floats,
    defaults: Options,
    options: Options,
    monitor: Monitor,
    multipliers: tuple[Floats, Floats] | None = None,
) -> IpoptResult:
    """By the IPOPT inside CasADi, which is given the derivatives and so differentiates nothing.

    `multipliers`, of the rows and of the bounds, make it a warm start. That also needs a small
    `mu_init` among the defaults.
    """
    z, p, rows = program.z, ca.MX.sym("p", 0), program.g.numel()
    plugin = {
        # IPOPT never reads the first output of these two, so it is left empty.
        "grad_f": ca.Function("grad_f", [z, p], [ca.MX(1, 1), program.gradient]),
        "jac_g": ca.Function("jac_g", [z, p], [ca.MX(rows, 1), program.jacobian]),
        "hess_lag": ca.Function("hess_lag", [z, p, *program.weights], [program.hessian]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "inputs_check": False,
    }
    arguments = {
        "x0": start,
        "lbx": program.lower,
        "ubx": program.upper,
        "lbg": program.row_lower,
        "ubg": program.row_upper,
    }
    if multipliers is not None:
        warm = DualValues(*multipliers)
        arguments |= {"lam_g0": warm.on_rows, "lam_x0": warm.on_bounds}
        defaults = _WARM | defaults
    nlp = {"x": z, "p": p, "f": program.f, "g": program.g}
    return _by_nlpsol(nlp, plugin, arguments, defaults, options, monitor)


def by_automatic_derivatives(
    nlp: dict[str, ca.MX],
    row_lower: Floats,
    start: Floats,
    defaults: Options,
    options: Options,
    monitor: Monitor,
) -> IpoptResult:
    """Minimizes nlp["f"] over nlp["x"], with row_lower <= nlp["g"] <= 0.

    As a user of CasADi would: it differentiates, and finds the simple bounds among the rows.
    """
    arguments = {"x0": start, "lbg": row_lower, "ubg": 0.0}
    return _by_nlpsol(nlp, {"detect_simple_bounds": True}, arguments, defaults, options, monitor)


def by_cyipopt(
    program: Program, start: Floats, defaults: Options, options: Options, monitor: Monitor
) -> IpoptResult:
    """For programs without an objective, whose Hessian is taken as zero."""
    import cyipopt

    callbacks = _Callbacks(program, monitor)
    rows = program.row_lower, np.full(len(program.row_lower), program.row_upper)
    problem = cyipopt.Problem(
        len(start), len(program.row_lower), callbacks, program.lower, program.upper, *rows
    )
    for name, value in _settings(defaults, options, monitor).items():
        _add_option(problem, name, value)
    started = time.perf_counter()
    z, report = problem.solve(start)
    seconds, status = time.perf_counter() - started, IpoptStatus(report["status"])
    problem.close()
    _check_started(status, options)
    monitor.log(f"  cyipopt on {len(start)} unknowns: {status.name}")
    on_bounds = report["mult_x_U"] - report["mult_x_L"]
    return IpoptResult(z, report["mult_g"], on_bounds, 0.0, status, callbacks.kkt_error, seconds)


def _add_option(problem: Any, name: str, value: Any) -> None:
    """cyipopt goes by Python's type, so a whole number may have to be given in the other one."""
    is_whole = isinstance(value, int | float) and float(value).is_integer()
    for kind in (type(value), float if isinstance(value, int) else int)[: 1 + is_whole]:
        with contextlib.suppress(TypeError, OverflowError):
            problem.add_option(name, kind(value) if is_whole else value)
            return
    raise ProblemError(f"IPOPT refused the option {name!r} = {value!r}.")


def _check_started(status: IpoptStatus, options: Options) -> None:
    """IPOPT takes the name of any library, and looks for it only when it is run."""
    if status is IpoptStatus.Invalid_Option:
        raise ProblemError(
            f"IPOPT refused the options {options}. If one asks for HSL (ma27, ma57 and the like) "
            "or Pardiso, drop it, or give that library's path as 'hsllib' or 'pardisolib'."
        )


def _plain(value: Any) -> Any:
    """An option's value in Python's own types, and a truth value in IPOPT's words."""
    value = value.item() if isinstance(value, np.generic) else value
    return ("yes" if value else "no") if isinstance(value, bool) else value


def _settings(defaults: Options, options: Options, monitor: Monitor) -> Options:
    monitor.check()
    settings = {name: _plain(value) for name, value in (_ALWAYS | defaults | options).items()}
    for name in ("max_iter", "max_wall_time"):
        if not isinstance(settings.get(name, 0), int | float):
            raise ProblemError(f"The option {name!r} must be a number, not {settings[name]!r}.")
    settings["max_iter"] = int(min(settings["max_iter"], monitor.iterations_left))
    if monitor.seconds_left < np.inf:
        # IPOPT refuses a limit of zero.
        seconds_left = max(monitor.seconds_left, 1e-6)
        settings["max_wall_time"] = min(settings.get("max_wall_time", np.inf), seconds_left)
    return settings


def _by_nlpsol(
    nlp: dict[str, ca.MX],
    plugin: Options,
    arguments: dict[str, Any],
    defaults: Options,
    options: Options,
    monitor: Monitor,
) -> IpoptResult:
    settings = _settings(defaults, options, monitor)
    plugin = plugin | {"print_time": False, "show_eval_warnings": False, "ipopt": settings}
    try:
        solver = ca.nlpsol("ipopt", "ipopt", nlp, plugin)
    except RuntimeError as error:
        if not options:
            raise
        cause = str(error).splitlines()[-1]
        raise ProblemError(f"IPOPT refused the options {options}: {cause}") from None
    started = time.perf_counter()
    # CasADi converts lists several times quicker than arrays.
    found = solver(**{name: np.asarray(value).tolist() for name, value in arguments.items()})
    seconds, statistics = time.perf_counter() - started, solver.stats()
    z, on_rows, on_bounds = (np.array(found[key].nonzeros()) for key in ("x", "lam_g", "lam_x"))
    status = IpoptStatus.__members__.get(statistics["return_status"], IpoptStatus.Internal_Error)
    _check_started(status, options)
    history = statistics.get("iterations")
    # If IPOPT ends before its first iteration, CasADi's count is uninitialized memory.
    iterations = statistics["iter_count"] if history else 0
    kkt_error = max(history[key][-1] for key in ("inf_pr", "inf_du", "mu")) if history else np.inf
    monitor.spend(iterations, len(z) + len(on_rows))
    monitor.log(f"  IPOPT on {len(z)} unknowns: {status.name} after {iterations} iterations")
    return IpoptResult(z, on_rows, on_bounds, float(found["f"]), status, kkt_error, seconds)


class _Callbacks:
    """The methods that cyipopt looks for, under its names."""

    def __init__(self, program: Program, monitor: Monitor) -> None:
        self._g = ca.Function("g", [program.z], [program.g])
        self._jacobian = ca.Function("jacobian", [program.z], [program.jacobian])
        self._monitor, self.kkt_error = monitor, np.inf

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

    def intermediate(self, _mode: int, iteration: int, _objective: float, *progress: float) -> None:
        """`progress` starts with the primal infeasibility, the dual one and the barrier."""
        self.kkt_error = max(progress[:3])
        self._monitor.spend(iteration > 0, self._g.numel_out(0))
