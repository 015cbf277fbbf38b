"""`Problem`: a statement that can be solved."""

import contextlib
import threading
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._adapters.builder import Source
from ._conditions.iterate import Iterate
from ._conditions.pontryagin import Conditions
from ._driver.request import DEFAULT_TOL, Grid, check_solver, positive, whole
from ._driver.run import Run, has_doubtful_kinks, has_loose_kinks
from ._driver.warm import carried_over, earlier_constants, earlier_waypoints
from ._errors import AccuracyWarning, ProblemError, SolveError
from ._numerics.monitor import Monitor
from ._problem.constants import constant_values
from ._problem.expressions import brief
from ._problem.freeze import freeze
from ._problem.phase import Phase
from ._problem.statement import Statement
from ._results.equations import Equations
from ._results.solution import Solution
from ._results.system import System
from ._start.guess import Guess
from ._start.start import Start
from ._storage.record import Record
from ._storage.saved import SavedSolution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two threads that solve one problem must share one derivation of it.
_DERIVING = threading.Lock()


class Problem(Statement):
    """An optimal control problem: phases, an objective and constraints, in CasADi SX or MX."""

    def __init__(self) -> None:
        super().__init__()
        self._derived: tuple[int, Conditions] | None = None
        self._last: Solution | None = None

    @property
    def last(self) -> Solution | None:
        """What the latest solve returned or, if it failed or was interrupted, its best so far."""
        return self._last

    def phase(
        self,
        dae: Any,
        t0: Any = None,
        tf: Any = None,
        duration: Any = None,
        name: str | None = None,
    ) -> Phase:
        """Add a phase, from a Function, a DaeBuilder, or a dict with CasADi's integrator keys.

        The keys are x, u, z, t, p, ode, alg and quad; `ode` may be a callable.
        A time is a number, a `Free`, or an expression of parameters, variables and earlier
        phases' times. Without `t0` the phase starts where the last one ends, or at 0.
        """
        source, follows = Source.of(dae), t0 is None and bool(self._phases)
        phase = super().phase(source.dae, t0, tf, duration, name)
        source.annotate(self, phase, follows)
        return phase

    def solve(
        self,
        *,
        tol: float | None = None,
        accurate: Any = None,
        elements: Any = None,
        points: int | None = None,
        solver: str = "auto",
        guess: Solution | SavedSolution | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        options: Mapping[str, Any] | None = None,
        verbose: bool = False,
    ) -> Solution:
        """Solve to a tolerance or, given `elements` or `points` and no `tol`, on a fixed mesh.

        tol: bounds the objective's relative error (1e-8 by default). Its square root bounds that
            of states, costates, times and constants, each against its own largest size.
        accurate: expressions, constant in time, that are held to `tol` itself.
        elements: a count, or for each phase a count or increasing fractions from 0 to 1.
        points: Gauss points in each element. With `tol`, these two give the mesh to start on.
        solver: "auto", "newton", "ipopt" or "cyipopt".
        guess: an earlier or a loaded solution, matched by names and stretched in time.
        max_iter, max_time: limits on all iterations together, and on seconds.
        options: IPOPT's options, by their bare names.
        verbose: print the log.
        """
        check_solver(solver, options)
        fixed = tol is None and not (elements is None and points is None)
        tolerance = DEFAULT_TOL if tol is None else positive(tol, "tol", below=1)
        if fixed and accurate is not None:
            raise ProblemError("accurate= needs a solve to a tolerance. Give tol= too.")
        if not (guess is None or isinstance(guess, Solution | SavedSolution)):
            raise ProblemError(
                f"guess must be an earlier Solution, not {brief(guess)}. "
                "Waypoints go to phase.set_initial."
            )
        monitor = Monitor(
            None if max_iter is None else whole(max_iter, "max_iter"),
            None if max_time is None else positive(max_time, "max_time"),
            verbose,
        )
        with monitor.interruptible():
            conditions = self._conditions()
        grid = (
            None
            if elements is None and points is None
            else Grid.of(conditions.model, elements, points)
        )
        run = Run(
            None if fixed else tolerance,
            accurate,
            grid,
            solver,
            dict(options or {}),
            monitor,
            self._keep,
        )
        with np.errstate(all="ignore"), monitor.interruptible():
            solution = self._solved(run, conditions, guess)
        if solution.status == "inaccurate":
            warnings.warn(
                f"The solution is inaccurate: {solution.message}.", AccuracyWarning, stacklevel=2
            )
        return solution

    def system(
        self, *, elements: Any = None, points: int | None = None, barrier: float = 0.0
    ) -> System:
        """The square system on a fixed mesh, as CasADi Functions, for a solver of one's own.

        Each inequality is g + σ = 0 with μ σ = `barrier`.
        """
        conditions = self._conditions()
        grid = Grid.of(conditions.model, elements, points)
        with np.errstate(all="ignore"):
            guess = self._guess(None)
            start = Start(guess, guess.meshes(grid.fractions, grid.points), "newton", {}, Monitor())
            return System(
                start.first, start.solver.nominal, barrier and positive(barrier, "barrier")
            )

    def equations(self) -> Equations:
        """The necessary conditions, which print as text and show as LaTeX in a notebook."""
        return Equations(self._conditions().model)

    def plot_jacobian(self, *, elements: Any = 4, points: int = 2) -> "Figure":
        """The nonzeros of the Jacobian of `system`, sorted by time, in a block for each element."""
        from ._results.pattern import block_pattern

        return block_pattern(self.system(elements=elements, points=points)._canonical.form)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_derived": None, "_last": None}

    def _conditions(self) -> Conditions:
        with _DERIVING:
            if self._derived is None or self._derived[0] != self._revision:
                self._derived = self._revision, Conditions(freeze(self))
            return self._derived[1]

    def _guess(
        self, earlier: Iterate | Record | None, conditions: Conditions | None = None
    ) -> Guess:
        conditions = conditions or self._conditions()
        constants = constant_values(self, conditions.model, earlier_constants(earlier))
        return Guess(conditions, constants, earlier_waypoints(earlier, conditions.model))

    def _keep(self, solution: Solution) -> None:
        self._last = solution

    def _solved(
        self, run: Run, conditions: Conditions, earlier: Solution | SavedSolution | None
    ) -> Solution:
        whole = earlier._iterate if isinstance(earlier, Solution) else None

        def attempt(conditions: Conditions) -> Solution:
            guess = self._guess(
                earlier._record if isinstance(earlier, SavedSolution) else whole, conditions
            )
            return run(guess, whole and carried_over(whole, conditions, guess.constants))

        if not has_doubtful_kinks(conditions):
            return attempt(conditions)
        with contextlib.suppress(SolveError):
            if not has_loose_kinks((solution := attempt(conditions))._outcome):
                return solution
        return attempt(Conditions(freeze(self, bold=False)))
