"""Numbers mean the same in every container, and a gap or a size beyond its limit is named."""

import io
import math
from collections import namedtuple

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import weakhamcasadi as wh

x, u, t, a, b = (ca.SX.sym(name) for name in "xutab")


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


def transfer(values, tf=1):
    """From a to b, at the cost (b - a)² / tf."""
    ocp = wh.Problem()
    ocp.parameter(ca.vertcat(a, b), values)
    run = ocp.phase({"x": x, "u": u, "ode": u}, tf=tf)
    ocp.subject_to([run.at_t0(x) == a, run.at_tf(x) == b])
    ocp.minimize(run.integral(u**2))
    return ocp, run


@pytest.mark.parametrize(
    "values",
    [
        [1.0, 2.0, math.nan, 4.0],
        [1, 2, None, 4],
        [1, 2, "n/a", 4],
        [1, 2, np.ma.masked, 4],
        np.ma.masked_equal([1, 2, -999, 4], -999),
        np.float32([1, 2, np.nan, 4]),
        ca.DM([1, 2, math.nan, 4]),
    ],
)
def test_a_gap_is_named_with_its_place(values):
    with pytest.raises(wh.ProblemError, match=r"at index \(?2\b"):
        wh.table([0, 1, 2, 3], values)


def test_a_gap_in_pandas_is_named_with_its_label(pd):
    for dtype in ("Float64", "Int64", object):
        values = pd.Series([1, pd.NA, 3], index=[10, 20, 30], dtype=dtype)
        with pytest.raises(wh.ProblemError, match="at index 1, in the row labelled 20"):
            wh.table([0, 1, 2], values)


def test_the_cell_that_made_a_column_text_is_named(pd):
    data = pd.read_csv(io.StringIO('time,price\n0,900\n1,950.5\n2,"1,200"\n'))
    with pytest.raises(wh.ProblemError, match="has '1,200' at index 2"):
        wh.table(data["time"], data["price"])
    with pytest.raises(wh.ProblemError, match="has the text '900' at index 0"):
        wh.table(data["time"][:2], data["price"][:2])


def test_dates_and_empty_tables_are_refused():
    with pytest.raises(wh.ProblemError, match="dates"):
        wh.table(np.arange(3).astype("datetime64[ns]"), [1, 2, 3])
    with pytest.raises(wh.ProblemError, match="two or more"):
        wh.table([], [])


def test_a_sparse_matrix_is_its_entries():
    assert wh.table([0, 1, 2], sparse.csr_matrix([[0, 4, 0]]))(0.25) == pytest.approx(1)


def test_labels_of_values_are_honoured(pd):
    ocp, _ = transfer(pd.Series({"b": 0.0, "a": 1.0}))
    sol = ocp.solve(elements=2)
    assert_allclose(sol.value(x, [0, 1]), [1, 0], atol=1e-9)
    resolver = sol.resolver()
    assert resolver.solve(pd.Series({"b": 3.0, "a": 1.0})).value(x, 1) == pytest.approx(3)
    with pytest.raises(wh.ProblemError, match=r"labels \['B', 'A'\], but is for \['a', 'b'\]"):
        transfer(pd.Series({"B": 0.0, "A": 1.0}))


def test_labels_of_bounds_and_guesses_are_honoured(pd):
    ocp, states, controls = wh.Problem(), ca.SX.sym("x", 2), ca.vertcat(a, b)
    run = ocp.phase({"x": states, "u": controls, "ode": controls}, tf=1)
    run.subject_to(wh.bounded(0, controls, pd.Series({"b": 2, "a": 1})))
    run.set_initial(controls, pd.DataFrame({"b": [5, 6], "a": [3, 4]}))
    assert [run._guesses[k].values.tolist() for k in (2, 3)] == [[3, 4], [5, 6]]
    run.set_initial(a, pd.Series([0, 1, 0], index=[0, 0.2, 2.0]))
    assert_allclose(run._guesses[2].fractions, [0, 0.1, 1])
    ocp.subject_to(run.at_t0(states) == 0)
    ocp.maximize(ca.sum1(run.at_tf(states)))
    assert_allclose(ocp.solve(elements=2).value(states, 1), [1, 2], atol=1e-7)


def test_rows_are_paired_by_their_index(pd):
    rows = pd.DataFrame({"a": [1.0, 2.0, 3.0], "b": [2.0, 4.0, 6.0]})
    shuffled = rows["b"].loc[[2, 0, 1]]
    assert wh.table(rows["a"], shuffled)(1.5) == pytest.approx(3)
    found = wh.sweep(transfer([0, 1])[0], {"a": rows["a"], "b": shuffled}, workers=1, elements=2)
    assert_allclose(found["objective"], [1, 4, 9])
    with pytest.raises(wh.ProblemError, match="do not pair up"):
        wh.table(rows["a"], rows["b"].set_axis([1, 2, 3]))


@pytest.mark.parametrize(
    ("tf", "times"),
    [
        (0.3, np.float32([0, 0.1, 0.2, 0.3])),
        (math.pi, np.linspace(0, math.pi, 4, dtype=np.float32)),
        (100, np.append(0, np.cumsum([0.01] * 10_000)[4999::5000])),
    ],
)
def test_times_that_differ_by_rounding_are_one_time(tf, times):
    ocp, run = transfer([0, 1], tf)
    run.hold(u, times)
    assert ca.is_equal(run.at(times, x)[-1], run.at_tf(x))
    assert ocp.solve(elements=3).value(x, times)[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    "ask",
    [
        lambda ocp, run: run.hold(u, 10**9),
        lambda ocp, run: run.at(np.zeros(10**6), x),
        lambda ocp, run: run.set_initial(x, np.broadcast_to(0.0, 10**10)),
        lambda ocp, run: wh.sweep(ocp, {"a": range(10**9)}, workers=1),
        lambda ocp, run: wh.sweep(ocp, {"a": [1, 2]}, workers=10**6),
        lambda ocp, run: wh.table(range(10**9), range(10**9)),
        lambda ocp, run: wh.table(range(6000), ca.SX.sym("values", 6000)),
        lambda ocp, run: ocp.phase({"x": 10**9, "ode": lambda x: x}, duration=1),
        lambda ocp, run: wh.OptiPhase(ca.Opti(), run.dae, tf=1, elements=10**9),
    ],
)
def test_a_size_beyond_its_limit_is_refused(ask):
    with pytest.raises(wh.ProblemError, match="but the limit is"):
        ask(*transfer([0, 1]))


@pytest.mark.parametrize("in_rate", [True, False])
def test_a_nan_constant_is_not_blamed_on_the_guess(in_rate):
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "ode": u + (math.nan if in_rate else 0)}, tf=1)
    ocp.minimize(run.integral(u**2) + (run.at_tf(x) - (1 if in_rate else math.nan)) ** 2)
    with pytest.raises(wh.ProblemError, match="holds a constant that is NaN"):
        ocp.solve()


def test_a_very_deep_expression_is_counted_and_not_spelled_out(monkeypatch):
    """Printing this one would end the process."""
    _, run = transfer([0, 1])
    deep = x
    for _ in range(60_000):
        deep = deep.sin()
    with pytest.raises(wh.ProblemError, match="of 60,001 operations"):
        run.set_initial(deep, 0)
    monkeypatch.setattr("weakhamcasadi._problem.expressions.MOST_OPERATIONS", 50_000)
    with pytest.raises(wh.ProblemError, match="but the limit is 50,000"):
        run.subject_to(deep <= 1)


def test_a_named_tuple_goes_by_its_fields():
    assert transfer(namedtuple("Ends", "b a")(5, 2))[0].solve().value(a) == 2
    assert transfer(namedtuple("Ends", "first last")(5, 2))[0].solve().value(a) == 5
    with pytest.raises(wh.ProblemError, match=r"fields \['v', 'x'\]"):
        transfer(0)[1].set_initial([x, u], namedtuple("Row", "v x")(5, 2))
    with pytest.raises(wh.ProblemError, match=r"fields \['Index', 'a'\]"):
        transfer(namedtuple("Row", "Index a")(5, 2))


@pytest.mark.parametrize(
    "use",
    [
        lambda ocp, run, w, given: run.subject_to(wh.bounded(2 * given, 2 * w, np.inf)),
        lambda ocp, run, w, given: ocp.subject_to(wh.bounded(given, run.at_tf(w), np.inf)),
        lambda ocp, run, w, given: ocp.subject_to(run.moves(w, previous=given) == 0),
        lambda ocp, run, w, given: run.choose(w, given.to_frame().T.iloc[[0, 0]].cumsum()),
    ],
    ids=["bounds of an expression", "bounds at an end", "previous", "choice"],
)
def test_labels_are_honoured_wherever_numbers_meet_symbols(pd, use):
    ocp, w = wh.Problem(), ca.vertcat(a, b)
    run = ocp.phase({"x": x, "u": w, "ode": ca.sumsqr(w)}, tf=1)
    run.hold(w, 1)
    ocp.subject_to(run.at_t0(x) == 0)
    ocp.minimize(run.at_tf(x))
    use(ocp, run, w, pd.Series({"b": 2.0, "a": 1.0}))
    assert_allclose(ocp.solve(tol=1e-6).value(w, 0.5), [1, 2], atol=1e-5)


def test_labels_of_a_jump_are_honoured(pd):
    ocp, dae = wh.Problem(), {"x": ca.vertcat(a, b), "ode": [0, 0]}
    first, second = ocp.phase(dae, tf=1), ocp.phase(dae, tf=2)
    ocp.subject_to(first.at_t0(dae["x"]) == 0)
    ocp.link(first, second, jump=pd.Series({"b": 2.0, "a": 1.0}))
    assert_allclose(ocp.solve(elements=1).value(dae["x"], 2), [1, 2])


def test_a_table_pairs_its_values_with_the_grid_in_any_shape(pd):
    backwards = pd.Series([30, 20, 10], index=[2.0, 1.0, 0.0])
    row = pd.DataFrame([[0, 1, 2]], columns=list("pqr"))
    assert wh.table([0, 1, 2], backwards)(0) == 10
    assert wh.table(row, 10 + 10 * row[list("rqp")])(0) == 10
    assert wh.table([0, 1, 2], backwards.reset_index(drop=True)[::-1])(0) == 10
    with pytest.raises(wh.ProblemError, match="has 1 after 1, at index 2"):
        wh.table([0, 1, 1], [1, 2, 3])


def test_entries_of_mixed_types_are_numbers_unless_they_have_a_unit():
    assert_allclose(wh.table([0, 1, 2], [ca.DM(1), np.array([2]), 3])([0.5, 2]), [1.5, 3])
    assert wh.table([0, 1], np.array([0.1, 0.1], ">f4"))(0) == 0.1
    assert wh.table([0, 1], [1, 2])([]).shape == (0,)
    assert float(ca.Function("f", [a, b], [wh.table([0, 1], [a, b])(0.25)])(0, 4)) == 1
    for entry in (np.timedelta64(1, "ns"), np.complex64(1j)):
        with pytest.raises(wh.ProblemError, match="at index 1"):
            wh.table([0, 1], np.array([1.0, entry], dtype=object))


def test_a_step_table_takes_a_time_that_is_short_of_a_knot_by_rounding():
    steps = wh.table(0.1 * np.arange(4), [1, 2, 3, 1], "previous", periodic=True)
    assert steps([0.3, 0.6, 0.7, 0.7 - 1e-9]).tolist() == [1, 1, 2, 1]


def test_single_precision_ends_are_ends_in_any_container():
    times = np.cumsum(np.float32([0] + [0.1] * 10))
    sol = transfer([0, 1])[0].solve(elements=[times], points=1)
    assert times[-1] > 1 and sol.value(x, list(times))[-1] == pytest.approx(1)
    with pytest.raises(wh.ProblemError, match="times in one reading"):
        sol.value(x, np.broadcast_to(0.5, 5_000_001))


@pytest.mark.parametrize("relation", [u <= -np.inf, u == np.inf])
def test_an_infinite_bound_on_the_wrong_side_is_not_blamed_on_the_guess(relation):
    ocp, run = transfer([0, 1])
    run.subject_to(relation)
    with pytest.raises(wh.ProblemError, match="No finite value meets"):
        ocp.solve()
