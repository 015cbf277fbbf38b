"""An optimum that is not unique is optimal all the same, and the certificate names what is free."""

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh

from .statements import p, problem, t, u, w, x

BOTH = ca.vertcat(u, w)
TIES = {
    "spare axis": (
        lambda: problem(
            [u, w], x**2 + u**2, controls=BOTH, start=[1, 0], path=[wh.bounded(-1, w, 1)]
        ),
        np.tanh(1),
        {"w", "y"},
    ),
    "slack": (
        lambda: problem([u], x**2 + u**2, controls=BOTH, start=[1], path=[w >= x, w <= 3]),
        np.tanh(1),
        {"w"},
    ),
    "one price": (
        lambda: problem(
            [u + w], (2 + t) * (u + w) ** 2, controls=BOTH, finish=[1], path=[BOTH >= 0]
        ),
        1 / np.log(1.5),
        {"u", "w"},
    ),
    "any schedule": (
        lambda: problem([u], 3 * u, finish=[0.5], path=[wh.bounded(0, u, 1)]),
        1.5,
        {"u", "x"},
    ),
    "idle constant": (
        lambda: problem([u, p], u**2, finish=[1], variable={"guess": 1, "lower": 0, "upper": 3}),
        1,
        {"p", "y"},
    ),
}


@pytest.mark.parametrize("arcs", [True, False])
@pytest.mark.parametrize(("stated", "exact", "free"), TIES.values(), ids=list(TIES))
def test_a_tie_is_optimal_and_named(stated, exact, free, arcs):
    sol = stated().solve(arcs=arcs)
    assert sol.status == "optimal" and sol.objective == pytest.approx(exact, rel=1e-8)
    named = sol.certificate.undetermined
    assert not sol.certificate.unique and set(named) <= free
    assert repr(named[0]) in sol.message and repr(named[0]) in str(sol.certificate).splitlines()[-1]


@pytest.mark.parametrize(
    "stated",
    [
        lambda: problem([u, w], x**2 + u**2 + w**2 / 1e3, controls=BOTH, start=[1, 0]),
        lambda: problem([u], (t - 0.3) * u, path=[wh.bounded(-1, u, 1)]),
        lambda: problem([u], x**2, tf=2, start=[1], path=[wh.bounded(-1, u, 1)]),
    ],
    ids=["cheap axis", "bang-bang", "singular"],
)
def test_little_or_no_curvature_in_a_control_is_no_tie(stated):
    assert stated().solve().certificate.unique


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_switches_that_the_slack_form_smears_are_no_tie(tol):
    ocp = problem([u], u * ca.sin(20 * t), path=[wh.bounded(-1, u, 1)])
    assert ocp.solve(tol=tol, arcs=False).certificate.unique
