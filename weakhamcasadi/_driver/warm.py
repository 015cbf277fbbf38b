"""Starts a solve from an earlier solution, matched by names and stretched in time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._conditions.iterate import Flow, Iterate
from .._conditions.pontryagin import Conditions
from .._problem.constants import constant_values
from .._problem.expressions import names
from .._problem.model import Model
from .._problem.snapshot import Snapshot, Waypoints
from .._start.guess import Guess


class Track(NamedTuple):
    """The variables of one earlier phase, in a row for each of some fractions of it."""

    names: list[str]
    fractions: Floats
    values: Floats


class Earlier(NamedTuple):
    """What a guess takes from an earlier solution, by the names of its constants and phases."""

    constants: dict[str, float]
    # None for a phase of no length.
    tracks: dict[str, Track | None]
    # What the constants that are times are measured from, where that is not 0.
    origins: dict[str, float]

    @classmethod
    def of(cls, iterate: Iterate) -> "Earlier":
        model = iterate.conditions.model
        constants = names(model.constants)
        return cls(
            dict(zip(constants, iterate.constants.tolist(), strict=True)),
            {flow.h.phase.name: _solved_track(flow) for flow in iterate.flows},
            _origins(model),
        )


def guess_for(conditions: Conditions, snapshot: Snapshot, earlier: Earlier | None = None) -> Guess:
    """The user's guess, overridden by whatever an earlier solution has under the same name."""
    model, earlier = conditions.model, earlier or Earlier({}, {}, {})
    before, now = earlier.origins, _origins(model)
    guesses = {
        name: value + (before.get(name, 0.0) - now.get(name, 0.0))
        for name, value in earlier.constants.items()
    }
    constants = constant_values(model, snapshot, guesses)
    return Guess(conditions, snapshot, constants, earlier_waypoints(earlier, model))


def earlier_waypoints(earlier: Earlier, model: Model) -> list[dict[int, Waypoints]]:
    """For each phase, the columns of [x, u] whose names the earlier solution has too."""
    found: list[dict[int, Waypoints]] = [{} for _ in model.phases]
    tracks = earlier.tracks
    by_place = dict(enumerate(tracks.values()))
    for k, phase in enumerate(model.phases):
        if (track := tracks.get(phase.name, by_place.get(k))) is None:
            continue
        old = _numbered(track.names)
        for name, column in _numbered(phase.state_names + phase.control_names).items():
            if name in old and np.isfinite(values := track.values[:, old[name]]).all():
                found[k][column] = Waypoints(track.fractions, values)
    return found


def carried_over(earlier: Iterate, conditions: Conditions, constants: Floats) -> Iterate | None:
    """The earlier iterate whole, arcs and costates too, if the two problems have one shape."""
    if _shape(earlier.conditions) != _shape(conditions):
        return None
    paths, moved = [], earlier.conditions.model.clock.origin - conditions.model.clock.origin
    for path, phase in zip(earlier.paths, conditions.model.phases, strict=True):
        ends = constants[[phase.t0_index, phase.tf_index]]
        path = replace(path, breaks=path.breaks + moved) if moved else path
        if (ends != path.breaks[[0, -1]]).any():
            if phase.stops or not path.duration > 0:
                return None
            path = replace(path, breaks=np.interp(path.breaks, path.breaks[[0, -1]], ends))
        paths.append(path)
    return Iterate(conditions, earlier.structure, paths, constants, earlier.multipliers)


def _origins(model: Model) -> dict[str, float]:
    clock = model.clock
    symbols = model.constants.nonzeros() if clock.origin else []
    return {symbol.name(): clock.origin_of(symbol.element_hash()) for symbol in symbols}


def _solved_track(flow: Flow) -> Track | None:
    path, phase = flow.path, flow.h.phase
    if not path.duration > 0:
        return None
    values = flow.primal(np.vstack([path.points[0], path.points, path.points[-1]]))
    values[[0, -1], : phase.nx] = path.nodes[[0, -1], : phase.nx]
    fractions = np.concatenate([[0], (path.point_times - path.breaks[0]) / path.duration, [1]])
    return Track(phase.state_names + phase.control_names, fractions, values)


def _numbered(names: list[str]) -> dict[tuple[str, int], int]:
    """The column of each name. Symbols that share a name are told apart by their order."""
    return {(name, names[:column].count(name)): column for column, name in enumerate(names)}


def _shape(conditions: Conditions) -> object:
    phases = [
        (h.phase.state_names, h.phase.control_names, h.phase.stops, len(h.phase.branches))
        + (h.phase.rows.equality.tolist(), h.uses.tolist(), h.affine.tolist())
        for h in conditions.hamiltonians
    ]
    return phases, conditions.ends.equality.tolist(), conditions.model.sense
