"""Limits, the history and what a solve prints."""

import io
import itertools
import sys
import time

import pytest

import weakhamcasadi as wh

from .models import bryson_denham, regulator, steered_particle


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


@pytest.fixture
def slow_clock(monkeypatch):
    """A second passes at each look at the clock."""
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))


def test_history_records_each_pass():
    sol = regulator(horizon=200, gain=-1).ocp.solve(tol=1e-12)
    first, last = next(own for own in sol.history if own.arcs), sol.history[-1]
    assert (last.verdict, last.objective) == ("accept", sol.objective)
    assert abs(last.estimate) <= 1e-12 * abs(sol.objective) < abs(first.estimate)
    assert first.points < last.points
    heading, *rows = str(sol.history).splitlines()
    assert {"elements", "objective", "estimate"} <= set(heading.split())
    assert len(rows) == len(sol.history)


def test_summary_names_status_objective_and_arcs():
    summary = str(bryson_denham(0.1).ocp.solve())
    assert all(word in summary for word in ("optimal", "4.4444444", "state", "0.3", "0.7"))


def test_verbose_prints_the_passes(capsys):
    sol = regulator(horizon=200).ocp.solve(verbose=True)
    printed = capsys.readouterr().out
    assert all(line in printed for line in str(sol.history).splitlines())
    assert "accept (bracket ± " in printed


@pytest.mark.parametrize("terminal", [True, False])
def test_long_solve_shows_progress_only_in_a_terminal(terminal, slow_clock, monkeypatch):
    monkeypatch.setattr(sys, "stdout", Screen(terminal))
    monkeypatch.setattr(sys, "stderr", Screen(terminal))
    regulator(horizon=200).ocp.solve()
    shown = sys.stderr.getvalue()
    assert sys.stdout.getvalue() == ""
    if terminal:
        assert "refine" in shown
        assert "\n" not in shown
        assert shown.endswith("\r\033[K")
    else:
        assert shown == ""


def test_short_solve_is_quiet_in_a_terminal(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    monkeypatch.setattr(sys, "stderr", Screen(terminal=True))
    regulator().ocp.solve()
    assert sys.stderr.getvalue() == ""


@pytest.mark.parametrize("limit", ["max_iter", "max_time"])
def test_rising_limit_gives_an_error_then_the_best_so_far_then_the_optimum(limit, slow_clock):
    m, statuses = regulator(horizon=200), []
    for allowed in itertools.chain(range(1, 12), range(12, 300, 6)):
        try:
            statuses.append(m.ocp.solve(tol=1e-10, **{limit: allowed}).status)
            break
        except wh.SolveError as error:
            assert limit in str(error)
        except wh.AccuracyWarning as warning:
            assert limit in str(warning)
            assert "The check '" in str(warning)
        statuses.append(m.ocp.last.status)
    stages = [status for status, _ in itertools.groupby(statuses)]
    assert stages[-2:] == ["inaccurate", "optimal"]
    assert stages[:-2] in ([], ["unconverged"])


def test_time_limit_ends_the_building_of_a_long_hold(slow_clock):
    m = regulator()
    m.phase.hold(m.u, 50_000)
    with pytest.raises(wh.SolveError, match=r"max_time.* built") as caught:
        m.ocp.solve(max_time=3)
    assert caught.value.last is None and m.ocp.last is None


def test_time_limit_on_a_fixed_mesh_raises():
    with pytest.raises(wh.SolveError, match="max_time"):
        steered_particle().ocp.solve(elements=20, max_time=1e-9)
