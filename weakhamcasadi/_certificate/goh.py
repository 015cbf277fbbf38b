"""Goh's condition, for a saddle that only motions quicker than the mesh can leave.

Two controls that enter linearly and are off their limits can circle each other. With B = H_ux f_u,
that changes the objective by B_ij - B_ji for each area that their integrals enclose. It outweighs
all else once the circles are small enough, so B must be symmetric there.
"""

import numpy as np

from .functions import at_each
from .samples import Samples
from .stated import Miss

# A constraint on the states that is this near, against its size, may leave no room for circles.
_NEAR = 1e-3


def circling(samples: Samples, cost: float) -> Miss:
    """|B_ij - B_ji| times both controls' room and the duration, integrated, against the cost."""
    functions, curves = samples.functions, samples.curves
    is_linear = ~np.isin(
        np.arange(functions.nu), [*functions.h_uu_cells[0], *functions.g_u_cells[1]]
    )
    if is_linear.sum() < 2:
        return Miss(0.0)
    room = np.minimum(samples.u - samples.lower, samples.upper - samples.u).min(axis=1)
    room = samples.by_element(np.minimum(room, curves.reach), np.minimum) * is_linear
    on_states = ~functions.uses_control
    highest = (samples.model.g / curves.g_sizes)[..., on_states].max(axis=(1, 2), initial=-np.inf)
    room[samples.by_element(highest, np.maximum) > -_NEAR] = 0
    if np.count_nonzero(room > _NEAR * curves.reach, axis=1).max() < 2:
        return Miss(0.0)
    first, second, function = functions.brackets
    if not first.size:
        return Miss(0.0)
    brackets = samples.integral(np.nan_to_num(np.abs(at_each(function, samples.arguments))))
    gains = (brackets * room[:, first] * room[:, second]).sum(axis=0) * curves.duration / cost
    names, pair = functions.phase.control_names, int(gains.argmax())
    return Miss(
        gains[pair],
        lambda: f"as {names[first[pair]]!r} and {names[second[pair]]!r} gain by circling quickly",
    )
