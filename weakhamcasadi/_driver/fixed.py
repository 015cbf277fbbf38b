"""Solves on the mesh that the user gives, in slack form."""

import contextlib

import numpy as np

from .._arcs.transfer import in_slack_form
from .._conditions.iterate import Iterate
from .._elements.mesh import Mesh
from .._solvers.minimization import COLD_START
from .._solvers.roots import Effort
from .._solvers.solver import SOLUTION_BARRIER, FailureError
from .._start.start import Start
from .escape import SaddleError, escaped
from .outcome import Outcome, Pass
from .request import Grid

_ROOT_TOL = 1e-12
_MOST_ESCAPES = 4


def on_fixed_mesh(start: Start, grid: Grid, warm: Iterate | None) -> Outcome:
    solver, meshes = start.solver, start.guess.meshes(grid.fractions, grid.points)
    iterate = None
    if warm is not None:
        scales = solver.scales(warm)
        with contextlib.suppress(FailureError):
            iterate = solver.root(in_slack_form(warm, scales, meshes), scales, _ROOT_TOL)
    if iterate is None:
        iterate = _polished(start, _minimum(start), meshes)
    monitor, scales = solver.monitor, solver.scales(iterate)
    counts = sum(map(len, meshes)), sum(mesh.point_count for mesh in meshes), 0
    objective = solver.conditions.model.sense * iterate.objective
    history = (Pass(*counts, objective, np.nan, monitor.seconds, "solved"),)
    return Outcome(iterate, scales, "discrete", "solved on the mesh that was asked for", history)


def _minimum(start: Start) -> Iterate:
    """A coarse solution, moved off any saddle. Newton alone cannot move downhill."""
    solver, coarse = start.solver, start.coarse()
    for _ in range(_MOST_ESCAPES if solver.name != "newton" else 0):
        try:
            lower = escaped(solver, coarse, solver.scales(coarse), 1e-3)
        except SaddleError:
            break
        if lower is None:
            break
        coarse = lower
    return coarse


def _polished(start: Start, coarse: Iterate, meshes: list[Mesh]) -> Iterate:
    solver = start.solver
    scales, moved = solver.scales(coarse), coarse.on(meshes)
    with contextlib.suppress(FailureError):
        return solver.root(moved, scales, _ROOT_TOL)
    try:
        minimum = solver.minimize(moved, scales)
    except FailureError:
        minimum = solver.minimize(start.guess.on(meshes), solver.nominal, COLD_START)
    return solver.root(
        minimum, solver.scales(minimum), _ROOT_TOL, SOLUTION_BARRIER, effort=Effort.PERSISTENT
    )
