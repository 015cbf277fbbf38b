"""The multipliers and point masses of the constraints behind a user's handle."""

from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats
from .._conditions.adjoining import Mass, boundary_multipliers
from .._conditions.regular import RegularPath
from .._problem.access import entry_count, rows_of
from .._problem.expressions import brief
from .._problem.model import Rows
from .._problem.relations import Constraint
from .reading import Reading, shaped

# A point mass this small, against the cost's scale, is rounding.
_NO_MASS = 1e-7


class Multipliers:
    def __init__(self, reading: Reading) -> None:
        self._reading, self._model = reading, reading.model

    def of(self, constraint: Constraint, t: Any, side: str) -> Floats:
        k, entries = self._entries(constraint)
        if k is None:
            return shaped(entries @ self._boundary[0][: entries.shape[1]], (len(entries), 1))
        if t is None:
            raise ValueError(f"{constraint} holds at all times, so give the times too.")
        stations, densities, _ = self._on_holds(constraint, k)

        def read(_: int, values: Floats, times: Floats) -> Floats:
            interval = np.searchsorted(
                stations[1:-1], times, side="left" if side == "left" else "right"
            )
            return values[:, values.shape[1] - entries.shape[1] :] @ entries.T + densities[interval]

        found = self._reading.over_time(read, len(entries), t, None, side, only=k)
        return shaped(found, (len(entries), 1))

    def jumps(self, constraint: Constraint) -> tuple[Floats, Floats]:
        k, entries = self._entries(constraint)
        if k is None:
            raise ValueError(f"{constraint} is no path constraint. Its size is its multiplier.")
        times, sizes = self._masses(k, entries, constraint)
        return times, shaped(sizes, (len(entries), 1))

    def jumps_by_row(self, k: int) -> tuple[Floats, Floats]:
        """Of all a phase's rows, also those without a handle, as times and (rows, times)."""
        return self._masses(k, self._model.sense * np.eye(len(self._model.phases[k].rows)), None)

    def _masses(
        self, k: int, entries: Floats, constraint: Constraint | None
    ) -> tuple[Floats, Floats]:
        scales, breaks = self._reading.scales, self._reading.iterate.paths[k].breaks
        sizes = np.zeros((entries.shape[1], len(breaks)))
        for mass in self._boundary[1]:
            if mass.phase == k and abs(mass.size) * scales.g[k][mass.row] > _NO_MASS * scales.cost:
                sizes[mass.row, mass.station] = mass.size
        sizes = entries @ sizes
        if constraint is not None:
            stations, _, masses = self._on_holds(constraint, k)
            sizes[:, np.searchsorted(breaks, stations).clip(max=len(breaks) - 1)] += masses.T
        if isinstance(path := self._reading.iterate.paths[k], RegularPath):
            at_edges = entries @ path.masses.T
            at_edges[:, path.mesh.first_element] += sizes
            breaks, sizes = path.edges, at_edges
        nonzero = sizes.any(axis=0)
        return self._model.clock.outer(breaks[nonzero]), sizes[:, nonzero]

    @cached_property
    def _boundary(self) -> tuple[Floats, list[Mass]]:
        with np.errstate(all="ignore"):
            return boundary_multipliers(self._reading.iterate, self._reading.scales)

    def _on_holds(self, constraint: Constraint, k: int) -> tuple[Floats, Floats, Floats]:
        """The stations' times, and the multipliers of rows on held controls between and at them."""
        iterate, scales = self._reading.iterate, self._reading.scales
        junctions = iterate.structure.sequences[k].junctions
        stations = iterate.paths[k].breaks[[True, *(j.stop is not None for j in junctions), True]]
        densities = np.zeros((len(stations) - 1, entry_count(constraint)))
        masses = np.zeros((len(stations), entry_count(constraint)))
        held = [row for row in self._model.phases[k].held_rows if row.owner == constraint]
        sizes = scales.boundary_rows(iterate)[1:] if held else np.empty(0)
        for place, first, last, row, _ in held:
            size = self._model.sense * row.sign * self._boundary[0][place]
            if first < last:
                densities[first:last, row.entry] += size / (stations[last] - stations[first])
            elif abs(size) * sizes[place] > _NO_MASS * scales.cost:
                masses[first, row.entry] += size
        return stations, densities, masses

    def _entries(self, constraint: Constraint) -> tuple[int | None, Floats]:
        """The constraint's phase, if any, and the signed map from rows to its entries."""
        model = self._model
        places: list[tuple[int | None, Rows, tuple[Constraint, ...], list[Constraint | None]]] = [
            (None, model.rows, model.constraints, [])
        ]
        for k, p in enumerate(model.phases):
            places.append((k, p.rows, p.constraints, [held.owner for held in p.held_rows]))
        for phase, rows, stated, held in places if isinstance(constraint, Constraint) else ():
            # Infinite bounds leave a handle without rows.
            if constraint in rows.owners + held or (
                constraint in stated and not rows_of(constraint)
            ):
                entries = np.zeros((entry_count(constraint), len(rows)))
                for j, (row, owner) in enumerate(zip(rows.stated, rows.owners, strict=True)):
                    if owner == constraint and row.order:
                        raise ValueError(
                            f"{constraint} holds no control, so it is held through its rate and "
                            "has no multiplier of its own."
                        )
                    if owner == constraint:
                        entries[row.entry, j] = model.sense * row.sign
                return phase, entries
        raise ValueError(f"{brief(constraint)} is not a constraint of this solution.")
