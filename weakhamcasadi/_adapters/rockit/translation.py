"""A rockit Ocp and all its stages, stated as one Problem."""

from typing import Any

import casadi as ca
import numpy as np
from rockit import FreeTime

from ..._api import Problem
from ..._errors import ProblemError
from ..._problem.expressions import is_symbolic
from ..._problem.phase import Phase
from .refusals import PLACEHOLDERS, check_stage, refuse


class Translation:
    """Each stage with states is a phase. Stages made from one template share rockit's symbols,
    so every parameter, variable and time gets a symbol of ours for each stage.
    """

    def __init__(self, ocp: Any) -> None:
        self.problem = Problem()
        self.stages = list(ocp.iter_stages(include_self=True))
        self.phases: dict[Any, Phase] = {}
        # For each stage, by the address of one of rockit's symbols: ours.
        self._ours: dict[Any, dict[int, Any]] = {stage: {} for stage in self.stages}
        for stage in self.stages:
            check_stage(stage)
            self._declare(stage)
        for number, stage in enumerate(self.stages):
            if stage.nx:
                self._add_phase(stage, f"stage{number}" if number else "ocp")
            elif stage.nu or stage.nz:
                raise ProblemError("A stage with controls or algebraic variables needs a state.")
        for stage in self.stages:
            for grid, constraints in stage._constraints.items():
                owner = self.problem if grid == "point" else self.phase(stage)
                for relation, _, _ in constraints:
                    owner.subject_to(self(stage, relation))
        self.problem.minimize(sum(self(stage, stage._objective) for stage in self.stages))

    def __call__(self, stage: Any, expression: Any) -> ca.MX:
        """An expression of a stage, in our symbols."""
        expression = ca.MX(expression if is_symbolic(expression) else ca.DM(expression))
        pairs = [(symbol, self._meaning(stage, symbol)) for symbol in ca.symvar(expression)]
        changed = [(theirs, ours) for theirs, ours in pairs if ours is not None]
        if not changed:
            return expression
        return ca.substitute([expression], *map(list, zip(*changed, strict=True)))[0]

    def phase(self, stage: Any) -> Phase:
        if stage not in self.phases:
            raise ProblemError(
                "This stage has no states, so nothing in it varies with time. Take the stage that "
                "has: stage.subject_to(...), sol(stage).sample(...)."
            )
        return self.phases[stage]

    def refresh(self) -> None:
        """Takes over the values and guesses as they are now."""
        for stage in self.stages:
            for symbol in stage.parameters[""]:
                if symbol not in stage._param_vals:
                    raise ProblemError(f"The parameter {symbol} needs a value: use ocp.set_value.")
                self.problem.set_value(self(stage, symbol), stage._param_vals[symbol])
            for symbol, guess in reversed(list(stage._initial.items())):
                self._guess(stage, symbol, guess)

    def _guess(self, stage: Any, symbol: ca.MX, guess: Any) -> None:
        if is_symbolic(guess):
            guess = self(stage, guess)
            guess = guess if ca.symvar(guess) else ca.evalf(guess)
        if hash(symbol) in self._ours[stage]:
            self.problem.set_initial(self(stage, symbol), guess)
        else:
            self.phase(stage).set_initial(symbol, guess)

    def _declare(self, stage: Any) -> None:
        ours = self._ours[stage]
        for symbol in stage.parameters[""]:
            ours[hash(symbol)] = ca.MX.sym(symbol.name(), symbol.sparsity())
            self.problem.parameter(ours[hash(symbol)], 0)
        for symbol in stage.variables[""]:
            ours[hash(symbol)] = ca.MX.sym(symbol.name(), symbol.sparsity())
            self.problem.variable(ours[hash(symbol)])
        for symbol, time, name in ((stage.t0, stage._t0, "t0"), (stage.T, stage._T, "T")):
            if isinstance(time, FreeTime):
                ours[hash(symbol)] = ca.MX.sym(name)
                self.problem.variable(ours[hash(symbol)], guess=time.T_init)

    def _add_phase(self, stage: Any, name: str) -> None:
        states = [*stage.states, *stage.qstates]
        for state in states:
            if state not in stage._state_der:
                raise ProblemError(f"The state {state} needs a rate: use ocp.set_der.")
        rates = [ca.MX.zeros(state.shape) + stage._state_der[state] for state in states]
        dae = {"x": ca.veccat(*states), "t": stage.t, "ode": self(stage, ca.veccat(*rates))}
        if stage.nu:
            dae["u"] = stage.u
        if stage.nz or stage._alg:
            dae |= {"z": stage.z, "alg": self(stage, ca.veccat(*stage._alg))}
        t0, duration = (self(stage, time) for time in (stage.t0, stage.T))
        t0, duration = (
            time if ca.symvar(time) else float(ca.evalf(time)) for time in (t0, duration)
        )
        phase = self.phases[stage] = self.problem.phase(dae, t0=t0, duration=duration, name=name)
        for state in stage.qstates:
            self.problem.subject_to(phase.at_t0(state) == 0)
        for symbol in [*states, *stage.controls, *stage.algebraics]:
            if ((scale := np.abs(ca.DM(stage._scale[symbol]).full())) != 1).any():
                phase.set_nominal(symbol, scale)
        if stage._method.hold and stage.nu:
            phase.hold(stage.u, stage._method.N)

    def _meaning(self, stage: Any, symbol: ca.MX) -> Any:
        """None for a symbol that stays as it is."""
        for owner in (stage, *self.stages):
            ours = self._ours[owner]
            if hash(symbol) not in ours and symbol in owner._placeholders:
                kind, expression, _, _ = owner._placeholders[symbol]
                if kind == "t":
                    return None
                ours[hash(symbol)] = self._placeholder(owner, kind, expression)
            if hash(symbol) in ours:
                return ours[hash(symbol)]
        return None

    def _placeholder(self, stage: Any, kind: str, expression: Any) -> Any:
        if kind in PLACEHOLDERS:
            refuse(PLACEHOLDERS[kind])
        if kind in ("t0", "T"):
            return self(stage, stage._t0 if kind == "t0" else stage._T)
        # rockit's at_t0, at_tf and integral have the names that ours have.
        return getattr(self.phase(stage), kind)(self(stage, expression))
