"""What changes from one sample to the next, checked before anything is solved."""

from collections.abc import Iterator, Sized
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._api import Problem, restored
from .._arrays import Floats
from .._errors import ProblemError
from .._problem.access import lowering_of, optimized_constants, parameters_of, phases_of
from .._problem.expressions import brief, in_order, is_symbolic, keys, named, names, numbers
from .._problem.labels import in_order_of, is_labelled
from .._problem.limits import MOST_SWEEP_SAMPLES, check_size
from .._problem.phase import declared


class Target(NamedTuple):
    """Symbols that each sample gives a value, or a guess, to. `phase` is that of a trajectory."""

    name: str
    symbols: ca.SX
    is_guess: bool = False
    phase: int | None = None

    def assign(self, problem: Problem, value: Floats) -> None:
        if self.phase is not None:
            phases_of(problem)[self.phase].set_initial(self.symbols, value)
        else:
            if value.size == self.symbols.numel() and self.symbols.is_column():
                value = value.ravel(order="F")  # a name stands for a matrix's entries, by columns
            (problem.set_initial if self.is_guess else problem.set_value)(self.symbols, value)


def samples(problem: Problem, parameters: Any, guesses: Any) -> list[tuple[Target, Floats]]:
    """Each target with its values, whose first axis runs over the samples."""
    given = [
        ([_parameter(problem, key)], values) for key, values in _items(parameters, "parameters")
    ]
    given += [(_guessed(problem, key), values) for key, values in _items(guesses, "guesses")]
    indexed = next((values for _, values in given if is_labelled(values)), None)
    found = [
        (target, _sampled(target, in_order_of(indexed, values, "The samples")))
        for targets, values in given
        for target in targets
    ]
    counts = {target.name: len(values) for target, values in found}
    if not found or not all(counts.values()):
        raise ProblemError("A sweep needs parameters or guesses, with at least one sample.")
    if len({len(values) for _, values in found}) > 1:
        raise ProblemError(f"Each name needs the same number of samples, but they have {counts}.")
    with restored(problem):
        for target, values in found:
            target.assign(problem, values[0])
    return found


def _items(given: Any, what: str) -> Iterator[tuple[Any, Any]]:
    if given is None:
        return
    if not hasattr(given, "items") or np.ndim(given) == 1:
        raise ProblemError(
            f"{what} must be a dict or a DataFrame from names to samples, not {brief(given)}."
        )
    yield from given.items()


def _sampled(target: Target, values: Any) -> Floats:
    what = f"The samples of {target.name!r}"
    if isinstance(values, Sized) and getattr(values, "shape", None) != ():
        check_size(len(values), MOST_SWEEP_SAMPLES, "samples in a sweep")
    if is_labelled(values) and values.ndim == 2:
        values = in_order(target.symbols, values.reset_index(drop=True).T, what).T
    array = numbers(values, what)
    if not array.ndim:
        raise ProblemError(f"{target.name!r} needs a list of samples, not the one number {array}.")
    return array


def _among(problem: Problem, key: Any, pool: ca.SX) -> ca.SX | None:
    if isinstance(key, str):
        return named(key, pool)
    symbols = lowering_of(problem).symbols(key, "A key of a sweep") if is_symbolic(key) else None
    return symbols if symbols is not None and set(keys(symbols)) <= set(keys(pool)) else None


def _parameter(problem: Problem, key: Any) -> Target:
    pool = parameters_of(problem)
    if (symbols := _among(problem, key, pool)) is None:
        raise ProblemError(f"{brief(key)} is not a parameter. There are {names(pool)}.")
    return Target(str(key), symbols)


def _guessed(problem: Problem, key: Any) -> list[Target]:
    pools: dict[int | None, ca.SX] = {
        k: declared(phase).variables for k, phase in enumerate(phases_of(problem))
    }
    pools[None] = optimized_constants(problem)
    found = {phase: _among(problem, key, pool) for phase, pool in pools.items()}
    targets = [
        Target(f"guess {key}", symbols, True, k)
        for k, symbols in found.items()
        if symbols is not None
    ]
    if not targets:
        known = sorted({name for pool in pools.values() for name in names(pool)})
        raise ProblemError(f"{brief(key)} is nothing that can be guessed. Those are {known}.")
    return targets
