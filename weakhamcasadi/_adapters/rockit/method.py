"""The object that goes into `ocp.method`. rockit calls its hooks; it builds no Opti."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import casadi as ca

from ..._driver.request import positive, whole
from ..._errors import ProblemError
from ..._problem.limits import MOST_TIMES, check_size
from ..._solution import Solution

try:
    from rockit import FreeGrid, UniformGrid
    from rockit.direct_method import DirectMethod
except ImportError as error:
    raise ImportError('weakhamcasadi.rockit needs rockit: install the extra "rockit".') from error

from .function import Probes
from .refusals import refuse
from .result import RockitSolution
from .translation import Translation


class _Hooks(DirectMethod):
    """Solves the whole Ocp when it is the method of the top stage."""

    def __init__(self) -> None:
        super().__init__()
        self._translation: Translation | None = None
        self._probes = Probes()
        self._observer: Callable[[int, RockitSolution], None] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Hooks":
        copy = object.__new__(type(self))
        copy.__dict__ = vars(self) | {"_translation": None, "_probes": Probes()}
        return copy

    def inherit(self, template: Any) -> None:
        super().inherit(template)
        self._observer = getattr(template, "_observer", None)

    def main_transcribe(self, stage: Any, phase: int = 1, **_: Any) -> None:
        self._translation = None

    def main_untranscribe(self, stage: Any, phase: int = 1, **_: Any) -> None:
        self._translation, self._probes = None, Probes()

    def transcribe(self, stage: Any, phase: int = 1, **_: Any) -> None:
        """Takes over the stages that only hold others, which the user gives no method."""
        for member in stage.master.iter_stages(include_self=True) if phase == 0 else ():
            if isinstance(member._method, WeakHamiltonian):
                continue
            if member.nx or type(member._method) not in (DirectMethod, _Holder):
                raise ProblemError("If one stage has the method WeakHamiltonian, all must have it.")
            if not isinstance(member._method, _Holder):
                member._method = member._original._method = _Holder(member._method)

    def set_value(self, stage: Any, master: Any, parameter: ca.MX, value: Any) -> None:
        if not any(parameter in declared for declared in stage.parameters.values()):
            raise ProblemError(f"set_value was given {parameter}, which is not a parameter.")
        stage._original._param_vals[parameter] = deepcopy(value)

    def set_initial(self, stage: Any, master: Any, initial: Any) -> None:
        """Each solve reads the guesses from the stage."""

    def callback(self, stage: Any, fun: Callable[[int, RockitSolution], None]) -> None:
        self._observer = fun

    def solve(self, stage: Any) -> RockitSolution:
        if self._callback is not None:
            raise ProblemError(
                "WeakHamiltonian takes ocp.callback only after ocp.method, on an Ocp of one stage."
            )
        translation = self._translated(stage)
        result = RockitSolution(_solved(translation), translation, stage)
        if self._observer is not None:
            self._observer(0, result)
        return result

    solve_limited = solve

    def non_converged_solution(self, stage: Any) -> RockitSolution:
        if self._translation is None or (last := self._translation.problem.last) is None:
            raise ProblemError("No solve has got as far as a first iterate.")
        return RockitSolution(last, self._translation, stage)

    def jacobian(self, with_label: bool = False) -> Any:
        """The pattern of the weak Hamiltonian system on rockit's grid, for `ocp.spy`."""
        translation = self._translated(self._top)
        elements = [stage._method.N for stage in translation.phases]
        pattern = translation.problem.system(elements=elements, points=2).jacobian.sparsity_out(0)
        return (pattern, f"Weak Hamiltonian system: {pattern.dim(True)}") if with_label else pattern

    # The system's Jacobian is the Hessian of the Lagrangian by unknowns and multipliers together.
    hessian = jacobian
    spy_hessian = DirectMethod.spy_jacobian

    def transcribe_placeholders(self, phase: int, stage: Any, placeholders: Any) -> None:
        self._top = stage

    def _translated(self, stage: Any) -> Translation:
        if self._translation is None:
            self._translation = Translation(stage._original)
        self._translation.refresh()
        return self._translation

    def eval(self, stage: Any, expression: Any) -> ca.MX:
        return _probes_of(stage).value(stage._original, expression)

    def to_function(
        self, stage: Any, name: str, arguments: Any, results: Any, *more: Any
    ) -> ca.Function:
        translation = Translation(stage._original, is_sampled=True)
        translation.refresh()
        arguments, results = ([self.eval(stage, e) for e in part] for part in (arguments, results))
        return self._probes.function(name, translation, _solved, arguments, results, *more)

    def initial_value(self, stage: Any, expression: Any) -> None:
        refuse("ocp.initial_value")

    @property
    def gist(self) -> None:
        refuse("gist")

    poly_coeff = poly_coeff_q = grid_gist = xr = gist


class _Holder(_Hooks):
    """Stands in for rockit's default method, for as long as the stages inside use ours."""

    def __init__(self, replaced: Any) -> None:
        super().__init__()
        self._replaced = replaced
        self.inherit(replaced)

    def transcribe(self, stage: Any, phase: int = 1, **_: Any) -> None:
        stages = stage.master.iter_stages(include_self=True)
        if not any(isinstance(member._method, WeakHamiltonian) for member in stages):
            self._replaced.inherit(self)
            stage._method = stage._original._method = self._replaced


class WeakHamiltonian(_Hooks):
    """Solves a rockit Ocp in continuous time, with every constraint held at all times.

    N, M: rockit's grid, of N control intervals with M steps each. `sol.sample` reads on it, and
        sums, shifts and data with grid="control" refer to it.
    hold: keep the controls constant over each control interval, as rockit's own methods do.
    grid: a `rockit.FreeGrid`, to optimize the lengths of the intervals. They are equal otherwise.
    tol, max_time, verbose: as in `Problem.solve`.
    points: without `tol`, solve on the fixed mesh of N M elements with this many points in each.

    Raises `ProblemError` if an argument is wrong. `ocp.solve()` raises as `Problem.solve` does.
    """

    def __init__(
        self,
        N: int = 50,
        M: int = 1,
        *,
        hold: bool = False,
        grid: Any = None,
        tol: float | None = None,
        points: int | None = None,
        max_time: float | None = None,
        verbose: bool = False,
    ) -> None:
        super().__init__()
        self.N, self.M, self.hold = whole(N, "N"), whole(M, "M"), hold
        check_size(self.N * self.M, MOST_TIMES, "steps, N times M,")
        is_plain = type(grid) is UniformGrid and (grid.min, grid.max) == (0, ca.inf)
        if not (grid is None or is_plain or isinstance(grid, FreeGrid)):
            raise ProblemError(
                f"WeakHamiltonian does not take this {type(grid).__name__}: grid is a FreeGrid, or "
                "else uniform. Limits on uniform intervals are limits on ocp.T."
            )
        self.grid = grid
        self.tol = None if tol is None else positive(tol, "tol", below=1)
        self.points = None if points is None else whole(points, "points")
        self.max_time = None if max_time is None else positive(max_time, "max_time")
        self.verbose = verbose

    def grid_control(
        self, stage: Any, expression: Any, grid: str, *, include_last: bool, refine: Any, **_: Any
    ) -> tuple[ca.MX, ca.MX]:
        """For `ocp.sample`. As in rockit, the times keep the last node in any case."""
        steps = 1 if refine is None else whole(refine, "refine")
        check_size(last := self.N * steps, MOST_TIMES, "samples")
        times = _sampled(stage, stage.t, range(last + 1), steps)
        return times.T, _sampled(stage, expression, range(last + include_last), steps)

    def eval_at_control(self, stage: Any, expression: Any, k: int) -> ca.MX:
        return self.eval_at_integrator(stage, expression, k % (self.N + 1), 0)

    def eval_at_integrator(self, stage: Any, expression: Any, k: int, step: int) -> ca.MX:
        node = k * self.M + step
        return _sampled(stage, expression, range(node, node + 1), self.M)

    @property
    def integrator_grid(self) -> "_StepTimes":
        return _StepTimes(self._top)

    def discrete_system(self, stage: Any) -> ca.Function:
        """One step of length T under a constant control, by CVODES or IDAS, to simulate with."""
        stage = stage._original
        tau, t0, span = (ca.MX.sym(name) for name in ("tau", "t0", "T"))
        constants, x0 = ca.vertcat(stage.p, stage.v), ca.MX.sym("x0", stage.nx)
        model = stage._ode()(x=stage.x, u=stage.u, z=stage.z, p=constants, t=t0 + tau * span)
        data = ca.vertcat(stage.u, span, t0, constants)
        dae = {"x": stage.x, "z": stage.z, "t": tau, "p": data}
        dae |= {"ode": span * model["ode"], "alg": model["alg"]}
        options = {"abstol": 1e-10, "reltol": 1e-10}
        step = ca.integrator("step", "idas" if stage.nz else "cvodes", dae, 0, 1, options)
        inputs, names = [x0, stage.u, span, t0, constants], ["x0", "u", "T", "t0", "p"]
        return ca.Function("F", inputs, [step(x0=x0, p=data)["xf"]], names, ["xf"])


class _StepTimes:
    """The times of the steps in each control interval. The last interval has its end too."""

    def __init__(self, stage: Any) -> None:
        self._stage = stage

    def __getitem__(self, k: int) -> ca.MX:
        count, steps = self._stage._method.N, self._stage._method.M
        nodes = range(k * steps, (k + 1) * steps + (k == count - 1))
        return _sampled(self._stage, self._stage.t, nodes, steps).T


def _probes_of(stage: Any) -> Probes:
    return stage._original.master._method._probes


def _sampled(stage: Any, expression: Any, nodes: range, steps: int) -> ca.MX:
    return _probes_of(stage).sample(stage._original, expression, nodes, steps)


def _solved(translation: Translation) -> Solution:
    """The stages are solved together, so the strictest of their settings hold."""
    methods = [stage._method for stage in translation.phases]

    def strictest(name: str, pick: Callable[..., Any]) -> Any:
        return pick(
            (v for method in methods if (v := getattr(method, name)) is not None), default=None
        )

    points = strictest("points", max)
    return translation.problem.solve(
        tol=strictest("tol", min),
        elements=None if points is None else [method.N * method.M for method in methods],
        points=points,
        max_time=strictest("max_time", min),
        verbose=bool(strictest("verbose", max)),
    )
