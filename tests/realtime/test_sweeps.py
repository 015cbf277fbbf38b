"""Sweeps in this process and on local ones."""

import os

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import weakhamcasadi as wh

from . import models
from .models import MESH

STARTS = np.linspace(0.5, 1.5, 6)


def midway(sol):
    return np.array([sol.value("x", 1), sol.costate("x", 1)])


def exits_at_the_third(sol):
    if sol.value("start") == STARTS[2]:
        os._exit(1)
    return 0


def test_columns_hold_each_samples_answer_and_the_problem_is_unchanged():
    model = models.decay()
    outputs = {"end": model.phase.at_tf(model.x), "midway": midway}
    table = wh.sweep(model.ocp, {"start": STARTS}, outputs=outputs, workers=1)
    assert list(table) == ["start", "status", "objective", "end", "midway_0", "midway_1", "message"]
    assert set(table["status"]) == {"optimal"}
    assert_allclose(table["objective"], STARTS**3 / 3, rtol=1e-8)
    assert_allclose(table["end"], 1 / (1 / STARTS + 2), rtol=1e-4)
    assert_allclose(table["midway_1"], 1 / (1 / STARTS + 1) ** 2, rtol=1e-3)
    assert model.ocp.last is None
    assert model.ocp.solve().objective == pytest.approx(1 / 3)
    model.ocp.set_value(model.now, 1)
    assert table.solution(table.best).objective == table["objective"][0]


def test_processes_give_the_serial_results():
    arguments = models.decay().ocp, {"start": STARTS, "now": STARTS / 3}
    serial, spread = (
        wh.sweep(*arguments, outputs={"midway": midway}, workers=n, **MESH) for n in (1, 2)
    )
    for name, column in serial.items():
        assert_array_equal(spread[name], column)


def test_a_failed_sample_is_recorded_and_loses_no_other(capsys):
    table = wh.sweep(models.decay().ocp, {"now": [0, 3, 1]}, workers=1, progress=True, **MESH)
    assert table["status"].tolist() == ["discrete", "failed", "discrete"]
    assert_allclose(table["objective"], [1 / 3, np.nan, 1 / 3], rtol=1e-6)
    assert "ProblemError" in table["message"][1]
    assert "3/3, 1 failed" in capsys.readouterr().err


def test_a_sample_that_ends_its_process_loses_no_other():
    outputs = {"zero": exits_at_the_third}
    table = wh.sweep(models.decay().ocp, {"start": STARTS}, outputs=outputs, workers=2, **MESH)
    assert np.flatnonzero(table["status"] == "failed").tolist() == [2]
    assert_allclose(np.delete(table["objective"] - STARTS**3 / 3, 2), 0, atol=1e-6)


def test_an_interrupt_keeps_what_is_done():
    def interrupts(sol):
        if sol.value("start") == STARTS[2]:
            raise KeyboardInterrupt
        return 0

    with pytest.warns(UserWarning, match="4 samples are skipped"):
        table = wh.sweep(
            models.decay().ocp, {"start": STARTS}, outputs={"zero": interrupts}, workers=1, **MESH
        )
    assert table["status"].tolist() == ["discrete"] * 2 + ["skipped"] * 4


@pytest.mark.parametrize("sense", [1, -1])
def test_multistart_finds_the_deeper_well(sense):
    """The end x costs x² / 2 + (x² - 1)² + x / 4, stationary where 4 x³ - 3 x + 1/4 = 0."""
    x, u = models.symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    cost = phase.integral(u**2 / 2) + phase.at_tf((x**2 - 1) ** 2 + x / 4)
    (ocp.minimize if sense > 0 else ocp.maximize)(sense * cost)
    ocp.subject_to(phase.at_t0(x) == 0)
    guesses = {"x": [[0, 1], [0, -1]], "u": [1, -1]}
    table = wh.sweep(ocp, guesses=guesses, outputs={"end": phase.at_tf(x)}, workers=1)
    assert_allclose(table["end"], np.sort(np.roots([4, 0, -3, 0.25]))[[2, 0]], rtol=1e-6)
    assert table.best == 1


def test_vectors_and_matrices_of_mx_are_swept_by_columns():
    x, u, p = ca.MX.sym("x"), ca.MX.sym("u"), ca.MX.sym("p", 2, 2)
    ocp = wh.Problem()
    ocp.parameter(p, np.eye(2))
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.minimize(phase.integral(u**2))
    ocp.subject_to([phase.at_t0(x) == p[0, 1], phase.at_tf(x) == 0])
    values = np.arange(12.0).reshape(3, 2, 2)
    for key in (p, "p"):
        table = wh.sweep(ocp, {key: values}, outputs={"again": p}, workers=1, **MESH)
        assert_allclose(table["objective"], values[:, 0, 1] ** 2)
        assert_array_equal([table["p_2"], table["again_2"]], [values[:, 0, 1]] * 2)


def test_pandas_takes_and_gives_the_columns():
    pandas = pytest.importorskip("pandas")
    samples = pandas.DataFrame({"start": STARTS})
    frame = pandas.DataFrame(wh.sweep(models.decay().ocp, samples, workers=1, **MESH))
    assert_allclose(frame.query("status == 'discrete'").objective, STARTS**3 / 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "needs parameters or guesses"),
        ({"parameters": STARTS}, "dict or a DataFrame"),
        ({"parameters": {"x": STARTS}}, "is not a parameter"),
        ({"parameters": {"start": 1}}, "list of samples"),
        ({"parameters": {"start": [1, 2], "now": [0]}}, "same number of samples"),
        ({"parameters": {"start": [[1, 2]]}}, "start"),
        ({"guesses": {"start": [1]}}, "nothing that can be guessed"),
        ({"parameters": {"start": [1]}, "workers": 0}, "workers"),
        ({"parameters": {"start": [1]}, "outputs": {"status": "x"}}, "string of its own"),
        ({"parameters": {"start": [1]}, "outputs": {"y": "x"}}, "varies with time"),
        ({"parameters": {"start": [1]}, "outputs": {"y": lambda _: 0}, "workers": 2}, "with def"),
    ],
)
def test_bad_input_is_named_before_the_run(arguments, words):
    with pytest.raises(ValueError, match=words):
        wh.sweep(models.decay().ocp, **arguments, **MESH)
