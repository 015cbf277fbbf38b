"""The conditions that hold along one phase, written out with the user's names and signs."""

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from .._conditions.hamiltonian import Hamiltonian
from .._kernels import column, dependence
from .._problem.model import Model, PhaseModel, Rows
from .notation import (
    ZERO,
    Line,
    Notation,
    Section,
    Typeset,
    at,
    equal,
    listed,
    named_term,
    primed,
    related,
    remark,
    sides,
)

JUNCTION = Typeset("τ", r"\tau")
_H = Typeset("H", "H")
# As far as the solver looks for a singular control.
_HIGHEST_SINGULAR_ORDER = 3


class PhaseEquations:
    """`first` is the number of the phase's first path constraint, among those of all phases."""

    def __init__(self, model: Model, phase: PhaseModel, write: Notation, first: int) -> None:
        self.phase, self.write, self._sense, self._first = phase, write, model.sense, first
        self.where = f" of phase {phase.name!r}" if len(model.phases) > 1 else ""
        self.derivation = Hamiltonian(phase, model.known_count)
        self.costates = [write.symbol(_indexed("λ", "lambda", name)) for name in phase.state_names]
        self.mu = [write.symbol(self._numbered("μ", r"\mu", j)) for j in range(len(phase.rows))]
        outputs = column([model.sense * phase.running, phase.ode, phase.g])
        self._running, *rest = self._stated(outputs).nonzeros()
        self._ode, self.g = rest[: phase.nx], rest[phase.nx :]
        self._controls = phase.u.nonzeros()

    def hamiltonian(self, rows: list[int] | None = None) -> ca.SX:
        """L + λ·f + μ·g, with only these rows of g if they are given."""
        first, *rest = self._terms(rows)
        return sum(rest, first)

    def opening(self) -> Iterator[Section]:
        yield f"Hamiltonian{self.where}", self.write.summed(_H, self._terms(None))
        pairs = zip(self.phase.x.nonzeros(), self._ode, strict=True)
        yield f"States{self.where}", [equal(primed(self.write(x)), self.write(f)) for x, f in pairs]
        held = [self.phase.state_names[j] for j in np.unique(self.phase.restarts[:, 1]).tolist()]
        yield (
            f"Held and chosen controls{self.where}",
            [remark(f"{name} counts as a state, which may jump at its knots.") for name in held],
        )

    def on_any_arc(self) -> Iterator[Section]:
        phase, h, write = self.phase, self.hamiltonian(), self.write
        yield f"Costates{self.where}", self.costate_equations(h)
        yield f"Control law{self.where}", [self.stationarity(h, j, []) for j in range(phase.nu)]
        yield (
            f"Path constraints{self.where}",
            constraints(write, phase.rows, self.g, self.mu, self._sense),
        )
        for j in self.linear_controls:
            name = phase.control_names[j] + self.where
            yield f"Switching function of {name}", [self.switching(j), *self._bang_bang(j)]
            if self.limits(j) is not None:
                yield f"Singular arc of {name}, off the other constraints", self.singular(j)
        for row in np.flatnonzero(self.derivation.on_states).tolist():
            order = self.derivation.order(row)
            kind = f"of order {order}" if order > 0 else "which no control reaches"
            title = f"State constraint {self._first + row}{self.where}, {kind}"
            mass = write.symbol(self.mass(row))
            jumps = self.costate_jumps({row: mass}) + [self.hamiltonian_jump({row: mass})]
            yield f"{title}: on its arcs", self.riding(row)
            yield f"{title}: where it is met or left", [*jumps, self.sign(mass)]

    def costate_equations(self, h: ca.SX) -> list[Line]:
        rates = ca.densify(-ca.gradient(h, self.phase.x)).nonzeros()
        pairs = zip(map(self.write, self.costates), map(self.write.derived, rates), strict=True)
        return [equal(primed(costate), rate) for costate, rate in pairs]

    def stationarity(self, h: ca.SX, control: int, active: list[int]) -> Line:
        """H_u = 0, solved for the multiplier of the one active row that holds u, or for u."""
        u = self._controls[control]
        slope, name = self.write.simplified(ca.gradient(h, u)), self.write(u)
        derivative = Typeset(f"∂H/∂{name.text}", rf"\frac{{\partial H}}{{\partial {name.latex}}}")
        line = equal(derivative, self.write(slope), ZERO)
        holding = [self.mu[row] for row in active if ca.depends_on(slope, self.mu[row])]
        if len(holding) == 1 and not ca.depends_on(column(self.g)[active], self._others(control)):
            return self._solved(line, slope, holding[0])
        return line if holding else self._solved_for_control(line, slope, control)

    def sign(self, multiplier: ca.SX) -> Line:
        return related(self.write(multiplier), ">=" if self._sense > 0 else "<=")

    @cached_property
    def linear_controls(self) -> list[int]:
        """Those on which H depends, and linearly."""
        linear = np.flatnonzero(self.derivation.linear).tolist()
        return [j for j in linear if not self._switching(j, 0)[0].is_zero()]

    def limits(self, control: int) -> dict[int, float] | None:
        """The slopes of a control's rows, if each side has one plain bound at most."""
        u, uses = self._controls[control], self.derivation.uses[:, self.phase.nx :]
        rows = np.flatnonzero(uses[:, control]).tolist()
        slopes = [ca.densify(ca.gradient(self.g[row], u)) for row in rows]
        if uses[rows].sum() > len(rows) or not all(slope.is_constant() for slope in slopes):
            return None
        found = dict(zip(rows, map(float, slopes), strict=True))
        return found if len({slope > 0 for slope in found.values()}) == len(rows) else None

    def switching_name(self, control: int) -> Typeset:
        return _indexed("φ", "varphi", self.phase.control_names[control])

    def switching(self, control: int) -> Line:
        return equal(
            self.switching_name(control), self.write.derived(self._switching(control, 0)[0])
        )

    def singular(self, control: int) -> list[Line]:
        """φ and its rates vanish. The control first appears in an even one, 2 q, and linearly.

        The generalized Legendre-Clebsch condition is that (-1)^q times its factor is not negative.
        """
        u, name, write = self._controls[control], self.switching_name(control), self.write
        lines = [equal(name, ZERO)]
        for order in range(1, 2 * min(self.phase.nx, _HIGHEST_SINGULAR_ORDER) + 1):
            rate = self._switching(control, order)[-1]
            # Any other terms in u cancel, though CasADi may not see that.
            rest = write.simplified(_without(rate, u))
            factor = ca.SX(0) if order % 2 else write.simplified(_without(ca.gradient(rate, u), u))
            if not factor.is_zero():
                line = equal(primed(name, order), write.derived(factor * u + rest), ZERO)
                law = line.then(equal(write(u), write.derived(-rest / factor)))
                relation = ">=" if self._sense * (-1) ** (order // 2) > 0 else "<="
                condition = related(write(factor), relation), remark("Legendre-Clebsch")
                return [*lines, law, listed(*condition, word="by")]
            if rest.is_zero():
                break
            lines.append(equal(primed(name, order), write(rest), ZERO))
            if ca.depends_on(rest, self._others(control)):
                return [*lines, remark("Further rates need that of another control.")]
        return [*lines, remark("These do not determine the control.")]

    def riding(self, row: int) -> list[Line]:
        """An active row, and a state constraint's rates up to the one that holds a control."""
        name, lines = self._numbered("g", "g", row), []
        chain = self.derivation.chain(row) if self.derivation.on_states[row] else []
        rates = [self.g[row], *(self.write.simplified(self._stated(rate)) for rate in chain[1:])]
        for order, rate in enumerate(rates):
            lines.append(equal(primed(name, order), self.write(rate), ZERO))
        held = np.flatnonzero(dependence(rates[-1], self.phase.u).any(axis=0)).tolist()
        if len(held) == 1:
            lines[-1] = self._solved_for_control(lines[-1], rates[-1], held[0])
        return lines

    def mass(self, row: int) -> Typeset:
        return self._numbered("η", r"\eta", row)

    def mass_slope(self, constant: ca.SX) -> ca.SX:
        """η ∂g/∂q, over all the state constraints."""
        rows = np.flatnonzero(self.derivation.on_states).tolist()
        masses = {row: self.write.symbol(self.mass(row)) for row in rows}
        return ca.densify(ca.gradient(self._weighted(masses), constant))

    def costate_jumps(self, masses: dict[int, ca.SX]) -> list[Line]:
        """λ⁻ = λ⁺ + η ∂g/∂x, for the costates that these rows reach."""
        slopes = ca.densify(ca.gradient(self._weighted(masses), self.phase.x)).nonzeros()
        pairs = zip(map(self.write, self.costates), slopes, strict=True)
        return [self._jump(costate, slope) for costate, slope in pairs if not slope.is_zero()]

    def hamiltonian_jump(self, masses: dict[int, ca.SX]) -> Line:
        """H⁻ = H⁺ - η ∂g/∂t."""
        return self._jump(_H, -ca.gradient(self._weighted(masses), self.phase.t))

    def _terms(self, rows: list[int] | None) -> list[ca.SX]:
        terms = [a * b for a, b in zip(self.costates, self._ode, strict=True)]
        terms += [self.mu[j] * self.g[j] for j in (range(len(self.g)) if rows is None else rows)]
        return [self._running, *terms]

    def _bang_bang(self, control: int) -> Iterator[Line]:
        u = self._controls[control]
        for row, slope in (self.limits(control) or {}).items():
            limit = equal(self.write(u), self.write.derived(-_without(self.g[row], u) / slope))
            side = related(self.switching_name(control), "<" if self._sense * slope > 0 else ">")
            yield listed(limit, side, word="where")

    def _switching(self, control: int, highest: int) -> list[ca.SX]:
        """The solver's, which are those of the minimized objective, in the user's costates."""
        chain = self._stated(column(self.derivation.switching(control, highest)))
        costates = self._sense * column(self.costates)
        return list(
            (self._sense * ca.substitute(chain, self.derivation.costate, costates)).nonzeros()
        )

    def _solved_for_control(self, line: Line, zero: ca.SX, control: int) -> Line:
        coupled = ca.depends_on(zero, self._others(control))
        return line if coupled else self._solved(line, zero, self._controls[control])

    def _solved(self, line: Line, zero: ca.SX, unknown: ca.SX) -> Line:
        """With the unknown's value, where the expression that is zero is linear in it."""
        factor = ca.densify(ca.gradient(zero, unknown))
        if factor.is_zero() or ca.depends_on(factor, unknown):
            return line
        value = self.write.derived(-_without(zero, unknown) / factor)
        return line.then(equal(self.write(unknown), value))

    def _others(self, control: int) -> ca.SX:
        return column([u for j, u in enumerate(self._controls) if j != control])

    def _weighted(self, masses: dict[int, ca.SX]) -> ca.SX:
        return sum((mass * self.g[row] for row, mass in masses.items()), ca.SX(0))

    def _jump(self, variable: Typeset, size: ca.SX) -> Line:
        before, after = (at(variable, side) for side in sides(JUNCTION))
        return equal(before, self.write(self.write.symbol(after) + self.write.simplified(size)))

    def _stated(self, expression: ca.SX) -> ca.SX:
        """With each kink taking its own branch."""
        return ca.densify(ca.substitute(expression, self.phase.branches.forced, ca.SX(0)))

    def _numbered(self, text: str, latex: str, row: int) -> Typeset:
        return Typeset(f"{text}{self._first + row}", f"{latex}_{{{self._first + row}}}")


def constraints(
    write: Notation, rows: Rows, g: list[ca.SX], multipliers: list[ca.SX], sense: float
) -> list[Line]:
    """Each row with its multiplier's conditions, and how `sol.multiplier` sums a two-sided one."""
    lines: list[Line] = []
    entries: dict[object, list[ca.SX]] = {}
    for row, owner, value, multiplier in zip(rows.stated, rows.owners, g, multipliers, strict=True):
        zero, name = write(value), write(multiplier)
        if row.equality:
            lines.append(
                Line(f"{zero.text} = 0  ({name.text})", rf"{zero.latex} = 0 \quad ({name.latex})")
            )
            continue
        sign, product = related(name, ">=" if sense > 0 else "<="), write(multiplier * value)
        lines.append(listed(related(zero, "<="), sign, equal(product, ZERO)))
        if owner is not None:
            entries.setdefault((owner, row.entry), []).append(row.sign * multiplier)
    for terms in entries.values():
        if len(terms) > 1 or not terms[0].is_symbolic():
            lines.append(equal(named_term("sol.multiplier"), write(sum(terms[:-1], terms[-1]))))
    return lines


def _without(expression: ca.SX, symbol: ca.SX) -> ca.SX:
    return ca.densify(ca.substitute(expression, symbol, ca.SX(0)))


def _indexed(text: str, latex: str, name: str) -> Typeset:
    return Typeset(f"{text}_{name}", rf"\{latex}_{{{named_term(name).latex}}}")
