"""Leaves a stationary point that is no minimum."""

from collections.abc import Callable

from .._arcs.transfer import in_slack_form, slack_meshes
from .._arrays import Floats
from .._conditions.iterate import Iterate
from .._solvers.passes import Reason
from .._solvers.solver import COARSE_DEGREE, FailureError, Solver

# Against the variables' sizes: far enough for IPOPT to feel the slope, then further.
_STEPS = (0.1, -0.1, 0.5)
# A gain this small, against the cost's scale, is IPOPT's tolerance.
_NO_GAIN = 1e-7


def downhill(
    solver: Solver, saddle: Iterate, moved: Callable[[Floats], Iterate], direction: Floats
) -> Iterate | Reason:
    """A lower point in slack form. `moved` gives the saddle after a step."""
    solver.monitor.log("  this is no minimum: stepping along a direction of negative curvature")
    meshes = slack_meshes(saddle, [max(COARSE_DEGREE, int(m.degree.min())) for m in saddle.meshes])
    for step in _STEPS:
        start = moved(step * direction)
        scales = solver.scales(start).at_least(solver.nominal)
        try:
            lower = solver.minimize(in_slack_form(start, scales, meshes), scales)
        except FailureError:
            continue
        if lower.objective < saddle.objective - _NO_GAIN * scales.cost:
            return lower
    return Reason("the solution is stationary but no minimum, and nothing lower was found near it")
