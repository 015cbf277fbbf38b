"""The library leaves the process as it found it, and needs little of the platform."""

import multiprocessing
import shutil
import sys
import warnings
from concurrent import futures
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh
from weakhamcasadi._errors import accuracy_warnings_muted, warn_of_accuracy
from weakhamcasadi._realtime import compiler
from weakhamcasadi._sweeps import runners

from .models import cubic_decay

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
SOURCE = "int answer(void) { return 6 * 7; }"


def test_no_call_touches_the_warning_filters(monkeypatch, tmp_path):
    x, u, start = (ca.SX.sym(name) for name in ("x", "u", "start"))
    ocp = wh.Problem()
    ocp.parameter(start, 1)
    run = ocp.phase({"x": x, "u": u, "ode": u}, tf=1)
    ocp.subject_to([run.at_t0(x) == start, run.at_tf(x) == 0])
    ocp.minimize(run.integral(u**2))
    callers, original = [], warnings.catch_warnings

    def spy(*arguments, **options):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return original(*arguments, **options)

    monkeypatch.setattr(warnings, "catch_warnings", spy)
    wh.sweep(ocp, {"start": [2]}, workers=1).solution(0).save(tmp_path / "saved.npz")
    assert wh.load(tmp_path / "saved.npz").objective == pytest.approx(4)
    assert not [name for name in callers if name.startswith("weakhamcasadi")]


def test_a_thread_that_mutes_its_warnings_mutes_no_other():
    with accuracy_warnings_muted(), futures.ThreadPoolExecutor(1) as pool:
        warn_of_accuracy("muted, or else an error under the tests' filters", 1)
        with pytest.warns(wh.AccuracyWarning, match="heard"):
            pool.submit(warn_of_accuracy, "heard", 1).result()


@needs_cc
def test_compiling_needs_no_home_and_takes_a_path_with_spaces(monkeypatch, tmp_path):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    (program := tmp_path / "Program Files" / "cc").parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec {shutil.which("cc")} "$@"\n')
    program.chmod(0o755)
    monkeypatch.setenv("CC", str(program))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(Path, "home", homeless)
    assert compiler.library(SOURCE).answer() == 42


def test_windows_keeps_backslashes_and_gets_at_most_61_workers(monkeypatch):
    asked = []

    def pool(task, workers):
        asked.append(workers)
        return futures.ThreadPoolExecutor(1)

    monkeypatch.setattr(runners, "_pool", pool)
    monkeypatch.setattr(compiler.shutil, "which", lambda *_, **__: None)
    monkeypatch.setattr(sys, "platform", "win32")
    assert compiler._words(r'"C:\My Tools\gcc.exe" -m64', "") == [r"C:\My Tools\gcc.exe", "-m64"]
    assert list(runners.on_processes(list, ["sample"], 128)) == [(0, "sample")]
    assert asked == [61]


@pytest.mark.skipif(multiprocessing.get_all_start_methods()[0] != "fork", reason="spawn sets it")
def test_workers_leave_the_start_method_open(monkeypatch):
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", None)
    assert list(runners.on_processes(list, ["sample"], 1)) == [(0, "sample")]
    assert multiprocessing.get_start_method(allow_none=True) is None


def test_a_solve_leaves_numpy_as_it_was():
    errors, draw = np.geterr(), np.random.get_state()[1].copy()
    cubic_decay().ocp.solve(tol=1e-4)
    assert np.geterr() == errors and (np.random.get_state()[1] == draw).all()
