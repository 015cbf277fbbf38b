"""`ocp.value`, `ocp.sample` and `ocp.to_function`, for which rockit's own methods use an Opti.

Each value or sample is a new symbol. As a result of `to_function` it is read off the solution. As
an argument it gives a parameter its value, or an unknown its guess.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._arrays import Floats
from ..._errors import ProblemError
from ..._problem.access import lowering_of, optimized_constants, parameters_of
from ..._problem.expressions import brief, keys
from ..._realtime.function import solve_function
from ..._solution import Solution
from .translation import Translation


class Probe(NamedTuple):
    """`symbol` stands for an expression, side by side on the nodes if there are any."""

    symbol: ca.MX
    stage: Any
    expression: ca.MX
    nodes: range | None = None
    # Nodes to a control interval.
    steps: int = 1


class Probes:
    """Those of one Ocp, by the addresses of their symbols."""

    def __init__(self) -> None:
        self._probes: dict[int, Probe] = {}

    def value(self, stage: Any, expression: Any) -> ca.MX:
        """Symbol by symbol, so that a stack of parameters can still be an argument."""
        expression = ca.MX(expression)
        theirs = [s for s in ca.symvar(expression) if hash(s) not in self._probes]
        ours = [self._added(Probe(ca.MX.sym(s.name(), *s.shape), stage, s)) for s in theirs]
        return ca.substitute([expression], theirs, ours)[0]

    def sample(self, stage: Any, expression: Any, nodes: range, steps: int) -> ca.MX:
        expression = ca.MX(expression)
        symbol = ca.MX.sym("sample", expression.size1(), expression.size2() * len(nodes))
        return self._added(Probe(symbol, stage, expression, nodes, steps))

    def function(
        self,
        name: str,
        translation: Translation,
        solve: Callable[[Translation], Solution],
        arguments: list[ca.MX],
        results: list[ca.MX],
        *names_and_options: Any,
    ) -> ca.Function:
        """The translation is the Function's alone, so later changes of the Ocp do not reach it."""
        for argument in arguments:
            if not argument.is_valid_input():
                raise ProblemError(
                    "An argument of ocp.to_function is a whole result of ocp.value or ocp.sample, "
                    f"or a stack of them, not {brief(argument)}."
                )
        inputs, outputs = (self._in(expressions) for expressions in (arguments, results))
        call = _Call(translation, inputs)
        read = [_translated(translation, probe) for probe in outputs]

        @lru_cache(maxsize=1)
        def solved(*values: bytes) -> _SolvedCall:
            """An outer solver asks for values and slopes at one point several times."""
            call.assign([np.frombuffer(value) for value in values])
            return _SolvedCall(solve(translation), call)

        inner = solve_function(
            f"{name}_solve",
            lambda values: solved(*(value.tobytes(order="F") for value in values)),
            range(len(inputs)),
            read,
            ([probe.symbol.shape for probe in inputs], [probe.symbol.shape for probe in outputs]),
        )
        combined = ca.Function("results", [probe.symbol for probe in outputs], results)
        found = combined.call(inner.call([probe.symbol for probe in inputs]))
        return ca.Function(name, arguments, found, *names_and_options)

    def _added(self, probe: Probe) -> ca.MX:
        self._probes[hash(probe.symbol)] = probe
        return probe.symbol

    def _in(self, expressions: list[ca.MX]) -> list[Probe]:
        symbols = ca.symvar(ca.veccat(ca.MX(0, 1), *expressions))
        for symbol in symbols:
            if hash(symbol) not in self._probes:
                raise ProblemError(
                    f"ocp.to_function was given {symbol}. Pass it through ocp.value or ocp.sample."
                )
        return [self._probes[hash(symbol)] for symbol in symbols]


def _translated(translation: Translation, probe: Probe) -> ca.MX:
    if probe.nodes is not None:
        translation.phase(probe.stage)
        return translation.at_nodes(probe.stage, probe.expression, probe.nodes, probe.steps)
    if translation.varies(probe.stage, probe.expression):
        raise ProblemError(f"{probe.expression} varies with time. Use ocp.sample, not ocp.value.")
    return translation(probe.stage, probe.expression)


class _Call:
    """Where the entries of the arguments go. Each argument is taken by columns."""

    def __init__(self, translation: Translation, inputs: Sequence[Probe]) -> None:
        self._translation, problem = translation, translation.problem
        self._parameters = set(keys(parameters_of(problem)))
        self._optimized = set(keys(optimized_constants(problem)))
        self.sizes = [probe.symbol.numel() for probe in inputs]
        # For each argument: our parameters in it, each with its places among the entries.
        self.parameters: list[list[tuple[ca.MX, np.ndarray]]] = [[] for _ in inputs]
        self._variables: list[tuple[int, ca.MX]] = []
        # By stage and symbol: the argument, the places, and the share of the stage for each node.
        self._waypoints: dict[Any, list[tuple[int, np.ndarray, float]]] = defaultdict(list)
        self._signals: dict[int, ca.MX] = {}
        for k, probe in enumerate(inputs):
            if probe.nodes is None:
                self._add_constant(k, probe)
            else:
                self._add_samples(k, probe, probe.nodes)

    def assign(self, values: list[Floats]) -> None:
        problem = self._translation.problem
        for value, parameters in zip(values, self.parameters, strict=True):
            for symbol, places in parameters:
                problem.set_value(symbol, value[places])
        for k, symbol in self._variables:
            problem.set_initial(symbol, values[k])
        for (stage, key), waypoints in self._waypoints.items():
            given = {share: values[k][places] for k, places, share in waypoints}
            # The waypoints are stretched onto the phase, so they must reach its ends.
            given = {0.0: given[min(given)], 1.0: given[max(given)]} | given
            shares = sorted(given)
            guess = np.column_stack([given[share] for share in shares])
            self._translation.phase(stage).set_initial(ca.vec(self._signals[key]), guess, shares)

    def _add_constant(self, k: int, probe: Probe) -> None:
        ours = _translated(self._translation, probe)
        lowered = lowering_of(self._translation.problem)(ours, "An argument")
        if lowered.is_valid_input() and self._parameters.issuperset(keys(lowered)):
            self.parameters[k].append((ca.vec(ours), np.arange(ours.numel())))
        elif lowered.is_valid_input() and self._optimized.issuperset(keys(lowered)):
            self._variables.append((k, ca.vec(ours)))
        else:
            _refuse(probe)

    def _add_samples(self, k: int, probe: Probe, nodes: range) -> None:
        stage, expression = probe.stage, probe.expression
        if not expression.is_valid_input():
            _refuse(probe)
        places = np.arange(probe.symbol.numel()).reshape(len(nodes), -1)
        signals = [*stage.states, *stage.controls, *stage.algebraics]
        signals += [*stage.variables["control"], *stage.variables["control+"]]
        for symbol in expression.primitives():
            taken, places = np.hsplit(places, [symbol.numel()])
            columns = self._translation.columns[stage].get(hash(symbol))
            if columns is not None and probe.steps == 1 and len(nodes) <= columns.size2():
                given = columns[:, nodes.start : nodes.stop]
                self.parameters[k].append((ca.vec(given), taken.ravel()))
            elif hash(symbol) in map(hash, signals):
                self._signals[hash(symbol)], last = symbol, stage._method.N * probe.steps
                self._waypoints[stage, hash(symbol)] += [
                    (k, row, node / last) for row, node in zip(taken, nodes, strict=True)
                ]
            else:
                _refuse(probe)


def _refuse(probe: Probe) -> None:
    raise ProblemError(
        f"ocp.to_function cannot take {brief(probe.expression)} as an argument in this form. It "
        "takes values of parameters, variables and free times, samples of unknowns, and one sample "
        "of a parameter on the grid for each of its values."
    )


@dataclass(frozen=True)
class _SolvedCall:
    """A solution, with its slopes by the number of an argument. Those by a guess are zero."""

    solution: Solution
    call: _Call

    @property
    def objective(self) -> float:
        return self.solution.objective

    def value(self, expression: ca.MX) -> Floats:
        return self.solution.value(expression)

    def sensitivity(self, expression: ca.MX, parameter: int) -> Floats:
        slopes = np.zeros((expression.numel(), self.call.sizes[parameter]))
        for symbol, places in self.call.parameters[parameter]:
            found = self.solution.sensitivity(ca.vec(expression), symbol)
            slopes[:, places] = np.reshape(found, (len(slopes), -1))
        return slopes
