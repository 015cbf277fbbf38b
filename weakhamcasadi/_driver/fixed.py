"""Solves on the mesh that the user gives, in slack form."""

import contextlib

import numpy as np

from .._arcs.transfer import in_slack_form
from .._conditions.iterate import Iterate
from .._elements.mesh import Mesh
from .._results.outcome import Outcome, Pass
from .._solvers.minimization import QUICK
from .._solvers.roots import Effort
from .._solvers.solver import COARSE_DEGREE, HOT, FailureError, Solver
from .._start.guess import Guess
from .escape import SaddleError, escaped
from .request import Grid

COARSE_ELEMENTS = 8
# Where there are many phases, each is short and gets fewer elements.
_IN_ALL_PHASES, _FEWEST = 48, 2
_ROOT_TOL = 1e-12
_MOST_ESCAPES = 4


def coarse_meshes(guess: Guess, grid: Grid | None) -> list[Mesh]:
    """To start on: a few of the user's element ends, which may be graded, or even ones."""
    meshes, count = [], min(COARSE_ELEMENTS, max(_FEWEST, _IN_ALL_PHASES // len(guess.breaks)))
    for k in range(len(guess.breaks)):
        fractions, degree = np.linspace(0, 1, count + 1), COARSE_DEGREE
        if grid is not None:
            own = grid.fractions[k]
            if (len(own) - 1) * grid.points <= COARSE_ELEMENTS * COARSE_DEGREE:
                fractions, degree = own, grid.points
            else:
                fractions = np.interp(fractions, np.linspace(0, 1, len(own)), own)
        meshes.append(guess.mesh(k, fractions, degree))
    return meshes


def on_fixed_mesh(solver: Solver, grid: Grid, warm: Iterate | None) -> Outcome:
    meshes = solver.guess.meshes(grid.fractions, grid.points)
    iterate = None
    if warm is not None:
        scales = solver.scales(warm)
        with contextlib.suppress(FailureError):
            iterate = solver.root(in_slack_form(warm, scales, meshes), scales, _ROOT_TOL)
    if iterate is None:
        iterate = _polished(solver, _minimum(solver), meshes)
    monitor, scales = solver.monitor, solver.scales(iterate)
    counts = sum(map(len, meshes)), sum(mesh.point_count for mesh in meshes), 0
    objective = solver.conditions.model.sense * iterate.objective
    history = (Pass(*counts, objective, np.nan, monitor.seconds, "solved"),)
    return Outcome(iterate, scales, "discrete", "solved on the mesh that was asked for", history)


def _minimum(solver: Solver) -> Iterate:
    """A coarse solution, moved off any saddle. Newton alone cannot move downhill."""
    coarse = solver.start()
    for _ in range(_MOST_ESCAPES if solver.name != "newton" else 0):
        try:
            lower = escaped(solver, coarse, solver.scales(coarse), 1e-3)
        except SaddleError:
            break
        if lower is None:
            break
        coarse = lower
    return coarse


def _polished(solver: Solver, coarse: Iterate, meshes: list[Mesh]) -> Iterate:
    scales = solver.scales(coarse)
    start = coarse.on(meshes)
    with contextlib.suppress(FailureError):
        return solver.root(start, scales, _ROOT_TOL)
    try:
        minimum = solver.minimize(start, scales)
    except FailureError:
        minimum = solver.minimize(solver.guess.on(meshes), solver.nominal, QUICK)
    return solver.root(minimum, solver.scales(minimum), _ROOT_TOL, HOT, effort=Effort.PERSISTENT)
