"""Order 2s on fixed meshes, and the error estimates there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .models import cubic_decay, regulator, steered_particle

# Fine enough for the asymptotic rate, and coarse enough to stay above rounding.
MESHES = {1: [16, 32, 64], 2: [64, 128, 256], 3: [16, 24, 36], 4: [14, 18, 24]}


def order(counts, errors):
    return -np.polyfit(np.log(counts), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize("points", MESHES)
def test_objective_and_nodal_values_converge_at_twice_the_points(points):
    m = cubic_decay()
    errors = []
    for count in MESHES[points]:
        sol = m.ocp.solve(elements=count, points=points)
        nodes = np.linspace(0, m.horizon, count + 1)
        x, _, costate = m.exact(nodes)
        off = sol.objective - m.objective, sol.value(m.x, nodes) - x
        errors.append([np.abs(e).max() for e in (*off, sol.costate(m.x, nodes) - costate)])
    assert_allclose(order(MESHES[points], errors), 2 * points, atol=0.2)
    assert max(errors[-1]) < (2 * m.horizon / count) ** (2 * points) / 10


@pytest.mark.parametrize("points", [1, 2, 3])
def test_free_final_time_converges_at_twice_the_points(points):
    m, counts = steered_particle(height=0.3), [16, 32, 64]
    errors = [m.ocp.solve(elements=n, points=points).objective - m.objective for n in counts]
    assert order(counts, errors) == pytest.approx(2 * points, abs=0.2)


@pytest.mark.parametrize("points", MESHES)
@pytest.mark.parametrize("gain", [1, -1])
def test_estimate_is_exact_minus_computed(points, gain):
    m = regulator(horizon=6, gain=gain)
    sol = m.ocp.solve(elements=12 if points == 1 else 6, points=points)
    assert sol.error_estimate / (m.objective - sol.objective) == pytest.approx(1, abs=0.15)


def test_errors_of_states_and_costates_are_estimated_between_the_points():
    m = cubic_decay()
    sol = m.ocp.solve(elements=8, points=2)
    t = np.linspace(0, m.horizon, 83)
    x, _, costate = m.exact(t)
    for estimate, true in (
        (sol.error(m.x, t), x - sol.value(m.x, t)),
        (sol.costate_error(m.x, t), costate - sol.costate(m.x, t)),
    ):
        assert_allclose(estimate, true, atol=0.1 * np.abs(true).max())


def test_error_of_a_free_time_is_estimated():
    m = steered_particle()
    sol = m.ocp.solve(elements=16, points=1)
    assert sol.error(m.phase.tf) == pytest.approx(m.objective - sol.objective, rel=0.05)
