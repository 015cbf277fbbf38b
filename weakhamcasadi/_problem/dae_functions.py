"""A Function, a callable or a struct, brought to the dict that a phase is made from."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._errors import ProblemError
from .expressions import brief, is_symbolic
from .limits import MOST_SYMBOLS, check_size

_INPUTS, _OUTPUTS = ("x", "u", "z", "t", "p"), ("ode", "alg", "quad")
_DAE_KEYS = _INPUTS + _OUTPUTS
_OWN_CALL = "call it on your own symbols and pass the result: {'x': x, 'u': u, 'ode': f(...)}"


def as_dict(model: Any) -> dict[str, Any]:
    """With CasADi's integrator keys, and SX or MX under each."""
    if isinstance(model, ca.Function):
        return _of_function(model)
    if callable(model) and not isinstance(model, Mapping):
        raise ProblemError(
            "A callable does not tell its sizes. Give them, or your symbols, beside it: "
            "{'x': 2, 'u': 1, 'ode': f}."
        )
    if not isinstance(model, Mapping):
        raise ProblemError(
            "A phase needs a Function, a DaeBuilder or a dict with the keys 'x' and 'ode', "
            f"not {brief(model)}."
        )
    dae = {key: _plain(value) for key, value in model.items()}
    if "x" in dae and callable(dae.get("ode")) and not is_symbolic(dae["ode"]):
        kind = ca.MX if any(isinstance(value, ca.MX) for value in dae.values()) else ca.SX
        dae |= {key: _symbol(kind, key, dae[key]) for key in _INPUTS if key in dae}
        found = _called(dae.pop("ode"), dae)
        for key in found.keys() & dae.keys():
            raise ProblemError(f"The model returns {key!r}, which its dict gives too.")
        dae |= found
    x, ode = dae.get("x"), dae.get("ode")
    matrices = [given.shape for given in (x, ode) if is_symbolic(given) and not given.is_vector()]  # type: ignore[union-attr]
    if len(set(matrices)) > 1:
        raise ProblemError(f"'x' has shape {matrices[0]}, but 'ode' has shape {matrices[1]}.")
    return dae


def check_keys(dae: Any, name: str) -> None:
    if not isinstance(dae, Mapping):
        raise ProblemError(f"A phase needs a dict with the keys 'x' and 'ode', not {brief(dae)}.")
    for key in dae:
        if key not in _DAE_KEYS:
            raise ProblemError(f"Phase {name!r} has the unknown key {key!r}; use {_DAE_KEYS}.")
    for key in ("x", "ode"):
        if key not in dae:
            raise ProblemError(f"Phase {name!r} lacks the key {key!r}.")


def _plain(value: Any) -> Any:
    """A struct of casadi.tools as its column, and an array of expressions as a matrix."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return ca.blockcat(value.reshape(len(np.atleast_1d(value)), -1).tolist())
    return getattr(value, "cat", value)


def _symbol(kind: Any, key: str, given: Any) -> Any:
    if isinstance(given, int | np.integer) and given >= 0:
        check_size(int(given), MOST_SYMBOLS, f"entries in {key!r}")
        return kind.sym(key, int(given))
    if isinstance(given, list | tuple) and all(map(is_symbolic, given)):
        return ca.veccat(*given)
    if not is_symbolic(given):
        raise ProblemError(f"{key!r} must be symbols or their number, not {brief(given)}.")
    return given


def _of_function(function: ca.Function) -> dict[str, Any]:
    """On the symbols that the Function was made from, where it still has them."""
    if function.is_null() or not function.n_in():
        raise ProblemError("The model is a Function without inputs, but needs the states.")
    symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    roles = _roles(function.name_in(), ("x", "u"), f"The Function {function.name()!r}")
    dae = {role: symbol for role, symbol in zip(roles, symbols, strict=True) if symbol.numel()}
    return dae | _called(function, dict(zip(roles, symbols, strict=True)))


def _roles(names: list[str], in_order: tuple[str, ...], what: str) -> list[str]:
    """What each input is: as it is named, or else by its place."""
    if set(names) <= set(_INPUTS) and "x" in names:
        return names
    misplaced = any(
        name in _INPUTS and name != role for name, role in zip(names, in_order, strict=False)
    )
    if len(names) > len(in_order) or misplaced:
        raise ProblemError(
            f"{what} has the inputs {names}, whose meaning is not clear. Name each one of "
            f"{_INPUTS}, or {_OWN_CALL}."
        )
    return list(in_order[: len(names)])


def _called(model: Callable[..., Any], dae: dict[str, Any]) -> dict[str, Any]:
    """The model's outputs at the dict's symbols."""
    function = isinstance(model, ca.Function)
    names = model.name_in() if function else _parameters(model)  # type: ignore[attr-defined]
    in_order = tuple(key for key in ("x", "u") if key in dae)
    roles = list(in_order) if names is None else _roles(names, in_order, "The model")
    for role in roles:
        if role not in dae:
            raise ProblemError(f"The model takes {role!r}, which its dict lacks.")
    arguments = [dae[role] for role in roles]
    try:
        result = model.call(arguments) if function else model(*arguments)  # type: ignore[attr-defined]
    except (RuntimeError, TypeError, NotImplementedError) as error:
        raise ProblemError(
            f"The model cannot be called on CasADi symbols {roles} of shapes "
            f"{[given.shape for given in arguments]}. It must use CasADi's sin, if_else and the "
            f"like in place of math's and of `if`. It raised: {str(error).splitlines()[-1]}"
        ) from error
    if function:
        return _named(model.name_out(), result, dae)  # type: ignore[attr-defined]
    if isinstance(result, Mapping):
        return {key: _plain(value) for key, value in result.items()}
    if not isinstance(result, list | tuple):
        return {"ode": _plain(result)}
    parts = [_plain(part) for part in result]
    if sum(map(_count, parts)) == dae["x"].numel():
        return {"ode": parts}
    return _named([""] * len(parts), parts, dae)


def _parameters(model: Callable[..., Any]) -> list[str] | None:
    """The names of those that need an argument or have a role, or None if there is no telling."""
    try:
        parameters = inspect.signature(model).parameters.values()
    except ValueError:
        return None
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return None
    positional = (
        parameter for parameter in parameters if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
    )
    return [
        parameter.name
        for parameter in positional
        if parameter.default is parameter.empty or parameter.name == "u"
    ]


def _count(part: Any) -> int:
    if isinstance(part, list | tuple):
        return sum(map(_count, part))
    return int(part.numel() if hasattr(part, "numel") else np.size(part))


def _named(names: list[str], outputs: list[Any], dae: dict[str, Any]) -> dict[str, Any]:
    """Outputs are known by their names, or else come as ode, alg if there is a z, and quad."""
    filled = [(name, output) for name, output in zip(names, outputs, strict=True) if _count(output)]
    if all(name in _OUTPUTS for name, _ in filled):
        return dict(filled)
    roles = _OUTPUTS if "z" in dae and dae["z"].numel() else ("ode", "quad")
    pairs = list(zip(roles, filled, strict=False))
    if len(filled) > len(roles) or any(
        name in _OUTPUTS and name != role for role, (name, _) in pairs
    ):
        raise ProblemError(
            f"The model has outputs of sizes {[_count(output) for output in outputs]} for "
            f"{dae['x'].numel()} states. Return {roles} in that order, or {_OWN_CALL}."
        )
    return {role: output for role, (_, output) in pairs}
