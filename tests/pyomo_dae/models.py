"""Small Pyomo models with closed-form optima, and the ways to solve them."""

import io
import math

import pytest

pyo = pytest.importorskip("pyomo.environ")
dae = pytest.importorskip("pyomo.dae")
pyomo_ext = pytest.importorskip("pyomo_ext")

RADAU, GAUSS = "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"
both_schemes = pytest.mark.parametrize("scheme", [GAUSS, RADAU])
needs_ipopt = pytest.mark.skipif(
    not pyo.SolverFactory("ipopt").available(exception_flag=False), reason="no ipopt executable"
)
both_solvers = pytest.mark.parametrize(
    "solver", ["weak_hamiltonian", pytest.param("ipopt", marks=needs_ipopt)]
)


def solve_by(solver, m):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return m


def transform(m, **settings):
    pyo.TransformationFactory("dae.weak_hamiltonian").apply_to(m, **settings)
    return m


def attempt(m, **settings):
    return pyo.SolverFactory("weak_hamiltonian").solve(m, **settings)


def solve(m, **settings):
    pyo.assert_optimal_termination(attempt(m, **settings))
    return m


def on_mesh(m):
    return solve(transform(m, nfe=12, ncp=4))


def to_tolerance(m):
    return solve(m, tol=1e-9)


both_ways = pytest.mark.parametrize("way", [on_mesh, to_tolerance])


def values(component):
    return [pyo.value(component[t]) for t in component.index_set()]


def listing(m):
    """All that Pyomo prints of a model, to show that it has not changed."""
    stream = io.StringIO()
    m.pprint(stream)
    return stream.getvalue()


def scalar(points=(0, 2), **control):
    """A state x, its rate dx and a control u, with no equation yet."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, **control)
    m.dx = dae.DerivativeVar(m.x)
    return m


def minimize_integral(m, rule):
    m.cost = dae.Integral(m.t, wrt=m.t, rule=rule)
    m.obj = pyo.Objective(expr=m.cost)
    return m


def regulator(points=(0, 2), **control):
    """x = start cosh(2 - t) / cosh 2, λ = -2u, and the cost is start² tanh 2."""
    m = scalar(points, **control)
    m.start = pyo.Param(initialize=1, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.initial = pyo.Constraint(expr=m.x[0] == m.start)
    return minimize_integral(m, lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)


REGULATOR = math.tanh(2)


def lag(points=(0, 2), **control):
    """x' = u - x from 0, with no objective."""
    m = scalar(points, **control)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    m.x[0].fix(0)
    return m


# Its x(2) for u = 1.
STEP = 1 - math.exp(-2)


def largest_miss(rows):
    return max(-min(row.lslack(), row.uslack()) for row in rows.values())


def mass(end=1, **control):
    """x'' = u from rest at 0."""
    m = scalar((0, end), **control)
    m.v = pyo.Var(m.t)
    m.dv = dae.DerivativeVar(m.v)
    m.x[0].fix(0)
    m.v[0].fix(0)
    return m


def sprint():
    """Rest to rest over 6 with -3 <= u <= 1: the switch comes at 3, and the end at 4."""
    m = mass(bounds=(-3, 1))
    m.tf = pyo.Var(bounds=(0.5, None), initialize=3)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.tf * m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf * m.u[t])
    m.x[1].fix(6)
    m.v[1].fix(0)
    m.obj = pyo.Objective(expr=m.tf)
    return m


def wall():
    """Bryson and Denham's problem: on the wall from 0.3 to 0.7, at a cost of 40 / 9."""
    m = mass()
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t])
    m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.1)
    m.v[0].fix(1)
    m.x[1].fix(0)
    m.v[1].fix(-1)
    return minimize_integral(m, lambda m, t: m.u[t] ** 2 / 2)
