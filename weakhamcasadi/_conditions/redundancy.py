"""Chooses the boundary rows to enforce, leaving out those that repeat others.

Where an arc reaches the end of its phase, its tangency conditions may repeat the end conditions.
Keeping both would make the Jacobian singular. Rows left out are checked on the solution.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Floats, Indices, Mask
from .._kernels import evaluate
from .boundary import Boundary, Role
from .iterate import Iterate
from .scales import Scales

# A unit gradient this close to the span of the others is taken to lie in it.
_DEPENDENT = 1e-6


def holding_rows(iterate: Iterate) -> Mask:
    """The rows that are zero under the iterate's structure, whether enforced or not."""
    boundary = iterate.boundary
    holding = ~boundary.inequality & ~boundary.with_role(Role.APEX)
    holding[list(iterate.structure.ends or ())] = True
    return holding


def enforced_rows(iterate: Iterate, scales: Scales) -> Mask:
    """(rows,): a largest set of the holding rows whose gradients are linearly independent.

    The stated equalities are preferred to tangency conditions, and those to active inequalities.
    """
    boundary = iterate.boundary
    if iterate.structure.slack:
        return np.ones(boundary.row_count, dtype=bool)
    enforced, implied = holding_rows(iterate), boundary.with_role(Role.IMPLIED)
    doubtful = enforced & (boundary.inequality | boundary.with_role(Role.TANGENCY, Role.GRAZING))
    if doubtful.any():
        preference = np.where(implied, 0, 1 + doubtful + boundary.inequality)
        for rows, gradients in coupled_rows(iterate, scales, enforced, doubtful | implied):
            preference[_implying(boundary, rows)] = 0
            order = np.argsort(preference[rows], kind="stable")
            enforced[rows[order]] = independent(gradients[order])
    return enforced & ~implied


def _implying(boundary: Boundary, rows: Indices) -> list[int]:
    """The tangency rows among these that imply others among them, as in a periodic phase.

    They must stay, since what they imply holds only through them.
    """
    first = len(boundary.ends)
    added = {row: boundary.junction_rows[row - first] for row in rows.tolist() if row >= first}
    sources = {
        row._replace(role=Role.TANGENCY, station=0)
        for row in added.values()
        if row.role is Role.IMPLIED
    }
    return [place for place, row in added.items() if row in sources]


def coupled_rows(
    iterate: Iterate, scales: Scales, among: Mask, seeds: Mask
) -> Iterator[tuple[Indices, Floats]]:
    """Each set of rows that shares variables with one of the seeds, and its scaled gradients."""
    pattern = iterate.boundary.kernel.jacobian
    values = evaluate(pattern.function, iterate.boundary_arguments)[0]
    values *= scales.boundary_variables(iterate)[pattern.columns]
    kept = np.append(False, among)[pattern.rows]
    rows, columns, values = pattern.rows[kept] - 1, pattern.columns[kept], values[kept]
    count, size = len(among), len(among) + pattern.shape[1]
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, count + columns)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    wanted = np.unique(labels[:count][seeds])
    for members, entries in zip(
        _grouped(labels[:count], wanted), _grouped(labels[rows], wanted), strict=True
    ):
        used, places = np.unique(columns[entries], return_inverse=True)
        gradients = np.zeros((len(members), len(used)))
        gradients[np.searchsorted(members, rows[entries]), places] = values[entries]
        yield members, gradients


def _grouped(labels: Indices, wanted: Indices) -> list[Indices]:
    """The places of each wanted label, in order."""
    order = np.argsort(labels, kind="stable")
    firsts, lasts = (np.searchsorted(labels[order], wanted, side) for side in ("left", "right"))
    return [order[first:last] for first, last in zip(firsts, lasts, strict=True)]


def independent(gradients: Floats) -> Mask:
    """Whether each row adds a direction to those before it, by Gram-Schmidt."""
    if len(gradients) == 1:
        return np.array([gradients.any()])
    basis = np.empty((0, gradients.shape[1]))
    kept = np.zeros(len(gradients), dtype=bool)
    for k, gradient in enumerate(gradients):
        rest = gradient - basis.T @ (basis @ gradient)
        length = np.linalg.norm(rest)
        if length > _DEPENDENT * np.linalg.norm(gradient):
            basis, kept[k] = np.vstack([basis, rest / length]), True
    return kept
