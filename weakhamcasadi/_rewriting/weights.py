"""Reads the weights of a relaxed solution, as the problem of rounding them."""

import casadi as ca
import numpy as np
from scipy.linalg import expm

from .._arrays import Floats
from .._problem.modes import Menu
from .._results.arcs import junctions_of
from .._results.result import Result
from .rounding import Departure, Rounding

# Before they are optimized, times are rounded to this many steps, or this many for each switch.
_STEPS, _STEPS_PER_SWITCH = 200, 8
# The share of its size by which a constraint may be broken. Free times can mend the larger.
_BROKEN, _BROKEN_ON_A_GRID = 1e-3, 1e-6


def rounding_of(menu: Menu, relaxed: Result, max_switches: Floats) -> Rounding:
    """With these limits on the switches of each choice."""
    start, end = relaxed.reading.spans[menu.place]
    duration = end - start or 1.0
    if menu.holds:
        knots = [
            np.array(hold.knots) if hold.relative else (np.array(hold.knots) - start) / duration
            for hold in menu.holds
        ]
        edges = np.unique(np.concatenate([[0, 1], *knots]))
        may_switch = np.column_stack([np.isin(edges[:-1], fractions) for fractions in knots])
    else:
        count = max(_STEPS, _STEPS_PER_SWITCH * int(max_switches[np.isfinite(max_switches)].sum()))
        junctions = (
            junctions_of([a for a in relaxed.arcs if a.phase == menu.name]) - start
        ) / duration
        edges = np.unique(
            np.append(np.linspace(0, 1, min(count, 10 * _STEPS) + 1), junctions).round(6)
        )
        may_switch = np.ones((len(edges) - 1, len(menu.choices)), dtype=bool)
    times = start + (end - start) * (edges[1:] + edges[:-1]) / 2
    weights = [menu.shares(j, _read(relaxed, menu, w, times)) for j, w in enumerate(menu.weights)]
    dwell = np.array([choice.dwell for choice in menu.choices]) / duration
    departure = _departure(relaxed, menu, start + (end - start) * edges)
    return Rounding(
        edges, weights, menu.modes, departure, max_switches, dwell, may_switch, bool(menu.holds)
    )


def _departure(relaxed: Result, menu: Menu, edges: Floats) -> Departure:
    """With the slopes A of each step's middle, exp(h [A I; 0 0]) holds e^(hA) and ∫ e^(sA) ds."""
    model, middles, steps = menu.linearized(), (edges[1:] + edges[:-1]) / 2, len(edges) - 1
    count, modes = model.slopes.size1(), len(menu.modes)
    if not (model.limits[0].numel() or model.end_limits.numel()):
        nothing = np.empty((steps, modes, 0))
        return Departure(
            np.empty((steps, 0, 0)), nothing, np.empty((steps, modes, 0, 1)), np.empty((0, 1))
        )

    def matrices(parts: list[ca.SX], times: Floats) -> Floats:
        flat = _read(relaxed, menu, ca.vertcat(*(ca.vec(part.T) for part in parts)), times)
        return np.nan_to_num(flat).reshape(len(times), len(parts), *parts[0].shape)

    blocks = np.zeros((steps, 2 * count, 2 * count))
    blocks[:, :count, :count] = matrices([model.slopes], middles)[:, 0]
    blocks[:, :count, count:] = np.eye(count)
    flows = expm(np.diff(edges)[:, None, None] * blocks)[:, :count]
    pushes = np.einsum("sij,smj->smi", flows[:, :, count:], matrices(model.pushes, middles)[..., 0])
    limits, ends = matrices(model.limits, edges[1:]), matrices([model.end_limits], edges[-1:])[0, 0]
    # Each row is measured against how far it ranges, or a step of some mode can move it.
    reach = np.abs(pushes).max(axis=(0, 1))
    for rows, axes in ((limits, (0, 1)), (ends, ())):
        sizes = np.abs(rows[..., 0]) + np.abs(rows[..., 1:]) @ reach
        rows /= np.where(sizes.max(axis=axes) > 0, sizes.max(axis=axes), 1)[:, None]
        rows[..., 0] -= _BROKEN_ON_A_GRID if menu.holds else _BROKEN
    return Departure(flows[:, :, :count], pushes, limits, ends)


def _read(relaxed: Result, menu: Menu, expressions: ca.SX, times: Floats) -> Floats:
    """A row for each time."""
    if not expressions.numel():
        return np.empty((len(times), 0))
    return relaxed.reading.value(expressions, times, menu.name, "left").reshape(-1, len(times)).T
