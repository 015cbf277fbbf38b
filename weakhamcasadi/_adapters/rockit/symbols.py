"""What each of rockit's symbols stands for in our Problem, at all times or on a node."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ..._api import Problem
from ..._errors import ProblemError
from ..._problem.expressions import is_symbolic
from ..._problem.phase import Phase
from ..._problem.relations import bounded
from .grid import SUMS, Timing, has_free_grid, is_functional, on_grid, shifts
from .refusals import refuse


class Symbols:
    """Stages made from one template share rockit's symbols, so every parameter, variable and time
    gets a symbol of ours for each stage.
    """

    def __init__(self, ocp: Any) -> None:
        self.problem = Problem()
        # From then on expressions are only read, as even a control that is not held can be.
        self.is_stated = False
        self.stages = list(ocp.iter_stages(include_self=True))
        self.phases: dict[Any, Phase] = {}
        self.timings: dict[Any, Timing] = {}
        # For each stage, by the address of one of rockit's symbols: ours.
        self.ours: dict[Any, dict[int, Any]] = {stage: {} for stage in self.stages}
        # Likewise, a column for each interval of a parameter on the grid, and for the last node.
        self.columns: dict[Any, dict[int, ca.MX]] = {stage: {} for stage in self.stages}
        # Likewise, what a variable on the grid is on the last node, if it has a value of its own.
        self.last_values: dict[Any, dict[int, ca.MX]] = {stage: {} for stage in self.stages}

    def __call__(self, stage: Any, expression: Any) -> ca.MX:
        """An expression of a stage, in our symbols."""
        expression = ca.MX(expression if is_symbolic(expression) else ca.DM(expression))
        pairs = [(symbol, self._meaning(stage, symbol)) for symbol in ca.symvar(expression)]
        changed = [(theirs, ours) for theirs, ours in pairs if ours is not None]
        if not changed:
            return expression
        return ca.substitute([expression], *map(list, zip(*changed, strict=True)))[0]

    def at_all_times(self, stage: Any, expression: ca.MX) -> ca.MX:
        """Likewise, for a path constraint or an integrand.

        Those take an end value or an integral only through a variable that is equated to it.
        """
        for symbol in () if self.is_stated else ca.symvar(expression):
            if any(is_functional(owner, symbol) for owner in self.stages):
                self.problem.variable(variable := ca.MX.sym(symbol.name(), *symbol.shape))
                self.problem.subject_to(bounded(0, self(stage, symbol) - variable, 0))
                expression = ca.substitute(expression, symbol, variable)
        return self(stage, expression)

    def phase(self, stage: Any) -> Phase:
        if stage not in self.phases:
            raise ProblemError(
                "This stage has no states, so nothing in it varies with time. Take the stage that "
                "has: stage.subject_to(...), sol(stage).sample(...)."
            )
        return self.phases[stage]

    def varies(self, stage: Any, expression: ca.MX) -> bool:
        """Whether it holds anything that changes with time."""
        signals = [stage.t, *stage.states, *stage.qstates, *stage.controls, *stage.algebraics]
        signals += on_grid(stage.parameters) + on_grid(stage.variables)
        signals += [*stage._offsets.keys(), *stage._inf_der.keys(), *stage._inf_inert.keys()]
        signals += [stage.DT, stage.DT_control] if has_free_grid(stage) else []
        return _uses(expression, signals)

    def has_last_node(self, stage: Any, expression: ca.MX) -> bool:
        """Whether it holds something that has a value of its own there."""
        return _uses(expression, [*stage.parameters["control+"], *stage.variables["control+"]])

    def at_nodes(
        self, stage: Any, expression: ca.MX, nodes: Sequence[int], steps: int = 1
    ) -> ca.MX:
        """Side by side, on these nodes of a grid with `steps` of them to a control interval."""
        symbols = ca.symvar(expression)
        if not symbols:
            return ca.repmat(expression, 1, len(nodes))
        values = [self._on_nodes(stage, symbol, nodes, steps) for symbol in symbols]
        return ca.Function("nodes", symbols, [expression]).map(len(nodes))(*values)

    def _on_nodes(self, stage: Any, symbol: ca.MX, nodes: Sequence[int], steps: int) -> ca.MX:
        last = stage._method.N * steps
        if symbol in stage._offsets:
            inner, offset = stage._offsets[symbol]
            reached = [k + offset * steps for k in nodes]
            if min(reached) < 0 or max(reached) > last:
                raise ProblemError("ocp.next, ocp.prev or ocp.offset reaches beyond the grid.")
            return self.at_nodes(stage, ca.MX(inner), reached, steps)
        if not self.varies(stage, symbol):
            return self(stage, symbol)
        if (columns := self.columns[stage].get(hash(symbol))) is not None:
            values = columns[:, [min(k // steps, columns.size2() - 1) for k in nodes]]
        elif symbol in stage.controls and not (stage._method.hold or self.is_stated):
            refuse("a control on a node")
        else:
            times = self.timings[stage].nodes(last)[list(nodes)]
            values = self.phase(stage).at(times, self(stage, symbol))
            if nodes[-1] == last and hash(symbol) in self.last_values[stage]:
                values = ca.horzcat(values[:, :-1], ca.vec(self.last_values[stage][hash(symbol)]))
        return ca.reshape(values, symbol.size1(), -1)

    def _meaning(self, stage: Any, symbol: ca.MX) -> Any:
        """None for a symbol that stays as it is."""
        for owner in (stage, *self.stages):
            ours = self.ours[owner]
            if hash(symbol) not in ours and (found := self._derived(owner, symbol)) is not None:
                ours[hash(symbol)] = found
            if hash(symbol) in ours:
                return ours[hash(symbol)]
        return None

    def _derived(self, stage: Any, symbol: ca.MX) -> Any:
        if symbol in stage._placeholders:
            return self._placeholder(stage, *stage._placeholders[symbol][:2])
        if symbol in stage._offsets:
            refuse("a shifted signal")
        if symbol in stage._inf_inert:
            return self(stage, stage._inf_inert[symbol])
        if symbol in stage._inf_der:
            rate = self.phase(stage).der(self(stage, stage._inf_der[symbol]))
            return rate / self.timings[stage].rate
        if (columns := self.columns[stage].get(hash(symbol))) is not None:
            return ca.reshape(self.timings[stage].stepwise(columns, stage._method.N), symbol.shape)
        return None

    def _placeholder(self, stage: Any, kind: str, expression: Any) -> Any:
        if kind in ("t0", "T"):
            return self(stage, stage._t0 if kind == "t0" else stage._T)
        if kind == "t":
            return self.timings[stage].time if stage in self.timings else stage.t
        if not stage.nx:
            self.phase(stage)
        count = stage._method.N
        if kind in ("DT", "DT_control"):
            span = self.timings[stage].rate if has_free_grid(stage) else self(stage, stage.T)
            return span / (count * (stage._method.M if kind == "DT" else 1))
        expression = ca.MX(expression)
        if kind in SUMS:
            terms = ca.vec(expression) * (stage.DT_control if kind == "integral_control" else 1)
            values = self.at_nodes(stage, terms, range(count + SUMS[kind]))
            return ca.reshape(ca.sum2(values), expression.shape)
        if kind == "integral":
            integrand = self.timings[stage].rate * self.at_all_times(stage, expression)
            return self.phase(stage).integral(integrand)
        if _uses(expression, on_grid(stage.parameters) + on_grid(stage.variables)) or shifts(
            stage, expression
        ):
            return self.at_nodes(stage, expression, [0 if kind == "at_t0" else count])
        # rockit's at_t0 and at_tf have the names that ours have.
        return getattr(self.phase(stage), kind)(self(stage, expression))


def _uses(expression: ca.MX, symbols: list[ca.MX]) -> bool:
    return not set(map(hash, symbols)).isdisjoint(map(hash, ca.symvar(expression)))
