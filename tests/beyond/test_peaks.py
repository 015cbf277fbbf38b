import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import CART, INTEGRATOR, from_start, p, t, u, v, x


def transfer(distance=1):
    ocp, main = from_start(CART, [0, 0], 1)
    ocp.subject_to([main.at_tf(x) == distance, main.at_tf(v) == 0])
    return ocp, main


def test_the_least_peak_force_is_bang_bang_and_is_saved_swept_and_a_guess(tmp_path):
    """Half the time at each limit a covers a / 4."""
    ocp, main = transfer(p)
    ocp.parameter(p, 1)
    ocp.minimize(main.peak(ca.fabs(u)))
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert_allclose([sol.objective, sol.value(main.peak(ca.fabs(u)))], 4, rtol=1e-8)
    assert_allclose(sol.junctions, [0.5], atol=1e-6)
    assert sol.value(main.peak(v)) == pytest.approx(2, rel=1e-7)
    sol.save(tmp_path / "peak.npz")
    saved = wh.load(tmp_path / "peak.npz")
    assert saved.value(main.peak(ca.fabs(u))) == pytest.approx(4, rel=1e-8)
    assert sol.plot().axes
    assert pickle.loads(pickle.dumps(ocp)).solve(guess=saved).objective == pytest.approx(4)
    assert_allclose(wh.sweep(ocp, {"p": [2, 3]})["objective"], [8, 12], rtol=1e-8)


@pytest.mark.parametrize("limit, reached, cost, price", [(1.2, 1.2, 7.68, 19.2), (2, 1.5, 6, 0)])
def test_a_bound_on_a_peak_is_a_path_constraint(limit, reached, cost, price):
    """Under a speed limit V each ramp takes s = 3 (V - 1) / (2 V), and J = 4 V² / (3 s)."""
    ocp, main = transfer()
    bound = ocp.subject_to(main.peak(v) <= limit)
    ocp.minimize(main.integral(u**2 / 2))
    sol = ocp.solve()
    assert sol.status == "optimal" and sol.certificate.unique
    assert_allclose([sol.objective, sol.value(main.peak(v))], [cost, reached], rtol=1e-7)
    assert sol.multiplier(bound) == pytest.approx(price, abs=1e-4)


def test_a_mixed_peak_in_a_maximized_objective():
    """x + u = c throughout gives x(1) = c (1 - 1/e)."""
    ocp, main = from_start(INTEGRATOR, 0, 1)
    ocp.subject_to(main.at_tf(x) == 1)
    ocp.maximize(-main.peak(x + u))
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(-1 / (1 - np.exp(-1)), rel=1e-8)


def test_the_peak_of_a_held_control_against_a_load():
    """u + t is largest at the end of each half, so u = c - 1/2 and then c - 1."""
    ocp, main = from_start(INTEGRATOR, 0, 1)
    main.hold(u, 2)
    ocp.subject_to(main.at_tf(x) == 0)
    ocp.minimize(main.peak(u + t))
    assert ocp.solve().objective == pytest.approx(0.75, rel=1e-7)


UPWARD = {
    "maximized": lambda ocp, peak, effort: ocp.maximize(peak),
    "bounded below": lambda ocp, peak, effort: ocp.subject_to(peak >= 2),
    "equated": lambda ocp, peak, effort: ocp.subject_to(peak == 2),
    "drawn to a target": lambda ocp, peak, effort: ocp.minimize(effort + (peak - 5) ** 2),
    "bounded below by a curve": lambda ocp, peak, effort: ocp.subject_to(peak**3 >= 27),
}


@pytest.mark.parametrize("use", UPWARD)
def test_a_use_that_pushes_a_peak_upward_is_refused(use):
    ocp, main = transfer()
    ocp.minimize(effort := main.integral(u**2))
    UPWARD[use](ocp, main.peak(v), effort)
    with pytest.raises(wh.ProblemError, match=r"push main.peak\(v\) upward"):
        ocp.solve()


@pytest.mark.parametrize("priced", [False, True])
def test_a_peak_is_refused_along_the_path(priced):
    ocp, main = transfer()
    ocp.minimize(main.integral(u**2) + priced * main.peak(v))
    main.subject_to(u <= main.peak(v))
    with pytest.raises(wh.ProblemError, match="a peak, in an expression for all times"):
        ocp.solve()
