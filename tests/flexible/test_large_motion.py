"""The mass and beam in large motion, against mechanics, the linear element and a Ritz model."""

import importlib

import casadi as ca
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.linalg import eigh

import weakhamcasadi as wh


@pytest.fixture
def large(example):
    return importlib.import_module("flexible_large_motion")


def ritz_frequency(rate):
    """Of eq. 3.35, v'''' - Ω² ((1 - x²) v' / 2)' - Ω² v = ω² v, in the shapes x² to x⁸."""
    x = Polynomial([0, 1])
    shapes = [x**k for k in range(2, 9)]

    def matrix(weight, order):
        derived = [shape.deriv(order) for shape in shapes]
        return np.array([[(weight * a * b).integ()(1) for a in derived] for b in derived])

    stiffness = matrix(1, 2) + rate**2 * (matrix((1 - x**2) / 2, 1) - matrix(1, 0))
    return np.sqrt(eigh(stiffness, matrix(1, 0))[0][0])


@pytest.mark.parametrize("rate", [0, 3, 6])
def test_spinning_stiffens_the_beam_as_in_a_ritz_model(large, rate):
    assert large.spinning_frequency(rate) == pytest.approx(ritz_frequency(rate), rel=1e-5)


@pytest.mark.slow
def test_momentum_is_the_torques_impulse_in_a_large_motion(large):
    body = large.Body(1.0, 0.04, shapes=4)
    t, q = large.struck(body, end=0.3, count=3000)
    assert np.abs(body.at_root @ q).max() > 1
    points = body.shape(q)
    speeds = np.gradient(points, t, axis=0, edge_order=2)
    turning = points[..., 0] * speeds[..., 1] - points[..., 1] * speeds[..., 0]
    assert_allclose(turning @ body.masses, np.minimum(t, 0.1), atol=1e-4)
    assert_allclose(body.masses @ speeds, 0, atol=1e-9)


def test_small_motions_tend_to_the_linear_elements_as_shapes_are_added(large):
    _, (exact, _) = large.linear_pulse(1.0, 1.0)
    errors = []
    for shapes in (4, 10):
        body = large.Body(1.0, 1.0, shapes)
        parts = [body.inertia(body.points), ca.hessian(body.strain, body.q)[0]]
        parts.append(ca.gradient(body.points[0, 1], body.q))
        mass, stiffness, root = map(np.array, ca.Function("straight", [body.q], parts)(0))
        squares, modes = eigh(stiffness, mass)
        shares = (root[:, 0] @ modes) * (body.at_root @ modes)

        def transfer(s, squares=squares, shares=shares):
            return shares @ (1 / np.add.outer(squares, s**2))

        _, place = large.response(transfer, lambda t: t < 0.1, 1.0, steps=2000)
        errors.append(np.abs(place - exact).max() / np.abs(exact).max())
    assert errors[1] < errors[0] / 10 < 2e-3


@pytest.mark.slow
def test_the_large_slew_replays_and_costs_about_what_a_rigid_one_does(large):
    sol = large.problem(large.Body(1.0, 1.0, shapes=3)).solve(tol=1e-6)
    replayed = wh.verify(sol)
    assert sol.status == "optimal" and replayed.drift < 1e-3 and replayed.violation < 1e-4
    # About its centre of mass the straight body has an inertia of 5/24.
    assert sol.objective == pytest.approx(6 * (5 / 24 * np.pi / 2) ** 2 / 1.5**3, rel=0.02)
