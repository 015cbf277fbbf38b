"""What users' scripts of several kinds have tripped over, each in a small model."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import weakhamcasadi as wh

from .models import (
    RADAU,
    REGULATOR,
    attempt,
    both_solvers,
    both_ways,
    dae,
    lag,
    minimize_integral,
    pyo,
    pyomo_ext,
    regulator,
    scalar,
    solve,
    solve_by,
    transform,
    values,
)


@both_solvers
@pytest.mark.filterwarnings("error::UserWarning")
def test_one_radau_point_is_backward_euler(solver):
    """Each step of backward Euler divides the distance from 1 by 1 + h."""
    m = lag()
    m.u.fix(1)
    solve_by(solver, transform(m, nfe=4, ncp=1, scheme="BACKWARD"))
    assert list(m.t) == [0, 0.5, 1, 1.5, 2]
    np.testing.assert_allclose(values(m.x), 1 - 1.5 ** -np.arange(5), atol=1e-9)


def test_a_script_for_backward_differences_is_told_that_it_gets_more_points():
    with pytest.warns(UserWarning, match="sums over the points.* pass ncp=1"):
        assert len(transform(lag(), nfe=4, scheme="BACKWARD").t) == 13


def slow_decay(times=(0, 2000, 5000, 9000)):
    """A fit of k = 2e-4, with a state and a rate that are small against IPOPT's margin of 0.01."""
    m = scalar(times)
    m.x.setlb(0)
    m.k = pyo.Var(bounds=(0, None), initialize=1e-5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m.x[0].fix(0.005)
    m.obj = pyo.Objective(expr=sum((200 * m.x[t] - math.exp(-2e-4 * t)) ** 2 for t in times))
    return m


def test_a_fine_mesh_keeps_what_the_coarse_one_found(capsys):
    m = solve(transform(slow_decay(), nfe=50), tee=True)
    assert m.k.value == pytest.approx(2e-4, rel=1e-6)
    runs = [line for line in capsys.readouterr().out.splitlines() if "IPOPT on" in line]
    coarse, fine = (int(line.split()[-2]) for line in runs)
    assert 2 * fine < coarse


def test_an_objective_over_the_new_points_gets_no_coarse_start(capsys):
    m = transform(lag(), nfe=50, ncp=1, scheme=RADAU)
    m.obj = pyo.Objective(expr=sum((m.u[t] - 1) ** 2 for t in m.t if t))
    assert solve(m, tee=True).x[2].value == pytest.approx(1 - 1.04**-50)
    assert "Starting on" not in capsys.readouterr().out


@both_ways
def test_a_sphere_has_a_pole_at_its_centre(way):
    """x'' + 2 x' / t = 9 x has the regular solution sinh(3 t) / t. It is not stiff."""
    m = scalar((0, 1))
    m.ddx = dae.DerivativeVar(m.x, wrt=(m.t, m.t))

    @m.Constraint(m.t)
    def diffusion(m, t):
        return m.ddx[t] + 2 / t * m.dx[t] == 9 * m.x[t] if t else m.dx[t] == 0

    m.x[1].fix(1)
    assert way(m).x[0].value == pytest.approx(3 / math.sinh(3), rel=1e-7)


def test_a_spare_input_stays_near_its_guess():
    """With x' = u - x, the guess x = u = 1 is a solution. A barrier alone would drive u off."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.x, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    m.x[0].fix(1)
    assert "many solutions" in attempt(m, tol=1e-8).solver.message
    np.testing.assert_allclose(values(m.u) + values(m.x), 1, atol=1e-5)


def geared():
    """A torque u keeps x = 2 y, which the initial conditions say too. Then y' = 1 / 3."""
    m = scalar()
    m.y = pyo.Var(m.t)
    m.dy = dae.DerivativeVar(m.y)
    m.driver = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1 - m.u[t])
    m.driven = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.u[t])
    m.gear = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 * m.y[t])
    m.x_start, m.y_start = pyo.Constraint(expr=m.x[0] == 2), pyo.Constraint(expr=m.y[0] == 1)
    return m


@both_solvers
def test_initial_conditions_may_repeat_an_equation_of_index_two(solver):
    assert solve_by(solver, transform(geared(), scheme=RADAU)).y[2].value == pytest.approx(5 / 3)


def test_the_variable_of_an_equation_of_index_two_is_no_spare_input():
    m = geared()
    assert "many solutions" not in attempt(m, tol=1e-8).solver.message
    assert m.y[2].value == pytest.approx(5 / 3)


def test_initial_conditions_that_contradict_an_equation_of_index_two_are_not_solved():
    m = geared()
    m.y_start.set_value(m.y[0] == 3)
    with pytest.warns(UserWarning, match="The solve failed"):
        assert not pyo.check_optimal_termination(attempt(transform(m, scheme=RADAU)))


def test_an_index_too_high_to_reduce_is_refused_before_it_fills_the_memory(monkeypatch):
    """The input reaches the last of 8 nonlinear lags, which must keep still, by its 8th rate."""
    monkeypatch.setattr("weakhamcasadi._problem.index._LARGEST_RATE", 300)
    m = scalar()
    m.y = pyo.Var(range(8), m.t, initialize=0)
    m.dy = dae.DerivativeVar(m.y, wrt=m.t)

    @m.Constraint(range(8), m.t)
    def lags(m, k, t):
        return m.dy[k, t] == pyo.sin((m.y[k - 1, t] if k else m.u[t]) - m.y[k, t])

    m.still = pyo.Constraint(m.t, rule=lambda m, t: m.y[7, t] == 0)
    m.y[:, 0].fix(0)
    with pytest.raises(wh.ProblemError, match=r"index of y\[7\].* is too high"):
        attempt(m, tol=1e-6)


@pytest.mark.slow
def test_a_long_duration_needs_no_guess():
    """A rocket leans from the horizontal, so at first more time only sinks it.

    It speeds up at 2 for 2 T / 3 and brakes at 4 for the rest, so it climbs 2 T² / 3.
    """
    m = scalar((0, 1), bounds=(-math.pi, math.pi))
    m.v, m.T = dae.DerivativeVar(m.x, wrt=(m.t, m.t)), pyo.Var(within=pyo.NonNegativeReals)
    m.lift = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] == m.T**2 * (3 * pyo.sin(m.u[t]) - 1))
    m.x.setlb(0)
    for variable, end in ((m.x, 6e4), (m.dx, 0)):
        variable[0].fix(0)
        variable[1].fix(end)
    m.obj = pyo.Objective(expr=m.T)
    assert solve(m, tol=1e-6).T.value == pytest.approx(300, rel=1e-5)


@pytest.mark.parametrize("is_held", [False, True])
def test_a_duration_guessed_too_short_is_not_infeasible_on_a_mesh(is_held):
    """From the target at a speed of 10, and back to rest there, takes 10 (1 + √2)."""
    m = scalar((0, 1), bounds=(-1, 1))
    m.v, m.T = pyo.Var(m.t), pyo.Var(bounds=(0, None), initialize=1)
    m.dv = dae.DerivativeVar(m.v)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.T * m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.T * m.u[t])
    for variable, value in ((m.x[0], 0), (m.v[0], 10), (m.x[1], 0), (m.v[1], 0)):
        variable.fix(value)
    m.obj = pyo.Objective(expr=m.T)
    transform(m, nfe=20, ncp=3)
    if is_held:
        pyo.TransformationFactory("dae.weak_hamiltonian").reduce_collocation_points(
            m, var=m.u, ncp=1, contset=m.t
        )
    assert solve(m).T.value == pytest.approx(10 * (1 + math.sqrt(2)), rel=2e-3)
    assert len(m.t) == 81


def test_a_rate_constant_left_at_zero_starts_like_those_beside_it():
    from pyomo_ext._model.guesses import constant_guess

    m = pyo.ConcreteModel()
    m.k = pyo.Var(["forth", "back"], bounds=(0, None), initialize={"forth": 3e-7, "back": 0})
    m.alone = pyo.Var(bounds=(0, None), initialize=0)
    assert [constant_guess(v) for v in (*m.k.values(), m.alone)] == [3e-7, 3e-7, 1]


@both_ways
def test_an_equation_over_the_set_without_its_start_holds_at_all_times(way):
    m = regulator()
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t - [0], rule=lambda m, t: m.dx[t] == m.u[t])
    assert way(m).obj() == pytest.approx(REGULATOR, rel=1e-8)


@both_ways
def test_a_limit_over_the_set_without_its_start_holds_at_all_times(way):
    """The cost pulls u to -1, so it stays on its limit."""
    m = lag()
    m.limit = pyo.Constraint(["only"], m.t - [0], rule=lambda m, _, t: m.u[t] >= 2)
    minimize_integral(m, lambda m, t: (m.u[t] + 1) ** 2)
    assert way(m).obj() == pytest.approx(18, rel=1e-7)


@both_ways
@pytest.mark.filterwarnings("error")
def test_a_script_may_interpolate_a_fixed_input_itself(way):
    """Each value holds after its point, where samples would hold before theirs."""
    m = lag((0, 1, 2))
    for t, level in {0: 3, 1: 0, 2: 7}.items():
        m.u[t].fix(level)
    m.held = pyo.Constraint(m.t - [0, 1, 2], rule=lambda m, t: m.u[t] == m.u[math.floor(t)])
    assert way(m).x[2].value == pytest.approx(3 * (1 - math.exp(-1)) / math.e, rel=1e-7)


@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_balance_may_use_the_initial_state_at_all_times(is_fixed):
    """The product u is x(0) - x, with x = x(0) exp(-t). The best x(0) makes u(2) = 1."""
    m, best = scalar(), 1 / (1 - math.exp(-2))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + m.u[t] == m.x[0])
    m.obj = pyo.Objective(expr=(m.u[2] - 1) ** 2 + (m.x[0] - best) ** 2 + 1)
    if is_fixed:
        m.x[0].fix(best)
    assert all(check.holds for check in pyomo_ext.solution(solve(m, tol=1e-9)).certificate)
    np.testing.assert_allclose(values(m.u), best * (1 - np.exp(-np.array(list(m.t)))), atol=1e-6)


def test_feedback_may_use_the_state_at_the_last_sample():
    """x' = -x(k) / 2 between samples halves x in each interval."""
    m = scalar((0, 1, 2))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[max(math.ceil(t) - 1, 0)] / 2)
    m.x[0].fix(1)
    assert pyomo_ext.solution(solve(m, tol=1e-9)).status == "optimal"
    assert m.x[2].value == pytest.approx(1 / 4, rel=1e-9)


@both_solvers
@pytest.mark.parametrize("side", [math.floor, math.ceil])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_control_held_at_its_sample_may_jump_there(is_late, side, solver):
    """With a step u from x, the last interval costs 13 x² / 16 at best, and both 104 / 103."""
    m = regulator((0, 1, 2), bounds=(-5, 5))
    if is_late:
        transform(m)
    m.held = pyo.Constraint(m.t - [0, 1, 2], rule=lambda m, t: m.u[t] == m.u[side(t)])
    assert solve_by(solver, m if is_late else transform(m)).obj() == pytest.approx(104 / 103)


def test_a_rule_may_ask_for_the_end_of_its_element():
    m = regulator()

    @m.Constraint(m.t)
    def held(m, t):
        end = m.t.get_upper_element_boundary(t)
        return pyo.Constraint.Skip if t == end else m.u[t] == m.u[end]

    with pytest.warns(UserWarning, match="neighbouring points"):
        transform(m, nfe=2)
    assert solve(m).obj() == pytest.approx(104 / 103)


def test_a_loop_that_leaves_one_limit_on_a_control_is_warned_of():
    m = regulator()
    m.limit = pyo.Constraint([t for t in m.t if t > 0], rule=lambda m, t: m.u[t] >= -0.3)
    with pytest.warns(UserWarning, match=r"limit\[2\] limits u\[2\] at that time only"):
        transform(m)


def test_a_battery_earns_what_its_linear_program_does():
    """With prices that hold for an hour, so do the best flows."""
    prices, hours = np.array([3.0, 1, 2, 9, 4, 7]), np.tril(np.ones((6, 6)))
    m = scalar(range(7), bounds=(-1, 1))
    m.x.setlb(0)
    m.x.setub(1.5)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    minimize_integral(m, lambda m, t: prices[min(int(t), 5)] * m.u[t])
    best = linprog(prices, np.vstack([hours, -hours]), [1.5] * 6 + [0] * 6, bounds=(-1, 1))
    assert solve(m, tol=1e-6).obj() == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.slow
def test_stiff_kinetics_over_eight_decades():
    """Robertson's, with the third species from the balance."""

    def rates(a, b):
        back = 1e4 * b * (1 - a - b)
        return back - 0.04 * a, 0.04 * a - back - 3e7 * b**2

    m = scalar([0, *np.logspace(-4, 4, 9)], bounds=(0, None))
    m.du = dae.DerivativeVar(m.u)
    m.ode = pyo.Constraint(
        [0, 1], m.t, rule=lambda m, k, t: (m.dx, m.du)[k][t] == rates(m.x[t], m.u[t])[k]
    )
    m.x[0].fix(1)
    m.u[0].fix(0)
    marched = solve_ivp(lambda _, y: rates(*y), (0, 1e4), [1, 0], "Radau", rtol=1e-9, atol=1e-14)
    assert solve(m, tol=1e-6).x[1e4].value == pytest.approx(marched.y[0, -1], rel=1e-5)


@both_ways
def test_tanks_joined_by_arcs(way):
    """The second of two equal lags answers a step with 1 - (1 + t) exp(-t)."""
    from pyomo.network import Arc, Port

    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))

    @m.Block([1, 2])
    def tank(b, _):
        b.level, b.feed = pyo.Var(m.t), pyo.Var(m.t)
        b.rise = dae.DerivativeVar(b.level)
        b.balance = pyo.Constraint(m.t, rule=lambda b, t: b.rise[t] == b.feed[t] - b.level[t])
        b.inlet, b.outlet = Port(initialize={"q": b.feed}), Port(initialize={"q": b.level})
        b.level[0].fix(0)

    m.pipe = Arc(source=m.tank[1].outlet, destination=m.tank[2].inlet)
    m.tank[1].feed.fix(1)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert way(m).tank[2].level[2].value == pytest.approx(1 - 3 * math.exp(-2), rel=1e-8)


def test_a_bounded_output_with_a_step_in_its_row_is_a_state_constraint():
    """y is x, and from t = 1 on x + 1. x runs up at full speed until y reaches 2.5."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 1, 2])
    m.x, m.u, m.y = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1)), pyo.Var(m.t, bounds=(None, 2.5))
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] + (1 if t > 1 else 0))
    m.x[0].fix(0)
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.cost = pyo.Objective(expr=-m.area)
    results = pyo.SolverFactory("weak_hamiltonian").solve(m, tol=1e-8)
    assert pyo.check_optimal_termination(results)
    assert pyo.value(m.cost) == pytest.approx(-(1.5**2 / 2 + 0.75), rel=1e-7)
