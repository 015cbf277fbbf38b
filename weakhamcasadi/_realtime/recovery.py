"""What a re-solve does where Newton's method is not enough: check the arcs, or solve afresh."""

import contextlib
from dataclasses import replace

import numpy as np

from .._arcs.checks import checked, checked_ends, disordered
from .._arrays import Floats
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._driver.fixed import SADDLE, off_saddles
from .._driver.loop import Loop
from .._driver.outcome import Outcome
from .._driver.request import Choices
from .._driver.run import has_loose_kinks
from .._driver.variation import Variation
from .._driver.warm import Earlier, earlier_waypoints
from .._errors import ProblemError
from .._numerics.monitor import LimitError, Monitor
from .._problem.snapshot import Snapshot
from .._solvers.passes import Passes
from .._solvers.roots import Effort
from .._solvers.solver import SOLUTION_BARRIER, FailureError
from .._start.guess import Guess
from .._start.start import Start
from .frame import Frame

_LOOSE = "a kink in a control, such as fabs(u), no longer holds as a bound here; use Problem.solve"
_NOT_FINITE = "the model is now not finite near the last solution; use Problem.solve"


def arcs_hold(iterate: Iterate, scales: Scales, tol: float) -> bool:
    """Whether the signs and constraints that the arcs leave out hold, as a solve to `tol` asks."""
    noise = float(np.sqrt(tol))
    with np.errstate(all="ignore"):
        return not (
            disordered(iterate)
            or checked_ends(iterate, scales, noise).faults
            or checked(iterate, scales, noise).faults
            or has_loose_kinks(Outcome(iterate, scales, "discrete", ""))
            or Variation(iterate, scales).way_down(noise) is not None
        )


def afresh(frame: Frame, pool: Floats, snapshot: Snapshot, tol: float) -> Outcome:
    """By the steps of a first solve, from this pool. Only a frame with arcs changes its mesh."""
    with np.errstate(all="ignore"):
        warm = frame.iterate(pool)
        waypoints = earlier_waypoints(Earlier.of(warm), warm.conditions.model)
        schemes = [mesh.scheme for mesh in warm.meshes]
        guess = Guess(warm.conditions, snapshot, warm.constants, waypoints, schemes=schemes)
        try:
            start = Start(guess, None, "auto", {}, Monitor())
        except ProblemError:
            return Outcome(warm, frame.scales, "unconverged", _NOT_FINITE)
        solver = start.solver
        try:
            if frame.has_arcs:
                outcome = Loop(start, Passes(solver, tol, None), Choices()).run(warm)
            else:
                outcome = _on_its_mesh(start, warm, frame.scales, tol)
            if has_loose_kinks(outcome):
                raise FailureError(_LOOSE, outcome.iterate)
        except (FailureError, LimitError) as error:
            return Outcome(solver.latest, solver.nominal, "unconverged", str(error))
        finally:
            solver.monitor.close()
    return outcome


def _on_its_mesh(start: Start, warm: Iterate, scales: Scales, tol: float) -> Outcome:
    solver = start.solver

    def solved(iterate: Iterate) -> Outcome:
        minimum = solver.minimize(iterate, scales)
        minimum, is_minimum = off_saddles(
            solver, minimum, lambda x: solver.minimize(x.on(warm.meshes), scales)
        )
        found = solver.root(minimum, scales, tol, SOLUTION_BARRIER, effort=Effort.PERSISTENT)
        if not is_minimum:
            return Outcome(found, scales, "inaccurate", SADDLE)
        return Outcome(found, scales, "discrete", "solved afresh on the same mesh")

    with contextlib.suppress(FailureError):
        return solved(replace(warm, structure=warm.conditions.slack_structure, enforced=None))
    return solved(start.coarse().on(warm.meshes))
