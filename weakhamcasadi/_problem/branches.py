"""Finds the kinks and steps of a model, and gives each a flag that can hold it on one side."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Mask
from .._kernels import column
from .expressions import brief, keys, symbols_in

_BRANCHING = {
    ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL,
}  # fmt: skip
_UNFLAGGED = {ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_COPYSIGN}


@dataclass(frozen=True)
class Branches:
    """The branch points of a phase, each after those that it depends on.

    With `forced` 0 the model takes each branch by itself, and `taken` says which. With 1 it takes
    the branch in `flags`, whatever the switching function says. A flag is the truth of
    switching < 0 or, where `counts` is set, the floor of the switching function.
    """

    forced: ca.SX
    flags: ca.SX
    taken: ca.SX
    switching: ca.SX
    counts: Mask
    by_time_alone: Mask
    # Kinks that no flag can hold: those that depend on a control, fmod and the like.
    rough: bool

    def __len__(self) -> int:
        return len(self.counts)


class Kink(NamedTuple):
    """max(first, second) of a control, and the symbol that can stand for it."""

    symbol: ca.SX
    first: ca.SX
    second: ca.SX


class _Rewriter:
    def __init__(self, t: ca.SX, controls: ca.SX, relax: bool) -> None:
        self.relax = relax
        self.kinks: dict[tuple[int, ...], Kink] = {}
        self.forced = ca.SX.sym("forced")
        self.flags: list[ca.SX] = []
        self.taken: list[ca.SX] = []
        self.switching: list[ca.SX] = []
        self.counts: list[bool] = []
        self.by_time_alone: list[bool] = []
        self.rough = False
        # Kept so that no address in a key of `kinks` is reused.
        self._terms: list[ca.SX] = []
        self._time, self._controls = t.element_hash(), set(keys(controls))
        self._own = {self.forced.element_hash()}

    def branches(self) -> Branches:
        flags, taken, switching = map(column, (self.flags, self.taken, self.switching))
        counts, timed = (np.array(mask, dtype=bool) for mask in (self.counts, self.by_time_alone))
        return Branches(self.forced, flags, taken, switching, counts, timed, self.rough)

    def _kink(self, operation: int, terms: list[ca.SX]) -> ca.SX:
        key = (operation, *(term.element_hash() for term in terms))
        if key not in self.kinks:
            build = ca.SX.binary if len(terms) == 2 else ca.SX.unary
            a, b = terms[0], terms[-1]
            pair = {ca.OP_FABS: (a, -a), ca.OP_FMAX: (a, b), ca.OP_FMIN: (-a, -b)}[operation]
            name = ("-" if operation == ca.OP_FMIN else "") + brief(build(operation, *terms))
            self.kinks[key] = Kink(ca.SX.sym(name), *pair)
            self._controls.add(self.kinks[key].symbol.element_hash())
            self._terms += terms
        return self.kinks[key].symbol

    def rewritten(self, operation: int, terms: list[ca.SX], moving: set[int]) -> ca.SX | None:
        """The operation through flags, or None where it stays as it is."""
        used = set(symbols_in(column(terms)))
        if used & self._controls and operation in (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN):
            symbol = self._kink(operation, terms)
            if self.relax:
                return -symbol if operation == ca.OP_FMIN else symbol
        if used & self._controls or (operation in _UNFLAGGED and used & moving):
            self.rough = True
            return None
        if not used & moving:
            return None
        timed = used - self._own == {self._time}
        a, b = terms[0], terms[-1]

        def flag(natural: ca.SX, switching: ca.SX, counts: bool = False) -> ca.SX:
            symbol = ca.SX.sym("flag")
            self._own.add(symbol.element_hash())
            self.flags.append(symbol)
            self.taken.append(ca.if_else(self.forced, symbol, natural))
            self.switching.append(switching)
            self.counts.append(counts)
            self.by_time_alone.append(timed)
            return self.taken[-1]

        match operation:
            case ca.OP_LT | ca.OP_LE:
                return flag(ca.SX.binary(operation, a, b), a - b)
            case ca.OP_FMIN:
                return ca.if_else(flag(a <= b, a - b), a, b)
            case ca.OP_FMAX:
                return ca.if_else(flag(a < b, a - b), b, a)
            case ca.OP_FABS:
                return ca.if_else(flag(a < 0, a), -a, a)
            case ca.OP_SIGN:
                return flag(-a < 0, -a) - flag(a < 0, a)
            case ca.OP_FLOOR:
                return flag(ca.floor(a), a, counts=True)
        return -flag(ca.floor(-a), -a, counts=True)


def flagged(
    outputs: ca.SX, x: ca.SX, controls: ca.SX, t: ca.SX, *, relax: bool = False
) -> tuple[ca.SX, Branches, list[Kink]]:
    """The outputs with each branch on states and time taken through a flag.

    Kinks in controls are listed and, with `relax`, replaced by their symbols.
    """
    rewriter = _Rewriter(t, controls, relax)
    inputs = ca.symvar(outputs)
    graph = ca.Function("graph", [column(inputs)], [outputs])
    operations = [graph.instruction_id(k) for k in range(graph.n_instructions())]
    if (_BRANCHING | _UNFLAGGED).isdisjoint(operations):
        return outputs, rewriter.branches(), []

    moving, nodes = {*keys(x), t.element_hash()}, graph.instructions_sx()
    work: dict[int, ca.SX] = {}
    results = outputs.nonzeros()
    for k, operation in enumerate(operations):
        sources, targets = graph.instruction_input(k), graph.instruction_output(k)
        if operation == ca.OP_INPUT:
            work[targets[0]] = inputs[sources[1]]
            continue
        terms = [work[source] for source in sources]
        if operation == ca.OP_OUTPUT:
            results[targets[1]] = terms[0]
        elif operation == ca.OP_CONST:
            work[targets[0]] = ca.SX(graph.instruction_constant(k))
        elif operation == ca.OP_CALL:
            called = _called(nodes[k].which_function(), terms)
            work |= {target: called[j] for j, target in enumerate(targets) if target >= 0}
        else:
            special = operation in _BRANCHING or operation in _UNFLAGGED
            result = rewriter.rewritten(operation, terms, moving) if special else None
            if result is None:
                build = ca.SX.binary if len(terms) == 2 else ca.SX.unary
                result = build(operation, *terms)
            work[targets[0]] = result
    return column(results), rewriter.branches(), list(rewriter.kinks.values())


def _called(function: ca.Function, terms: list[ca.SX]) -> list[ca.SX]:
    """The nonzeros of all outputs, from the nonzeros of all inputs."""
    arguments = []
    for k in range(function.n_in()):
        count = function.nnz_in(k)
        arguments.append(ca.SX(function.sparsity_in(k), column(terms[:count])))
        terms = terms[count:]
    return [entry for output in function.call(arguments) for entry in output.nonzeros()]
