"""Solves on the mesh that the user gives, in slack form."""

import contextlib
from collections.abc import Callable

import numpy as np

from .._arcs.transfer import in_slack_form
from .._conditions.activity import active_points
from .._conditions.iterate import Iterate
from .._conditions.limits import uncrossed
from .._conditions.scales import Scales
from .._elements.mesh import Mesh
from .._slack.downhill import downhill
from .._solvers.history import Pass
from .._solvers.minimization import COLD_START
from .._solvers.passes import Reason
from .._solvers.roots import Effort
from .._solvers.solver import SOLUTION_BARRIER, FailureError, Solver
from .._start.start import Start
from .outcome import Outcome
from .request import Grid
from .variation import Variation

_ROOT_TOL = 1e-12
_MOST_STEPS_DOWN = 4
# The share of error on a mesh that nobody has refined. Less curvature than this counts as none.
_MESH_ERROR = 1e-3
_SOLVED = "solved on the mesh that was asked for"
SADDLE = (
    "it is stationary but no minimum, and no lower solution was found near it. The problem may be "
    "unbounded; if not, try another guess"
)
_ON_A_KINK = (
    "the equations on this mesh have no root, as happens where the minimum puts a point on a kink "
    "of the model. This is where IPOPT came to rest. Give tol=, which ends elements on the kinks"
)
_ON_A_BOUND = (
    "the equations on this mesh have no root, as happens where a state lies on a bound that it "
    "cannot cross. This is where IPOPT came to rest. Give tol=, or drop the bound"
)


def on_fixed_mesh(start: Start, grid: Grid, warm: Iterate | None) -> Outcome:
    solver, meshes = start.solver, start.guess.meshes(grid.fractions, grid.points)
    # Newton's method is as content with a saddle, so a warm start is checked too.
    iterate, is_minimum, rootless = None, False, None

    def polished(rough: Iterate) -> Iterate:
        nonlocal rootless
        found, rootless = _polished(start, rough, meshes)
        return found

    if warm is not None:
        scales = solver.scales(warm)
        with contextlib.suppress(FailureError):
            iterate = solver.root(in_slack_form(warm, scales, meshes), scales, _ROOT_TOL)
    if iterate is None:
        coarse, is_minimum = off_saddles(solver, start.coarse())
        iterate = polished(coarse)
    if not is_minimum:
        iterate, is_minimum = off_saddles(solver, iterate, polished)
    monitor, scales = solver.monitor, solver.scales(iterate)
    counts = sum(map(len, meshes)), sum(mesh.point_count for mesh in meshes), 0
    objective = solver.conditions.model.sense * iterate.objective
    history = (Pass(*counts, objective, np.nan, monitor.seconds, "solved"),)
    fault = rootless if is_minimum else SADDLE
    status, message = ("inaccurate", fault) if fault else ("discrete", _SOLVED)
    return Outcome(iterate, scales, status, message, history, solver.nominal)


def off_saddles(
    solver: Solver, iterate: Iterate, polished: Callable[[Iterate], Iterate] = lambda lower: lower
) -> tuple[Iterate, bool]:
    """The iterate or a lower one, and whether that is a minimum. Newton cannot move downhill."""
    for _ in range(_MOST_STEPS_DOWN):
        variation = Variation(iterate, solver.scales(iterate).at_least(solver.nominal))
        if (direction := variation.way_down(_MESH_ERROR)) is None:
            return iterate, True
        if solver.name == "newton":
            break
        if isinstance(lower := downhill(solver, iterate, variation.moved, direction), Reason):
            break
        iterate = polished(lower)
    return iterate, False


def _polished(start: Start, coarse: Iterate, meshes: list[Mesh]) -> tuple[Iterate, str | None]:
    """The solution on these meshes and, if it is only IPOPT's minimum, why it is no root."""
    solver = start.solver
    scales, moved = solver.scales(coarse), coarse.on(meshes)
    with contextlib.suppress(FailureError):
        return solver.root(moved, scales, _ROOT_TOL), None
    try:
        minimum = solver.minimize(moved, scales)
    except FailureError:
        minimum = solver.minimize(start.guess.on(meshes), solver.nominal, COLD_START)
    scales, effort = solver.scales(minimum), Effort.PERSISTENT
    try:
        return solver.root(minimum, scales, _ROOT_TOL, SOLUTION_BARRIER, effort=effort), None
    except FailureError:
        if solver.name == "newton" or not (cause := _why_no_root(minimum, scales)):
            raise
        return minimum, cause


def _why_no_root(minimum: Iterate, scales: Scales) -> str | None:
    for k, flow in enumerate(minimum.flows):
        rows = [bound.row for bound in uncrossed(flow, scales.primal[k])]
        if active_points(minimum, scales, k)[:, rows].any():
            return _ON_A_BOUND
    # On a kink H_x is a whole interval, and the equations know only its two ends.
    return _ON_A_KINK if minimum.conditions.model.has_kinks else None
