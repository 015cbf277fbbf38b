"""Each script of the gallery runs as a user runs it, and meets its independent reference."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

FREE, CONTROL, STATE = "free", "control", "state"
QUICK = {"launcher", "goddard"}
# The relative error allowed, which is 1e-9 unless the reference is less sharp, and the arcs.
GALLERY = {
    "launcher": (2e-7, [FREE, FREE]),
    "saturn_one_stage": (2e-7, [FREE]),
    "particle_fixed_time": (1e-9, [FREE]),
    "particle_free_time": (1e-9, [FREE]),
    "saturating_gain": (1e-9, [FREE, CONTROL, FREE, CONTROL]),
    "brachistochrone_ramp": (1e-9, [FREE, STATE, FREE]),
    "bryson_denham": (1e-9, [FREE, STATE, FREE]),
    "advanced_launcher": (1e-9, [FREE, CONTROL, FREE, FREE]),
    "growing_gain": (1e-9, [FREE]),
    "launcher_in_vacuum": (1e-9, [FREE, FREE]),
    "third_order_touch": (1e-9, [FREE, "touch", FREE]),
    "three_phase_flight": (1e-9, [CONTROL, FREE, FREE, FREE]),
    "split_friction_braking": (1e-9, [FREE]),
    "goddard": (1e-9, [CONTROL, "singular", CONTROL]),
    "shuttle_reentry": (1e-9, [FREE, CONTROL, FREE]),
    "time_to_climb": (1e-9, [STATE, FREE]),
    "orbit_raising": (1e-9, [FREE]),
    "hypersensitive": (1e-9, [FREE]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in GALLERY]
)
def test_script_meets_its_reference_and_saves_its_picture(example, name):
    names, (allowed, arcs) = example(name, run=True), GALLERY[name]
    sol = names["sol"]
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(names["REFERENCE"], rel=allowed)
    assert [arc.kind for arc in sol.arcs] == arcs
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_saturn_stages_as_the_thesis_describes(example):
    saturn = example("launcher")
    sol = saturn["problem"]().solve(tol=1e-10)
    staging = (520e3 - 192e3) * 9.81 * 263.4 / 8155800
    assert sol.grid("booster")[-1] == pytest.approx(staging, rel=1e-10)
    assert f"{staging:11.3f}" * 2 in saturn["comparison"](sol)

    # Eq. 5.1-4: only the mass and its costate jump. Fig. 5.10: H is zero throughout.
    t, states = sol.grid("booster")[-1], saturn["STATES"]
    before, after = sol.costate(states, t, side="left"), sol.costate(states, t)
    assert sol.value("m", t, side="left") - sol.value("m", t) == pytest.approx(51e3)
    assert_allclose(before[1:], after[1:], rtol=1e-8)
    assert abs(before[0] / after[0] - 1) > 0.01
    assert np.abs(sol.hamiltonian(sol.grid())).max() < 1e-4 * saturn["UPPER"].mass_flow


@pytest.mark.slow
def test_guidance_reaches_the_orbit_that_the_first_plan_misses(example):
    flights = example("launcher_guidance", run=True)
    guided, blind = np.abs(flights["misses"]).transpose(1, 0, 2)
    assert (guided < [50, 0.02]).all()
    assert (blind > 100 * guided).all()
    assert set(flights["statuses"]) == {"discrete"}


@pytest.mark.slow
def test_the_reactor_is_held_at_its_unstable_state_from_noisy_readings(example):
    tank = example("stirred_tank", run=True)
    true, estimated, (_, coolant) = (
        tank["flight"][:, :2],
        tank["flight"][:, 2:4],
        tank["flight"].T[4:],
    )
    assert (np.abs(true[-40:] - tank["TARGET"]) < [0.02, 2]).all()
    assert (np.std((estimated - true)[-40:], axis=0) < [0.01, tank["NOISE"]]).all()
    assert 275 <= coolant.min() < coolant.max() <= 315
    assert np.abs(np.diff(coolant, prepend=300)).max() == pytest.approx(tank["LARGEST_MOVE"])


def test_advanced_launcher_keeps_its_limits_and_meets_only_the_first(example):
    vehicle = example("advanced_launcher")
    sol = vehicle["problem"]().solve()
    t = np.linspace(0, sol.grid()[-1], 2000)
    q = sol.value(vehicle["Q"], t)
    load = q * sol.value("alpha", t)
    assert load.max() == pytest.approx(2925, rel=1e-6)
    assert load.min() > -2900
    assert q.max() < 40698.2
