"""A solve as a CasADi Function, whose Jacobian is the solution's sensitivity."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import casadi as ca
import numpy as np

from .._arrays import Floats

# CasADi does not keep a Callback alive, and nothing tells when the last graph that calls one goes.
_ALIVE: list[ca.Callback] = []


class Differentiable(Protocol):
    @property
    def objective(self) -> float: ...

    def value(self, expression: Any) -> Floats: ...

    def sensitivity(self, expression: Any, parameter: Any) -> Floats: ...


class _Wrapped(ca.Callback):
    """Dense inputs and outputs of these shapes."""

    def __init__(
        self,
        name: str,
        inputs: list[tuple[int, int]],
        outputs: list[tuple[int, int]],
        evaluate: Callable[[list[Floats]], list[Any]],
        jacobian: "Callable[[str], _Wrapped] | None" = None,
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._evaluate, self._jacobian = evaluate, jacobian
        self.construct(name, {})
        _ALIVE.append(self)

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._inputs[k])

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._outputs[k])

    def eval(self, arguments: list[ca.DM]) -> list[ca.DM]:
        results = self._evaluate([argument.full() for argument in arguments])
        pairs = zip(results, self._outputs, strict=True)
        return [ca.DM(np.reshape(result, shape, order="F")) for result, shape in pairs]

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], _: Any) -> ca.Function:
        assert self._jacobian is not None
        blocks = self._jacobian(name + "_blocks")
        given = blocks.mx_in()
        unused = [ca.MX.sym("out", ca.Sparsity(*shape)) for shape in self._outputs]
        return ca.Function(name, given + unused, blocks.call(given), inputs, outputs)


def solve_function(
    name: str,
    solve: Callable[[list[Floats]], Differentiable],
    parameters: Sequence[Any],
    outputs: Sequence[Any],
    shapes: tuple[list[tuple[int, int]], list[tuple[int, int]]],
) -> ca.Function:
    """`shapes` are those of the parameters and the outputs. A string stands for the objective."""

    def values(given: list[Floats]) -> list[Any]:
        solution = solve(given)
        return [solution.objective if isinstance(e, str) else solution.value(e) for e in outputs]

    def slopes(given: list[Floats]) -> list[Any]:
        solution = solve(given)
        return [solution.sensitivity(e, p) for e in outputs for p in parameters]

    blocks = [(m * n, k * j) for m, n in shapes[1] for k, j in shapes[0]]
    return _Wrapped(name, *shapes, values, lambda label: _Wrapped(label, shapes[0], blocks, slopes))
