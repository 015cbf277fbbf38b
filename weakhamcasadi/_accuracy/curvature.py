"""The second-order check: no direction along the active constraints may lower the action."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arcs.detection import active_ends, active_points
from .._arrays import Floats, Mask
from .._conditions.action import Action
from .._conditions.boundary import Role
from .._conditions.iterate import Iterate
from .._conditions.redundancy import holding_rows
from .._conditions.scales import Scales
from .._conditions.transversality import stationary_constants
from .._numerics.inertia import is_diagonally_dominant, negative_curvature

# A control that changes less than this at a junction, against its size, does not jump there.
_CONTINUOUS = 1e-3
# A segment this short, as a share of its phase, is empty.
_EMPTY = 1e-9


def descent(iterate: Iterate, scales: Scales, error: float) -> tuple[Action, Floats] | None:
    """A direction of negative curvature, in the action's scaled unknowns, or None at a minimum.

    Curvature within the discretization `error` counts as zero.
    """
    path_rows, end_rows = _active(iterate, scales)
    action = Action(iterate, scales, path_rows, end_rows)
    assembly, pool, sizes = action.assembly, np.append(action.start, action.data), action.sizes
    hessian = assembly.hessian(pool, action.multipliers())
    if is_diagonally_dominant(hessian):
        return None
    jacobian = action.scaled_jacobian(action.start)
    jacobian.data *= jacobian.indices > 0  # row 0 is the objective
    hessian.data *= np.repeat(sizes, np.diff(hessian.indptr)) * sizes[hessian.indices]
    mass, held = _mass_and_held(action)
    if any(sequence.active for sequence in iterate.structure.sequences):
        jacobian = sparse.vstack([jacobian, _one_sided_times(action, scales)], format="csc")
    if any(sequence.singular for sequence in iterate.structure.sequences):
        jacobian = sparse.vstack([jacobian, _singular_bends(action)], format="csc")
    direction = negative_curvature(hessian, jacobian, mass, error, held)
    return None if direction is None else (action, direction)


def moved(action: Action, direction: Floats) -> Iterate:
    """The action's iterate, after a step in its scaled unknowns."""
    return replace(
        action.unpack(action.start + direction * action.sizes, action.multipliers()), enforced=None
    )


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


def _mass_and_held(action: Action) -> tuple[Floats, Mask]:
    """The weights of a mean square over time, and the unknowns that may not move.

    Those are the junction times on which the cost depends only at higher order.
    """
    iterate = action.iterate
    mass, held = np.zeros(len(action.start)), np.zeros(len(action.start), dtype=bool)
    mass[action.constants], held[action.constants] = 1, ~stationary_constants(iterate.boundary)
    for flow, places in zip(iterate.flows, action.places, strict=True):
        mesh, lengths = flow.path.mesh, np.abs(np.diff(flow.path.breaks))
        shares = np.maximum(lengths / (lengths.sum() or 1), 1e-3 / len(lengths))
        mass[places.points] = (mesh.weights * shares[mesh.segment_of_point])[:, None]
    return mass, held


def _one_sided_times(action: Action, scales: Scales) -> sparse.csc_matrix:
    """Rows that forbid the moves of junctions that would break a constraint which is off.

    Where one constraint hands a control to another without a jump, each would be violated on the
    other's side. And an empty segment cannot get shorter.
    """
    iterate, rows = action.iterate, []
    # Known times share a spare last column, which is dropped.
    count = len(action.start)
    places = np.append(np.full(iterate.boundary.known_count, count), action.constants)
    for k, (flow, sequence) in enumerate(
        zip(iterate.flows, iterate.structure.sequences, strict=True)
    ):
        path, nu, times = flow.path, flow.h.nu, places[iterate.boundary.times[k]].tolist()
        if not sequence.active or not sequence.junctions:
            continue
        for j in np.flatnonzero(np.diff(path.breaks) <= _EMPTY * path.duration).tolist():
            rows.append({times[j]: 1.0, times[j + 1]: -1.0})
        firsts = path.mesh.first_element[1:-1]
        jumps = path.w(firsts, np.zeros(len(firsts))) - path.w(firsts - 1, np.ones(len(firsts)))
        smooth = (np.abs(jumps[:, :nu]) <= _CONTINUOUS * scales.primal[k][flow.h.nx :]).all(axis=1)
        for j in np.flatnonzero(smooth).tolist():
            if sequence.arcs[j].active != sequence.arcs[j + 1].active:
                rows.append({times[j + 1]: 1.0})
    matrix = sparse.dok_matrix((len(rows), count + 1))
    for row, entries in enumerate(rows):
        for place, weight in entries.items():
            matrix[row, place] = weight
    return matrix.tocsc()[:, :count]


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
