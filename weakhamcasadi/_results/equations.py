"""The necessary conditions of a problem, written out (thesis section 2.1).

They are derived here as a textbook would, for the objective as it was stated, and with each state
constraint adjoined directly. Those are the costates and multipliers that a Solution reports.
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from .._kernels import column, dependence
from .._problem.expressions import names
from .._problem.model import Model, PhaseModel
from .notation import Notation, Typeset, latex_words, named_term

_ZERO = Typeset("0", "0")


class _Line(NamedTuple):
    text: str
    latex: str


class Equations:
    """A problem's necessary conditions. It prints as text, and shows as LaTeX in a notebook."""

    def __init__(self, model: Model) -> None:
        self._sections = [(title, lines) for title, lines in _Writer(model).sections() if lines]

    @property
    def latex(self) -> str:
        """An `aligned` environment."""
        rows = []
        for title, lines in self._sections:
            rows += [rf"& {latex_words(title)}", *(rf"& \quad {line.latex}" for line in lines)]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def __repr__(self) -> str:
        return "\n".join(
            "\n  ".join([title, *(line.text for line in lines)]) for title, lines in self._sections
        )

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model, self.write = model, Notation()
        self._made: list[ca.SX] = []  # kept, so that their keys are not used again
        self._multipliers = 0
        # What the phases add to the derivative of the objective by each constant.
        self._by_constants = ca.SX.zeros(model.constants.numel())

    def sections(self) -> Iterator[tuple[str, list[_Line]]]:
        model = self.model
        for phase in model.phases:
            self._name_times(phase)
            yield from self._phase(phase)
        # No phase is taken to shrink to nothing.
        rows = [row for row in model.rows.stated if not str(row).startswith("the duration of")]
        nu = [self._symbol(f"ν{k}", rf"\nu_{{{k}}}") for k in range(1, len(rows) + 1)]
        pairs = list(zip(rows, nu, strict=True))
        terminal = sum((own * row.g for row, own in pairs), model.sense * model.objective)
        yield "Boundary conditions", [self._constraint(r.g, r.equality, own) for r, own in pairs]
        yield "Transversality", [line for p in model.phases for line in self._ends(p, terminal)]
        slopes = (ca.gradient(terminal, model.constants) + self._by_constants).nonzeros()
        yield (
            "Free times and constants",
            [_equal(self.write(slope), _ZERO) for slope in slopes[model.known_count :]],
        )
        yield "Abbreviations", [_equal(*pair) for pair in self.write.abbreviations]

    def _phase(self, phase: PhaseModel) -> Iterator[tuple[str, list[_Line]]]:
        where = f" of phase {phase.name!r}" if len(self.model.phases) > 1 else ""
        outputs = column([self.model.sense * phase.running, phase.ode, phase.g])
        running, *rest = ca.substitute(outputs, phase.branches.forced, ca.SX(0)).nonzeros()
        ode, g = rest[: phase.nx], rest[phase.nx :]
        costates = [self._symbol(*_costate(name)[:2]) for name in phase.state_names]
        first, self._multipliers = self._multipliers + 1, self._multipliers + len(g)
        mu = [self._symbol(f"μ{k}", rf"\mu_{{{k}}}") for k in range(first, first + len(g))]
        h = sum((a * b for a, b in zip(costates + mu, rest, strict=True)), running)
        yield f"Hamiltonian{where}", [_equal(Typeset("H", "H"), self.write(h))]
        for title, variables, rates in (
            ("States", phase.x.nonzeros(), ode),
            ("Costates", costates, ca.densify(-ca.gradient(h, phase.x)).nonzeros()),
        ):
            pairs = zip(map(self.write, variables), map(self.write, rates), strict=True)
            yield title + where, [_equal(_rate(variable), rate) for variable, rate in pairs]
        yield f"Control law{where}", list(self._law(phase, h))
        rows = zip(g, phase.rows.equality, mu, strict=True)
        yield f"Path constraints{where}", [self._constraint(*row) for row in rows]
        for constant, place in zip(phase.q.nonzeros(), phase.q_index.tolist(), strict=True):
            if place >= self.model.known_count:
                slope, (start, end) = self.write(ca.gradient(h, constant)), self._ends_of(phase)
                self._by_constants[place] += self._symbol(
                    f"∫({slope.text}) dt{where}",
                    rf"\int_{{{start.latex}}}^{{{end.latex}}} \left({slope.latex}\right) dt",
                )

    def _law(self, phase: PhaseModel, h: ca.SX) -> Iterator[_Line]:
        """H_u = 0, solved for each control in which it is linear and which it alone holds."""
        for u in phase.u.nonzeros():
            slope, name = ca.densify(ca.gradient(h, u)), self.write(u)
            derivative = Typeset(
                f"∂H/∂{name.text}", rf"\frac{{\partial H}}{{\partial {name.latex}}}"
            )
            line = _equal(derivative, self.write(slope), _ZERO)
            curvature = ca.densify(ca.gradient(slope, u))
            alone = dependence(slope, phase.u).sum() == 1
            if alone and not (curvature.is_zero() or ca.depends_on(curvature, u)):
                law = _equal(name, self.write(-ca.substitute(slope, u, ca.SX(0)) / curvature))
                line = _Line(
                    f"{line.text}, so {law.text}", rf"{line.latex} \ \Rightarrow\  {law.latex}"
                )
            yield line

    def _constraint(self, g: ca.SX, equality: bool, multiplier: ca.SX) -> _Line:
        row, own = self.write(g), self.write(multiplier)
        if equality:
            return _Line(f"{row.text} = 0  ({own.text})", rf"{row.latex} = 0 \quad ({own.latex})")
        sign, product = (
            (">=", r"\geq") if self.model.sense > 0 else ("<=", r"\leq"),
            self.write(multiplier * g),
        )
        return _Line(
            f"{row.text} <= 0, {own.text} {sign[0]} 0, {product.text} = 0",
            rf"{row.latex} \leq 0, \quad {own.latex} {sign[1]} 0, \quad {product.latex} = 0",
        )

    def _ends(self, phase: PhaseModel, terminal: ca.SX) -> Iterator[_Line]:
        """λ⁻ - λ⁺ = ∂Φ/∂x at each station, with λ = 0 outside the phase."""
        restarts = {(station, state): place for station, state, place in phase.restarts.tolist()}
        times, last = self._times_of(phase), len(phase.stations) - 1
        slopes = iter(ca.densify(ca.gradient(terminal, column(phase.stations))).nonzeros())
        for station, time in enumerate(times):
            before, after = (time, time) if station in (0, last) else _sides(time)
            for state, name in enumerate(phase.state_names):
                slope, restart = next(slopes), restarts.get((station, state))
                left, right = (_at(_costate(name), side) for side in (before, after))
                if restart is not None:
                    self._by_constants[restart] += self._symbol(*right[:2])
                if station == 0:
                    yield _equal(right, self.write(-slope))
                elif station == last or restart is not None:
                    yield _equal(left, self.write(slope))
                elif not slope.is_zero():
                    yield _equal(left, self.write(self._symbol(*right[:2]) + slope))
        label = f"[{phase.name}]" if len(self.model.phases) > 1 else ""
        h = Typeset(f"H{label}", f"H_{{{latex_words(phase.name)}}}" if label else "H")
        self._by_constants[phase.t0_index] -= self._symbol(*_at(h, times[0])[:2])
        self._by_constants[phase.tf_index] += self._symbol(*_at(h, times[-1])[:2])
        for place, time in zip(phase.stop_index.tolist(), times[1:], strict=False):
            left, right = (self._symbol(*_at(h, side)[:2]) for side in _sides(time))
            self._by_constants[place] += left - right

    def _name_times(self, phase: PhaseModel) -> None:
        """Has the phase's ends, and its states at each station, written briefly."""
        symbols, constants = self.write.symbols, self.model.constants
        for place, end in zip((phase.t0_index, phase.tf_index), self._ends_of(phase), strict=True):
            symbols.setdefault(constants[place].element_hash(), end)
        for station, time in zip(phase.stations, self._times_of(phase), strict=True):
            for symbol, name in zip(station.nonzeros(), names(phase.x), strict=True):
                symbols[symbol.element_hash()] = _at(named_term(name), time)

    def _ends_of(self, phase: PhaseModel) -> list[Typeset]:
        if len(self.model.phases) == 1:
            return [Typeset(f"t{end}", f"t_{end}") for end in "0f"]
        label = latex_words(phase.name)
        return [Typeset(f"{phase.name}.t{end}", f"t_{end}^{{{label}}}") for end in "0f"]

    def _times_of(self, phase: PhaseModel) -> list[Typeset]:
        start, end = self._ends_of(phase)
        moving = [self.model.constants[place] for place in phase.stop_index.tolist()]
        return [start, *map(self.write, moving or phase.stops), end]

    def _symbol(self, text: str, latex: str) -> ca.SX:
        self._made.append(symbol := ca.SX.sym("written"))
        self.write.symbols[symbol.element_hash()] = Typeset(text, latex)
        return symbol


def _equal(*sides: Typeset) -> _Line:
    return _Line(" = ".join(s.text for s in sides), " = ".join(s.latex for s in sides))


def _costate(state: str) -> Typeset:
    return Typeset(f"λ_{state}", rf"\lambda_{{{named_term(state).latex}}}")


def _rate(variable: Typeset) -> Typeset:
    return Typeset(f"{variable.text}'", rf"\frac{{d {variable.latex}}}{{dt}}")


def _at(variable: Typeset, time: Typeset) -> Typeset:
    return Typeset(f"{variable.text}({time.text})", f"{variable.latex}({time.latex})")


def _sides(time: Typeset) -> list[Typeset]:
    return [Typeset(time.text + sign, f"{{{time.latex}}}^{sign}") for sign in "-+"]
