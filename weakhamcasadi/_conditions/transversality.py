"""Transversality and the jump conditions, at phase ends and junctions, as the weak form's rows.

With Φ = objective + ν·rows, and λ = 0 outside a phase:

    λ⁻ - λ⁺ = ∂Φ/∂x  at every station,      ∂Φ/∂c + ∫ ∂(T H)/∂c dτ = 0  for every unknown constant.

For a free junction time the last says that H is continuous. That is the right condition where the
control jumps. Where it does not, it is a double root, and a sharper condition takes its place:

    a constraint comes on or off smoothly    it also holds on the free side (S⁽ᵖ⁾ = 0 for a state)
    a touch point                            dS/dt = 0
    a singular arc starts                    dφ/dt = 0
    a singular arc ends                      φ = 0
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Mask
from .._kernels import Kernel, column, take
from .boundary import Boundary, Role
from .hamiltonian import Regime
from .structure import Junction


class Side(NamedTuple):
    """A junction whose time is set on one side, where w is then a set of static unknowns."""

    phase: int
    station: int
    segment: int
    # The constraint that comes on or off, or else the control that turns singular.
    row: int | None
    control: int | None = None
    # The constraint is of the first order, and only touched.
    is_touch: bool = False


def sides(boundary: Boundary) -> list[Side]:
    """The junctions at which the continuity of H is a double root, as the module's table lists.

    The side is the singular arc, or else the arc on which the constraint is active.
    """
    found = []
    for k, sequence in enumerate(boundary.sequences):
        for station, junction in enumerate(sequence.junctions, start=1):
            before, after = sequence.arcs[station - 1 : station + 1]
            if junction != Junction(touch=junction.touch):
                continue
            if junction.touch is not None:
                if before == after and boundary.hamiltonians[k].order(junction.touch) == 1:
                    found.append(Side(k, station, station, junction.touch, is_touch=True))
                continue
            if turning := before.singular ^ after.singular:
                control = min(turning)
                found.append(
                    Side(k, station, station - (control in before.singular), None, control)
                )
            elif len(switching := before.active ^ after.active) == 1:
                row = min(switching)
                found.append(Side(k, station, station - (row in after.active), row))
    return found


def stationary_constants(boundary: Boundary) -> Mask:
    """The unknown constants whose row is the derivative of the action."""
    stationary = np.ones(boundary.unknown_count, dtype=bool)
    apexes = [row for row in boundary.junction_rows if row.role is Role.APEX]
    for phase, station in [(s.phase, s.station) for s in sides(boundary)] + [
        r[1:3] for r in apexes
    ]:
        stationary[boundary.times[phase][station] - boundary.known_count] = False
    return stationary


def transversality(
    boundary: Boundary, regimes: list[Regime], enforced: Mask, slack: bool
) -> Kernel:
    """The boundary kernel, from [y at both ends of each segment, statics] to these rows:

        the jump conditions     of each phase in turn
        ∂Φ/∂c                   for each unknown constant; the weak form adds the integral
        ψ = 0                   the enforced rows; in slack form an inequality is ψ + σ = 0
        ν σ = barrier           in slack form, for each inequality
        G(y, w) = 0             on each of the `sides`

    The statics are [unknown constants, ν of the enforced rows, σ in slack form, w of sides].
    """
    key = enforced.tobytes(), slack and bool(boundary.inequality.any()), *(r.form for r in regimes)
    if key not in boundary.transversality:
        boundary.transversality[key] = _Builder(boundary, regimes).kernel(enforced, slack)
    return boundary.transversality[key]


class _Builder:
    def __init__(self, boundary: Boundary, regimes: list[Regime]) -> None:
        self.boundary, self.regimes = boundary, regimes
        # Each phase's y at the start and at the end of its segments, a column for each.
        self.starts: list[ca.SX] = []
        self.ends: list[ca.SX] = []

    def kernel(self, enforced: Mask, slack: bool) -> Kernel:
        boundary = self.boundary
        rows = take(boundary.rows, np.flatnonzero(enforced))
        nu = ca.SX.sym("nu", rows.numel())
        gradient = ca.gradient(boundary.model.objective + ca.dot(nu, rows), boundary.variables)
        counts = [len(stations) * stations[0].numel() for stations in boundary.stations]
        *by_states, by_constants = ca.vertsplit(
            ca.densify(gradient), np.cumsum([0, *counts, boundary.unknown_count]).tolist()
        )
        jumps = [self._jumps(k, part, by_constants) for k, part in enumerate(by_states)]
        statics, static_rows = [boundary.unknown, nu], [by_constants, rows]
        if slack and (below := np.flatnonzero(boundary.inequality).tolist()):
            statics.append(sigma := ca.SX.sym("sigma", len(below)))
            rows[below, 0] = rows[below, 0] + sigma
            static_rows.append(nu[below, 0] * sigma - boundary.known[-1])
        for k, row in enumerate(boundary.junction_rows, start=len(boundary.ends)):
            if row.role is Role.APEX:
                by_constants[self._time_row(row.phase, row.station)] = boundary.rows[k]
        for side in sides(boundary):
            statics.append(w := ca.SX.sym("w", self.regimes[side.phase].nw))
            static_rows.append(self._algebraic(side, w, side.segment))
            by_constants[self._time_row(side.phase, side.station)] = self._timing(side, w)
        ends = [ca.vec(ca.vertcat(*pair)) for pair in zip(self.starts, self.ends, strict=True)]
        return Kernel(column(ends + statics), boundary.known, column(jumps + static_rows))

    def _jumps(self, phase: int, gradient: ca.SX, by_constants: ca.SX) -> ca.SX:
        """The jump conditions at each station, with λ = 0 before the first and after the last:

            λ⁻ - λ⁺ - ∂Φ/∂x = 0    (segments + 1) nx rows
            x⁺ - x⁻ = 0            (segments - 1) nx rows

        A state that restarts from a constant passes its costate to that constant's row instead.
        """
        stations = self.boundary.stations[phase]
        nx, count = stations[0].numel(), len(stations) - 1
        x_end, resumed = ca.hcat(stations[1:]), ca.SX.sym("x", nx, count - 1)
        at_start, at_end = ca.SX.sym("start", nx, count), ca.SX.sym("end", nx, count)
        self.starts.append(ca.vertcat(ca.horzcat(stations[0], resumed), at_start))
        self.ends.append(ca.vertcat(x_end, at_end))
        outside, leaving, arriving = ca.SX(nx, 1), ca.vec(at_start), ca.vec(x_end[:, :-1])
        segments, states, constants = self.boundary.restarts(phase)
        if segments.size:
            places, constants = nx * segments + states, constants.tolist()
            by_constants[constants, 0] += take(leaving, places)
            leaving[places.tolist(), 0] = 0
            arriving[(places - nx).tolist(), 0] = take(self.boundary.unknown, constants)
        costates = column([outside, ca.vec(at_end)]) - column([leaving, outside]) - gradient
        return column([costates, ca.vec(resumed) - arriving]) if count > 1 else costates

    def _time_row(self, phase: int, station: int) -> int:
        return int(self.boundary.times[phase][station]) - self.boundary.known_count

    def _arguments(self, side: Side, w: ca.SX, mode: list[float]) -> ca.SX:
        """[y, w, constants, branches, mode, τ] at the side's end of its segment."""
        boundary, h = self.boundary, self.boundary.hamiltonians[side.phase]
        at_end = side.segment < side.station
        y = (self.ends if at_end else self.starts)[side.phase][:, side.segment]
        constants = take(boundary.constants, boundary.segment_constants(side.phase)[side.segment])
        branches = h.branch_mode(boundary.sequences[side.phase].arcs[side.segment])
        return column([y, w, constants, ca.SX([*branches, *mode, float(at_end)])])

    def _algebraic(self, side: Side, w: ca.SX, segment: int) -> ca.SX:
        """G on this side of the junction, with the equations of the given segment."""
        regime = self.regimes[side.phase]
        mode = regime.mode(self.boundary.sequences[side.phase].arcs[segment])
        return regime.kernel.value(self._arguments(side, w, mode))[
            regime.ny : regime.ny + regime.nw
        ]

    def _timing(self, side: Side, w: ca.SX) -> ca.SX:
        """The row that sets the junction's time: the other arc's equation for μ, or a rate."""
        h, regime = self.boundary.hamiltonians[side.phase], self.regimes[side.phase]
        if side.is_touch and (row := side.row) is not None:
            rate = h.pointwise(("rate", row), lambda: h.chain(row)[1])
            return rate(self._arguments(side, w[: h.nu, 0], []))
        if side.control is None:
            other = 2 * side.station - 1 - side.segment
            return self._algebraic(side, w, other)[h.nu + regime.rows.tolist().index(side.row)]
        control = side.control
        chain = h.pointwise(("switching", control), lambda: column(h.switching(control)))
        phi = chain(self._arguments(side, w[: h.nu, 0], []))
        return phi[0] if side.segment < side.station and self._has_entry(side) else phi[1]

    def _has_entry(self, side: Side) -> bool:
        """Whether the singular arc that ends here has a junction at which it starts.

        If not, the end conditions have to give φ = 0, and this junction gives dφ/dt = 0.
        """
        sequences = self.boundary.sequences
        earlier = [arc for sequence in sequences[: side.phase] for arc in sequence.arcs]
        earlier += sequences[side.phase].arcs[: side.segment]
        return any(side.control not in arc.singular for arc in earlier)
