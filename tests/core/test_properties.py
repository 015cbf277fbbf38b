"""Random linear-quadratic problems, and restatements that must leave an answer unchanged."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import weakhamcasadi as wh

TOL = 1e-10
FRACTIONS = np.linspace(0.013, 0.987, 15)


@dataclass(frozen=True)
class Plant:
    """x' = A x + B u - cubic x³, at the cost of (x·Q x + u·R u) / 2 and x(T)·S x(T) / 2."""

    a: np.ndarray
    b: np.ndarray
    q: np.ndarray
    r: np.ndarray
    s: np.ndarray
    start: np.ndarray
    horizon: float
    cubic: float = 0.0
    limit: float = np.inf

    @classmethod
    def drawn(cls, seed, nx, nu, horizon):
        rng = np.random.default_rng(seed)

        def definite(n):
            root = rng.normal(size=(n, n))
            return root @ root.T / n + 0.1 * np.eye(n)

        a, b = rng.normal(size=(nx, nx)) / np.sqrt(nx), rng.normal(size=(nx, nu))
        return cls(a, b, definite(nx), definite(nu), definite(nx), rng.normal(size=nx), horizon)

    def riccati(self):
        """The objective, states and costates of the linear plant without a limit."""
        n, gain = len(self.a), self.b @ np.linalg.solve(self.r, self.b.T)
        tight = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14, "dense_output": True}

        def rate(_, p):
            p = p.reshape(n, n)
            return (p @ gain @ p - self.a.T @ p - p @ self.a - self.q).ravel()

        flat = solve_ivp(rate, (self.horizon, 0), self.s.ravel(), **tight).sol

        def costate(t, x):
            return flat(t).reshape(n, n) @ x

        def closed_loop(t, x):
            return self.a @ x - gain @ costate(t, x)

        path = solve_ivp(closed_loop, (0, self.horizon), self.start, **tight).sol
        times = self.horizon * FRACTIONS
        costates = np.column_stack([costate(t, path(t)) for t in times])
        return self.start @ costate(0, self.start) / 2, path(times), costates

    def solved(self, units=(1, 1, 1, 1, 1, 1, 1, 1), shift=0.0, order=None, cut=None, sign=1):
        """As `riccati`, in the plant's own units however the problem is stated.

        `units` are those of time, the cost, up to two controls and up to four states.
        """
        nx, nu = self.b.shape
        clock, money = units[0], sign * units[1]
        u_units, x_units = np.array(units[2 : 2 + nu]), np.array(units[4 : 4 + nx])
        stated_x, stated_u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
        x, u = stated_x / x_units, stated_u / u_units
        rates = (self.a @ x + self.b @ u - self.cubic * x**3) * x_units / clock
        order = [k for k in order or range(nx) if k < nx]
        dae = {"x": stated_x[order], "u": stated_u, "ode": rates[order]}
        ocp = wh.Problem()
        ends = clock * (shift + self.horizon * np.array([0, 1] if cut is None else [0, cut, 1]))
        phases = [ocp.phase(dae, t0=ends[k], tf=end) for k, end in enumerate(ends[1:])]
        if cut is not None:
            ocp.link(*phases)
        cost = phases[-1].at_tf(ca.bilin(self.s, x, x))
        for phase in phases:
            cost += phase.integral(ca.bilin(self.q, x, x) + ca.bilin(self.r, u, u)) / clock
            phase.subject_to(wh.bounded(-self.limit * u_units, stated_u, self.limit * u_units))
        (ocp.minimize if sign > 0 else ocp.maximize)(money * cost / 2)
        ocp.subject_to(phases[0].at_t0(stated_x) == self.start * x_units)
        sol = ocp.solve(tol=TOL)
        assert sol.status == "optimal"
        t = clock * (shift + self.horizon * FRACTIONS)
        states, costates = np.atleast_2d(sol.value(x, t), sol.costate(stated_x, t))
        return sol.objective / money, states, costates * x_units[:, None] / money


linear_plants = st.builds(
    Plant.drawn, st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 2), st.floats(0.3, 4)
)
plants = st.builds(
    replace,
    linear_plants,
    cubic=st.sampled_from([0, 0.1]),
    limit=st.sampled_from([np.inf, 1, 0.3]),
)
RESTATEMENTS = {
    "units": st.tuples(*[st.floats(-6, 6).map(lambda power: 10**power)] * 8),
    "shift": st.floats(-1e4, 1e4),
    "order": st.permutations(range(4)),
    "cut": st.floats(0.02, 0.98),
    "sign": st.just(-1),
}


def assert_same(first, second):
    """Each may be off by the tolerance, and by its root in the trajectories."""
    assert first[0] == pytest.approx(second[0], rel=2 * TOL)
    for ours, theirs in zip(first[1:], second[1:], strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=2 * np.sqrt(TOL) * np.abs(theirs).max())


@settings(max_examples=20)
@given(linear_plants)
def test_linear_quadratic_problems_match_their_riccati_solutions(plant):
    assert_same(plant.solved(), plant.riccati())


@pytest.mark.parametrize("change", RESTATEMENTS)
@settings(max_examples=6)
@given(plant=plants, data=st.data())
def test_one_restatement_leaves_the_answer_unchanged(change, plant, data):
    assert_same(plant.solved(**{change: data.draw(RESTATEMENTS[change])}), plant.solved())


@pytest.mark.slow
@settings(max_examples=150)
@given(plants, st.fixed_dictionaries({}, optional=RESTATEMENTS))
def test_restatements_together_leave_the_answer_unchanged(plant, changes):
    assert_same(plant.solved(**changes), plant.solved())
