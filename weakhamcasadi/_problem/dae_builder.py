"""A model with what it says about its variables. Only a DaeBuilder says anything."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._errors import ProblemError
from .dae_functions import as_dict
from .expressions import Lowering, brief, entries, keys, numbers
from .phase import Phase
from .relations import bounded
from .statement import Statement

_REALS = ("Float64", "Float32", "Real")


@dataclass(frozen=True, eq=False)
class Source:
    dae: dict[str, Any]
    # Dependent variables, each with its expression.
    definitions: list[tuple[ca.MX, ca.MX]] = field(default_factory=list)
    parameters: list[tuple[ca.MX, Floats]] = field(default_factory=list)
    bounds: list[Any] = field(default_factory=list)
    # Expressions that are zero at the start.
    initial: list[ca.MX] = field(default_factory=list)
    guesses: list[tuple[ca.MX, Floats]] = field(default_factory=list)
    nominals: list[tuple[ca.MX, Floats]] = field(default_factory=list)

    @classmethod
    def of(cls, model: Any) -> "Source":
        return _of_builder(model) if isinstance(model, ca.DaeBuilder) else cls(as_dict(model))

    def define(self, lower: Lowering) -> None:
        """From now on, each dependent variable stands for its expression."""
        for symbol, expression in self.definitions:
            lower.twins[hash(symbol)] = symbol, lower(expression, symbol.name())

    def annotate(self, statement: Statement, phase: Phase, follows: bool) -> None:
        """A phase that follows another starts from that one's states, not from the model's."""
        self.define(statement._lower)
        for symbol, value in self.parameters:
            if statement._values.keys().isdisjoint(keys(statement._lower(symbol, ""))):
                statement.parameter(symbol, value)
        for relation in self.bounds:
            phase.subject_to(relation)
        for gap in [] if follows else self.initial:
            statement.subject_to(bounded(0, phase.at_t0(gap), 0))
        for symbol, value in self.guesses:
            phase.set_initial(symbol, value)
        for symbol, value in self.nominals:
            phase.set_nominal(symbol, value)


def _of_builder(builder: ca.DaeBuilder) -> Source:
    what = f"The DaeBuilder {builder.name()!r}"
    if builder.nzero():
        raise ProblemError(f"{what} has events. State each stretch between them as a phase.")
    if not builder.nx():
        raise ProblemError(f"{what} has no state. Give one an equation: dae.eq(dae.der(x), ...).")
    try:
        # A quadrature is a state like any other, so that dae.var names it in every phase.
        rates, residuals = builder.ode() + builder.quad(), builder.alg()
        dependent, definitions = builder.d() + builder.w(), builder.ddef() + builder.wdef()
    except RuntimeError:
        raise ProblemError(
            f"{what} has a variable without an equation. An FMU has none that can be "
            "differentiated twice, so it cannot be used."
        ) from None

    def symbols(names: list[str]) -> list[ca.MX]:
        return [builder.var(name) for name in names]

    _check_real(builder, what)
    _check_limits(builder, what)
    defined = symbols(dependent)
    definitions = _resolved(defined, definitions, what)
    states = builder.x() + builder.q()
    groups = {"x": states, "u": builder.u(), "z": builder.z(), "p": builder.p()}
    dae = {key: ca.veccat(*symbols(names)) for key, names in groups.items() if names}
    for key, rows in (("ode", rates), ("alg", residuals)):
        if rows:
            dae[key] = ca.veccat(*ca.substitute(rows, defined, definitions))
    if builder.has_t():
        dae["t"] = builder.time()

    source = Source(dae, list(zip(defined, definitions, strict=True)))
    equated = dict(zip(map(str, builder.init_lhs()), builder.init_rhs(), strict=True))
    if builder.has_t():
        name = builder.time().name()
        if (
            np.isfinite([builder.min(name), builder.max(name)]).any()
            or _start(builder, name, what)[0]
        ):
            raise ProblemError(
                f"{what} gives its time {name!r} a start or limits. Give those to the phase, as "
                "t0 and tf."
            )
    for name in builder.p() + builder.c():
        source.parameters.append((builder.var(name), _value(builder, name, equated, what)))
    for name in states + builder.u() + builder.z() + builder.w():
        symbol, start = builder.var(name), _start(builder, name, what)
        # One number each, for all the entries of a vector.
        lower, upper, nominal = builder.min(name), builder.max(name), builder.nominal(name)
        if np.isfinite([lower, upper]).any():
            source.bounds.append(bounded(lower, ca.vec(symbol), upper))
        if name in equated:
            source.initial.append(symbol - equated[name])
        elif name in states and builder.initial(name) != "approx":
            source.initial.append(ca.vec(symbol) - start)
        elif name not in states and builder.initial(name) == "exact":
            raise ProblemError(
                f"{what} calls the start of {name!r} exact, but only a state has an initial "
                "condition. Call it approx, which makes it a guess."
            )
        # Zero and one are what a DaeBuilder holds when it has been told nothing.
        if name not in dependent and start.any():
            source.guesses.append((symbol, start))
        if name not in dependent and nominal != 1:
            source.nominals.append((symbol, np.full(symbol.numel(), abs(nominal))))
    return source


def _check_real(builder: ca.DaeBuilder, what: str) -> None:
    """Whatever is optimized takes any real value, at any time."""
    for name in builder.x() + builder.q() + builder.u() + builder.z():
        if (kind := builder.type(name)) not in _REALS:
            raise ProblemError(
                f"{what} gives {name!r} the type {kind}, but it would take any real value. "
                "Declare it as Float64, and state its choices on the phase."
            )
        if builder.variability(name) == "discrete":
            raise ProblemError(
                f"{what} calls {name!r} discrete, but does not say when it may change. Declare it "
                "as continuous, and give the times to phase.hold."
            )


def _check_limits(builder: ca.DaeBuilder, what: str) -> None:
    """`eliminate` keeps a variable's limits, but no longer shows the expression that they bound."""
    for name in builder.all():
        limits = numbers(
            [builder.min(name), builder.max(name)], f"The limits of {name!r}", infinite=True
        )
        if np.isfinite(limits).any() and builder.category(name) not in tuple("txzuqpcw"):
            raise ProblemError(
                f"{what} has limits on {name!r}, which is eliminated or a dependent parameter. "
                "Keep it as a variable, or give the limits to subject_to instead."
            )


def _start(builder: ca.DaeBuilder, name: str, what: str) -> Floats:
    """`set` changes the value and `set_start` the start. Nothing tells which came last."""
    start, value = (np.array(builder.attribute(kind, [name])) for kind in ("start", "value"))
    if not (np.isnan(value) | (value == start)).all():
        raise ProblemError(
            f"{what} gives {name!r} the start {brief(start.tolist())} but the value "
            f"{brief(value.tolist())}. Make them agree, with dae.set_start and dae.set."
        )
    return start


def _value(builder: ca.DaeBuilder, name: str, equated: dict[str, ca.MX], what: str) -> Floats:
    """Of a parameter or a constant."""
    if name in equated and ca.symvar(equated[name]):
        raise ProblemError(
            f"{what} initializes the parameter {name!r} by {brief(equated[name])}, which would not "
            "follow set_value. Use that expression in its place."
        )
    given = equated[name] if name in equated else _start(builder, name, what)
    value = entries(given, builder.var(name).shape, f"The value of {name!r}")
    if builder.type(name) not in _REALS and (value != np.rint(value)).any():
        raise ProblemError(
            f"{what} gives {name!r} the type {builder.type(name)} but the value "
            f"{brief(value.tolist())}."
        )
    lower, upper = builder.min(name), builder.max(name)
    if (value < lower).any() or (value > upper).any():
        raise ProblemError(
            f"{what} gives {name!r} the value {brief(value.tolist())}, outside its own limits, "
            f"{lower:g} to {upper:g}."
        )
    return value


def _resolved(symbols: list[ca.MX], definitions: list[ca.MX], what: str) -> list[ca.MX]:
    """The definitions, free of each other."""
    for _ in symbols:
        if not ca.depends_on(ca.veccat(*definitions), ca.veccat(*symbols)):
            return definitions
        definitions = ca.substitute(definitions, symbols, definitions)
    if symbols:
        raise ProblemError(f"{what} defines a variable by itself. Make it algebraic: 0 = ...")
    return definitions
