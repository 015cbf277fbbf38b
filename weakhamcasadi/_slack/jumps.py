"""How sharply a solution in slack form tells the times at which something jumps."""

import numpy as np

from .._arrays import Floats, Mask
from .._conditions.iterate import Flow, Iterate
from .._conditions.regular import gathered
from .._conditions.scales import Scales

# A step between two points of this share of a curve's range is a jump, if it is this many times the
# steps an element or two away. Otherwise the curve is steep there, or rings.
_JUMP, _ALONE = 0.15, 4.0
# Moving a mass to a node shifts all earlier costates too, so its element counts this many times.
_MOMENT = 2.0


def vagueness(iterate: Iterate, scales: Scales, phase: int, tol: float) -> Floats:
    """Each element's share of the phase if a control or costate jumps inside it, and else 0.

    Where a costate changes by more than its size in that time, that change counts instead.
    """
    flow = iterate.flows[phase]
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    jumps, weights = np.zeros(len(mesh), dtype=bool), np.ones(len(mesh))
    if not path.duration > 0:
        return np.zeros(len(mesh))
    for control in np.flatnonzero(h.affine).tolist():
        least = np.sqrt(tol) * scales.primal[phase][h.nx + control]
        jumps |= _jumps(flow, path.points[:, 2 * h.nx + control], least)
    for row in np.flatnonzero(h.on_states).tolist():
        price = scales.g[phase][row] / scales.cost
        density, least = path.points[:, 2 * h.nx + h.nu + row].copy(), np.sqrt(tol) / price
        if density.max() * path.duration < least:
            continue
        is_mass = gathered(path, density, price, sharp=False) > least / _MOMENT
        # A mass on a knot alone is where it belongs.
        is_moved = is_mass & ~np.isin(np.arange(len(is_mass)), mesh.first_element)
        beside = is_moved[:-1] | is_moved[1:]
        jumps |= beside
        weights[beside] = np.maximum(weights[beside], _MOMENT)
        # On a constraint of the first order, it is the costate's rate that jumps.
        if h.order(row) == 1:
            jumps |= _jumps(flow, density, least / path.duration)
            rates = np.maximum.reduceat(density, mesh.first_point) * path.duration * price
            weights = np.maximum(weights, rates)
    return np.where(jumps, weights * np.diff(path.edges) / path.duration, 0)


def _jumps(flow: Flow, curve: Floats, least: float) -> Mask:
    """The elements in which this curve, given at the points, jumps by more than `least`."""
    mesh, steps = flow.path.mesh, np.abs(np.diff(curve))
    padded = np.pad(steps, 6)
    before, after = (
        np.max([padded[k : k + len(steps)] for k in shifts], axis=0)
        for shifts in ((0, 1, 2), (10, 11, 12))
    )
    is_jump = steps > np.maximum(_ALONE * np.maximum(before, after), _JUMP * np.ptp(curve) + least)
    # At a knot or a step of the model, the time is known.
    pieces = mesh.element_of_point if len(flow.h.phase.branches) else mesh.segment_of_point
    is_jump &= np.diff(pieces) == 0
    beside = np.append(is_jump, False) | np.append(False, is_jump)
    found: Mask = np.logical_or.reduceat(beside, mesh.first_point)
    return found
