"""Where no sequence of arcs passes: the slack form, refined by halving.

Junctions then lie inside elements, where the dual weighted residual can be far off. So a solution
is accepted only when the same mesh halved, and halved again, agrees with it.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from .._accuracy.refinement import overshoot
from .._arcs.scan import worst_violation
from .._arrays import Indices
from .._conditions.iterate import Iterate
from .._numerics.monitor import LimitError
from .._solvers.minimization import WARM_START_TIGHT
from .._solvers.solver import SOLUTION_BARRIER, FailureError
from .escape import SaddleError, escaped
from .outcome import Outcome
from .passes import Assessed, Passes

# IPOPT has to solve these meshes, which takes far longer for each unknown than Newton does.
_MOST_UNKNOWNS = 40_000
_MOST_ROUNDS = 12
_GROWING_STEPS = 4


def in_slack_form_only(passes: Passes, slack: Iterate, cause: str) -> Outcome:
    said = f"{cause}; so the slack form was refined instead"
    found = passes.best = passes.assessed(slack)
    try:
        for _ in range(_MOST_ROUNDS):
            passes.record(found.iterate, found.estimate.signed, "refine the slack form")
            if _diverges(passes):
                return passes.inaccurate(
                    "the objective moves further with each finer mesh, so the problem may have no "
                    "solution, or one with an impulse. Bound the controls, and see whether a state "
                    "constraint can be kept from the start"
                )
            shares = overshoot(found.estimate, found.allowance)
            if found.excess > 1:
                level = max(0.5, 1e-3 * max(float(own.max()) for own in shares))
                found = passes.best = _solved(
                    passes, found, [np.where(own > level, 3, 1) for own in shares]
                )
                continue
            agreed, finer = True, found
            for _ in range(2):
                coarser, finer = finer, _solved(passes, finer, [2] * len(shares))
                passes.best = finer
                on_finer = coarser.iterate.on(finer.iterate.meshes)
                agreed &= (
                    max(
                        finer.allowance.excess(
                            coarser.iterate, on_finer, finer.iterate, passes.quantities
                        )
                    )
                    <= 1
                )
            found = finer.closely()
            if (
                agreed
                and found.excess <= 1
                and worst_violation(found.iterate, found.scales) <= np.sqrt(passes.tol)
            ):
                lower = escaped(passes.solver, found.iterate, found.scales, found.noise)
                if lower is None and not found.allowance.beyond_rounding:
                    passes.record(found.iterate, found.estimate.signed, "accept")
                    return passes.outcome(found, "optimal", f"{said}, until halved meshes agreed")
                found = passes.assessed(lower or found.iterate)
        stop = f"the limit of {_MOST_ROUNDS} such passes was reached"
    except (LimitError, FailureError) as error:
        stop = str(error)
    except SaddleError:
        stop = "it failed the second-order check for a minimum"
    return passes.inaccurate(f"{said}, until {stop}")


def _diverges(passes: Passes) -> bool:
    """Whether the objective in slack form has changed by much, and more each time."""
    values = np.array([own.objective for own in passes.history if not own.arcs])
    steps = np.diff(values)
    steps = steps[steps != 0][-_GROWING_STEPS:]
    growing = len(steps) == _GROWING_STEPS and (steps[1:] / steps[:-1] > 1.5).all()
    return bool(growing and abs(steps[-1]) > 0.1 * abs(values[-1]))


def _solved(passes: Passes, found: Assessed, pieces: Sequence[Indices | int]) -> Assessed:
    solver, scales = passes.solver, found.scales
    meshes = [mesh.split(own) for mesh, own in zip(found.iterate.meshes, pieces, strict=True)]
    passes.check_limits(meshes, _MOST_UNKNOWNS)
    minimum = solver.minimize(found.iterate.on(meshes), scales, WARM_START_TIGHT)
    # Newton takes the last digits, where the solution is regular enough for it.
    with contextlib.suppress(FailureError):
        minimum = solver.root(minimum, scales, passes.root_tol, SOLUTION_BARRIER)
    return passes.assessed(minimum)
