"""Candidates drawn from closed forms, so that the certificate is tested without any solver."""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial, legendre
from scipy import sparse

import weakhamcasadi as wh
from weakhamcasadi._certificate.curves import Change, Curves, Jump, PhaseCurves, SecondVariation
from weakhamcasadi._certificate.examination import Examination
from weakhamcasadi._elements.piecewise import Piecewise
from weakhamcasadi._problem.constants import constant_values
from weakhamcasadi._problem.freeze import freeze, snapshot_of

x, v, u, t = (ca.SX.sym(name) for name in ("height", "speed", "push", "t"))
# Of each arc. Sines of a few periods are then exact to rounding.
ELEMENTS, DEGREE = 4, 13
AGREES = Change(0.0, {}, {})


def quadratic(hessian, rows=None, names=("push",), variables=None, cubic=0.0):
    """The second variation dᵀ hessian d / 2 + cubic Σ d³ / n, over n unknowns."""
    count = len(hessian)
    rows = sparse.csc_matrix((0, count) if rows is None else rows)
    return SecondVariation(
        hessian=sparse.csc_matrix(hessian),
        rows=rows,
        mass=np.full(count, 1 / count),
        dormant=np.zeros(count, dtype=bool),
        variables=np.zeros(count, dtype=int) if variables is None else np.array(variables),
        fractions=np.linspace(0, 1, count),
        names=list(names),
        values=lambda d: (d @ hessian @ d / 2 + cubic * np.mean(d**3), rows @ d),
        gradient=lambda d: hessian @ d + 3 * cubic * d**2 / count,
        hessian_after=lambda d: sparse.csc_matrix(hessian + np.diag(6 * cubic * d / count)),
        has_kinks=False,
    )


@dataclass(frozen=True)
class Extremal:
    """A problem of one phase, and curves for it. Free times and constants are at their guesses.

    Between each two `breaks`, one of `arcs` takes times to [x, λ, u, μ]. The objective is what the
    curves cost, plus `overstated`.
    """

    ocp: wh.Problem
    breaks: list
    arcs: list
    multipliers: list
    # As (place among the breaks, row, size) or with the derivative as well.
    jumps: list = field(default_factory=list)
    overstated: float = 0.0
    # Where curvature is not what is tested, it is that of a strict minimum.
    variation: SecondVariation = quadratic(np.eye(2))
    constants: dict = field(default_factory=dict)

    def plus(self, column, wave):
        """With a function of time added to one of [x, λ, u, μ]."""

        def disturbed(arc):
            return lambda t: [y + wave(t) * (k == column) for k, y in enumerate(arc(t))]

        return replace(self, arcs=[disturbed(arc) for arc in self.arcs])

    def examined(self, tol=1e-8, change=AGREES, rewritten=lambda phase: phase):
        model = freeze(self.ocp)
        constants = constant_values(model, snapshot_of(self.ocp, model), {})
        for place, value in self.constants.items():
            constants[place] = value
        model = replace(model, phases=[rewritten(model.phases[0])])
        phase = self._phase_curves(model.phases[0], constants)
        edges = np.append(0, phase.stops)
        nx = model.phases[0].nx
        stations = [phase.at_ends[0, 0, :nx], *phase.at_ends[[*edges[1:] - 1, -1], 1, :nx]]
        ends = ca.Function("ends", [*model.phases[0].stations, model.constants], [model.objective])
        objective = float(ends(*stations, constants)) + phase.costs.sum() + self.overstated
        multipliers = np.zeros(len(model.rows))
        multipliers[: len(self.multipliers)] = self.multipliers
        sizes = np.ones(len(constants))
        curves = Curves(
            [phase], objective, constants, sizes, multipliers, 1.0, 1.0, lambda: self.variation
        )
        return Examination(model, curves, tol, change)

    def certificate(self, **how):
        return self.examined(**how).certificate

    def _phase_curves(self, phase, constants):
        nodes, weights = legendre.leggauss(DEGREE + 1)
        widths = np.repeat(np.diff(self.breaks) / ELEMENTS, ELEMENTS)
        starts = self.breaks[0] + np.cumsum(widths) - widths
        times = starts[:, None] + widths[:, None] * (nodes + 1) / 2
        values = np.array(
            [
                np.column_stack(np.broadcast_arrays(*self.arcs[k // ELEMENTS](row), row)[:-1])
                for k, row in enumerate(times)
            ]
        )
        nx, nu, flat = phase.nx, phase.nu, values.reshape(times.size, -1).T
        running = ca.Function("L", [phase.x, phase.u, phase.t, phase.q], [phase.stated.running])
        rates = running(
            flat[:nx], flat[2 * nx : 2 * nx + nu], times.reshape(1, -1), constants[phase.q_index]
        )
        return PhaseCurves(
            starts=starts,
            widths=widths,
            values=Piecewise(np.linalg.solve(legendre.legvander(nodes, DEGREE), values)),
            costs=rates.full().reshape(times.shape) @ weights * widths / 2,
            stops=np.array([ELEMENTS * self.breaks.index(stop) for stop in phase.stops], dtype=int),
            jumps=[Jump(ELEMENTS * place, *rest) for place, *rest in self.jumps],
            sizes=np.ones(nx + nu),
            g_sizes=np.ones(len(phase.rows)),
            reach=np.ones(nu),
        )


def stated(states, ode, tf, controls=u):
    ocp = wh.Problem()
    dae = {"x": ca.vertcat(*states), "u": controls, "t": t, "ode": ca.vertcat(*ode)}
    return ocp, ocp.phase(dae, t0=0, tf=tf, name="climb")


def regulator(end_slope=0.0):
    """x′ = u from 1, at the cost of (x² + u²) / 2. The optimum has the `end_slope` 0."""
    ocp, phase = stated([x], [u], 2)
    ocp.subject_to(phase.at_t0(x) == 1)
    ocp.minimize(phase.integral((x**2 + u**2) / 2))

    def arc(t):
        rate = (end_slope * np.cosh(t) - np.sinh(2 - t)) / np.cosh(2)
        return [(np.cosh(2 - t) + end_slope * np.sinh(t)) / np.cosh(2), -rate, rate]

    return Extremal(ocp, [0, 2], [arc], [arc(0)[2]])


def landing(entry=1.0):
    """x′ = u from 1/2 onto the floor x >= 0, at the cost of u² / 2 + x. It is reached at t = 1."""
    ocp, phase = stated([x], [u], 2)
    ocp.subject_to(phase.at_t0(x) == 0.5)
    phase.subject_to(x >= 0)
    ocp.minimize(phase.integral(u**2 / 2 + x))
    path = Polynomial([0.5, -(1 + entry**2) / (2 * entry), 0.5])
    rate = path.deriv()
    arcs = [lambda t: [path(t), -rate(t), rate(t), 0], lambda t: [0, 0, 0, 1]]
    return Extremal(ocp, [0, entry, 2], arcs, [rate(0)], [(1, 0, rate(entry))])


def bounce(ceiling=0.2, touch=0.5):
    """x″ = u, out and back, through x = `ceiling` at rest. That is optimal from 1/6 to 1/4."""
    ocp, phase = stated([x, v], [v, u], 1)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_t0(v) == 1])
    ocp.subject_to([phase.at_tf(x) == 0, phase.at_tf(v) == -1])
    phase.subject_to(x <= ceiling)
    ocp.minimize(phase.integral(u**2 / 2))

    def cubic(span):
        return Polynomial(
            [0, 1, (3 * ceiling / span - 2) / span, (1 - 2 * ceiling / span) / span**2]
        )

    def along(path):
        return lambda t: [path(t), path.deriv()(t), path.deriv(3)(t), -path.deriv(2)(t),
                          path.deriv(2)(t), 0]  # fmt: skip

    up, down = along(cubic(touch)), along(cubic(1 - touch)(Polynomial([1, -1])))
    multipliers = [-up(0)[2], -up(0)[3], down(1)[2], down(1)[3]]
    return Extremal(ocp, [0, touch, 1], [up, down], multipliers, [(1, 0, up(0)[2] - down(1)[2])])


def sprint(switch=1.0):
    """x″ = u within ±1 from rest, for the most x(2) - v(2). The switch belongs at t = 1."""
    ocp, phase = stated([x, v], [v, u], 2)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_t0(v) == 0])
    phase.subject_to(wh.bounded(-1, u, 1))
    ocp.maximize(phase.at_tf(x - v))
    arcs = [
        lambda t: [t**2 / 2, t, -1, t - 1, 1, 0, 1 - t],
        lambda t: [t**2 / 2 - (t - switch) ** 2, 2 * switch - t, -1, t - 1, -1, t - 1, 0],
    ]
    return Extremal(ocp, [0, switch, 2], arcs, [1, 1])


def growth():
    """x′ = u <= x from 1, for the most x(1)."""
    ocp, phase = stated([x], [u], 1)
    ocp.subject_to(phase.at_t0(x) == 1)
    phase.subject_to(u <= x)
    ocp.maximize(phase.at_tf(x))
    arcs = [lambda t: [np.exp(t), -np.exp(1 - t), np.exp(t), np.exp(1 - t)]]
    return Extremal(ocp, [0, 1], arcs, [np.e])


def errand(duration=0.5):
    """x′ = u from 0 to 1, at the cost of 2 + u² / 2 in a free time. The best is 1/2."""
    ocp, phase = stated([x], [u], wh.Free(duration))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1])
    ocp.minimize(phase.integral(2 + u**2 / 2))
    rate = 1 / duration
    return Extremal(ocp, [0, duration], [lambda t: [rate * t, -rate, rate]], [rate, -rate])
