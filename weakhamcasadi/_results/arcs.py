"""The arcs and junctions of a solution, in the user's terms."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from .._arcs.control_jumps import with_final_reversals
from .._arcs.detection import detected
from .._arcs.timeline import Timeline
from .._arrays import Floats
from .._conditions import structure
from .._conditions.hamiltonian import Hamiltonian
from .._conditions.iterate import Iterate
from .._conditions.regular import RegularPath
from .._conditions.scales import Scales
from .._problem.relations import Constraint

# Switches closer than this, as a share of their phase, are one junction; and in slack form.
_TOGETHER, _BLURRED = 1e-8, 1e-5
# On a mesh that was refined to a tolerance, a switch takes at most this share of its phase.
_LONGEST_SWITCH = 0.01
# A mass that counts, against the cost's size, and the share of its phase that lies right beside it.
_LEAST_MASS, _BESIDE = 1e-5, 1e-4


@dataclass(frozen=True)
class SolutionArc:
    """A stretch of a phase on which the same constraints are active.

    `kind` is "free", "control" (control or mixed constraints), "state", "singular" or "touch".
    A touch has no length. `constraints` has the handles, and `description` their active rows.
    """

    kind: str
    constraints: tuple[Constraint, ...]
    t0: float
    tf: float
    phase: str
    description: str
    # The same by the model's rows and controls. A saved solution has no model, and leaves it empty.
    places: structure.Arc = field(default=structure.Arc(), compare=False, repr=False)

    def __str__(self) -> str:
        start, end = time_text(self.t0), time_text(self.tf)
        return f"{start:>14} to {end:<14} {self.kind:9} {self.description}".rstrip()


def time_text(t: float) -> str:
    # Nine digits would not tell two Julian dates or Unix times apart.
    return f"{t:.{9 if abs(t) < 1e6 else 16}g}"


def arcs_of(iterate: Iterate, scales: Scales, refined: Iterate | None) -> list[SolutionArc]:
    """In slack form the arcs are read off the points, so their times are no finer than those.

    `refined` has the curves that a solve to a tolerance shows.
    """
    arcs: list[SolutionArc] = []
    together = _BLURRED if refined and iterate.structure.slack else _TOGETHER
    for k, flow in enumerate(iterate.flows):
        if iterate.structure.slack:
            timeline = detected(iterate, scales, k, Timeline())
            if refined and isinstance(path := refined.paths[k], RegularPath):
                timeline = _through_masses(timeline, path, scales.g[k] / scales.cost)
            longest = _LONGEST_SWITCH * flow.path.duration if refined else np.inf
            sequence, breaks = timeline.compiled(flow, longest)
        else:
            solved = iterate.structure.sequences[k]
            sequence, breaks = with_final_reversals(flow, scales.primal[k], solved)
        found: list[SolutionArc] = []
        for j, (start, end) in enumerate(pairwise(breaks.tolist())):
            if j and (row := sequence.junctions[j - 1].touch) is not None:
                found.append(
                    _arc(flow.h, structure.Arc(frozenset([row])), start, start, touch=True)
                )
            if end - start <= together * flow.path.duration and len(breaks) > 2:
                continue
            arc = _arc(flow.h, sequence.arcs[j], found[-1].tf if found else float(breaks[0]), end)
            if found and _same(found[-1], arc) and not sequence.junctions[j - 1].jump:
                arc = _arc(flow.h, sequence.arcs[j], found.pop().t0, end)
            found.append(arc)
        outer = flow.h.phase.clock.outer
        arcs += [replace(arc, t0=outer(arc.t0), tf=outer(arc.tf)) for arc in found]
    return arcs


def _through_masses(timeline: Timeline, path: RegularPath, prices: Floats) -> Timeline:
    """Each point mass between knots is a junction, and takes in those that lie right beside it."""
    is_mass = np.asarray((path.masses * prices > _LEAST_MASS).any(axis=1))
    is_mass[path.mesh.first_element] = False
    if not (times := path.edges[is_mass]).size:
        return timeline

    def moved(time: float) -> float:
        nearest = float(times[np.abs(times - time).argmin()])
        return nearest if abs(nearest - time) < _BESIDE * path.duration else time

    spans = [span._replace(start=moved(span.start), end=moved(span.end)) for span in timeline.spans]
    return replace(timeline, spans=tuple(spans), jumps=(*timeline.jumps, *times.tolist()))


def junctions_of(arcs: list[SolutionArc]) -> Floats:
    lasting = [arc for arc in arcs if arc.tf > arc.t0]
    times = [arc.t0 for arc in arcs if arc.kind == "touch"]
    # Within a phase, two arcs of one kind stay apart only where the control jumps.
    meeting = [(a, b) for a, b in pairwise(lasting) if a.tf == b.t0]
    times += [b.t0 for a, b in meeting if a.phase == b.phase or not _same(a, b)]
    return np.unique(times)


def _same(a: SolutionArc, b: SolutionArc) -> bool:
    return (a.kind, a.description) == (b.kind, b.description)


def _arc(
    h: Hamiltonian, arc: structure.Arc, start: float, end: float, touch: bool = False
) -> SolutionArc:
    rows, stated = sorted(arc.active), h.phase.rows
    kinds = {
        "touch": touch,
        "singular": arc.singular,
        "state": h.on_states[rows].any(),
        "control": not all(stated.stated[row].is_auxiliary for row in rows),
    }
    kind = next((kind for kind, holds in kinds.items() if holds), "free")
    words = [f"{h.phase.control_names[control]} singular" for control in sorted(arc.singular)]
    words += [str(stated.stated[row]) for row in rows]
    handles = dict.fromkeys(owner for row in rows if (owner := stated.owners[row]) is not None)
    return SolutionArc(kind, tuple(handles), start, end, h.phase.name, ", ".join(words), arc)
