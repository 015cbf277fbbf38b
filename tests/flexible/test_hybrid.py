"""The beam under curvature feedback, as an exact element and by its modes."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_are


@pytest.fixture
def hybrid(example):
    return importlib.import_module("flexible_hybrid")


@pytest.mark.parametrize("weights", [(1, 1, 100), (3, 0.5, 20)])
def test_the_elements_poles_are_those_of_each_modes_own_regulator(hybrid, weights):
    gains = hybrid.feedback(*weights)
    for n, pole in enumerate(hybrid.poles(gains, 4), start=1):
        # The curvature and the speed of the shape sin(n π x), under the moment.
        square = (n * np.pi) ** 2
        a, b = square * np.array([[0, -1], [1, 0]]), square * np.array([[0], [-1]])
        best = b.T @ solve_continuous_are(a, b, np.diag(weights[:2]), weights[2]) / weights[2]
        assert_allclose(gains, best[0], rtol=1e-9)
        assert pole == pytest.approx(max(np.linalg.eigvals(a - b @ best), key=np.imag), rel=1e-9)


def test_the_modes_sum_to_the_element_on_its_frame(hybrid):
    gains, s = hybrid.feedback(1, 1, 4), np.array([0.5 + 2j, 1 + 30j])
    mass, damping, stiffness = hybrid.modal_model(gains, 200)
    q = np.array([np.linalg.inv(mass * z**2 + damping * z + stiffness)[:, 0] for z in s])
    summed = [q[:, 0], q @ (np.sqrt(2) * np.pi * np.arange(201))]
    assert_allclose(hybrid.flexibility(gains, s), summed, rtol=1e-5)


def test_the_slew_is_the_gramians_and_arrives_on_the_exact_element(hybrid):
    gains = hybrid.feedback()
    sol = hybrid.problem(gains).solve()
    mass, damping, stiffness = hybrid.modal_model(gains, 2)
    a = np.zeros((7, 7))
    a[:3, 3:6] = np.eye(3)
    a[3:6] = np.linalg.solve(mass, np.hstack([-stiffness, -damping, np.eye(3, 1)]))
    flow = expm(np.block([[a, np.diag(np.arange(7) == 6)], [0 * a, -a.T]]))
    cost = 0.1**2 / 2 * np.linalg.inv(flow[:7, 7:] @ flow[:7, :7].T)[0, 0]
    assert sol.status == "optimal" and sol.objective == pytest.approx(cost, rel=1e-7)
    t, (angle, slope) = hybrid.replay(gains, sol)
    assert_allclose(angle[t > 1], 0.1, rtol=1e-3)
    assert np.abs(slope[t > 1.5]).max() < 1e-3 * np.abs(slope).max()
