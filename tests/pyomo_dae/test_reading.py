"""What a script does at its own points is read as its author meant it."""

import math

import pytest

from .models import (
    RADAU,
    REGULATOR,
    STEP,
    attempt,
    dae,
    lag,
    largest_miss,
    mass,
    minimize_integral,
    on_mesh,
    pyo,
    pyomo_ext,
    regulator,
    scalar,
    solve,
    to_tolerance,
    transform,
    values,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def on_radau(m):
    return solve(transform(m, nfe=12, ncp=5, scheme=RADAU))


all_ways = pytest.mark.parametrize("way", [on_mesh, on_radau, to_tolerance])


def fixed(m):
    m.u.fix(1)


def bounded(m):
    m.u.setub(1)
    m.obj = pyo.Objective(expr=-m.x[2])


def listed_limit(m):
    m.top = pyo.Param(m.t, default=1, mutable=True)
    m.limits = pyo.ConstraintList()
    for t in m.t:
        m.limits.add(m.u[t] <= m.top[t])
        m.limits.add(m.u[t] >= -1)
    m.obj = pyo.Objective(expr=-m.x[2])


def listed_equation(m):
    m.valve = pyo.ConstraintList()
    for t in m.t:
        m.valve.add(2 * m.u[t] == 2)


def filled_by_hand(m):
    m.valve = pyo.Constraint(m.t)
    for t in m.t:
        m.valve[t] = m.u[t] == 1


def deactivated_rows(m):
    m.u.fix(1)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.1)
    m.limit[:].deactivate()


def deactivated_blocks(m):
    def limited(block, t):
        block.limit = pyo.Constraint(expr=block.model().x[t] <= 0.1)

    m.u.fix(1)
    m.parts = pyo.Block(m.t, rule=limited)
    m.parts[:].deactivate()


def assigned_param(m):
    m.feed = pyo.Param(m.t, initialize=0, mutable=True)
    m.feed[:] = 1
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.feed[t])


def assigned_in_blocks(m):
    def valve(block, t):
        block.feed = pyo.Param(initialize=0, mutable=True)
        block.valve = pyo.Constraint(expr=block.model().u[t] == block.feed)

    m.parts = pyo.Block(m.t, rule=valve)
    for t in m.t:
        m.parts[t].feed = 1


def points_added_late(m):
    m.u.fix(1)
    m.t.update([0.3, 1.7])


@all_ways
@pytest.mark.parametrize(
    "act",
    [
        fixed,
        bounded,
        listed_limit,
        listed_equation,
        filled_by_hand,
        deactivated_rows,
        deactivated_blocks,
        assigned_param,
        assigned_in_blocks,
        points_added_late,
    ],
)
def test_what_is_done_at_every_point_holds_at_all_times(act, way):
    m = lag()
    act(m)
    assert way(m).x[2].value == pytest.approx(STEP, rel=1e-7)


@all_ways
def test_a_listed_limit_on_a_state_holds_between_the_points(way):
    m = minimize_integral(lag(), lambda m, t: (m.x[t] - 5 * t * (2 - t)) ** 2 + m.u[t] ** 2)
    m.brim = pyo.ConstraintList()
    for t in m.t:
        m.brim.add(m.x[t] <= 0.5)
    for _ in range(2):
        assert max(values(way(m).x)) == pytest.approx(0.5, abs=1e-6)
        assert len(m.brim) == len(m.t)
        way = solve


@all_ways
@pytest.mark.parametrize("kind", ["fixed", "mutable", "dict", "dict with a default"])
def test_samples_hold_on_the_interval_before_them(kind, way):
    m, samples = lag((0, 1, 2)), {0: 7, 1: 1, 2: 3}
    if kind == "fixed":
        for t, sample in samples.items():
            m.u[t].fix(sample)
    else:
        extra = {"default": 0} if "default" in kind else {}
        m.feed = pyo.Param(m.t, initialize=samples, mutable=kind == "mutable", **extra)
        m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.feed[t])
    with pytest.warns(UserWarning, match="(u|feed) is read as samples") as heard:
        way(m)
    assert len(heard) == 1
    assert m.x[2].value == pytest.approx(3 - (2 + 1 / math.e) / math.e, rel=1e-7)
    assert largest_miss(m.ode) < 1e-7


def test_a_state_at_every_point_has_end_conditions():
    m = regulator()
    m.del_component(m.initial)
    m.ends = pyo.ConstraintList()
    for t in m.t:
        m.ends.add(m.x[t] == 1)
    assert to_tolerance(m).obj() == pytest.approx(2 * math.tanh(1))


def test_a_rate_under_a_second_derivative_is_a_state():
    """Two moves from rest to rest, each over 1 in a time of 1, cost 12 each."""
    m = scalar((0, 1, 2))
    m.ddx = dae.DerivativeVar(m.x, wrt=(m.t, m.t))
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == m.u[t])
    for t in m.t:
        m.x[t].fix(t)
        m.dx[t].fix(0)
    assert on_mesh(minimize_integral(m, lambda m, t: m.u[t] ** 2)).obj() == pytest.approx(24)


def test_an_output_fixed_at_both_ends_is_no_input():
    m = regulator()
    m.del_component(m.initial)
    m.y = pyo.Var(m.t)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.y.fix(2)
    with pytest.warns(UserWarning, match="y was fixed.*at those only"):
        assert to_tolerance(m).obj() == pytest.approx(2 * math.tanh(1))


def test_a_loop_that_skips_the_start_means_its_points():
    m = regulator((0, 1, 2))
    m.u[1].fix(0)
    m.u[2].fix(0)
    with pytest.warns(UserWarning, match="u is fixed at each point of t but the first"):
        assert on_mesh(m).obj() == pytest.approx(REGULATOR)


def test_a_limit_on_an_input_that_a_row_sets_is_only_checked():
    m = lag(bounds=(0, 3))
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == t)
    assert to_tolerance(m).x[2].value == pytest.approx(1 + math.exp(-2))
    assert pyomo_ext.solution(m).certificate.holds
    m.u.setub(1.5)
    with pytest.warns(UserWarning, match="infeasible: u does not hold at t = 1.[56]"):
        attempt(m)


def test_an_input_fixed_anew_after_a_solve_to_a_tolerance():
    m = lag()
    for level in (1, 3):
        m.u.fix(level)
        assert to_tolerance(m).x[2].value == pytest.approx(level * STEP, rel=1e-8)


@all_ways
def test_times_a_rounding_error_apart_are_one(way):
    m = way(regulator((0, 0.3, 0.1 + 0.2, 2 - 2e-16, 2)))
    assert m.obj() == pytest.approx(REGULATOR, rel=1e-8)
    for t in (0.3, 0.1 + 0.2):
        assert m.u[t].value == pytest.approx(-math.sinh(1.7) / math.cosh(2), abs=1e-4)


@all_ways
def test_a_simulation_names_a_state_without_a_start(way):
    m = lag()
    m.u.fix(1)
    m.x[0].unfix()
    with pytest.warns(UserWarning, match=r"no initial condition for x\[0\]"):
        way(m)


@all_ways
def test_a_simulation_may_start_at_rest(way):
    m = lag()
    m.u.fix(1)
    m.x[0].unfix()
    m.dx[0].fix(0)
    assert way(m).x[2].value == pytest.approx(1)


def test_what_is_loaded_satisfies_the_rows_at_an_end_at_rest():
    m = regulator()
    m.rest = pyo.Constraint(expr=m.dx[2] == 0)
    m.x[2].fix(0)
    assert to_tolerance(m).obj() == pytest.approx(1 / REGULATOR)
    assert largest_miss(m.ode) < 1e-8


def test_a_slack_that_is_loaded_keeps_the_objective():
    """At full input x = 2 - 2 exp(-t) reaches 1 at ln 2, and the shortfall ends."""
    m = lag((0, 6), bounds=(0, 2))
    m.short = pyo.Var(m.t, bounds=(0, None))
    m.soft = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + m.short[t] >= 1)
    solve(minimize_integral(m, lambda m, t: m.short[t] ** 2), tol=1e-6)
    assert m.obj() == pytest.approx(math.log(2) - 0.5, rel=1e-6)


def test_a_simulation_that_would_run_away_is_steered_by_its_spare_input():
    """The least ∫ x² + x'² + u² on x' = 50x + u has x = exp(-t √(2501 / 2))."""
    m = scalar((0, 0.02, 2))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 50 * m.x[t] + m.u[t])
    m.x[0].fix(1)
    results = attempt(m, tol=1e-8)
    assert "many solutions" in results.solver.message
    assert m.x[0.02].value == pytest.approx(math.exp(-0.02 * math.sqrt(2501 / 2)), rel=1e-4)


@pytest.mark.parametrize("in_time", [False, True])
def test_a_guess_on_a_bound_may_divide(in_time):
    m = scalar(bounds=(0, 5), initialize=0)
    m.size = pyo.Var(bounds=(0, 5), initialize=0)
    size = (lambda t: m.u[t]) if in_time else (lambda t: m.size)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1 / size(t))
    m.x[0].fix(0)
    minimize_integral(m, lambda m, t: size(t) + 4 * m.dx[t])
    assert to_tolerance(m).obj() == pytest.approx(8)


@pytest.mark.slow
def test_a_duration_far_from_its_guess_is_not_infeasible():
    """Rest to rest over 40,000 with an acceleration of at most 1 takes 400."""
    m = mass(bounds=(-math.pi, math.pi))
    m.tf = pyo.Var(bounds=(0, None))
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf**2 * pyo.sin(m.u[t]))
    m.x[1].fix(4e4)
    m.v[1].fix(0)
    m.obj = pyo.Objective(expr=m.tf)
    assert solve(m, tol=1e-6).obj() == pytest.approx(400, rel=1e-5)
