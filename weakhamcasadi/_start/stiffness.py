"""Chooses each phase's scheme from the fastest decay in its dynamics."""

import contextlib

import numpy as np

from .._arrays import Floats
from .._elements.gauss import Scheme
from .._problem.expressions import keys
from .guess import Guess

# A mode that decays this many times faster than the phase lasts makes it stiff. Radau elements need
# fewer points than Gauss's from about 100 on, and a quarter to a half fewer from 3000 on.
_STIFF = 300.0
# Fractions of the phase. A guess is often singular at an end, in the middle or at a third.
_PLACES = np.array([0.15, 0.45, 0.85])


def suited_scheme(guess: Guess, phase: int) -> Scheme:
    """Radau if, at most of a few places along the guess, T ∂f/∂x has an eigenvalue below -_STIFF.

    Gauss elements carry such a mode on undamped, so they must resolve it over the whole phase and
    not only in its layers. Eigenvalues do not depend on the units of the states.
    """
    slopes = _state_jacobians(guess, phase)
    # No eigenvalue is larger than a norm, which settles most phases.
    slopes = slopes[np.abs(slopes).sum(axis=2).max(axis=1, initial=0) > _STIFF]
    if 2 * len(slopes) < len(_PLACES):
        return Scheme.GAUSS
    linear = (slopes == slopes[0]).all()
    decay = -np.linalg.eigvals(slopes[:1] if linear else slopes).real.min(axis=1)
    stiff_count = (decay > _STIFF).sum() * (len(slopes) if linear else 1)
    return Scheme.RADAU if 2 * stiff_count > len(_PLACES) else Scheme.GAUSS


def _state_jacobians(guess: Guess, phase: int) -> Floats:
    """T (f_x - f_z g_z⁻¹ g_x), as (places, nx, nx): algebraic variables follow their equations."""
    h = guess.conditions.hamiltonians[phase]
    nx, algebraic = h.nx, set(keys(h.phase.declared.z))
    dense = h.action().jacobian.dense(guess.arguments(phase, _PLACES))
    dense[~np.isfinite(dense)] = 0
    rates, slopes = dense[:, 1 : 1 + nx], dense[:, 1 : 1 + nx, :nx]
    if algebraic:
        z = [nx + k for k, key in enumerate(keys(h.phase.u)) if key in algebraic]
        g = dense[:, 1 + nx :][:, h.phase.rows.equality & h.uses[:, z].any(axis=1)]
        # Where g_z is not square or is singular, z stays as it is, like the controls.
        with contextlib.suppress(np.linalg.LinAlgError):
            slopes = slopes - rates[..., z] @ np.linalg.solve(g[..., z], g[..., :nx])
    return np.where(np.isfinite(slopes), slopes, 0)
