"""Refines the slack form where the gap sits, and solves it again from where it was.

Junctions stay inside elements, where they cost all order. So the elements keep three points, and
those that hold a junction are cut until they are too short to matter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices
from .._conditions.iterate import Flow, Iterate, Path
from .._conditions.scales import Scales
from .._elements.gauss import Scheme
from .._elements.mesh import Mesh
from .._solvers.minimization import COST_WEIGHT, WARM_START, Style
from .._solvers.solver import COARSE_DEGREE
from .jumps import vagueness
from .ringing import cure

# Elements are marked, largest first, until they hold this share of the gap, or the rest is within
# this share of what is allowed.
_BULK, _ENOUGH = 0.99, 0.3
# Below this, IPOPT's steps are mostly rounding.
_LEAST_BARRIER = 1e-14
# An element with more kinks of the model than this is not cut at each.
_MOST_KINKS = 8
# With a gap of this share of the cost, a solution's multipliers have no digit right.
_FAR = 0.1
# So far off, the gap says little of where the error is, and fewer elements than this are halved.
_FEW = 32
# An even cut this close to a kink, as a share of a piece, gives way to it.
_SLIVER = 0.4
# Of a constraint's largest value.
_OUTSIDE = 0.05


class LowerWells(NamedTuple):
    """Times at which H is lower in another well, and the controls there."""

    times: Floats
    controls: Floats


class Indicators(NamedTuple):
    """For each phase, what each element adds to the gap and what it misses, as two rows."""

    gaps: list[Floats]
    allowed: float
    tol: float
    wells: list[LowerWells | None]

    @property
    def total(self) -> float:
        return sum(float(rows[0].sum()) for rows in self.gaps)


def refined(
    iterate: Iterate,
    scales: Scales,
    indicators: Indicators,
    kinks: list[Floats],
    schemes: list[Scheme | None],
) -> Iterate:
    """A start on the next mesh, with these schemes where they are given.

    `kinks` has the times at which each phase's model has one.
    """
    paths, is_far = [], indicators.total > _FAR * scales.cost
    for k, (flow, pieces) in enumerate(zip(iterate.flows, _pieces(indicators), strict=True)):
        # Aiming at a quarter of what the certificate asks saves a pass.
        is_vague = vagueness(iterate, scales, k, indicators.tol) > np.sqrt(indicators.tol) / 4
        pieces = np.where(is_vague, 4, pieces)
        if is_far and len(pieces) < _FEW:
            pieces[:] = 2
        scheme, tied = cure(iterate, scales, k, schemes[k], pieces > 1)
        mesh = _cut(flow.path, pieces, kinks[k], scheme)
        path = flow.path.on(mesh, smooth=not (flow.h.inequalities.size or indicators.wells[k]))
        tied = tied[flow.path.mesh.locate(mesh.segment, (mesh.left + mesh.right) / 2)[0]]
        paths.append(replace(path, tied=tied if tied.any() else None))
    start = replace(iterate, paths=paths, enforced=None)
    pairs = zip(start.flows, indicators.wells, strict=True)
    return replace(start, paths=[_in_wells(f, wells) if wells else f.path for f, wells in pairs])


def style_for(iterate: Iterate, scales: Scales, indicators: Indicators) -> Style:
    """IPOPT's barrier starts at the gap, and ends where it adds nothing to the next one.

    It leaves a gap of its own, which is the barrier times the number of inequalities.
    """
    count = 1 + int(iterate.boundary.inequality.sum())
    count += sum(flow.path.mesh.point_count * len(flow.h.inequalities) for flow in iterate.flows)
    unit = COST_WEIGHT / scales.cost / count
    whole = indicators.total
    gap = min(whole, 0.01 * scales.cost)
    # Every point gets the same barrier, which would smear the junctions in the smallest elements.
    finest = min(float(mesh.weights.min()) / mesh.segment_count for mesh in iterate.meshes)
    target = unit * min(1, count * finest) * max(0.05 * indicators.allowed, 1e-3 * gap)
    target = max(target, min(unit * 0.05 * indicators.allowed, _LEAST_BARRIER), 1e-16)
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
    # A warm start creeps from one active set to the next, so it must have nearly the right one.
    return Style(options, is_warm=True) if whole < _FAR * scales.cost else WARM_START


def _pieces(indicators: Indicators) -> list[Indices]:
    """For each phase, how many to cut each element into."""
    gaps, misses = np.minimum(np.hstack(indicators.gaps), 1e100)
    enough = _ENOUGH * indicators.allowed
    # Misses that are far below the gap may go away with it, and so can wait.
    pieces = np.maximum(_marked(gaps, enough), _marked(misses, max(enough, gaps.sum())))
    if pieces.max() == 1:
        pieces = _marked(np.maximum(gaps, misses), 0.0)
        pieces[np.maximum(gaps, misses).argmax()] = 4
    return np.split(pieces, np.cumsum([rows.shape[1] for rows in indicators.gaps])[:-1])


def _marked(errors: Floats, enough: float) -> Indices:
    """Dörfler's marking. Elements are halved; those far above the least, or alone, quartered."""
    ordered = np.sort(errors)[::-1]
    rest = np.cumsum(ordered[::-1])[::-1]
    count = np.count_nonzero(rest > max((1 - _BULK) * rest[0], enough))
    if not count:
        return np.ones(len(errors), dtype=int)
    least = ordered[count - 1]
    return np.where(errors < least, 1, np.where((errors > 4 * least) | (count <= 2), 4, 2))


def _cut(path: Path, pieces: Indices, kinks: Floats, scheme: Scheme) -> Mesh:
    """Marked elements are cut evenly, and at their kinks if they have only a few."""
    mesh = path.mesh
    element, local = path.locate(kinks)
    inside = (local > 1e-9) & (local < 1 - 1e-9) & (pieces[element] > 1)
    inside &= np.bincount(element[inside], minlength=len(mesh))[element] <= _MOST_KINKS
    even, element, local = mesh.split(pieces), element[inside], local[inside]
    nearest = np.rint(local * pieces[element]).astype(int)
    gives_way = np.abs(local * pieces[element] - nearest) < _SLIVER
    gives_way &= (nearest > 0) & (nearest < pieces[element])
    kept = even.left > 0
    kept[(np.cumsum(pieces) - pieces)[element[gives_way]] + nearest[gives_way]] = False
    segment = np.append(even.segment[kept], mesh.segment[element])
    left = np.append(even.left[kept], mesh.fraction(element, local))
    return Mesh.from_cuts(mesh.segment_count, segment, left, COARSE_DEGREE, scheme)


def _in_wells(flow: Flow, wells: LowerWells) -> Path:
    """With each point's control in the lowest of the wells that were found before and after it."""
    path, nx, nu = flow.path, flow.h.nx, flow.h.nu
    points = path.points.copy()
    each: Indices = np.arange(len(points))
    after = np.searchsorted(wells.times, path.point_times)
    near = np.clip(after[:, None] + [-1, 0], 0, len(wells.times) - 1)
    trials = np.hstack([points[:, None, 2 * nx : 2 * nx + nu], wells.controls[near.astype(int)]])
    heights, g = flow.tried(each, trials)
    # The wells were admissible a moment away, so only a gross violation rules one out.
    is_outside = (g > _OUTSIDE * np.abs(g).max(axis=(0, 1)))[..., flow.h.inequalities].any(axis=2)
    heights[:, 1:][is_outside[:, 1:]] = np.inf
    points[:, 2 * nx : 2 * nx + nu] = trials[
        each, np.nan_to_num(heights, nan=np.inf).argmin(axis=1)
    ]
    return replace(path, points=points)
