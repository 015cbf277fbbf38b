"""Searches all admissible controls for a lower well of H than the candidate's.

By Pontryagin's minimum principle, a control that H can better by a finite step is not optimal,
however it looks from close by. The search is a seeded sample, polished by smaller ones.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPSILON, Floats, Mask
from .._kernels import evaluate
from .functions import at_each
from .samples import Samples

# Trials at each time and in each round, and how many more each control brings.
_TRIALS, _TRIALS_PER_CONTROL, _MOST_TRIALS = 10, 4, 48
# The radii of the polishing rounds, as shares of a control's range.
_POLISH = (0.1, 0.02)
# A trial this far from the candidate, as such a share, is polished even if it starts higher.
_FAR = 0.15
# Gauss-Newton steps onto the equalities, and the scaled violation that then counts as none.
_PROJECTIONS, _ADMISSIBLE = 6, 1e-9
# Against H's largest second derivative, negative curvature this small is rounding.
_CONVEX = 1e-9


class Wells(NamedTuple):
    """At a few times in each element: the best control found, and how much lower H is there."""

    times: Floats
    controls: Floats
    depths: Floats
    # What each element would gain.
    gains: Floats


def lower_wells(samples: Samples, regret: Floats) -> Wells | None:
    """None where H is convex in u. `regret` is what H can gain in the candidate's own well."""
    if not samples.functions.nu or not samples.curves.duration > 0 or _is_convex(samples):
        return None
    count = samples.times.shape[1]
    last = np.append(samples.first_panel[1:], len(samples.element)) - 1
    panels = np.column_stack([samples.first_panel, (samples.first_panel + last) // 2, last]).ravel()
    places = np.tile([1, count // 2, count - 2], len(last))
    search = _Search(samples, samples.arguments[panels, places])
    controls, lowest = search.lowest()
    mixed = samples.functions.mixed
    adjoined = (samples.mu[..., mixed] * samples.model.g[..., mixed]).sum(axis=2)
    terms = np.abs(samples.model.running) + np.abs(samples.costate * samples.model.f).sum(axis=2)
    bottom = samples.hamiltonian + adjoined - 2 * regret - 100 * EPSILON * terms
    depths = np.fmax(bottom[panels, places] - lowest, 0)
    gains = depths.reshape(-1, 3).mean(axis=1) * samples.curves.widths
    return Wells(samples.times[panels, places], controls, depths, gains)


def _is_convex(samples: Samples) -> bool:
    """If H with its constraints adjoined is, then its minimum over the box is the only one."""
    functions, h_uu = samples.functions, samples.model.h_uu
    if not functions.is_quadratic or not h_uu.size:
        return functions.is_quadratic
    rows, columns = functions.h_uu_cells
    sizes = samples.curves.sizes[functions.nx :]
    scaled = np.nan_to_num(h_uu * sizes[rows] * sizes[columns])
    if (rows != columns).any():
        matrices = np.zeros((*h_uu.shape[:2], functions.nu, functions.nu))
        matrices[..., rows, columns] = scaled
        scaled = np.linalg.eigvalsh(matrices)
    return bool(scaled.min() >= -_CONVEX * np.abs(scaled).max())


class _Search:
    """Arrays are (times, trials, controls)."""

    def __init__(self, samples: Samples, arguments: Floats) -> None:
        self._samples, self._arguments, functions = samples, arguments, samples.functions
        self._u = slice(2 * functions.nx, 2 * functions.nx + functions.nu)
        self._own = arguments[:, None, self._u]
        # An unbounded control is searched within its own size, and an angle within a turn.
        reach = np.maximum(samples.curves.reach, np.pi * functions.angles)
        self._low = np.where(np.isinf(samples.lower), self._own - reach, samples.lower)
        self._high = np.where(np.isinf(samples.upper), self._own + reach, samples.upper)
        # An algebraic variable follows the controls, and does not leap to another root.
        self._range = (self._high - self._low) * ~functions.phase.algebraic
        self._random = np.random.default_rng(0)
        trials = min(_TRIALS + _TRIALS_PER_CONTROL * functions.nu, _MOST_TRIALS)
        self._shape = len(arguments), trials, functions.nu

    def lowest(self) -> tuple[Floats, Floats]:
        """The best control at each time, and H there."""
        trials, values = self._tried(self._first_trials())
        best, least = _least(trials, values)
        far = (np.abs(trials - self._own) > _FAR * self._range)[..., self._range[0, 0] > 0]
        centre, height = _least(trials, np.where(far.any(axis=2), values, np.inf))
        for radius in _POLISH:
            steps = radius * self._range * self._random.uniform(-1, 1, self._shape)
            trials, values = self._tried(centre[:, None] + steps)
            centre, height = _lower((centre, height), _least(trials, values))
        return _lower((best, least), (centre, height))

    def _first_trials(self) -> Floats:
        """Points of the box and its corners, small steps, and the controls of nearby times."""
        random, (times, trials, _) = self._random, self._shape
        shares = np.clip(random.uniform(-0.2, 1.2, self._shape), 0, 1)
        found = self._low + shares * (self._high - self._low)
        few = trials // 4
        found[:, :few] = (
            self._own + (found - self._own)[:, :few] * np.logspace(-1, -3, few)[:, None]
        )
        # With many controls, a well is rarely hit in all of them at once.
        kept = random.random(self._shape) < np.linspace(0, 1 - 1 / self._shape[2], trials)[:, None]
        found = np.where(kept | (self._range == 0), self._own, found)
        corners = np.concatenate(np.broadcast_arrays(self._low, self._high, self._own)[:2], axis=1)
        found[:, -4:-2] = np.where(self._range == 0, self._own, corners)
        nearby = np.clip(np.arange(times)[:, None] + [-3, 3], 0, times - 1).astype(int)
        found[:, -2:] = self._own[nearby, 0]
        return found

    def _tried(self, trials: Floats) -> tuple[Floats, Floats]:
        """The trials, moved onto the equalities, and H at each: infinite if it is inadmissible."""
        samples, functions = self._samples, self._samples.functions
        nx, mixed = functions.nx, functions.mixed
        arguments = np.repeat(self._arguments[:, None], trials.shape[1], axis=1)
        arguments[..., self._u] = np.clip(trials, samples.lower, samples.upper)
        equality = functions.equality[mixed]
        if equality.any():
            self._project(arguments.reshape(-1, arguments.shape[2]), equality)
        outputs = at_each(functions.values, arguments)
        values = outputs[..., 0] + (outputs[..., 1 : 1 + nx] * arguments[..., nx : 2 * nx]).sum(2)
        g = outputs[..., 1 + nx + mixed]
        values += (g * arguments[..., self._u.stop + mixed] * equality).sum(axis=2)
        limits = _ADMISSIBLE * samples.curves.g_sizes[mixed] * equality
        admissible = (np.where(equality, np.abs(g), g) <= limits).all(axis=2)
        return arguments[..., self._u], np.where(admissible & np.isfinite(values), values, np.inf)

    def _project(self, arguments: Floats, equality: Mask) -> None:
        samples, functions = self._samples, self._samples.functions
        rows, sizes = functions.mixed[equality], samples.curves.sizes[functions.nx :]
        g_sizes, slopes = samples.curves.g_sizes[rows], functions.equality_slopes
        busy = np.arange(len(arguments))
        for _ in range(_PROJECTIONS):
            g = evaluate(functions.values, arguments[busy])[:, 1 + functions.nx + rows] / g_sizes
            missed = np.abs(g).max(axis=1) > _ADMISSIBLE
            if not (busy := busy[missed]).size:
                break
            normals = np.nan_to_num(slopes.dense(arguments[busy])) * sizes / g_sizes[:, None]
            gram = normals @ normals.swapaxes(1, 2)
            gram += (
                _ADMISSIBLE * np.trace(gram, axis1=1, axis2=2)[:, None, None] + EPSILON
            ) * np.eye(len(rows))
            step = normals.swapaxes(1, 2) @ np.linalg.solve(gram, g[missed, :, None])
            moved = arguments[busy, self._u] - step[..., 0] * sizes
            arguments[busy, self._u] = np.clip(moved, samples.lower, samples.upper)


def _least(trials: Floats, values: Floats) -> tuple[Floats, Floats]:
    places = np.arange(len(values)), values.argmin(axis=1)
    return trials[places], values[places]


def _lower(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    is_first = first[1] <= second[1]
    return np.where(is_first[:, None], first[0], second[0]), np.minimum(first[1], second[1])
