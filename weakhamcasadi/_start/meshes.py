"""The mesh to start on."""

import numpy as np

from .._arrays import ROUNDING, Floats
from .._elements.mesh import Mesh
from .._kernels import evaluate
from .._solvers.solver import COARSE_DEGREE
from .guess import Guess

# Enough to show a handful of arcs, and so few that IPOPT's time is mostly overhead.
COARSE_ELEMENTS = 8
# Where there are many phases, each is short and gets fewer elements.
_IN_ALL_PHASES, _FEWEST = 48, 2
# Elements for each period. Three Gauss points follow half a period of a free swing with an error in
# phase of 3%. What is forced by time alone needs more, since it is seldom a pure wave.
_PER_NATURAL_PERIOD, _PER_FORCED_PERIOD = 2, 4
# More elements times states than this make the start slower than the refinement that would follow.
_MOST_ELEMENT_STATES = 1000
# Unevenly spaced by the golden ratio, so that no period can hide between them.
_SAMPLES = (np.arange(512) + np.arange(512) * 0.6180339887 % 1) / 512
# What varies by less than this share of itself does not shape the solution.
_SLIGHT = 1e-3
_PROBES = np.array([0.11, 0.5, 0.89])


def coarse_meshes(
    guess: Guess, wanted: list[Floats] | None = None, points: int = COARSE_DEGREE
) -> list[Mesh]:
    """A few of the `wanted` element ends of each phase, which may be graded, or even ones."""
    meshes, few = [], min(COARSE_ELEMENTS, max(_FEWEST, _IN_ALL_PHASES // len(guess.breaks)))
    for k, h in enumerate(guess.conditions.hamiltonians):
        needed = max(
            _PER_NATURAL_PERIOD * _natural_periods(guess, k),
            _PER_FORCED_PERIOD * _forced_periods(guess, k),
        )
        count = max(few, round(min(needed, _MOST_ELEMENT_STATES / max(h.nx, 1))))
        fractions, degree = np.linspace(0, 1, count + 1), COARSE_DEGREE
        if wanted is not None:
            ends = wanted[k]
            if (len(ends) - 1) * points <= max(count, COARSE_ELEMENTS) * COARSE_DEGREE:
                fractions, degree = ends, points
            else:
                fractions = np.interp(fractions, np.linspace(0, 1, len(ends)), ends)
        meshes.append(guess.mesh(k, fractions, degree))
    return meshes


def _natural_periods(guess: Guess, phase: int) -> float:
    """How often the fastest underdamped mode of T ∂f/∂x swings over the phase."""
    h = guess.conditions.hamiltonians[phase]
    slopes = h.action().jacobian.dense(guess.arguments(phase, _PROBES))[:, 1 : 1 + h.nx, : h.nx]
    if not h.nx or not np.isfinite(slopes).all():
        return 0.0
    modes = np.linalg.eigvals(slopes)
    turns = np.where(np.abs(modes.imag) > np.abs(modes.real), np.abs(modes.imag), 0)
    return float(turns.max(axis=1).mean() / (2 * np.pi))


def _forced_periods(guess: Guess, phase: int) -> float:
    """How often any of [L, f, g] swings along the guess: its variation over twice its range."""
    kernel = guess.conditions.hamiltonians[phase].action()
    arguments = guess.arguments(phase, _SAMPLES)
    values = evaluate(kernel.value, arguments)
    ranges = np.ptp(values, axis=0)
    periods = np.abs(np.diff(values, axis=0)).sum(axis=0) / (2 * ranges)
    swinging = (ranges > _SLIGHT * np.abs(values).max(axis=0)) & (periods > 1)
    if swinging.any():
        # A difference of equal variables swings too, by its rounding.
        pattern = kernel.jacobian
        terms = np.abs(evaluate(pattern.function, arguments) * arguments[:, pattern.columns])
        noise = ROUNDING * np.bincount(pattern.rows, terms.max(axis=0), len(ranges))
        swinging &= ~(ranges <= noise)
    return float(periods[swinging].max(initial=0))
