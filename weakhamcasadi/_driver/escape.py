"""Leaves a stationary point that is no minimum."""

from .._accuracy.curvature import descent, moved
from .._arcs.transfer import in_slack_form, mesh_between, slack_breaks
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._solvers.solver import COARSE_DEGREE, FailureError, Solver

# Against the nominal sizes: far enough for IPOPT to feel the slope, then further.
_STEPS = (0.1, -0.1, 0.5)


class SaddleError(Exception):
    """The iterate is no minimum, and nothing lower was found near it."""


def escaped(solver: Solver, iterate: Iterate, scales: Scales, error: float) -> Iterate | None:
    """None at a local minimum; otherwise a lower point in slack form.

    `error` is the relative size of the discretization error.
    """
    # A variable that is zero at the saddle has no size there but the nominal one.
    scales = scales.at_least(solver.nominal)
    found = descent(iterate, scales, error)
    if found is None:
        return None
    solver.monitor.log("  this is no minimum: stepping along a direction of negative curvature")
    action, direction = found
    pairs = zip(slack_breaks(iterate), iterate.paths, strict=True)
    meshes = [
        mesh_between(
            breaks, path.edges, max(COARSE_DEGREE, int(path.mesh.degree.min())), path.mesh.scheme
        )
        for breaks, path in pairs
    ]
    for step in _STEPS:
        try:
            lower = solver.minimize(
                in_slack_form(moved(action, step * direction), scales, meshes), scales
            )
        except FailureError:
            continue
        if lower.objective < iterate.objective - 1e-7 * scales.cost:
            return lower
    raise SaddleError
