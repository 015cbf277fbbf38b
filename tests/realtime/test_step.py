"""The real-time iteration, against a dense QP solver, the converged solve and its own twins."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import weakhamcasadi as wh

from ..core.models import symbols
from . import models
from .conftest import needs_compiler
from .test_generated_c import SANITIZED, built

COUNT, PERIOD = 12, 0.25
A, B = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])


def cart(count=COUNT):
    """Linear MPC with limits on the force, its moves and the speed. Two points are exact for x."""
    x, u, start, last = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("start", 2), ca.SX.sym("last")
    ocp = wh.Problem()
    ocp.parameter(start, [1, 0])
    ocp.parameter(last, 0)
    phase = ocp.phase({"x": x, "u": u, "ode": A @ x + B @ u}, tf=count * PERIOD)
    phase.hold(u, count)
    moves = phase.moves(u, previous=last)
    ocp.subject_to([phase.at_t0(x) == start, wh.bounded(-0.6, moves, 0.6)])
    phase.subject_to([wh.bounded(-1, u, 1), wh.bounded(-0.8, x[1], 0.8)])
    knots = phase.at(PERIOD * np.arange(1, count + 1), x)
    ocp.minimize(phase.integral(u**2) + ca.sumsqr(knots) + 0.1 * ca.sumsqr(moves))
    outputs = {"plan": phase.at(PERIOD * np.arange(count), u), "effort": phase.integral(u**2)}
    return ocp.solve(elements=count, points=2), outputs


@pytest.fixture(scope="module")
def linear():
    return cart()


def dense_qp():
    """The same problem over the forces alone, by the matrix exponential, for qpOASES."""
    flow = expm(PERIOD * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    u, p = ca.SX.sym("u", COUNT), ca.SX.sym("p", 3)
    states = [p[:2]]
    for force in u.nonzeros():
        states.append(flow @ ca.vertcat(states[-1], force))
    knots, moves = ca.hcat(states[1:]), ca.diff(ca.vertcat(p[2], u))
    cost = PERIOD * ca.sumsqr(u) + ca.sumsqr(knots) + 0.1 * ca.sumsqr(moves)
    qp = {"x": u, "p": p, "f": cost, "g": ca.vertcat(moves / 0.6, knots[1, :].T / 0.8)}
    solver = ca.qpsol("dense", "qpoases", qp, {"printLevel": "none"})
    return lambda values: solver(p=values, lbx=-1, ubx=1, lbg=-1, ubg=1)["x"].full().ravel()


def test_each_step_on_a_linear_problem_is_the_qps_answer(linear, slow_jit):
    sol, outputs = linear
    resolver, exact, counts = sol.resolver(jit=slow_jit, outputs=outputs), dense_qp(), []
    for values in np.random.default_rng(0).uniform(-1, 1, (20, 3)) * [4, 0.6, 1]:
        first, plan = resolver.step(values, shift=PERIOD), exact(values)
        assert_allclose(first, plan[:1], atol=1e-6)
        assert_allclose(resolver.output("plan"), [plan], atol=1e-6)
        assert resolver.output("effort") == pytest.approx(PERIOD * plan @ plan, rel=1e-5)
        counts.append(resolver.iterations)
    assert min(counts) < 8 < max(counts)  # by active sets, and by the barrier


def test_an_infeasible_step_says_so_and_flies_the_last_plan(linear, slow_jit):
    sol, outputs = linear
    resolver, plan = sol.resolver(jit=slow_jit, outputs=outputs), dense_qp()([2, 0, 0])
    resolver.step([2, 0, 0])
    for k in (1, 2):
        with pytest.warns(wh.AccuracyWarning, match="cannot all hold"):
            assert_allclose(resolver.step([2, 5, 0], shift=PERIOD), plan[k], atol=1e-6)
        assert resolver.status == "infeasible"
    assert_allclose(resolver.step([2, 0, 0], shift=PERIOD), plan[0], atol=1e-6)
    assert resolver.status == "stepped"


def test_capped_solves_keep_their_bounds_and_do_not_spoil_a_step(linear, slow_jit):
    sol, outputs = linear
    resolver = sol.resolver(jit=slow_jit, outputs=outputs)
    for values in np.random.default_rng(1).uniform(-1, 1, (10, 3)) * [4, 0.6, 1]:
        resolver.solve(values, shift=PERIOD, max_iter=1)
        assert abs(resolver.control()[0]) <= 1
    assert_allclose(resolver.step(values), dense_qp()(values)[0], atol=1e-6)


def test_a_model_that_is_not_finite_fails_the_step():
    resolver = models.decay(ca.sqrt).ocp.solve(**models.MESH).resolver()
    with pytest.warns(wh.AccuracyWarning, match="not finite"):
        assert_allclose(resolver.step([-1, 0]), [-1], rtol=1e-2)
    assert resolver.status == "failed"
    with pytest.raises(wh.ProblemError, match="finite"):
        resolver.step(np.array([np.nan, 0]))


def pendulum():
    """A clock as a parameter, so that the knots move; a linear hold; soft limits; a DAE."""
    angle, rate, u, sine, t, now, start = symbols("angle rate u sine t now start")
    ocp = wh.Problem()
    ocp.parameter(start, 0.5)
    ocp.parameter(now, 0)
    dae = {"x": ca.vertcat(angle, rate), "u": u, "z": sine, "t": t, "alg": sine - ca.sin(angle)}
    phase = ocp.phase(dae | {"ode": ca.vertcat(rate, u - sine)}, t0=now, duration=2)
    phase.hold(u, 4, order=1)
    ocp.subject_to([phase.at_t0(angle) == start, phase.at_t0(rate) == 0])
    ocp.subject_to(phase.at_tf(rate) == 0, soft=(0.1, 1))
    phase.subject_to(rate >= -0.3, soft=(1, 10))
    phase.subject_to(wh.bounded(-0.6, u, 0.6))
    ocp.minimize(phase.integral((angle - ca.sin(t) / 5) ** 2 + u**2 / 10))
    return models.Model(**locals())


COMPILED = [needs_compiler, pytest.mark.slow]


@pytest.mark.parametrize(
    ("model", "values", "options", "jit"),
    [
        (models.decay, [1.4, 0.5], {"elements": 4, "points": 3, "scheme": "radau"}, False),
        (models.saturated, [3], {}, False),
        (models.wall, [0.15, 0.01], models.MESH, False),
        (models.bang_bang, [1.2], {"elements": 4, "points": 2}, False),
        (models.stages, [2.5], {"elements": 2, "points": 2}, False),
        (models.heading, [-1, 0.5], {"elements": 2, "points": 2}, False),
        (pendulum, [0.9, 0.5], {"elements": 4, "points": 2}, False),
        pytest.param(models.stages, [2.5], {"elements": 2, "points": 2}, True, marks=COMPILED),
        pytest.param(pendulum, [0.9, 0.5], {"elements": 4, "points": 2}, True, marks=COMPILED),
    ],
)
def test_repeated_steps_reach_the_converged_solve(model, values, options, jit):
    stated = model()
    phase = getattr(stated, "phase", None) or stated.second
    outputs = {
        "end": ca.vertcat(phase.tf, phase.at_tf(phase.dae["x"])),
        "u": phase.integral(phase.dae["u"] ** 2),
    }
    resolver = stated.ocp.solve(**options).resolver(jit=jit, outputs=outputs)
    for _ in range(12):
        resolver.step(values)
    stepped = {name: resolver.output(name) for name in outputs}
    sol = resolver.solve(max_iter=40)
    assert sol.status == "discrete"
    for name, expression in outputs.items():
        assert_allclose(stepped[name], sol.value(expression), rtol=1e-6, atol=1e-7)


def test_a_resolve_reads_one_time_as_it_reads_many():
    held, free = pendulum(), models.saturated()
    for model, values, x in ((held, [0.6, 0], held.dae["x"]), (free, [3], free.x)):
        sol = model.ocp.solve(elements=4, points=3).resolver().solve(values)
        times = [0, 0.3, 0.5 - 1e-16, 0.9, 1]
        for e in (x, model.u, ca.vertcat(model.u, x).T, 2 * x):
            singly = np.stack([sol.value(e, t) for t in times], axis=-1)
            assert_allclose(singly, sol.value(e, times), atol=1e-9)


def test_wrong_outputs_are_named(linear):
    sol, outputs = linear
    with pytest.raises(wh.ProblemError, match=r"There are \['plan', 'effort'\]"):
        sol.resolver(outputs=outputs).output("cost")
    with pytest.raises(wh.ProblemError, match="'stray' uses 'y'"):
        sol.resolver(outputs={"stray": ca.SX.sym("y")})
    with pytest.raises(wh.ProblemError, match="dict"):
        sol.resolver(outputs=["plan"])


@needs_compiler
@pytest.mark.slow
def test_the_exported_c_flies_as_python_does_and_runs_clean(linear, tmp_path):
    sol, outputs = linear
    resolver = sol.resolver(outputs=outputs)
    files = resolver.export(tmp_path, "cart")
    files[2].write_text("""
#include <stdio.h>
#include <stdlib.h>
#include "cart.h"
static cart_solver s;
int main(int argc, char **argv) {
  double u, outputs[CART_OUTPUTS];
  cart_init(&s);
  for (int k = 1; k < argc; k += CART_PARAMETERS) {
    for (int j = 0; j < CART_PARAMETERS; j++) s.parameters[j] = atof(argv[k + j]);
    int status = cart_step(&s, 0.25, &u);
    cart_outputs(&s, outputs);
    printf("%d %.17g %.17g\\n", status == CART_INFEASIBLE, u, outputs[CART_O_effort]);
  }
  return 0;
}
""")
    state, force, given, expected = np.array([3.0, 0]), 0.0, [], []
    with pytest.warns(wh.AccuracyWarning):
        for k in range(40):
            given += [state[0], state[1] + 3 * (k == 9), force]
            force = resolver.step(given[-3:], shift=PERIOD)[0]
            expected.append([k == 9, force, resolver.output("effort")])
            state = state + PERIOD * np.array([state[1] + PERIOD * force / 2, force])
    done = built(files, *SANITIZED)(*given)
    assert (done.returncode, done.stderr) == (0, "")
    assert_allclose(np.loadtxt(done.stdout.splitlines()), expected, atol=1e-7)
    assert np.abs(state).max() < 0.05
