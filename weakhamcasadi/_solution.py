"""The result of a solve."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from ._arrays import Floats, Indices
from ._certificate.report import Certificate
from ._driver.outcome import Outcome
from ._errors import ProblemError, SolveError
from ._pickling import Portable
from ._problem.phase import Phase, declared
from ._problem.relations import Constraint
from ._problem.snapshot import Snapshot
from ._realtime.resolver import Packed, Resolver
from ._realtime.sensitivity import Tangents
from ._results.arc_equations import solution_equations
from ._results.arcs import SolutionArc, junctions_of
from ._results.equations import Equations
from ._results.result import Result
from ._solvers.history import History
from ._solvers.solver import FailureError
from ._storage.atomic import FilePath
from ._storage.record import Record
from ._storage.recording import recorded
from ._storage.saved import SavedSolution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Portable):
    """A snapshot of one solve, which no later call changes. Made by `Problem.solve`.

    Signs follow H = L + λ·f + μ·g with g <= 0, for the objective as it was stated. Results have the
    shape of the expression, with () for a scalar and (n,) for a column, then that of `t`. The
    methods share these arguments:

    expression: a CasADi expression, or a symbol's name.
    state, control: the symbols of some states or controls, or a name.
    t: a time, or an array of times.
    phase: a phase or its name, to choose among phases that overlap.
    side: "right" or "left", the limit to take at a jump.

    They raise `ValueError` for a time outside the horizon, or for a symbol, a phase or a constraint
    that is not of this solution.
    """

    def __init__(self, outcome: Outcome, snapshot: Snapshot) -> None:
        self._outcome, self._snapshot = outcome, snapshot

    @property
    def status(self) -> str:
        """One of "optimal", "discrete", "inaccurate" and "unconverged"."""
        return self._outcome.status

    @property
    def message(self) -> str:
        """The reason for the status."""
        return self._outcome.message

    @property
    def objective(self) -> float:
        """The objective's value, with the sign that it was stated with."""
        return self._result.objective

    @property
    def relaxed_objective(self) -> float | None:
        """With choices, the optimum if their values could be mixed freely. Otherwise None."""
        return self._outcome.relaxed_objective

    @property
    def error_estimate(self) -> float:
        """The estimate of the exact objective minus `objective`."""
        return self._result.error_estimate

    @property
    def bracket(self) -> tuple[float, float]:
        """(low, high) about the exact local optimum's objective. It is estimated, not proven."""
        return self._result.bracket

    @property
    def certificate(self) -> Certificate:
        """The checks behind "optimal". On a fixed mesh they are made now, at the default `tol`."""
        return self._outcome.certificate

    @property
    def history(self) -> History:
        """The passes of the solve, as a sequence that prints as a table.

        Each has `elements`, `points`, `arcs`, `objective`, `estimate`, `seconds` and `verdict`.
        """
        return History(self._outcome.history)

    @property
    def arcs(self) -> list[SolutionArc]:
        """Every arc, phase by phase, with its `kind`, `constraints`, `t0` and `tf`."""
        return list(self._result.arcs)

    @property
    def junctions(self) -> Floats:
        """The sorted times at which a constraint comes on, goes off or is touched, or u jumps."""
        return junctions_of(self._result.arcs)

    def grid(self, phase: Phase | str | None = None) -> Floats:
        """Times to plot on, with every element end and junction among them."""
        return self._result.grid(self._name(phase))

    def mesh(self, phase: Phase | str | None = None) -> tuple[Floats, Indices]:
        """The times at which a phase's elements end, and the number of Gauss points in each."""
        return self._result.mesh(self._name(phase))

    def value(
        self,
        expression: Any,
        t: Any = None,
        *,
        phase: Phase | str | None = None,
        side: str = "right",
    ) -> Floats:
        """An expression, or the symbol of that name. `t` is left out for what does not vary."""
        return self._result.reading.value(expression, t, self._name(phase), side)

    def costate(
        self, state: Any, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """The costates of some states: the derivative of the optimal objective by each."""
        return self._result.costate(state, t, self._name(phase), side)

    def hamiltonian(
        self, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """H at the times `t`."""
        return self._result.hamiltonian(t, self._name(phase), side)

    def switching_function(
        self, control: Any, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """∂(L + λ·f)/∂u: zero where the control is free or singular, and at a bang-bang switch."""
        return self._result.switching_function(control, t, self._name(phase), side)

    def multiplier(self, constraint: Constraint, t: Any = None, *, side: str = "right") -> Floats:
        """The multiplier of each entry of a constraint; at the times `t` for a path constraint.

        constraint: the handle from `subject_to` or `link`.

        `e >= c` counts as g = c - e. A two-sided entry counts as its upper bound does, so its
        multiplier changes sign at the lower. See `jumps` for point masses.
        """
        return self._result.multipliers.of(constraint, t, side)

    def jumps(self, constraint: Constraint) -> tuple[Floats, Floats]:
        """The times and sizes of a path constraint's point masses: λ⁻ = λ⁺ + size ∂g/∂x.

        constraint: the handle from `Phase.subject_to`.
        """
        return self._result.multipliers.jumps(constraint)

    def error(
        self,
        expression: Any,
        t: Any = None,
        *,
        phase: Phase | str | None = None,
        side: str = "right",
    ) -> Floats:
        """The estimate of an expression's exact value minus its `value`.

        Raises `SolveError` if the mesh is too coarse to estimate it on.
        """
        with self._estimating():
            return self._result.error(expression, t, self._name(phase), side)

    def costate_error(
        self, state: Any, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """The estimate of the exact costates minus `costate`.

        Raises `SolveError` if the mesh is too coarse to estimate it on.
        """
        with self._estimating():
            return self._result.costate_error(state, t, self._name(phase), side)

    def resolver(
        self, jit: bool = False, *, tol: float = 1e-8, outputs: Mapping[str, Any] | None = None
    ) -> "Resolver[Solution]":
        """Warm re-solves on this solution's mesh, as the parameters change.

        jit: run as generated C, which needs a compiler, with inequalities in slack form.
        tol: bounds the error that Newton's method leaves, as a share of each unknown's size.
        outputs: named expressions that do not vary with time, for `Resolver.output` and the C.

        Raises `ProblemError` if this solution is unconverged, a saddle or of an infinite horizon,
        and `RuntimeError` if `jit` finds no compiler that works.
        """
        self._refuse_a_tail("resolver")
        present = partial(_presented, self._snapshot)
        return Resolver(self._outcome, self._snapshot, present, jit, tol, outputs)

    def sensitivity(
        self,
        expression: Any,
        parameter: Any,
        t: Any = None,
        *,
        phase: Phase | str | None = None,
        side: str = "right",
    ) -> Floats:
        """The derivative of an expression, or of "objective", by a parameter, at fixed times.

        parameter: its symbol or name.

        It is shaped as the expression, then the parameter, then `t`. Raises `ValueError` if the
        solution is unconverged or of an infinite horizon, and `SolveError` if it has no derivative.
        """
        self._refuse_a_tail("sensitivity")
        return self._tangents.sensitivity(expression, parameter, t, self._name(phase), side)

    def gain(self, t: Any, *, phase: Phase | str | None = None, side: str = "right") -> Floats:
        """The feedback gains du/dx along neighbouring optima, as controls, states, then `t`.

        They are NaN where a constraint pins the states, as at an end that is fixed.
        """
        return self._tangents.gain(t, self._name(phase), side)

    def covariance(self, variables: Any) -> Floats:
        """The covariance of an estimate, if the objective is a negative log-likelihood.

        variables: fitted constants, states at an end, as `phase.at_tf(x)`, or an expression of
            those, which is taken to first order.

        That is the inverse of the objective's reduced Hessian. A least-squares objective should be
        half the sum of the squared residuals, each over its standard deviation.
        """
        return self._tangents.covariance(variables)

    def equations(self, *, simplify: bool | None = None) -> Equations:
        """The necessary conditions that hold on each of these arcs and junctions.

        simplify: as in `Problem.equations`.
        """
        return solution_equations(self._result, simplify)

    def plot(
        self,
        *variables: Any,
        switching: bool = False,
        against: "Mapping[str, Solution] | None" = None,
    ) -> "Figure":
        """States, costates, controls and the Hamiltonian, with the constrained arcs shaded.

        variables: the states and controls to draw, as symbols or names. By default all are.
        switching: whether to add the controls' switching functions.
        against: solutions to overlay, by their labels. This one may be among them, to label it.
        """
        from ._results.plots import names_of, trajectories

        picked = [name for variable in variables for name in names_of(self._result, variable)]
        return trajectories(self._overlaid(against), picked, switching)

    def plot_portrait(
        self, across: Any, up: Any, *, against: "Mapping[str, Solution] | None" = None
    ) -> "Figure":
        """One expression against another, with the start and junctions marked.

        across, up: scalar expressions or names.
        against: as in `plot`.
        """
        from ._results.plots import portrait

        return portrait(self._overlaid(against), across, up)

    def plot_mesh(self) -> "Figure":
        """Each element's width, number of points and share of the objective's error."""
        from ._results.plots import mesh

        return mesh(self._result)

    def save(self, path: FilePath) -> None:
        """Write an .npz file for `wh.load`: the results and the certificate, without the model.

        path: a string or a Path. A suffix that is for `export` raises `ValueError`.
        """
        # The last iterate of a failed solve claims nothing, and need not even be finite.
        certificate = None if self.status == "unconverged" else self.certificate
        record = replace(self._record, certificate=certificate, bracket=self.bracket)
        SavedSolution(record).save(path)

    def export(self, path: FilePath, t: Any = None) -> None:
        """Write a .csv or .mat table of variables and costates, on a grid or at the times `t`.

        path: a string or a Path. Any other suffix raises `ValueError`.
        """
        SavedSolution(self._record).export(path, t)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {"_outcome": self._outcome, "_snapshot": self._snapshot}

    def __repr__(self) -> str:
        return f"Solution(status={self.status!r}, objective={self.objective:.12g})"

    def __str__(self) -> str:
        meshes = self._result.iterate.meshes
        lines = [
            f"{self.status}: {self.message}",
            f"objective {self.objective:.12g}, estimated error {self.error_estimate:.1e}",
            f"{sum(map(len, meshes))} elements, {sum(mesh.point_count for mesh in meshes)} points",
        ]
        for phase in self._result.model.phases:
            lines += [
                f"phase {phase.name!r}",
                *(str(arc) for arc in self._result.arcs if arc.phase == phase.name),
            ]
        return "\n".join(lines)

    @cached_property
    def _result(self) -> Result:
        return Result(self._outcome)

    @cached_property
    def _record(self) -> Record:
        """Without the certificate, which an export does not need."""
        return recorded(self._result)

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents(self._outcome)

    @contextmanager
    def _estimating(self) -> Iterator[None]:
        try:
            yield
        except FailureError as failure:
            raise SolveError(
                f"The mesh is too coarse to estimate errors on: {failure}.", self
            ) from None

    def _overlaid(self, against: "Mapping[str, Solution] | None") -> dict[str, Result]:
        others = {} if against is None else against
        if not isinstance(others, Mapping) or not all(
            isinstance(other, Solution) for other in others.values()
        ):
            raise ValueError("against= takes a dict from labels to results of Problem.solve.")
        first = {} if any(other is self for other in others.values()) else {"this one": self}
        return {str(label): result_of(sol) for label, sol in {**first, **others}.items()}

    def _refuse_a_tail(self, method: str) -> None:
        if self._outcome.tail:
            raise ProblemError(
                f"{method} would keep the steady state of an infinite horizon as it is, whatever "
                "the parameters. Solve again with guess=, or sweep."
            )

    def _name(self, phase: Phase | str | None) -> str | None:
        """Below this class, phases go by their names."""
        if not isinstance(phase, Phase):
            return phase
        phases = self._result.model.phases
        if all(frozen.declared.token != declared(phase).token for frozen in phases):
            known = [frozen.name for frozen in phases]
            raise ValueError(f"{phase!r} is not a phase of this solution, which has {known}.")
        return phase.name


class _PackedSolution(Solution):
    """From a resolver. It is unpacked only if more than its status and objective is read."""

    def __init__(self, packed: Packed, snapshot: Snapshot) -> None:
        self._packed, self._snapshot = packed, snapshot

    @property
    def status(self) -> str:
        return self._packed.status

    @property
    def objective(self) -> float:
        return self._packed.objective

    def value(
        self,
        expression: Any,
        t: Any = None,
        *,
        phase: Phase | str | None = None,
        side: str = "right",
    ) -> Floats:
        packed = self._packed
        if isinstance(t, float | int) and phase is None and side == "right" and not packed.code:
            found = packed.reader.value(packed.pool, expression, t)
            if found is not None:
                return found
        return super().value(expression, t, phase=phase, side=side)

    @cached_property
    def _outcome(self) -> Outcome:  # type: ignore[override]
        return self._packed.unpacked()

    def __reduce__(self) -> Any:
        return Solution(self._outcome, self._snapshot).__reduce__()


def _presented(snapshot: Snapshot, found: Outcome | Packed) -> Solution:
    if isinstance(found, Packed):
        return _PackedSolution(found, snapshot)
    return Solution(found, snapshot)


def amended(solution: Solution, **changes: Any) -> Solution:
    """With these fields of its outcome changed."""
    return Solution(replace(solution._outcome, **changes), solution._snapshot)  # noqa: SLF001


def result_of(solution: Solution) -> Result:
    """What lies behind a solution, for the rest of the library."""
    return solution._result  # noqa: SLF001
