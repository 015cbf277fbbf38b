"""One ContinuousSet of a model, as a phase of a `weakhamcasadi.Problem`."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import weakhamcasadi as wh

from .._model.guesses import Factors
from .._model.layout import Family
from .._request import InfeasibleError
from .._transform.edges import Edges
from .choices import choose, is_discrete
from .elimination import Elimination, column, keys_in
from .formulas import Formulas, Key, NoLiftError, Shape
from .program import holds


def limited(lower: Any, body: ca.SX, upper: Any) -> Any:
    return wh.bounded(-ca.inf if lower is None else lower, body, ca.inf if upper is None else upper)


def check_constant(lower: Any, body: ca.SX, upper: Any, name: str) -> None:
    limits = [None if limit is None else float(limit) for limit in (lower, upper)]
    if not holds(limits[0], float(body), limits[1]):
        raise InfeasibleError(f"{name} does not hold for the fixed values")


class LiftedPhase:
    """`edges` comes from a small trial mesh, and `constant` gives a time-free variable's symbol."""

    def __init__(
        self, model: Any, edges: Edges, ocp: wh.Problem, constant: Callable[[Any], ca.SX]
    ) -> None:
        self.edges, self.time, self.given = edges, edges.grid.time, edges.grid.given
        self.name, self._ocp, self._constant = self.time.name, ocp, constant
        ours = {rows.name for _, rows in (edges.states | edges.idle).values()}
        self.formulas = Formulas(model, edges.grid, ours)
        self.t = ca.SX.sym(self.time.local_name)
        self.states = {family.name: ca.SX.sym(family.name) for family in edges.states}
        self._others: dict[str, ca.SX] = {}
        self._fixed = {
            key[1]: self.formulas.symbolic(key, self.t, self._symbol)[1]
            for key in self.formulas.keys
            if key[0] == "fixed"
        }
        if not self.states:
            raise NoLiftError(f"no derivative by {self.name} is used")
        if both := self._fixed.keys() & self.states.keys():
            raise NoLiftError(f"the state {min(both)} is fixed at all times")
        rates = [self._symbol(rate.name) for rate, _ in edges.states.values()]
        relations = {key: self._relation(key) for key in self.formulas.keys if key[0] == "row"}
        self._integrands = {
            key[1]: self._relation(key)[1] for key in self.formulas.keys if key[0] == "integral"
        }
        # A variable that nothing but its own bounds mentions is no part of the problem.
        for key in self.formulas.keys:
            if key[0] == "variable" and (key[1] in self.states or key[1] in self._others):
                relations[key] = self._relation(key)
        variables = edges.layout.variables
        self._discrete = [n for n in self._others if is_discrete(variables[n])]
        if stepping := [name for name in self.states if is_discrete(variables[name])]:
            raise wh.ProblemError(f"{stepping[0]} is discrete, so it cannot have a derivative.")
        self._equations = equations = self._eliminated(relations)
        # Each variable in terms of the states, the controls and time.
        self.values = self.states | self._fixed | equations.values
        self.has_spare_inputs = len(equations.free) > len(equations.rows)
        self._controls = keys_in(column(equations.free.values()))
        dae = {
            "x": column(self.states.values()),
            "u": column(equations.free.values()),
            "t": self.t,
            "ode": equations.substituted(column(rates)),
        }
        self.phase = ocp.phase(dae, t0=self.given[0], tf=self.given[-1], name=self.name)
        for name in self._discrete:
            choose(model, self.phase, equations.free[name], variables[name])
        self.handles: dict[Key, wh.Constraint] = {}
        # The rows and bounds that limit a control, and so say nothing at a single time.
        self.on_controls: set[Key] = set()
        self._constrain(relations)
        self._samples: dict[float, dict[str, ca.SX]] = {}
        self._guess(Factors(model))

    def state_at(self, name: str, when: float) -> ca.SX:
        when = self.edges.grid.twins.get(when, when)
        if when not in self._samples:
            there = self.phase.at([when], column(self.states.values())).nonzeros()
            self._samples[when] = dict(zip(self.states, there, strict=True))
        return self._samples[when][name]

    def integral(self, name: str) -> ca.SX:
        return self.phase.integral(self._equations.substituted(self._integrands[name]))

    def distance(self) -> ca.SX:
        """The integral of the squared distance from the guess, which IPOPT's steps keep least."""
        families, when = self.edges.layout.variables, self.edges.grid.inner[0]
        guess = [families[name].at[when].value or 0.0 for name in self.values]
        return self.phase.integral(ca.sumsqr(column(self.values.values()) - ca.DM(guess)))

    def is_fixed(self, family: Family) -> bool:
        return family.name in self._fixed

    def _symbol(self, leaf: str | int) -> ca.SX:
        if isinstance(leaf, int):
            return self._constant(self.formulas.constants[leaf])
        for table in (self.states, self._others, self._fixed):
            if leaf in table:
                return table[leaf]
        return self._others.setdefault(leaf, ca.SX.sym(leaf))

    def _relation(self, key: Key) -> tuple[Shape, ca.SX]:
        return self.formulas.symbolic(key, self.t, self._symbol)

    def _eliminated(self, relations: dict[Key, tuple[Shape, ca.SX]]) -> Elimination:
        equalities = {
            key: relation for key, relation in relations.items() if relation[0].limits == ("==",)
        }
        self._row_keys = {" ".join(key): key for key in equalities}
        rows = {" ".join(key): sides[0] - sides[1] for key, (_, sides) in equalities.items()}
        first = {" ".join(key): shape.leaves[:1] for key, (shape, _) in equalities.items()}
        rates = {rate.name for rate, _ in self.edges.states.values()}
        bounded = {
            shape.leaves[0]
            for key, (shape, _) in relations.items()
            if key not in equalities and len(set(shape.leaves)) == 1
        }

        def rank(row: str, name: str, count: int) -> int | None:
            """A bounded variable stays a control, unless the row is plainly its definition."""
            if name in self._discrete:
                return None
            leads = name in first[row]
            if name in bounded:
                return 2 if leads or count == 1 else None
            return 0 if leads else 1

        equations = Elimination(rows, self._others)
        equations.eliminate(
            lambda row, name, _: int(name not in first[row]) if name in rates else None
        )
        equations.solve_for(rates)
        equations.eliminate(rank)
        # A bound on what the states alone determine is a state constraint, and must look like one.
        equations.solve_for(
            {n for n in equations.free if n in bounded} - {*self._discrete}, alone=True
        )
        return equations

    def _constrain(self, relations: dict[Key, tuple[Shape, ca.SX]]) -> None:
        equations, rows = self._equations, {}
        for name, residual in equations.rows.items():
            rows[self._row_keys[name]] = ca.SX(0), residual, ca.SX(0)
        others = {
            key: relation
            for key, relation in relations.items()
            if relation[0].limits not in ((), ("==",))
        }
        bodies = equations.substituted(column(sides[0] for _, sides in others.values())).nonzeros()
        for (key, (shape, sides)), body in zip(others.items(), bodies, strict=True):
            limits = dict(zip(shape.limits, sides.nonzeros()[1:], strict=True))
            rows[key] = limits.get(">="), body, limits.get("<=")
        states, clock = keys_in(column(self.states.values())), self.t.element_hash()
        for key, (lower, body, upper) in rows.items():
            used = keys_in(column(side for side in (lower, body, upper) if side is not None))
            if not self._controls.isdisjoint(used):
                self.on_controls.add(key)
            if not used:
                check_constant(lower, body, upper, key[1])
            elif used == {clock}:
                self._check_data(lower, body, upper, key[1])
            elif used.isdisjoint({clock, *states, *self._controls}):
                self._ocp.subject_to(limited(lower, body, upper))
            else:
                self.handles[key] = self.phase.subject_to(limited(lower, body, upper))

    def _check_data(self, lower: Any, body: ca.SX, upper: Any, name: str) -> None:
        """A limit on what is a function of time alone, such as an input that a row sets."""
        sides = [-ca.inf if lower is None else lower, body, ca.inf if upper is None else upper]
        times = self.formulas.sampled_times
        found = ca.Function("sides", [self.t], [column(map(ca.SX, sides))])(ca.DM(times).T)
        for when, values in zip(times, found.full().T.tolist(), strict=True):
            if not holds(*values):
                raise InfeasibleError(f"{name} does not hold at {self.name} = {when:g}")

    def _guess(self, factors: Factors) -> None:
        grid = self.edges.grid
        times = sorted(grid.edges + grid.inner)
        for name, symbol in (self.states | self._equations.free).items():
            family = self.edges.layout.variables[name]
            known = sorted(
                (when, member.value)
                for when, member in family.at.items()
                if member.value is not None and not member.fixed
            )
            if known:
                self.phase.set_initial(symbol, np.interp(times, *np.array(known, float).T), t=times)
            if factor := factors.of_family(family):
                self.phase.set_nominal(symbol, 1 / factor)
