"""What a re-solve does where Newton's method is not enough: check the arcs, or solve afresh."""

import contextlib
from dataclasses import replace

import numpy as np

from .._accuracy.curvature import descent
from .._arcs.checks import checked, checked_ends, disordered
from .._arrays import Floats
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._driver.adaptive import to_tolerance
from .._driver.escape import SaddleError, escaped
from .._driver.fixed import coarse_meshes
from .._driver.passes import Passes
from .._driver.run import has_loose_kinks, solver_on
from .._driver.warm import earlier_waypoints
from .._errors import SolveError
from .._numerics.monitor import LimitError, Monitor
from .._results.outcome import Outcome
from .._results.solution import Solution
from .._solvers.roots import Effort
from .._solvers.solver import HOT, FailureError, Solver
from .._start.guess import Guess
from .frame import Frame

_LOOSE = "a kink in a control, such as fabs(u), no longer holds as a bound here; use Problem.solve"
# The share of error on a mesh that nobody has refined. Less curvature than this counts as none.
_MESH_ERROR = 1e-3


def arcs_hold(iterate: Iterate, scales: Scales, tol: float) -> bool:
    """Whether the signs and constraints that the arcs leave out hold, as a solve to `tol` asks."""
    noise = float(np.sqrt(tol))
    with np.errstate(all="ignore"):
        return not (
            disordered(iterate)
            or checked_ends(iterate, scales, noise).faults
            or checked(iterate, scales, noise).faults
            or has_loose_kinks(Outcome(iterate, scales, "discrete", ""))
            or descent(iterate, scales, noise)
        )


def afresh(frame: Frame, pool: Floats, tol: float) -> Outcome:
    """By the steps of a first solve, from this pool. Only a frame with arcs changes its mesh."""
    with np.errstate(all="ignore"):
        warm = frame.iterate(pool)
        waypoints = earlier_waypoints(warm, warm.conditions.model)
        guess = Guess(warm.conditions, warm.constants, waypoints)
        solver = solver_on(guess, coarse_meshes(guess, None), "auto", {}, Monitor())
        try:
            if frame.has_arcs:
                outcome = to_tolerance(Passes(solver, tol, None), warm)
            else:
                found = _on_its_mesh(solver, warm, frame.scales, tol)
                outcome = Outcome(found, frame.scales, "discrete", "solved afresh on the same mesh")
            if has_loose_kinks(outcome):
                raise FailureError(_LOOSE, outcome.iterate)
        except (FailureError, LimitError) as error:
            last = Outcome(solver.latest, solver.nominal, "unconverged", str(error))
            raise SolveError(f"The re-solve failed: {error}.", Solution(last)) from None
        finally:
            solver.monitor.close()
    return outcome


def _on_its_mesh(solver: Solver, warm: Iterate, scales: Scales, tol: float) -> Iterate:
    def solved(start: Iterate) -> Iterate:
        minimum = solver.minimize(start, scales)
        with contextlib.suppress(SaddleError):
            if lower := escaped(solver, minimum, scales, _MESH_ERROR):
                minimum = solver.minimize(lower.on(warm.meshes), scales)
        return solver.root(minimum, scales, tol, HOT, effort=Effort.PERSISTENT)

    with contextlib.suppress(FailureError):
        return solved(replace(warm, structure=warm.conditions.slack_structure, enforced=None))
    return solved(solver.start().on(warm.meshes))
