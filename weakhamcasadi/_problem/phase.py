"""A phase: one set of differential equations over one span of time."""

import uuid
from collections.abc import Mapping
from typing import Any, Protocol

import casadi as ca
import numpy as np

from .._errors import ProblemError
from .._kernels import column
from .._pickling import Portable
from .choices import Choice, stated_choices
from .dae_functions import check_keys
from .expressions import (
    brief,
    in_order,
    instants,
    is_symbolic,
    keys,
    names,
    number,
    symbols_in,
    values_for,
)
from .holds import Hold
from .limits import MOST_TIMES, check_size
from .model import Declared
from .relations import Constraint
from .snapshot import StatedArc, Waypoints
from .times import Time, time_rounding
from .vocabulary import Integral, MovingKnot, Peak, Sample, Vocabulary, When
from .waypoints import waypoints_of

# Comparing two graphs takes up to 2^depth steps.
_COMPARED_DEPTH = 10


class Owner(Protocol):
    """What a phase needs of the statement that it is part of."""

    _vocabulary: Vocabulary
    _phases: list["Phase"]

    def _changed(self) -> None: ...


class Phase(Portable):
    """One set of differential equations over one span of time. Made by `Problem.phase`.

    Methods that give a value return a CasADi expression, SX or MX as the model is. Each method
    raises `ProblemError` if an argument is wrong.
    """

    def __init__(
        self, owner: Owner, dae: Mapping[str, Any], name: str, start: Time, end: Time
    ) -> None:
        self._owner, self._name, self._start, self._end = owner, name, start, end
        self._lower = lower = owner._vocabulary.lower
        check_keys(dae, name)
        self._dae, x = dict(dae), dae["x"]
        self._kind = type(x[0] if isinstance(x, list | tuple) and x else x)
        self._x, self._u, self._z, self._p, t = (
            lower.symbols(dae[key], self._of(repr(key))) if key in dae else ca.SX(0, 1)
            for key in ("x", "u", "z", "p", "t")
        )
        self._ode, self._alg, self._quad_rate = (
            lower.column(dae[key], self._of(repr(key))) if key in dae else ca.SX(0, 1)
            for key in ("ode", "alg", "quad")
        )
        self._t = t if t.numel() else ca.SX.sym("t")
        self._check_sizes()
        self._quad = ca.SX.sym(f"{name}.quad", self._quad_rate.numel())
        self._variables = column([self._x, self._quad, self._u, self._z])
        self._with_time = lower.symbols([self._variables, self._t], self._of("'x', 'u', 'z', 't'"))
        self._declared = Declared(
            uuid.uuid4().hex,
            self._x,
            self._quad,
            self._u,
            self._z,
            self._variables,
            self._with_time,
        )
        self._index = {key: k for k, key in enumerate(keys(self._variables))}
        self._names = names(self._variables)
        self._samples: dict[When, ca.SX] = {}
        self._peaks: list[tuple[ca.SX, ca.SX]] = []
        self._constraints: list[Constraint] = []
        self._guesses: dict[int, Waypoints | ca.SX] = {}
        self._nominals: dict[int, float] = {}
        # By the key of a control, or of one of its rates.
        self._holds: dict[int, Hold] = {}
        self._rates: dict[int, ca.SX] = {}
        self._choices: list[Choice] = []
        self._arcs: list[StatedArc] | None = None

    def __repr__(self) -> str:
        return f"Phase({self._name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _phase_of, (self._owner, self._owner._phases.index(self))

    @property
    def name(self) -> str:
        """The name that it was given, or else "phase1", "phase2" and so on."""
        return self._name

    @property
    def dae(self) -> dict[str, Any]:
        """The model's symbols and expressions, under CasADi's integrator keys."""
        return dict(self._dae)

    @property
    def t0(self) -> Any:
        """The start time, as an expression."""
        return self._raised(self._start.symbol, "t0")

    @property
    def tf(self) -> Any:
        """The end time, as an expression."""
        return self._raised(self._end.symbol, "tf")

    @property
    def quad(self) -> Any:
        """The running integral of the DAE's `quad`, from 0 at the phase's start."""
        return self._raised(self._quad, "quad")

    def at_t0(self, expression: Any) -> Any:
        """The expression at the start of the phase."""
        return self._at_end("t0", self._start, expression)

    def at_tf(self, expression: Any) -> Any:
        """The expression at the end of the phase."""
        return self._at_end("tf", self._end, expression)

    def at(self, times: Any, expression: Any) -> Any:
        """The expression at k absolute times, as n x k.

        times: a number, or k of them.
        """
        ends = self._start.fixed, self._end.fixed
        when = instants(times, self._of("The times given to at()"), ends).ravel()
        check_size(when.size, MOST_TIMES, "times given to at()")
        if not when.size:
            raise ProblemError(self._of("at() needs at least one time; none was given to it") + ".")
        lowered = self._lower.column(expression, "The expression given to at()")
        samples = ca.hcat([self._sample(self._snapped(time)) for time in when.tolist()])
        varying = set(keys(self._with_time))
        rest = column([s for key, s in symbols_in(lowered).items() if key not in varying])
        sampled = ca.Function("at", [self._variables, self._t, rest], [lowered]).map(when.size)
        return self._raised(sampled(samples, ca.DM(when).T, rest), "at")

    def integral(self, expression: Any) -> Any:
        """The integral of the expression over the phase."""
        integrand = self._lower(expression, "The expression given to integral()")
        symbols = ca.SX.sym(f"{self._name}.integral", *integrand.shape)
        for symbol, entry in zip(symbols.nonzeros(), integrand.nonzeros(), strict=True):
            self._owner._vocabulary.register(symbol, Integral(self._name, entry))
        return self._raised(symbols, "integral")

    def peak(self, expression: Any) -> Any:
        """The largest value of each entry over the phase, to minimize or to bound above."""
        lowered = self._lower(expression, "The expression given to peak()")
        symbols = column([self._peak(entry) for entry in lowered.nonzeros()])
        return self._raised(ca.reshape(symbols, lowered.shape), "peak")

    def der(self, expression: Any) -> Any:
        """The expression's rate. Using it makes a state of each control in it that is not held."""
        lowered = self._lower(expression, "The expression given to der()")
        used = symbols_in(lowered)
        for key in used.keys() & keys(self._z):
            raise ProblemError(
                f"der() cannot take the rate of the algebraic variable {used[key].name()!r}."
            )
        controls = {*keys(self._u), *(rate.element_hash() for rate in self._rates.values())}
        moving = [symbol for key, symbol in used.items() if key in controls]
        variables = column([self._x, self._quad, self._t, *moving])
        rates = column([self._ode, self._quad_rate, ca.SX(1), *map(self._rate, moving)])
        rate = ca.densify(ca.jtimes(ca.vec(lowered), variables, rates))
        return self._raised(ca.reshape(rate, lowered.shape), "der")

    def hold(self, control: Any, times: Any, order: int = 0) -> None:
        """Hold controls constant or linear between some times.

        control: the symbols of one or more controls.
        times: absolute times that include both ends of the phase, or a count of equal intervals.
        order: 0 for constant, or 1 for linear.
        """
        hold = Hold.stated(times, order, self._start.fixed, self._end.fixed)
        symbols = symbols_in(self._lower.symbols(control, "The first argument of hold"))
        for key in symbols.keys() - set(keys(self._u)):
            raise ProblemError(
                f"hold was given {symbols[key].name()!r}, no control of phase {self._name!r}."
            )
        for key, symbol in symbols.items():
            self._holds[key] = hold
            if hold.order:
                self._rate(symbol)
        self._owner._changed()

    def choose(
        self, control: Any, values: Any, max_switches: int | None = None, dwell: Any = None
    ) -> None:
        """Let controls take only some values. Held controls switch only at their knots.

        control: the symbols of one or more controls.
        values: a list of numbers, from which each control chooses and is limited by itself; or a
            row for each combination, and then they switch together.
        max_switches: the most switches in this phase.
        dwell: a number, the least time for which each value is kept.
        """
        symbols = self._lower.symbols(control, "The first argument of choose")
        given = symbols_in(symbols)
        for key in given.keys() - set(keys(self._u)):
            raise ProblemError(
                f"choose was given {given[key].name()!r}, no control of phase {self._name!r}."
            )
        kept = [c for c in self._choices if not given.keys() >= set(keys(c.controls))]
        for choice in kept:
            if not given.keys().isdisjoint(keys(choice.controls)):
                raise ProblemError(
                    f"{choice.name} are chosen together, so choose all of them anew."
                )
        self._choices = kept + stated_choices(symbols, values, max_switches, dwell)
        self._owner._changed()

    def moves(self, control: Any, previous: Any = None) -> Any:
        """The changes of held controls from one interval to the next, as columns.

        control: the symbols of controls that are held on the same times. A linear hold changes from
            knot to knot.
        previous: numbers or an expression. If given, the first change is from this.
        """
        places = self._indices(control, "moves")
        holds = {self._holds.get(key) for key in keys(self._variables[places])}
        if len(holds) != 1 or (hold := holds.pop()) is None:
            raise ProblemError(
                f"moves needs controls that are held on the same times, and {brief(control)} is "
                "not. Call phase.hold first."
            )
        knots = [MovingKnot(t) if hold.relative else t for t in hold.knots]
        values = [self._sample(when)[places] for when in ["t0", *knots, *["tf"] * hold.order]]
        if previous is not None:
            what = "The previous control"
            before = self._lower.column(in_order(self._variables[places], previous, what), what)
            if before.numel() not in (1, len(places)):
                raise ProblemError(
                    f"previous has {before.numel()} entries, but the control has {len(places)}."
                )
            values.insert(0, before + ca.SX.zeros(len(places)))
        return self._raised(ca.hcat(values)[:, 1:] - ca.hcat(values)[:, :-1], "moves")

    def subject_to(self, relations: Any, *, soft: Any = None) -> Constraint:
        """Impose relations at all times in the phase. Returns a handle.

        relations: a relation, or a list of them.
        soft: two numbers (linear, quadratic), or the second alone. Each entry may then be exceeded
            by s, which costs the integral of linear s + quadratic s² / 2.
        """
        constraint = Constraint(relations, self._lower, soft)
        self._constraints.append(constraint)
        self._owner._changed()
        return constraint

    def set_initial(self, symbol: Any, guess: Any, t: Any = None) -> None:
        """Guess states, controls or algebraic variables.

        symbol: their symbols.
        guess: a constant, an expression of time, or k waypoints: (k,) for a scalar and (n, k) for a
            vector.
        t: the waypoints' k times, which are stretched onto the phase. By default they are even.
        """
        indices = self._indices(symbol, "set_initial")
        what = f"The guess for {brief(symbol)}"
        parts = guess if isinstance(guess, list | tuple) else [guess]
        if any(is_symbolic(part) and not part.is_constant() for part in parts):
            lowered = self._lower.column(guess, what).nonzeros()
            if len(lowered) not in (1, len(indices)) or t is not None:
                raise ProblemError(f"{what} must have {len(indices)} entries, and no `t`.")
            self._guesses |= {index: lowered[k % len(lowered)] for k, index in enumerate(indices)}
            return
        lines = waypoints_of(self._lower(symbol, what), guess, t, what)
        self._guesses |= dict(zip(indices, lines, strict=True))

    def set_nominal(self, symbol: Any, size: Any) -> None:
        """Give the typical size of some variables, in place of the automatic scaling.

        symbol: the symbols of states, controls or algebraic variables.
        size: positive numbers of that shape, or one for all entries.
        """
        indices = self._indices(symbol, "set_nominal")
        what = f"The nominal size of {brief(symbol)}"
        sizes = values_for(self._lower(symbol, what), size, what)
        if (sizes <= 0).any():
            raise ProblemError(f"{what} must be positive, not {brief(size)}.")
        self._nominals |= dict(zip(indices, sizes.tolist(), strict=True))

    def set_arcs(self, arcs: Any) -> None:
        """State the arcs, in place of their detection. They are checked, and changed if they fail.

        arcs: a list, or None to go back to detecting them. Each entry is (constraint, start, end)
            for an active path constraint, (constraint, time) for a touch, or (control, start, end)
            for a singular arc. The times are guesses; None is the phase's own end.
        """
        if not (arcs is None or isinstance(arcs, list | tuple)):
            raise ProblemError(f"set_arcs takes a list of arcs, not {brief(arcs)}.")
        self._arcs = None if arcs is None else [self._stated_arc(arc) for arc in arcs]

    def _stated_arc(self, arc: Any) -> StatedArc:
        if not isinstance(arc, list | tuple) or len(arc) not in (2, 3):
            raise ProblemError(
                "An arc is (constraint, start, end), (constraint, time) or "
                f"(control, start, end), not {brief(arc)}."
            )
        what = arc[0]
        start = -np.inf if arc[1] is None else number(arc[1], "The start of an arc")
        end = np.inf if arc[-1] is None else number(arc[-1], "The end of an arc")
        if start > end:
            raise ProblemError(f"An arc from {start:.15g} to {end:.15g} ends before it starts.")
        if isinstance(what, Constraint):
            if what not in self._constraints or all(row.equality for row in what._rows):
                raise ProblemError(f"{what} is no path inequality of phase {self._name!r}.")
            return StatedArc(what, start, end)
        places = self._indices(what, "set_arcs")
        if len(places) != 1 or places[0] < self._x.numel() + self._quad.numel():
            raise ProblemError(f"A singular arc needs one control, not {brief(what)}.")
        return StatedArc(places[0], start, end)

    def _peak(self, entry: ca.SX) -> ca.SX:
        """One expression has one peak, however often it is written out."""
        for symbol, known in self._peaks:
            if ca.is_equal(entry, known, _COMPARED_DEPTH):
                return symbol
        name = f"{self._name}.peak({brief(entry)})"
        # Files and guesses go by names, and the text of a long expression is cut short.
        if any(symbol.name() == name for symbol, _ in self._peaks):
            name += f"#{len(self._peaks)}"
        symbol = ca.SX.sym(name)
        self._owner._vocabulary.register(symbol, Peak(self._name, entry))
        self._peaks.append((symbol, entry))
        return symbol

    def _rate(self, control: ca.SX) -> ca.SX:
        return self._rates.setdefault(control.element_hash(), ca.SX.sym(f"der({control.name()})"))

    def _of(self, what: str) -> str:
        return f"{what} in phase {self._name!r}"

    def _raised(self, expression: ca.SX, name: str) -> Any:
        return self._lower.raised(expression, self._kind, f"{self._name}.{name}")

    def _indices(self, symbol: Any, caller: str) -> list[int]:
        symbols = self._lower.symbols(symbol, f"The first argument of {caller}")
        for key, name in zip(keys(symbols), names(symbols), strict=True):
            if key not in self._index:
                raise ProblemError(
                    f"{caller} was given {name!r}, which is no state, control or algebraic "
                    f"variable of phase {self._name!r}."
                )
        return [self._index[key] for key in keys(symbols)]

    def _at_end(self, when: str, time: Time, expression: Any) -> Any:
        lowered = self._lower(expression, f"The expression given to at_{when}()")
        sample = self._sample(when)
        if lowered.is_scalar() and lowered.element_hash() in self._index:
            return self._raised(sample[self._index[lowered.element_hash()]], f"at_{when}")
        at_end = ca.substitute(lowered, self._with_time, column([sample, time.symbol]))
        return self._raised(at_end, f"at_{when}")

    def _snapped(self, time: float) -> float | str:
        """A time inside the phase, or the name of the end that it meets to within rounding."""
        start, end = self._start.fixed, self._end.fixed
        rounding = time_rounding([limit for limit in (start, end) if limit is not None])
        for when, limit, outward in (("t0", start, -1), ("tf", end, 1)):
            if limit is not None and abs(time - limit) <= rounding:
                return when
            if limit is not None and outward * (time - limit) > 0:
                raise ProblemError(
                    f"at() was given the time {time:.15g}, outside phase {self._name!r}, "
                    f"whose {when} is {limit:.15g}."
                )
        return time

    def _sample(self, when: When) -> ca.SX:
        if when not in self._samples:
            if isinstance(when, MovingKnot):
                place = f"{when.fraction:.6g} of {self._name}"
            elif isinstance(when, str):
                place = f"{self._name}.{when}"
            else:
                place = f"{when:.{6 if abs(when) < 1e5 else 15}g}"
            symbols = [ca.SX.sym(f"{name}({place})") for name in self._names]
            for index, symbol in enumerate(symbols):
                self._owner._vocabulary.register(symbol, Sample(self._name, when, index))
            self._samples[when] = column(symbols)
        return self._samples[when]

    def _check_sizes(self) -> None:
        if not self._x.numel():
            raise ProblemError(self._of("'x'") + " is empty: a phase needs a state.")
        if self._t.numel() > 1:
            raise ProblemError(self._of("'t'") + " must be one symbol.")
        for rows, key, symbols, of in (
            (self._ode, "ode", self._x, "x"),
            (self._alg, "alg", self._z, "z"),
        ):
            if rows.numel() != symbols.numel():
                raise ProblemError(
                    f"{self._of(repr(key))} has {rows.numel()} entries, "
                    f"but {of!r} has {symbols.numel()}."
                )


def declared(phase: Phase) -> Declared:
    """The phase's symbols, for the rest of the library."""
    return phase._declared


def _phase_of(owner: Owner, index: int) -> Phase:
    return owner._phases[index]
