"""Starts a solve from an earlier solution, matched by names and stretched in time."""

from dataclasses import replace

import numpy as np

from .._arrays import Floats
from .._conditions.iterate import Iterate
from .._conditions.pontryagin import Conditions
from .._problem.expressions import names
from .._problem.model import Model, PhaseModel
from .._problem.phase import Waypoints


def earlier_constants(earlier: Iterate | None) -> dict[str, float]:
    if earlier is None:
        return {}
    return dict(
        zip(names(earlier.conditions.model.constants), earlier.constants.tolist(), strict=True)
    )


def earlier_waypoints(earlier: Iterate | None, model: Model) -> list[dict[int, Waypoints]]:
    """For each phase, the columns of [x, u] whose names the earlier solution has too."""
    found: list[dict[int, Waypoints]] = [{} for _ in model.phases]
    if earlier is None:
        return found
    by_name = {flow.h.phase.name: flow for flow in earlier.flows}
    for k, phase in enumerate(model.phases):
        flow = by_name.get(phase.name, earlier.flows[k] if k < len(earlier.flows) else None)
        if flow is None or not flow.path.duration > 0:
            continue
        path, nx = flow.path, flow.h.nx
        values = flow.primal(np.vstack([path.points[0], path.points, path.points[-1]]))
        values[[0, -1], :nx] = path.nodes[[0, -1], :nx]
        fractions = np.concatenate([[0], (path.point_times - path.breaks[0]) / path.duration, [1]])
        old = _numbered(flow.h.phase)
        for name, column in _numbered(phase).items():
            if name in old and np.isfinite(values[:, old[name]]).all():
                found[k][column] = Waypoints(fractions, values[:, old[name]])
    return found


def carried_over(earlier: Iterate, conditions: Conditions, constants: Floats) -> Iterate | None:
    """The earlier iterate whole, arcs and costates too, if the two problems have one shape."""
    if _shape(earlier.conditions) != _shape(conditions):
        return None
    paths = []
    for path, phase in zip(earlier.paths, conditions.model.phases, strict=True):
        ends = constants[[phase.t0_index, phase.tf_index]]
        if (ends != path.breaks[[0, -1]]).any():
            if phase.stops or not path.duration > 0:
                return None
            path = replace(path, breaks=np.interp(path.breaks, path.breaks[[0, -1]], ends))
        paths.append(path)
    return Iterate(conditions, earlier.structure, paths, constants, earlier.multipliers)


def _numbered(phase: PhaseModel) -> dict[tuple[str, int], int]:
    """The column of each name. Symbols that share a name are told apart by their order."""
    own = phase.state_names + phase.control_names
    return {(name, own[:column].count(name)): column for column, name in enumerate(own)}


def _shape(conditions: Conditions) -> object:
    phases = [
        (h.phase.state_names, h.phase.control_names, h.phase.stops, len(h.phase.branches))
        + (h.phase.rows.equality.tolist(), h.uses.tolist(), h.affine.tolist())
        for h in conditions.hamiltonians
    ]
    return phases, conditions.ends.equality.tolist(), conditions.model.sense
