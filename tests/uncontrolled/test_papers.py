import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import pade
from scipy.special import factorial

EXAMPLES = Path(__file__).parents[2] / "examples"


def script(name):
    return runpy.run_path(str(EXAMPLES / f"uncontrolled_{name}.py"), run_name="__main__")


def test_table_9_2_and_the_1993_report():
    names = script("marching")
    constants = [names["truncation_constant"](name) for name in names["ONE_STEP"]]
    assert_allclose(constants, [1 / 12, 1 / 6, 7 / 24, 1 / 24], rtol=2e-3)
    for points in (1, 2, 3):
        # On a linear problem, an element is the diagonal Padé approximant of the exponential.
        above, below = pade(1 / factorial(np.arange(2 * points + 1)), points)
        end = (above(0.2j) / below(0.2j)) ** 5
        expected = max(abs(end.real / np.cos(1) - 1), abs(end.imag / np.sin(1) - 1))
        assert_allclose(names["final_error"]("spring", points), expected, rtol=1e-4)
    assert max(names["final_error"](name, 5) for name in names["FIVE_ELEMENTS"]) < 1e-13


def test_the_missile_keeps_its_tolerance_across_the_knots_of_its_tables():
    for *fixed, adaptive in script("missile")["errors"].values():
        assert adaptive < 1e-8
        assert fixed[-1] < fixed[0] / 10


@pytest.mark.parametrize("way", ["by_equilibrium", "by_least_energy"])
def test_the_beam_of_appendix_c(way):
    solve = script("beam")[way]
    assert_allclose(solve(), [60, 4000], rtol=1e-9)
    # The midpoint rule takes the mean of (ξ - 1/2)² to be too small by the share 1 / N².
    shears = [solve(elements=count, points=1)[0] for count in (2, 4, 8)]
    assert_allclose(shears, 60 / (1 - np.array([2, 4, 8.0]) ** -2), rtol=1e-9)


@pytest.mark.slow
def test_the_pendulums_energy_does_not_drift_in_10_000_periods(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thesis, higher, peer = script("pendulum")["histories"].values()
    # The nodes miss the peaks of the error's oscillation by a little.
    assert_allclose([thesis / thesis[0], higher / higher[0]], 1, rtol=0.01)
    assert higher[0] < 1e-5 and peer[-1] > 10 * peer[0]
