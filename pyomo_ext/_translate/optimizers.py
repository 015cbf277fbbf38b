"""Solves a Program: by the IPOPT inside CasADi, or by Newton on its optimality conditions."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import weakhamcasadi as wh
from weakhamcasadi._numerics.inertia import negative_curvature

from .._request import FailureError, Request
from .._transform.gauss import Floats
from .program import Functions, Program

_IPOPT = {
    "sb": "yes",
    "tol": 1e-11,
    "acceptable_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 8,
    "bound_relax_factor": 0.0,
    "max_iter": 1000,
    # With its own choice of ordering, MUMPS is slower on a long horizon and miscounts the inertia.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
}
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6} | {
    f"warm_start_{name}": 1e-8
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_STALLED = ("Search_Direction_Becomes_Too_Small", "Restoration_Failed")
# The first and last value of μ σ on Newton's way to the solution.
_COLD_BARRIER, _WARM_BARRIER, _LAST_BARRIER = 1e-2, 1e-6, 1e-13


class Point(NamedTuple):
    """The Lagrangian is f + on_rows · g + on_bounds · x."""

    x: Floats
    on_rows: Floats
    on_bounds: Floats


class Box(NamedTuple):
    lower: Floats
    upper: Floats


def minimize(
    program: Program,
    start: Floats,
    sizes: Floats,
    box: Box,
    request: Request,
    warm: Point | None = None,
) -> Point:
    """`warm` gives the multipliers to start from."""
    if program.violated:
        name = program.violated[0].source.name
        raise FailureError(f"the model is infeasible: {name} does not hold for the fixed values")
    if (crossed := np.flatnonzero(box.lower > box.upper)).size:
        name = program.variables[crossed[0]].name
        raise FailureError(f"the model is infeasible: the bounds of {name} cross")
    if not len(start):
        return Point(start, np.zeros(0), start)
    program.scale_linear_rows(sizes)
    functions, scales = program.functions(sizes), program.scales[1:]
    boost = _boost(functions, start / sizes)
    units = Point(
        sizes, scales / (boost * program.scales[0]), 1 / (boost * program.scales[0] * sizes)
    )
    first = Point(start / sizes, 0 * scales, 0 * sizes)
    if warm is not None:
        first = Point(first.x, warm.on_rows / units.on_rows, warm.on_bounds / units.on_bounds)
    run = _by_newton if request.solver == "newton" else _by_ipopt
    found = run(
        _Scaled(functions, boost),
        first,
        Box(box.lower / sizes, box.upper / sizes),
        Box(program.lower * scales, program.upper * scales),
        request,
    )
    x, on_rows, on_bounds = (own * unit for own, unit in zip(found, units, strict=True))
    return Point(np.clip(x, *box), on_rows, on_bounds)


def _boost(functions: Functions, z: Floats) -> float:
    """IPOPT's tolerance is absolute, and it scales only down, by 1e8 at most."""
    gradient = ca.Function("gradient", [functions.z], [ca.norm_1(functions.gradient)])
    size = float(np.fmax(float(gradient(z)), float(gradient(z + 0.1 * np.cos(np.arange(len(z)))))))
    return float(np.clip(size, 1, 1e6)) / size if 0 < size < np.inf else 1.0


class _Scaled:
    """CasADi Functions of the scaled variables, in the form that IPOPT's interface takes."""

    def __init__(self, own: Functions, boost: float) -> None:
        self.z, self.p = z, p = own.z, ca.MX.sym("p", 0)
        self.f, self.g = boost * own.f, own.g
        on_f, on_g = ca.MX.sym("on_f"), ca.MX.sym("on_g", own.g.numel())
        hessian = ca.Function("hessian", [z, own.weights], [own.hessian])
        # IPOPT never reads the first output of these two, so it is left empty.
        self.gradient = ca.Function("grad_f", [z, p], [ca.MX(1, 1), boost * own.gradient])
        self.jacobian = ca.Function("jac_g", [z, p], [ca.MX(own.g.numel(), 1), own.jacobian])
        self.hessian = ca.Function(
            "hess_lag", [z, p, on_f, on_g], [hessian(z, ca.vertcat(boost * on_f, on_g))]
        )


def _by_ipopt(problem: _Scaled, first: Point, box: Box, rows: Box, request: Request) -> Point:
    settings: dict[str, Any] = _IPOPT | {"print_level": 5 if request.verbose else 0}
    if first.on_rows.any():
        settings |= _WARM
    if request.max_iter is not None:
        settings["max_iter"] = request.max_iter
    if (seconds := request.seconds_left) is not None:
        settings["max_wall_time"] = seconds
    plugin = {
        "grad_f": problem.gradient,
        "jac_g": problem.jacobian,
        "hess_lag": problem.hessian,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "ipopt": settings | request.options,
    }
    nlp = {"x": problem.z, "p": problem.p, "f": problem.f, "g": problem.g}
    try:
        solver = ca.nlpsol("ipopt", "ipopt", nlp, plugin)
    except RuntimeError as error:
        cause = str(error).splitlines()[-1]
        raise wh.ProblemError(f"IPOPT refused the options {request.options}: {cause}") from None
    names = ("x0", "lam_g0", "lam_x0", "lbx", "ubx", "lbg", "ubg")
    found = solver(**{k: v.tolist() for k, v in zip(names, (*first, *box, *rows), strict=True)})
    statistics = solver.stats()
    status = statistics["return_status"]
    if status == "Search_Direction_Becomes_Too_Small":
        errors = (statistics["iterations"][key][-1] for key in ("inf_pr", "inf_du", "mu"))
        status = _SOLVED[0] if max(errors) < 1e-7 else status
    if status not in _SOLVED:
        limited = "Iterations" in status and request.max_iter is not None
        failure = FailureError(f"IPOPT ended with {status}{' (max_iter)' if limited else ''}")
        if status in _STALLED:
            failure.last = np.array(found["x"].nonzeros())
        raise failure
    return Point(*(np.array(found[key].nonzeros()) for key in ("x", "lam_g", "lam_x")))


class _Conditions:
    """The optimality conditions in [z, ν, μ, σ]: c = 0, and d + σ = 0 with μ σ = barrier.

    Bounds count as rows. `pick` takes [g, z] to the signed [c, d], short of their limits.
    """

    def __init__(self, problem: _Scaled, box: Box, rows: Box) -> None:
        self.problem, self.barrier = problem, _COLD_BARRIER
        self.values = ca.Function("g", [problem.z], [ca.vertcat(problem.g, problem.z)])
        lower, upper = (np.concatenate(pair) for pair in zip(rows, box, strict=True))
        equal = lower == upper
        sides = [equal, ~equal & (upper < np.inf), ~equal & (lower > -np.inf)]
        identity = sparse.identity(len(lower), format="csr")
        self.pick = sparse.vstack([identity[sides[0]], identity[sides[1]], -identity[sides[2]]])
        self.limits = np.concatenate([upper[sides[0]], upper[sides[1]], -lower[sides[2]]])
        self.nz, self.ng, self.nc = len(box.lower), len(rows.lower), int(equal.sum())
        self.nd = len(self.limits) - self.nc

    def rows(self, z: Floats) -> Floats:
        return self.pick @ self.values(z).full().ravel() - self.limits

    def residual(self, y: Floats) -> Floats:
        z, multipliers, slack = self._parts(y)
        gradient = self.problem.gradient(z, [])[1].full().ravel()
        rows = self.rows(z) + np.append(np.zeros(self.nc), slack)
        gap = multipliers[self.nc :] * slack - self.barrier
        return np.concatenate([gradient + self.slopes(z).T @ multipliers, rows, gap])

    def jacobian(self, y: Floats) -> Any:
        z, multipliers, slack = self._parts(y)
        slopes = self.slopes(z)
        into = sparse.eye(self.nc + self.nd, self.nd, -self.nc) if self.nd else None
        blocks = [[self.curvature(y), slopes.T], [slopes, None]]
        if into is not None:
            last = [None, sparse.diags(slack) @ into.T, sparse.diags(multipliers[self.nc :])]
            blocks = [[*blocks[0], None], [*blocks[1], into], last]
        return sparse.bmat(blocks)

    def slopes(self, z: Floats) -> Any:
        jacobian = self.problem.jacobian(z, [])[1].sparse()
        return self.pick @ sparse.vstack([jacobian, sparse.identity(self.nz)])

    def curvature(self, y: Floats) -> Any:
        z, multipliers, _ = self._parts(y)
        upper = self.problem.hessian(z, [], 1, (self.pick.T @ multipliers)[: self.ng]).sparse()
        return upper + sparse.triu(upper, 1).T

    def is_minimum(self, y: Floats) -> bool:
        z, multipliers, slack = self._parts(y)
        active = np.append(np.ones(self.nc, dtype=bool), multipliers[self.nc :] > slack)
        hessian, jacobian = self.curvature(y).tocsc(), self.slopes(z).tocsr()[active]
        return negative_curvature(hessian, jacobian, np.ones(self.nz)) is None

    def _parts(self, y: Floats) -> list[Floats]:
        return np.split(y, [self.nz, self.nz + self.nc + self.nd])


def _by_newton(problem: _Scaled, first: Point, box: Box, rows: Box, request: Request) -> Point:
    system = _Conditions(problem, box, rows)
    nz, nc, nd = system.nz, system.nc, system.nd
    multipliers = system.pick @ np.append(first.on_rows, first.on_bounds)
    if multipliers.any():
        system.barrier = _WARM_BARRIER
    slack = np.maximum(-system.rows(first.x)[nc:], np.sqrt(system.barrier))
    multipliers[nc:] = np.maximum(multipliers[nc:], system.barrier / slack)
    if not multipliers[:nc].any() and nc:
        multipliers[:nc] = _fitted(system, np.concatenate([first.x, multipliers, slack]))
    y = np.concatenate([first.x, multipliers, slack])
    while True:
        last = not nd or system.barrier < 2 * _LAST_BARRIER
        try:
            y = wh.find_root(
                system.residual,
                system.jacobian,
                y,
                positive=range(nz + nc, len(y)),
                tol=1e-10 if last else 0.1 * np.sqrt(system.barrier),
                max_iter=request.max_iter,
                max_time=request.seconds_left,
                verbose=request.verbose,
            )
        except wh.SolveError as error:
            raise FailureError(str(error).rstrip(".")) from None
        if last:
            break
        system.barrier /= 10
    if not system.is_minimum(y):
        raise FailureError("Newton found a stationary point that is no minimum")
    weights = system.pick.T @ y[nz : nz + nc + nd]
    return Point(y[:nz], weights[: system.ng], weights[system.ng :])


def _fitted(system: _Conditions, y: Floats) -> Floats:
    """The multipliers of the equalities that come closest to making the start stationary."""
    nz, nc = system.nz, system.nc
    slopes = system.slopes(y[:nz]).tocsr()[:nc]
    matrix = sparse.bmat([[sparse.eye(nz), slopes.T], [slopes, -1e-9 * sparse.eye(nc)]])
    right = np.append(-system.residual(y)[:nz], np.zeros(nc))
    if not (np.isfinite(right).all() and np.isfinite(slopes.data).all()):
        return np.zeros(nc)
    return splu(matrix.tocsc()).solve(right)[nz:]
