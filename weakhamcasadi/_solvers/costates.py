"""Costates by least squares: for a start, and where repeated equalities leave them open."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import Floats, largest
from .._conditions.action import Action
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._numerics.factors import least_squares_multipliers

# A costate times its state's size is seldom more than this many times the cost.
SWOLLEN = 50.0
# Least-squares multipliers replace swollen ones if they are a digit smaller. They only start
# Newton, so they may miss a part of the effect, as they do where a mesh repeats rows only nearly.
_DEFLATION, _MISSED_EFFECT = 0.1, 0.2


def with_fitted_costates(iterate: Iterate, scales: Scales) -> Iterate:
    """The ν that minimize |∇f + Jᵀν| over the equalities, for a start without IPOPT."""
    action = _of_equalities(iterate, scales)
    derivatives = action.scaled_jacobian(action.start).tocsr()
    multipliers = least_squares_multipliers(derivatives[1:], -derivatives[0].toarray()[0])
    return action.unpack(action.start, np.append(1, multipliers))


def deflated(multipliers: Floats, jacobian: sparse.spmatrix) -> Floats:
    """Far smaller multipliers with nearly the same effect, if there are any.

    Where equalities repeat each other, IPOPT and Newton let theirs grow without bound. The cost's
    scale would follow them, and hide real errors below its rounding.
    """
    effect = jacobian.T @ multipliers
    least = least_squares_multipliers(jacobian, effect)
    is_smaller = largest(least) < _DEFLATION * largest(multipliers)
    has_the_effect = largest(jacobian.T @ least - effect) < _MISSED_EFFECT * largest(effect)
    return least if is_smaller and has_the_effect else multipliers


def with_deflated_costates(iterate: Iterate, scales: Scales) -> Iterate | None:
    """A start for Newton, if the costates are swollen and far smaller ones do as well."""
    pairs = zip(iterate.flows, scales.primal, strict=True)
    leverage = max(largest(f.path.nodes[:, f.h.nx :] * sizes[: f.h.nx]) for f, sizes in pairs)
    if leverage <= SWOLLEN * abs(iterate.objective):
        return None
    action = _of_equalities(iterate, scales)
    multipliers = action.multipliers()[1:]
    least = deflated(multipliers, action.scaled_jacobian(action.start).tocsr()[1:])
    if least is multipliers:
        return None
    # As a change, since the action knows nothing of the inequalities' multipliers.
    old, new = (action.unpack(action.start, np.append(1, m)) for m in (multipliers, least))
    paths = [
        replace(p, nodes=p.nodes + (b.nodes - a.nodes), points=p.points + (b.points - a.points))
        for p, a, b in zip(iterate.paths, old.paths, new.paths, strict=True)
    ]
    ends = iterate.multipliers + (new.multipliers - old.multipliers)
    return replace(iterate, paths=paths, multipliers=ends)


def _of_equalities(iterate: Iterate, scales: Scales) -> Action:
    path_rows = [
        np.tile(f.h.phase.rows.equality, (f.path.mesh.point_count, 1)) for f in iterate.flows
    ]
    return Action(iterate, scales, path_rows, ~iterate.boundary.inequality)
