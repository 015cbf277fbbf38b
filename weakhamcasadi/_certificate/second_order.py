"""The second-order check: no direction along the active constraints may lower the objective.

Besides the inertia test of the reduced Hessian, it looks where the Hessian is blind: across a kink,
and along a flat direction. A direction that stays flat shows that the optimum is not unique.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Floats, largest
from .._numerics.inertia import constrained_solver, is_strict_minimum, negative_curvature
from .curves import SecondVariation
from .probes import higher_order_descent, one_sided_descent, ridges

# For changes of unit size in a cost of unit size, less curvature than this is none.
_FLAT = 1e-6
# A flat direction gives way to a smooth force by 1 / _FLAT. A singular arc gives way only in thin
# layers, and the share of its response that _FLAT resists is 1/2 at order one and 3/4 at order two.
_RESISTED, _YIELDING = 0.95, 1e-4
# A step downhill first goes this share of a direction.
_FIRST_STEP = 0.1
# Variables that move this share of the most are named.
_NAMED, _MOST_NAMED = 0.3, 4


class SecondOrder(NamedTuple):
    # The most negative curvature found, with its sign turned, and its direction.
    descent: float = 0.0
    direction: Floats | None = None
    # The variables that move most along it or, without one, along a flat direction.
    names: tuple[str, ...] = ()
    # The mean square of a flat direction whose peak is 1: about the share of time that it lasts.
    extent: float = 0.0


def descent(variation: SecondVariation, noise: float) -> SecondOrder:
    """Negative curvature within `noise`, the error of the curves, counts as none."""
    return _descent(variation, noise, *_scaled(variation))


def second_order(variation: SecondVariation, noise: float) -> SecondOrder:
    """As `descent`, and with a look along any flat direction."""
    if not (np.isfinite(variation.hessian.data).all() and np.isfinite(variation.rows.data).all()):
        return SecondOrder(np.inf)
    if variation.has_kinks and (bent := one_sided_descent(variation, noise)) is not None:
        return SecondOrder(*bent, _moving(variation, bent[1]))
    units, hessian, rows = _scaled(variation)
    if not is_strict_minimum(hessian, rows, variation.mass, _FLAT):
        if (found := _descent(variation, noise, units, hessian, rows)).direction is not None:
            return found
        if (found := _along_flat(variation, noise, units, hessian, rows)).names:
            return found
    if (units == 1).all():
        return SecondOrder()
    # Units that make any curvature 1 also do so for what is left of it next to an inflection.
    plain = np.ones(len(units)), variation.hessian, variation.rows
    found = _along_flat(variation, noise, *plain, or_softest=True)
    return SecondOrder() if found.direction is None else found


def _along_flat(
    variation: SecondVariation,
    noise: float,
    units: Floats,
    hessian: sparse.csc_matrix,
    rows: sparse.csc_matrix,
    *,
    or_softest: bool = False,
) -> SecondOrder:
    response = constrained_solver(hessian + sparse.diags(_FLAT * variation.mass), rows)
    flat, is_flat = _softest(variation, response)
    if not (is_flat or or_softest):
        return SecondOrder()
    lower = higher_order_descent(variation, units * flat, lambda f: units * response(units * f))
    if lower is None:
        return SecondOrder(names=_moving(variation, flat), extent=float(variation.mass @ flat**2))
    gain, step = lower
    return SecondOrder(max(gain, 2 * noise), step / _FIRST_STEP, _moving(variation, step / units))


def _descent(
    variation: SecondVariation,
    noise: float,
    units: Floats,
    hessian: sparse.csc_matrix,
    rows: sparse.csc_matrix,
) -> SecondOrder:
    if (direction := negative_curvature(hessian, rows, variation.mass, noise)) is None:
        return SecondOrder()
    curvature = direction @ (hessian @ direction) / (variation.mass @ direction**2)
    return SecondOrder(max(-curvature, 2 * noise), units * direction, _moving(variation, direction))


def _scaled(variation: SecondVariation) -> tuple[Floats, sparse.csc_matrix, sparse.csc_matrix]:
    """The unknowns' units, and the Hessian and the rows in them."""
    hessian = variation.hessian
    if variation.has_kinks:
        hessian = hessian - ridges(variation)
    if variation.dormant.any():
        return _awakened(variation, hessian)
    return np.ones(len(variation.mass)), hessian, variation.rows


def _awakened(
    variation: SecondVariation, hessian: sparse.csc_matrix
) -> tuple[Floats, sparse.csc_matrix, sparse.csc_matrix]:
    """Units for the dormant unknowns in which their curvature is near 1, and the matrices in them.

    Unknowns that the dynamics tie together keep their proportions.
    """
    dormant, rows, mass = np.flatnonzero(variation.dormant), variation.rows, variation.mass
    ties = abs(rows[:, dormant])
    groups = connected_components(ties.T @ ties, directed=False)[1]
    bends = np.asarray(abs(hessian[dormant][:, dormant]).sum(axis=0)).ravel()
    curvature, weight = (np.bincount(groups, values) for values in (bends, mass[dormant]))
    units = np.ones(len(mass))
    is_weak = (curvature > 0) & (curvature < _FLAT**0.25 * weight)
    if not is_weak.any():
        return units, hessian, rows
    units[dormant] = np.where(is_weak, np.sqrt(weight / np.where(is_weak, curvature, 1)), 1)[groups]
    scaling = sparse.diags(units)
    before, scaled = abs(rows).sum(axis=1), rows @ scaling
    shrink = np.asarray(before / np.maximum(abs(scaled).sum(axis=1), np.finfo(float).tiny)).ravel()
    return units, (scaling @ hessian @ scaling).tocsc(), (sparse.diags(shrink) @ scaled).tocsc()


def _softest(variation: SecondVariation, solver: Callable[[Floats], Floats]) -> tuple[Floats, bool]:
    """The response to a smooth force on every variable, and if nothing but _FLAT resists it."""
    mass, variables = variation.mass, variation.variables
    shifts, paces = np.random.default_rng(0).uniform(
        [[0], [2]], [[7], [5]], (2, len(variation.names))
    )
    force = (
        mass * np.sin(shifts[variables] + paces[variables] * variation.fractions) * (variables >= 0)
    )
    response = solver(force)
    compliance, resisted = force @ response, _FLAT * (mass @ response**2)
    is_flat = _FLAT * compliance > _YIELDING and abs(resisted / compliance - 1) < 1 - _RESISTED
    return response / (largest(response) or 1.0), bool(is_flat)


def _moving(variation: SecondVariation, direction: Floats) -> tuple[str, ...]:
    named = variation.variables >= 0
    squares = (variation.mass * direction**2)[named]
    moves = np.sqrt(np.bincount(variation.variables[named], squares, len(variation.names)))
    most = [k for k in np.argsort(-moves, kind="stable") if moves[k] >= _NAMED * moves.max()]
    return tuple(dict.fromkeys(variation.names[k] for k in most))[:_MOST_NAMED]
