"""Keeps a control that enters linearly from swinging back and forth on a singular arc.

Such swings cost next to nothing, so the element's own error drives them. With δx = f_u ξ and
ξ′ = δu, the second variation has the term ∫ B ξ ξ′ dt, where B = H_ux f_u. Radau's rule adds to it
B times a square of the swing. So for B >= 0 its elements damp the swings and keep their order. With
any other B they reward some, and the control is tied instead: it is constant in that element.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import ROUNDING, Mask
from .._conditions.activity import active_points
from .._conditions.hamiltonian import Hamiltonian
from .._conditions.iterate import Flow, Iterate
from .._conditions.scales import Scales
from .._elements.gauss import Scheme

# A control rings where its variation exceeds its net change by this share of its range.
_RINGING = 0.05


class Cure(NamedTuple):
    scheme: Scheme
    # (elements, u)
    tied: Mask


def cure(iterate: Iterate, scales: Scales, phase: int, scheme: Scheme | None, is_cut: Mask) -> Cure:
    """For the next mesh of a phase, whose scheme is given unless it may be chosen."""
    flow = iterate.flows[phase]
    h, mesh = flow.h, flow.path.mesh
    at_points = active_points(iterate, scales, phase)
    active = np.logical_or.reduceat(at_points, mesh.first_point)
    ringing, singular = _ringing(flow), h.affine & ~_held(h, active)
    damped = ringing | singular
    if damped.any():
        damped &= _is_damped_by_radau(flow, damped)
    if scheme is None:
        # Radau's last point also holds a state constraint at the node. Gauss points would not.
        scheme = Scheme.RADAU if damped.any() or h.on_states.any() else mesh.scheme
    tied = (ringing & ~damped if scheme is Scheme.RADAU else ringing) & is_cut[:, None]
    if flow.path.tied is not None:
        tied |= flow.path.tied
    # A control must stay free to follow a constraint that is no bound of it. Tied, it can keep
    # that active at one point only, which is why one point counts.
    active[:, h.bounds.rows[h.bounds.variables >= h.nx]] = False
    # More rows than the controls in them constrain the states, and so any control may follow.
    is_crowded = at_points.sum(axis=1) > _held(h, at_points).sum(axis=1)
    tied[np.logical_or.reduceat(is_crowded, mesh.first_point) & active.any(axis=1)] = False
    return Cure(scheme, tied & ~_held(h, active))


def _ringing(flow: Flow) -> Mask:
    """(elements, u): where a control that enters linearly swings back and forth."""
    h, mesh = flow.h, flow.path.mesh
    u = flow.path.points[:, 2 * h.nx : 2 * h.nx + h.nu]
    steps = np.diff(u, axis=0, append=u[-1:])
    steps[mesh.first_point + mesh.degree - 1] = 0
    swing = np.add.reduceat(np.abs(steps), mesh.first_point)
    swing -= np.abs(np.add.reduceat(steps, mesh.first_point))
    ringing: Mask = h.affine & (swing > _RINGING * np.ptp(u, axis=0))
    return ringing


def _is_damped_by_radau(flow: Flow, among: Mask) -> Mask:
    """(elements, 1): where B >= 0 at every point, for the controls marked `among` its own."""
    h, path, mesh = flow.h, flow.path, flow.path.mesh

    def coupling() -> ca.SX:
        x, u = h.phase.x, h.phase.u
        product = ca.jacobian(ca.gradient(h.plain, u), x) @ ca.jacobian(h.phase.ode, u)
        return ca.densify(ca.vec(product + product.T))

    function = h.pointwise("coupling of controls and states", coupling)
    values = flow.evaluate(function, path.points, mesh.element_of_point, mesh.local)
    kept = among[mesh.element_of_point]
    matrices = np.nan_to_num(values).reshape(-1, h.nu, h.nu) * (kept[:, None] & kept[..., None])
    curvatures = np.linalg.eigvalsh(matrices)
    is_damped = curvatures[:, :1] >= -ROUNDING * curvatures[:, -1:]
    damped: Mask = np.logical_and.reduceat(is_damped, mesh.first_point)
    return damped


def _held(h: Hamiltonian, active: Mask) -> Mask:
    """(places, u): the controls that these active (places, rows) act on."""
    held = np.zeros((len(active), h.nu), dtype=bool)
    for row in np.flatnonzero(active.any(axis=0)).tolist():
        held[:, sorted(h.controls_of(row))] |= active[:, [row]]
    return held
