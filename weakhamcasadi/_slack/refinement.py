"""Refines the slack form where the gap sits, and solves it again from where it was.

Junctions stay inside elements, where they cost all order. So the elements keep three points, and
those that hold a junction are cut until they are too short to matter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._conditions.iterate import Flow, Iterate, Path
from .._conditions.scales import Scales
from .._elements.gauss import Scheme
from .._elements.mesh import Mesh
from .._solvers.minimization import COST_WEIGHT, Style
from .._solvers.solver import COARSE_DEGREE

# Elements are marked, largest first, until they hold this share of the gap, or the rest is within
# this share of what is allowed.
_BULK, _ENOUGH = 0.99, 0.3
# A control rings where its variation exceeds its net change by this share of its range.
_RINGING = 0.05
# A step between two points this large, against a control's size, is a jump between wells of H.
_JUMP = 0.1
# An element with more kinks of the model than this is not cut at each.
_MOST_KINKS = 8


class Indicators(NamedTuple):
    """For each phase, what each element adds to the gap, in units of the objective."""

    gaps: list[Floats]
    allowed: float
    # For each phase: times, the controls at which H is least then, and by how much. Or None.
    wells: list[tuple[Floats, Floats, Floats] | None]


def refined(
    iterate: Iterate,
    scales: Scales,
    indicators: Indicators,
    kinks: list[Floats],
    schemes: list[Scheme],
) -> Iterate:
    """A start on the next mesh. `kinks` has the times at which each phase's model has one."""
    paths = []
    for k, (flow, pieces) in enumerate(zip(iterate.flows, _pieces(indicators), strict=True)):
        mesh = _cut(flow.path, pieces, kinks[k]).with_degree(COARSE_DEGREE).with_scheme(schemes[k])
        wells, sizes = indicators.wells[k], scales.primal[k][flow.h.nx :]
        has_wells = wells is not None and bool(wells[2].any())
        path = flow.path.on(mesh, smooth=not (flow.h.inequalities.size or has_wells))
        parent = flow.path.mesh.locate(mesh.segment, (mesh.left + mesh.right) / 2)[0]
        tied = (_ringing(flow, scales, k) & (pieces > 1)[:, None])[parent]
        if flow.path.tied is not None:
            tied |= flow.path.tied[parent]
        u = path.points[:, 2 * flow.h.nx : 2 * flow.h.nx + flow.h.nu]
        if wells is not None and has_wells:
            _into_wells(u, path, wells, sizes)
        paths.append(replace(path, tied=tied if tied.any() else None))
    return replace(iterate, paths=paths, enforced=None)


def style_for(iterate: Iterate, scales: Scales, indicators: Indicators) -> Style:
    """IPOPT's barrier starts at the gap, and ends where it adds nothing to the next one.

    It leaves a gap of its own, which is the barrier times the number of inequalities.
    """
    count = 1 + int(iterate.boundary.inequality.sum())
    count += sum(flow.path.mesh.point_count * len(flow.h.inequalities) for flow in iterate.flows)
    unit = COST_WEIGHT / scales.cost / count
    gap = min(sum(float(own.sum()) for own in indicators.gaps), 0.01 * scales.cost)
    target = max(unit * max(0.05 * indicators.allowed, 1e-3 * gap), 1e-16)
    tol = float(np.clip(10 * target, 1e-14, 1e-8))
    options = {
        "mu_init": max(unit * gap, target),
        "mu_target": target,
        "tol": tol,
        "compl_inf_tol": target,
        "acceptable_tol": 100 * tol,
        "acceptable_iter": 5,
        "max_iter": 200,
    }
    return Style(options, is_warm=True)


def _pieces(indicators: Indicators) -> list[Indices]:
    """Marked elements are halved. Those far above the least marked, or alone, are quartered."""
    gaps = np.minimum(np.concatenate(indicators.gaps), 1e100)
    ordered = np.sort(gaps)[::-1]
    rest = np.cumsum(ordered[::-1])[::-1]
    enough = max((1 - _BULK) * float(rest[0]), _ENOUGH * indicators.allowed)
    count = max(1, int(np.count_nonzero(rest > enough)))
    least = ordered[count - 1]
    pieces = np.where(gaps < least, 1, np.where((gaps > 4 * least) | (count <= 2), 4, 2))
    if not least:
        pieces = np.where(np.arange(len(gaps)) == gaps.argmax(), 2, 1)
    return np.split(pieces, np.cumsum([len(own) for own in indicators.gaps])[:-1])


def _cut(path: Path, pieces: Indices, kinks: Floats) -> Mesh:
    """A marked element with a few kinks in it is cut at those, and any other evenly."""
    mesh = path.mesh
    element, local = path.locate(kinks)
    inside = (local > 1e-9) & (local < 1 - 1e-9) & (pieces[element] > 1)
    counts = np.bincount(element[inside], minlength=len(mesh))
    inside &= counts[element] <= _MOST_KINKS
    even = mesh.split(np.where((counts > 0) & (counts <= _MOST_KINKS), 1, pieces))
    if not inside.any():
        return even
    segment = np.append(even.segment, mesh.segment[element[inside]])
    left = np.append(even.left, mesh.fraction(element[inside], local[inside]))
    order = np.lexsort([left, segment])
    segment, left = segment[order], left[order]
    right = np.where(np.append(segment[1:] == segment[:-1], False), np.roll(left, -1), 1)
    return Mesh(segment, left, right, np.full(len(left), COARSE_DEGREE), mesh.scheme)


def _ringing(flow: Flow, scales: Scales, phase: int) -> Mask:
    """(elements, u): where a control that enters linearly swings back and forth.

    On a singular arc such swings cost next to nothing, so the mesh's own error drives them. On a
    state constraint's arc the constraint holds the control, which must stay free to follow it.
    """
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    u, first = path.points[:, 2 * h.nx : 2 * h.nx + h.nu], 2 * h.nx + h.nu
    steps = np.diff(u, axis=0, append=u[-1:])
    steps[mesh.first_point + mesh.degree - 1] = 0
    swing = np.add.reduceat(np.abs(steps), mesh.first_point)
    swing -= np.abs(np.add.reduceat(steps, mesh.first_point))
    ringing: Mask = h.affine & (swing > _RINGING * np.ptp(u, axis=0))
    pulls = path.points[:, first:] / scales.point(phase, h.nx)[first:]
    riding = np.logical_and.reduceat(pulls > -flow.g / scales.g[phase], mesh.first_point)
    for row in np.flatnonzero(h.on_states & riding.any(axis=0)).tolist():
        ringing[:, sorted(h.controls_of(row))] &= ~riding[:, [row]]
    return ringing


def _into_wells(u: Floats, path: Path, wells: tuple[Floats, Floats, Floats], sizes: Floats) -> None:
    """Moves the controls at the points to the lower wells that were found at the nearest times."""
    times, controls, depths = wells
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, path.point_times)
    u[:] = np.where(depths[nearest, None] > 0, controls[nearest], u)
