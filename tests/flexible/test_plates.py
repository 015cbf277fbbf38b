"""The elements in two dimensions, against closed forms."""

import importlib
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import j0, j1, jn_zeros


@pytest.fixture
def plates(example):
    return importlib.import_module("flexible_plates")


def wave_numbers(lowest):
    """Of the standing waves of a rectangle of 1.5 by 1."""
    pairs = product(range(lowest, 6), repeat=2)
    return np.sort([np.pi * np.hypot(m / 1.5, n) for m, n in pairs if m or n])


def test_the_membranes_frequencies_are_the_zeros_of_bessels_function(plates):
    assert_allclose(plates.membrane_frequencies(10), jn_zeros(0, 10), rtol=1e-11)


def test_the_membranes_modes_sum_to_its_element(plates):
    omega, radii, s = jn_zeros(0, 2000), np.array([0, 0.05, 0.5, 1]), np.array([1 + 3j, 0.2 + 20j])
    shares = 0.2 * j1(0.1 * omega) / (omega * j1(omega) ** 2)
    summed = j0(np.outer(radii, omega)) * shares @ (1 / np.add.outer(omega**2, s**2))
    assert_allclose(plates.membrane(radii, s), summed, rtol=0, atol=1e-7)


def test_the_pulse_travels_at_the_wave_speed_and_comes_back_inverted(plates):
    t, (centre, halfway) = plates.pulse([0, 0.5], duration=1.6)
    # Until the patch's rim is felt, the centre coasts at unit speed from the middle of the blow.
    coasting = (t > 0.03) & (t < 0.09)
    assert_allclose(centre[coasting], t[coasting] - 0.01, atol=1e-4)
    assert np.abs(halfway[t < 0.39]).max() < 1e-5
    assert halfway[t < 1.3].max() > 0.02 and halfway[t > 1.4].min() < -0.015


def test_a_simply_supported_plates_frequencies(plates):
    found = plates.Rectangle(plates.bending).frequencies((True, False), np.linspace(10, 46, 19))
    assert_allclose(found, wave_numbers(1)[:3] ** 2, rtol=1e-7)


def test_plane_stress_has_the_frequencies_of_compression_and_of_shear(plates):
    element = plates.Rectangle(plates.plane_stress)
    compression, shear = wave_numbers(0)[0] / np.sqrt(0.91), wave_numbers(1)[0] / np.sqrt(2.6)
    found = element.frequencies(plates.SLIDING, np.linspace(1.8, 2.6, 17))
    assert_allclose(found, [compression, shear], rtol=1e-7)


def test_a_free_square_in_plane_stress_has_lames_mode(plates):
    square = plates.Rectangle(plates.plane_stress, sides=(1, 1))
    found = square.frequencies((False, False), np.linspace(2.7, 2.8, 5))
    assert_allclose(found, [np.pi * np.sqrt(2 / 2.6)], rtol=1e-7)


def test_the_plates_stiffness_gives_the_edge_forces_of_a_wave_that_it_does_not_hold(plates):
    element, a, b = plates.Rectangle(plates.bending), 2.0, 3.0
    points, normals = element.edge
    # The deflection is sin(a x + b y).
    phase, across = points @ [a, b], normals @ [a, b]
    along = a**2 + b**2 - across**2
    displacements = np.append(np.sin(phase), across * np.cos(phase))
    shear = across * (across**2 + 1.7 * along) * np.cos(phase)
    moment = -(across**2 + 0.3 * along) * np.sin(phase)
    forces = element.dynamic_stiffness(1j * (a**2 + b**2)) @ displacements
    assert_allclose(forces, np.append(shear, moment), atol=1e-3)


@pytest.mark.slow
def test_the_membrane_comes_to_rest_at_the_least_cost(plates):
    sol, omega = plates.problem().solve(), jn_zeros(0, 10)
    # Rest asks ∫ u exp(j ω t) dt = -j / ω of each mode. The least such u is a sum of those waves.
    signed = np.append(omega, -omega)
    gaps = np.subtract.outer(signed, signed)
    gramian = 3 * np.exp(1.5j * gaps) * np.sinc(1.5 * gaps / np.pi)
    cost = (1 / signed) @ np.linalg.solve(gramian, 1 / signed).real / 2
    assert sol.status == "optimal" and sol.objective == pytest.approx(cost, rel=1e-8)
    (t, calmed), (_, free) = plates.replay(sol), plates.replay(None)
    assert np.abs(calmed[t > 3]).max() < 0.03 * np.abs(free[t > 3]).max()
