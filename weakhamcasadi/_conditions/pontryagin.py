"""All the symbolic work on one model, done once and kept across meshes, arcs and solves."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import lone_entries
from .._kernels import column, dependence, take
from .._problem.expressions import keys, symbols_in
from .._problem.model import Model
from .._problem.relations import Row
from .boundary import Boundary
from .hamiltonian import Form, Hamiltonian, Regime
from .structure import Sequence, Structure


class EndLimit(NamedTuple):
    """A state constraint at the start (0) or end (1) of its phase."""

    phase: int
    row: int
    end: int


class Conditions:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.hamiltonians = [Hamiltonian(phase, model.known_count) for phase in model.phases]
        self.slack_structure = Structure.in_slack_form(model)
        # Gauss points are interior, so state constraints are repeated at the phase's ends.
        self.end_limits: dict[EndLimit, int] = {}
        # Those that the end conditions settle are no rows, but have to be checked.
        self.pinned_limits: list[Row] = []
        added: list[Row] = []
        for k, h in enumerate(self.hamiltonians):
            rows = np.flatnonzero(h.on_states).tolist() if h.inequalities.size else []
            for end in (0, 1) if rows else ():
                at_end = self._at_end(take(h.phase.g, rows), k, end).nonzeros()
                for row, g in zip(rows, at_end, strict=True):
                    label = f"{h.phase.rows.stated[row]} at {h.phase.name}.{('t0', 'tf')[end]}"
                    if self.is_pinned(g):
                        self.pinned_limits.append(Row(g, False, label=label))
                    else:
                        self.end_limits[EndLimit(k, row, end)] = len(model.rows) + len(added)
                        added.append(Row(g, False, label=label))
        self.ends = model.rows.extended(added)
        self._boundaries: dict[tuple[Sequence, ...], Boundary] = {}

    @property
    def has_inequalities(self) -> bool:
        return any(h.inequalities.size for h in self.hamiltonians) or not self.ends.equality.all()

    def boundary(self, structure: Structure) -> Boundary:
        sequences = structure.sequences
        if sequences not in self._boundaries:
            self._boundaries[sequences] = Boundary(
                self.model, self.hamiltonians, self.ends, sequences
            )
        return self._boundaries[sequences]

    def regime(self, structure: Structure, phase: int) -> Regime:
        h, sequence = self.hamiltonians[phase], structure.sequences[phase]
        if structure.slack and h.inequalities.size:
            return h.regime(Form(tuple(h.inequalities.tolist()), slack=True))
        return h.regime(Form(tuple(sorted(sequence.active)), tuple(sorted(sequence.singular))))

    def is_pinned(self, at_end: ca.SX) -> bool:
        """Whether the end conditions alone fix this expression of end values."""
        return symbols_in(at_end).keys() <= self._pinned

    def is_rate_pinned(self, phase: int, row: int, end: int) -> bool:
        """Whether they fix the rate of a state constraint at the start (0) or end (1)."""
        return self.is_pinned(self._at_end(self.hamiltonians[phase].chain(row)[1], phase, end))

    @cached_property
    def _pinned(self) -> set[int]:
        """The known constants, and what equalities fix from them, one after another."""
        model = self.model
        pinned = set(keys(model.constants)[: model.known_count])
        equalities = take(model.rows.g, np.flatnonzero(model.rows.equality))
        free = {key: s for key, s in symbols_in(equalities).items() if key not in pinned}
        rows, columns = np.nonzero(dependence(equalities, column(list(free.values()))))
        names = list(free)
        return pinned | {names[k] for lone in lone_entries(rows, columns) for k in columns[lone]}

    def _at_end(self, expression: ca.SX, k: int, end: int) -> ca.SX:
        h, phase = self.hamiltonians[k], self.model.phases[k]
        time = self.model.constants[phase.tf_index if end else phase.t0_index]
        there = column([phase.stations[-end], time, ca.SX.zeros(h.switches.numel())])
        return ca.substitute(expression, column([phase.x, phase.t, h.switches]), there)
