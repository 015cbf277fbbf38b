"""Searches all admissible controls for a lower well of H than the candidate's.

By Pontryagin's minimum principle, a control that H can better by a finite step is not optimal,
however it looks from close by. The search is a seeded sample, polished by smaller ones.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPSILON, Floats, Indices, Mask
from .._kernels import evaluate
from .functions import at_each
from .samples import Samples

# Trials at each time and in each round, and how many more each control brings.
_TRIALS, _TRIALS_PER_CONTROL, _MOST_TRIALS = 10, 4, 48
# The radii of the polishing rounds, as shares of a control's range. A rival well gets them all,
# which finds its bottom to about 1e-10 of the hill between.
_POLISH = (0.1, 0.02, 4e-3, 8e-4, 1.6e-4, 3e-5)
_FIRST_ROUNDS = 2
# A well is a rival if it is within this share of that hill, or within its own change in time, of
# being the lower. It is then followed through each element at so many times, and so many in all.
_RIVAL, _MOST_PER_ELEMENT, _MOST_TIMES = 0.05, 64, 2000
# How many times its own size a control is searched over, towards a limit that is not a simple one.
_FURTHEST = 100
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
    arguments, regrets = samples.arguments[panels, places], regret[panels, places]
    search = _Search(samples, arguments)
    controls, lowest, far, height = search.lowest()
    bottom = _bottom(samples, arguments, regrets)
    times, depths = samples.times[panels, places], np.fmax(bottom - lowest, 0)
    gains = depths.reshape(-1, 3).mean(axis=1) * samples.curves.widths
    wells = Wells(times, controls, depths, gains)

    # A second well may be the lower for a moment, or by less than the search so far can tell.
    margin, hill = height - bottom, search.halfway_to(far) - np.fmax(height, bottom)
    change = np.repeat(np.ptp(np.where(hill > 0, margin, np.nan).reshape(-1, 3), axis=1), 3)
    is_rival = (hill > 0) & (margin < np.fmax(_RIVAL * np.where(hill < np.inf, hill, 0), change))
    elements = np.flatnonzero(is_rival.reshape(-1, 3).any(axis=1) & (gains == 0))
    if not elements.size:
        return wells
    nearest = 3 * elements + np.where(is_rival, margin, np.inf).reshape(-1, 3)[elements].argmin(1)
    most_regret = samples.by_element(regret.max(axis=1), np.maximum)[elements]
    return _with_rivals(samples, wells, elements, far[nearest], most_regret)


def _with_rivals(
    samples: Samples, wells: Wells, elements: Indices, rivals: Floats, regrets: Floats
) -> Wells:
    """With one rival control followed closely through each of these elements."""
    curves, count = samples.curves, int(np.clip(_MOST_TIMES / len(elements), 3, _MOST_PER_ELEMENT))
    element, local = np.repeat(elements, count), np.tile(np.arange(count) + 0.5, len(elements))
    times = curves.starts[element] + curves.widths[element] * local / count
    arguments = samples.functions.arguments(
        curves.values(element, local / count), times, samples.constants
    )
    u = arguments[:, 2 * samples.functions.nx :][:, : samples.functions.nu]
    np.clip(u, samples.lower, samples.upper, out=u)
    search = _Search(samples, arguments)
    controls, lowest = search.polished(np.repeat(rivals, count, axis=0), _POLISH[1:])
    depths = np.fmax(_bottom(samples, arguments, np.repeat(regrets, count)) - lowest, 0)
    gains = wells.gains + np.bincount(element, depths, len(wells.gains)) * curves.widths / count
    both = [np.concatenate(pair) for pair in zip(wells, (times, controls, depths), strict=False)]
    order = np.argsort(both[0], kind="stable")
    return Wells(both[0][order], both[1][order], both[2][order], gains)


def _bottom(samples: Samples, arguments: Floats, regrets: Floats) -> Floats:
    """H in the candidate's own well, less twice what it may still gain there, and less rounding."""
    functions, nx, mixed = samples.functions, samples.functions.nx, samples.functions.mixed
    outputs, mu = evaluate(functions.values, arguments), arguments[:, 2 * nx + functions.nu + mixed]
    terms = np.column_stack([outputs[:, 0], outputs[:, 1 : 1 + nx] * arguments[:, nx : 2 * nx]])
    adjoined = (mu * outputs[:, 1 + nx + mixed]).sum(axis=1)
    found: Floats = terms.sum(1) + adjoined - 2 * regrets - 100 * EPSILON * np.abs(terms).sum(1)
    return found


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
        self._present = arguments[:, None, self._u]
        below, above = self._reaches()
        self._low = np.where(np.isinf(samples.lower), self._present - below, samples.lower)
        self._high = np.where(np.isinf(samples.upper), self._present + above, samples.upper)
        # An algebraic variable follows the controls, and does not leap to another root.
        self._range = (self._high - self._low) * ~functions.phase.algebraic
        self._random = np.random.default_rng(0)
        trials = min(_TRIALS + _TRIALS_PER_CONTROL * functions.nu, _MOST_TRIALS)
        self._shape = len(arguments), trials, functions.nu

    def lowest(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The best control at each time and H there, and the same away from the candidate's."""
        trials, values = self._tried(self._first_trials())
        is_far = (np.abs(trials - self._present) > _FAR * self._range)[..., self._range[0, 0] > 0]
        start = _least(trials, np.where(is_far.any(axis=2), values, np.inf))[0]
        far = self.polished(start, _POLISH[:_FIRST_ROUNDS])
        return *_lower(_least(trials, values), far), *far

    def polished(self, centre: Floats, radii: tuple[float, ...]) -> tuple[Floats, Floats]:
        """The best near a control for each time, and H there."""
        for radius in radii:
            steps = radius * self._range * self._random.uniform(-1, 1, self._shape)
            steps[:, 0] = 0
            centre, height = _least(*self._tried(centre[:, None] + steps))
        return centre, height

    def halfway_to(self, controls: Floats) -> Floats:
        """H between the candidate's controls and these."""
        return self._tried((self._present + controls[:, None]) / 2)[1][:, 0]

    def _reaches(self) -> tuple[Floats, Floats]:
        """How far below and above a control is searched, where it has no simple bound.

        That is its own size beyond itself and its mirror image, and a turn for an angle. If other
        constraints hold it, the search goes as far as any of their tangents allows.
        """
        functions, present = self._samples.functions, self._present[:, 0]
        size = np.maximum(self._samples.curves.reach, np.pi * functions.angles)
        below, above = ((size + np.maximum(side * present, 0) * 2).T for side in (1, -1))
        if functions.mixed.size:
            rows, columns = functions.g_u_cells
            model = functions.pointwise(self._arguments[None])
            steps = -model.g[0][:, functions.mixed[rows]] / model.g_u[0]
            furthest = _FURTHEST * size[columns]
            steps = np.clip(np.where(np.isfinite(steps), steps, 0), -furthest, furthest)
            for reach, sign in ((below, -1), (above, 1)):
                np.maximum.at(reach, columns, sign * steps.T)
        return below.T[:, None], above.T[:, None]

    def _first_trials(self) -> Floats:
        """Points of the box and its corners, small steps, and the controls of nearby times."""
        random, (times, trials, _) = self._random, self._shape
        shares = np.clip(random.uniform(-0.2, 1.2, self._shape), 0, 1)
        found = self._low + shares * (self._high - self._low)
        few = trials // 4
        found[:, :few] = (
            self._present + (found - self._present)[:, :few] * np.logspace(-1, -3, few)[:, None]
        )
        # With many controls, a well is rarely hit in all of them at once.
        kept = random.random(self._shape) < np.linspace(0, 1 - 1 / self._shape[2], trials)[:, None]
        found = np.where(kept | (self._range == 0), self._present, found)
        corners = np.concatenate(
            np.broadcast_arrays(self._low, self._high, self._present)[:2], axis=1
        )
        found[:, -4:-2] = np.where(self._range == 0, self._present, corners)
        nearby = np.clip(np.arange(times)[:, None] + [-3, 3], 0, times - 1).astype(int)
        found[:, -2:] = self._present[nearby, 0]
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
