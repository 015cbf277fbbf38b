"""`Problem`: a statement that can be solved."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from inspect import signature
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from ._arrays import Floats
from ._conditions.iterate import Iterate
from ._conditions.pontryagin import Conditions
from ._conditions.scales import Scales
from ._driver.outcome import Outcome
from ._driver.request import DEFAULT_TOL, Choices, Grid, check_solver, positive, schemes_of, whole
from ._driver.run import Accurate, Run, has_doubtful_kinks, needs_stated_kinks
from ._driver.warm import Earlier, carried_over, guess_for
from ._elements.gauss import Scheme
from ._errors import ProblemError, SolveError, missing_derivatives_named, warn_of_accuracy
from ._numerics.monitor import LimitError, Monitor
from ._problem.access import values_restored
from ._problem.constants import unchecked_values
from ._problem.dae_builder import Source
from ._problem.endless import check_endless, is_endless
from ._problem.expressions import brief
from ._problem.freeze import freeze, snapshot_of
from ._problem.model import Model
from ._problem.modes import menus_of
from ._problem.origin import measured_from, origin_for
from ._problem.phase import Phase
from ._problem.statement import Statement
from ._realtime.function import solve_function
from ._results.equations import Equations, problem_equations
from ._results.reading import Reading
from ._rewriting.choosing import with_choices
from ._rewriting.horizon import with_tail
from ._rewriting.peaks import check_peaks
from ._rewriting.settings import Settings, earlier_of
from ._solution import Solution, result_of
from ._start.guess import Guess
from ._start.start import Start
from ._start.stiffness import suited_scheme
from ._storage.saved import SavedSolution
from ._system import System, jacobian_picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two threads that solve one problem must share one derivation of it.
_DERIVING = threading.RLock()


class _Derived(NamedTuple):
    """The model at one revision of the statement, and its conditions for the latest origin."""

    revision: int
    model: Model
    conditions: Conditions | None = None


class Problem(Statement):
    """An optimal control problem: phases, an objective and constraints, in CasADi SX or MX.

    Each method raises `ProblemError` if an argument is wrong. Faults of the model as a whole, such
    as an undeclared symbol, are raised when it is solved.
    """

    def __init__(self) -> None:
        super().__init__()
        self._derived: _Derived | None = None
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
        """Add a phase, and return it.

        dae: a Function, a DaeBuilder, or a dict with CasADi's integrator keys x, u, z, t, p, ode,
            alg and quad. `ode` may be a callable.
        t0: a number, a `Free`, or an expression of parameters, variables and earlier phases' times.
            By default the phase starts where the last one ends, or at 0.
        tf, duration: one of the two, given as `t0` is. The last phase may have `tf=np.inf`.
        name: by default "phase1", "phase2" and so on.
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
        scheme: str | Sequence[str | None] | None = None,
        arcs: bool = True,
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
        points: in each element. With `tol`, these two give the mesh to start on.
        scheme: "gauss" or "radau", which damps fast modes; or one for each phase. By default
            a solve to a tolerance takes "radau" for a stiff phase, and all else takes "gauss".
        arcs: False refines the slack form alone, whose junction times are approximate.
        solver: "auto", "newton", "ipopt" or "cyipopt".
        guess: an earlier or a loaded solution, matched by names and stretched in time.
        max_iter, max_time: limits on all iterations together, and on seconds.
        options: IPOPT's options, by their bare names.
        verbose: print the log.

        Returns a solution that is "optimal", or "discrete" on a fixed mesh, or else "inaccurate"
        with an `AccuracyWarning`. Raises `SolveError` if it finds none.
        """
        check_solver(solver, options)
        fixed = tol is None and not (elements is None and points is None)
        tolerance = DEFAULT_TOL if tol is None else positive(tol, "tol", below=1)
        if fixed and accurate is not None:
            raise ProblemError("accurate= needs a solve to a tolerance. Give tol= too.")
        if not isinstance(arcs, bool | np.bool_):
            raise ProblemError(
                f"arcs is True or False, not {brief(arcs)}. A list of arcs goes to phase.set_arcs."
            )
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
        settings = Settings(
            None if fixed else tolerance,
            accurate,
            elements,
            points,
            scheme,
            bool(arcs),
            solver,
            guess,
            dict(options or {}),
            monitor,
        )
        with monitor.interrupts.caught():
            solution = self._rewritten(settings)
        if solution.status == "unconverged":
            ending = result_of(solution).outcome.ending
            raise SolveError(f"The solve failed: {solution.message}.", solution, ending)
        if solution.status == "inaccurate":
            warn_of_accuracy(f"The solution is inaccurate: {solution.message}.", stacklevel=2)
        return solution

    @missing_derivatives_named()
    def system(
        self,
        *,
        elements: Any = None,
        points: int | None = None,
        scheme: str | Sequence[str | None] | None = None,
        barrier: float = 0.0,
    ) -> System:
        """The square system on a fixed mesh, as CasADi Functions, for a solver of one's own.

        elements, points, scheme: as in `solve`. By default there are 20 Gauss elements of 4 points.
        barrier: each inequality is g + σ = 0 with μ σ equal to this.
        """
        conditions = self._conditions(origin=0.0)
        grid = Grid.of(conditions.model, elements, points)
        with np.errstate(all="ignore"):
            guess = guess_for(conditions, snapshot_of(self, conditions.model))
            guess.schemes = [s or Scheme.GAUSS for s in schemes_of(conditions.model, scheme)]
            start = Start(guess, guess.meshes(grid.fractions, grid.points), "newton", {}, Monitor())
            barrier = barrier and positive(barrier, "barrier")
            return System(start.first, start.solver.nominal, guess.snapshot, barrier)

    def to_function(
        self, name: str, parameters: Sequence[Any], outputs: Sequence[Any], **options: Any
    ) -> ca.Function:
        """The solve as a CasADi Function from these parameters, with first derivatives.

        name: the Function's.
        parameters: the symbols of declared parameters, one for each input.
        outputs: each is "objective", or an expression that does not vary with time.
        options: those of `solve`, such as `tol`.

        Each call solves the problem as it then stands, afresh, and raises if that fails.
        """
        if not all(isinstance(given, list | tuple) for given in (parameters, outputs)):
            raise ProblemError("to_function takes a list of parameters and a list of outputs.")
        if not (isinstance(name, str) and ca.Function.check_name(name)):
            raise ProblemError(f"CasADi does not allow {brief(name)} as a Function's name.")
        for symbol in parameters:
            self._require(symbol, set(self._parameters), "to_function", "a declared parameter")
        if any(isinstance(e, str) and e != "objective" for e in outputs):
            raise ProblemError(f'An output is "objective" or an expression: {brief(outputs)}.')
        signature(self.solve).bind(**options)
        latest: dict[object, Solution] = {}

        def solve(values: list[Floats]) -> Solution:
            """An outer solver asks for values and slopes at one point several times."""
            with restored(self):
                for symbol, value in zip(parameters, values, strict=True):
                    self.set_value(symbol, value)
                if (key := (self._revision, *self._values.values())) not in latest:
                    latest.clear()
                    latest[key] = self.solve(**options)
            return latest[key]

        shapes = [
            [self._lower(0 if isinstance(e, str) else e, "An output").shape for e in given]
            for given in (parameters, outputs)
        ]
        return solve_function(name, solve, list(parameters), list(outputs), (shapes[0], shapes[1]))

    def equations(self, *, simplify: bool | None = None) -> Equations:
        """The necessary conditions, which print as text and show as LaTeX in a notebook.

        simplify: whether SymPy simplifies them. By default it does if it is installed.

        Raises `ProblemError` for choices or an infinite horizon, whose solutions have equations.
        Raises `ModuleNotFoundError` if `simplify` is true and SymPy is missing.
        """
        return problem_equations(self._model(), simplify)

    def plot_jacobian(self, *, elements: Any = 4, points: int = 2) -> "Figure":
        """The nonzeros of the Jacobian of `system`, sorted by time, in a block for each element.

        elements, points: as in `solve`.
        """
        return jacobian_picture(self.system(elements=elements, points=points))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_derived": None, "_last": None}

    def _model(self, monitor: Monitor | None = None) -> Model:
        """In the user's own times."""
        with _DERIVING:
            if self._derived is None or self._derived.revision != self._revision:
                self._derived = _Derived(self._revision, freeze(self, monitor))
            return self._derived.model

    def _conditions(
        self, origin: float | None = None, monitor: Monitor | None = None
    ) -> Conditions:
        """With times measured from this origin, or else from one that suits the present values."""
        with _DERIVING:
            model = self._model(monitor)
            if origin is None:
                with np.errstate(all="ignore"):
                    origin = origin_for(
                        model, unchecked_values(model, snapshot_of(self, model), {})
                    )
            conditions = self._derived and self._derived.conditions
            if not conditions or conditions.model.clock.origin != origin:
                conditions = Conditions(measured_from(model, origin))
                self._derived = _Derived(self._revision, model, conditions)
            return conditions

    def _guess(self, earlier: Earlier | None) -> Guess:
        conditions = self._conditions()
        return guess_for(conditions, snapshot_of(self, conditions.model), earlier)

    def _rewritten(self, settings: Settings) -> Solution:
        """Choices and infinite horizons take several solves, each of an ordinary copy."""
        solve = partial(with_tail, solve=_solve_copy) if is_endless(self) else _solve_copy
        if is_endless(self):
            check_endless(self)
        if not (menus := menus_of(self)) and not is_endless(self):
            return self._as_stated(settings)
        self._last = None
        with np.errstate(all="ignore"):
            self._last = (
                with_choices(self, menus, settings, solve) if menus else solve(self, settings)
            )
        return self._last

    @missing_derivatives_named()
    def _as_stated(self, settings: Settings) -> Solution:
        """One solve by the driver."""
        monitor, elements, points = settings.monitor, settings.elements, settings.points
        default = Scheme.GAUSS if settings.tol is None else None
        try:
            conditions = self._conditions(monitor=monitor)
        except LimitError as limit:
            self._last = None
            raise SolveError(
                f"The solve failed: {limit} while the problem was built.", ending=limit.ending
            ) from None
        grid = (
            None
            if elements is None and points is None
            else Grid.of(conditions.model, elements, points)
        )
        schemes = schemes_of(conditions.model, settings.scheme, default)
        run_with = partial(
            Run,
            settings.tol,
            None if settings.accurate is None else _accurate(settings.accurate),
            Choices(settings.arcs, frozenset(k for k, name in enumerate(schemes) if name is None)),
            grid,
            settings.solver,
            settings.options,
            monitor,
        )
        with np.errstate(all="ignore"):
            solution = self._solved(run_with, conditions, settings.guess, schemes)
            check_peaks(result_of(solution))
        return solution

    def _solved(
        self,
        run_with: Callable[[Callable[[Outcome], None]], Run],
        conditions: Conditions,
        start: Solution | SavedSolution | Earlier | None,
        schemes: list[Scheme | None],
    ) -> Solution:
        """Keeps it as `last` too, and so the best so far if the solve is interrupted."""
        iterate = result_of(start).iterate if isinstance(start, Solution) else None
        earlier = earlier_of(start)

        def attempt(conditions: Conditions) -> Solution:
            snapshot = snapshot_of(self, conditions.model)

            def keep(outcome: Outcome) -> None:
                self._last = Solution(outcome, snapshot)

            guess = guess_for(conditions, snapshot, earlier)
            guess.schemes = [s or suited_scheme(guess, k) for k, s in enumerate(schemes)]
            warm = iterate and carried_over(iterate, conditions, guess.constants)
            warm = warm and warm.with_schemes(guess.schemes)
            self._last = solution = Solution(run_with(keep)(guess, warm), snapshot)
            return solution

        solution = attempt(conditions)
        if has_doubtful_kinks(conditions) and needs_stated_kinks(result_of(solution).outcome):
            cautious = measured_from(freeze(self, bold=False), conditions.model.clock.origin)
            return attempt(Conditions(cautious))
        return solution


def _solve_copy(copy: Statement, settings: Settings) -> Solution:
    assert isinstance(copy, Problem)
    return copy._as_stated(settings)  # noqa: SLF001


@contextmanager
def restored(problem: Problem) -> Iterator[None]:
    """Undoes the values and guesses that are set inside it, and the solves' changes to `last`."""
    last = problem.last
    try:
        with values_restored(problem):
            yield
    finally:
        problem._last = last  # noqa: SLF001


def _accurate(given: Any) -> Accurate:
    expressions = list(given) if isinstance(given, list | tuple) else [given]

    def values(iterate: Iterate, scales: Scales) -> list[tuple[Floats, float]]:
        reading = Reading(iterate, scales, offset=False)
        return [(reading.value(e, None, None, "right"), reading.term_size(e)) for e in expressions]

    return values
