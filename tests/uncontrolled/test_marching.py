import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk

import weakhamcasadi as wh

x, t, q, p = (ca.SX.sym(name) for name in "xtqp")
PENDULUM = {"q": q, "p": p, "hamiltonian": p**2 / 2 + 1 - ca.cos(q)}
# From rest at 60 degrees, where the modulus is sin 30°.
PERIOD = 4 * ellipk(0.25)


def swing(times):
    return 2 * np.arcsin(ellipj(PERIOD / 4 - times, 0.25)[0] / 2)


@pytest.mark.parametrize("points", [1, 2, 3])
def test_nodes_converge_at_twice_the_points_and_know_their_error(points):
    errors = []
    for elements in (16, 32):
        sol = wh.solve_motion(PENDULUM, np.pi / 3, 0, tf=5, elements=elements, points=points)
        errors.append(swing(5) - sol.value(q, 5))
        assert sol.status == "discrete"
        assert_allclose(sol.error(q, 5), errors[-1], rtol=0.01)
    assert_allclose(np.log2(errors[0] / errors[1]), 2 * points, atol=0.1)


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
def test_the_tolerance_holds_between_the_nodes(tol):
    sol, times = wh.solve_motion(PENDULUM, np.pi / 3, 0, tf=20, tol=tol), np.linspace(0, 20, 2001)
    error = np.abs(sol.value("q", times) - swing(times)).max() / (np.pi / 3)
    assert sol.status == "accurate"
    assert error <= 1.5 * sol.error_estimate <= 1.5 * tol


@pytest.mark.parametrize("points", [1, 3])
def test_a_march_is_the_root_of_the_weak_form_on_the_same_mesh(points):
    dae = {"x": ca.vertcat(q, p), "t": t, "ode": ca.vertcat(p, t - ca.sin(q))}
    mesh, times = {"t0": 1, "tf": 3, "elements": 5, "points": points}, np.linspace(1, 3, 23)
    marched = wh.solve_initial_value(dae, [1, 0], **mesh)
    at_once = wh.solve_boundary_value(dae, lambda start, _: start == [1, 0], **mesh)
    assert_allclose(marched.value(dae["x"], times), at_once.value(dae["x"], times), atol=1e-12)


def test_the_energy_does_not_drift():
    sol = wh.solve_motion(PENDULUM, np.pi / 3, 0, tf=1600, elements=2000, points=3)
    errors = np.abs(sol.value(PENDULUM["hamiltonian"], sol.nodes) - 0.5)
    assert errors[:200].max() < 1e-5
    assert_allclose(errors[-200:].max(), errors[:200].max(), rtol=0.01)


def test_a_force_damps_and_drives_in_mx_far_from_time_zero():
    q, p, t = (ca.MX.sym(name) for name in "qpt")
    force = 0.2 * (ca.cos(t - 1e4) - p)
    system = {"q": q, "p": p, "t": t, "hamiltonian": (p**2 + q**2) / 2, "force": force}
    sol, times = wh.solve_motion(system, 0, 1, t0=1e4, tf=1e4 + 9), np.linspace(0, 9, 50)
    assert_allclose(
        sol.value(ca.vertcat(q, p), 1e4 + times), [np.sin(times), np.cos(times)], atol=1e-8
    )


@pytest.mark.parametrize(
    ("rate", "start", "exact"),
    [
        (ca.if_else(t < 0.3137, 1, -2), 0, lambda t: np.minimum(t, 3 * 0.3137 - 2 * t)),
        (ca.sqrt(t), 0, lambda t: t**1.5 / 1.5),
        (-1e6 * (x - ca.cos(t)) - ca.sin(t), 0, lambda t: np.cos(t) - np.exp(-1e6 * t)),
        (-1e9 * x**2, 1e-9, lambda t: 1e-9 / (1 + t)),
        (-x, 0, lambda t: 0 * t),
    ],
    ids=["step", "root", "stiff", "tiny", "zero"],
)
def test_awkward_rates(rate, start, exact):
    sol = wh.solve_initial_value({"x": x, "t": t, "ode": rate}, start, tf=1)
    times = np.append(np.linspace(0, 1, 1001), sol.nodes)
    assert np.abs(sol.value(x, times) - exact(times)).max() <= 1e-8 * np.abs(exact(times)).max()


def test_robertsons_kinetics_agree_with_radau():
    def rates(_, y):
        first, second = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-first, first - second, second]

    y = ca.SX.sym("y", 3)
    sol = wh.solve_initial_value({"x": y, "ode": rates(0, y)}, [1, 0, 0], tf=40)
    peer = solve_ivp(rates, (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14)
    assert_allclose(sol.value("y", 40), peer.y[:, -1], rtol=1e-7)


def test_a_solution_that_blows_up_is_stopped_with_the_time():
    with pytest.raises(wh.SolveError, match=r"t = (1|0\.99999\d*|1\.00000\d*):"):
        wh.solve_initial_value({"x": x, "ode": x**2}, 1, tf=2)
    with pytest.raises(wh.SolveError, match="t = 0 could not be solved"):
        wh.solve_initial_value({"x": x, "ode": ca.log(x)}, -1, tf=2, elements=4)


@pytest.mark.slow
def test_chaos_is_reported_as_inaccurate():
    y = ca.SX.sym("y", 3)
    lorenz = [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
    with pytest.warns(wh.AccuracyWarning, match="ill-conditioned"):
        sol = wh.solve_initial_value({"x": y, "ode": lorenz}, [1, 5, 20], tf=60, points=10)
    assert sol.status == "inaccurate"


@pytest.mark.parametrize(
    ("dae", "more", "words"),
    [
        ({"x": x, "u": q, "ode": q}, {}, "may have"),
        ({"x": x, "ode": q}, {}, "undeclared symbol 'q'"),
        ({"x": [x, q], "ode": q}, {}, "'ode' has 1 entries, but 'x' has 2"),
        ({"x": x, "t": x, "ode": x}, {}, "twice"),
        ({"x": x, "ode": x}, {"x0": [1, 2]}, "x0 has shape"),
        ({"x": x, "ode": x}, {"t0": 1}, "tf must be after t0"),
        ({"x": x, "ode": x}, {"tol": 1e-6, "elements": 4}, "not both"),
        ({"x": x, "ode": x}, {"tol": 1e-16}, "at least 1e-14"),
        ({"x": x, "ode": x}, {"elements": 10**9}, "beyond the limits"),
    ],
)
def test_wrong_input_is_named(dae, more, words):
    with pytest.raises(wh.ProblemError, match=words):
        wh.solve_initial_value(dae, **({"x0": 1, "tf": 1} | more))


def test_wrong_questions_are_named():
    sol = wh.solve_initial_value({"x": x, "ode": x}, 1, tf=1)
    for arguments, words in [(("y", 0), "named 'y'"), ((x,), "varies"), ((x, 2), "outside")]:
        with pytest.raises(ValueError, match=words):
            sol.value(*arguments)
