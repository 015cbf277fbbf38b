"""Hands the rows to the core's optimizers in scaled units, and gives the result in the model's."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from weakhamcasadi._arrays import Floats
from weakhamcasadi._errors import Ending
from weakhamcasadi._numerics.interior_point import by_newton, is_saddle
from weakhamcasadi._numerics.ipopt import IpoptStatus, by_casadi
from weakhamcasadi._numerics.monitor import LimitError, Monitor
from weakhamcasadi._numerics.newton import DivergenceError
from weakhamcasadi._numerics.program import DualValues, Program

from .._request import InfeasibleError, Request, UnsolvedError
from .program import RowProgram

# Rows often pin a variable to its bound, as they do a species that never appears. Without this
# much of an interior, the multipliers run off and the steps crawl.
_ROOM = 1e-12
_IPOPT = {
    # No Newton's method follows, so IPOPT must bring all the digits that a fine mesh has.
    "tol": 1e-11,
    "acceptable_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    # The others are scaled by the multipliers, which are huge where the rows leave no interior.
    "compl_inf_tol": 1e-9,
    "acceptable_compl_inf_tol": 1e-7,
    "acceptable_iter": 8,
    "max_iter": 1000,
    "bound_relax_factor": _ROOM,
}
# Newton's steps reach a root within so many, unless the start needs the bounds to guide it.
_ROOT_STEPS = 30
# A barrier that is too small to change which of the last solve's inequalities are active.
_WARM = {"mu_init": 1e-6}
# Steps that have become too small count as converged within this error of the KKT conditions.
_STALLED_AT_SOLUTION = 1e-7
_STALLED = (IpoptStatus.Search_Direction_Becomes_Too_Small, IpoptStatus.Restoration_Failed)
_ENDINGS = {
    IpoptStatus.Infeasible_Problem_Detected: Ending.INFEASIBLE,
    IpoptStatus.Diverging_Iterates: Ending.UNBOUNDED,
    IpoptStatus.Maximum_Iterations_Exceeded: Ending.ITERATION_LIMIT,
    IpoptStatus.Maximum_CpuTime_Exceeded: Ending.TIME_LIMIT,
    IpoptStatus.Maximum_WallTime_Exceeded: Ending.TIME_LIMIT,
}


class Point(NamedTuple):
    """The Lagrangian is f + on_rows · g + on_bounds · x."""

    x: Floats
    on_rows: Floats
    on_bounds: Floats
    is_saddle: bool = False


class Box(NamedTuple):
    lower: Floats
    upper: Floats


def minimize(
    rows: RowProgram,
    start: Floats,
    sizes: Floats,
    box: Box,
    request: Request,
    warm: Point | None = None,
    checked: bool = False,
) -> Point:
    """`warm` gives the multipliers to start from. `checked` asks whether the point is a saddle."""
    if rows.violated:
        name = rows.violated[0].source.name
        raise InfeasibleError(f"{name} does not hold for the fixed values")
    if (crossed := np.flatnonzero(box.lower > box.upper)).size:
        name = rows.variables[crossed[0]].name
        raise InfeasibleError(f"the bounds of {name} cross")
    if not len(start):
        return Point(start, np.zeros(0), start)
    rows.scale_linear_rows(sizes)
    program = rows.scaled(sizes, *box)
    weight = _objective_weight(program, start / sizes)
    program, objective_scale = _weighted(program, weight), weight * rows.scales[0]
    row_units, bound_units = rows.scales[1:] / objective_scale, 1 / (objective_scale * sizes)
    multipliers = None
    if warm is not None and (warm.on_rows.any() or warm.on_bounds.any()):
        multipliers = DualValues(warm.on_rows / row_units, warm.on_bounds / bound_units)
    found = _simulated(program, start / sizes, request)
    z, duals = found or _optimized(program, start / sizes, request, multipliers)
    # IPOPT stops at any stationary point that it starts on. Newton's method has checked its own.
    saddle = False
    if checked and request.solver != "newton":
        saddle = is_saddle(program, z, duals, float((_IPOPT | request.options)["tol"]))
    x = np.clip(z * sizes, *box)
    return Point(x, duals.on_rows * row_units, duals.on_bounds * bound_units, saddle)


def _simulated(
    program: Program, start: Floats, request: Request
) -> tuple[Floats, DualValues] | None:
    """The root of as many equations as unknowns, found without the bounds, if it keeps them.

    Bounds then only choose among roots. A barrier crawls towards a root that lies on them, as the
    amount of a species that never appears does.
    """
    is_square = np.count_nonzero(program.row_lower == program.row_upper) == len(start)
    if not is_square or not np.isfinite([program.lower, program.upper]).any():
        return None
    far = np.full(len(start), np.inf)
    brief = replace(request, max_iter=min(request.max_iter or _ROOT_STEPS, _ROOT_STEPS))
    with contextlib.suppress(UnsolvedError):
        z, duals = _optimized(replace(program, lower=-far, upper=far), start, brief, None)
        if np.allclose(z, np.clip(z, program.lower, program.upper), rtol=_ROOM, atol=_ROOM):
            return z, duals
    return None


def _optimized(
    program: Program, start: Floats, request: Request, multipliers: DualValues | None
) -> tuple[Floats, DualValues]:
    monitor = request.monitor()
    try:
        with monitor.interrupts.caught():
            if request.solver == "newton":
                return by_newton(program, start, monitor, multipliers)
            return _by_ipopt(program, start, request, monitor, multipliers)
    except DivergenceError as error:
        raise UnsolvedError(str(error)) from None
    except LimitError as error:
        raise UnsolvedError(str(error), error.ending, at_limit=True) from None


def _objective_weight(program: Program, z: Floats) -> float:
    """Brings the gradient's norm to between 1 and 1e6.

    IPOPT's tolerance is absolute, and it scales only down, by 1e8 at most. The gradient is also
    taken a little way off, since a guess is often a stationary point of the objective alone.
    """
    gradient = ca.Function("gradient", [program.z], [ca.norm_1(program.gradient)])
    size = float(np.fmax(float(gradient(z)), float(gradient(z + 0.1 * np.cos(np.arange(len(z)))))))
    return float(np.clip(size, 1, 1e6)) / size if 0 < size < np.inf else 1.0


def _weighted(program: Program, weight: float) -> Program:
    on_f, on_g = program.weights
    hessian = ca.Function("hessian", [program.z, on_f, on_g], [program.hessian])
    return replace(
        program,
        f=weight * program.f,
        gradient=weight * program.gradient,
        hessian=hessian(program.z, weight * on_f, on_g),
    )


def _by_ipopt(
    program: Program,
    start: Floats,
    request: Request,
    monitor: Monitor,
    multipliers: DualValues | None,
) -> tuple[Floats, DualValues]:
    defaults: dict[str, Any] = _IPOPT | {"print_level": 5 if request.verbose else 0}
    if multipliers is not None:
        defaults |= _WARM
    if request.max_iter is not None:
        defaults["max_iter"] = request.max_iter
    found = by_casadi(program, start, defaults, request.options, monitor, multipliers)
    small_steps = found.status is IpoptStatus.Search_Direction_Becomes_Too_Small
    if found.converged or (small_steps and found.kkt_error < _STALLED_AT_SOLUTION):
        return found.z, DualValues(found.multipliers, found.on_bounds)
    ending = _ENDINGS.get(found.status, Ending.OTHER)
    limited = ending is Ending.ITERATION_LIMIT and request.max_iter is not None
    failure = UnsolvedError(f"IPOPT ended with {found.status.name}", ending, at_limit=limited)
    if found.status in _STALLED:
        failure.last = found.z
    raise failure
