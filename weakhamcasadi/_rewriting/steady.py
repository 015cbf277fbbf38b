"""The optimal steady state of a phase without an end, and the stable flow into it.

With the cost e^(-ρ (t - t₀)) L(x, u) and H = L + λ·f + μ·g, the current-value conditions are

    x' = f,    λ' = ρ λ - H_x,    H_u = 0,    g = 0 on the active rows.
"""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import linalg, sparse

from .._arrays import Floats, Mask, largest
from .._errors import ProblemError, SolveError
from .._kernels import column, dependence, evaluate, function_of, take
from .._numerics.factors import sparse_lu
from .._numerics.ipopt import by_automatic_derivatives
from .._numerics.monitor import Monitor
from .._numerics.newton import DivergenceError, SquareSystem, newton
from .._problem.expressions import keys, names, symbols_in
from .._problem.model import Model

# The static problem is solved this often, each time about the last one's states.
_ROUNDS = 12
_TOL = 1e-12
# Against their sizes: a multiplier, a violation or a cost below this is rounding.
_ROUNDING = 1e-10
# A double eigenvalue of 0 is computed as about the root of rounding, against the largest.
_NO_DECAY = 1e-7
# A matrix with balanced rows and columns is singular if its condition is above this.
_SINGULAR = 1e12


class Steady(NamedTuple):
    """[x, λ, u, μ] = values + gain δx on the stable subspace, where δx' = flow δx.

    Where the controls do not follow from the costates, as on a singular arc or a state constraint,
    the steady state is reached in a finite time. The flow is then None, and the gain 0.
    """

    values: Floats
    active: Mask
    gain: Floats
    flow: Floats | None
    # (2 nx, nu + rows): what a residual of [H_u, g] would add to [x', λ'], once u and μ mend it.
    mending: Floats


class Stationary:
    """The last phase of a model, as equations without time in y = [x, λ, u, μ].

    `constants` are the model's, and `probes` some rows of [x, u] at which the model is defined.
    """

    def __init__(self, model: Model, constants: Floats, probes: Floats) -> None:
        self.phase = phase = model.phases[-1]
        self._model, self._constants, self._probes = model, constants, probes
        self.nx, self.start = phase.nx, float(constants[phase.t0_index])
        outputs = column([phase.running, phase.ode, phase.g])
        if len(branches := phase.branches):
            switches = column([branches.forced, branches.flags])
            outputs = ca.substitute(outputs, switches, ca.SX.zeros(switches.numel()))
        unknown = range(model.known_count, model.constants.numel())
        optimized = take(model.constants, sorted({*unknown, phase.tf_index}))
        # A row with an optimized limit, such as a peak, is taken to be inactive in the end.
        self._is_open: Mask = dependence(outputs, optimized)[1 + self.nx :].sum(axis=1) > 0
        self._check(outputs, optimized)
        self.discount = self._discount(outputs[0])
        outputs = ca.substitute(outputs, phase.t, ca.SX(self.start))
        costates, multipliers = (
            ca.SX.sym("costate", self.nx),
            ca.SX.sym("multiplier", len(phase.rows)),
        )
        self._y = column([phase.x, costates, phase.u, multipliers])
        self._outputs, f, g = (
            outputs,
            outputs[1 : 1 + self.nx, 0],
            take(outputs, range(1 + self.nx, outputs.numel())),
        )
        h = outputs[0] + ca.dot(costates, f) + ca.dot(multipliers, g)
        rates = column(
            [f, self.discount * costates - ca.gradient(h, phase.x), ca.gradient(h, phase.u), g]
        )
        inputs = column([self._y, model.constants])
        self._terms = function_of(inputs, column([h, rates]))
        self._slopes = function_of(inputs, ca.vec(ca.densify(ca.jacobian(rates, self._y)).T))
        self._first_row = 2 * self.nx + phase.nu
        self.is_dual: Mask = np.repeat(
            [False, True, False, True], [self.nx, self.nx, phase.nu, len(phase.rows)]
        )

    def terms(self, values: Floats, constants: Floats | None = None) -> Floats:
        """[H, x', λ', H_u, g], in a row for each row of y."""
        data = self._constants if constants is None else constants
        return evaluate(self._terms, np.hstack([values, np.tile(data, (len(values), 1))]))

    def steady(self, guess: Floats, monitor: Monitor) -> Steady:
        """Near this guess of [x, u]. Raises SolveError if there is none to end at."""
        cause = "no steady state was found. The states must be able to come to rest"
        for _ in range(_ROUNDS if self.discount else 1):
            if (rough := self._static(guess, monitor)) is None:
                break
            if (found := self._polished(*rough, guess, monitor)) is not None:
                values, active, is_root = found
                self._check_cost(values)
                steady = self._linearized(values, active)
                # Newton fails at a multiple root, whose modes only seem to decay by its error.
                if steady is not None and (is_root or steady.flow is None):
                    return steady
                cause = (
                    f"there is no stable way to the steady state {self.text(values)}. Some mode "
                    "cannot be steered there, or costs nothing and so does not settle exponentially"
                )
            guess = rough[0][~self.is_dual]
        raise SolveError(
            f"The solve failed: in phase {self.phase.name!r}, {cause}. If there is another steady "
            "state, end the guess of set_initial near it."
        )

    def text(self, values: Floats) -> str:
        pairs = list(zip(self.phase.state_names, values.round(12) + 0.0, strict=False))
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs[:4]) + ", ..." * (
            len(pairs) > 4
        )

    def _check(self, outputs: ca.SX, optimized: ca.SX) -> None:
        phase = self.phase
        start = f"Phase {phase.name!r} has no end, so"
        if not set(keys(phase.x)) <= set(keys(phase.declared.variables)):
            raise ProblemError(
                f"{start} its integrals can only be plain terms of the objective, and its controls "
                "can have only a first rate."
            )
        if phase.t.element_hash() in symbols_in(outputs[1:, 0]):
            raise ProblemError(
                f"{start} its dynamics and constraints cannot depend on time. Put what varies in "
                "an earlier phase."
            )
        binding = take(
            outputs, np.flatnonzero(np.append(np.ones(1 + self.nx), phase.rows.equality))
        )
        for place in np.flatnonzero(dependence(binding, optimized).any(axis=0)).tolist():
            raise ProblemError(
                f"{start} its dynamics and cost cannot depend on {names(optimized)[place]!r}, "
                "which is optimized. Make that a parameter, and sweep over it."
            )

    def _discount(self, running: ca.SX) -> float:
        """ρ = -L_t / L at the start, once it is seen to hold at the probes and at later times."""
        phase = self.phase
        if phase.t.element_hash() not in symbols_in(running):
            return 0.0
        inputs = column([phase.x, phase.u, phase.t, self._model.constants])
        function = function_of(inputs, column([running, ca.jacobian(running, phase.t)]))

        def at(delay: float) -> Floats:
            data = np.append(self.start + delay, self._constants)
            return evaluate(
                function, np.hstack([self._probes, np.tile(data, (len(self._probes), 1))])
            )

        cost, slope = at(0.0).T
        usable = np.isfinite(cost + slope) & (cost != 0)
        rate = float(np.median(-slope[usable] / cost[usable])) if usable.any() else 0.0
        rate = max(rate, 0.0)
        for delay in np.geomspace(1e-3, 100, 64) / rate if rate else np.geomspace(1e-6, 1e9, 64):
            expected = cost[usable] * np.exp(-rate * ((self.start + delay) - self.start))
            if not largest(at(delay)[usable, 0] - expected) <= 1e3 * _ROUNDING * largest(expected):
                raise ProblemError(
                    f"Phase {phase.name!r} has no end, so time can enter its cost only as one "
                    "factor exp(-rate * t), with a rate that is not negative."
                )
        return rate

    def _static(self, guess: Floats, monitor: Monitor) -> tuple[Floats, Mask] | None:
        """Minimizes L under f = ρ (x - x̄), for the guessed x̄.

        Where x = x̄, the KKT conditions of this problem are those of the steady state.
        """
        phase, nx, kept = self.phase, self.nx, np.flatnonzero(~self._is_open)
        outputs = ca.substitute(self._outputs, self._model.constants, ca.SX(ca.DM(self._constants)))
        drift = outputs[1 : 1 + nx, 0] - self.discount * (phase.x - guess[:nx])
        size = self._cost_size
        nlp = {
            "x": column([phase.x, phase.u]),
            "f": outputs[0] / size,
            "g": ca.densify(column([drift, take(outputs, 1 + nx + kept)])),
        }
        lower = np.append(np.zeros(nx), np.where(phase.rows.equality[kept], 0, -np.inf))
        found = by_automatic_derivatives(
            nlp, lower, guess, {"tol": _TOL, "max_iter": 200}, {}, monitor
        )
        if found.failure:
            return None
        multipliers = np.zeros(len(phase.rows))
        multipliers[kept] = found.multipliers[nx:]
        values = np.concatenate(
            [found.z[:nx], size * found.multipliers[:nx], found.z[nx:], size * multipliers]
        )
        slack = -self.terms(values[None])[0, 1 + self._first_row :]
        return values, (phase.rows.equality | (multipliers > slack)) & ~self._is_open

    def _polished(
        self, values: Floats, active: Mask, guess: Floats, monitor: Monitor
    ) -> tuple[Floats, Mask, bool] | None:
        """By Newton, with the rows that are active by more than rounding. True if it converged."""
        first, unknown = self._first_row, self._unknown(active)
        values, sizes = np.where(unknown, values, 0), np.maximum(np.abs(values), 1.0)

        def filled(z: Floats) -> Floats:
            y = np.zeros(len(values))
            y[unknown] = z
            return y

        system = SquareSystem(
            lambda z: self.terms(filled(z)[None])[0, 1:][unknown],
            lambda z: sparse_lu(
                sparse.csc_matrix(self._jacobian(filled(z))[np.ix_(unknown, unknown)])
            ),
            sizes[unknown],
            np.empty(0, dtype=int),
        )
        try:
            values, is_root = filled(newton(system, values[unknown], _TOL, monitor)), True
        except DivergenceError:
            is_root = False
            # A steady state that is not isolated is left to the test of stability.
            moved = largest((values[: self.nx] - guess[: self.nx]) / sizes[: self.nx])
            if self.discount and moved > _ROUNDING:
                return None
        row_sizes = np.abs(self._jacobian(values)[first:]) @ sizes
        weak = (
            active
            & ~self.phase.rows.equality
            & (values[first:] * row_sizes <= _ROUNDING * self._cost_size)
        )
        if weak.any():
            return self._polished(values, active & ~weak, guess, monitor)
        g = self.terms(values[None])[0, 1 + first :]
        is_feasible = (g <= _ROUNDING * row_sizes)[~self._is_open].all()
        return (values, active, is_root) if is_feasible else None

    def _check_cost(self, values: Floats) -> None:
        cost = float(self.terms(values[None])[0, 0])
        if not self.discount and abs(cost) > _TOL * self._cost_size:
            raise SolveError(
                f"The solve failed: the cost of phase {self.phase.name!r} is infinite. At the best "
                f"steady state that was found, {self.text(values)}, it still runs at the rate "
                f"{self._model.sense * cost:.15g}. Subtract that, or discount by exp(-rate * t)."
            )

    def _linearized(self, values: Floats, active: Mask) -> Steady | None:
        """By the ordered Schur form of the Hamiltonian system, with u and μ eliminated."""
        nx, jacobian = self.nx, self._jacobian(values)
        if not np.isfinite(jacobian).all():
            return None
        free = 2 * nx + np.flatnonzero(self._unknown(active)[2 * nx :])
        gain, mending = np.zeros((len(values), nx)), np.zeros((2 * nx, len(values) - 2 * nx))
        if _is_singular(block := jacobian[np.ix_(free, free)]):
            return Steady(values, active, gain, None, mending)
        response = -np.linalg.solve(block, jacobian[free, : 2 * nx])
        mending[:, free - 2 * nx] = -np.linalg.solve(block.T, jacobian[: 2 * nx, free].T).T
        system = jacobian[: 2 * nx, : 2 * nx] + jacobian[: 2 * nx, free] @ response
        balanced, (scales, _) = linalg.matrix_balance(system, permute=False, separate=True)
        least = _NO_DECAY * largest(np.abs(np.linalg.eigvals(balanced)))
        _, vectors, count = linalg.schur(balanced, sort=lambda real, _: real < -least)
        if count != nx or not linalg.svdvals(vectors[:nx, :nx])[-1] > 1 / _SINGULAR:
            return None
        basis = scales[:, None] * vectors[:, :nx]
        gain[: 2 * nx] = np.linalg.solve(basis[:nx].T, basis.T).T
        gain[free] = response @ gain[: 2 * nx]
        return Steady(values, active, gain, system[:nx] @ gain[: 2 * nx], mending)

    def _unknown(self, active: Mask) -> Mask:
        return np.append(np.ones(self._first_row, dtype=bool), active)

    def _jacobian(self, values: Floats) -> Floats:
        slopes = evaluate(self._slopes, np.append(values, self._constants)[None])
        return slopes.reshape(len(values), len(values))

    @cached_property
    def _cost_size(self) -> float:
        values = np.zeros((len(self._probes), len(self.is_dual)))
        values[:, ~self.is_dual] = self._probes
        costs = np.abs(self.terms(values)[:, 0])
        return float(costs[np.isfinite(costs)].max(initial=0)) or 1.0


def _is_singular(matrix: Floats) -> bool:
    for axis in (0, 1) * 3:
        sizes = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    return bool(matrix.size and not np.linalg.cond(matrix) < _SINGULAR)
