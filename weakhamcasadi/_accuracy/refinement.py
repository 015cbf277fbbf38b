"""hp-refinement: raise the degree where the solution is smooth, split where not, merge waste."""

import numpy as np

from .._arrays import Floats, Mask
from .._elements.mesh import Mesh
from .estimate import Estimate
from .tolerance import Allowance

# Even degrees only: each degree is a batch of its own, and odd ones have a real pole, at which an
# element's matrix is singular.
MOST_DEGREE = 10
_SPLIT_DEGREE = 8
# Legendre coefficients that fall at least this much with each degree mean a smooth solution.
_SMOOTH = 0.45
_MOST_PIECES = 4
# Aiming below the tolerance saves passes, which cost more than unknowns do.
_AIM = 20.0


def overshoot(estimate: Estimate, allowance: Allowance) -> list[Floats]:
    """Each element's error as a multiple of its share, in the order of the objective's."""
    share = allowance.objective / sum(len(local.eta) for local in estimate.phases)
    # The objective converges as the square of the trajectories.
    pairs = zip(estimate.phases, allowance.defects(estimate), strict=True)
    return [
        np.minimum(np.maximum(local.curable / share, defects**2), 1e100) for local, defects in pairs
    ]


def refined(mesh: Mesh, over: Floats, decay: Floats, *, merge: bool) -> Mesh:
    s, marked = mesh.degree, over > 0.5
    needed = np.log(np.maximum(_AIM * over, 1))
    gain = -2 * np.log(np.clip(decay, 0.05, 0.99))  # of one more point, in the logarithm
    raised = s + 2 * np.ceil(np.minimum(needed / gain, 100) / 2).astype(int)
    smooth = decay < _SMOOTH
    enough = smooth & (raised <= MOST_DEGREE)
    after_split = np.where(
        smooth, np.maximum(np.minimum(s + 2, _SPLIT_DEGREE), s), np.minimum(s, 6)
    )
    shrink = np.exp((needed - gain * (after_split - s)) / (2 * after_split))
    pieces = np.where(marked & ~enough, np.clip(np.ceil(shrink), 2, _MOST_PIECES), 1).astype(int)
    degree = np.where(marked, np.where(enough, raised, after_split), s)
    joined = _mergeable(mesh, over) if merge else np.zeros(len(mesh), dtype=bool)
    if not (marked.any() or joined.any()):
        return mesh
    kept, right = ~np.roll(joined, 1), np.where(joined, np.roll(mesh.right, -1), mesh.right)
    degree = np.where(joined, np.maximum(degree, np.roll(degree, -1)), degree)
    merged = Mesh(mesh.segment[kept], mesh.left[kept], right[kept], degree[kept], mesh.scheme)
    return merged.split(pieces[kept])


def _mergeable(mesh: Mesh, over: Floats) -> Mask:
    """Elements that can take in the next one and still be far within their share."""
    width = mesh.width[:-1] + mesh.width[1:]
    grown = [
        over[side] * (width / mesh.width[side]) ** (2 * mesh.degree[side] + 1)
        for side in (np.s_[:-1], np.s_[1:])
    ]
    possible = (np.maximum(*grown) < 1 / _AIM**2) & (mesh.segment[:-1] == mesh.segment[1:])
    joined = np.append(possible, False)
    for k in np.flatnonzero(possible):
        joined[k + 1] &= ~joined[k]
    return joined
