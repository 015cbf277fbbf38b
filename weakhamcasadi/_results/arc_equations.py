"""The conditions that hold on a solution's own arcs, and at its junctions."""

from collections.abc import Iterator
from itertools import pairwise

import casadi as ca
import numpy as np

from .._conditions.structure import Arc
from .._kernels import column
from .arcs import time_text
from .equations import Equations, Writer
from .notation import ZERO, Line, Section, Typeset, at, equal, related, remark, written_number
from .phase_equations import JUNCTION, PhaseEquations
from .result import Result

# Times closer than this, as a share of their phase, are the same.
_SAME_TIME = 1e-7


def solution_equations(result: Result, simplify: bool | None) -> Equations:
    writer, masses = Writer(result.model, simplify), ca.SX(0)
    sections: list[Section] = []
    if origin := result.model.clock.origin:
        sections.append(("Time", [remark(f"In the formulas it is measured from {origin:.16g}.")]))
    if result.outcome.tail is not None:
        end = time_text(result.reading.spans[-1, 1])
        words = (
            f"The last phase has no end. Its tf is {end}, where the path has nearly settled.",
            "The conditions there are those of the cost of the rest, to second order.",
        )
        sections.append(("Horizon", list(map(remark, words))))
    for k, equations in enumerate(writer.phases):
        arcs = _ArcWriter(result, k, equations)
        term, sizes = arcs.at_stations()
        sections += [*equations.opening(), *arcs.on_arcs(), *arcs.at_junctions(), sizes]
        masses += term
    return Equations([*sections, *writer.closing(masses)])


class _ArcWriter:
    """For one phase. Arcs with the same equations share a section, and so do junctions."""

    def __init__(self, result: Result, k: int, equations: PhaseEquations) -> None:
        self._equations, self._model, phase = equations, result.model, equations.phase
        self._arcs = [arc for arc in result.arcs if arc.phase == phase.name]
        self._slack = result.iterate.structure.slack
        breaks = result.model.clock.outer(result.iterate.paths[k].breaks)
        self._near = _SAME_TIME * (breaks[-1] - breaks[0])
        junctions = result.iterate.structure.sequences[k].junctions
        self._stations = breaks[[True, *(j.stop is not None for j in junctions), True]]
        # Where the model itself changes, so that H and φ may jump.
        self._imposed = breaks[1:-1][[j.fixed or j.branch is not None for j in junctions]]
        self._masses = result.multipliers.jumps_by_row(k)

    def on_arcs(self) -> Iterator[Section]:
        spans: dict[tuple[str, Arc], list[str]] = {}
        for arc in self._arcs:
            if arc.kind != "touch":
                title = f"{arc.kind.capitalize()} arc{self._equations.where}"
                key = title, Arc(arc.places.active, arc.places.singular)
                spans.setdefault(key, []).append(f"from {time_text(arc.t0)} to {time_text(arc.tf)}")
        for (title, places), times in spans.items():
            yield f"{title} {', '.join(times)}", list(self._on(places))

    def at_junctions(self) -> Iterator[Section]:
        lasting = [arc for arc in self._arcs if arc.kind != "touch"]
        times: dict[tuple[Line, ...], list[str]] = {}
        for before, after in pairwise(lasting):
            times.setdefault(tuple(self._at(after.t0, before.places, after.places)), []).append(
                time_text(after.t0)
            )
        for lines, found in times.items():
            yield f"Junction{self._equations.where} at τ = {', '.join(found)}", list(lines)

    def at_stations(self) -> tuple[ca.SX, Section]:
        """Σ η g over the point masses at the ends and the sampled times, and their sizes."""
        equations, constants, phase = self._equations, self._model.constants, self._equations.phase
        stops = [constants[place] for place in phase.stop_index.tolist()] or phase.stops
        times = constants[phase.t0_index], *stops, constants[phase.tf_index]
        total, lines = ca.SX(0), []
        for station, symbol, time in zip(phase.stations, times, self._stations, strict=True):
            for row, size in self._sizes(time).items():
                name = at(equations.mass(row), equations.write(symbol))
                there = column([station, ca.SX(symbol)])
                g = ca.substitute(equations.g[row], column([phase.x, phase.t]), there)
                total += equations.write.symbol(name) * g
                lines.append(equal(name, _size(size)))
        return total, (f"Point masses at the ends and sampled times{equations.where}", lines)

    def _on(self, arc: Arc) -> Iterator[Line]:
        equations, phase, active = self._equations, self._equations.phase, sorted(arc.active)
        rows = sorted([*active, *np.flatnonzero(phase.rows.equality).tolist()])
        h = equations.hamiltonian(rows)
        yield from equations.costate_equations(h)
        for row in rows:
            yield from equations.riding(row)
        # The rates of φ are taken along costates that no multiplier drives.
        undriven = not equations.derivation.uses[rows, : phase.nx].any()
        for j in range(phase.nu):
            linear = j in equations.linear_controls
            if linear:
                yield equations.switching(j)
            if linear and j in arc.singular and undriven and equations.limits(j) is not None:
                yield from equations.singular(j)
            else:
                yield equations.stationarity(h, j, rows)
        yield from (equations.sign(equations.mu[row]) for row in active)

    def _at(self, time: float, before: Arc, after: Arc) -> Iterator[Line]:
        equations, write = self._equations, self._equations.write
        changed = before.active ^ after.active
        touches = [arc for arc in self._arcs if arc.kind == "touch" and self._is_at(arc.t0, time)]
        met = {row for row in changed if equations.derivation.on_states[row]}
        met = met.union(*(arc.places.active for arc in touches))
        for row in sorted(met):
            yield related(write(equations.g[row]), "=")
        # A station's jumps are among the transversality conditions.
        if self._is_at(self._stations, time):
            return
        sizes = self._sizes(time)
        # In slack form a junction's mass is spread over the points near it.
        rows = sorted(met if self._slack else sizes)
        masses = {row: write.symbol(equations.mass(row)) for row in rows}
        yield from equations.costate_jumps(masses)
        if not self._slack:
            yield from (equal(equations.mass(row), _size(size)) for row, size in sizes.items())
        if self._is_at(self._imposed, time) or (self._slack and len(equations.phase.branches)):
            return
        yield equations.hamiltonian_jump(masses)
        for j in equations.linear_controls:
            if not met and not masses and changed & (equations.limits(j) or {}).keys():
                yield equal(at(equations.switching_name(j), JUNCTION), ZERO)

    def _sizes(self, time: float) -> dict[int, float]:
        """The point masses there, by row."""
        times, sizes = self._masses
        there = sizes[:, np.abs(times - time) <= self._near].sum(axis=1)
        return {row: float(there[row]) for row in np.flatnonzero(there).tolist()}

    def _is_at(self, times: np.ndarray | float, time: float) -> bool:
        return bool(np.any(np.abs(times - time) <= self._near))


def _size(size: float) -> Typeset:
    return written_number(float(f"{size:.9g}")).within()
