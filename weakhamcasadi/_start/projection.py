"""Moves a guess into its path inequalities, outside which a model may mean nothing.

A straight line from a launch pad to an orbit runs through the Earth, where the density of air is
astronomical. Neither sizes nor Newton steps taken there are of any use.
"""

import numpy as np

from .._arrays import Floats, Mask, runs
from .._conditions.hamiltonian import Hamiltonian
from .._kernels import evaluate

# Newton's steps out of a quadratic halve the distance at worst, and 2⁻²⁰ is negligible.
_MOST_STEPS = 20
# Against the sizes of the variables. IPOPT's own push into the interior is larger than this.
_NEGLIGIBLE = 1e-4
# The size of a variable that is guessed as zero, so that it moves only if no other can.
_RELUCTANT = 1e-50


def displacements(h: Hamiltonian, arguments: Floats, lower: Floats, upper: Floats) -> Floats:
    """The short moves of [x, u] after which g <= 0, as (samples, nx + nu).

    `arguments` are the action kernel's, at samples in the order of time. Each sample is projected
    on the tangent plane of its most distant row in turn, within the simple bounds, with each
    variable measured against its largest value. One that does not arrive stays where it was.
    """
    kernel, count, rows = h.action(), h.nx + h.nu, 1 + h.nx + h.inequalities
    moved, pattern = arguments.copy(), kernel.jacobian
    # A limit that is itself optimized, such as a peak, is as much a guess as the path.
    rows = rows[~np.isin(rows, pattern.rows[pattern.columns >= count + 2])]
    # So is the height that stands for a kink of the cost.
    rows = rows[[not h.phase.rows.stated[row].is_auxiliary for row in rows - 1 - h.nx]]
    sizes = np.maximum(np.abs(arguments[:, :count]).max(axis=0), _RELUCTANT)
    left = np.arange(len(arguments))
    for _ in range(_MOST_STEPS):
        g = evaluate(kernel.value, moved[left])[:, rows]
        outside = ~(g <= 0).all(axis=1)
        left, g = left[outside], g[outside]
        if not left.size:
            break
        slopes = pattern.dense(moved[left])[:, rows, :count] * sizes
        distances = np.where(g <= 0, 0, g / np.linalg.norm(slopes, axis=2))
        worst = np.arange(len(left)), distances.argmax(axis=1)
        normals = slopes[worst] / np.linalg.norm(slopes[worst], axis=1, keepdims=True)
        steps = distances[worst][:, None] * normals * sizes
        moved[left, :count] = np.clip(moved[left, :count] - steps, lower, upper)
        reached = np.maximum(sizes, np.abs(moved[:, :count]).max(axis=0))
        left = left[~(np.abs(steps) <= _NEGLIGIBLE * reached).all(axis=1)]
    moves = (moved - arguments)[:, :count]
    moves[left] = 0
    # A trace of a move would be taken for the variable's size.
    moves[np.abs(moves) < _RELUCTANT] = 0
    moves[~np.isfinite(moves).all(axis=1)] = 0
    moves[_torn(moves[:, : h.nx] / sizes[: h.nx])] = 0
    return moves


def _torn(moves: Floats) -> Mask:
    """The stretches whose states move in opposite ways, as out of the two sides of an obstacle."""
    torn = np.zeros(len(moves), dtype=bool)
    # A sample at the very centre has no way out, so it must not part a stretch in two.
    for first, last in runs(np.convolve(moves.any(axis=1), np.ones(2))[1:] > 0):
        stretch = moves[first : last + 1][moves[first : last + 1].any(axis=1)]
        torn[first : last + 1] = ((stretch[1:] * stretch[:-1]).sum(axis=1) < 0).any()
    return torn
