"""Relations mean what they mean to Opti."""

import functools

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh


def nearest(kind, target, relation):
    """The controls nearest to the target, and the handle of their constraint."""
    x, u = kind.sym("x", len(target)), kind.sym("u", len(target))
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to(run.at_t0(x) == 0)
    ocp.minimize(run.integral(ca.sumsqr(u - ca.DM(target))))
    handle = run.subject_to(relation(u))
    sol = ocp.solve(elements=2)
    return sol.value(u, 0.4), sol.multiplier(handle, 0.4)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "chain",
    [
        lambda u: ca.le(0, u[0] <= (u[1] <= 0.5)),
        lambda u: ((u[0] >= 0) <= u[1]) <= 0.5,
        lambda u: (u[0] >= 0) <= (u[1] <= 0.5),
    ],
)
def test_a_chain_of_four_has_three_links(kind, chain):
    controls, multipliers = nearest(kind, [1, 2], chain)
    assert_allclose(controls, 0.5, atol=1e-7)
    assert_allclose(multipliers, [0, 1, 4], atol=1e-6)


def test_a_chain_is_not_folded_where_it_is_arranged():
    def relation(u):
        return ca.horzcat((ca.sumsqr(u) >= 0) <= 0.5, u[1] <= 0.25).T

    assert_allclose(nearest(ca.MX, [2, 2], relation)[0], [7**0.5 / 4, 0.25], atol=1e-7)


def test_a_conjunction_of_thousands_is_taken_apart():
    u = ca.SX.sym("u", 3000)
    assert (
        wh.Problem().subject_to(functools.reduce(ca.logic_and, (u <= 1).nonzeros()))._size == 3000
    )


def timed(relation, **times):
    """From 0 to 1, at the cost 1 / duration."""
    x, u, t = (ca.SX.sym(name) for name in "xut")
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, **times)
    ocp.subject_to([run.at_t0(x) == 0, run.at_tf(x) == 1])
    run.subject_to(relation(t))
    ocp.minimize(run.integral(u**2))
    return ocp


@pytest.mark.parametrize(
    ("relation", "times", "duration"),
    [
        (lambda t: t <= 2, {"tf": wh.Free(1)}, 2),
        (lambda t: wh.bounded(-3, t, 2), {"t0": wh.Free(0), "tf": wh.Free(1)}, 5),
        (lambda t: wh.bounded(0, t, 0.3), {"t0": 0.1, "duration": 0.2}, 0.2),
    ],
)
def test_a_limit_on_time_is_one_on_the_ends(relation, times, duration):
    assert timed(relation, **times).solve().objective == pytest.approx(1 / duration, rel=1e-7)


def test_a_limit_on_time_that_cannot_be_met_or_read_names_the_end():
    with pytest.raises(wh.ProblemError, match="whose tf is fixed at 3"):
        timed(lambda t: t <= 2, tf=3).solve()
    with pytest.raises(wh.ProblemError, match="phase.tf"):
        timed(lambda t: ca.sin(t) <= 0.5, tf=wh.Free(1)).solve()


def test_fmax_passes_over_nan_as_in_casadi():
    x, u, t = (ca.SX.sym(name) for name in "xut")
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "t": t, "ode": u + ca.fmax(ca.sqrt(t - 0.5) ** 3, 0)}, tf=1)
    ocp.subject_to([run.at_t0(x) == 0, run.at_tf(x) == 1])
    ocp.minimize(run.integral(u**2))
    assert ocp.solve(tol=1e-5).objective == pytest.approx((1 - 0.4 * np.sqrt(0.5) ** 5) ** 2, 1e-5)
