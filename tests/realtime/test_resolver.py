"""Re-solves against closed forms, in Python and as C."""

import gc
import pickle
import sys
import tracemalloc
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from . import models
from .models import MESH

T = np.linspace(0, 1, 11)


@pytest.fixture(scope="module")
def decay():
    model = models.decay()
    model.sol = model.ocp.solve(**MESH)
    return model


@pytest.fixture(scope="module")
def saturated():
    model = models.saturated()
    model.sol = model.ocp.solve(**MESH)
    return model


def test_each_answer_is_right_and_stays_as_it_was(decay, jit):
    resolver, starts = decay.sol.resolver(jit=jit), [1.01, 1.2, 0.5]
    for sol, start in zip([resolver.solve([own, 0]) for own in starts], starts, strict=True):
        assert sol.status == "discrete"
        assert sol.objective == pytest.approx(start**3 / 3, rel=1e-7)
        assert_allclose(sol.value("x", 2 * T), 1 / (1 / start + 2 * T), rtol=1e-4)
        assert_allclose(sol.costate("x", 2 * T), 1 / (1 / start + 2 * T) ** 2, rtol=1e-3)
    assert decay.sol.value("start") == 1
    assert decay.ocp.solve(**MESH).objective == pytest.approx(1 / 3, rel=1e-7)


def test_a_solve_to_a_tolerance_is_never_passed_on_as_optimal(decay):
    assert decay.ocp.solve().resolver().solve([1.1, 0]).status == "discrete"


def test_a_shrinking_horizon_starts_almost_at_the_answer(decay, jit):
    shifted, plain = decay.sol.resolver(jit=jit, tol=1e-4), decay.sol.resolver(jit=jit, tol=1e-4)
    for now in (0.25, 0.5, 0.75, 1.0):
        sol = shifted.solve([1 / (1 + now), now], shift=0.25)
        plain.solve([1 / (1 + now), now])
        assert shifted.iterations <= 2 < plain.iterations
        assert sol.grid()[0] == now
        assert_allclose(shifted.control(), [-1 / (1 + now) ** 2], rtol=1e-5)


def test_a_capped_solve_says_so_and_the_next_goes_on(decay, jit):
    resolver, statuses = decay.sol.resolver(jit=jit), []
    resolver.set_value("start", 1.8)
    while "discrete" not in statuses and len(statuses) < 12:
        statuses.append((sol := resolver.solve(max_iter=1)).status)
        assert resolver.iterations == 1
    assert statuses[:2] == ["unconverged"] * 2
    assert sol.objective == pytest.approx(1.8**3 / 3, rel=1e-6)


def test_bounds_come_on_and_go_off(saturated, jit):
    """The junctions fall on element ends, so the discrete answers are exact."""
    resolver = saturated.sol.resolver(jit=jit)
    for pull in (2, 4, 0.3, -8, 2, -1):
        sol = resolver.solve([pull], max_iter=10)
        assert sol.status == "discrete"
        assert sol.objective == pytest.approx(saturated.objective(pull), abs=1e-9)
        controls = [resolver.control(t)[0] for t in T]
        assert_allclose(controls, saturated.control(pull, T), atol=1e-6)
        assert_allclose(sol.value("u", T), controls, atol=1e-6)


def test_junctions_move_and_arcs_appear_and_vanish():
    model = models.wall()
    resolver = model.ocp.solve().resolver()
    for limit, junctions in [(0.11, [0.33, 0.67]), (0.2, [0.5]), (0.3, []), (0.05, [0.15, 0.85])]:
        sol = resolver.solve([limit, 0])
        assert sol.status == "discrete"
        assert sol.objective == pytest.approx(model.objective(limit), rel=1e-8)
        assert_allclose(sol.junctions, junctions, atol=1e-6)
        assert_allclose(resolver.control(0.1), sol.value("u", 0.1))


def test_with_a_cap_arcs_give_way_to_the_slack_form(slow_jit):
    model = models.wall()
    resolver = model.ocp.solve().resolver(jit=slow_jit)
    for limit in (0.3, 0.12, 0.2):
        sol = resolver.solve([limit, 0], max_iter=50)
        assert sol.status == "discrete"
        assert sol.objective == pytest.approx(model.objective(limit), rel=1e-2)


def test_a_switch_and_a_free_time_follow(slow_jit):
    resolver = models.bang_bang().ocp.solve(elements=10, points=2).resolver(jit=slow_jit)
    for start in (1.2, 4, 0.25):
        sol = resolver.solve([start], max_iter=40)
        assert (sol.status, sol.objective) == ("discrete", pytest.approx(2 * start**0.5, rel=1e-8))
        assert_allclose([resolver.control(), resolver.control(sol.objective)], [[-1], [1]])


def test_phases_follow_and_free_times_come_sooner_after_a_shift(slow_jit):
    resolver = models.stages().ocp.solve(elements=2, points=2).resolver(jit=slow_jit)
    assert resolver.solve([3]).objective == pytest.approx(np.sqrt(2) * 2.25)
    sol = resolver.solve([3 - np.sqrt(2) / 2], shift=0.5)
    assert resolver.iterations <= 2
    assert sol.grid("first")[-1] == pytest.approx(np.sqrt(2) - 0.5)
    assert_allclose(resolver.control(sol.grid("second")[1]), [-np.sqrt(2)])


def test_the_worst_control_is_a_root_but_no_answer(slow_jit):
    """Turning the goal round leaves the old heading stationary."""
    resolver = models.heading().ocp.solve(elements=3, points=2).resolver(jit=slow_jit)
    capped = resolver.solve([-1, -0.2], max_iter=20)
    assert capped.status == "unconverged"
    assert capped.value("east") == 1
    assert resolver.solve([-1, -0.2]).objective == pytest.approx(np.hypot(1, 0.2))
    assert_allclose(np.cos(resolver.control()), [-1 / np.hypot(1, 0.2)])


@pytest.mark.parametrize("options", [{}, {"elements": 3, "points": 2}], ids=["arcs", "slack"])
@pytest.mark.slow
def test_a_loose_kink_is_no_answer(options, slow_jit):
    """Asked to burn more than it needs, the relaxed model would burn it with no thrust."""
    resolver = models.fuel().ocp.solve(**options).resolver(jit=slow_jit)
    assert resolver.solve([2, 0.5]).objective == pytest.approx(0.75)
    with pytest.raises(wh.SolveError, match="kink in a control"):
        resolver.solve([2, 3])
    assert resolver.solve([2, 3], max_iter=50).status == "unconverged"
    assert resolver.solve([1, 0]).objective == pytest.approx(1)


def test_a_failure_loses_neither_the_last_answer_nor_the_time():
    resolver = models.decay(ca.sqrt).ocp.solve(**MESH).resolver(tol=1e-4)
    lost = resolver.solve([-1, 0.5], shift=0.5, max_iter=5)
    assert (lost.status, lost.value("start")) == ("unconverged", 1)
    assert resolver.solve([1 / 4, 1], shift=0.5, max_iter=2).status == "discrete"


def test_control_holds_the_held_ones_too(slow_jit):
    x, u, w, start = models.symbols("x u w start")
    ocp = wh.Problem()
    ocp.parameter(start, 1)
    phase = ocp.phase({"x": x, "u": ca.vertcat(u, w), "ode": u + w}, tf=1)
    phase.hold(u, 2)
    ocp.minimize(phase.integral(u**2 + 2 * w**2))
    ocp.subject_to([phase.at_t0(x) == start, phase.at_tf(x) == 0])
    resolver = ocp.solve(elements=2, points=2).resolver(jit=slow_jit)
    resolver.solve([3])
    assert_allclose([resolver.control(t) for t in (0, 0.5, 1)], [[-2, -1]] * 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"p": [1]}, "2 parameters"),
        ({"p": np.array([np.nan, 0])}, "finite|NaN"),
        ({"p": [1, 3]}, "would run from 3 to 2"),
        ({"shift": np.inf}, "shift"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(decay, jit, arguments, words):
    resolver = decay.sol.resolver(jit=jit)
    with pytest.raises(wh.ProblemError, match=words):
        resolver.solve(**arguments)
    assert resolver.solve().objective == pytest.approx(1 / 3, rel=1e-7)


def test_wrong_names_and_times_are_named(decay, jit):
    resolver = decay.sol.resolver(jit=jit)
    with pytest.raises(wh.ProblemError, match="No parameter is named 'x'"):
        resolver.set_value("x", 1)
    with pytest.raises(wh.ProblemError, match="'u', which is not a parameter"):
        resolver.set_value(decay.u, 1)
    with pytest.raises(ValueError, match="outside the horizon"):
        resolver.control(2.5)


def test_an_answer_pickles_saves_and_starts_a_solve(decay, jit, tmp_path):
    resolver = decay.sol.resolver(jit=jit)
    expected = pytest.approx(1.5**3 / 3, rel=1e-6)
    assert pickle.loads(pickle.dumps(resolver.solve([1.5, 0]))).objective == expected
    resolver.solve().save(tmp_path / "step.npz")
    assert wh.load(tmp_path / "step.npz").objective == expected
    assert decay.ocp.solve(guess=resolver.solve()).status == "optimal"
    with pytest.raises(TypeError, match="Pickle a solution"):
        pickle.dumps(resolver)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads the memory from /proc")
def test_ten_thousand_resolves_hold_memory_flat(saturated, jit):
    """Bounds switch at most steps, so there are new factors too."""
    resolver = saturated.sol.resolver(jit=jit)

    def memory_after(count):
        for pull in 3 * np.sin(np.arange(count) / 3):
            assert resolver.solve([pull], shift=0.01).status == "discrete"
            resolver.control()
        gc.collect()
        sys._clear_type_cache()  # it keeps up to 4,096 of the names that C code looks up
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return np.array([tracemalloc.get_traced_memory()[0], 4096 * pages])

    before = memory_after(500)
    assert (memory_after(10_000) - before)[1] < 1e6
    tracemalloc.start()
    try:
        before = memory_after(100)
        assert (memory_after(1000) - before)[0] < 8000
    finally:
        tracemalloc.stop()
