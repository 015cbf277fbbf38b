"""One solve of one model, from the guess to a Solution or an error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._accuracy.tolerance import Quantities
from .._arrays import Floats
from .._conditions.iterate import Iterate
from .._conditions.pontryagin import Conditions
from .._errors import ProblemError, SolveError
from .._numerics.monitor import LimitError, Monitor
from .._results.outcome import Outcome
from .._results.reading import Reading
from .._results.solution import Solution
from .._solvers.solver import FailureError
from .._start.guess import Guess
from .._start.meshes import coarse_meshes
from .._start.start import Start
from .adaptive import to_tolerance
from .fixed import on_fixed_mesh
from .passes import Passes
from .request import Grid

# A relaxed kink counts as tight within this share of its size.
_TIGHT = 1e-5


@dataclass(frozen=True, eq=False)
class Run:
    """Without `tol`, the grid is the fixed mesh; with it, the mesh to start on, if any."""

    tol: float | None
    accurate: Any
    grid: Grid | None
    solver: str
    options: dict[str, Any]
    monitor: Monitor
    # Is given the solution or, before an error or an interrupt, the best so far.
    keep: Callable[[Solution], None]

    def __call__(self, guess: Guess, warm: Iterate | None) -> Solution:
        fixed, grid = self.tol is None, self.grid
        if grid is None:
            meshes = None
        elif fixed:
            meshes = coarse_meshes(guess, grid.fractions, grid.points)
        else:
            meshes = guess.meshes(grid.fractions, grid.points)
        start = Start(guess, meshes, self.solver, self.options, self.monitor)
        solver = start.solver
        passes = Passes(start, self.tol or 1.0, _quantities(self.accurate, start))

        def unfinished(iterate: Iterate, cause: str) -> Outcome:
            return Outcome(iterate, solver.nominal, "unconverged", cause, tuple(passes.history))

        try:
            start.check_ends()
            with self.monitor.interruptible():
                if grid is not None and fixed:
                    return self._kept(on_fixed_mesh(start, grid, warm))
                return self._kept(to_tolerance(passes, warm))
        except (FailureError, LimitError) as error:
            last = self._kept(unfinished(getattr(error, "last", solver.latest), str(error)))
            raise SolveError(f"The solve failed: {error}.", last) from None
        except KeyboardInterrupt:
            cause = "the solve was interrupted"
            self._kept(
                passes.inaccurate(cause) if passes.best else unfinished(solver.latest, cause)
            )
            raise
        finally:
            self.monitor.close()

    def _kept(self, outcome: Outcome) -> Solution:
        self.keep(solution := Solution(outcome))
        return solution


def has_doubtful_kinks(conditions: Conditions) -> bool:
    return any(phase.doubtful_kinks.size for phase in conditions.model.phases)


def has_loose_kinks(outcome: Outcome) -> bool:
    """Whether a control that stands for max(a, b) is above both, which the true model forbids."""
    for flow, sizes in zip(outcome.iterate.flows, outcome.scales.g, strict=True):
        if ((flow.g / sizes)[:, flow.h.phase.doubtful_kinks].max(axis=2) < -_TIGHT).any():
            return True
    return False


def _quantities(accurate: Any, start: Start) -> Quantities | None:
    if accurate is None:
        return None
    expressions = list(accurate) if isinstance(accurate, list | tuple) else [accurate]

    def values(iterate: Iterate) -> list[tuple[Floats, float]]:
        reading = Reading(iterate, start.solver.scales(iterate))
        return [(reading.value(e, None, None, "right"), reading.term_size(e)) for e in expressions]

    try:
        values(start.first)
    except ValueError as error:
        raise ProblemError(
            f"accurate= takes expressions that are constant in time, like phase.at_tf(x). {error}"
        ) from None
    return values
