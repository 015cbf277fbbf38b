"""A true optimum that is disturbed well beyond the tolerance is never certified."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from .extremals import bounce, errand, growth, landing, regulator, sprint

# With how many of [x, λ, u, μ] are checked. H is minimized within a control's simple bounds, so
# those need no multipliers.
OPTIMA = {regulator: 3, landing: 4, bounce: 6, sprint: 5, growth: 4, errand: 3}
TOLERANCES = st.sampled_from([1e-6, 1e-8, 1e-10])
# In units of √tol, which is what trajectories are held to.
SIZES = st.floats(30, 100) | st.floats(-100, -30)


@settings(max_examples=60)
@given(
    st.sampled_from(list(OPTIMA)), st.data(), TOLERANCES, SIZES, st.floats(0, 6), st.floats(0, 3)
)
def test_a_wave_in_a_state_a_costate_a_control_or_a_multiplier(optimum, data, tol, size, pace, lag):
    extremal, column = optimum(), data.draw(st.integers(0, OPTIMA[optimum] - 1))
    times = np.linspace(0, extremal.breaks[-1])
    height = max(1, np.abs(extremal.arcs[0](0.0)[column]))

    def wave(t):
        return np.cos(pace * t / times[-1] + lag) + 0.01

    scale = size * np.sqrt(tol) * height / np.abs(wave(times)).max()
    disturbed = extremal.plus(column, lambda t: scale * wave(t))
    # A control is read clipped to its bounds, so a wave beyond them changes nothing.
    if optimum is sprint and column == 4:
        disturbed = extremal.plus(4, lambda t: abs(scale) * np.sign(t - 1) * np.abs(wave(t)))
    assert disturbed.examined(tol).failed is not None


@settings(max_examples=40)
@given(st.sampled_from(["entry", "touch", "switch", "end"]), TOLERANCES, SIZES)
def test_a_junction_time_with_exact_arcs_on_both_sides(junction, tol, size):
    shift = 1 + size * np.sqrt(tol)
    moved = {
        "entry": lambda: landing(shift),
        "touch": lambda: bounce(touch=shift / 2),
        "switch": lambda: sprint(shift),
        "end": lambda: errand(shift / 2),
    }[junction]()
    assert moved.examined(tol).failed is not None


@settings(max_examples=40)
@given(st.sampled_from(list(OPTIMA)), st.data(), TOLERANCES, SIZES)
def test_the_multiplier_of_an_end_condition_or_of_a_touch(optimum, data, tol, size):
    extremal = optimum()
    count = len(extremal.multipliers)
    values = np.array([*extremal.multipliers, *(jump[2] for jump in extremal.jumps)], dtype=float)
    values[data.draw(st.integers(0, len(values) - 1))] += size * np.sqrt(tol) * max(abs(values))
    jumps = [(*jump[:2], size) for jump, size in zip(extremal.jumps, values[count:], strict=True)]
    assert replace(extremal, multipliers=values[:count], jumps=jumps).examined(tol).failed
