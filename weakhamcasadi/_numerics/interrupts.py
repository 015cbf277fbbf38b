"""Ctrl-C in code that calls CasADi, which may swallow the exception or crash on it."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import casadi as ca


class Interrupts:
    """Remembers Ctrl-C, and raises it as soon as that is safe."""

    def __init__(self) -> None:
        self.is_pressed = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Ends in KeyboardInterrupt after Ctrl-C, whatever became of the first. It may nest."""
        outer = signal.getsignal(signal.SIGINT)
        is_free = outer is signal.default_int_handler or isinstance(outer, Interrupts)
        if is_free and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, self)
        try:
            yield
        finally:
            if signal.getsignal(signal.SIGINT) is self:
                signal.signal(signal.SIGINT, outer)
            if sys.getprofile() == self._raise_if_safe:
                sys.setprofile(None)
            # GeneratorExit follows an interrupt that struck inside `contextlib`.
            is_raised = isinstance(sys.exception(), KeyboardInterrupt | GeneratorExit)
            if self.is_pressed and not is_raised:
                raise KeyboardInterrupt from None

    def __call__(self, _signal: int, frame: FrameType | None) -> None:
        self.is_pressed = True
        self._raise_if_safe(frame)
        # Python calls this hook at each call and return, and drops it when it raises. Under a
        # profiler, which has the hook, the interrupt waits for the solve's next check.
        if sys.getprofile() is None:
            sys.setprofile(self._raise_if_safe)

    def _raise_if_safe(self, frame: FrameType | None, *_event: object) -> None:
        if _is_safe(frame):
            # It may strike just outside the `try`. Left in place, it would deafen later solves.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise KeyboardInterrupt


def _is_safe(top: FrameType | None) -> bool:
    """CasADi 3.7 runs Python code to convert arguments, and crashes the process if that raises.

    It expects an exception in two places: where a running function, IPOPT among them, looks for
    signals, and in the `eval` of a Callback.
    """
    frame = top
    while frame is not None and frame.f_code.co_name != "eval":
        if frame.f_globals.get("__name__") == ca.Function.__module__:
            return frame is top and frame.f_code is ca.Function.call.__code__
        frame = frame.f_back
    return True
