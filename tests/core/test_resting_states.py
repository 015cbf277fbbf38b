"""States that their own equations hold on a limit, beside a regulator whose cost is tanh(1)."""

import math

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

x, c, d, u, z = (ca.SX.sym(name) for name in "xcduz")
# The rates of c and d, an algebraic equation, the start of c, and the limits.
RESTING = {
    "absent": (-x * c, 0, z - x, 0, [c >= 0]),
    "product": (-x * c, x * c, z - x, 0, [c >= 0, d >= 0]),
    "algebraic rate": (-z, z, z - x * c, 0, [ca.vertcat(c, d, z) >= 0]),
    "used up": (u * (1 - c), 0, z - x, 1, [wh.bounded(0, c, 1)]),
    "sum": (-x * c, x * c, z - x, 0, [c + d <= 0]),
    "pinned": (u, 0, 2 * z - 7, 0, [z >= 3.5]),
}


def beside_a_regulator(rate_of_c, rate_of_d, alg, start, limits, ends=(0, 1)):
    ocp, states, cost, arrival = wh.Problem(), ca.vertcat(x, c, d), 0, ca.DM([1, start, 0])
    dae = {"x": states, "u": u, "z": z, "ode": ca.vertcat(u, rate_of_c, rate_of_d), "alg": alg}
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
    for handle in handles:
        assert_allclose(sol.multiplier(handle, 0.7), 0)
        assert not len(sol.jumps(handle)[0])
    assert ocp.solve(elements=5, points=4).objective == pytest.approx(math.tanh(1), rel=1e-9)


def test_a_limit_stays_if_its_state_rests_only_while_another_does():
    """c = t wakes d' = c u. Then d >= 0 keeps the mean of x at 1 or more, so u = 0 is best."""
    ocp, _ = beside_a_regulator(1, c * u, z - x, 0, [d >= 0])
    assert ocp.solve(elements=8, points=1).objective == pytest.approx(1, rel=1e-6)


def test_a_limit_stays_if_a_parameter_may_wake_its_state():
    """With c(0) = 1, d is x - 1, which may then not fall."""
    ocp, start = wh.Problem(), ca.SX.sym("start")
    ocp.parameter(start, 0)
    phase = ocp.phase({"x": ca.vertcat(x, c, d), "u": u, "ode": ca.vertcat(u, 0, c * u)}, tf=1)
    ocp.subject_to(phase.at_t0(ca.vertcat(x, c, d)) == ca.vertcat(1, start, 0))
    phase.subject_to(d >= 0)
    ocp.minimize(phase.integral(x**2 + u**2))
    ocp.system(elements=2)
    ocp.set_value(start, 1)
    assert ocp.solve(tol=1e-6).objective == pytest.approx(1, rel=1e-6)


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
