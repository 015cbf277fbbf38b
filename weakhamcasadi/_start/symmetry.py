"""Breaks the symmetry of a guess, which Newton's steps would keep for ever."""

from dataclasses import replace

import numpy as np

from .._arrays import Floats, Mask
from .._conditions.iterate import Flow, Iterate
from .._conditions.scales import Scales
from .._kernels import evaluate

# States, whose guess is usually better, are perturbed by this share of what controls are.
_FOR_STATES = 0.2
# The wave turns by this angle over a phase: more than half a period, and no symmetric part of one.
_TURN = 4.0


def perturbed(iterate: Iterate, scales: Scales, share: float) -> Iterate:
    """With a smooth wave on each state and control, of this share of a control's size.

    Points at which the model is then not finite stay as they were.
    """
    random, paths = np.random.default_rng(0), []
    for flow, sizes in zip(iterate.flows, scales.primal, strict=True):
        path, nx, points = flow.path, flow.h.nx, flow.path.points.copy()
        angles = np.linspace(0, _TURN, len(points))[:, None]
        wave = share * sizes * np.sin(angles + random.uniform(0, 2 * np.pi, len(sizes)))
        points[:, :nx] += _FOR_STATES * wave[:, :nx]
        points[:, 2 * nx : nx + len(sizes)] += wave[:, nx:]
        undefined = ~np.isfinite(replace(flow, path=replace(path, points=points)).action).all(
            axis=1
        )
        points[undefined] = path.points[undefined]
        paths.append(replace(path, points=points))
    return replace(iterate, paths=paths)


def leaps(flow: Flow, sizes: Floats) -> Mask:
    """The elements in which the states pass through an obstacle between two points.

    Along the chord between such points a state constraint rises to a crest above zero, and its
    normals at the two point in opposite ways. A path that only cuts a corner has them alike.
    """
    h, mesh = flow.h, flow.path.mesh
    found = np.zeros(len(mesh), dtype=bool)
    obstacles = np.flatnonzero(h.on_states & (h.uses.sum(axis=1) > 1))
    if not obstacles.size:
        return found
    kernel, arguments = h.action(), flow.action_arguments
    outputs = 1 + h.nx + obstacles
    normals = kernel.jacobian.dense(arguments)[:, outputs, : h.nx] * sizes[: h.nx]
    before, row = np.nonzero((normals[:-1] * normals[1:]).sum(axis=2) < 0)
    chords = arguments[before + 1] - arguments[before]
    rise, fall = (
        (normals[before + k, row] * chords[:, : h.nx] / sizes[: h.nx]).sum(axis=1) for k in (0, 1)
    )
    crests = arguments[before] + (rise / (rise - fall))[:, None] * chords
    g = evaluate(kernel.value, crests)[np.arange(len(row)), outputs[row]]
    through = before[(rise > 0) & (fall < 0) & (g > 0)]
    found[mesh.element_of_point[np.append(through, through + 1)]] = True
    return found


def is_degenerate(flow: Flow) -> bool:
    """Whether a state's equation feels nothing that it depends on, as a car's at rest does."""
    pattern, nx = flow.h.action().jacobian, flow.h.nx
    slopes = np.abs(evaluate(pattern.function, flow.action_arguments)).max(axis=0, initial=0)
    on_path = pattern.columns < nx + flow.h.nu
    entries, felt = (
        np.bincount(pattern.rows[kept], minlength=pattern.shape[0])[1 : 1 + nx]
        for kept in (on_path, on_path & (slopes > 0))
    )
    return bool(((entries > 0) & (felt == 0)).any())
