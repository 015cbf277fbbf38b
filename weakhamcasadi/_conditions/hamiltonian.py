"""The pointwise conditions of one phase, derived from its Hamiltonian.

    the Hamiltonian             H = L + λ·f + μ·g
    the state equation          x' = H_λ
    the costate equation        λ' = -H_x
    the optimality condition    H_u = 0
    the slack equations         g + σ = 0,    μ σ = barrier      for inequalities, in slack form

Each segment runs over τ from 0 to 1, with t = ta + τ (tb - ta). The derivatives of the action by
ta and tb are the weak forms of -H(ta) and H(tb), and enter the conditions on free times.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from .._arrays import Indices, Mask
from .._kernels import Kernel, column, dependence, function_of, take
from .._problem.bounds import SimpleBounds
from .._problem.model import PhaseModel
from .._problem.operations import nodes_of
from .structure import Arc

# Only a point on its segment's end has a τ above this.
_AT_END = 1 - 1e-14


class Form(NamedTuple):
    """Which equations a kernel can take. Numbers then choose among them, arc by arc."""

    inequalities: tuple[int, ...]
    singular: tuple[int, ...] = ()
    slack: bool = False


@dataclass(frozen=True, eq=False)
class Regime:
    """The kernel of a form, from [x, λ, w, constants, branches, mode, τ] to [F, G, I].

    w is u, the multipliers of `rows`, and in slack form one σ for each inequality.
    """

    form: Form
    kernel: Kernel
    rows: Indices
    # The places of [x, λ, u, μ of `rows`] in [x, λ, u, μ of every row].
    columns: Indices
    ny: int
    nw: int
    # In slack form the mode is how far each of so many state constraints gives way at τ = 1.
    loosened: int

    def mode(self, arc: Arc) -> list[float]:
        if self.form.slack:
            return [0.0] * self.loosened
        active = [row in arc.active for row in self.form.inequalities]
        return [float(on) for on in active + [u in arc.singular for u in self.form.singular]]


class Hamiltonian:
    """Builds and keeps the symbolic functions of one phase."""

    def __init__(self, phase: PhaseModel, known_count: int) -> None:
        self.phase = phase
        self.nx, self.nu, self.ng = phase.nx, phase.nu, len(phase.rows)
        unknown = phase.q_index >= known_count
        order = np.argsort(~unknown, kind="stable")
        self.q_index: Indices = phase.q_index[order]
        self.q, self.unknown_count = take(phase.q, order), int(unknown.sum())
        self._unknown_q = take(self.q, range(self.unknown_count))
        self.costate = ca.SX.sym("costate", self.nx)
        self._times, self._tau, self._barrier = (
            ca.SX.sym("t", 2),
            ca.SX.sym("tau"),
            ca.SX.sym("barrier"),
        )
        self._duration = self._times[1] - self._times[0]
        self._c = column([self._times, self._unknown_q])
        self.switches = column([phase.branches.forced, phase.branches.flags])
        known_q = take(self.q, range(self.unknown_count, len(order)))
        self._data = column([known_q, self._barrier, self.switches])
        self.inequalities: Indices = np.flatnonzero(~phase.rows.equality)
        self.xu = column([phase.x, phase.u])
        self._regimes: dict[Form, Regime] = {}
        self._actions: dict[tuple[int, ...], Kernel] = {}
        self._chains: dict[int, list[ca.SX]] = {}
        self._switching: dict[int, list[ca.SX]] = {}
        self._functions: dict[Hashable, ca.Function] = {}

    @cached_property
    def uses(self) -> Mask:
        """Which of [x, u] each path constraint depends on."""
        return dependence(self.phase.g, self.xu)

    @cached_property
    def varies_in_time(self) -> bool:
        phase = self.phase
        return bool(ca.depends_on(column([phase.ode, phase.running, phase.g]), phase.t))

    @cached_property
    def has_calls(self) -> bool:
        phase = self.phase
        return bool(nodes_of(column([phase.running, phase.ode, phase.g]), {ca.OP_CALL}))

    @cached_property
    def on_states(self) -> Mask:
        """The inequalities that hold no control."""
        return ~self.phase.rows.equality & ~self.uses[:, self.nx :].any(axis=1)

    @cached_property
    def bounds(self) -> SimpleBounds:
        others = column([self.phase.t, self._unknown_q, self.switches])
        return SimpleBounds.among(self.phase.g, ~self.phase.rows.equality, self.xu, others)

    @cached_property
    def affine(self) -> Mask:
        """The controls in each of which alone H is linear, with those that equalities tie to it."""
        ties = self.uses[self.phase.rows.equality, self.nx :]
        if not ties.any():
            return ~self._curvature.diagonal()
        labels = connected_components(ties.T.astype(int) @ ties, directed=False)[1]
        affine = np.zeros(self.nu, dtype=bool)
        for group in labels == np.unique(labels)[:, None]:
            free = group.sum() > ties[:, group].any(axis=1).sum()
            affine[group] = free and not self._curvature[group][:, group].any()
        return affine

    @cached_property
    def linear(self) -> Mask:
        """The affine controls whose switching function holds no control, nor an equality's μ."""
        tied = self.uses[self.phase.rows.equality, self.nx :].any(axis=0)
        return self.affine & ~tied & ~self._curvature.any(axis=1)

    @cached_property
    def linked(self) -> Mask:
        """(nu, nu): the affine controls that share a path constraint, and each with itself."""
        uses = self.uses[:, self.nx :] & self.affine
        return np.asarray(uses.T @ uses | np.eye(self.nu, dtype=bool))

    @cached_property
    def rounded(self) -> Mask:
        """The path constraints that are curved in the controls, as a limit on their norm is."""
        g, u = self.phase.g, self.phase.u
        if not (self.nu and self.ng):
            return np.zeros(self.ng, dtype=bool)
        return np.array(ca.which_depends(g, u, 2, True), dtype=bool)

    @cached_property
    def _curvature(self) -> Mask:
        """(nu, nu): the pattern of H_uu, with the equalities adjoined."""
        u, equalities = self.phase.u, np.flatnonzero(self.phase.rows.equality)
        if not self.nu:
            return np.zeros((0, 0), dtype=bool)
        held = ca.dot(ca.SX.sym("mu", len(equalities)), take(self.phase.g, equalities))
        return dependence(ca.gradient(self.plain + held, u), u)

    def branch_mode(self, arc: Arc) -> list[float]:
        """The values of `switches` on an arc."""
        if arc.branches is None:
            return [0.0] * (1 + len(self.phase.branches))
        return [1.0, *arc.branches]

    def chain(self, row: int) -> list[ca.SX]:
        """A constraint S and its time derivatives, up to the first that holds a control.

        They are S⁽ᵏ⁺¹⁾ = S⁽ᵏ⁾_x f + S⁽ᵏ⁾_t, and the last k is the constraint's order p. The list is
        empty if none ever holds a control.
        """
        if row not in self._chains:
            phase, chain = self.phase, [self.phase.g[row]]
            while chain and not (self.nu and ca.depends_on(chain[-1], phase.u)):
                rate = self.rate(chain[-1], phase.x, phase.ode)
                chain = [*chain, rate] if len(chain) <= self.nx and not rate.is_zero() else []
            self._chains[row] = chain
        return self._chains[row]

    def order(self, row: int) -> int:
        """0 for a control or mixed constraint, and -1 for one that no control reaches."""
        return len(self.chain(row)) - 1 if self.on_states[row] else 0

    def controls_of(self, row: int) -> frozenset[int]:
        """The controls that a constraint fixes while it is active."""
        if not self.on_states[row]:
            return frozenset(np.flatnonzero(self.uses[row, self.nx :]).tolist())
        last = column(self.chain(row)[-1:])
        return frozenset(np.flatnonzero(dependence(last, self.phase.u).any(axis=0)).tolist())

    def is_saturated(self, row: int, active: Mask) -> bool:
        """Whether active simple bounds hold every control that a state constraint would fix."""
        held = self.bounds.variables[active[self.bounds.rows]] - self.nx
        return self.controls_of(row) <= set(held.tolist())

    def switching(self, control: int, highest: int = 2) -> list[ca.SX]:
        """The switching function φ = ∂(L + λ·f)/∂u, and its time derivatives up to the highest.

        They are taken along x' = f and λ' = -H_x. On a singular arc all of them are zero.
        """
        phase = self.phase
        chain = self._switching.get(control) or [ca.gradient(self.plain, phase.u[control])]
        if len(chain) <= highest:
            y = column([phase.x, self.costate])
            flow = column([phase.ode, -ca.gradient(self.plain, phase.x)])
            while len(chain) <= highest:
                chain = [*chain, self.rate(chain[-1], y, flow)]
            self._switching[control] = chain
        return chain[: highest + 1]

    def singular_order(self, control: int) -> int | None:
        """The q for which the control first appears in the derivative 2 q of φ, up to 3."""
        for order in range(1, min(self.nx, 3) + 1):
            if ca.depends_on(self.switching(control, 2 * order)[-1], self.phase.u[control]):
                return order
        return None

    def rate(self, expression: ca.SX, variables: ca.SX, rates: ca.SX) -> ca.SX:
        """The total time derivative, where these variables change at these rates."""
        total = ca.jtimes(expression, column([variables, self.phase.t]), column([rates, ca.SX(1)]))
        return ca.densify(total)

    def regime(self, form: Form) -> Regime:
        if form not in self._regimes:
            self._regimes[form] = self._regime(form)
        return self._regimes[form]

    def action(self, differentiated: tuple[int, ...] = ()) -> Kernel:
        """From [x, u, constants, branches, τ] to [T L, T f, g], where T = tb - ta."""
        if differentiated not in self._actions:
            rates = self._duration * column([self.phase.running, self.phase.ode])
            g = self._adjoined(list(range(self.ng)), differentiated)
            outputs = self.in_tau(column([rates, g]))
            variables, data = column([self.xu, self._c]), column([self._data, self._tau])
            self._actions[differentiated] = Kernel(variables, data, outputs)
        return self._actions[differentiated]

    def in_tau(self, expression: ca.SX) -> ca.SX:
        if not ca.depends_on(expression, self.phase.t):
            return expression
        return ca.substitute(expression, self.phase.t, self._times[0] + self._tau * self._duration)

    def pointwise(self, key: Hashable, build: Callable[[], ca.SX]) -> ca.Function:
        """The expression built, as a function of [x, λ, u, constants, branches, τ], kept by key."""

        def function() -> ca.Function:
            inputs = [self.phase.x, self.costate, self.phase.u, self._c, self._data, self._tau]
            return function_of(column(inputs), self.in_tau(build()))

        return self.kept(key, function)

    def kept(self, key: Hashable, build: Callable[[], ca.Function]) -> ca.Function:
        if key not in self._functions:
            self._functions[key] = build()
        return self._functions[key]

    @cached_property
    def plain(self) -> ca.SX:
        """L + λ·f, which is H wherever the constraints and their multipliers are complementary."""
        return self.phase.running + ca.dot(self.costate, self.phase.ode)

    def _adjoined(self, rows: list[int], differentiated: tuple[int, ...]) -> ca.SX:
        if not differentiated:
            return take(self.phase.g, rows)
        return column([self.chain(j)[-1] if j in differentiated else self.phase.g[j] for j in rows])

    def _regime(self, form: Form) -> Regime:
        """The pointwise equations, where T = tb - ta and q is the unknown constants:

            F   T f, -T H_x                     2 nx    the state and costate equations, in τ
            G   H_u                             nu      or d²φ/dt² where a control is singular
                g of the equalities
                g if active, else μ                     on arcs, for each inequality; or
                g + σ, then μ σ - barrier               the slack equations (thesis eq. 6.3-6)
            I   T (1 - τ) H_t - H, T τ H_t + H  2       the slopes of T H by ta and tb
                T H_q                           nq

        The weak form takes dy/dτ = F and G = 0, and integrates I for the rows of the constants.
        """
        phase, nx, nu = self.phase, self.nx, self.nu
        rows = np.flatnonzero(phase.rows.equality).tolist() + list(form.inequalities)
        first, count = len(rows) - len(form.inequalities), len(form.inequalities)
        # On its arc a state constraint is adjoined through its derivative (thesis 7.1.2).
        on_states = () if form.slack else tuple(j for j in form.inequalities if self.on_states[j])
        g, mu = self._adjoined(rows, on_states), ca.SX.sym("mu", len(rows))
        hamiltonian = self.plain + ca.dot(mu, g) if rows else self.plain
        gradient = ca.gradient(hamiltonian, column([self.xu, self._unknown_q, phase.t]))
        h_x, h_u, h_q, h_t = ca.vertsplit(
            ca.densify(gradient), np.cumsum([0, nx, nu, self.unknown_count, 1]).tolist()
        )
        loosened = np.flatnonzero(self.on_states[list(form.inequalities)] & form.slack).tolist()
        mode = ca.SX.sym("mode", len(loosened) if form.slack else count + len(form.singular))
        w = [phase.u, mu]
        held = [g]
        if count:
            equal, below, below_mu = take(g, range(first)), g[first:, 0], mu[first:, 0]
            if form.slack:
                w.append(sigma := ca.SX.sym("sigma", count))
                if loosened:
                    below[loosened] -= mode * (self._tau > _AT_END)
                held = [equal, below + sigma, below_mu * sigma - self._barrier]
            else:
                held = [equal, ca.if_else(mode[:count, 0], below, below_mu)]
        for k, control in enumerate(form.singular):
            h_u[control] = ca.if_else(mode[count + k], self.switching(control)[2], h_u[control])
        span, tau = self._duration, self._tau
        ends = [-hamiltonian, hamiltonian]
        if not h_t.is_zero():
            ends = [span * (1 - tau) * h_t - hamiltonian, span * tau * h_t + hamiltonian]
        outputs = column([span * column([phase.ode, -h_x]), h_u, *held, *ends, span * h_q])
        variables = column([phase.x, self.costate, *w, self._c])
        kernel = Kernel(variables, column([self._data, mode, tau]), self.in_tau(outputs))
        columns = np.append(np.arange(2 * nx + nu), 2 * nx + nu + np.array(rows, dtype=int))
        nw = sum(part.numel() for part in w)
        return Regime(form, kernel, np.array(rows, dtype=int), columns, 2 * nx, nw, len(loosened))
