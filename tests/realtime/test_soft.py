import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from . import models


@pytest.mark.parametrize("sense", [1, -1])
def test_the_excess_costs_what_is_promised(sense):
    """(u - 3)² / 2 + 4 (u - 1)² / 2 is least at u = 1.4. The other limit costs nothing."""
    x, u = models.symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=2)
    (ocp.minimize if sense > 0 else ocp.maximize)(sense * phase.integral((u - 3) ** 2 / 2))
    ocp.subject_to(phase.at_t0(x) == 0)
    limit = phase.subject_to(wh.bounded(-1, u, 1), soft=4)
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(sense * 3.2)
    assert_allclose([sol.value(u, 1), sol.multiplier(limit, 1)], [1.4, sense * 1.6])


def test_a_heavy_weight_approaches_the_hard_limit_from_below():
    gaps = [40 / 9 - models.wall(soft).ocp.solve().objective for soft in (1e5, 1e7)]
    assert 0 < gaps[1] < gaps[0] / 10 < 0.01


def test_a_measurement_past_the_limit_does_not_stop_the_loop(slow_jit):
    soft = models.wall(1e4).ocp.solve(**models.MESH)
    resolver = soft.resolver(jit=slow_jit)
    sol = resolver.solve([0.1, 0.11], max_iter=30)
    assert (sol.status, sol.value("x", 0)) == ("discrete", pytest.approx(0.11))
    assert_allclose(resolver.control(), [sol.value("u", 0)])
    assert resolver.solve([0.1, 0], max_iter=30).objective == pytest.approx(soft.objective)


@pytest.mark.parametrize("weight", [0, -1, True, np.nan, np.inf, "heavy"])
def test_a_wrong_weight_is_named(weight):
    with pytest.raises(wh.ProblemError, match="soft"):
        models.wall(weight)
