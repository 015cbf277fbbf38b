"""States that their own equations hold on a limit, beside a regulator whose cost is tanh(1)."""

import math

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

x, c, d, u = (ca.SX.sym(name) for name in "xcdu")
# The rates of c and d, the start of c, and the limits.
RESTING = {
    "absent": (-x * c, 0, 0, [c >= 0]),
    "product": (-x * c, x * c, 0, [c >= 0, d >= 0]),
    "converted": (u * (1 - c), 0, 1, [wh.bounded(0, c, 1)]),
}


def beside_a_regulator(rate_of_c, rate_of_d, start, limits, ends=(0, 1)):
    ocp, states, cost, arrival = wh.Problem(), ca.vertcat(x, c, d), 0, ca.DM([1, start, 0])
    dae = {"x": states, "u": u, "ode": ca.vertcat(u, rate_of_c, rate_of_d)}
    for t0, tf in zip(ends, ends[1:], strict=False):
        phase = ocp.phase(dae, t0=t0, tf=tf)
        ocp.subject_to(phase.at_t0(states) == arrival)
        handles = [phase.subject_to(limit) for limit in limits]
        phase.set_initial(c, 0.5)
        cost, arrival = cost + phase.integral(x**2 + u**2), phase.at_tf(states)
    ocp.minimize(cost)
    return ocp, handles


@pytest.mark.parametrize("ends", [(0, 1), (0, 0.4, 1)], ids=["one phase", "two phases"])
@pytest.mark.parametrize("kind", RESTING)
def test_a_limit_that_the_equations_hold_costs_nothing(kind, ends):
    ocp, handles = beside_a_regulator(*RESTING[kind], ends)
    sol = ocp.solve(tol=1e-10, max_iter=100)
    assert sol.objective == pytest.approx(math.tanh(1), rel=1e-10)
    assert {arc.kind for arc in sol.arcs} == {"free"}
    assert_allclose(sol.costate(c, [0.2, 0.7]), 0, atol=1e-9)
    for handle in handles:
        assert_allclose(sol.multiplier(handle, 0.7), 0)
        assert not len(sol.jumps(handle)[0])


def test_a_fixed_mesh_returns_ipopts_minimum_and_says_so():
    ocp, _ = beside_a_regulator(*RESTING["absent"])
    with pytest.warns(wh.AccuracyWarning, match="lies on a bound that it cannot cross"):
        sol = ocp.solve(elements=5, points=4)
    assert sol.objective == pytest.approx(math.tanh(1), rel=1e-8)


def test_a_bound_still_holds_where_the_guess_rests_on_it():
    """With u = 0, c' = u seems unable to cross c >= 0. But c is x - 1, so u = 0 is best."""
    ocp, _ = beside_a_regulator(u, 0, 0, [c >= 0])
    assert ocp.solve(tol=1e-10).objective == pytest.approx(1, rel=1e-10)
    assert ocp.solve(elements=4, points=2).objective == pytest.approx(1, rel=1e-10)


def with_a_species(rate, start):
    """Its start is a parameter, so that nothing is known of it when the problem is built."""
    ocp, given, t = wh.Problem(), ca.SX.sym("given"), ca.SX.sym("t")
    ocp.parameter(given, start)
    dae = {"x": ca.vertcat(x, c), "u": u, "t": t, "ode": ca.vertcat(u, rate(t))}
    phase = ocp.phase(dae, tf=1)
    ocp.subject_to([phase.at_t0(x) == 1, phase.at_t0(c) == given])
    phase.subject_to(c >= 0)
    phase.set_initial(c, 0.5)
    ocp.minimize(phase.integral(x**2 + u**2))
    return ocp


@pytest.mark.parametrize(
    ("rate", "start"),
    [
        pytest.param(lambda t: -x * c, 0, id="absent"),
        pytest.param(lambda t: ca.if_else(t > 0.4, 1, 0) - x * c, 0, id="fed later"),
        pytest.param(lambda t: ca.if_else(t > 0.77, 1, 0), 0, id="fed inside an element"),
        pytest.param(lambda t: ca.if_else(t < 0.4, 100, 0) - 300 * c, 0, id="after a pulse"),
        pytest.param(lambda t: -60 * x * c, 1, id="used up"),
        pytest.param(lambda t: -200 * c, 1, id="used up at once"),
        pytest.param(lambda t: -1e4 * c, 1, id="stiff"),
    ],
)
def test_a_species_may_lie_on_a_bound_that_it_cannot_cross(rate, start):
    sol = with_a_species(rate, start).solve(tol=1e-8)
    assert sol.objective == pytest.approx(math.tanh(1), rel=1e-8)
    assert sol.value(c, sol.grid()).min() > -1e-7


def test_a_bound_that_the_dynamics_do_cross_is_still_infeasible():
    with pytest.raises(wh.SolveError, match="infeasible"):
        with_a_species(lambda t: -200 * c - 100, 1).solve()


def test_a_later_phase_may_choose_to_start_on_the_bound():
    ocp = wh.Problem()
    first = ocp.phase({"x": x, "u": u, "ode": u}, tf=0.5)
    second = ocp.phase({"x": ca.vertcat(x, c), "u": u, "ode": ca.vertcat(u, 1)}, t0=0.5, tf=1)
    ocp.subject_to([first.at_t0(x) == 1, second.at_t0(x) == first.at_tf(x)])
    second.subject_to(c >= 300)
    effort = first.integral(x**2 + u**2) + second.integral(x**2 + u**2)
    ocp.minimize(effort + second.at_t0(c) - 300)
    assert ocp.solve(tol=1e-10).objective == pytest.approx(math.tanh(1), rel=1e-10)


def test_a_callback_is_not_asked_beyond_the_bound():
    class Root(ca.Callback):
        def eval(self, arguments):
            return [math.sqrt(float(arguments[0]))]

    root, states, push, ocp = Root(), ca.MX.sym("states", 2), ca.MX.sym("push"), wh.Problem()
    root.construct("root", {"enable_fd": True})
    rates = ca.vertcat(push, 1 - root(states[1]))
    phase = ocp.phase({"x": states, "u": push, "ode": rates}, tf=1)
    ocp.subject_to(phase.at_t0(states) == ca.DM([1, 0.5]))
    phase.subject_to(states[1] >= 0)
    ocp.minimize(phase.integral(states[0] ** 2 + push**2))
    assert ocp.solve(tol=1e-6).objective == pytest.approx(math.tanh(1), rel=1e-6)
