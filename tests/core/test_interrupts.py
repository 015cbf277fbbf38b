"""Ctrl-C."""

import contextlib
import io
import signal
import sys

import casadi as ca
import pytest

from weakhamcasadi._numerics.interrupts import Interrupts

from .models import regulator, steered_particle


class Interrupter(io.StringIO):
    """Presses Ctrl-C when the log shows a word."""

    def __init__(self, word):
        super().__init__()
        self.word = word

    def write(self, text):
        if self.word in text:
            signal.raise_signal(signal.SIGINT)
        return super().write(text)


@pytest.fixture(autouse=True)
def interruptible():
    """A process that a shell starts in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_interrupt_leaves_the_best_so_far_to_go_on_from(monkeypatch):
    m = regulator(horizon=200)
    assert m.ocp.last is None
    monkeypatch.setattr(sys, "stdout", Interrupter("refine"))
    with pytest.raises(KeyboardInterrupt):
        m.ocp.solve(tol=1e-10, verbose=True)
    best = m.ocp.last
    assert best.status == "inaccurate"
    assert "interrupted" in best.message
    assert best.value(m.x, 0) == pytest.approx(1)
    sol = m.ocp.solve(tol=1e-10, guess=best)
    assert sol.objective == pytest.approx(m.objective, rel=1e-10)
    assert m.ocp.last is sol


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_interrupt_at_any_moment_is_a_keyboard_interrupt(solver):
    """IPOPT and CasADi's callbacks must neither swallow it nor turn it into a failure."""
    m = steered_particle()
    m.ocp.solve(elements=2)
    previous = signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        for delay in (0.002, 0.005, 0.008, 0.012, 0.02, 0.03, 0.05, 0.08):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(50):
                    assert m.ocp.solve(solver=solver).status == "optimal"
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert m.ocp.solve(solver=solver).objective == pytest.approx(m.objective, rel=1e-8)


class Numbers:
    """Ctrl-C is pressed while CasADi converts it to a matrix."""

    is_converted = False

    def __DM__(self):
        signal.raise_signal(signal.SIGINT)
        self.is_converted = True
        return ca.DM([1, 2])


def test_interrupt_waits_for_a_conversion_and_no_longer():
    numbers, reached = Numbers(), []
    with pytest.raises(KeyboardInterrupt), Interrupts().caught():
        ca.sum1(numbers)
        reached.append("the next line")
    assert numbers.is_converted
    assert not reached
    assert sys.getprofile() is None
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_interrupt_leaves_a_profiler_its_hook():
    def hook(*_):
        pass

    sys.setprofile(hook)
    try:
        with pytest.raises(KeyboardInterrupt), Interrupts().caught():
            ca.sum1(Numbers())
        assert sys.getprofile() is hook
    finally:
        sys.setprofile(None)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_inner_solve_hears_the_interrupt_and_hands_the_signal_back():
    outer, inner = Interrupts(), Interrupts()
    with pytest.raises(KeyboardInterrupt), outer.caught():
        with Interrupts().caught():
            pass
        assert signal.getsignal(signal.SIGINT) is outer
        with inner.caught(), contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert inner.is_pressed
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
