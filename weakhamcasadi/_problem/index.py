"""Reduces a phase's equalities to index 1, so that each determines a control or algebraic variable.

An equality g(x, t) = 0 in the states alone is replaced by its rate along the flow, as often as it
takes for a control to appear, and g and its lower rates are required at one end of the phase.
Where the user's end conditions already say so, nothing is added. Where they say so at both ends,
the last rate equals a free polynomial with a coefficient for each surplus condition. That is zero
in the exact solution, and on a mesh it takes up the drift.

A rate keeps only what is continuous, so an equality that steps is refused.
"""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching

from .._arrays import Floats, largest
from .._errors import ProblemError
from .._kernels import column, dependence, take
from .expressions import symbols_in
from .layout import Layout
from .model import Rows
from .operations import is_smooth
from .relations import Row
from .steps import PhaseTime, step_in

# Relative to its terms, a value this small is zero, and a gradient this near a span is in it.
_ZERO = 1e-8
# How far end conditions that hold parameters may be from an equality that they imply.
_BAND = 1e-7
_OTHER_STARTS = 8
# Each rate of a nonlinear equality is several times the last one's size. Beyond this many
# operations the next few would take minutes, and then all memory.
_LARGEST_RATE = 500_000


@dataclass(frozen=True)
class _PointEquality:
    """g = 0 at one time, where `defining` = 0 determines the algebraic variables `held`."""

    g: ca.SX
    defining: ca.SX
    held: ca.SX


@dataclass
class Reduction:
    """Takes the phases in turn, and gathers the boundary rows and constants that they need."""

    stated: Rows
    parameters: dict[int, float]
    added: list[Row] = field(default_factory=list)
    unknowns: list[ca.SX] = field(default_factory=list)
    # What holds at the phases' ends so far, beyond the stated rows.
    _known: list[ca.SX] = field(default_factory=list)

    def reduced(self, layout: Layout, rows: Rows) -> Rows:
        phase, stated = layout.phase, list(rows.stated)
        rates = column([phase._ode, phase._quad_rate, *layout.rates])
        moving = column([take(layout.x, range(rates.numel())), phase._t])
        flow = column([rates, ca.SX(1)])
        # A held control jumps, so an equality that holds one has no rate.
        jumping = take(layout.x, [*layout.constant, *layout.linear])
        places = [k for k, row in enumerate(stated) if row.equality]
        places = [k for k in places if not dependence(stated[k].g, jumping).any()]
        chains: dict[int, list[_PointEquality]] = {}
        conserved: set[int] = set()
        while found := _surplus([stated[k].g for k in places], layout.u, moving[:-1, 0]):
            place, condition = places[found[0]], found[1]
            chain = chains.setdefault(place, [])
            chain.append(condition)
            self._refuse_step(layout, chain, rows.stated[place])
            rate = _rate(condition, moving, flow)
            if ca.n_nodes(rate) > _LARGEST_RATE:
                raise ProblemError(
                    f"The index of {rows.stated[place]} in phase {phase.name!r} is too high: its "
                    f"rate {len(chain)} is too large to work with."
                )
            stated[place] = stated[place]._replace(g=rate, order=len(chain))
            if _vanishes(rate, condition.g, moving, flow):
                places.remove(place)
                conserved.add(place)
            elif dependence(rate, jumping).any():
                places.remove(place)
            elif len(chain) > rates.numel() or not ca.depends_on(
                rate, column([moving[:-1, 0], layout.u])
            ):
                raise ProblemError(
                    f"No control or algebraic variable of phase {phase.name!r} can keep "
                    f"{rows.stated[place]}, however often it is differentiated."
                )
        for place, chain in chains.items():
            words = str(rows.stated[place])
            slack = self._anchor(layout, chain, words, place not in conserved)
            row = stated[place]
            stated[place] = row._replace(g=row.g - slack, label=f"rate {row.order} of {words}")
        if not chains:
            return rows
        kept = [k for k in range(len(stated)) if k not in conserved]
        return Rows([stated[k] for k in kept], [rows.owners[k] for k in kept])

    def _refuse_step(self, layout: Layout, chain: list[_PointEquality], row: Row) -> None:
        phase = layout.phase
        g = column([part for condition in chain for part in (condition.g, condition.defining)])
        horizon = PhaseTime(phase._t, phase._start.fixed, phase._end.fixed)
        if where := step_in(g, column([layout.x, layout.u]), horizon, self.parameters):
            what = f"Rate {len(chain) - 1} of the" if len(chain) > 1 else "The"
            raise ProblemError(
                f"{what} equality {row} of phase {phase.name!r} steps {where}, and no control can "
                "make a state jump. Split the phase there, and give each part the smooth equality "
                "that holds on it, if any."
            )

    def _anchor(self, layout: Layout, chain: list[_PointEquality], words: str, kept: bool) -> ca.SX:
        """Requires each condition at one end. Returns the polynomial for those required at both."""
        phase, surplus = layout.phase, 0
        for order, condition in enumerate(chain):
            label = f"rate {order} of {words}" if order else words
            start, end = (self._at(layout, condition, when) for when in (0, -1))
            places = [f"the {side} of phase {phase.name!r}" for side in ("start", "end")]
            implied = [
                self._is_implied(g, f"{label} at {place}")
                for g, place in zip((start, end), places, strict=True)
            ]
            if not any(implied):
                self.added.append(Row(start, True, label=f"{label} at {places[0]}"))
            surplus += all(implied) and kept
            self._known += [start, end]
        coefficients = ca.SX.sym(f"{phase.name}.drift{len(self.unknowns)}", surplus)
        self.unknowns += coefficients.nonzeros()
        fraction = (phase._t - phase._start.symbol) / (phase._end.symbol - phase._start.symbol)
        return sum((c * fraction**k for k, c in enumerate(coefficients.nonzeros())), ca.SX(0))

    def _at(self, layout: Layout, condition: _PointEquality, station: int) -> ca.SX:
        """The condition at an end. Algebraic variables there become constants."""
        phase = layout.phase
        time = phase._end if station else phase._start
        held = [ca.SX.sym(f"{z.name()}({time.symbol.name()})") for z in condition.held.nonzeros()]
        g, *defining = ca.substitute(
            column([condition.g, condition.defining]),
            column([layout.x, phase._t, condition.held]),
            column([layout.stations[station], time.symbol, *held]),
        ).nonzeros()
        self.unknowns += held
        self.added += [Row(row, True) for row in defining]
        self._known += defining
        return ca.substitute(g, time.symbol, time.fixed) if time.fixed is not None else g

    def _is_implied(self, g: ca.SX, label: str) -> bool:
        """Whether the end conditions leave g no freedom. If so, they must make it zero."""
        stated = [row.g for row in self.stated.stated if row.equality]
        rows = _connected(g, stated + self._known, set(self.parameters))
        symbols = symbols_in(column([g, rows]))
        given = {key: symbol for key, symbol in symbols.items() if key in self.parameters}
        free = column([symbol for key, symbol in symbols.items() if key not in given])
        values = ca.DM([self.parameters[key] for key in given])
        both = column([g, rows])
        both = ca.substitute(both, column(list(given.values())), values) if given else both
        ends = ca.Function("ends", [free], [both, ca.jacobian(both, free)])
        first = _on_rows(ends, np.random.default_rng(0).uniform(0.3, 0.9, free.numel()))
        if first is None or not first.is_determined:
            return False
        roots = [first]
        if not ca.is_linear(both, free):
            # Nonlinear conditions can have several roots, as an elbow is up or down.
            starts = np.random.default_rng(0).uniform(-2, 2, (_OTHER_STARTS, free.numel()))
            others = (_on_rows(ends, start) for start in starts)
            roots += [r for r in others if r and r.residual < _ZERO and r.is_determined]
        holding = [root.holds for root in roots]
        if not (given or any(holding)):
            raise ProblemError(
                f"The end conditions break {label}, by {first.value:.3g}. Make them consistent, or "
                "leave out one, which the equality then determines."
            )
        if given or not all(holding):
            # Parameters change after this, and the solve picks the root, so it must check.
            width = _BAND * max(first.size, 1.0)
            self.added += [Row(sign * g - width, False, label=label) for sign in (1, -1)]
        return True


@dataclass(frozen=True)
class _Root:
    """An expression at a point where the end conditions hold, to within `residual`."""

    value: float
    size: float
    residual: float
    is_determined: bool

    @property
    def holds(self) -> bool:
        return abs(self.value) <= _ZERO * self.size + 10 * self.residual


def _surplus(rows: list[ca.SX], u: ca.SX, x: ca.SX) -> tuple[int, _PointEquality] | None:
    """A row that no variable is left for, once the others have theirs."""
    if not rows:
        return None
    g = column(rows)
    uses, on_states = dependence(g, u), np.asarray(dependence(g, x).any(axis=1))
    partner = np.full(len(rows), -1)
    if u.numel():
        partner = maximum_bipartite_matching(csr_matrix(uses), perm_type="column")
    for row in np.flatnonzero(partner < 0).tolist():
        variables = uses[row]
        while True:
            others = (
                np.flatnonzero((partner >= 0) & variables[partner]) if u.numel() else partner[:0]
            )
            reached = variables | uses[others].any(axis=0)
            if (reached == variables).all():
                break
            variables = reached
        if not (on_states[row] or on_states[others].any()):
            continue
        defining, held = take(g, others), take(u, partner[others])
        if others.size and ca.is_linear(defining, held):
            rest = ca.substitute(defining, held, ca.SX.zeros(held.shape))
            solved = ca.solve(ca.jacobian(defining, held), -rest)
            return row, _PointEquality(
                ca.substitute(rows[row], held, solved), ca.SX(0, 1), ca.SX(0, 1)
            )
        return row, _PointEquality(rows[row], defining, held)
    return None


def _rate(condition: _PointEquality, moving: ca.SX, flow: ca.SX) -> ca.SX:
    """dg/dt = g_y y' + g_z z', where y = [x, t] and, from d(y, z) = 0, z' = -d_z⁻¹ d_y y'."""
    g, defining, held = condition.g, condition.defining, condition.held
    rate = ca.jtimes(g, moving, flow)
    if held.numel():
        of_held = ca.solve(ca.jacobian(defining, held), -ca.jtimes(defining, moving, flow))
        rate += ca.jtimes(g, held, of_held)
    return ca.densify(rate)


def _vanishes(rate: ca.SX, g: ca.SX, moving: ca.SX, flow: ca.SX) -> bool:
    """Whether the dynamics conserve g by themselves, as they do a total of moles."""
    if rate.is_zero():
        return True
    if not is_smooth(rate):
        return False
    both = column([rate, ca.dot(ca.fabs(ca.gradient(g, moving)), ca.fabs(flow))])
    symbols = column(ca.symvar(both))
    trials = np.random.default_rng(0).uniform(0.1, 0.9, (symbols.numel(), 5))
    found, terms = ca.Function("rate", [symbols], [both]).map(5)(trials).full()
    return bool((np.abs(found) <= 1e-14 * terms).all() and terms.any())


def _connected(g: ca.SX, rows: list[ca.SX], given: set[int]) -> ca.SX:
    """The rows that share unknowns with g, directly or through each other."""
    reached, left = (
        symbols_in(g).keys() - given,
        {k: set(symbols_in(r)) for k, r in enumerate(rows)},
    )
    chosen: list[ca.SX] = []
    while near := [k for k, used in left.items() if not reached.isdisjoint(used)]:
        for k in near:
            reached |= left.pop(k) - given
            chosen.append(rows[k])
    return column(chosen)


def _on_rows(function: ca.Function, point: Floats) -> _Root | None:
    """The first output, at a point near this one at which the others are zero."""
    for _ in range(30):
        value, slopes = (part.full() for part in function(point))
        if not (np.isfinite(value).all() and np.isfinite(slopes).all()):
            return None
        step = np.linalg.lstsq(slopes[1:], value[1:, 0], rcond=1e-10)[0]
        if (np.abs(step) <= 1e-14 * (1 + np.abs(point))).all():
            break
        point = point - step
    length = np.linalg.norm(slopes[0])
    rest = slopes[0] - slopes[1:].T @ np.linalg.lstsq(slopes[1:].T, slopes[0])[0]
    size = float(np.abs(slopes[0]) @ np.abs(point) + 1e-4 * length)
    is_determined = bool(np.linalg.norm(rest) <= _ZERO * length)
    return _Root(value[0, 0], size, largest(value[1:]), is_determined)
