"""Whether the curves keep the equations and relations between their points, as they were stated.

Each function gives the worst miss, against the size of what misses, and where that is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Mask
from .._problem.model import Rows
from .features import peaks
from .functions import at_each
from .samples import Samples

# A costate smaller than this share of the cost over its state's size is held to that instead.
_SMALL_COSTATE = 1e-3
# A state is stiff if a phase lasts this many of its time constants.
_STIFF = 5.0


class Miss(NamedTuple):
    value: float
    # Put into words only if the check fails.
    where: Callable[[], str] = str


def worst(misses: list[Miss]) -> Miss:
    """NaN is the worst of all."""
    found = [miss if miss.value == miss.value else Miss(np.inf, miss.where) for miss in misses]
    return max(found, key=lambda miss: miss.value, default=Miss(0.0))


def state_equation(samples: Samples, jumps: Floats, cost: float) -> Miss:
    """x′ = f, by the running integral of f - x′. The stated running cost counts as a state."""
    functions, curves, model = samples.functions, samples.curves, samples.model
    defect = np.pad(samples.state_defect, ((0, 0), (0, 0), (1, 0)))
    if functions.is_rewritten:
        rewritten = np.concatenate([model.running[..., None], model.f], axis=2)
        lost = (_as_stated(samples)[..., : 1 + functions.nx] - rewritten) * samples.spans[
            :, None, None
        ]
        # On a step, the stated model may take either side.
        lost[:, [0, -1]] = lost[:, [1, -2]]
        defect += np.where(np.isfinite(lost), lost, 0)
    defect[..., 1:] *= samples.damping
    drift = _drift(samples, defect, np.pad(jumps, ((0, 0), (1, 0))))
    misses = np.abs(drift) / np.append(cost, curves.sizes[: functions.nx])
    panel, place, state = np.unravel_index(np.argmax(misses), misses.shape)
    what = f"the rate of {functions.phase.state_names[state - 1]!r}" if state else "the integrand"
    return Miss(
        misses[panel, place, state],
        lambda: f"in {what} {samples.place(samples.times[panel, place])}",
    )


def costate_equation(samples: Samples, jumps: Floats, cost: float) -> Miss:
    """λ′ = -H_x, likewise.

    A state constraint's jump may be smeared over an element, so under one the mean miss counts.
    """
    inner = np.vstack([np.zeros_like(jumps[:1]), -jumps[1:-1]])
    # A stiff costate forgets a defect as quickly as its state does.
    kept = samples.damping[samples.first_panel, 0]
    is_stiff = (np.log(kept).sum(axis=0) < -_STIFF).any()
    defect = samples.costate_defect * samples.damping
    drift = np.abs(_drift(samples, defect, inner, kept if is_stiff else None))
    drift /= costate_sizes(samples, cost)
    if samples.functions.uses_control.all():
        misses = drift.max(axis=(0, 1))
    else:
        misses = samples.integral(drift).sum(axis=0) / (samples.curves.duration or 1)
    state = int(np.argmax(misses))
    time = samples.times.ravel()[np.argmax(drift[..., state])]
    name = samples.functions.phase.state_names[state]
    return Miss(misses[state], lambda: f"in the costate of {name!r} {samples.place(time)}")


def costate_sizes(samples: Samples, cost: float) -> Floats:
    least = _SMALL_COSTATE * cost / samples.curves.sizes[: samples.functions.nx]
    return np.maximum(np.abs(samples.costate).max(axis=(0, 1)), least)


def path_constraints(samples: Samples) -> Miss:
    """A constraint on states counts at its worst, and one that holds a control in the mean."""
    functions, phase = samples.functions, samples.functions.phase
    if not samples.lasting.any():
        return Miss(0.0)
    g = samples.model.g / samples.curves.g_sizes
    misses = [_violation(samples, g, phase.rows, functions.uses_control)]
    if functions.is_rewritten and len(phase.stated.rows):
        g, nx = _as_stated(samples)[..., 1 + functions.nx :], functions.nx
        g[:, [0, -1]] = g[:, [1, -2]]
        middles = samples.arguments[:, samples.times.shape[1] // 2]
        pattern = functions.stated.jacobian
        slopes = np.nan_to_num(np.abs(at_each(pattern.function, middles))).max(axis=0)
        sizes = np.insert(samples.curves.sizes, nx, np.zeros(nx))[pattern.columns]
        by_slope = np.bincount(pattern.rows, slopes * sizes, pattern.shape[0])[1 + nx :]
        controls = np.isin(1 + nx + np.arange(len(by_slope)), pattern.rows[pattern.columns >= nx])
        g /= np.where(by_slope > 0, by_slope, 1)
        misses.append(_violation(samples, g, phase.stated.rows, controls))
    return worst(misses)


def signs(samples: Samples, cost: float) -> Miss:
    """μ >= 0 in the mean, and each point mass of an inequality too."""
    functions, curves, rows = samples.functions, samples.curves, samples.functions.phase.rows
    if not functions.ng:
        return Miss(0.0)
    wrong = samples.integral(samples.negative_mu).sum(axis=0) * curves.g_sizes / cost
    row = int(np.argmax(wrong))
    value, time = wrong[row], samples.times.ravel()[np.argmax(samples.negative_mu[..., row])]
    for edge, holder, size, derivative in curves.jumps:
        if holder < functions.ng:
            # A state may not arrive at its limit from above.
            rate = (-curves.duration if edge else curves.duration) ** -derivative
            if (pull := -size * rate * curves.g_sizes[holder] / cost) > value:
                value, row, time = pull, holder, curves.time_of(edge)
    return Miss(value, lambda: f"in {rows.stated[row]} {samples.place(time)}")


def hamiltonian(samples: Samples, departure: Floats) -> Miss:
    """H - ∫ H_t dt is constant, in the mean."""
    steps = np.abs(np.diff(departure.ravel()))
    mean = samples.integral(departure).sum() / (samples.curves.duration or 1)
    return Miss(mean, lambda: samples.place(samples.times.ravel()[np.argmax(steps)]))


def hamiltonian_by_element(samples: Samples, departure: Floats) -> Floats:
    """How far H moves in each element, and on to its neighbours."""
    flat = departure.ravel()
    before, after = np.append(flat[0], flat[:-1]), np.append(flat[1:], flat[-1])
    near = np.hstack([before.reshape(departure.shape), after.reshape(departure.shape)])
    highest = samples.by_element(near.max(axis=1), np.maximum)
    return highest - samples.by_element(near.min(axis=1), np.minimum)


def by_element(samples: Samples, cost: float) -> Floats:
    """The most that each element adds to any of the misses above, for refining."""
    functions, curves = samples.functions, samples.curves
    shares = curves.widths / (curves.duration or 1)
    x, costate = (
        samples.by_element(
            np.abs(samples.running_total(defect * samples.damping) / sizes).max(axis=(1, 2)),
            np.maximum,
        )
        for defect, sizes in (
            (samples.state_defect, curves.sizes[: functions.nx]),
            (samples.costate_defect, costate_sizes(samples, cost)),
        )
    )
    g = np.where(functions.equality, np.abs(samples.model.g), samples.model.g) / curves.g_sizes
    highest = samples.by_element(peaks(g), np.maximum)
    in_the_mean = np.minimum(shares * len(shares), 1)
    highest[:, functions.uses_control] *= in_the_mean[:, None]
    if not functions.uses_control.all():
        costate *= in_the_mean
    found: Floats = np.fmax.reduce([x, costate, highest.max(axis=1, initial=0)])
    return found


def _violation(samples: Samples, g: Floats, rows: Rows, in_the_mean: Mask) -> Miss:
    if not len(rows):
        return Miss(0.0)
    excess = np.where(rows.equality, np.abs(g), g) * samples.lasting[:, None, None]
    highest = peaks(excess)
    means = samples.integral(np.maximum(excess, 0)).sum(axis=0) / samples.curves.duration
    misses = np.where(in_the_mean, means, np.maximum(highest.max(axis=0), 0))
    row = int(np.argmax(misses))
    time = samples.times.ravel()[np.argmax(excess[..., row])]
    return Miss(misses[row], lambda: f"in {rows.stated[row]} {samples.place(time)}")


def _as_stated(samples: Samples) -> Floats:
    return at_each(samples.functions.stated.value, samples.arguments)


def _drift(samples: Samples, defect: Floats, jumps: Floats, kept: Floats | None = None) -> Floats:
    """The defect's integral from the start of the phase, with a jump where each element starts.

    Each element hands on the share `kept` of what it was given.
    """
    totals = samples.total(defect)
    if kept is None:
        before = np.cumsum(totals + jumps, axis=0) - totals
    else:
        before = jumps.copy()
        for k in range(1, len(before)):
            before[k] += kept[k - 1] * before[k - 1] + totals[k - 1]
    return samples.running_total(defect) + before[samples.element, None]
