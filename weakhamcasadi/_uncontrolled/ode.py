"""Differential equations as the user states them, checked and lowered to SX."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from .._errors import ProblemError
from .._kernels import column
from .._problem.expressions import Lowering, brief, keys, number, symbols_in


class Ode:
    """x' = rates(x, p, t) from t0 to tf, where p are unknown constants."""

    def __init__(self, dae: Mapping[str, Any], t0: Any, tf: Any, lower: Lowering) -> None:
        self.lower = lower
        self.t0, self.tf = number(t0, "t0"), number(tf, "tf")
        if not self.tf > self.t0:
            raise ProblemError(f"tf must be after t0, but they are {self.tf:g} and {self.t0:g}.")
        self.duration = self.tf - self.t0
        self.x, self.p = (lower.symbols(dae.get(key, []), repr(key)) for key in ("x", "p"))
        self.t = lower.symbols(dae["t"], "'t'") if "t" in dae else ca.SX.sym("t")
        self.rates = lower.column(dae["ode"], "'ode'")
        self.nx: int = self.x.numel()
        if not self.nx or self.rates.numel() != self.nx:
            raise ProblemError(f"'ode' has {self.rates.numel()} entries, but 'x' has {self.nx}.")
        if self.t.numel() != 1:
            raise ProblemError("'t' must be one symbol.")
        self.inputs = lower.symbols(column([self.x, self.p, self.t]), "The model")
        check_symbols(self.rates, self.inputs, "The model")
        self.function = ca.Function("rates", [self.inputs], [self.rates])


def check_keys(given: Any, needed: tuple[str, ...], optional: tuple[str, ...]) -> None:
    if not isinstance(given, Mapping) or not set(needed) <= set(given) <= {*needed, *optional}:
        found = list(given) if isinstance(given, Mapping) else given
        raise ProblemError(
            f"The model must be a dict with the keys {needed}, and may have {optional}. "
            f"It is {brief(found)}."
        )


def check_symbols(expression: ca.SX, allowed: ca.SX, what: str) -> None:
    known = set(keys(allowed))
    for key, symbol in symbols_in(expression).items():
        if key not in known:
            raise ProblemError(
                f"{what} uses the undeclared symbol {symbol.name()!r}. List time under 't', and "
                "put numbers in the place of data."
            )
