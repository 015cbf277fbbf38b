"""The result of a problem without control."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._kernels import column, evaluate, function_of
from .._problem.expressions import brief, named, names
from .._results.horizon import Horizon
from .._results.reading import shaped
from .curve import Curve
from .ode import Ode, check_symbols


class Trajectory:
    """The solution of an initial or a boundary value problem.

    Results have the shape of the expression, with () for a scalar and (n,) for a column, then that
    of `t`. Errors are estimated by a second solve, with two more points in each element. On a
    fixed mesh, that solve is made when an error is first asked for.

    The methods take an `expression` or a symbol's name, and a time or an array of times `t`. They
    raise `ValueError` for an unknown symbol, or a time outside the span.
    """

    def __init__(
        self, ode: Ode, curve: Curve, better: Curve | Callable[[], Curve], tol: float | None
    ) -> None:
        self._ode, self._curve, self._enriched, self._tol = ode, curve, better, tol

    @property
    def status(self) -> str:
        """It is "accurate" within the tolerance, "inaccurate", or "discrete" on a fixed mesh."""
        if self._tol is None:
            return "discrete"
        return "accurate" if self.error_estimate <= self._tol else "inaccurate"

    @property
    def nodes(self) -> Floats:
        """The times at which elements start and end. With s points, the order there is 2s."""
        ode = self._ode
        return np.append(ode.t0 + ode.duration * self._curve.mesh.left, ode.tf)

    @cached_property
    def error_estimate(self) -> float:
        """The largest error of any state at any time, or of a constant, against its own size."""
        return self._curve.distance(self._better)

    def value(self, expression: Any, t: Any = None) -> Floats:
        """An expression, or the symbol of that name. `t` is left out for what does not vary."""
        return self._read(self._curve, expression, t)

    def error(self, expression: Any, t: Any = None) -> Floats:
        """The estimate of an expression's exact value minus its `value`."""
        return self._read(self._better, expression, t) - self.value(expression, t)

    def __repr__(self) -> str:
        return f"Trajectory(status={self.status!r}, elements={len(self._curve.mesh)})"

    @cached_property
    def _better(self) -> Curve:
        with np.errstate(all="ignore"):
            return self._enriched if isinstance(self._enriched, Curve) else self._enriched()

    def _read(self, curve: Curve, expression: Any, t: Any) -> Floats:
        ode = self._ode
        if not isinstance(expression, str):
            lowered = ode.lower(expression, "The expression")
            check_symbols(lowered, ode.inputs, "The expression")
        elif (lowered := named(expression, ode.inputs)) is None:
            raise ValueError(f"Nothing here is named {expression!r}. It has {names(ode.inputs)}.")
        if t is None and ca.depends_on(lowered, column([ode.x, ode.t])):
            raise ValueError(f"{brief(expression)} varies with time, so give the times too.")
        function = function_of(ode.inputs, ca.vec(lowered))

        def read(_: int, times: Floats) -> Floats:
            states = curve.at(np.clip((times - ode.t0) / ode.duration, 0, 1))
            constants = np.tile(curve.constants, (len(times), 1))
            return evaluate(function, np.column_stack([states, constants, times]))

        horizon = Horizon(["the only"], np.array([[ode.t0, ode.tf]]))
        rows = horizon.over_time(read, lowered.numel(), ode.t0 if t is None else t, None, "right")
        return shaped(rows, lowered.shape)


def curve_of(trajectory: Trajectory) -> Curve:
    """What a new solve can start from."""
    return trajectory._curve  # noqa: SLF001
