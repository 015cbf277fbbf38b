import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import methodcaller

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh


def shipped(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_solution_that_comes_home_reads_through_the_original_symbols(make_wall, kind):
    case = make_wall(kind)
    there = shipped(case.ocp)
    there.set_value("limit", 0.125)
    sol = shipped(there.solve())
    assert_allclose([sol.objective, sol.value(case.effort)], 32 / 9, rtol=1e-8)
    assert_allclose(sol.value(case.x + case.limit, 0.5, phase=case.main), 0.25, rtol=1e-8)
    assert_allclose([sol.costate(x, 0.1) for x in (case.x, "x")], 128 / 9, rtol=1e-6)
    assert_allclose(sol.jumps(case.wall), [[0.375, 0.625], [128 / 9] * 2], rtol=1e-6)
    assert sol.arcs[1].constraints == (case.wall,)
    assert_allclose(case.ocp.solve(guess=sol).objective, 40 / 9, rtol=1e-8)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.skipif(not hasattr(ca, "global_pickle_context"), reason="CasADi 3.7.0 lacks it")
def test_symbols_and_handles_that_travel_along_still_state_and_read(make_wall, kind):
    with ca.global_pickle_context():
        text = pickle.dumps(make_wall(kind))
    with ca.global_unpickle_context():
        case = pickle.loads(text)
    case.ocp.set_value(case.limit, 0.125)
    case.ocp.minimize(case.main.integral(case.u**2))
    sol = case.ocp.solve()
    assert_allclose(sol.objective, 64 / 9, rtol=1e-8)
    assert_allclose(sol.value(case.main.at_tf(case.v)), -1)
    assert_allclose(sol.jumps(case.wall)[0], [0.375, 0.625], rtol=1e-6)


def test_symbols_that_share_a_name_stay_apart(make_wall):
    case = make_wall(names="qqq")
    sol = shipped(shipped(case.ocp).solve())
    assert_allclose(sol.value(ca.vertcat(case.x, case.v, case.u), 0), [0, 1, -20 / 3], atol=1e-6)
    with pytest.raises(ValueError, match="'q' is not part of this solution"):
        sol.value(ca.SX.sym("q"), 0)


def test_a_copy_is_independent_and_refuses_other_handles(make_wall):
    case, other = make_wall(), make_wall()
    twin = copy.deepcopy(case.ocp)
    twin.set_value(case.limit, 0.125)
    sol = twin.solve()
    assert_allclose([case.ocp.solve().objective, sol.objective], [40 / 9, 32 / 9], rtol=1e-8)
    with pytest.raises(ValueError, match="not a constraint"):
        sol.jumps(other.wall)
    with pytest.raises(ValueError, match="not a phase"):
        sol.grid(other.main)
    with pytest.raises(wh.ProblemError, match="'height' is not the name of one parameter"):
        twin.set_value("height", 1)


def test_tables_free_times_and_variables_survive():
    x, u, t, gain = (ca.MX.sym(name) for name in ("x", "u", "t", "gain"))
    grid = np.linspace(0, 4, 21)
    ocp = wh.Problem()
    ocp.variable(gain, guess=0.5, lower=0, upper=1)
    dae = {"x": x, "u": u, "t": t, "ode": gain * u + wh.table(grid, grid)(t)}
    main = ocp.phase(dae, t0=0, tf=wh.Free(1.5))
    main.subject_to(wh.bounded(-1, u, 1))
    ocp.subject_to([main.at_t0(x) == 0, main.at_tf(x) == 2])
    ocp.minimize(main.tf)
    sol = shipped(shipped(ocp).solve())
    assert_allclose([sol.value(main.tf), sol.value(gain)], [np.sqrt(5) - 1, 1], rtol=1e-7)


@pytest.mark.parametrize("mesh", [{}, {"elements": 8}])
def test_the_certificate_and_the_bracket_travel(make_wall, mesh):
    sol = make_wall().ocp.solve(**mesh)
    before_it_is_read, verdict = shipped(sol), (sol.certificate, sol.bracket)
    for copied in (before_it_is_read, shipped(sol)):
        assert (copied.certificate, copied.bracket) == verdict
        assert copied.certificate.holds == (not mesh)
        assert copied.bracket[0] <= 40 / 9 <= copied.bracket[1]


def test_a_failure_travels_with_its_last_iterate(make_wall):
    with pytest.raises(wh.SolveError) as caught:
        make_wall().ocp.solve(elements=8, max_iter=1)
    assert shipped(caught.value).last.status == "unconverged"


def test_a_callback_is_refused_with_advice():
    class Twice(ca.Callback):
        def eval(self, arguments):
            return [2 * arguments[0]]

    twice, x, ocp = Twice(), ca.MX.sym("x"), wh.Problem()
    twice.construct("twice", {"enable_fd": True})
    ocp.phase({"x": x, "ode": twice(x)}, tf=1)
    with pytest.raises(pickle.PicklingError, match="Callback"):
        pickle.dumps(ocp)


@pytest.mark.slow
def test_a_fresh_process_solves(make_wall):
    case = make_wall()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sol = pool.submit(methodcaller("solve"), case.ocp).result(timeout=120)
    assert_allclose(sol.jumps(case.wall)[0], [0.3, 0.7], rtol=1e-6)
    assert_allclose(sol.value(case.x, 0.5), 0.1)


def test_threads_solve_their_own_problems_at_once(make_wall):
    def solve(limit):
        case = make_wall(ca.MX)
        case.ocp.set_value(case.limit, limit)
        return case.ocp.solve().objective

    limits = np.linspace(0.06, 0.15, 6)
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(solve, limits)), 4 / (9 * limits), rtol=1e-8)


def test_threads_that_share_a_problem_each_get_their_own_solution(make_wall):
    ocp = make_wall().ocp
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda count: ocp.solve(elements=count, points=2), range(10, 16))
    assert [sol.history[-1].elements for sol in found] == list(range(10, 16))
