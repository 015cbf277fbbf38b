"""Finds where a control jumps from one well of H to another, in a solution in slack form."""

import numpy as np

from .._arrays import Floats
from .._conditions.iterate import Flow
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
    between = path.points[before, None, u] + _BETWEEN[:, None] * steps[before, None]
    # With the mean of the two costates, both wells are about equally deep.
    height = flow.tried(before, between)[0] + flow.tried(before + 1, between)[0]
    ridge = height[:, 1:-1].max(axis=1) - height[:, [0, -1]].max(axis=1)
    before = before[ridge > 1e-9 * np.abs(height).max(axis=1)]
    times, marks = path.point_times, np.sort(timeline.marks(flow))
    is_marked = np.searchsorted(marks, times[before]) < np.searchsorted(marks, times[before + 1])
    before = before[
        ~is_marked & (mesh.segment_of_point[before] == mesh.segment_of_point[before + 1])
    ]
    # A later mesh takes each control from the nearest point of its element.
    element = mesh.element_of_point[before + 1]
    at_edge, middle = (
        mesh.element_of_point[before] < element,
        (times[before] + times[before + 1]) / 2,
    )
    return tuple(np.where(at_edge, path.edges[element], middle).tolist())
