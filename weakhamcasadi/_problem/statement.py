"""Everything that the user says about a problem, before it is frozen for a solve."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._errors import ProblemError
from .._kernels import column
from .._pickling import Portable
from .expressions import brief, in_order, keys, named, names, values_for
from .model import Variable
from .phase import Phase
from .relations import Constraint, bounded
from .times import Free, Time
from .vocabulary import Vocabulary


class Statement(Portable):
    """The stating half of `Problem`."""

    def __init__(self) -> None:
        self._vocabulary = Vocabulary()
        self._lower = self._vocabulary.lower
        self._phases: list[Phase] = []
        self._times: list[Time] = []
        self._parameters: dict[int, ca.SX] = {}
        self._variables: dict[int, Variable] = {}
        # Values of parameters, and guesses of variables and free times.
        self._values: dict[int, float] = {}
        self._constraints: list[Constraint] = []
        self._objective = ca.SX(0)
        self._sense = 1.0
        self._revision = 0

    def phase(
        self,
        dae: Mapping[str, Any],
        t0: Any = None,
        tf: Any = None,
        duration: Any = None,
        name: str | None = None,
    ) -> Phase:
        """Add a phase. `dae` has CasADi's integrator keys: x, u, z, t, p, ode, alg and quad.

        A time is a number, a `Free`, or an expression of parameters, variables and earlier
        phases' times. Without `t0` the phase starts where the last one ends, or at 0.
        """
        name = f"phase{len(self._phases) + 1}" if name is None else name
        if not isinstance(name, str) or any(phase.name == name for phase in self._phases):
            raise ProblemError(f"Each phase needs a string of its own as a name, not {name!r}.")
        if (tf is None) == (duration is None):
            raise ProblemError(f"Phase {name!r} needs either tf or duration, and not both.")
        if self._phases and self._phases[-1]._end.is_infinite:
            raise ProblemError(f"Phase {self._phases[-1].name!r} has no end, so it must come last.")
        follows = t0 is None and bool(self._phases)
        if follows:
            start = self._phases[-1]._end
        else:
            start = Time.stated(f"{name}.t0", 0.0 if t0 is None else t0, self._lower)
        if duration is None:
            end = Time.stated(f"{name}.tf", tf, self._lower)
        else:
            end = Time.stated(f"{name}.tf", duration, self._lower, origin=start)
        phase = Phase(self, dae, name, start, end)
        self._times += [end] if follows else [start, end]
        self._phases.append(phase)
        self._vocabulary.declare([start.symbol, end.symbol, *phase._with_time.nonzeros()])
        self._changed()
        return phase

    def parameter(self, symbol: Any, value: Any) -> None:
        """Declare data that `set_value` can change without a rebuild.

        symbol: a scalar, vector or matrix of symbols that have no meaning yet.
        value: numbers of that shape, or one for all entries.
        """
        symbols = self._undeclared(symbol, "parameter")
        self._assign(symbol, value, "The value")
        self._parameters |= dict(zip(keys(symbols), symbols.nonzeros(), strict=True))
        self._vocabulary.declare(symbols.nonzeros())
        self._changed()

    def variable(
        self, symbol: Any, guess: Any = 0.0, lower: Any = -math.inf, upper: Any = math.inf
    ) -> None:
        """Declare a constant that is optimized.

        symbol: a scalar, vector or matrix of symbols that have no meaning yet.
        guess, lower, upper: numbers of that shape, or one for all entries.
        """
        symbols, shaped = self._undeclared(symbol, "variable"), self._lower(symbol, "")
        what = f"bound of {brief(symbol)}"
        low = values_for(
            shaped, -np.inf if lower is None else lower, f"The lower {what}", infinite=True
        )
        high = values_for(
            shaped, np.inf if upper is None else upper, f"The upper {what}", infinite=True
        )
        if (low > high).any():
            raise ProblemError(f"The lower {what} is above its upper bound.")
        self._assign(symbol, guess, "The guess")
        for entry, least, most in zip(symbols.nonzeros(), low, high, strict=True):
            self._variables[entry.element_hash()] = Variable(entry, float(least), float(most))
        self._vocabulary.declare(symbols.nonzeros())
        self._changed()

    def set_value(self, symbol: Any, value: Any) -> None:
        """Change a parameter for the solves that follow.

        symbol: the parameter's symbol or name.
        value: numbers of its shape, or one for all entries.
        """
        if isinstance(symbol, str):
            name, pool = symbol, column(list(self._parameters.values()))
            if (symbol := named(name, pool)) is None or names(pool).count(name) > 1:
                raise ProblemError(f"{name!r} is not the name of one parameter of {names(pool)}.")
        self._require(symbol, set(self._parameters), "set_value", "a declared parameter")
        self._assign(symbol, value, "The value")

    def set_initial(self, symbol: Any, guess: Any) -> None:
        """Guess a variable or a free time.

        symbol: a variable's symbol, or a phase's `t0` or `tf`.
        guess: numbers of its shape, or one for all entries.
        """
        free = {time.symbol.element_hash() for time in self._times if isinstance(time.value, Free)}
        kinds = "a declared variable or a free time; states and controls go to phase.set_initial"
        self._require(symbol, free | set(self._variables), "set_initial", kinds)
        self._assign(symbol, guess, "The guess")

    def minimize(self, expression: Any) -> None:
        """Set the objective, in place of any earlier one.

        expression: a scalar expression of end values, samples, integrals, peaks, times and
            constants.
        """
        self._set_objective(expression, 1.0)

    def maximize(self, expression: Any) -> None:
        """Set an objective to maximize. Costates and multipliers keep the signs that it gives them.

        expression: as in `minimize`.
        """
        self._set_objective(expression, -1.0)

    def subject_to(self, relations: Any, *, soft: Any = None) -> Constraint:
        """Constrain end values, samples, integrals, peaks, times and constants. Returns a handle.

        relations: a relation, or a list of them.
        soft: two numbers (linear, quadratic), or the second alone. Each entry may then be exceeded
            by s, which costs linear s + quadratic s² / 2.
        """
        constraint = Constraint(relations, self._lower, soft)
        self._constraints.append(constraint)
        self._changed()
        return constraint

    def link(self, a: Phase, b: Phase, e: Any = None, jump: Any = 0) -> Constraint:
        """State b.at_t0(e) == a.at_tf(e + jump). Returns a handle.

        a, b: two phases of this problem, or one twice to make it periodic.
        e: an expression. By default it is each side's states.
        jump: numbers or an expression, with one entry or as many as `e`.
        """
        for phase in (a, b):
            if not any(phase is stated for stated in self._phases):
                raise ProblemError(f"link needs two phases of this problem, not {brief(phase)}.")
        lower = self._lower.column
        before, after = (a._x, b._x) if e is None else (lower(e, "The linked expression"),) * 2
        step = lower(in_order(after, jump, "The jump"), "The jump")
        if before.numel() != after.numel():
            raise ProblemError(
                f"Phase {a.name!r} has {before.numel()} states and {b.name!r} has "
                f"{after.numel()}. Say what to link: link(a, b, e)."
            )
        if step.numel() not in (1, before.numel()):
            raise ProblemError(
                f"The jump has {step.numel()} entries, but {before.numel()} are linked."
            )
        gap = lower(b.at_t0(after), "") - lower(a.at_tf(before + step), "")
        return self.subject_to(bounded(0, gap, 0))

    def _changed(self) -> None:
        self._revision += 1

    def _set_objective(self, expression: Any, sense: float) -> None:
        objective = self._lower(expression, "The objective")
        if objective.shape != (1, 1):
            raise ProblemError(f"The objective must be a scalar, but has shape {objective.shape}.")
        self._objective, self._sense = ca.SX(objective), sense
        self._changed()

    def _undeclared(self, symbol: Any, kind: str) -> ca.SX:
        symbols = self._lower.symbols(symbol, f"A {kind}")
        times = {time.symbol.element_hash() for time in self._times}
        for key, name in zip(keys(symbols), names(symbols), strict=True):
            if key in self._values or self._vocabulary.meaning(key) or key in times:
                raise ProblemError(f"{name!r} already has a meaning, so it cannot be a {kind}.")
        return symbols

    def _require(self, symbol: Any, allowed: set[int], caller: str, kind: str) -> None:
        symbols = self._lower.symbols(symbol, f"The first argument of {caller}")
        for key, name in zip(keys(symbols), names(symbols), strict=True):
            if key not in allowed:
                raise ProblemError(f"{caller} was given {name!r}, which is not {kind}.")

    def _assign(self, symbol: Any, value: Any, what: str) -> None:
        lowered = self._lower(symbol, what)
        values = values_for(lowered, value, f"{what} of {brief(symbol)}")
        self._values |= dict(zip(keys(lowered), values.tolist(), strict=True))
