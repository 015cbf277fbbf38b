"""The model's functions and the derivatives that the checks need, derived here and nowhere else.

The solver has its own, in `_conditions`. They are kept apart so that no slip is in both.
"""

from functools import cached_property
from itertools import accumulate
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices, Mask
from .._kernels import Kernel, Nonzeros, column, dependence, evaluate, function_of, take
from .._problem.bounds import SimpleBounds
from .._problem.model import Model, PhaseModel
from .features import Features


class Pointwise(NamedTuple):
    """The model at some samples. The last axis counts entries; `running` and `h_t` have none."""

    running: Floats
    f: Floats
    g: Floats
    h_x: Floats
    # Without the terms of the controls' simple bounds.
    h_u: Floats
    h_t: Floats
    h_q: Floats
    # The diagonal of ∂f/∂x.
    stiffness: Floats
    # The nonzeros of H_uu, and of ∂g/∂u for the rows in `mixed`.
    h_uu: Floats
    g_u: Floats


class PhaseFunctions:
    """All take the arguments [x, λ, u, μ, t, q, forced, flags]."""

    def __init__(self, phase: PhaseModel, known_count: int) -> None:
        self.phase, branches = phase, phase.branches
        self.nx, self.nu, self.ng = phase.nx, phase.nu, len(phase.rows)
        self._costate, self._mu = ca.SX.sym("costate", self.nx), ca.SX.sym("mu", self.ng)
        self._data = column([phase.t, phase.q, branches.forced, branches.flags])
        self.inputs = column([phase.x, self._costate, phase.u, self._mu, self._data])
        self._outputs = column([phase.running, phase.ode, phase.g])
        self.unknown: Indices = np.flatnonzero(phase.q_index >= known_count)
        self._unknown_q = take(phase.q, self.unknown)
        self.equality = phase.rows.equality
        self.uses_control: Mask = np.asarray(dependence(phase.g, phase.u).any(axis=1))
        candidates = self.uses_control & ~self.equality
        others = column([phase.x, phase.t, self._unknown_q, branches.flags]) if self.ng else phase.t
        self.bounds = SimpleBounds.among(phase.g, candidates, phase.u, others)
        # All rows but the controls' simple bounds, and those of them that hold a control.
        self.adjoined: Mask = ~np.isin(np.arange(self.ng), self.bounds.rows)
        self.mixed: Indices = np.flatnonzero(self.adjoined & self.uses_control)
        self._derive()
        self.features = Features(self.values, self.inputs, branches)

    def _derive(self) -> None:
        phase, nx, nu = self.phase, self.nx, self.nu
        weights = column([ca.SX(1), self._costate, self._mu])
        weights[(1 + nx + self.bounds.rows).tolist()] = 0
        variables = column([phase.x, phase.u, phase.t, self._unknown_q])
        gradient = ca.densify(ca.gradient(ca.dot(weights, self._outputs), variables))
        h_uu = ca.jacobian(gradient[nx : nx + nu, 0], phase.u) if nu else ca.SX(0, 0)
        g_u = ca.jacobian(take(phase.g, self.mixed), phase.u) if self.mixed.size else ca.SX(0, 0)
        self.h_uu_cells, self.g_u_cells = (
            tuple(np.array(places, dtype=int) for places in matrix.sparsity().get_triplet())
            for matrix in (h_uu, g_u)
        )
        # Then one look at H_uu tells whether H is convex in all of u.
        self.is_quadratic = not (
            phase.branches.rough or (h_uu.nnz() and ca.depends_on(h_uu, phase.u))
        )
        stiffness = (
            ca.diag(ca.jacobian(phase.ode, phase.x)) if nx > 1 else ca.gradient(phase.ode, phase.x)
        )
        parts = [self._outputs, gradient, stiffness, _nonzeros(h_uu), _nonzeros(g_u)]
        self._pointwise = function_of(self.inputs, column([ca.densify(part) for part in parts]))
        counts = [1, nx, self.ng, nx, nu, 1, len(self.unknown), nx, h_uu.nnz()]
        self._splits = list(accumulate(counts))
        # To [L, f, g].
        self.values = function_of(self.inputs, self._outputs)

    def pointwise(self, arguments: Floats) -> Pointwise:
        found = Pointwise(*np.split(self.table(arguments), self._splits, axis=-1))
        return found._replace(running=found.running[..., 0], h_t=found.h_t[..., 0])

    def table(self, arguments: Floats) -> Floats:
        """All of `Pointwise`, at the samples of some panels.

        A polynomial may leave the model's domain, and a derivative may be 0 / 0 at an end. There
        the nearest sample of the panel stands in, and the gap shows what that costs.
        """
        table = at_each(self._pointwise, arguments)
        if not np.isfinite(table).all():
            order = np.arange(table.shape[1])[:, None]
            for _ in range(2):
                last = np.maximum.accumulate(np.where(np.isfinite(table), order, 0), axis=1)
                table = np.take_along_axis(table, last, axis=1)[:, ::-1]
        return table

    def box(self, constants: Floats) -> tuple[Floats, Floats]:
        """The controls' simple bounds."""
        lower, upper = np.full(self.nu, -np.inf), np.full(self.nu, np.inf)
        rows, controls, slopes = self.bounds
        if rows.size:
            origin = self.arguments(np.zeros((1, 2 * self.nx + self.nu + self.ng)), 0.0, constants)
            limits = -evaluate(self.values, origin)[0, 1 + self.nx + rows] / slopes
            np.minimum.at(upper, controls[slopes > 0], limits[slopes > 0])
            np.maximum.at(lower, controls[slopes < 0], limits[slopes < 0])
        return lower, upper

    def arguments(self, values: Floats, times: Floats | float, constants: Floats) -> Floats:
        """From [x, λ, u, μ], with the model free to take its own branches."""
        count, q = values.shape[-1], constants[self.phase.q_index]
        arguments = np.zeros((*values.shape[:-1], self.inputs.numel()))
        arguments[..., :count], arguments[..., count] = values, times
        arguments[..., count + 1 : count + 1 + len(q)] = q
        return arguments

    @cached_property
    def angles(self) -> Mask:
        return self.features.angles(self.phase.u)

    @cached_property
    def equality_slopes(self) -> Nonzeros:
        """∂g/∂u of the equalities that hold a control."""
        rows = take(self.phase.g, self.mixed[self.equality[self.mixed]])
        return Nonzeros([self.inputs], ca.jacobian(rows, self.phase.u))

    @cached_property
    def brackets(self) -> tuple[Indices, Indices, ca.Function]:
        """The controls i < j for which B = H_ux f_u need not be symmetric, and B_ij - B_ji."""
        phase = self.phase
        h_u = ca.gradient(phase.running + ca.dot(self._costate, phase.ode), phase.u)
        coupling = ca.jacobian(h_u, phase.x) @ ca.jacobian(phase.ode, phase.u)
        brackets = ca.sparsify(ca.triu(coupling - coupling.T, False))
        first, second = (np.array(part, dtype=int) for part in brackets.sparsity().get_triplet())
        return first, second, function_of(self.inputs, _nonzeros(brackets))

    @cached_property
    def is_rewritten(self) -> bool:
        """Whether the model differs from what the user stated."""
        phase = self.phase
        stated = {id(row) for row in phase.rows.stated}
        return bool(
            len(phase.branches)
            or len(phase.rows) != len(phase.stated.rows)
            or any(id(row) not in stated for row in phase.stated.rows.stated)
        )

    @cached_property
    def stated(self) -> Kernel:
        """To [L, f, g] as the user stated them, with slopes by [x, λ, u]."""
        stated, count = self.phase.stated, 2 * self.nx + self.nu
        outputs = column([stated.running, stated.ode, stated.rows.g])
        return Kernel(self.inputs[:count, 0], self.inputs[count:, 0], outputs)

    def jump_gradients(self, derivative: int) -> Nonzeros:
        """Of that time derivative of each constraint and switching function, by [x, t, q]."""
        if derivative not in self._jump_gradients:
            phase = self.phase
            rows, moving = column([phase.g, phase.branches.switching]), column([phase.x, phase.t])
            for _ in range(derivative):
                rows = ca.jtimes(rows, moving, column([phase.ode, ca.SX(1)]))
            slopes = ca.jacobian(rows, column([moving, self._unknown_q]))
            self._jump_gradients[derivative] = Nonzeros([self.inputs], slopes)
        return self._jump_gradients[derivative]

    @cached_property
    def _jump_gradients(self) -> dict[int, Nonzeros]:
        return {}


class Functions:
    """`ends` maps [the stations of each phase, constants] to [end term, the model's rows]."""

    _OF: "WeakKeyDictionary[Model, Functions]" = WeakKeyDictionary()

    def __init__(self, model: Model) -> None:
        self.phases = [PhaseFunctions(phase, model.known_count) for phase in model.phases]
        stations = [station for phase in model.phases for station in phase.stations]
        variables = column([*stations, model.constants])
        outputs = column([model.objective, model.rows.g])
        self.ends = Kernel(variables, ca.SX(0, 1), outputs)

    @classmethod
    def of(cls, model: Model) -> "Functions":
        if model not in cls._OF:
            cls._OF[model] = cls(model)
        return cls._OF[model]


def at_each(function: ca.Function, arguments: Floats) -> Floats:
    """The function along the last axis."""
    table = evaluate(function, arguments.reshape(-1, arguments.shape[-1]))
    return table.reshape(*arguments.shape[:-1], table.shape[1])


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
