"""Input as people give it yields the clean result."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import bryson_denham, bryson_denham_exact, symbols


def series(values):
    # Labels out of order, as after a sort or a filter, must not be taken for positions.
    return pytest.importorskip("pandas").Series(values, index=np.arange(len(values), 0, -1))


VECTORS = {
    "list": list,
    "tuple": tuple,
    "array": lambda values: np.array(values, dtype=float),
    "integers": np.array,
    "float32": lambda values: np.array(values, dtype=np.float32),
    "objects": lambda values: np.array(values, dtype=object),
    "strided": lambda values: np.repeat(values, 2)[::2],
    "column": lambda values: np.array(values)[:, None],
    "row": lambda values: np.array(values)[None],
    "nested list": lambda values: [[value] for value in values],
    "DM column": ca.DM,
    "DM row": lambda values: ca.DM(values).T,
    "sparse DM": lambda values: ca.sparsify(ca.DM(values)),
    "Series": series,
}
SCALARS = {
    "int": int,
    "int64": np.int64,
    "uint8": np.uint8,
    "float32": np.float32,
    "0-d array": np.array,
    "1-d array": lambda value: np.array([value]),
    "DM": ca.DM,
    "SX": ca.SX,
    "MX": ca.MX,
}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("given", VECTORS.values(), ids=VECTORS)
def test_vectors(given, kind):
    x, u, goal, rest = (kind.sym(name, 2) for name in ("x", "u", "goal", "rest"))
    t = kind.sym("t")
    ocp = wh.Problem()
    ocp.parameter(goal, given([0, 0]))
    ocp.set_value(goal, given([6, 0]))
    ocp.variable(rest, guess=given([1, 0]), lower=given([2, -9]), upper=given([9, -1]))
    gain = wh.table(given([0, 1, 2]), given([1, 1, 1]))
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": gain(t) * u}, tf=2)
    phase.subject_to(wh.bounded(given([-9, -9]), u, given([9, 9])))
    phase.set_initial(x, given([0, 1]))
    phase.set_initial(u[0], given([0, 1, 2]), t=given([0, 1, 2]))
    phase.set_nominal(x, given([5, 1]))
    ocp.subject_to(wh.bounded(given([0, 2]), phase.at_t0(x), given([0, 2])))
    ocp.subject_to(phase.at(given([1, 2]), x)[:, 1] == goal)
    ocp.minimize(phase.integral(ca.sumsqr(u)) + ca.sumsqr(rest))
    sol = ocp.solve(elements=[given([0, 1])], points=3)
    assert sol.objective == pytest.approx(25, rel=1e-10)
    assert_allclose(sol.value(rest), [2, -1], atol=1e-9)
    assert_allclose(np.squeeze(sol.value(x, given([0, 1]))), [[0, 3], [2, 1]], atol=1e-9)


@pytest.mark.parametrize("given", SCALARS.values(), ids=SCALARS)
def test_scalars(given):
    x, u, weight = symbols("x u weight")
    ocp = wh.Problem()
    ocp.parameter(weight, given(4))
    duration = wh.Free(given(3), lower=given(1), upper=given(9))
    phase = ocp.phase({"x": x, "u": u, "ode": u}, t0=given(5), duration=duration)
    phase.subject_to(wh.bounded(given(0), u, given(7)))
    phase.set_initial(u, given(1))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 4])
    ocp.minimize(phase.integral(weight + u**2))
    sol = ocp.solve(elements=given(2), points=given(2), max_iter=given(200))
    assert sol.objective == pytest.approx(16, rel=1e-10)
    assert_allclose(sol.value(x, given(6)), 2, rtol=1e-9)


RELATIONS = {
    "reversed": lambda m: ca.DM(0.1) >= m.x,
    "strict": lambda m: m.x < 0.1,
    "negated": lambda m: -m.x >= -0.1,
    "scaled": lambda m: 1e7 * m.x <= 1e6,
    "nonlinear": lambda m: ca.exp(m.x) <= np.exp(0.1),
    "infinite lower": lambda m: wh.bounded(-np.inf, m.x, 0.1),
    "huge lower": lambda m: wh.bounded(-1e20, m.x, 0.1),
    "infinite entries": lambda m: m.states <= ca.DM([0.1, ca.inf]),
    "all infinite": lambda m: [m.x <= 0.1, wh.bounded(-np.inf, m.u, np.inf)],
    "chained": lambda m: (ca.DM(-1) <= m.x) <= 0.1,
    "and": lambda m: ca.logic_and(m.x <= 0.1, m.x >= -1),
    "absolute value": lambda m: ca.fabs(m.x) <= 0.1,
    "stacked": lambda m: ca.vertcat(m.x <= 0.1, m.u <= 50),
    "row": lambda m: ca.horzcat(m.x <= 0.1, m.u <= 50),
    "nested": lambda m: ([m.x <= 0.1], (m.u <= 50,)),
    "twice": lambda m: [m.x <= 0.1, m.x <= 0.1],
}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("relation", RELATIONS.values(), ids=RELATIONS)
def test_relations(relation, kind):
    m, exact = bryson_denham(limit=1, kind=kind), bryson_denham_exact(0.1)
    m.phase.subject_to(relation(m))
    sol = m.ocp.solve()
    assert sol.objective == pytest.approx(exact.objective, rel=1e-8)
    assert_allclose(sol.junctions, exact.junctions, atol=1e-4)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("stack", [list, tuple, ca.vcat, ca.hcat])
def test_states_as_lists_rows_or_columns_with_any_names(stack, kind):
    x, v, u = (kind.sym(name) for name in ("θ", "角 速度", "Δv (m/s²)"))
    ocp = wh.Problem()
    phase = ocp.phase({"x": stack([x, v]), "u": [u], "ode": stack([v, u])}, tf=1, name="Übung")
    ocp.subject_to([phase.at_t0([x, v]) == 0, phase.at_tf(x) == 1])
    ocp.minimize(phase.integral(u**2))
    sol = ocp.solve()
    assert sol.objective == pytest.approx(3, rel=1e-8)
    assert sol.value("Δv (m/s²)", 0, phase="Übung") == pytest.approx(3)
    assert sol.costate("角 速度", 0) == pytest.approx(-6)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_matrix_states_keep_their_shape(kind):
    x, u, goal = kind.sym("x", 2, 3), kind.sym("u", 2, 3), np.arange(6).reshape(2, 3)
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    phase.set_initial(x, goal)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == goal])
    ocp.minimize(phase.integral(ca.sumsqr(u) / 2))
    sol = ocp.solve()
    assert_allclose(sol.value(x, [0.5, 1]), np.stack([goal / 2, goal], axis=2), atol=1e-9)
    assert_allclose(sol.costate(x, 0.5), -goal, atol=1e-9)


@pytest.mark.parametrize("start", [-1e4, 2460000.5, 1.7e9])
def test_time_that_starts_far_from_zero(start):
    """As Julian dates and Unix times do. The bound makes junction times unknowns."""
    x, u, t = symbols("x u t")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "t": t, "ode": u}, t0=start, duration=wh.Free(500))
    phase.subject_to(wh.bounded(0, u, 1))
    ocp.subject_to(phase.at_t0(x) == 0)
    ocp.maximize(phase.integral((2 - (t - start) / 300) * u - u**2 / 2 - 1 / 8))
    sol = ocp.solve()
    assert sol.objective == pytest.approx(287.5, rel=1e-8)
    assert_allclose(sol.junctions - start, [300], rtol=1e-4)
    assert sol.value(phase.tf) - start == pytest.approx(450, rel=1e-4)


def test_arrays_are_copied_and_solutions_are_snapshots():
    limit = np.array([0.2])
    m = bryson_denham(limit)
    limit[0] = 0.1
    first = m.ocp.solve()
    m.ocp.set_value(m.level, limit)
    m.phase.subject_to(m.u <= 50)
    m.ocp.solve(guess=first)
    first.value(m.states, first.grid())[:] = 0
    assert_allclose([first.value(m.level), first.value(m.x, 0.5)], 0.2, atol=1e-9)
