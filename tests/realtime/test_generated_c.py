"""The exported solver, and the compiler and cache behind jit=True."""

import re
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from . import models
from .conftest import needs_compiler
from .models import MESH

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wno-unused-parameter", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
SLOW = pytest.mark.slow


def built(files, *flags):
    program = files[0].with_suffix("")
    subprocess.run(["gcc", *STRICT, *flags, *files[1:], "-lm", "-o", program], check=True)
    return lambda *values: subprocess.run(
        [program, *map(str, values)], capture_output=True, text=True, check=False
    )


@needs_compiler
@pytest.mark.parametrize(
    ("model", "values"),
    [
        (models.saturated, [3]),
        pytest.param(models.decay, [1.4, 0.5], marks=SLOW),
        pytest.param(models.wall, [0.15, 0.01], marks=SLOW),
        # With equal limits it switches at a printed time, where any control is as good.
        pytest.param(lambda: models.bang_bang(brake=2), [1.5], marks=SLOW),
        pytest.param(models.stages, [2.5], marks=SLOW),
    ],
)
def test_exported_c_runs_clean_and_gives_pythons_answer(model, values, tmp_path):
    resolver = model().ocp.solve(elements=7, points=3).resolver()
    done = built(resolver.export(tmp_path), *SANITIZED)(*values)
    assert (done.returncode, done.stderr) == (0, "")
    sol = resolver.solve(values)
    _, objective, *lines = (line.split()[1:] for line in done.stdout.splitlines())
    times, controls = np.array(lines, dtype=float).T
    assert float(objective[0]) == pytest.approx(sol.objective, rel=1e-9)
    assert_allclose(controls, sol.value("u", times), atol=1e-6)


@SLOW
@needs_compiler
def test_a_shifted_loop_runs_clean_when_optimized(tmp_path):
    files = models.decay().ocp.solve(**MESH).resolver().export(tmp_path, "loop")
    files[2].write_text("""
#include <stdio.h>
#include "loop.h"
static loop_solver s;
int main(void) {
  double u;
  loop_init(&s);
  for (int k = 1; k <= 10; k++) {
    s.parameters[LOOP_P_now] = 0.1 * k;
    s.parameters[LOOP_P_start] = 1 / (1 + 0.1 * k);
    if (loop_solve(&s, 0.1, 3) != LOOP_CONVERGED || loop_control(&s, 0.1 * k, &u) != 1) return 1;
  }
  printf("%.17g %d", u, loop_control(&s, 0.5, &u));
  return 0;
}
""")
    done = built(files, "-O2", *SANITIZED)()
    assert (done.returncode, done.stderr) == (0, "")
    assert_allclose(np.array(done.stdout.split(), dtype=float), [-1 / 4, -1], rtol=1e-7)


@needs_compiler
def test_names_cannot_break_the_c(tmp_path):
    names = ["*/ oops /*", "a b", "a-b", "int", 'ü"\\\n$name']
    x, u, parameters = ca.SX.sym("x */"), ca.SX.sym("while"), [ca.SX.sym(own) for own in names]
    ocp = wh.Problem()
    for parameter in parameters:
        ocp.parameter(parameter, 1)
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=1, name="#error")
    ocp.minimize(phase.integral(u**2))
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == sum(parameters)])
    files = ocp.solve(elements=1, points=1).resolver().export(tmp_path)
    run = built(files)
    assert float(run(1, 2, 3, 4, 5).stdout.split()[6]) == pytest.approx(225)
    assert len(set(re.findall(r"#define (GUIDANCE_P_\w+)", files[0].read_text()))) == 5
    assert "Give all 5" in run(1).stderr
    assert run(1, 2, 3, 4, "nan").stdout.startswith("status 3")
    assert not re.search(r"\b(malloc|calloc|realloc|alloca|free) *\(", files[1].read_text())


@pytest.mark.parametrize("name", ["two words", "9lives", "../up", "", "casadi", 3])
def test_a_name_that_c_cannot_take_is_refused(name, tmp_path):
    with pytest.raises(wh.ProblemError, match="name"):
        models.decay().ocp.solve(elements=1, points=2).resolver().export(tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_with_no_compiler_only_jit_is_lost(monkeypatch, tmp_path):
    sol = models.decay().ocp.solve(**MESH)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(RuntimeError, match="needs a C compiler"):
        sol.resolver(jit=True)
    assert [file.suffix for file in sol.resolver().export(tmp_path)] == [".h", ".c", ".c"]


@SLOW
@needs_compiler
def test_processes_share_the_cache_and_mend_a_damaged_entry(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    script = (
        "from tests.realtime.models import decay\n"
        "resolver = decay().ocp.solve(elements=8, points=4).resolver(jit=True)\n"
        "print(resolver.solve([1.5, 0]).objective)"
    )

    def run(count):
        command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
        for own in [subprocess.Popen(command, stdout=-1, cwd=root) for _ in range(count)]:
            assert float(own.communicate()[0]) == pytest.approx(1.125, rel=1e-6)
        (library,) = (tmp_path / "weakhamcasadi").iterdir()
        return library

    library = run(2)
    built_at = library.stat().st_mtime_ns
    assert run(1).stat().st_mtime_ns == built_at
    library.write_bytes(library.read_bytes()[:5000])
    assert run(1).stat().st_size > 5000


@SLOW
@needs_compiler
def test_a_cache_that_cannot_be_written_costs_only_time(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    resolver = models.decay().ocp.solve(**MESH).resolver(jit=True)
    assert resolver.solve([1.5, 0]).objective == pytest.approx(1.125, rel=1e-6)


def test_a_failed_export_leaves_the_earlier_files(tmp_path):
    files = models.decay().ocp.solve(elements=1, points=2).resolver().export(tmp_path)
    before = [file.read_bytes() for file in files[:2]]
    files[2].unlink()
    files[2].mkdir()
    with pytest.raises(OSError, match="no ordinary file"):
        models.saturated().ocp.solve(elements=1, points=2).resolver().export(tmp_path)
    assert [file.read_bytes() for file in files[:2]] == before
    assert sorted(tmp_path.iterdir()) == sorted(files)


def test_a_function_that_libm_lacks_is_refused_by_name(tmp_path):
    sol = models.decay(lambda start: ca.erfinv(start / 2)).ocp.solve(elements=1, points=2)
    with pytest.raises(wh.ProblemError, match="erfinv"):
        sol.resolver().export(tmp_path)


def test_no_private_name_in_the_c_looks_like_an_exported_one(tmp_path):
    """Or the solver could not be given the name that it starts with."""
    files = models.saturated().ocp.solve(elements=1, points=2).resolver().export(tmp_path)
    code = files[1].read_text()
    functions = re.findall(r"\b(\w+)_(?:init|solve|step|outputs|control)\(", code)
    assert set(functions) == {"guidance", "optimize"}  # the second is refused as a name
    assert not re.search(r"\w_(CONVERGED|CAPPED|FAILED|REFUSED|INFEASIBLE)\b", code)
