"""H = L + λ·f + μ·g with g <= 0, where a wrong factor or sign cannot hide behind a 1."""

from typing import NamedTuple

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import bryson_denham_exact, regulator, symbols

UNEVEN = {"elements": [[0, 0.03, 0.1, 0.37, 0.45, 0.8, 1]], "points": 8}


class Setting(NamedTuple):
    horizon: float = 1.0
    x_unit: float = 1.0
    u_unit: float = 1.0
    gain: float = 1.0
    mesh: dict | None = None

    def regulator(self):
        return regulator(*self[:4])

    def solved(self, ocp):
        return ocp.solve(**(self.mesh or {"tol": 1e-12}))


SETTINGS = {
    "long horizon": Setting(horizon=2.7),
    "uneven mesh": Setting(mesh=UNEVEN),
    "badly scaled": Setting(x_unit=3e5, u_unit=2e-4, gain=7e3),
    "maximized": Setting(gain=-1.0),
    "all four": Setting(2.7, 2e-5, 4e3, -3e-4, UNEVEN),
}
each_setting = pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)


def assert_close(computed, exact, share=1e-6):
    assert_allclose(computed, exact, rtol=0, atol=share * np.abs(exact).max())


@each_setting
def test_costate_hamiltonian_and_end_multipliers(setting):
    m = setting.regulator()
    sol = setting.solved(m.ocp)
    t = np.linspace(0, m.horizon, 23)
    x, u, costate = m.exact(t)
    assert sol.objective == pytest.approx(m.objective, rel=1e-12)
    assert_close(sol.value(m.u, t), u)
    assert_close(sol.costate(m.x, t), costate)
    assert_close(sol.hamiltonian(t), m.gain * ((x / m.x_unit) ** 2 - (u / m.u_unit) ** 2) / 2, 1e-5)
    assert_close(sol.multiplier(m.start), -costate[0], 1e-9)
    assert_close(sol.multiplier(m.end), costate[-1], 1e-9)


@each_setting
def test_multipliers_of_path_constraints(setting):
    """Each control is held 1 + t away from where its cost is least."""
    horizon, x_unit, unit, gain, _ = setting
    x, t = symbols("x t")
    u = ca.SX.sym("u", 5)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": x_unit * ca.sum1(u) / unit}, tf=horizon)
    wanted = ca.DM([1, -1, 1, -1, 1]) * (2 + t)
    cost = gain * phase.integral(ca.sumsqr(u / unit - wanted) / 2)
    (ocp.minimize if gain > 0 else ocp.maximize)(cost)
    ocp.subject_to(phase.at_t0(x) == x_unit)
    upper, lower = phase.subject_to(u[0] <= unit), phase.subject_to(u[1] >= -unit)
    both = phase.subject_to(wh.bounded(-unit, u[2:4], unit))
    equal = phase.subject_to(u[4] == unit)
    sol = setting.solved(ocp)
    times = np.linspace(0, horizon, 23)
    pull = gain * (1 + times) / unit
    for handle in (upper, lower, equal):
        assert_close(sol.multiplier(handle, times), pull)
    assert_close(sol.multiplier(both, times), [pull, -pull])


@each_setting
def test_multipliers_of_an_integral_a_sample_and_an_end_inequality(setting):
    """Three integrators from 0, each pushed by one constraint."""
    horizon, unit, u_unit, gain, _ = setting
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u", 3)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": unit * u / u_unit}, tf=horizon)
    cost = gain * phase.integral(ca.sumsqr(u / u_unit) / 2)
    (ocp.minimize if gain > 0 else ocp.maximize)(cost)
    ocp.subject_to(phase.at_t0(x) == 0)
    stop = 0.45 * horizon
    area = ocp.subject_to(phase.integral(x[0]) == unit)
    sample = ocp.subject_to(phase.at(stop, x[1]) == unit)
    reach = ocp.subject_to(phase.at_tf(x[2]) >= unit)
    idle = ocp.subject_to(phase.at_tf(x[2]) <= 5 * unit)
    sol = setting.solved(ocp)
    prices = gain / unit * np.array([3 / horizon**3, 1 / stop, 1 / horizon])
    assert sol.objective == pytest.approx(unit * prices.sum() / 2, rel=1e-11)
    assert_close(
        [sol.multiplier(c) for c in (area, sample, reach, idle)], [*prices * [-1, -1, 1], 0]
    )
    assert_close(sol.costate(x[1], stop, side="left"), -prices[1])
    assert_close(sol.costate(x, stop), prices * [stop - horizon, 0, -1])


@pytest.mark.parametrize("name", ["long horizon", "badly scaled", "maximized"])
def test_jumps_at_a_state_constraint(name):
    """Bryson and Denham's problem, stretched in time and restated in other units."""
    horizon, unit, u_unit, gain, _ = setting = SETTINGS[name]
    x, v, u = symbols("x v u")
    states = ca.vertcat(x, v)
    ocp = wh.Problem()
    ode = ca.vertcat(unit * v, u / u_unit) / horizon
    phase = ocp.phase({"x": states, "u": u, "ode": ode}, tf=horizon)
    cost = gain * phase.integral((u / u_unit) ** 2 / 2) / horizon
    (ocp.minimize if gain > 0 else ocp.maximize)(cost)
    ocp.subject_to([phase.at_t0(states) == [0, 1], phase.at_tf(states) == [0, -1]])
    wall = phase.subject_to(x <= 0.1 * unit)
    sol, exact = setting.solved(ocp), bryson_denham_exact(0.1)
    times, sizes = sol.jumps(wall)
    assert_close(times, horizon * np.array(exact.junctions))
    assert_close(sizes, gain / unit * np.array(exact.jumps))
    t = np.linspace(0.01, 0.99, 20)
    assert_close(sol.costate(x, horizon * t), gain / unit * exact.costates(t)[0])
    assert_close(sol.costate(v, horizon * t), gain * exact.costates(t)[1])


@pytest.mark.parametrize("gain", [2.0, -2.0])
def test_density_of_the_multiplier_on_a_boundary_arc(gain):
    """x' = u from 1 under x >= 1/2. On the floor λ' = 0 = -gain x + μ."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=3)
    (ocp.minimize if gain > 0 else ocp.maximize)(gain * phase.integral((x**2 + u**2) / 2))
    ocp.subject_to(phase.at_t0(x) == 1)
    floor = phase.subject_to(x >= 0.5)
    sol = ocp.solve(tol=1e-12)
    entry, t = np.arccosh(2), np.linspace(0, 2.9, 30)
    assert_close(sol.junctions, [entry])
    assert_close(sol.multiplier(floor, t), gain / 2 * (t > entry))
    assert_close(sol.costate(x, t), gain / 2 * np.sinh(np.maximum(entry - t, 0)))
    assert len(sol.jumps(floor)[0]) == 0
