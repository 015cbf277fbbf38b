"""The solve as a CasADi Function."""

import gc

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from . import models


def test_slopes_pass_through_a_state_constraints_junctions():
    """On an arc J = 4 / (9 limit), and the first force is -2 / (3 limit)."""
    wall = models.wall()
    outputs = ["objective", wall.phase.at_t0(ca.vertcat(wall.u, wall.x))]
    solved = wall.ocp.to_function("wall", [wall.limit], outputs, tol=1e-10)
    both = ca.vertcat(*solved(limit := ca.MX.sym("limit")))
    check = ca.Function("check", [limit], [both, ca.jacobian(both, limit)])
    del solved
    gc.collect()
    values, slopes = (result.full().ravel() for result in check(0.125))
    assert_allclose(values, [32 / 9, -16 / 3, 0], atol=1e-6)
    assert_allclose(slopes, [-256 / 9, 128 / 3, 0], atol=1e-4)
    assert wall.ocp.last is None
    assert wall.ocp.solve().objective == pytest.approx(40 / 9)


def test_it_sits_inside_an_outer_optimization():
    """The least time is 2 sqrt(start), so its sum with 8 / start is least at 4."""
    model, start = models.bang_bang(), ca.MX.sym("start")
    time = model.ocp.to_function("time", [model.start], ["objective"])
    options = {
        "hessian_approximation": "limited-memory",
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-6,
    }
    outer = {"x": start, "f": time(start) + 8 / start}
    solver = ca.nlpsol("outer", "ipopt", outer, {"ipopt": options, "print_time": False})
    assert float(solver(x0=3, lbx=0.1)["x"]) == pytest.approx(4, rel=1e-4)


def test_matrices_go_by_columns():
    model, matrix = models.decay(), ca.SX.sym("matrix", 2, 3)
    model.ocp.parameter(matrix, 0)
    solved = model.ocp.to_function("f", [model.start, matrix], [model.start * matrix.T], elements=2)
    given, values = ca.MX.sym("given", 2, 3), np.arange(6.0).reshape(2, 3)
    difference = solved(2, given) - 2 * given.T
    check = ca.Function("check", [given], [difference, ca.jacobian(difference, given)])
    for result in check(values):
        assert_allclose(result.full(), 0, atol=1e-8)


def test_wrong_arguments_are_named():
    model = models.decay()
    for arguments, words in [
        (("f", model.start, ["objective"]), "list"),
        (("two words", [model.start], ["objective"]), "name"),
        (("f", [model.x], ["objective"]), "not a declared parameter"),
        (("f", [model.start], ["cost"]), "objective"),
    ]:
        with pytest.raises(wh.ProblemError, match=words):
            model.ocp.to_function(*arguments)
    with pytest.raises(TypeError, match="tolerance"):
        model.ocp.to_function("f", [model.start], ["objective"], tolerance=1e-6)
