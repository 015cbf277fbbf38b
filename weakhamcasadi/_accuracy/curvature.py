"""The second-order check: no direction along the active constraints may lower the action.

The reduced Hessian is positive definite exactly when W + ρ JᵀJ is for a large enough ρ, and the
signs of an unpivoted factorization tell. Unlike a null-space basis, this keeps the sparsity, and
it does not mind constraints that repeat each other. But a very large ρ drowns W in rounding. So
where moderate ones leave a doubt, a Krylov search along the constraints decides.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._arcs.detection import active_ends, active_points
from .._arrays import Floats, Mask, largest, summed
from .._conditions.action import Action
from .._conditions.boundary import Role
from .._conditions.iterate import Iterate
from .._conditions.redundancy import holding_rows
from .._conditions.scales import Scales
from .._conditions.transversality import stationary_constants

_PENALTIES, _STIFFEST = (1e4, 1e7), 1e13
_KRYLOV_STEPS = 40
# Curvature this small, for changes of unit size and against the cost's scale, is rounding.
_FLAT = 1e-7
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
    if _is_convex(hessian):
        return None
    jacobian = assembly.jacobian(pool)
    columns = np.repeat(sizes, np.diff(jacobian.indptr))
    jacobian.data *= columns * (jacobian.indices > 0)  # row 0 is the objective
    hessian.data *= np.repeat(sizes, np.diff(hessian.indptr)) * sizes[hessian.indices]
    mass, held = _mass_and_held(action)
    if any(sequence.active for sequence in iterate.structure.sequences):
        jacobian = sparse.vstack([jacobian, _one_sided_times(action, scales)], format="csc")
    if any(sequence.singular for sequence in iterate.structure.sequences):
        jacobian = sparse.vstack([jacobian, _singular_bends(action)], format="csc")
    stiffness = (jacobian.T @ jacobian).T + _diagonal(held.astype(float))
    shifted = hessian + _diagonal(max(error, _FLAT) * mass)
    scale = max(1.0, largest(hessian.data))
    for penalty in _PENALTIES:
        direction = _negative_direction(shifted + penalty * scale * stiffness)
        if direction is None:
            return None
    assert direction is not None
    rows = sparse.vstack([jacobian, sparse.identity(len(held), format="csr")[held]])
    direction = _lowest_along(rows, shifted, mass, direction, _STIFFEST * scale)
    return None if direction is None else (action, direction / largest(direction))


def moved(action: Action, direction: Floats) -> Iterate:
    """The action's iterate, after a step in its scaled unknowns."""
    return replace(
        action.unpack(action.start + direction * action.sizes, action.multipliers()), enforced=None
    )


def _diagonal(values: Floats) -> sparse.csc_matrix:
    """Several times quicker than `sparse.diags`, which counts in a small solve."""
    places = np.arange(len(values) + 1, dtype=np.int32)
    return sparse.csc_matrix((values, places[:-1], places), (len(values), len(values)))


def _is_convex(hessian: sparse.csc_matrix) -> bool:
    """Whether no direction at all has negative curvature, by Gershgorin's discs."""
    return bool(
        (
            2 * hessian.diagonal()
            >= summed(hessian.indices, np.abs(hessian.data), hessian.shape[0])
        ).all()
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


def _negative_direction(matrix: sparse.csc_matrix) -> Floats | None:
    """d with dᵀ A d < 0, or None if A is positive definite."""
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # a pivot of exactly zero is rounding's, given the shift
        return None
    pivots = factors.U.diagonal()
    if (pivots > 0).all():
        return None
    # With A = L D Lᵀ, d = L⁻ᵀ e_k has dᵀ A d = D_k, and A d = D_k L e_k.
    first = int(np.argmax(pivots <= 0))
    direction: Floats = factors.solve(factors.L[:, [first]].toarray()[factors.perm_r, 0])
    return direction


def _lowest_along(
    rows: sparse.spmatrix, hessian: sparse.csc_matrix, mass: Floats, start: Floats, penalty: float
) -> Floats | None:
    """The direction of lowest curvature that keeps these rows, if that curvature is negative."""
    mass, count = np.maximum(mass, 1e-6 * mass[mass > 0].min()), rows.shape[0]
    blocks = [[sparse.diags(mass), rows.T], [rows, sparse.identity(count) / -penalty]]
    factors = splu(sparse.bmat(blocks, format="csc"))

    def projected(force: Floats) -> Floats:
        found: Floats = factors.solve(np.append(force, np.zeros(count)))[: len(mass)]
        return found

    # The start may be confined to one stretch of time, so a fixed ripple is added to it.
    ripple = 1e-2 * np.sin(np.arange(len(mass)) ** 2)
    basis, force = np.empty((0, len(mass))), mass * (start / largest(start) + ripple)
    for _ in range(_KRYLOV_STEPS):
        new = projected(force)
        before = new @ (mass * new)
        for _ in range(2):
            new = projected(mass * (new - basis.T @ (basis @ (mass * new))))
        if not (after := new @ (mass * new)) > 1e-16 * before:
            break
        basis = np.vstack([basis, new / np.sqrt(after)])
        force = hessian @ basis[-1]
    leaving = rows @ basis.T
    values, vectors = np.linalg.eigh(basis @ (hessian @ basis.T) + penalty * leaving.T @ leaving)
    return basis.T @ vectors[:, 0] if len(values) and values[0] < 0 else None
