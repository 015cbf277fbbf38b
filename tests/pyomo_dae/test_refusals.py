"""What is refused or fails leaves the model as it was, and says which component is the cause."""

import pytest

import weakhamcasadi as wh

from .models import (
    REGULATOR,
    attempt,
    dae,
    listing,
    pyo,
    regulator,
    solve,
    to_tolerance,
    transform,
)

MISSING_HSL = {"linear_solver": "ma57", "hsllib": "no_such_library"}


def key_error_in_a_rule(m):
    limits = {0: 5, 2: 5}
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= limits[t])
    return r"rule of limit fails at t = 0\.\d+ with KeyError"


def param_from_a_dict(m):
    m.top = pyo.Param(m.t, initialize={0: 5})
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= (m.top[t] if t < 2 else 5))
    return r"(?s)fails at t = 0\.\d+.*top"


def space_left_continuous(m):
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.field = pyo.Var(m.t, m.z)
    return "field varies over both t and z"


def indexed_by_time_twice(m):
    m.kernel = pyo.Var(m.t, m.t)
    return "kernel is indexed by t twice"


def integer(m):
    m.gear = pyo.Var(within=pyo.Binary)
    m.obj.expr = m.cost + m.gear
    return "gear is discrete"


def integer_on_an_inactive_block(m):
    m.spare = pyo.Block()
    m.spare.count = pyo.Var(within=pyo.Integers)
    m.spare.deactivate()
    m.limit = pyo.Constraint(expr=m.x[2] <= m.spare.count)
    return "spare.count is discrete"


def disjunct(m):
    m.mode = pytest.importorskip("pyomo.gdp").Disjunct()
    return "mode"


def external_function(m):
    m.black_box = pyo.ExternalFunction(lambda x: x)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.black_box(m.x[t]) <= 5)
    return "In limit.*black_box"


def second_objective(m):
    m.other = pyo.Objective(expr=m.x[2])
    return "obj, other"


def mutable_param_without_a_value(m):
    m.top = pyo.Param(m.t, initialize={0: 5}, mutable=True)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.top[t])
    return r"top\[0\.\d+\]"


BY_TRANSFORMATION = [
    key_error_in_a_rule,
    param_from_a_dict,
    space_left_continuous,
    indexed_by_time_twice,
]
BY_SOLVER = [
    integer,
    integer_on_an_inactive_block,
    disjunct,
    external_function,
    second_objective,
    mutable_param_without_a_value,
]


@pytest.mark.parametrize(
    ("spoil", "call"),
    [(spoil, transform) for spoil in BY_TRANSFORMATION]
    + [(spoil, to_tolerance) for spoil in BY_TRANSFORMATION + BY_SOLVER],
)
def test_refusal_names_the_component_and_changes_nothing(spoil, call):
    m = regulator()
    words, before = spoil(m), listing(m)
    with pytest.raises(wh.ProblemError, match=words):
        call(m)
    assert listing(m) == before


def test_a_refused_model_can_be_mended_and_solved():
    m = regulator()
    key_error_in_a_rule(m)
    with pytest.raises(wh.ProblemError):
        transform(m)
    m.del_component(m.limit)
    assert to_tolerance(m).obj() == pytest.approx(REGULATOR, rel=1e-9)


def test_a_clone_whose_rule_names_the_original_is_refused():
    m = regulator()
    m.limit = pyo.Constraint(m.t, rule=lambda _, t: m.x[t] <= 5)
    with pytest.raises(wh.ProblemError, match="rule of limit.*clone"):
        transform(m.clone())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: transform(pyo.AbstractModel()), "create_instance"),
        (lambda: transform(transform(regulator())), "no ContinuousSet left"),
        (lambda: transform(regulator(), ncp=99), "ncp is at most"),
        (lambda: attempt("model"), "Expected a Pyomo model"),
        (lambda: attempt(transform(regulator()), tol=1e-9), "t has one already"),
        (lambda: attempt(regulator(), tol=0), "tol must be"),
        (lambda: attempt(regulator(), nfe=3), "nfe= is no argument"),
        (lambda: attempt(regulator(), solver="snopt"), "solver is one of"),
        (lambda: attempt(transform(regulator()), options={"no_such": 1}), "no_such"),
        (lambda: attempt(regulator(), options={"no_such": 1}), "no_such"),
        (lambda: attempt(transform(regulator()), options=MISSING_HSL), "ma57.*drop it"),
        (lambda: attempt(regulator(), options=MISSING_HSL), "ma57.*drop it"),
    ],
)
def test_a_wrong_call_is_explained(call, words):
    with pytest.raises(wh.ProblemError, match=words):
        call()


@pytest.mark.parametrize("prepare", [transform, lambda m: m], ids=["on_mesh", "to_tolerance"])
@pytest.mark.parametrize(
    ("settings", "end", "condition"),
    [
        ({}, 9, "infeasible"),
        ({"options": {"max_iter": 1}}, 0, "maxIterations"),
        ({"timelimit": 1e-9}, 0, "maxTimeLimit"),
    ],
)
def test_a_failure_is_reported_and_changes_nothing(prepare, settings, end, condition):
    m = regulator(bounds=(-0.6, 1))
    m.x[2].fix(end)
    before = listing(prepare(m))
    with pytest.warns(UserWarning, match="the model is unchanged"):
        results = attempt(m, **settings)
    assert results.solver.termination_condition == getattr(pyo.TerminationCondition, condition)
    assert listing(m) == before


def test_a_failed_second_solve_keeps_the_first_answer():
    m = to_tolerance(regulator(bounds=(-1, 1)))
    m.x[2].fix(9)
    before = listing(m)
    with pytest.warns(UserWarning, match="the model is unchanged"):
        attempt(m)
    assert listing(m) == before
    m.x[2].unfix()
    assert to_tolerance(m).obj() == pytest.approx(REGULATOR, rel=1e-9)


def test_a_scheme_that_is_not_offered_is_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="CENTRAL.* is ignored"):
        m = transform(regulator(), scheme="CENTRAL", ncp=4)
    assert solve(m).obj() == pytest.approx(REGULATOR, rel=1e-9)


@pytest.mark.parametrize("prepare", [transform, lambda m: m], ids=["on_mesh", "to_tolerance"])
def test_names_do_not_decide_the_condition(prepare):
    m = regulator()
    m.max_iter_unbounded = pyo.Var(bounds=(0, 1))
    m.max_time = pyo.Constraint(expr=m.max_iter_unbounded >= 3 + m.x[2] ** 2)
    with pytest.warns(UserWarning, match="the model is unchanged"):
        results = attempt(prepare(m))
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_errors_advise_what_a_pyomo_user_can_do():
    m = regulator()
    m.obj.expr = m.cost + pyo.log(-1 - m.x[2] ** 2)
    with pytest.raises(wh.ProblemError, match="Give the Vars other starting values"):
        attempt(m)


def summed_objective(m):
    m.del_component(m.obj)
    m.obj = pyo.Objective(rule=lambda m: m.cost + sum(m.x[t] ** 2 for t in m.t if t))
    return "obj runs over the points of t"


def summed_controls(m):
    m.obj.expr = m.cost + sum(m.u[t] ** 2 for t in m.t)
    return "obj takes u at each original point"


def neighbours(m):
    def rule(m, t):
        return m.u[t] - m.u[m.t.prev(t)] <= 1 if t else pyo.Constraint.Skip

    m.ramp = pyo.Constraint(m.t, rule=rule)
    return "ramp refers to neighbouring points"


@pytest.mark.parametrize("spoil", [summed_objective, summed_controls, neighbours])
def test_a_model_that_depends_on_its_points_is_not_called_optimal(spoil):
    m = regulator((0, 1, 2))
    words = spoil(m)
    with pytest.warns(UserWarning, match=words):
        transform(m.clone())
    with pytest.warns(wh.AccuracyWarning, match=words):
        results = attempt(m, tol=1e-9)
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible
