"""Models as people write them, each against its closed form, on a mesh and to a tolerance."""

import math

import numpy as np
import pytest

from .models import (
    REGULATOR,
    both_ways,
    dae,
    minimize_integral,
    pyo,
    pyomo_ext,
    regulator,
    scalar,
    to_tolerance,
)


def steer(m, rule, end=1):
    """With x' = g(t) u, the least ∫u² that takes x from 0 to `end` is end² / ∫g²."""
    m.ode = pyo.Constraint(m.t, rule=rule)
    m.x[m.t.first()].fix(0)
    m.x[m.t.last()].fix(end)
    return minimize_integral(m, lambda m, t: m.u[t] ** 2)


def skipped_start():
    return steer(scalar(), lambda m, t: m.dx[t] == m.u[t] if t else pyo.Constraint.Skip), 1 / 2


def start_inside_the_rule():
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] if t else m.x[t] == 1)
    return minimize_integral(m, lambda m, t: m.x[t] ** 2 + m.u[t] ** 2), REGULATOR


def nonlinear_in_the_rate():
    return steer(scalar(), lambda m, t: pyo.sinh(m.dx[t] - m.u[t]) == 0), 1 / 2


def time_in_a_math_function():
    return steer(scalar(), lambda m, t: m.dx[t] == math.exp(t) * m.u[t]), 2 / math.expm1(4)


def param_with_a_step():
    m = scalar((0, 0.5, 2))
    m.gain = pyo.Param(m.t, default=lambda m, t: 3.0 if t < 0.5 else 1.0)
    return steer(m, lambda m, t: m.dx[t] == m.gain[t] * m.u[t]), 1 / 6


def mutable_param_with_a_default():
    m = scalar()
    m.gain = pyo.Param(m.t, default=2.0, mutable=True)
    return steer(m, lambda m, t: m.dx[t] == m.gain[t] * m.u[t]), 1 / 8


def calendar_time():
    return steer(scalar((1.7e9, 1.7e9 + 3600)), lambda m, t: m.dx[t] == m.u[t], 60), 1


def second_derivative_alone():
    m = scalar((0, 1))
    m.del_component(m.dx)
    m.ddx = dae.DerivativeVar(m.x, wrt=(m.t, m.t))
    # With free slopes, x = 0 at both ends and an area of 1: u = x'' is 60 t (t - 1).
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.enclose = pyo.Constraint(expr=m.area == 1)
    return steer(m, lambda m, t: m.ddx[t] == m.u[t], 0), 120


def blocks_over_time():
    m = scalar()

    @m.Block(["left", "right"], m.t)
    def pump(b, side, t):
        b.flow = pyo.Var()
        b.power = pyo.Expression(expr=b.flow**2 * (1 if side == "left" else 3))

    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == sum(m.pump[:, t].flow))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.x[0].fix(0)
    m.x[2].fix(2)
    return minimize_integral(m, lambda m, t: sum(m.pump[:, t].power)), 3 / 2


def two_phases():
    m = pyo.ConcreteModel()
    m.first, m.second = scalar((0, 0.5)), scalar((0.5, 2))
    for b in (m.first, m.second):
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == b.u[t])
        b.cost = dae.Integral(b.t, wrt=b.t, rule=lambda b, t: b.x[t] ** 2 + b.u[t] ** 2)
    m.first.x[0].fix(1)
    m.link = pyo.Constraint(expr=m.first.x[0.5] == m.second.x[0.5])
    m.obj = pyo.Objective(expr=m.first.cost + m.second.cost)
    return m, REGULATOR


def root_of_an_integral():
    m = regulator()
    m.obj.expr = pyo.sqrt(m.cost + 1)
    return m, math.sqrt(REGULATOR + 1)


def maximized():
    m = regulator()
    m.obj.expr, m.obj.sense = 5 - m.cost, pyo.maximize
    return m, 5 - REGULATOR


def abstract_fit():
    """x' = p from 0 is a line through the origin."""
    seen = {0.123456789: 0.3, 0.7: 1.3, 1.9: 4.0}
    m = pyo.AbstractModel()
    m.when = pyo.Set()
    m.seen = pyo.Param(m.when)
    m.t = dae.ContinuousSet(bounds=(0, 2), initialize=m.when)
    m.x, m.p = pyo.Var(m.t), pyo.Var()
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.p)
    m.start = pyo.Constraint(rule=lambda m: m.x[0] == 0)
    m.obj = pyo.Objective(rule=lambda m: sum((m.x[t] - m.seen[t]) ** 2 for t in m.when))
    instance = m.create_instance({None: {"when": {None: list(seen)}, "seen": seen}})
    return instance, np.linalg.lstsq(np.c_[list(seen)], list(seen.values()))[1][0]


def with_units():
    pytest.importorskip("pint")
    units = pyo.units
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.x, m.u = pyo.Var(m.t, units=units.km), pyo.Var(m.t, units=units.m / units.s)
    m.dx = dae.DerivativeVar(m.x, units=units.km / units.s)
    return steer(m, lambda m, t: m.dx[t] == units.convert(m.u[t], units.km / units.s)), 5e5


def with_scaling_factors():
    m = steer(scalar(), lambda m, t: m.dx[t] == 1e-9 * m.u[t], 1e-15)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in ((m.x, 1e15), (m.u, 1e6), (m.ode, 1e15), (m.obj, 1e12)):
        m.scaling_factor[component] = factor
    return m, 5e-13


def references():
    m, cost = blocks_over_time()
    m.left_flow = pyo.Reference(m.pump["left", :].flow)
    return m, cost


def space_by_differences():
    """The single inner node of three follows y' = -8 y + u."""
    m = pyo.ConcreteModel()
    m.t, m.z = dae.ContinuousSet(bounds=(0, 0.25)), dae.ContinuousSet(initialize=[0, 0.5, 1])
    m.y, m.u = pyo.Var(m.z, m.t), pyo.Var(m.t)
    m.y_t, m.y_zz = dae.DerivativeVar(m.y, wrt=m.t), dae.DerivativeVar(m.y, wrt=(m.z, m.z))

    @m.Constraint(m.z, m.t)
    def heat(m, z, t):
        return m.y[z, t] == 0 if z in (0, 1) else m.y_t[z, t] == m.y_zz[z, t] + m.u[t]

    m.y[0.5, 0].fix(0)
    m.y[0.5, 0.25].fix(1)
    minimize_integral(m, lambda m, t: m.u[t] ** 2)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2, wrt=m.z, scheme="CENTRAL")
    return m, -16 / math.expm1(-4)


def periodic():
    """x' = u tracks sin t with x = sin(t) / 2."""
    m = scalar((0, 2 * math.pi))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.cycle = pyo.Constraint(expr=m.x[0] == m.x[m.t.last()])
    minimize_integral(m, lambda m, t: (m.x[t] - math.sin(t)) ** 2 + m.u[t] ** 2)
    return m, math.pi / 2


def bound_on_a_rate():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x, bounds=(-0.01, None))
    m.x[0].fix(1)
    m.obj = pyo.Objective(expr=m.x[2])
    return m, 0.98


def far_above_its_guess():
    m = regulator()
    m.start = 1e9
    return m, 1e18 * REGULATOR


def steps_too_small_to_see():
    """IPOPT stalls a little short of its absolute tolerance, at the solution."""
    m = regulator()
    m.start = 1e6
    return m, 1e12 * REGULATOR


def deactivated_parts():
    m = regulator()
    m.rest = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 0)
    m.spare = regulator()

    @m.Block(m.t)
    def limit(b, t):
        b.row = pyo.Constraint(expr=b.model().u[t] >= 0)

    for part in (m.rest, m.spare, m.limit):
        part.deactivate()
    return m, REGULATOR


FORMS = [
    *(far_above_its_guess, steps_too_small_to_see, deactivated_parts),
    *(skipped_start, start_inside_the_rule, nonlinear_in_the_rate, time_in_a_math_function),
    *(param_with_a_step, mutable_param_with_a_default, calendar_time, second_derivative_alone),
    *(blocks_over_time, two_phases, root_of_an_integral, maximized, abstract_fit, with_units),
    *(with_scaling_factors, references, space_by_differences, periodic, bound_on_a_rate),
]


@both_ways
@pytest.mark.parametrize("form", FORMS)
def test_form_reaches_its_optimum(form, way):
    m, exact = form()
    assert pyo.value(way(m).obj) == pytest.approx(exact, rel=1e-8, abs=0)
    if way is to_tolerance:
        assert pyomo_ext.solution(m).objective == pytest.approx(exact, rel=1e-8, abs=0)


@both_ways
def test_a_model_without_an_objective_is_simulated(way):
    m = scalar()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -(m.x[t] ** 2))
    m.x[0].fix(1)
    assert way(m).x[2].value == pytest.approx(1 / 3, rel=1e-8)


@pytest.mark.parametrize("with_continuous_form", [True, False])
def test_a_short_pulse_is_not_missed(with_continuous_form):
    m = scalar((0, 100))
    m.dose = pyo.Param(m.t, default=lambda m, t: 500 if 61.2 <= t < 61.201 else 0)
    steer(m, lambda m, t: m.dx[t] == m.u[t] + m.dose[t])
    if not with_continuous_form:
        m.idle = pyo.Constraint(
            m.t, rule=lambda m, t: m.x[t] <= 9 if t < 50 else pyo.Constraint.Skip
        )
    assert pyo.value(to_tolerance(m).obj) == pytest.approx(0.5**2 / 100, rel=1e-9)


def test_a_jump_between_the_users_points_is_located():
    m = steer(scalar(), lambda m, t: m.dx[t] == (3 if 10 * t < 7 else 1) * m.u[t])
    assert pyo.value(to_tolerance(m).obj) == pytest.approx(1 / (9 * 0.7 + 1.3), rel=1e-9)
    assert 0.7 in m.t


def test_a_limit_on_part_of_the_horizon():
    m = steer(scalar((0, 1, 2)), lambda m, t: m.dx[t] == m.u[t], 2)
    m.slow = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 0.5 if t < 1 else pyo.Constraint.Skip)
    assert pyo.value(to_tolerance(m).obj) == pytest.approx(0.5**2 + 1.5**2, rel=1e-9)


def test_a_rule_that_uses_another_time_is_refined_without_a_continuous_form():
    """x' = u + ∫ u from x(0) = 0 to x(2) = 6 needs u = 1."""
    m = scalar()
    m.total = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.total)
    m.ends = pyo.Constraint([0, 2], rule=lambda m, t: m.x[t] == 3 * t)
    minimize_integral(m, lambda m, t: m.u[t] ** 2)
    assert pyo.value(to_tolerance(m).obj) == pytest.approx(2, rel=1e-9)
    with pytest.raises(ValueError, match="no certificate"):
        pyomo_ext.solution(m)


def test_an_equality_between_states_is_reduced():
    """On the unit circle with speed u, a quarter turn in time 2 costs (π / 2)² / 2."""
    m = scalar()
    m.y, m.pull = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t)
    m.dy = dae.DerivativeVar(m.y)
    m.x[:] = 0.5
    m.across = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == -m.u[t] * m.y[t] + m.pull[t] * m.x[t]
    )
    m.up = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.u[t] * m.x[t] + m.pull[t] * m.y[t])
    m.circle = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 + m.y[t] ** 2 == 1)
    for t, x, y in ((0, 1, 0), (2, 0, 1)):
        m.x[t].fix(x)
        m.y[t].fix(y)
    minimize_integral(m, lambda m, t: m.u[t] ** 2)
    assert pyo.value(to_tolerance(m).obj) == pytest.approx(math.pi**2 / 8, rel=1e-9)
