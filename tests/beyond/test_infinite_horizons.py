import pickle
import runpy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm, solve_continuous_are

import weakhamcasadi as wh

from .models import CART, INTEGRATOR, from_start, p, t, u, v, w, x
from .test_examples import EXAMPLES

LATE = np.array([0.3, 4, 30, 1e4, np.inf])


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(s, marks=pytest.mark.slow) for s in range(3, 12))]
)
def test_regulators_equal_the_riccati_solution(seed):
    rng = np.random.default_rng(seed)
    n, m, discount = rng.integers(2, 6), rng.integers(1, 3), 0.3 * (seed % 2)
    a, b, c, start = (rng.normal(size=shape) for shape in ((n, n), (n, m), (n, n), n))
    states, controls = ca.SX.sym("x", n), ca.SX.sym("u", m)
    dae = {"x": states, "u": controls, "t": t, "ode": ca.DM(a) @ states + ca.DM(b) @ controls}
    ocp, main = from_start(dae, start, np.inf)
    cost = ca.sumsqr(ca.DM(c) @ states) + ca.sumsqr(controls)
    ocp.minimize(main.integral(ca.exp(-discount * t) * cost))
    sol = ocp.solve()
    riccati = solve_continuous_are(a - discount / 2 * np.eye(n), b, c.T @ c, np.eye(m))
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(start @ riccati @ start, rel=1e-8)
    times = np.array([0, 0.5, 3, 10, 50])
    exact = (expm(times[:, None, None] * (a - b @ b.T @ riccati)) @ start).T
    costates = 2 * riccati @ exact * np.exp(-discount * times)
    assert_allclose(sol.value(states, times), exact, atol=1e-4 * np.abs(exact).max())
    assert_allclose(sol.costate(states, times), costates, atol=1e-4 * np.abs(costates).max())


def test_a_growth_model_meets_its_closed_form_and_is_saved(tmp_path):
    growth = runpy.run_path(str(EXAMPLES / "growth.py"))
    ocp = growth["problem"]()
    sol = ocp.solve()
    assert sol.status == "optimal" and sol.certificate.holds
    assert "cost of the tail" in [check.name for check in sol.certificate]
    assert sol.objective == pytest.approx(growth["REFERENCE"], rel=1e-8)
    assert sol.bracket[0] - 1e-12 <= growth["REFERENCE"] <= sol.bracket[1] + 1e-12
    sol.save(tmp_path / "growth.npz")
    saved, capital = wh.load(tmp_path / "growth.npz"), growth["capital"](LATE)
    consumption, discount = growth["SHARE"] * capital, np.exp(-growth["DISCOUNT"] * LATE)
    price = consumption ** -growth["ALPHA"]
    investment = capital ** growth["ALPHA"] - growth["WEAR"] * capital - consumption
    for read in (sol, saved, pickle.loads(pickle.dumps(sol))):
        assert_allclose(read.value("k", LATE), capital, rtol=1e-4)
        assert_allclose(read.value("c", LATE), consumption, rtol=1e-4)
        assert_allclose(read.costate("k", LATE), discount * price, rtol=1e-4, atol=1e-12)
        hamiltonian = discount * (growth["utility"](consumption) + price * investment)
        assert_allclose(read.hamiltonian(LATE), hamiltonian, rtol=1e-4, atol=1e-12)
        assert read.value("k", np.inf) == pytest.approx(capital[-1], rel=1e-12)
    assert saved.grid()[-1] == sol.grid()[-1] and saved.plot().axes
    assert ocp.solve(guess=saved).objective == pytest.approx(growth["REFERENCE"], rel=1e-8)


@pytest.mark.slow
def test_a_sweep_moves_the_steady_state_and_integrals_run_for_ever():
    """x = p (1 - e^-t) and J = p²."""
    ocp, main = from_start(INTEGRATOR, 0, np.inf)
    ocp.parameter(p, 1)
    ocp.minimize(main.integral((x - p) ** 2 + u**2))
    swept = wh.sweep(ocp, {"p": [2, -3]}, outputs={"end": main.at_tf(x)})
    assert_allclose([swept["objective"], swept["end"]], [[4, 9], [2, -3]], rtol=1e-8)
    sol = ocp.solve()
    assert_allclose(sol.value([main.integral(u), main.peak(x), main.tf]), [1, 1, np.inf], rtol=1e-6)
    assert sol.value(main.integral(x)) == np.inf
    assert ocp.solve(elements=20).objective == pytest.approx(1)
    with pytest.raises(wh.ProblemError, match="steady state"):
        sol.sensitivity("objective", p)


@pytest.mark.slow
def test_a_slow_way_to_the_steady_state_lengthens_the_phase():
    """u = -1 from x = 20 down to 1, and then u = -x."""
    ocp, main = from_start(INTEGRATOR, 20, np.inf)
    main.subject_to(u >= -1)
    ocp.minimize(main.integral(x**2 + u**2))
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert_allclose([sol.objective, *sol.junctions], [7999 / 3 + 19 + 1, 19], rtol=1e-7)


def test_a_nonlinear_regulator_meets_its_hamilton_jacobi_equation():
    """For x' = f + u and the cost x² + u², the value has the slope 2 (f + √(f² + x²))."""
    ocp, main = from_start(INTEGRATOR | {"ode": x**2 + u}, 1, np.inf)
    ocp.minimize(main.integral(x**2 + u**2))
    exact = quad(lambda x: 2 * (x**2 + np.hypot(x**2, x)), 0, 1)[0]
    assert ocp.solve().objective == pytest.approx(exact, rel=1e-8)


def test_a_bound_that_is_active_for_ever():
    """u = 1 throughout, so x = 1 - e^-t."""
    ocp, main = from_start(INTEGRATOR | {"ode": u - x}, 0, np.inf)
    bound = main.subject_to(u <= 1)
    ocp.minimize(main.integral(ca.exp(-t / 2) * (x - 2) ** 2))
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(2 + 4 / 3 + 2 / 5, rel=1e-8)
    assert sol.multiplier(bound, 30) == pytest.approx(4 / 3 * np.exp(-15), rel=1e-4)


@pytest.mark.parametrize("wall", [False, True])
def test_a_steady_state_that_is_reached_in_a_finite_time(wall):
    """At full speed to x = 0, which is singular or the wall."""
    ocp, main = from_start(INTEGRATOR, 1, np.inf)
    main.subject_to([wh.bounded(-1, u, 1), *[x >= 0] * wall])
    ocp.minimize(main.integral(x if wall else x**2))
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert sol.objective == pytest.approx(1 / 2 if wall else 1 / 3, rel=1e-8)
    assert_allclose(sol.value(x, LATE), [0.7, 0, 0, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_after_a_phase_with_a_choice_and_a_free_end():
    """The rest costs e^(-tf) k x² with k = 1 - k², and x is 1 whatever tf is."""
    ocp = wh.Problem()
    wait = ocp.phase({"x": x, "u": w, "ode": 0}, tf=wh.Free(1, 0.1, 5))
    rest = ocp.phase(INTEGRATOR, tf=np.inf)
    wait.choose(w, [0.1, 0.3])
    ocp.link(wait, rest)
    ocp.subject_to(wait.at_t0(x) == 1)
    ocp.minimize(wait.integral(w) + rest.integral(ca.exp(-t) * (x**2 + u**2)))
    sol, end = ocp.solve(), np.log(5 * (np.sqrt(5) - 1))
    assert_allclose([sol.objective, sol.value(wait.tf)], [0.1 * end + 0.1, end], rtol=1e-7)


def test_a_priced_peak():
    """With a limit c on the speed, the integral is 1 / (3 c) + c - c² / 3."""
    ocp, main = from_start(INTEGRATOR, 1, np.inf)
    ocp.minimize(main.integral(x**2 + u**2) + 2 / 3 * main.peak(-u))
    sol = ocp.solve()
    assert_allclose([sol.objective, sol.value(main.peak(-u))], [17 / 12, 0.5], rtol=1e-6)


def test_a_late_sample():
    """The way down, the way up and the way down again each cost 1, but for e^-20."""
    ocp, main = from_start(INTEGRATOR, 1, np.inf)
    ocp.minimize(main.integral(x**2 + u**2))
    ocp.subject_to(main.at(20, x) == 1)
    assert ocp.solve().objective == pytest.approx(3, rel=1e-7)


UNSOLVED = {
    "is infinite.*x = 0.*rate 1": (INTEGRATOR, x**2 + u**2 + 1),
    "no stable way": (CART | {"ode": ca.vertcat(x, u)}, x**2 + v**2 + u**2),
    "does not settle exponentially": (INTEGRATOR, x**6 + u**2),
    "no steady state": (INTEGRATOR | {"ode": 1 + u**2}, x**2 + u**2),
}


@pytest.mark.parametrize("words", UNSOLVED)
def test_a_problem_with_nowhere_to_end_is_told_so(words):
    dae, cost = UNSOLVED[words]
    ocp, main = from_start(dae, 1, np.inf)
    ocp.minimize(main.integral(cost))
    with pytest.raises(wh.SolveError, match=words):
        ocp.solve()


REFUSED = {
    "must come last": lambda ocp, main: ocp.phase(INTEGRATOR, duration=1),
    "steady state is found": lambda ocp, main: ocp.subject_to(main.at_tf(x) == 0),
    "cannot have a choice": lambda ocp, main: main.choose(u, [0, 1]),
    "cannot have a hold": lambda ocp, main: main.hold(u, 4),
    "cannot depend on time": lambda ocp, main: main.subject_to(u >= -ca.exp(-t)),
    "one factor": lambda ocp, main: ocp.minimize(main.integral((x**2 + u**2) / (1 + t))),
    "only as one": lambda ocp, main: ocp.minimize(main.integral(x**2 + ca.exp(-t) * u**2)),
    "plain terms": lambda ocp, main: ocp.subject_to(main.integral(u**2) <= 1),
    "which is optimized": lambda ocp, main: [
        ocp.variable(p),
        ocp.minimize(main.integral((x - p) ** 2 + u**2)),
    ],
    "Only solve": lambda ocp, main: ocp.equations(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_has_no_meaning_without_an_end_is_refused(words):
    ocp, main = from_start(INTEGRATOR, 1, np.inf)
    ocp.minimize(main.integral(x**2 + u**2))
    with pytest.raises(wh.ProblemError, match=words):
        REFUSED[words](ocp, main)
        ocp.solve()
