"""Finds where a control jumps from one well of H to another, in a solution in slack form."""

import numpy as np

from .._arrays import Floats
from .._conditions.iterate import Flow
from .._kernels import evaluate
from .timeline import Timeline

# A step between two points this large, against the control's size, may be a jump.
_STEP = 0.1
_BETWEEN = np.linspace(0, 1, 6)


def well_jumps(flow: Flow, sizes: Floats, timeline: Timeline) -> tuple[float, ...]:
    """The times between two points whose controls have a ridge of H between them."""
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    u = slice(2 * h.nx, 2 * h.nx + h.nu)
    steps = np.diff(path.points[:, u], axis=0)
    before = np.flatnonzero(((np.abs(steps) > _STEP * sizes[h.nx :]) & ~h.affine).any(axis=1))
    if not before.size:
        return ()
    heights = []
    for point in (before, before + 1):
        arguments = np.repeat(flow.action_arguments[point, None], len(_BETWEEN), axis=1)
        arguments[..., h.nx : h.nx + h.nu] = (
            path.points[before, None, u] + _BETWEEN[:, None] * steps[before, None]
        )
        outputs = evaluate(h.action().value, arguments.reshape(-1, arguments.shape[2]))
        outputs = outputs.reshape(len(point), len(_BETWEEN), -1)
        weights = path.points[point, None, h.nx : 2 * h.nx]
        heights.append(outputs[..., 0] + (weights * outputs[..., 1 : 1 + h.nx]).sum(axis=2))
    # With the mean of the two costates, both wells are about equally deep.
    height = heights[0] + heights[1]
    ridge = height[:, 1:-1].max(axis=1) - height[:, [0, -1]].max(axis=1)
    before = before[ridge > 1e-9 * np.abs(height).max(axis=1)]
    times, marks = path.point_times, np.sort(timeline.marks(flow))
    is_marked = np.searchsorted(marks, times[before]) < np.searchsorted(marks, times[before + 1])
    before = before[
        ~is_marked & (mesh.segment_of_point[before] == mesh.segment_of_point[before + 1])
    ]
    return tuple(((times[before] + times[before + 1]) / 2).tolist())
