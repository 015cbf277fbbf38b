"""The gap estimate: how far the objective may be from the exact local optimum's. It needs no arcs.

For any curves near an optimum, with d = f(x̃, ũ) - x̃′,

    J* ≈ Φ + ν·ψ + ∫ (L + λ̃·d + μ̃·g) dt - ∫ (H(ũ) - min H) dt,

up to products of two errors. The gap adds up, element by element and without signs, all by which
this differs from the candidate's objective, and an estimate of those products.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPSILON, Floats, Mask
from .curves import Curves
from .ends import Ends
from .features import peaks
from .samples import Samples

# An element's terms are sums of about this many roundings of λ·x.
_ROUNDINGS = 8
# Against the sizes of H and g: the stiffness with which an equality holds the controls.
_STIFFEST = 1e8


class Gap(NamedTuple):
    # For each phase, what each element adds.
    elements: list[Floats]
    # What the end conditions and rounding add.
    rest: float

    @property
    def total(self) -> float:
        return float(sum(parts.sum() for parts in self.elements)) + self.rest


def gap(curves: Curves, phases: list[Samples], ends: Ends, regrets: list[Floats]) -> Gap:
    """`regrets` is H(ũ) - min H at each sample."""
    elements = []
    for samples, state_jumps, regret in zip(phases, ends.state_jumps, regrets, strict=True):
        riding = _riding(samples, curves.cost)
        parts = (
            _weighted_residual(samples, state_jumps, riding)
            + samples.integral(regret)
            + _second_order(samples)
            + _complementarity(samples, riding, abs(curves.objective))
        )
        elements.append(np.where(np.isfinite(parts), parts, np.inf))
    claimed = ends.end_term + sum(phase.costs.sum() for phase in curves.phases)
    rest = (
        abs(curves.objective - claimed)
        + np.abs(curves.multipliers) @ (np.abs(ends.rows) + EPSILON * ends.row_sizes)
        + ends.wrong_sign @ ends.row_sizes
        + abs(curves.objective) * (ends.violation / ends.row_sizes).max(initial=0) ** 2
    )
    return Gap(elements, float(rest) if np.isfinite(rest) else np.inf)


def regret(samples: Samples, cost: float) -> Floats:
    """H(ũ) - min H over the controls' box, by H's quadratic model, at each sample.

    One Newton step finds it, in the affine scaling: a control with the slope G and the room r gets
    the added curvature |G| / r, so that one which enters linearly goes just to its bound. The
    other constraints are adjoined, and hold the step back as far as their multipliers can.
    """
    functions, model, curves = samples.functions, samples.model, samples.curves
    nu, sizes = functions.nu, curves.sizes[functions.nx :]
    if not nu or not curves.duration > 0:
        return np.zeros(samples.times.shape)
    unit = cost / curves.duration
    slope = model.h_u * sizes / unit
    room = np.where(slope > 0, samples.u - samples.lower, samples.upper - samples.u)
    matrix = np.zeros((*slope.shape, nu))
    rows, columns = functions.h_uu_cells
    matrix[..., rows, columns] = model.h_uu * sizes[rows] * sizes[columns] / unit
    diagonal = np.arange(nu)
    # A well that is upside down is for the other checks. Here it only must not hide the slope.
    matrix[..., diagonal, diagonal] = bends = np.maximum(matrix[..., diagonal, diagonal], 0)
    # Without a bound a control goes as far as its size, or to the bottom of a parabola.
    to_bottom = np.abs(slope) / np.where(functions.is_quadratic & (bends > 0), bends, np.inf)
    room = np.where(np.isinf(room), np.maximum(to_bottom, 1), room / sizes)
    if functions.mixed.size:
        matrix += _holding(samples, np.abs(slope * np.minimum(room, 1)).max(axis=2), unit)
    scaling = np.abs(slope) / np.maximum(room, EPSILON**2) + EPSILON**2
    if nu == 1:
        step = slope / (matrix[..., 0] + scaling)
    else:
        scaling += _ROUNDINGS * nu * EPSILON * np.abs(matrix).max(axis=3)
        system = np.nan_to_num(matrix + scaling[..., None] * np.eye(nu))
        step = np.linalg.solve(system, slope[..., None])[..., 0].astype(float, copy=False)
    # The mean of the two ways to write the model's gain. It is exact in a well and on a slope.
    found: Floats = unit * (np.abs(slope * step) + scaling * step**2).sum(axis=2) / 2
    return found


def _holding(samples: Samples, slope: Floats, unit: float) -> Floats:
    """Σ w g_uᵀ g_u over the mixed rows, with the barrier's w = μ / |g|.

    A multiplier can take up a slope only as large as itself, so w is at most μ² / slope.
    """
    functions, curves = samples.functions, samples.curves
    sizes, (rows, columns) = curves.g_sizes[functions.mixed], functions.g_u_cells
    mu = samples.mu[..., functions.mixed] * sizes / unit
    slack = np.maximum(np.abs(samples.model.g[..., functions.mixed]) / sizes, 1 / _STIFFEST)
    weights = np.minimum(mu / slack, mu**2 / (slope[..., None] + EPSILON))
    weights = np.where(functions.equality[functions.mixed], _STIFFEST, weights)
    normals = np.zeros((*weights.shape, functions.nu))
    scale = curves.sizes[functions.nx + columns] / sizes[rows]
    normals[..., rows, columns] = samples.model.g_u * scale
    found: Floats = normals.swapaxes(2, 3) @ (weights[..., None] * normals)
    return found


def _riding(samples: Samples, cost: float) -> Mask:
    """The rows that are active throughout each element, and so act there as equalities."""
    functions, curves = samples.functions, samples.curves
    pull = samples.mu * (curves.g_sizes**2 * curves.duration / cost)
    is_active = (pull > np.abs(samples.model.g))[:, 1:-1].all(axis=1)
    throughout = np.logical_and.reduceat(is_active, samples.first_panel)
    return np.asarray((throughout | functions.equality) & functions.adjoined)


def _weighted_residual(samples: Samples, state_jumps: Floats, riding: Mask) -> Floats:
    """The dual weighted residual |∫ (L + λ̃·d + μ̃·g) dt - the element's claimed cost|."""
    nx, model, at_start = samples.functions.nx, samples.model, samples.curves.at_ends[:, 0]
    residual = (
        samples.integral(model.running)
        - samples.curves.costs
        + samples.total((samples.costate * samples.state_defect).sum(axis=2))
        + (at_start[:, nx : 2 * nx] * state_jumps).sum(axis=1)
    )
    if riding.any():
        residual += (samples.integral(samples.mu * model.g) * riding).sum(axis=1)
    rounding = _ROUNDINGS * EPSILON * np.abs(at_start[:, :nx] * at_start[:, nx : 2 * nx]).sum(1)
    found: Floats = np.maximum(np.abs(residual) - rounding, 0)
    return found


def _second_order(samples: Samples) -> Floats:
    """∫ |λ̃′ + H_x| · |δx| dt, where δx = ∫ d is the states' error."""
    error = samples.running_total(samples.state_defect) * samples.damping
    return samples.total(np.abs(samples.costate_defect * error).sum(axis=2))


def _complementarity(samples: Samples, riding: Mask, objective: float) -> Floats:
    """The price of slack where there is a multiplier, and of violations."""
    functions, curves, rows = samples.functions, samples.curves, samples.functions.adjoined
    if not rows.any():
        return np.zeros(len(curves.widths))
    g, mu = samples.model.g, np.abs(samples.mu)
    excess = np.where(functions.equality, np.abs(g), np.maximum(g, 0))
    worst = samples.by_element(np.maximum(peaks(g), excess.max(axis=1)), np.maximum)
    masses, at_edges = samples.integral(mu), np.zeros(len(curves.widths) + 1)
    for edge, row, size, derivative in curves.jumps:
        if row < functions.ng and not derivative:
            masses[max(edge - 1, 0) : edge + 1, row] += abs(size)
            at_edges[edge] += abs(size * g[samples.at_edge(edge, row)][row])
    at_edges[-2] += at_edges[-1]
    # A violation in a control lasts no longer than it is seen, but one in a state has to be undone.
    priced = np.where(functions.uses_control, samples.integral(mu * excess), masses * worst)
    inequality = samples.integral(mu * np.maximum(-g, 0)) + priced
    # On a ridden row the first order is in the residual. What is left is the error of μ̃ times g.
    mean = samples.integral(mu) / np.maximum(curves.widths, np.finfo(float).tiny)[:, None]
    degree = (
        np.count_nonzero(curves.values.coefficients[..., -functions.ng :].any(axis=2), axis=1) - 1
    )
    last = np.abs(curves.values.coefficients[np.arange(len(degree)), degree, -functions.ng :])
    equality = np.minimum(last, mean) * samples.integral(np.abs(g))
    found: Floats = np.where(riding, equality, inequality)[:, rows].sum(axis=1) + at_edges[:-1]
    # Where no multiplier has noticed a violation yet, its price is of second order.
    unpriced = np.where(riding | functions.uses_control, 0, worst / curves.g_sizes) ** 2
    unpriced = np.maximum(
        unpriced,
        samples.integral((excess / curves.g_sizes) ** 2) / (curves.duration or 1) * (masses <= 0),
    )
    unpriced = unpriced[:, rows].max(axis=1)
    return found + objective * unpriced * (unpriced.max() / (unpriced.sum() or 1))
