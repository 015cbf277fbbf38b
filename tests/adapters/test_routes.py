"""Each way into the library gives what a hand-written Opti solution gives."""

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .classics import CLASSICS, by_collocation, by_shooting, finish, opti_for

each_classic = pytest.mark.parametrize("name", CLASSICS)


def function(problem, kind=ca.SX):
    x, u, z = kind.sym("x", len(problem.start)), kind.sym("u"), kind.sym("z")
    if problem.alg is None:
        return ca.Function("f", [x, u], [problem.ode(x, u, 0), problem.running(x, u)])
    outputs = [problem.ode(x, u, z), problem.alg(x, z)]
    return ca.Function("f", [x, z, u], outputs, ["x", "z", "u"], ["ode", "alg"])


def plain_callable(problem):
    sizes = {"x": len(problem.start), "u": 1}
    if problem.alg is None:
        return sizes | {"ode": lambda state, control: problem.ode(state, control, 0)}
    return sizes | {"z": 1, "ode": lambda x, u, z: (problem.ode(x, u, z), problem.alg(x, z))}


def builder(problem):
    dae = ca.DaeBuilder("model")
    x = ca.vertcat(*(dae.add(f"x{k}", {"start": float(v)}) for k, v in enumerate(problem.start)))
    lower, upper = map(float, problem.controls)
    u, z = dae.add("u", "input", {"min": lower, "max": upper}), 0
    if problem.alg is not None:
        z = dae.add("z")
        dae.eq(0, problem.alg(x, z))
    for k, rate in enumerate(ca.vertsplit(problem.ode(x, u, z))):
        dae.eq(dae.der(dae.var(f"x{k}")), rate)
    return dae


def assert_agrees(name, objective, final):
    # The hand-written solution has order 2 at its junctions.
    expected = by_collocation(name)
    assert objective == pytest.approx(expected[0], rel=1e-4)
    assert_allclose(final, expected[1], atol=2e-3)


@each_classic
@pytest.mark.parametrize(
    "route",
    [function, lambda problem: function(problem, ca.MX), plain_callable, builder],
    ids=["SX", "MX", "callable", "DaeBuilder"],
)
def test_phase(name, route):
    problem, ocp = CLASSICS[name], wh.Problem()
    main = ocp.phase(route(problem), tf=problem.duration or wh.Free(2))
    x, u = main.dae["x"], main.dae["u"]
    if route is not builder:  # which has these itself
        ocp.subject_to(main.at_t0(x) == problem.start)
        main.subject_to(wh.bounded(problem.controls[0], u, problem.controls[1]))
    main.set_initial(x, problem.guess)
    main.subject_to(problem.path(x))
    ocp.subject_to(problem.ends(main.at_tf(x)))
    ocp.minimize(main.integral(problem.running(x, u)) if problem.duration else main.tf)
    sol = ocp.solve()
    assert sol.status == "optimal"
    assert_agrees(name, sol.objective, sol.value(main.at_tf(x)))


@each_classic
def test_opti(name):
    problem = CLASSICS[name]
    opti, duration = opti_for(problem)
    path = wh.OptiPhase(opti, function(problem), tf=duration, elements=60, points=3)
    x, u = path.dae["x"], path.dae["u"]
    path.subject_to([wh.bounded(problem.controls[0], u, problem.controls[1]), problem.path(x)])
    sol = finish(opti, problem, path.x, duration, path.integral(problem.running(x, u)))
    assert_agrees(name, sol.value(opti.f), sol.value(path.x[:, -1]))


@pytest.mark.parametrize("name", ["race car", "van der pol", "rocket"])
@pytest.mark.slow
def test_held_opti_replaces_the_shooting_loop(name):
    problem = CLASSICS[name]
    opti, duration = opti_for(problem)
    path = wh.OptiPhase(opti, function(problem), tf=duration, elements=20, points=5, hold=True)
    opti.subject_to(opti.bounded(problem.controls[0], path.u, problem.controls[1]))
    for k in range(21):
        for relation in problem.path(path.x[:, k]):
            opti.subject_to(relation)
    sol = finish(opti, problem, path.x, duration, path.integral(path.dae["quad"]))
    objective, controls = by_shooting(name, 20)
    assert sol.value(opti.f) == pytest.approx(objective, rel=1e-8)
    assert_allclose(sol.value(path.u), controls, atol=1e-7)


def test_held_phase_replaces_the_shooting_loop():
    problem, ocp = CLASSICS["rocket"], wh.Problem()
    main = ocp.phase(function(problem), tf=problem.duration)
    x, u = main.dae["x"], main.dae["u"]
    main.hold(u, 20)
    main.subject_to(wh.bounded(problem.controls[0], u, problem.controls[1]))
    ocp.subject_to([main.at_t0(x) == problem.start, problem.ends(main.at_tf(x))])
    ocp.minimize(main.at_tf(main.quad))
    sol, (objective, controls) = ocp.solve(tol=1e-10), by_shooting("rocket", 20)
    assert sol.objective == pytest.approx(objective, rel=1e-8)
    assert_allclose(sol.value(u, [0.25 + k / 2 for k in range(20)]), controls, atol=1e-6)


@each_classic
def test_rockit(name):
    rockit = pytest.importorskip("rockit")
    from weakhamcasadi.rockit import WeakHamiltonian

    problem = CLASSICS[name]
    ocp = rockit.Ocp(T=problem.duration or rockit.FreeTime(2))
    x, u, z = ocp.state(len(problem.start)), ocp.control(), 0
    if problem.alg is not None:
        z = ocp.algebraic()
        ocp.add_alg(problem.alg(x, z))
    ocp.set_der(x, problem.ode(x, u, z))
    ocp.set_initial(x, ca.DM(problem.guess))
    ocp.add_objective(ocp.integral(problem.running(x, u)) if problem.duration else ocp.T)
    relations = [problem.controls[0] <= (u <= problem.controls[1]), ocp.at_t0(x) == problem.start]
    for relation in relations + problem.path(x) + problem.ends(ocp.at_tf(x)):
        ocp.subject_to(relation)
    ocp.method(WeakHamiltonian(N=10))
    sol = ocp.solve()
    assert sol.solution.status == "optimal"
    assert_agrees(name, sol.value(ocp.objective), sol.sample(x, grid="control")[1][-1])
