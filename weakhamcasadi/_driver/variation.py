"""The second variation about a solution, from the discrete action, as plain matrices.

This is the one part of the certificate's input that rests on our own transcription: with switching
times among the unknowns, it is also the right test for a bang-bang control.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices, Mask
from .._certificate.curves import SecondVariation
from .._certificate.second_order import descent
from .._conditions.action import Action
from .._conditions.activity import active_ends, active_points
from .._conditions.boundary import Role
from .._conditions.iterate import Iterate
from .._conditions.redundancy import holding_rows
from .._conditions.scales import Scales
from .._conditions.transversality import stationary_constants

# A variable that stays below this share of its size has no size of its own.
_DORMANT = 1e-3
# A segment this short, as a share of its phase, is empty.
_EMPTY = 1e-9


class Variation:
    """The action with the solution's active constraints, in unknowns divided by their sizes."""

    def __init__(self, iterate: Iterate, scales: Scales) -> None:
        self._action, self._scales = Action(iterate, scales, *_active(iterate, scales)), scales
        self._multipliers = self._action.multipliers()

    @cached_property
    def plain(self) -> SecondVariation:
        action, sequences = self._action, self._action.iterate.structure.sequences
        sizes, hessian = action.sizes, self._hessian(np.append(action.start, action.data))
        rows = action.scaled_jacobian(action.start)
        rows.data *= rows.indices > 0  # row 0 is the objective
        rows.eliminate_zeros()  # or that dense row would make JᵀJ cost n² to form
        if any(sequence.junctions for sequence in sequences):
            rows = sparse.vstack([rows, _held_times(action, self._scales)], format="csc")
        if any(sequence.singular for sequence in sequences):
            rows = sparse.vstack([rows, _singular_bends(action)], format="csc")
        variables, fractions, names = _labels(action)
        largest = np.zeros(len(names) + 1)
        np.maximum.at(largest, variables, np.abs(action.start / sizes))
        dormant = (largest[variables] < _DORMANT) & (variables >= 0)
        has_kinks = action.iterate.conditions.model.may_rest_on_a_kink
        return SecondVariation(
            hessian, rows, _mass(action), dormant, variables, fractions, names,
            partial(self._values, rows.shape[0]), self._gradient,
            lambda step: self._hessian(self._pool(step)), has_kinks,
        )  # fmt: skip

    def way_down(self, noise: float) -> Floats | None:
        """For a solution that gets no certificate. Curvature within `noise` counts as none."""
        return descent(self.plain, noise).direction

    def moved(self, step: Floats) -> Iterate:
        moved = self._action.unpack(self._pool(step)[: len(step)], self._multipliers)
        return replace(moved, enforced=None)

    def _pool(self, step: Floats | float) -> Floats:
        """After a step, the model takes its own branches."""
        action = self._action
        return np.append(action.start + step * action.sizes, action.unforced_data)

    def _hessian(self, pool: Floats) -> sparse.csc_matrix:
        sizes, hessian = self._action.sizes, self._action.assembly.hessian(pool, self._multipliers)
        hessian.data *= np.repeat(sizes, np.diff(hessian.indptr)) * sizes[hessian.indices]
        return hessian

    @cached_property
    def _rows_at_start(self) -> Floats:
        return self._action.assembly.value(self._pool(0.0))

    def _values(self, row_count: int, step: Floats) -> tuple[float, Floats]:
        """Row 0 is the objective. The rows beyond the action's are linear, and never missed."""
        changes = self._action.assembly.value(self._pool(step)) - self._rows_at_start
        misses = np.pad(changes[1:], (1, row_count - len(changes)))
        return float(self._multipliers @ (self._rows_at_start + changes)), misses

    def _gradient(self, step: Floats) -> Floats:
        jacobian = self._action.assembly.jacobian(self._pool(step))
        return np.asarray(jacobian.T @ self._multipliers) * self._action.sizes


def _labels(action: Action) -> tuple[Indices, Floats, list[str]]:
    """Which variable each unknown is a value of, when in its phase, and the variables' names."""
    iterate, model = action.iterate, action.iterate.conditions.model
    variables, fractions = np.full(len(action.start), -1), np.zeros(len(action.start))
    names: list[str] = []
    constants = action.constants[: model.unknown_count]
    is_stated = np.ones(model.unknown_count, dtype=bool)
    for flow, places in zip(iterate.flows, action.places, strict=True):
        phase, path = flow.h.phase, flow.path
        columns = len(names) + np.arange(phase.nx + phase.nu)
        names += phase.state_names + phase.control_names
        variables[places.points], variables[places.nodes] = columns, columns[: phase.nx]
        fractions[places.points.T] = (path.point_times - path.breaks[0]) / (path.duration or 1)
        _, states, restarts = phase.restarts.T
        variables[constants[restarts - model.known_count]] = columns[states]
        is_stated[np.append(restarts, phase.stop_index) - model.known_count] = False
    for k in np.flatnonzero(is_stated).tolist():
        variables[constants[k]] = len(names)
        names.append(model.constants[model.known_count + k].name())
    return variables, fractions, names


def _active(iterate: Iterate, scales: Scales) -> tuple[list[Mask], Mask]:
    slack, path_rows = iterate.structure.slack, []
    for k, (flow, sequence) in enumerate(
        zip(iterate.flows, iterate.structure.sequences, strict=True)
    ):
        on_arcs = np.tile(flow.h.phase.rows.equality, (len(sequence.arcs), 1))
        for segment, arc in enumerate(sequence.arcs):
            on_arcs[segment, list(arc.active)] = True
        path_rows.append(on_arcs[flow.path.mesh.segment_of_point])
        if slack:
            path_rows[-1] |= active_points(iterate, scales, k)
    # The time of a touch is where S is greatest, not where the cost is least, so it is held
    # still, and dS/dt = 0 keeps the touch there.
    end_rows = holding_rows(iterate) | iterate.boundary.with_role(Role.APEX)
    if slack:
        end_rows[list(active_ends(iterate, scales))] = True
    return path_rows, end_rows


def _mass(action: Action) -> Floats:
    """The weights of a mean square over time. A held control has its weight as a state."""
    iterate, mass = action.iterate, np.zeros(len(action.start))
    mass[action.constants] = 1
    for flow, places in zip(iterate.flows, action.places, strict=True):
        mesh, lengths = flow.path.mesh, np.abs(np.diff(flow.path.breaks))
        shares = np.maximum(lengths / (lengths.sum() or 1), 1e-3 / len(lengths))
        mass[places.points] = (mesh.weights * shares[mesh.segment_of_point])[:, None]
        mass[places.starts] = 0
    return mass


def _held_times(action: Action, scales: Scales) -> sparse.csc_matrix:
    """Rows that hold the junction times on which the cost depends only at higher order.

    They also forbid the moves that would break a constraint which is off. Where one constraint
    hands a control to another without a jump, each would be violated on the other's side. And an
    empty segment cannot get shorter, and its controls, which do nothing, stay as they are.
    """
    iterate = action.iterate
    rows = [{time: 1.0} for time in action.constants[~stationary_constants(iterate.boundary)]]
    # Known times share a spare last column, which is dropped.
    count = len(action.start)
    places = np.append(np.full(iterate.boundary.known_count, count), action.constants)
    for k, (flow, sequence) in enumerate(
        zip(iterate.flows, iterate.structure.sequences, strict=True)
    ):
        path, times = flow.path, places[iterate.boundary.times[k]].tolist()
        if not sequence.active or not sequence.junctions:
            continue
        for j in np.flatnonzero(np.diff(path.breaks) <= _EMPTY * path.duration).tolist():
            rows.append({times[j]: 1.0, times[j + 1]: -1.0})
            idle = action.places[k].points[path.mesh.segment_of_point == j, flow.h.nx :]
            rows += [{place: 1.0} for place in idle.ravel().tolist()]
        for j in np.flatnonzero(flow.is_control_continuous(scales.primal[k])).tolist():
            if sequence.arcs[j].active != sequence.arcs[j + 1].active:
                rows.append({times[j + 1]: 1.0})
    cells = [(k, *entry) for k, row in enumerate(rows) for entry in row.items() if entry[0] < count]
    row_index, column_index, weights = np.array(cells).reshape(-1, 3).T
    return sparse.csc_matrix((weights, (row_index, column_index)), shape=(len(rows), count))


def _singular_bends(action: Action) -> sparse.csc_matrix:
    """Rows that keep the change in a singular control straight within each element.

    Faster changes cost next to nothing, so the mesh can get their sign wrong. The generalized
    Legendre-Clebsch condition is the check on those.
    """
    iterate, columns, weights = action.iterate, [], []
    for flow, places, sequence in zip(
        iterate.flows, action.places, iterate.structure.sequences, strict=True
    ):
        mesh = flow.path.mesh
        firsts = np.flatnonzero(mesh.element_of_point[:-2] == mesh.element_of_point[2:])
        for control in sequence.singular:
            on = np.array([control in arc.singular for arc in sequence.arcs])
            triples = firsts[on[mesh.segment_of_point[firsts]], None] + np.arange(3)
            a, b, c = mesh.local[triples].T
            columns.append(places.points[triples, flow.h.nx + control])
            weights.append(np.column_stack([c - b, a - c, b - a]) / (c - a)[:, None])
    entries = np.vstack(weights).ravel()
    cells = np.arange(len(entries)) // 3, np.vstack(columns).ravel()
    return sparse.csc_matrix((entries, cells), shape=(len(entries) // 3, len(action.start)))
