"""Carries an iterate over to another sequence of arcs, or back to the slack form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Floats, Indices, counted_up
from .._conditions.adjoining import boundary_multipliers, directly_adjoined
from .._conditions.control_law import settled
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._conditions.structure import Structure
from .._elements.gauss import Scheme
from .._elements.mesh import Mesh
from .timeline import Timeline

# An element end this close to a junction, as a share of the element, gives way to it.
_SLIVER = 0.3


def timelines_of(iterate: Iterate) -> list[Timeline]:
    pairs = zip(iterate.structure.sequences, iterate.paths, strict=True)
    return [Timeline.of(sequence, path.breaks) for sequence, path in pairs]


def compiled(
    iterate: Iterate, timelines: list[Timeline], ends: frozenset[int] | None
) -> tuple[Structure, list[Floats]]:
    """The structure of these timelines, and each phase's junction times between its two ends."""
    pairs = zip(timelines, iterate.flows, strict=True)
    found = [line.compiled(flow) for line, flow in pairs]
    return Structure(tuple(sequence for sequence, _ in found), ends), [times for _, times in found]


def mesh_between(breaks: Floats, edges: Floats, degrees: Indices | int, scheme: Scheme) -> Mesh:
    """Segments between the breaks, with elements like those between the edges, all in time."""
    edges, widths = np.sort(edges), np.diff(np.sort(edges))
    usable = np.minimum(widths[1:], widths[:-1]) > 0
    inner, after, before = edges[1:-1][usable], widths[1:][usable], widths[:-1][usable]
    # Breaks may be out of order, so each segment finds its own range of edges.
    first, last = np.searchsorted(inner, breaks[:-1]), np.searchsorted(inner, breaks[1:])
    counts = np.maximum(last - first, 0)
    segment = np.repeat(np.arange(len(counts)), counts)
    edge, start, end = first[segment] + counted_up(counts), breaks[segment], breaks[segment + 1]
    clear = inner[edge] - start > _SLIVER * after[edge]
    clear &= end - inner[edge] > _SLIVER * before[edge]
    fractions = (inner[edge] - start)[clear] / (end - start)[clear]
    mesh = Mesh.from_cuts(len(counts), segment[clear], fractions, 1, scheme)
    if isinstance(degrees, int):
        return mesh.with_degree(degrees)
    middles = breaks[mesh.segment] + np.diff(breaks)[mesh.segment] * (mesh.left + mesh.right) / 2
    return mesh.with_degree(degrees[np.searchsorted(edges[1:-1], middles)])


def restructured(
    iterate: Iterate, scales: Scales, structure: Structure, breaks: list[Floats], meshes: list[Mesh]
) -> Iterate:
    """A start for the structure, on these meshes of the segments between these breaks."""
    source, paths = directly_adjoined(iterate, scales), []
    for flow, sequence, times, mesh in zip(
        source.flows, structure.sequences, breaks, meshes, strict=True
    ):
        h = flow.h
        switches = h.inequalities.size and flow.path.points[:, 2 * h.nx + h.nu :].any()
        jumps = (switches and h.affine.any()) or any(
            junction.jump for junction in sequence.junctions
        )
        path = flow.path.on(mesh, times, smooth=not jumps)
        if not structure.slack:
            kept = np.tile(h.phase.rows.equality, (len(sequence.arcs), 1))
            for segment, arc in enumerate(sequence.arcs):
                kept[segment, list(arc.active)] = True
            path.points[:, 2 * h.nx + h.nu :] *= (kept & ~h.on_states)[mesh.segment_of_point]
        paths.append(path)
    conditions = iterate.conditions
    multipliers, count = np.zeros(conditions.boundary(structure).row_count), len(conditions.ends)
    multipliers[:count] = np.nan_to_num(boundary_multipliers(iterate, scales)[0][:count])
    moved = Iterate(conditions, structure, paths, iterate.constants, multipliers)
    return moved if structure.slack else settled(moved, scales)


def in_slack_form(iterate: Iterate, scales: Scales, meshes: list[Mesh]) -> Iterate:
    """On meshes of the segments between the sampled times."""
    structure = iterate.conditions.slack_structure
    if iterate.structure.sequences == structure.sequences and not (
        iterate.structure.ends or iterate.structure.slack
    ):
        return replace(iterate.on(meshes), structure=structure, enforced=None)
    if iterate.structure == structure:
        return iterate.on(meshes)
    return restructured(iterate, scales, structure, slack_breaks(iterate), meshes)


def slack_meshes(iterate: Iterate, degrees: Sequence[Indices | int]) -> list[Mesh]:
    """The iterate's elements, on the segments of the slack form."""
    parts = zip(slack_breaks(iterate), iterate.paths, degrees, strict=True)
    return [mesh_between(breaks, p.edges, degree, p.mesh.scheme) for breaks, p, degree in parts]


def slack_breaks(iterate: Iterate) -> list[Floats]:
    return [np.array([f.path.breaks[0], *f.stops, f.path.breaks[-1]]) for f in iterate.flows]
