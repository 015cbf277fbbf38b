"""A rockit Ocp and all its stages, stated as one Problem."""

from copy import deepcopy
from typing import Any

import casadi as ca
import numpy as np
from rockit import FreeTime

from ..._errors import ProblemError
from ..._problem.expressions import entries, is_symbolic, numbers
from ..._problem.relations import bounded
from ..._problem.tables import table
from .constraints import constrain
from .grid import Timing, has_free_grid, is_functional, on_grid
from .refusals import check_stage
from .symbols import Symbols


class Translation(Symbols):
    """Each stage with states is a phase. A variable on the grid is a held control.

    With `is_sampled`, `at_nodes` can read the solution on any node afterwards.
    """

    def __init__(self, ocp: Any, *, is_sampled: bool = False) -> None:
        super().__init__(ocp)
        # By stage, the addresses of rockit's variables and free times.
        self._optimized: dict[Any, set[int]] = {stage: set() for stage in self.stages}
        for stage in self.stages:
            check_stage(stage)
            self._declare(stage)
        for number, stage in enumerate(self.stages):
            if stage.nx:
                self._add_phase(stage, f"stage{number}" if number else "ocp", is_sampled)
        for stage in self.stages:
            for constraints in stage._constraints.values():
                for relation, _, arguments in constraints:
                    constrain(self, stage, relation, arguments)
        self.problem.minimize(sum(self(stage, stage._objective) for stage in self.stages))
        self.is_stated = True

    def refresh(self) -> None:
        """Takes over the values and guesses as they are now."""
        for stage in self.stages:
            for symbol in [*stage.parameters[""], *on_grid(stage.parameters)]:
                if symbol not in stage._param_vals:
                    raise ProblemError(f"The parameter {symbol} needs a value: use ocp.set_value.")
                # As in rockit, an array that is changed after a solve does not change the value.
                stage._param_vals[symbol] = value = deepcopy(stage._param_vals[symbol])
                self._set_value(stage, symbol, value)
        for stage in self.stages:
            for symbol, guess in reversed(list(stage._initial.items())):
                self._guess(stage, symbol, guess)

    def _set_value(self, stage: Any, symbol: ca.MX, value: Any) -> None:
        if (columns := self.columns[stage].get(hash(symbol))) is None:
            self.problem.set_value(self(stage, symbol), value)
            return
        given = numbers(value, f"The value of {symbol}")
        if given.size == symbol.numel():
            given = np.tile(given.reshape(-1, 1, order="F"), columns.size2())
        if given.shape == (symbol.size1(), symbol.size2() * columns.size2()):
            given = given.reshape(columns.shape, order="F")
        self.problem.set_value(columns, given)

    def _guess(self, stage: Any, symbol: ca.MX, guess: Any) -> None:
        """A time that is not free has no use for its guess, here as in rockit."""
        times = stage.t0, stage.T
        if is_functional(stage, symbol):
            raise ProblemError(
                f"WeakHamiltonian takes no guess for {symbol}, an end value, a sum or an integral. "
                "Guess the states, with a value for each node if need be."
            )
        if is_symbolic(guess):
            if not self.varies(stage, symbol):
                guess = self._with_values(stage, ca.MX(guess))
            guess = self._in_time(stage, ca.MX(guess), {hash(symbol)})
            if has_free_grid(stage):
                even = stage.t0 + stage.T * self.timings[stage].clock
                guess = ca.substitute(guess, stage.t, even)
            guess = self(stage, guess)
            guess = guess if ca.symvar(guess) else ca.evalf(guess)
        if self.varies(stage, symbol):
            self.phase(stage).set_initial(symbol, guess)
        elif hash(symbol) in self._optimized[stage] or hash(symbol) not in map(hash, times):
            self.problem.set_initial(self(stage, symbol), guess)

    def _with_values(self, stage: Any, guess: ca.MX) -> ca.MX:
        """With its parameters replaced by their values. A constant's guess must be a number."""
        for owner in (stage, *self.stages):
            for symbol in owner.parameters[""]:
                value = entries(owner._param_vals[symbol], symbol.shape, f"The value of {symbol}")
                guess = ca.substitute(guess, symbol, ca.reshape(ca.DM(value), symbol.shape))
        return guess

    def _in_time(self, stage: Any, guess: ca.MX, pending: set[int]) -> ca.MX:
        """With each trajectory in it replaced by its own guess. `pending` are being guessed."""
        signals = [*stage.states, *stage.controls, *stage.algebraics, *on_grid(stage.variables)]
        for symbol in (s for s in ca.symvar(guess) if hash(s) in set(map(hash, signals))):
            given = 0
            if symbol in stage._initial and hash(symbol) not in pending:
                given = stage._initial[symbol]
            if is_symbolic(given) and ca.symvar(given):
                given = self._in_time(stage, given, pending | {hash(symbol)})
            elif (values := numbers(given, f"The guess for {symbol}")).size > symbol.numel():
                fraction = (stage.t - stage.t0) / stage.T
                rows = values.reshape(symbol.numel(), -1)
                given = ca.vcat([table(np.linspace(0, 1, len(r)), r)(fraction) for r in rows])
            guess = ca.substitute(guess, symbol, _shaped_like(symbol, given))
        return guess

    def _declare(self, stage: Any) -> None:
        ours = self.ours[stage]
        for symbol in stage.parameters[""]:
            ours[hash(symbol)] = ca.MX.sym(symbol.name(), symbol.sparsity())
            self.problem.parameter(ours[hash(symbol)], 0)
        for symbol in on_grid(stage.parameters):
            count = stage._method.N + self.has_last_node(stage, symbol)
            self.columns[stage][hash(symbol)] = ca.MX.sym(symbol.name(), symbol.numel(), count)
            self.problem.parameter(self.columns[stage][hash(symbol)], 0)
        for symbol in stage.variables[""]:
            ours[hash(symbol)] = ca.MX.sym(symbol.name(), symbol.sparsity())
            self.problem.variable(ours[hash(symbol)])
            self._optimized[stage].add(hash(symbol))
        for symbol in stage.variables["control+"]:
            last = ca.MX.sym(f"{symbol.name()}(tf)", symbol.sparsity())
            self.last_values[stage][hash(symbol)] = last
            self.problem.variable(last)
        for symbol, time, name in ((stage.t0, stage._t0, "t0"), (stage.T, stage._T, "T")):
            if isinstance(time, FreeTime):
                ours[hash(symbol)] = ca.MX.sym(name)
                self.problem.variable(ours[hash(symbol)], guess=time.T_init)
                self._optimized[stage].add(hash(symbol))

    def _add_phase(self, stage: Any, name: str, is_sampled: bool) -> None:
        states, held = [*stage.states, *stage.qstates], on_grid(stage.variables)
        for state in states:
            if state not in stage._state_der:
                raise ProblemError(f"The state {state} needs a rate: use ocp.set_der.")
        t0, duration = (
            time if ca.symvar(time) else float(ca.evalf(time))
            for time in (self(stage, stage.t0), self(stage, stage.T))
        )
        timing = self.timings[stage] = Timing.of(stage, t0, duration, is_sampled)
        self.ours[stage][hash(stage.t)] = timing.time
        rates = ca.veccat(*(_shaped_like(state, stage._state_der[state]) for state in states))
        dae = {"x": ca.veccat(*states), "t": timing.clock, "ode": timing.rate * self(stage, rates)}
        if has_free_grid(stage):
            dae |= {
                "x": ca.vertcat(dae["x"], timing.time),
                "ode": ca.vertcat(dae["ode"], timing.rate),
            }
            held = [*held, timing.rate]
        if stage.nu or held:
            dae["u"] = ca.veccat(*stage.controls, *held)
        if stage.nz or stage._alg:
            dae |= {"z": stage.z, "alg": self(stage, ca.veccat(*stage._alg))}
        phase = self.problem.phase(dae, t0=timing.first, duration=timing.length, name=name)
        self.phases[stage] = phase
        if has_free_grid(stage):
            self._bound_intervals(stage, t0, duration)
        elif not timing.is_plain and isinstance(stage._T, FreeTime):
            self.problem.subject_to(duration >= 0)
        for state in stage.qstates:
            self.problem.subject_to(phase.at_t0(state) == 0)
        for symbol in [*states, *stage.controls, *stage.algebraics, *on_grid(stage.variables)]:
            if ((scale := np.abs(ca.DM(stage._scale[symbol]).full())) != 1).any():
                phase.set_nominal(symbol, scale)
        if held := held + (list(stage.controls) if stage._method.hold else []):
            phase.hold(ca.veccat(*held), stage._method.N)

    def _bound_intervals(self, stage: Any, t0: Any, duration: Any) -> None:
        """Of a FreeGrid. They start out equal."""
        phase, timing, method = self.phases[stage], self.timings[stage], stage._method
        ends = ca.vertcat(phase.at_t0(timing.time) - t0, phase.at_tf(timing.time) - t0 - duration)
        self.problem.subject_to(bounded(0, ends, 0))
        least, most = (
            method.N * self(stage, limit) for limit in (method.grid.min, method.grid.max)
        )
        phase.subject_to(bounded(least, timing.rate, most))
        phase.set_initial(timing.time, t0 + duration * timing.clock)
        phase.set_initial(timing.rate, duration)


def _shaped_like(symbol: ca.MX, value: Any) -> ca.MX:
    """One number serves for all entries, and a row for a column."""
    value = ca.MX(value if is_symbolic(value) else ca.DM(value))
    if value.is_scalar() or value.shape == symbol.shape:
        return ca.MX.zeros(symbol.shape) + value
    if value.is_vector() and value.numel() == symbol.numel():
        return ca.reshape(value, symbol.shape)
    raise ProblemError(f"{symbol} has shape {symbol.shape}, but is given one of {value.shape}.")
