"""An undiscretized model, as a `weakhamcasadi.Problem`.

What holds at all times is in `phase`. Here is the rest: the objective, and the rows, bounds and
fixed values at single times.
"""

from collections import Counter
from typing import Any

import casadi as ca
from pyomo.core import Constraint

import weakhamcasadi as wh

from .._model.components import check_same_model, objective_of
from .._model.guesses import constant_guess
from .._model.tape import number, record, replay, variables_in
from .._transform.checks import check_continuous
from .._transform.edges import Edges
from .._transform.ties import Ties
from .elimination import Elimination, column, keys_in
from .formulas import NoLiftError
from .phase import LiftedPhase, check_constant, limited
from .program import ModelRow


class Lift:
    """The model must stand on the trial meshes of `all_edges` while this is made."""

    def __init__(self, model: Any, all_edges: list[Edges]) -> None:
        self.ocp, self._model = wh.Problem(), model
        # By the id of a Pyomo variable or Integral: itself, and its expression.
        self.known: dict[int, tuple[Any, ca.SX]] = {}
        # Rows and bounded variables at single times, with their handles.
        self.handles: list[tuple[Any, wh.Constraint]] = []
        # The states at single times that rows use at all times, with the constants that copy them.
        self._copies: dict[int, tuple[Any, ca.SX]] = {}
        self._edges = {key: edges for edges in all_edges for key in edges.layout.place}
        for edges in all_edges:
            for key in edges.needed:
                variable = edges.loose[key][0]
                if edges.layout.family(variable) not in edges.idle:
                    raise NoLiftError(f"it uses {variable.name}, a control's value at one time")
        self.phases = [LiftedPhase(model, edges, self.ocp, self._constant) for edges in all_edges]
        self._phase_of = {id(phase.time): phase for phase in self.phases}

        for state, copy in self._copies.values():
            self.ocp.subject_to(copy == self._leaf(state))
        objective, sense = objective_of(model)
        rows = self._single_rows(all_edges)
        wanted = variables_in(objective.expr)
        for row in rows:
            wanted |= variables_in(row.expr)
        for phase in self.phases:
            self._add_instants(phase, wanted)
        for row in rows:
            self._require(ModelRow.of(row))
        cost = self._symbolic(objective.expr, objective)
        # A simulation with spare inputs has many solutions, most of them wild. Its author has seen
        # the one that IPOPT finds. Differences in space often leave a boundary open so.
        self.is_steered = cost.is_constant() and any(p.has_spare_inputs for p in self.phases)
        if self.is_steered:
            cost, sense = sum(phase.distance() for phase in self.phases), 1.0
        (self.ocp.minimize if sense > 0 else self.ocp.maximize)(cost)

    def _single_rows(self, all_edges: list[Edges]) -> list[Any]:
        rows = [row for edges in all_edges for row in edges.particular]
        for component in self._model.component_objects(Constraint, active=True):
            if not (isinstance(component, Ties) or component.is_reference()):
                rows += [r for r in component.values() if r.active and id(r) not in self._edges]
        return rows

    def _constant(self, variable: Any) -> ca.SX:
        """A variable that no time indexes, or a state's value at one time."""
        if edges := self._edges.get(id(variable)):
            family, when = edges.layout.place[id(variable)]
            if family not in edges.states or when not in edges.grid.given:
                raise NoLiftError(f"{variable.name} is used at all times")
            if id(variable) not in self._copies:
                self._copies[id(variable)] = variable, ca.SX.sym(variable.name)
                self._declare(*self._copies[id(variable)])
            return self._copies[id(variable)][1]
        if id(variable) not in self.known:
            check_same_model(variable.parent_component(), self._model)
            symbol = ca.SX.sym(variable.name)
            self._declare(variable, symbol)
            self.known[id(variable)] = variable, symbol
            if variable.bounds != (None, None):
                self._require(ModelRow(variable.lb, variable, variable.ub, variable))
        return self.known[id(variable)][1]

    def _declare(self, variable: Any, symbol: ca.SX) -> None:
        check_continuous([variable])
        self.ocp.variable(symbol, guess=constant_guess(variable))

    def _leaf(self, leaf: Any) -> ca.SX:
        if id(leaf) in self.known:
            return self.known[id(leaf)][1]
        if not leaf.is_variable_type():
            phase = self._phase_of[id(leaf.parent_component().get_continuousset())]
            self.known[id(leaf)] = leaf, phase.integral(leaf.name)
            return self.known[id(leaf)][1]
        if id(leaf) not in self._edges:
            return self._constant(leaf)
        edges = self._edges[id(leaf)]
        family, when = edges.layout.place[id(leaf)]
        if family not in edges.states:
            raise NoLiftError(f"it uses {leaf.name}, a control's value at one time")
        return self._phase_of[id(edges.grid.time)].state_at(family.name, when)

    def _symbolic(self, expression: Any, source: Any) -> ca.SX:
        try:
            tape = record(expression)
        except wh.ProblemError as error:
            raise wh.ProblemError(f"In {source.name}, {error}.") from None
        return replay(tape.operations, [self._leaf(leaf) for leaf in tape.leaves], tape.numbers)

    def _require(self, row: ModelRow, body: ca.SX | None = None) -> None:
        body = self._symbolic(row.body, row.source) if body is None else body
        if not keys_in(body):
            check_constant(row.lower, body, row.upper, row.source.name)
        elif (row.lower, row.upper) != (None, None):
            handle = self.ocp.subject_to(limited(row.lower, body, row.upper))
            self.handles.append((row.source, handle))

    def _add_instants(self, phase: LiftedPhase, wanted: dict[int, Any]) -> None:
        edges, formulas = phase.edges, phase.formulas
        layout, particular = edges.layout, set(map(id, edges.particular))
        ours = {rows for _, rows in (edges.states | edges.idle).values()}

        def varies(variable: Any) -> bool:
            """Free, or fixed at this time only."""
            family, there = layout.place.get(id(variable), (None, None))
            is_now = family is not None and there == when
            return not variable.fixed or (is_now and not phase.is_fixed(layout.family(variable)))

        for when in phase.given:
            for family in edges.states:
                state = family.at[when]
                key, there = ("variable", family.name), state.bounds
                if state.fixed:
                    there = (number(state),) * 2
                elif there == (None, None) or formulas.agrees(
                    key, formulas.of_bounds(state, layout, when), when
                ):
                    continue
                self._require(
                    ModelRow(there[0], state, there[1], state), phase.state_at(family.name, when)
                )
            instances = [
                row
                for family in layout.rows.values()
                if family not in ours and (row := family.at.get(when)) is not None
                if row.active and id(row) not in particular
            ]
            # What the rows for all times do not already say at this one.
            special = [
                row
                for row in instances
                if any(
                    variable.fixed
                    and varies(variable)
                    and layout.family(variable) not in edges.states
                    for variable in variables_in(row.expr).values()
                )
                or not formulas.agrees(
                    ("row", layout.family(row).name),
                    formulas.of_row(row, layout, when, varies),
                    when,
                )
            ]
            self._add_instant(phase, when, instances, special, wanted)

    def _add_instant(
        self,
        phase: LiftedPhase,
        when: float,
        instances: list[Any],
        special: list[Any],
        wanted: dict[int, Any],
    ) -> None:
        """States the equations at one time that determine the algebraic variables used there."""
        edges, formulas = phase.edges, phase.formulas
        layout = edges.layout
        algebraic = {
            id(member): member
            for family in layout.variables.values()
            if family not in edges.states and (member := family.at.get(when)) is not None
            if not member.fixed and id(member) not in edges.loose
        }
        rebounded = {
            key
            for key, member in algebraic.items()
            if member.bounds != (None, None)
            and not formulas.agrees(
                ("variable", layout.family(member).name),
                formulas.of_bounds(member, layout, when),
                when,
            )
        }
        uses = {id(row): variables_in(row.expr).keys() & algebraic.keys() for row in instances}
        limits = [
            row
            for row in instances
            if not row.equality
            and (
                any(row is other for other in special)
                or ("row", layout.family(row).name) in phase.on_controls
            )
        ]
        bounded = rebounded | {
            key
            for key, member in algebraic.items()
            if ("variable", layout.family(member).name) in phase.on_controls
        }
        needed = (wanted.keys() & algebraic.keys()) | rebounded
        if not (needed or special):
            return
        needed = needed.union(bounded, *(uses[id(row)] for row in limits))
        rows = [
            r for r in instances if r.equality and (uses[id(r)] or any(r is s for s in special))
        ]
        rows = _without_dead_ends(rows, uses, needed)

        present = needed.union(*(uses[id(row)] for row in rows))
        variables = {member.name: member for key, member in algebraic.items() if key in present}
        symbols = {name: ca.SX.sym(name) for name in variables}
        self.known |= {id(member): (member, symbols[name]) for name, member in variables.items()}
        stated = {row.name: ModelRow.of(row) for row in rows}
        residuals = {n: self._symbolic(r.body, r.source) - r.upper for n, r in stated.items()}
        equations = Elimination(residuals, symbols)
        equations.eliminate(lambda *_: 0)
        for name, symbol in equations.free.items():
            self._declare(variables[name], symbol)
        self.known |= {
            id(member): (member, equations.values[name]) for name, member in variables.items()
        }
        for name, residual in equations.rows.items():
            self._require(stated[name]._replace(lower=0, upper=0), column([residual]))
        for row in limits:
            self._require(ModelRow.of(row))
        for key, member in algebraic.items():
            if key in bounded:
                self._require(ModelRow(member.lb, member, member.ub, member))


def _without_dead_ends(rows: list[Any], uses: dict[int, set[int]], needed: set[int]) -> list[Any]:
    """Leaves out each row that only defines a variable which nothing else here uses."""
    while True:
        counts = Counter(key for row in rows for key in uses[id(row)])
        kept = [r for r in rows if all(key in needed or counts[key] > 1 for key in uses[id(r)])]
        if len(kept) == len(rows):
            return rows
        rows = kept
