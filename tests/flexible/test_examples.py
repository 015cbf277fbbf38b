"""The examples of flexible structures, against closed forms, SciPy and the thesis's table."""

import importlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are


@pytest.fixture
def manoeuvres(example):
    return importlib.import_module("flexible_manoeuvres")


def test_the_inverse_transform_gives_an_oscillators_answer_to_a_ramp(manoeuvres):
    t, x = manoeuvres.response(lambda s: 1 / (s**2 + 9), lambda t: t, 5.0)
    assert_allclose(x, (t - np.sin(3 * t) / 3) / 9, atol=1e-7)


def test_the_rods_tip_stands_still_until_the_wave_arrives(manoeuvres):
    transfer = partial(manoeuvres.flexibility, manoeuvres.Rod())
    t, (hub, deflection) = manoeuvres.response(transfer, lambda t: t, 6.0)
    arrival = 0.5 / np.sqrt(0.05 / 2)
    # The structure drifts some 200 m in a window, and exp(-24) of that wraps round.
    assert np.abs(hub + deflection)[t < arrival].max() < 2e-8
    assert (hub + deflection)[-1] > 1


@pytest.mark.parametrize(("kind", "tail"), [("Rod", 1e-7), ("Beam", 1e-11)])
def test_the_modes_sum_to_the_transform_element(manoeuvres, kind, tail):
    structure, s = getattr(manoeuvres, kind)(), np.array([0.3 + 1j, 0.1 + 5j, 2 + 20j])
    omega, hub, tip = manoeuvres.modes(structure, 200)
    moves = np.array([hub, tip - structure.lever * hub])
    summed = moves * hub @ (1 / np.add.outer(omega**2, s**2))
    summed[0] += 1 / (structure.inertia * s**2)
    assert_allclose(summed, manoeuvres.flexibility(structure, s), rtol=0, atol=tail)


@pytest.mark.parametrize(("name", "spillover"), [("TRANSLATION", 1e-5), ("SLEW", 1e-6)])
@pytest.mark.slow
def test_101_states_meet_the_closed_form_and_the_exact_structure(manoeuvres, name, spillover):
    manoeuvre = getattr(manoeuvres, name)
    sol = manoeuvres.problem(manoeuvre).solve(elements=64, points=8)
    assert sol.objective == pytest.approx(manoeuvres.closed_form(manoeuvre)[0], rel=1e-7)
    played = manoeuvres.replay(manoeuvre, sol)
    assert played.spillover < spillover * np.abs(played.exact).max()
    arrived = np.interp(manoeuvre.duration, played.times, played.hub)
    assert arrived == pytest.approx(manoeuvre.distance, rel=1e-6)


@pytest.mark.slow
def test_the_manoeuvres_script(example, manoeuvres):
    results = example("flexible_manoeuvres", run=True)["results"]
    sol, (cost, states) = results["Rod", 49][0], manoeuvres.closed_form(manoeuvres.TRANSLATION)
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(cost, rel=1e-6)
    t = np.linspace(0, 20, 54)
    exact = np.array([states(own) for own in t]).T[3:]
    errors = np.vstack([sol.value("eta", t), sol.value("eta_rate", t)]) - exact
    assert (np.abs(errors).max(axis=1) < 1e-3 * np.abs(exact).max(axis=1)).all()
    spillovers = [results["Rod", count][1].spillover for count in (1, 4, 16, 49)]
    assert (np.diff(np.log10(spillovers)) < -1).all()
    assert Path("flexible_manoeuvres.png").exists()


def lumped_costs(weights, count):
    """J_d and J_v from the Riccati equation of all the nodes at once (eq. 6.49 to 6.53)."""
    n = count - 1
    second = count**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    a, q = np.kron([[0, 1], [-1, 0]], second), np.diag(np.repeat(weights[:2], n))
    s = solve_continuous_are(a, np.eye(2 * n)[:, n:], q, weights[2] * np.eye(n))
    curvature = 4 * np.pi**2 * np.sin(2 * np.pi * np.arange(1, count) / count)
    return curvature @ s[:n, :n] @ curvature / (2 * count), s.diagonal()[n + n // 2] / 2


@pytest.mark.slow
def test_table_6_1_and_the_kernels(example):
    names = example("flexible_kernels", run=True)
    for weights, (displaced, struck) in names["TABLE"].items():
        ours = np.array([names["costs"][name, weights] for name in ("J_d", "J_v")])
        assert_allclose(ours.T[:3], [lumped_costs(weights, n) for n in (8, 16, 32)], rtol=1e-6)
        assert_allclose(ours[0], displaced, rtol=1e-3)
        # Two printed figures of this row are off, by 0.6% and 2%.
        agreeing = slice(2 if weights.control == 1e-3 else 0, None)
        assert_allclose(ours[1, agreeing], struck[agreeing], rtol=4e-3)

    weights, y = names["Weights"](1, 1, 1e-3), np.linspace(0, 1, 21)
    assert_allclose(
        names["gains"](weights), names["thesis_gains"](weights, np.pi * np.arange(1, 16)), atol=1e-6
    )
    # A pinned end mirrors the infinite beam's kernel, with the other sign.
    infinite = partial(names["infinite_kernels"], weights)
    mirrored = sum(infinite(y - 0.3 + 2 * m) - infinite(y + 0.3 + 2 * m) for m in range(-2, 3))
    assert_allclose(names["kernels"](weights, [0.3], y)[:, 0], mirrored, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flexible_plates", "flexible_hybrid"])
def test_the_script_solves_and_draws(example, name):
    assert example(name, run=True)["sol"].status == "optimal"
    assert Path(f"{name}.png").exists()
