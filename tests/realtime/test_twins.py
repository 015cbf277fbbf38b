"""Re-solves have their own factors, Newton and inertia test. Each must agree with its twin."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import weakhamcasadi as wh
from weakhamcasadi._numerics.condensation import Condensation
from weakhamcasadi._numerics.inertia import negative_curvature
from weakhamcasadi._realtime.equations import PoolSystem

from ..core.models import symbols
from . import models
from .conftest import needs_compiler
from .models import MESH


@pytest.mark.parametrize("model", [models.decay, models.saturated, models.stages])
def test_the_ordered_factors_give_the_step_of_the_condensation(model):
    frame = model().ocp.solve(**MESH).resolver()._tracker.frame
    system = PoolSystem(frame)
    system.pool[:] = frame.start
    system.z *= 1 + 0.01 * np.cos(np.arange(frame.size))
    assert system.factor()
    step = Condensation(frame.form, frame.sizes).factor(system.z)(frame.form.residual(system.z))
    assert np.abs(step / frame.sizes).max() > 1e-3
    assert_allclose(system.correction(system.residual()), step / frame.sizes, atol=1e-10)


@needs_compiler
@pytest.mark.parametrize(
    ("model", "path"),
    [
        (models.decay, [[3, 0], [0.5, 0.2]]),
        (models.saturated, [[3], [-2], [0.4]]),
        # The active sets fail on this one, which leaves it to the predictor and corrector.
        pytest.param(models.wall, [[0.05, 0], [0.2, 0]], marks=pytest.mark.slow),
    ],
)
def test_the_c_takes_pythons_steps(model, path):
    sol = model().ocp.solve(**MESH)
    python, c = sol.resolver(), sol.resolver(jit=True)
    for values in path:
        for cap in (1, 2, 60):
            expected, found = (twin.solve(values, max_iter=cap) for twin in (python, c))
            assert (found.status, c.iterations) == (expected.status, python.iterations)
            assert found.objective == pytest.approx(expected.objective, rel=1e-8)
        assert found.status == "discrete"


def test_the_kernel_and_the_inertia_test_agree_on_what_is_a_minimum(slow_jit):
    """Along u = 2 v, the curvature of (u² + weight v²) / 2 changes its sign at weight = -4."""
    x, u, v, weight = symbols("x u v weight")
    ocp = wh.Problem()
    ocp.parameter(weight, 1)
    phase = ocp.phase({"x": x, "u": ca.vertcat(u, v), "ode": u}, tf=1)
    ocp.minimize(phase.integral((u**2 + weight * v**2) / 2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1])
    phase.subject_to(u == 2 * v)
    sol = ocp.solve(elements=2, points=2)
    for value in (-1.0, -3.9, -4.1, -9.0):
        hessian, row = sparse.csc_matrix(np.diag([1, value])), sparse.csc_matrix([[1.0, -2.0]])
        is_minimum = negative_curvature(hessian, row, np.ones(2)) is None
        is_taken = sol.resolver(jit=slow_jit).solve([value], max_iter=20).status == "discrete"
        assert is_taken == is_minimum == (value > -4)
