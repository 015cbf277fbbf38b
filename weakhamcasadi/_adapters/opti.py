"""A trajectory inside the user's own Opti, in place of a shooting loop."""

from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._driver.request import MOST_POINTS, MOST_UNKNOWNS, whole
from .._elements.mesh import Mesh
from .._elements.piecewise import Piecewise
from .._errors import ProblemError
from .._kernels import column, dependence
from .._problem.access import dae_of, lowering_of, rows_of
from .._problem.dae_builder import Source
from .._problem.expressions import (
    brief,
    in_order,
    instants,
    is_symbolic,
    keys,
    number,
    numbers,
    symbols_in,
)
from .._problem.limits import check_size
from .._problem.model import Rows
from .._problem.relations import Constraint
from .._problem.splitting import split
from .._problem.statement import Statement
from .._results.reading import shaped


class OptiPhase:
    """Adds the unknowns and equations of one phase to an Opti, on a fixed mesh.

    opti: the Opti, whose objective and solver stay yours.
    dae: whatever `Problem.phase` takes. It may use the Opti's variables and parameters.
    tf, t0, p: the phase's times, and the model's input "p", as numbers or expressions of the Opti.
    elements, points: the number of equal elements, and of Gauss points in each.
    hold: whether the controls are constant over each element, as in a shooting loop.

    Raises `ProblemError` if the model or an argument is wrong. Its attributes are:

    x: the states at the element ends, as (states, elements + 1), at the times `t`.
    u: the controls, with a column for each element if held, or else for each of `t_points`.
    z: the algebraic variables, with a column for each of `t_points`.
    """

    def __init__(
        self,
        opti: ca.Opti,
        dae: Any,
        *,
        tf: Any,
        t0: Any = 0,
        p: Any = None,
        elements: int = 20,
        points: int = 4,
        hold: bool = False,
    ) -> None:
        if not isinstance(opti, ca.Opti):
            raise ProblemError(f"An OptiPhase needs a casadi.Opti first, not {brief(opti)}.")
        count, points = whole(elements, "elements"), whole(points, "points")
        if points > MOST_POINTS:
            raise ProblemError(f"points is at most {MOST_POINTS}, not {points}. Use more elements.")
        source, statement = Source.of(dae), Statement()
        self._model = model = dae_of(statement.phase(source.dae, tf=1, name="trajectory"))
        self._opti, self._lower, self._hold = opti, lowering_of(statement), bool(hold)
        self._dae = source.dae
        size = model.x.numel() + model.u.numel() + model.z.numel()
        check_size(count * (points + 1) * size, MOST_UNKNOWNS, "unknowns on this mesh")
        self._mesh = Mesh.from_edges([np.linspace(0, 1, count + 1)], points)
        self._rule = self._mesh.groups[0].rule
        self._symbols = [model.x, model.u, model.z, model.t]
        self._constants = self._given(source, p)
        self._t0, self._duration = _span(t0, tf)
        # A model that is refused must leave the Opti as it was.
        self._function(column([model.ode, model.alg]), "The model")

        nx, nu, nz = (symbols.numel() for symbols in self._symbols[:3])
        self.t = self._t0 + self._duration * ca.DM(np.linspace(0, 1, count + 1)).T
        self.t_points = self._t0 + self._duration * ca.DM(self._mesh.tau).T
        self.x = opti.variable(nx, count + 1)
        self.u = _variable(opti, nu, count if hold else count * points)
        self.z = _variable(opti, nz, count * points)
        # The unknowns at the points are offsets from the chord, so a guess of `x` covers them too.
        self._offsets = opti.variable(nx, count * points)
        chord = self._rise @ _blocks(count, self._rule.points[None])
        states = self.x[:, :-1] @ _blocks(count, np.ones((1, points))) + chord + self._offsets
        controls = self.u @ _blocks(count, np.ones((1, points))) if hold and nu else self.u
        self._at_points = [
            states,
            controls if nu else ca.MX(0, count * points),
            self.z,
            self.t_points,
        ]
        self._add_dynamics()
        self._annotate(source)

    @property
    def dae(self) -> dict[str, Any]:
        """The model's symbols and expressions, under CasADi's integrator keys."""
        return dict(self._dae)

    def at_t0(self, expression: Any) -> ca.MX:
        """An expression of the model's symbols, at the start."""
        return self._at_end(self._lower(expression, "The expression given to at_t0()"), 0)

    def at_tf(self, expression: Any) -> ca.MX:
        """An expression of the model's symbols, at the end."""
        return self._at_end(self._lower(expression, "The expression given to at_tf()"), -1)

    def at_points(self, expression: Any) -> ca.MX:
        """An expression of the model's symbols, with a column for each of `t_points`."""
        return self._mapped(self._lower.column(expression, "The expression"), self._at_points)

    def integral(self, expression: Any) -> ca.MX:
        """The integral of an expression of the model's symbols."""
        integrand = self._lower(expression, "The expression given to integral()")
        total = self._duration * (self.at_points(integrand) @ ca.DM(self._mesh.weights))
        return ca.reshape(total, *integrand.shape)

    def subject_to(self, relations: Any) -> None:
        """Impose relations at every point, and those on states alone at both ends as well.

        relations: a relation of the model's symbols, or a list of them.
        """
        x, u, z, t = self._symbols
        parts = []
        stated = rows_of(Constraint(relations, self._lower))
        # All kinks are taken apart, those in states too, since no flag holds one here.
        rows = split(Rows(stated, [None] * len(stated)), set(keys(t)), set())
        for row in rows.stated:
            on_controls = dependence(row.g, column([u, z])).any()
            places = self._at_points
            if self._hold and not dependence(row.g, column([x, z, t])).any():
                places = [values[:, :: len(self._rule.points)] for values in places]
            g = [self._mapped(row.g, places)]
            if not (on_controls or row.equality):
                g += [self._at_end(row.g, 0), self._at_end(row.g, -1)]
            parts.append(ca.hcat(g).T == 0 if row.equality else ca.hcat(g).T <= 0)
        for part in parts:
            self._opti.subject_to(part)

    def value(self, solution: Any, expression: Any, t: Any) -> Floats:
        """An expression at the times `t`, from the elements' polynomials.

        solution: the result of `opti.solve()`, or `opti.debug`. Anything else raises `ValueError`.
        """
        lowered = self._lower(expression, "The expression")
        times, places = self._located(solution, t)
        x, u, z = (_rows(solution, values) for values in self._at_points[:3])
        nodes = _rows(solution, self.x)
        curves = [Piecewise.through(self._mesh, x, nodes)]
        curves += [Piecewise.through(self._mesh, values) for values in (u, z)]
        function, constants = self._function(ca.vec(lowered), "The expression")
        arguments = [curve(*places).T for curve in curves] + [times.reshape(1, -1)]
        found = function.map(times.size)(*arguments, _rows(solution, constants).T).full()
        return shaped(found.reshape(-1, *times.shape), lowered.shape)

    def costate(self, solution: Any, state: Any, t: Any) -> Floats:
        """The derivative of the Opti's objective by some states, at any times.

        solution, t: as in `value`.
        state: the symbols of states. Anything else raises `ValueError`.
        """
        lowered, states = self._lower(state, "The state"), keys(self._model.x)
        if not set(keys(lowered)) <= set(states):
            raise ValueError(f"{brief(state)} is not made of states of this trajectory.")
        times, places = self._located(solution, t)
        # opti.dual drops the sign of an equality's multiplier in CasADi 3.7.
        # The rows' places are known only to the Opti that solved, which may be a copy.
        solved = solution.opti if isinstance(solution, ca.OptiSol) else solution
        rows = solved.advanced.get_meta_con(self._dynamics)
        multipliers = np.ravel(solution.value(self._opti.lam_g))[rows.start : rows.stop]
        by_point, right = np.split(multipliers.reshape(-1, len(states)), [self._mesh.point_count])
        inside = by_point / np.tile(self._rule.weights, len(right))[:, None]
        # A costate's polynomial takes the right node and the points, so the first node is not read.
        nodes = np.vstack([np.zeros(len(states)), right])
        curve = Piecewise.through(self._mesh, inside, nodes, adjoint_count=len(states))
        found = curve(*places)[:, [states.index(key) for key in keys(lowered)]]
        return shaped(found.T.reshape(-1, *times.shape), lowered.shape)

    @property
    def _rise(self) -> ca.MX:
        return self.x[:, 1:] - self.x[:, :-1]

    def _add_dynamics(self) -> None:
        """The rows of the discrete action, whose multipliers are b_i Λ_i and λ at right nodes.

        They are the rule's rows by slopes. The chord is a polynomial that meets the right node, so
        with O the offsets from it they are h f_i = rise + Σ_j D_ij O_j and Σ_j end_j O_j = 0.
        """
        count, points = len(self._mesh), int(self._mesh.degree[0])
        rule, step = self._rule, self._duration / count
        slopes = self._rise @ _blocks(count, np.ones((1, points)))
        slopes += self._offsets @ _blocks(count, rule.slope[:, 1:].T)
        defects = step * self.at_points(self._model.ode) - slopes
        joins = self._offsets @ _blocks(count, rule.end[1:, None])
        self._dynamics = ca.veccat(defects, joins) == 0
        self._opti.subject_to(self._dynamics)
        if self._model.alg.numel():
            self._opti.subject_to(ca.vec(self.at_points(self._model.alg)) == 0)

    def _annotate(self, source: Source) -> None:
        self.subject_to(source.bounds)
        for gap in source.initial:
            self._opti.subject_to(self.at_t0(gap) == 0)
        for symbol, guess in source.guesses:
            for symbols, unknowns in zip(self._symbols, (self.x, self.u, self.z), strict=False):
                for key, value in zip(keys(self._lower(symbol, "")), guess, strict=True):
                    if key in keys(symbols):
                        self._opti.set_initial(unknowns[keys(symbols).index(key), :], value)

    def _given(self, source: Source, p: Any) -> dict[int, ca.MX]:
        """What each of the model's parameters stands for."""
        source.define(self._lower)
        pairs = [(self._lower(symbol, ""), value) for symbol, value in source.parameters]
        if p is not None:
            p = in_order(self._model.p, p, "p")
            parts = p if isinstance(p, list | tuple) else [p]
            given = ca.veccat(
                ca.MX(0, 1),
                *(e if isinstance(e, ca.MX) else ca.DM(numbers(e, "p")) for e in parts),
            )
            if given.numel() != self._model.p.numel():
                raise ProblemError(
                    f"p has {given.numel()} entries, but the model takes {self._model.p.numel()}."
                )
            pairs.append((self._model.p, given))
        return {key: ca.MX(value[k]) for name, value in pairs for k, key in enumerate(keys(name))}

    def _function(self, expression: ca.SX, what: str) -> tuple[ca.Function, ca.MX]:
        """Of x, u, z, t and constants, and what those constants are in the Opti."""
        inputs = set(keys(column(self._symbols)))
        used = {key: symbol for key, symbol in symbols_in(expression).items() if key not in inputs}
        known = dict(self._constants)
        if not used.keys() <= known.keys():
            for symbol in self._opti.advanced.symvar():
                if hash(symbol) in self._lower.twins:
                    entries = enumerate(keys(self._lower(symbol, "")))
                    known |= {key: symbol[k] for k, key in entries if key in used}
        for key in used.keys() - known.keys():
            raise ProblemError(
                f"{what} uses {used[key].name()!r}, which is neither the model's nor the Opti's. "
                "List a control under 'u', and give the value of 'p' with p=."
            )
        function = ca.Function("model", [*self._symbols, column(list(used.values()))], [expression])
        return function, ca.vertcat(ca.MX(0, 1), *(known[key] for key in used))

    def _mapped(self, expression: ca.SX, places: list[ca.MX]) -> ca.MX:
        function, constants = self._function(expression, "The expression")
        return function.map(places[0].size2())(*places, constants)

    def _at_end(self, expression: ca.SX, end: int) -> ca.MX:
        _, u, z, _ = self._symbols
        if dependence(ca.vec(expression), z if self._hold else column([u, z])).any():
            raise ProblemError(
                f"{brief(expression)} has no value at an end: only states and held controls do."
            )
        function, constants = self._function(expression, "The expression")
        control = self.u[:, end] if self._hold and u.numel() else 0
        return function(self.x[:, end], control, 0, self.t[end], constants)

    def _located(self, solution: Any, t: Any) -> tuple[Floats, tuple[Any, Floats]]:
        if not isinstance(solution, ca.OptiSol | ca.Opti):
            raise ValueError(f"Give the result of opti.solve() first, not {brief(solution)}.")
        start, duration = (float(solution.value(time)) for time in (self._t0, self._duration))
        times = instants(t, "The time", (start, start + duration))
        fractions = (times.ravel() - start) / (duration or 1.0)
        if (outside := np.abs(fractions - 0.5) > 0.5 + 1e-9).any():
            raise ValueError(
                f"The time {times.ravel()[outside][0]:.10g} is outside the trajectory: "
                f"{start:.10g} to {start + duration:.10g}."
            )
        # At a node, rounding must not decide which held control is read.
        element = np.clip((fractions * len(self._mesh) + 1e-9).astype(int), 0, len(self._mesh) - 1)
        return times, (element, fractions * len(self._mesh) - element)


def _span(t0: Any, tf: Any) -> tuple[ca.MX, ca.MX]:
    """The start and the duration."""
    ends = []
    for name, time in (("t0", t0), ("tf", tf)):
        if is_symbolic(time) and not (isinstance(time, ca.MX) and time.is_scalar()):
            raise ProblemError(
                f"{name} must be a number or a scalar of the Opti, not {brief(time)}."
            )
        ends.append(time if is_symbolic(time) else number(time, name))
    if not any(map(is_symbolic, ends)) and ends[1] <= ends[0]:
        raise ProblemError(f"A trajectory from {ends[0]:g} to {ends[1]:g} has no duration.")
    return ca.MX(ends[0]), ca.MX(ends[1] - ends[0])


def _variable(opti: ca.Opti, rows: int, columns: int) -> ca.MX:
    return opti.variable(rows, columns) if rows else ca.MX(0, columns)


def _blocks(count: int, block: Floats) -> ca.DM:
    """The block, once for each element, along a diagonal."""
    return ca.kron(ca.DM.eye(count), ca.DM(block))


def _rows(solution: Any, matrix: ca.MX) -> Floats:
    """Its value, with a row for each of its columns."""
    value = solution.value(matrix) if matrix.numel() else np.empty(0)
    return np.reshape(value, matrix.shape).T
