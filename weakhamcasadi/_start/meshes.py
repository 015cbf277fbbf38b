"""The mesh to start on."""

import numpy as np

from .._arrays import Floats
from .._elements.mesh import Mesh
from .._solvers.solver import COARSE_DEGREE
from .guess import Guess

COARSE_ELEMENTS = 8
# Where there are many phases, each is short and gets fewer elements.
_IN_ALL_PHASES, _FEWEST = 48, 2


def coarse_meshes(
    guess: Guess, wanted: list[Floats] | None = None, points: int = COARSE_DEGREE
) -> list[Mesh]:
    """A few of the `wanted` element ends of each phase, which may be graded, or even ones."""
    meshes, count = [], min(COARSE_ELEMENTS, max(_FEWEST, _IN_ALL_PHASES // len(guess.breaks)))
    for k in range(len(guess.breaks)):
        fractions, degree = np.linspace(0, 1, count + 1), COARSE_DEGREE
        if wanted is not None:
            ends = wanted[k]
            if (len(ends) - 1) * points <= COARSE_ELEMENTS * COARSE_DEGREE:
                fractions, degree = ends, points
            else:
                fractions = np.interp(fractions, np.linspace(0, 1, len(ends)), ends)
        meshes.append(guess.mesh(k, fractions, degree))
    return meshes
