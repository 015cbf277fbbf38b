"""Re-solves and sensitivities on Radau elements."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .conftest import needs_compiler
from .test_generated_c import SANITIZED, built

RADAU = {"elements": 6, "points": 4, "scheme": "radau"}


def lagging():
    """A regulator from x = start that is read through a lag of rate 1e7.

    Without the lag, u = -start sinh(2 - t) / cosh(2) and the cost is start² tanh(2) / 2.
    """
    x, v, u, start = (ca.SX.sym(name) for name in ("x", "v", "u", "start"))
    ocp = wh.Problem()
    ocp.parameter(start, 1)
    phase = ocp.phase({"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(u, 1e7 * (x - v))}, tf=2)
    ocp.minimize(phase.integral((v**2 + u**2) / 2))
    ocp.subject_to([phase.at_t0(x) == start, phase.at_t0(v) == 5])
    phase.subject_to(u >= -10)
    return ocp, start


def control(start, t):
    return -start * np.sinh(2 - t) / np.cosh(2)


def test_a_resolver_damps_the_lag_and_reads_the_control_between_the_points(jit):
    resolver = lagging()[0].solve(**RADAU).resolver(jit=jit)
    sol, times = resolver.solve([2]), np.linspace(0.4, 1.9, 7)
    assert sol.objective == pytest.approx(2 * np.tanh(2), rel=1e-5)
    controls = np.ravel([resolver.control(t) for t in times])
    assert_allclose(controls, control(2, times), atol=3e-6)
    assert_allclose(controls, sol.value("u", times), atol=1e-9)


@pytest.mark.slow
@needs_compiler
def test_exported_c_damps_the_lag(tmp_path):
    done = built(lagging()[0].solve(**RADAU).resolver().export(tmp_path), *SANITIZED)(2)
    assert (done.returncode, done.stderr) == (0, "")
    times, controls = np.array([line.split()[1:] for line in done.stdout.splitlines()[2:]], float).T
    assert_allclose(controls, control(2, times), atol=1e-5)


def test_sensitivity_to_the_start():
    ocp, start = lagging()
    sol = ocp.solve(**RADAU)
    assert sol.sensitivity("objective", start) == pytest.approx(np.tanh(2), rel=1e-5)
    assert sol.sensitivity("u", start, 1.1) == pytest.approx(control(1, 1.1), rel=1e-5)
