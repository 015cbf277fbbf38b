"""The one call of IPOPT: its statuses, its limits and its warm start."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from weakhamcasadi._numerics.ipopt import IpoptStatus, by_casadi
from weakhamcasadi._numerics.monitor import Monitor

from .programs import nearest_on_disc


def test_multipliers_have_the_signs_of_the_lagrangian_and_the_work_is_counted():
    program, z, (on_rows, on_bounds) = nearest_on_disc()
    monitor = Monitor()
    found = by_casadi(program, np.ones(3), {"tol": 1e-10}, {}, monitor)
    assert found.converged and found.failure is None and found.kkt_error < 1e-8
    assert_allclose(found.z, z, atol=1e-8)
    assert_allclose(found.objective, 17)
    assert_allclose(found.multipliers, on_rows, atol=1e-7)
    assert_allclose(found.on_bounds, on_bounds, atol=1e-7)
    assert monitor.work > monitor.iterations > 0


def test_multipliers_make_a_warm_start():
    program, z, multipliers = nearest_on_disc()
    cold, warm = Monitor(), Monitor()
    by_casadi(program, z, {"mu_init": 1e-9}, {}, cold)
    assert by_casadi(program, z, {"mu_init": 1e-9}, {}, warm, multipliers).converged
    assert warm.iterations <= 2 < cold.iterations


def test_statuses_are_values():
    program = nearest_on_disc()[0]
    found = by_casadi(program, np.ones(3), {}, {"max_iter": 50}, Monitor(max_iter=2))
    assert found.status is IpoptStatus.Maximum_Iterations_Exceeded
    outside = replace(program, lower=np.full(3, 2.0))
    found = by_casadi(outside, np.ones(3), {}, {}, Monitor())
    assert found.status is IpoptStatus.Infeasible_Problem_Detected
    assert "infeasible" in found.failure
