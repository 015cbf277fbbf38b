"""The methods of `Solution` that look at neighbouring problems."""

from typing import TYPE_CHECKING, Any, cast
from weakref import WeakKeyDictionary

from .._arrays import Floats
from .._problem.phase import Phase

if TYPE_CHECKING:
    from .._results.solution import Solution
    from .resolver import Resolver
    from .sensitivity import Tangents

# Kept outside the solutions, since factors do not pickle.
_TANGENTS: "WeakKeyDictionary[Neighbours, Tangents]" = WeakKeyDictionary()


class Neighbours:
    def resolver(self, jit: bool = False, *, tol: float = 1e-8) -> "Resolver":
        """Warm re-solves on this solution's mesh, as the parameters change.

        jit: run as generated C, which needs a compiler, with inequalities in slack form.
        tol: bounds the error that Newton's method leaves, as a share of each unknown's size.
        """
        from .resolver import Resolver

        return Resolver(cast("Solution", self), jit, tol)

    def sensitivity(
        self,
        expression: Any,
        parameter: Any,
        t: Any = None,
        *,
        phase: Phase | str | None = None,
        side: str = "right",
    ) -> Floats:
        """The derivative of an expression, or of "objective", by a parameter, at fixed times.

        It is shaped as the expression, then the parameter, then `t`.
        """
        return self._tangents().sensitivity(expression, parameter, t, phase, side)

    def gain(self, t: Any, *, phase: Phase | str | None = None, side: str = "right") -> Floats:
        """The feedback gains du/dx along neighbouring optima, as controls, states, then `t`.

        They are NaN where a constraint pins the states, as at an end that is fixed.
        """
        return self._tangents().gain(t, phase, side)

    def covariance(self, variables: Any) -> Floats:
        """The covariance of fitted constants, if the objective is a negative log-likelihood.

        That is the inverse of the objective's reduced Hessian. A least-squares objective
        should be half the sum of the squared residuals, each over its standard deviation.
        """
        return self._tangents().covariance(variables)

    def _tangents(self) -> "Tangents":
        from .sensitivity import Tangents

        if self not in _TANGENTS:
            _TANGENTS[self] = Tangents(cast("Solution", self)._outcome)
        return _TANGENTS[self]
