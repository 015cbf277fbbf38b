"""Elements too large to invert in batches: sparse or dense, all alike or all different."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import weakhamcasadi as wh
from weakhamcasadi._conditions.canonical import Canonical
from weakhamcasadi._numerics.condensation import Condensation

N = 24
x, u = ca.SX.sym("x", N), ca.SX.sym("u")
CHAIN = np.eye(N, k=-1) - np.eye(N)
FULL = np.random.default_rng(1).normal(size=(N, N)) / N - np.eye(N)


def regulator(a, bend=0.0, tf=2.0, final=0 * CHAIN):
    ocp, ode = wh.Problem(), ca.sparsify(ca.DM(a)) @ x + np.eye(N, 1) * u
    phase = ocp.phase({"x": x, "u": u, "ode": ode - bend * x**3 if bend else ode}, tf=tf)
    ocp.subject_to(phase.at_t0(x) == 1)
    ocp.minimize(phase.integral(ca.sumsqr(x) + u**2) + phase.at_tf(ca.bilin(final, x)))
    return ocp


@pytest.mark.parametrize("a", [CHAIN, FULL], ids=["sparse", "dense"])
def test_a_linear_model_meets_its_riccati_solution(a):
    riccati = solve_continuous_are(a, np.eye(N, 1), np.eye(N), 1)
    sol = regulator(a, final=riccati).solve(elements=[[0, 0.25, 0.5, 1]], points=8)
    assert sol.objective == pytest.approx(riccati.sum(), rel=1e-11)
    assert_allclose(sol.costate(x, 0), 2 * riccati.sum(axis=1), rtol=1e-10)


@pytest.mark.parametrize(("a", "bend"), [(CHAIN, 0), (CHAIN, 0.3), (FULL, 0), (FULL, 0.3)])
@pytest.mark.parametrize("free", [False, True])
def test_the_condensed_step_inverts_the_jacobian(a, bend, free):
    ocp = regulator(a, bend, wh.Free(2, lower=1, upper=3) if free else 2)
    sol = ocp.solve(elements=[[0, 0.25, 0.5, 1]], points=6)
    system = Canonical(sol._outcome.iterate, sol._outcome.scales, 1e-3)
    linear, z = Condensation(system.form, system.sizes), system.start
    step = np.cos(np.arange(len(z)))
    rows = system.form.jacobian(z) @ (step * system.sizes)
    assert_allclose(linear.condensed(linear.derivatives(z))(rows) / system.sizes, step, atol=1e-7)
