"""One solve of one model, from the guess to its outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._accuracy.tolerance import Quantities
from .._arrays import Floats
from .._conditions.activity import active_points
from .._conditions.iterate import Iterate
from .._conditions.pontryagin import Conditions
from .._conditions.scales import Scales
from .._errors import Ending, ProblemError
from .._numerics.monitor import LimitError, Monitor
from .._solvers.passes import Passes
from .._solvers.solver import FailureError
from .._start.guess import Guess
from .._start.meshes import coarse_meshes
from .._start.start import Start
from .fixed import on_fixed_mesh
from .loop import Loop
from .outcome import Outcome
from .request import Choices, Grid

# A relaxed kink counts as tight within this share of its size.
_TIGHT = 1e-5

# The values of the expressions in `accurate=` on an iterate, each with the size of its terms.
Accurate = Callable[[Iterate, Scales], list[tuple[Floats, float]]]


@dataclass(frozen=True, eq=False)
class Run:
    """Without `tol`, the grid is the fixed mesh; with it, the mesh to start on, if any."""

    tol: float | None
    accurate: Accurate | None
    choices: Choices
    grid: Grid | None
    solver: str
    options: dict[str, Any]
    monitor: Monitor
    # Is given the best so far, before an interrupt goes on its way.
    keep: Callable[[Outcome], None]

    def __call__(self, guess: Guess, warm: Iterate | None) -> Outcome:
        """A solve that fails has the status "unconverged", and its cause as the message."""
        fixed, grid = self.tol is None, self.grid
        if grid is None:
            meshes = None
        elif fixed:
            meshes = coarse_meshes(guess, grid.fractions, grid.points)
        else:
            meshes = guess.meshes(grid.fractions, grid.points)
        start = Start(guess, meshes, self.solver, self.options, self.monitor)
        solver = start.solver
        passes = Passes(solver, self.tol or 1.0, _quantities(self.accurate, start))
        loop = Loop(start, passes, self.choices)

        def unfinished(iterate: Iterate, cause: str, ending: Ending = Ending.OTHER) -> Outcome:
            return Outcome(
                iterate, solver.nominal, "unconverged", cause, tuple(passes.history), ending=ending
            )

        try:
            start.check_ends()
            with self.monitor.interrupts.caught():
                if grid is not None and fixed:
                    return on_fixed_mesh(start, grid, warm)
                return loop.run(warm)
        except (FailureError, LimitError) as error:
            return unfinished(getattr(error, "last", solver.latest), str(error), error.ending)
        except KeyboardInterrupt:
            cause = "the solve was interrupted"
            self.keep(
                loop.inaccurate(cause) if loop.has_candidate else unfinished(solver.latest, cause)
            )
            raise
        finally:
            self.monitor.close()


def has_doubtful_kinks(conditions: Conditions) -> bool:
    return any(phase.doubtful_kinks.size for phase in conditions.model.phases)


def needs_stated_kinks(outcome: Outcome) -> bool:
    """A failure may come of relaxing them, but not infeasibility: the true model allows less."""
    if outcome.status == "unconverged":
        return outcome.ending is not Ending.INFEASIBLE
    return has_loose_kinks(outcome)


def has_loose_kinks(outcome: Outcome) -> bool:
    """Whether a control that stands for max(a, b) is above both, which the true model forbids."""
    iterate, scales = outcome.iterate, outcome.scales
    for k, flow in enumerate(iterate.flows):
        # The barrier keeps it a little above, but then a multiplier presses it down.
        is_tight = (flow.g / scales.g[k] >= -_TIGHT) | active_points(iterate, scales, k)
        if not is_tight[:, flow.h.phase.doubtful_kinks].any(axis=2).all():
            return True
    return False


def _quantities(accurate: Accurate | None, start: Start) -> Quantities | None:
    if accurate is None:
        return None

    def values(iterate: Iterate) -> list[tuple[Floats, float]]:
        return accurate(iterate, start.solver.scales(iterate))

    try:
        values(start.first)
    except ValueError as error:
        raise ProblemError(
            f"accurate= takes expressions that are constant in time, like phase.at_tf(x). {error}"
        ) from None
    return values
