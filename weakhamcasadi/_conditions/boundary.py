"""The objective's end term and the constraints at single times, for one sequence of arcs.

Besides the model's own rows there are those that junctions bring: a touched constraint, the
tangency conditions of a state constraint's arc, and the switching function of a branch. The
*stations* are the states at each phase's start, junctions and end.
"""

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Indices, Mask
from .._kernels import Kernel, column
from .._problem.bounds import SimpleBounds
from .._problem.model import Model, Rows
from .hamiltonian import Hamiltonian
from .structure import Arc, Sequence


class Role(Enum):
    TANGENCY = auto()
    # Tangency at the arc's other end, which the arc's own equations bring about.
    IMPLIED = auto()
    TOUCH = auto()
    # dS/dt = 0 at a touch, which sets the junction's time.
    APEX = auto()
    GRAZING = auto()
    BRANCH = auto()


class JunctionRow(NamedTuple):
    """The `derivative`-th rate of a path constraint, or a branch, at a station."""

    role: Role
    phase: int
    station: int
    which: int
    derivative: int = 0


class Boundary:
    """Its kernel maps [stations, unknown constants] and the known constants to [objective, rows].

    The constants, here and in every system built on this, are laid out as
    [model's known, fixed junction times, barriers | model's unknown, free junction times].
    """

    def __init__(
        self,
        model: Model,
        hamiltonians: list[Hamiltonian],
        ends: Rows,
        sequences: tuple[Sequence, ...],
    ) -> None:
        self.model, self.hamiltonians, self.sequences = model, hamiltonians, sequences
        fixed = np.array([j.fixed for s in sequences for j in s.junctions], dtype=bool)
        # A stop that moves with its phase is among the model's constants already.
        tied = np.array(
            [
                phase.stop_index[j.stop] if j.stop is not None and phase.stop_index.size else -1
                for phase, sequence in zip(model.phases, sequences, strict=True)
                for j in sequence.junctions
            ],
            dtype=int,
        )
        free, fixed = ~fixed, fixed & (tied < 0)
        known, barriers = model.known_count, len(sequences) + 1
        self.first_barrier = known + int(fixed.sum())
        self.known_count = self.first_barrier + barriers
        self.first_junction = self.known_count + model.unknown_count
        self.unknown_count = model.unknown_count + int(free.sum())
        # The place here of each of the model's constants, and of each junction's time.
        self.model_places: Indices = np.append(
            np.arange(known), np.arange(self.known_count, self.first_junction)
        )
        self.junction_places: Indices = np.where(
            fixed, known + np.cumsum(fixed) - 1, self.first_junction + np.cumsum(free) - 1
        )
        self.junction_places[tied >= 0] = self.model_places[tied[tied >= 0]]
        given, chosen = ca.vertsplit(model.constants, [0, known, known + model.unknown_count])
        self.known = column([given, ca.SX.sym("given", self.known_count - known)])
        self.unknown = column([chosen, ca.SX.sym("junction", int(free.sum()))])

        self.times: list[Indices] = []
        self.stations: list[list[ca.SX]] = []
        self.junction_rows: list[JunctionRow] = []
        first = 0
        for k, (phase, sequence) in enumerate(zip(model.phases, sequences, strict=True)):
            start, end = self.model_places[[phase.t0_index, phase.tf_index]]
            inner = self.junction_places[first : first + len(sequence.junctions)]
            first += len(inner)
            self.times.append(np.concatenate([[start], inner, [end]]))
            stations = [
                ca.SX.sym("x", phase.nx) if j.stop is None else phase.stations[j.stop + 1]
                for j in sequence.junctions
            ]
            self.stations.append([phase.stations[0], *stations, phase.stations[-1]])
            self.junction_rows += self._junction_rows(k)
        self.ends = ends
        self.rows = column([ends.g, *map(self._expression, self.junction_rows)])
        self.row_count = len(ends) + len(self.junction_rows)
        self.inequality: Mask = np.append(
            ~ends.equality, np.zeros(len(self.junction_rows), dtype=bool)
        )
        self.states = column([station for stations in self.stations for station in stations])
        self.variables = column([self.states, self.unknown])
        # The boundary kernels of the weak form that were derived from this one.
        self.transversality: dict[object, Kernel] = {}

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.variables, self.known, column([self.model.objective, self.rows]))

    @cached_property
    def bounds(self) -> SimpleBounds:
        return SimpleBounds.among(self.rows, self.inequality, self.variables, ca.SX(0, 1))

    @cached_property
    def constants(self) -> ca.SX:
        return column([self.known, self.unknown])

    def with_role(self, *roles: Role) -> Mask:
        added = np.array([row.role in roles for row in self.junction_rows], dtype=bool)
        return np.append(np.zeros(len(self.ends), dtype=bool), added)

    def segment_constants(self, phase: int) -> Indices:
        """Places of each segment's [ta, tb, q, barrier], as its kernels take them."""
        times = self.times[phase]
        shared = np.append(
            self.model_places[self.hamiltonians[phase].q_index], self.first_barrier + phase
        )
        return np.column_stack([times[:-1], times[1:], np.tile(shared, (len(times) - 1, 1))])

    def restarts(self, phase: int) -> tuple[Indices, Indices, Indices]:
        """The segments and states that start from a constant, and its place among the unknown."""
        stops = [k for k, j in enumerate(self.sequences[phase].junctions) if j.stop is not None]
        stations, states, constants = self.model.phases[phase].restarts.T
        return (
            1 + np.array(stops, dtype=int)[stations - 1],
            states,
            constants - self.model.known_count,
        )

    def at_station(self, expression: ca.SX, phase: int, station: int, arc: Arc) -> ca.SX:
        """An expression of x and t at a station, on this arc's branches."""
        h = self.hamiltonians[phase]
        time = self.constants[int(self.times[phase][station])]
        there = column([self.stations[phase][station], time, ca.SX(h.branch_mode(arc))])
        return ca.substitute(expression, column([h.phase.x, h.phase.t, h.switches]), there)

    def _junction_rows(self, k: int) -> list[JunctionRow]:
        """The interior-point conditions of a phase, for state constraints S of order p:

        an arc on S         S⁽ᵏ⁾ = 0 for k < p, at one of its ends: the tangency conditions
        a touch point       S = 0, and dS/dt = 0 if its time is free
        a grazed end        dS/dt = 0
        a branch point      its switching function is 0, or the integer that it passes
        """
        sequence, h = self.sequences[k], self.hamiltonians[k]
        arcs, rows = sequence.arcs, []
        for row in sorted(j for j in sequence.active if h.on_states[j]):
            on = np.diff([row in arc.active for arc in arcs], prepend=False, append=False)
            for entry, leave in np.flatnonzero(on).reshape(-1, 2).tolist():
                # Tangency may be asked anywhere on the arc. At a phase's end it can be compared
                # with the end conditions, which may repeat it.
                asked = leave if leave == len(arcs) and entry else entry
                rows += [JunctionRow(Role.TANGENCY, k, asked, row, d) for d in range(h.order(row))]
                if entry == 0 and leave == len(arcs):
                    rows += [
                        JunctionRow(Role.IMPLIED, k, leave, row, d) for d in range(h.order(row))
                    ]
        for station, junction in enumerate(sequence.junctions, start=1):
            if junction.touch is not None:
                rows.append(JunctionRow(Role.TOUCH, k, station, junction.touch))
                # The rate of a constraint of the first order holds a control, and a station none.
                if not junction.fixed and junction.branch is None and h.order(junction.touch) != 1:
                    rows.append(JunctionRow(Role.APEX, k, station, junction.touch, 1))
            if junction.branch is not None:
                rows.append(JunctionRow(Role.BRANCH, k, station, junction.branch))
        for row, end in sorted(sequence.grazing):
            rows.append(JunctionRow(Role.GRAZING, k, end * len(arcs), row, 1))
        return rows

    def _expression(self, row: JunctionRow) -> ca.SX:
        """The row, in the symbols of its station's states and time."""
        h, arcs = self.hamiltonians[row.phase], self.sequences[row.phase].arcs
        before, after = arcs[max(row.station - 1, 0)], arcs[min(row.station, len(arcs) - 1)]
        if row.role is Role.BRANCH:
            branches = h.phase.branches
            assert before.branches is not None and after.branches is not None
            level = max(before.branches[row.which], after.branches[row.which])
            expression = branches.switching[row.which] - level * float(branches.counts[row.which])
            return self.at_station(expression, row.phase, row.station, before)
        expression = h.phase.g[row.which]
        for _ in range(row.derivative):
            expression = h.rate(expression, h.phase.x, h.phase.ode)
        if row.role is Role.GRAZING and row.station:
            expression = -expression  # S may not arrive from above
        there = self.at_station(expression, row.phase, row.station, after)
        if row.role is Role.TOUCH and before.branches != after.branches:
            # Where a limit steps, its tighter side is touched.
            return ca.fmax(there, self.at_station(expression, row.phase, row.station, before))
        return there
