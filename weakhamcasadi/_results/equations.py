"""The necessary conditions of a problem, written out (thesis section 2.1).

They are derived here as a textbook would, for the objective as it was stated, and with each state
constraint adjoined directly. Those are the costates and multipliers that a Solution reports.
"""

from collections.abc import Iterable, Iterator

import casadi as ca

from .._kernels import column
from .._problem.expressions import names
from .._problem.model import Model, PhaseModel, Rows
from .notation import (
    ZERO,
    Line,
    Notation,
    Section,
    Typeset,
    at,
    equal,
    latex_words,
    named_term,
    sides,
)
from .phase_equations import PhaseEquations, constraints


class Equations:
    """Necessary conditions. They print as text, and show as LaTeX in a notebook."""

    def __init__(self, sections: Iterable[Section]) -> None:
        self._sections = [(title, lines) for title, lines in sections if lines]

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


def problem_equations(model: Model, simplify: bool | None) -> Equations:
    writer = Writer(model, simplify)
    along = [section for p in writer.phases for section in (*p.opening(), *p.on_any_arc())]
    return Equations([*along, *writer.closing(ca.SX(0))])


class Writer:
    """Holds each phase's equations, and writes the conditions at the ends."""

    def __init__(self, model: Model, simplify: bool | None) -> None:
        self.model, self.write = model, Notation(simplify)
        self.phases: list[PhaseEquations] = []
        for phase in model.phases:
            self._name_times(phase)
            first = 1 + sum(len(earlier.g) for earlier in self.phases)
            self.phases.append(PhaseEquations(model, phase, self.write, first))
        # What the phases add to the derivative of the objective by each constant.
        self._by_constants = ca.SX.zeros(model.constants.numel())

    def closing(self, masses: ca.SX) -> Iterator[Section]:
        """`masses` is Σ η g over the state constraints that have a point mass at a station."""
        model, write = self.model, self.write
        # No phase is taken to shrink to nothing.
        stated = model.rows.stated
        kept = [k for k, row in enumerate(stated) if not str(row).startswith("the duration of")]
        rows = Rows([stated[k] for k in kept], [model.rows.owners[k] for k in kept])
        g = [row.g for row in rows.stated]
        nu = [write.symbol(Typeset(f"ν{k}", rf"\nu_{{{k}}}")) for k in range(1, len(g) + 1)]
        terminal = sum((a * b for a, b in zip(nu, g, strict=True)), model.sense * model.objective)
        terminal += masses
        yield "Boundary conditions", constraints(write, rows, g, nu, model.sense)
        for phase in self.phases:
            self._add_integrals(phase)
        self._by_constants += ca.gradient(terminal, model.constants)
        yield "Transversality", [line for p in self.phases for line in self._ends(p, terminal)]
        # A held control's values have their conditions among those.
        held = {place for phase in model.phases for place in phase.restarts[:, 2].tolist()}
        slopes = list(enumerate(self._by_constants.nonzeros()))[model.known_count :]
        yield (
            "Free times and constants",
            [equal(write.derived(slope), ZERO) for place, slope in slopes if place not in held],
        )
        yield "Abbreviations", [equal(name, term) for term, name in write.abbreviations.items()]

    def _add_integrals(self, equations: PhaseEquations) -> None:
        """∫ ∂H/∂q dt for each unknown constant q, and Σ η ∂g/∂q over the junctions τ."""
        phase, h = equations.phase, equations.hamiltonian()
        start, end = self._ends_of(phase)
        for constant, place in zip(phase.q.nonzeros(), phase.q_index.tolist(), strict=True):
            if place >= self.model.known_count:
                slope = self.write.derived(ca.gradient(h, constant))
                latex = rf"\int_{{{start.latex}}}^{{{end.latex}}} \left({slope.latex}\right) dt"
                integral = Typeset(f"∫({slope.text}) dt{equations.where}", latex)
                self._by_constants[place] += self.write.symbol(integral)
                if not (jump := equations.mass_slope(constant)).is_zero():
                    term = self.write.derived(jump)
                    total = Typeset(f"Σ_τ({term.text})", rf"\sum_\tau \left({term.latex}\right)")
                    self._by_constants[place] += self.write.symbol(total)

    def _ends(self, equations: PhaseEquations, terminal: ca.SX) -> Iterator[Line]:
        """λ⁻ - λ⁺ = ∂Φ/∂x at each station, with λ = 0 outside the phase.

        Where a held control restarts, each side is an end with a condition of its own.
        """
        phase, write = equations.phase, self.write
        restarts = {(station, state): place for station, state, place in phase.restarts.tolist()}
        times, last = self._times_of(phase), len(phase.stations) - 1
        slopes = iter(ca.densify(ca.gradient(terminal, column(phase.stations))).nonzeros())
        for station, time in enumerate(times):
            before, after = (time, time) if station in (0, last) else sides(time)
            for state, costate in enumerate(map(write, equations.costates)):
                slope, restart = next(slopes), restarts.get((station, state))
                left, right = at(costate, before), at(costate, after)
                if station == 0:
                    yield equal(right, write.derived(-slope))
                elif station == last or restart is not None:
                    yield equal(left, write.derived(slope))
                elif not slope.is_zero():
                    yield equal(left, write(write.symbol(right) + write.simplified(slope)))
                if restart is not None:
                    yield equal(right, write.derived(-self._by_constants[restart]))
        label = f"[{phase.name}]" if len(self.model.phases) > 1 else ""
        h = Typeset(f"H{label}", f"H_{{{latex_words(phase.name)}}}" if label else "H")
        self._by_constants[phase.t0_index] -= write.symbol(at(h, times[0]))
        self._by_constants[phase.tf_index] += write.symbol(at(h, times[-1]))
        for place, time in zip(phase.stop_index.tolist(), times[1:], strict=False):
            earlier, later = (write.symbol(at(h, side)) for side in sides(time))
            self._by_constants[place] += earlier - later

    def _name_times(self, phase: PhaseModel) -> None:
        """Names the phase's ends and moving knots, and its states at each station."""
        symbols, constants = self.write.symbols, self.model.constants
        for place, end in zip((phase.t0_index, phase.tf_index), self._ends_of(phase), strict=True):
            symbols.setdefault(constants[place].element_hash(), end)
        for number, place in enumerate(phase.stop_index.tolist(), start=1):
            symbols[constants[place].element_hash()] = self._time(phase, str(number))
        times, states = self._times_of(phase), list(map(named_term, names(phase.x)))
        for station, time in zip(phase.stations, times, strict=True):
            for symbol, state in zip(station.nonzeros(), states, strict=True):
                symbols[symbol.element_hash()] = at(state, time)
        for station, j, place in phase.restarts.tolist():
            symbols[constants[place].element_hash()] = at(states[j], sides(times[station])[1])

    def _time(self, phase: PhaseModel, index: str) -> Typeset:
        if len(self.model.phases) == 1:
            return Typeset(f"t{index}", f"t_{{{index}}}")
        return Typeset(f"{phase.name}.t{index}", f"t_{{{index}}}^{{{latex_words(phase.name)}}}")

    def _ends_of(self, phase: PhaseModel) -> list[Typeset]:
        return [self._time(phase, end) for end in "0f"]

    def _times_of(self, phase: PhaseModel) -> list[Typeset]:
        start, end = self._ends_of(phase)
        moving = [self.model.constants[place] for place in phase.stop_index.tolist()]
        return [start, *map(self.write, moving or phase.stops), end]
