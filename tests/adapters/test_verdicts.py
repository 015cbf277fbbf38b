"""Each route passes on the certificate's verdict, and says so if a fixed mesh has a saddle.

The least integral of u² - p x², with x(0) = 0 and x(1) given, is at x = x(1) sin(√p t) / sin √p and
costs x(1)² √p cot √p. Beyond the conjugate point, for p > π², that path is a saddle.
"""

import math

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh
from weakhamcasadi._comparison.reference import traces_of
from weakhamcasadi._realtime.frame import Frame
from weakhamcasadi._realtime.recovery import afresh

MESH = {"elements": 6, "points": 3}
BEYOND = 11.0


def oscillator(stiffness, end=0):
    x, u, p, ocp = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p"), wh.Problem()
    ocp.parameter(p, stiffness)
    main = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to([main.at_t0(x) == 0, main.at_tf(x) == end])
    ocp.minimize(main.integral(u**2 - p * x**2))
    return ocp


def in_rockit(stiffness, end, **settings):
    rockit = pytest.importorskip("rockit")
    from weakhamcasadi.rockit import WeakHamiltonian

    ocp = rockit.Ocp(T=1)
    x, u = ocp.state(), ocp.control()
    ocp.set_der(x, u)
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.subject_to(ocp.at_tf(x) == end)
    ocp.add_objective(ocp.integral(u**2 - stiffness * x**2))
    ocp.method(WeakHamiltonian(N=6, **settings))
    return ocp


@pytest.fixture(scope="module")
def saddle():
    with pytest.warns(wh.AccuracyWarning, match="no minimum"):
        return oscillator(BEYOND).solve(**MESH)


def test_rockit_has_the_certificate():
    sol = in_rockit(1, 1).solve()
    assert sol.stats["success"] and sol.solution.certificate.holds
    assert sol.solution.bracket == pytest.approx([1 / math.tan(1)] * 2, rel=1e-8)


def test_rockit_calls_a_saddle_no_success():
    ocp = in_rockit(BEYOND, 0, points=3)
    with pytest.warns(wh.AccuracyWarning, match="no minimum"):
        sol = ocp.solve()
    assert sol.stats == {"success": False, "return_status": "inaccurate"}
    assert not sol.solution.certificate.holds


def test_a_sweep_has_each_certificate():
    outputs = {"holds": lambda sol: sol.certificate.holds, "bracket": lambda sol: sol.bracket}
    found = wh.sweep(oscillator(1, end=1), {"p": [1, 4]}, outputs=outputs, workers=1)
    assert found["holds"].all() and found.solution(1).certificate.holds
    assert found["bracket_0"] == pytest.approx([1 / math.tan(1), 2 / math.tan(2)], rel=1e-8)


def test_a_sweep_does_not_take_a_saddle_for_its_best():
    found = wh.sweep(oscillator(1), {"p": [BEYOND, 4]}, workers=1, **MESH)
    assert list(found["status"]) == ["inaccurate", "discrete"] and found.best == 1
    assert "no minimum" in found["message"][0]


def test_a_saddle_has_no_bracket_and_no_resolver(saddle):
    assert saddle.bracket == (-np.inf, np.inf)
    with pytest.raises(wh.ProblemError, match="needs a minimum"):
        saddle.resolver()


def test_a_resolver_that_starts_afresh_says_a_saddle(saddle):
    frame = Frame(saddle._outcome.iterate, saddle._outcome.scales)
    assert afresh(frame, frame.start, saddle._snapshot, 1e-8).status == "inaccurate"


def test_the_comparison_reads_a_saddle_at_its_nodes(saddle):
    assert traces_of(saddle)[0].fractions == pytest.approx(np.arange(6) / 6)
