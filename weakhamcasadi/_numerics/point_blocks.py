"""Factors the point rows of elements, δY_i - Σ_j a_ij R_j δY_j, where R_j = h ∂F/∂y at point j.

The rows of adjoint variables have the adjoint tableau in place of a.

Small elements are inverted in batches. A large one costs (s ny)³ that way, so it gets a sparse LU
where the model is sparse, and shares it with every element that has the same matrix, as most have
in a linear model.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._arrays import Floats, Indices, Mask
from .._elements.gauss import Rule
from .._elements.mesh import Group
from .band import SingularError

# From (elements, s ny, k) to the same shape.
Inverse = Callable[[Floats], Floats]

# Matrix entries per batch of elements: few enough to stay in cache and keep the peak memory low.
_BATCH_ENTRIES = 2**17
# Sparse LU wins where at most this share of ∂F/∂y is not zero.
_SPARSE = 0.15
# Widths that agree to this many digits differ by rounding alone.
_DIGITS = 13


def is_large(rule: Rule, ny: int) -> bool:
    """Whether an element fills a batch by itself."""
    return 2 * (len(rule.points) * ny) ** 2 > _BATCH_ENTRIES


def batches(group: Group, ny: int) -> Iterator[Group]:
    rule, elements, points = group
    step = _BATCH_ENTRIES // (len(rule.points) * ny) ** 2
    for k in range(0, len(elements), step):
        yield Group(rule, elements[k : k + step], points[k : k + step])


def twins(group: Group, widths: Floats, derivatives: Floats) -> Iterator[Group]:
    """Sets of elements with one width, and with the same `derivatives` at their points."""
    rule, elements, points = group
    sets: dict[tuple[float, bytes], list[int]] = {}
    for k, width in enumerate(np.log10(widths[elements]).round(_DIGITS - 1).tolist()):
        sets.setdefault((width, derivatives[points[k]].tobytes()), []).append(k)
    for members in sets.values():
        yield Group(rule, elements[members], points[members])


def reach(cells: Indices, ny: int, no: int, nc: int, nw: int) -> Mask:
    """Which of [y, c] at an element's left node can move which of its `no` integrals [F, I].

    `cells` are the nonzeros of a point's matrix, with rows [F, I, G] and columns [y, c, w].
    """
    kept = ny + nc
    point = np.zeros((no + nw, kept + nw))
    point.ravel()[cells] = 1
    # Any w may depend on whatever enters any row of G.
    links = point[:no, :kept] + np.outer(point[:no, kept:].any(axis=1), point[no:, :kept].any(0))
    links[:ny, :ny] += np.eye(ny)
    for _ in range(ny.bit_length() + 1):
        links = np.sign(links + links[:, :ny] @ links[:ny])
    reached: Mask = links > 0
    return reached


def inverse_of(rule: Rule, rates: Floats, adjoint_count: int) -> Inverse:
    """`rates` is R as (elements, ny, s ny). That of one large element serves any number."""
    count, ny, size = rates.shape
    tableaux = rule.tableaux(ny, adjoint_count)
    if is_large(rule, ny) and np.count_nonzero(rates) <= _SPARSE * rates.size:
        return _on_columns(_sparse_solver(tableaux, rates[0]))
    matrix = np.empty((count, len(rule.points), ny, size))
    for y, tableau in tableaux:
        np.multiply(rates[:, None, y], np.repeat(-tableau, ny, axis=1)[:, None], matrix[:, :, y])
    matrix.reshape(count, -1)[:, :: size + 1] += 1
    inverse = np.linalg.inv(matrix.reshape(count, size, size))
    return _on_columns(inverse[0].__matmul__) if is_large(rule, ny) else inverse.__matmul__


def _sparse_solver(
    tableaux: list[tuple[slice, Floats]], rates: Floats
) -> Callable[[Floats], Floats]:
    ny, size = rates.shape
    rows, columns = np.nonzero(rates)
    # The rows come in order, as the tableaux do.
    shares = [a[:, columns[(y.start <= rows) & (rows < y.stop)] // ny] for y, a in tableaux]
    values = np.hstack(shares) * rates[rows, columns]
    places = np.broadcast_arrays(rows + np.arange(0, size, ny)[:, None], columns)
    coupling = sparse.csc_matrix((values.ravel(), [axis.ravel() for axis in places]), (size, size))
    try:
        factors = splu(sparse.identity(size, format="csc") - coupling, "MMD_AT_PLUS_A", 0.1)
    except RuntimeError:
        raise SingularError from None
    solve: Callable[[Floats], Floats] = factors.solve
    return solve


def _on_columns(solve: Callable[[Floats], Floats]) -> Inverse:
    def inverse(loads: Floats) -> Floats:
        count, size, _ = loads.shape
        solved = solve(loads.transpose(1, 0, 2).reshape(size, -1))
        return solved.reshape(size, count, -1).transpose(1, 0, 2)

    return inverse
