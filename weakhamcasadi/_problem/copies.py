"""Copies of a statement that a rewriting may change. They share its symbols."""

from typing import Any, TypeVar

import casadi as ca

from .._kernels import column
from .expressions import keys, names
from .phase import Phase
from .relations import Constraint, Row
from .statement import Statement
from .vocabulary import Sample

_Part = TypeVar("_Part")


def shallow(part: _Part, **changes: Any) -> _Part:
    """With lists and dicts of its own. `copy.copy` would pickle it, and so make new symbols."""
    twin = object.__new__(type(part))
    state: Any = part.__getstate__()
    for name, value in state.items():
        vars(twin)[name] = value.copy() if type(value) in (list, dict) else value
    vars(twin).update(changes)
    return twin


def copied(statement: Statement) -> Statement:
    """Its solutions read the original's expressions, also those that are made later."""
    twin = shallow(statement)
    twin._phases = [shallow(p, _owner=twin, _samples=p._samples) for p in statement._phases]
    return twin


def with_rows(constraint: Constraint, rows: list[Row]) -> Constraint:
    """It equals the user's handle."""
    return shallow(constraint, _rows=rows)


def replace_controls(phase: Phase, controls: ca.SX) -> None:
    """In a copy that has a vocabulary of its own. What was said of the other variables stays."""
    before = keys(phase._variables)
    phase._u, phase._variables = controls, column([phase._x, phase._quad, controls, phase._z])
    phase._with_time, phase._names = column([phase._variables, phase._t]), names(phase._variables)
    phase._index = {key: k for k, key in enumerate(keys(phase._variables))}
    phase._declared = phase._declared._replace(
        u=controls, variables=phase._variables, with_time=phase._with_time
    )
    moved = {j: phase._index[key] for j, key in enumerate(before) if key in phase._index}
    phase._guesses = {moved[j]: guess for j, guess in phase._guesses.items() if j in moved}
    phase._nominals = {moved[j]: size for j, size in phase._nominals.items() if j in moved}
    samples, phase._samples, phase._arcs = phase._samples, {}, None
    for when, old in samples.items():
        new = phase._sample(when)
        for j, k in moved.items():
            new[k] = old[j]
            phase._owner._vocabulary.register(old[j], Sample(phase.name, when, k))
