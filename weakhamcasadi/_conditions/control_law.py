"""Controls between the Gauss points, from the optimality condition there (thesis section 2.2)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._kernels import evaluate
from .hamiltonian import Form, Regime
from .iterate import Flow, Iterate
from .limits import path_limits
from .regular import RegularPath
from .scales import Scales

_MOST_STEPS, _PROJECTIONS = 12, 4
# Newton converges quadratically, so what remains after a step this small is rounding.
_LAST_STEP = 1e-8
# A root further from the neighbouring points than they are from each other, plus this share of the
# control's size, is noise from a condition that does not determine the control.
_REACH = 0.05
# Of a control's size: the root of the default tolerance.
_APART = 1e-4


class Sampled(NamedTuple):
    # [x, λ, u, μ] at each place.
    values: Floats
    # Where the optimality condition gave u. Elsewhere it is the polynomial's.
    determined: Mask


def sample(
    iterate: Iterate, scales: Scales, phase: int, element: Indices, local: Floats
) -> Sampled:
    """[x, λ, u, μ] at these places, as (places, 2 nx + nu + ng).

    x and λ are read off their polynomials. u and μ then solve the optimality condition H_u = 0 with
    the active g = 0, which makes them as accurate as x and λ, and keeps their corners.
    """
    flow = iterate.flows[phase]
    h, path = flow.h, flow.path
    values = np.hstack([path.y(element, local), path.w(element, local)])
    if not h.nu or not len(values):
        return Sampled(values, np.ones(len(values), dtype=bool))
    # The curves that were certified are shown, unless the law keeps mixed constraints better.
    has_only_bounds = len(h.bounds.rows) + h.on_states.sum() >= h.ng
    if isinstance(path, RegularPath) and (h.affine.any() or has_only_bounds):
        values = _within_round_limits(flow, values, element, local)
        return Sampled(values, np.ones(len(values), dtype=bool))
    law = _Law(flow, scales.point(phase, h.nx), element, local)
    if iterate.structure.slack and h.inequalities.size:
        solved, determined = law.by_active_set(values, scales.g[phase])
        multipliers = 2 * h.nx + h.nu + h.inequalities
        values[:, multipliers] = np.maximum(values[:, multipliers], 0)
        solved[:, multipliers] = np.where(
            h.on_states[h.inequalities], values[:, multipliers], solved[:, multipliers]
        )
    else:
        regime = iterate.conditions.regime(iterate.structure, phase)
        modes = np.array([regime.mode(arc) for arc in iterate.structure.sequences[phase].arcs])
        solved, determined = law.solve(regime, values, modes[law.segment])
    determined &= law.is_near(solved, values)
    solved[~determined] = values[~determined]
    return Sampled(solved, determined)


def shown(iterate: Iterate, scales: Scales, phase: int, element: Indices, local: Floats) -> Floats:
    """The values of `sample` for the user, whose controls must drive the states that go with them.

    On a round limit with a small multiplier, the law magnifies the costates' error. Where it leaves
    the polynomial, which the states follow, that is shown instead.
    """
    flow = iterate.flows[phase]
    h, path, values = flow.h, flow.path, sample(iterate, scales, phase, element, local).values
    if iterate.structure.slack or not h.rounded[h.inequalities].any() or not len(values):
        return values
    plain = np.hstack([path.y(element, local), path.w(element, local)])
    plain, u = _within_round_limits(flow, plain, element, local), 2 * h.nx + np.arange(h.nu)
    is_apart = np.abs(values - plain)[:, u] > _APART * scales.primal[phase][h.nx :]
    return np.where(is_apart.any(axis=1, keepdims=True), plain, values)


def settled(iterate: Iterate, scales: Scales) -> Iterate:
    """With bang-bang and singular controls taken from the equations of their arcs."""
    paths = list(iterate.paths)
    for k, (flow, sequence) in enumerate(
        zip(iterate.flows, iterate.structure.sequences, strict=True)
    ):
        if flow.h.affine.any():
            mesh, points, regime = (
                flow.path.mesh,
                flow.path.points,
                iterate.conditions.regime(iterate.structure, k),
            )
            law = _Law(flow, scales.point(k, flow.h.nx), mesh.element_of_point, mesh.local)
            modes = np.array([regime.mode(arc) for arc in sequence.arcs])
            solved, converged = law.solve(regime, points, modes[law.segment])
            paths[k] = replace(
                flow.path, points=np.where(converged[:, None], within_bounds(flow, solved), points)
            )
    return replace(iterate, paths=paths)


def within_bounds(flow: Flow, values: Floats) -> Floats:
    """[x, λ, u, ...] with the controls clipped to their simple bounds."""
    bounds, nx, values = flow.h.bounds, flow.h.nx, values.copy()
    for variable, slope, limit in zip(
        bounds.variables, bounds.slopes, path_limits(flow), strict=True
    ):
        if variable >= nx:
            clip = np.minimum if slope > 0 else np.maximum
            values[:, nx + variable] = clip(values[:, nx + variable], limit)
    return values


def _within_round_limits(flow: Flow, values: Floats, element: Indices, local: Floats) -> Floats:
    """With the controls projected onto each round limit that they are outside, or that is exact."""
    h, mesh = flow.h, flow.path.mesh
    places, u = (mesh.segment[element], mesh.fraction(element, local)), 2 * h.nx + np.arange(h.nu)
    for row in np.repeat(np.flatnonzero(h.rounded), _PROJECTIONS).tolist():
        arguments = flow.arguments(flow.primal(values), *places)
        g = evaluate(h.action().value, arguments)[:, 1 + h.nx + row]
        normal = h.action().jacobian.dense(arguments)[:, 1 + h.nx + row, h.nx : h.nx + h.nu]
        excess, square = g if h.phase.rows.equality[row] else np.maximum(g, 0), (normal**2).sum(1)
        values[:, u] -= np.divide(excess, square, out=0 * g, where=square > 0)[:, None] * normal
    return values


class _Law:
    def __init__(self, flow: Flow, sizes: Floats, element: Indices, local: Floats) -> None:
        self.flow, self.sizes, self.element, self.local = flow, sizes, element, local
        mesh = flow.path.mesh
        self.segment, self.tau = mesh.segment[element], mesh.fraction(element, local)

    def solve(self, regime: Regime, values: Floats, modes: Floats) -> tuple[Floats, Mask]:
        """Newton on G(y, w) = 0 at every place at once: w ← w - G_w⁻¹ G, with y held.

        `values` is (places, [x, λ, u, μ]) and `modes` is (places, the regime's mode). Returns the
        values with w solved for, and where that converged.
        """
        ny, nw, pattern = regime.ny, regime.nw, regime.kernel.jacobian
        w = slice(ny, ny + nw)
        entries = np.flatnonzero(
            (pattern.rows >= ny)
            & (pattern.rows < w.stop)
            & (pattern.columns >= ny)
            & (pattern.columns < w.stop)
        )
        rows, columns = pattern.rows[entries] - ny, pattern.columns[entries] - ny
        arguments = self.flow.arguments(values[:, regime.columns], self.segment, self.tau, modes)
        sizes = np.maximum(self.sizes[regime.columns[w]], np.abs(arguments[:, w]).max(axis=0))
        converged, busy = np.zeros(len(values), dtype=bool), np.arange(len(values))
        for _ in range(_MOST_STEPS):
            unsettled = arguments[busy]
            matrices = np.zeros((len(unsettled), nw, nw))
            matrices[:, rows, columns] = (
                evaluate(pattern.function, unsettled)[:, entries] * sizes[columns]
            )
            step = solve_each(matrices, evaluate(regime.kernel.value, unsettled)[:, w])
            arguments[busy, w] -= step * sizes
            length = np.abs(step).max(axis=1)
            converged[busy] = length <= _LAST_STEP
            busy = busy[length > _LAST_STEP]
            if not busy.size:
                break
        solved = values.copy()
        solved[:, regime.columns[w]] = arguments[:, w]
        return solved, converged

    def by_active_set(self, values: Floats, g_sizes: Floats) -> tuple[Floats, Mask]:
        """An active-set method at each place, for H_u = 0, g <= 0, μ >= 0 and μ g = 0.

        It starts from the nearest point's set, and switches the rows whose g or μ has the wrong
        sign. State constraints hold no control, and take no part.
        """
        flow, h = self.flow, self.flow.h
        rows = h.inequalities[~h.on_states[h.inequalities]]
        regime, multipliers = h.regime(Form(tuple(rows.tolist()))), 2 * h.nx + h.nu + rows
        nearest = flow.path.nearest_point(self.element, self.local)
        start = np.hstack([values[:, : regime.ny], flow.path.points[nearest, regime.ny :]])
        active = (
            start[:, multipliers] / self.sizes[multipliers]
            > -flow.g[nearest][:, rows] / g_sizes[rows]
        )
        for _ in range(2 + len(rows)):
            solved, converged = self.solve(regime, start, active.astype(float))
            arguments = flow.arguments(flow.primal(solved), self.segment, self.tau)
            g = evaluate(h.action().value, arguments)[:, 1 + h.nx + rows] / g_sizes[rows]
            wrong = np.where(active, -solved[:, multipliers] / self.sizes[multipliers], g) > 1e-12
            wrong &= converged[:, None]
            if not wrong.any():
                break
            active ^= wrong
        return solved, converged & ~wrong.any(axis=1)

    def is_near(self, solved: Floats, values: Floats) -> Mask:
        """Whether each solved u is the root that the element's points are on, and no other."""
        h, path = self.flow.h, self.flow.path
        u = slice(2 * h.nx, 2 * h.nx + h.nu)
        if path.mesh.point_count == 1:
            return np.ones(len(values), dtype=bool)
        steps = np.abs(np.diff(path.points[:, u], axis=0, append=path.points[-2:-1, u]))
        steps[1:] = np.maximum(steps[1:], steps[:-1])
        spread = np.maximum.reduceat(steps, path.mesh.first_point)[self.element]
        near: Mask = (
            np.abs(solved[:, u] - values[:, u]) <= 2 * spread + _REACH * self.sizes[u]
        ).all(axis=1)
        return near


def solve_each(matrices: Floats, rhs: Floats) -> Floats:
    """A⁻¹ b, for A as (systems, n, n) and b as (systems, n); NaN where A is singular."""
    if rhs.shape[1] == 1:
        step: Floats = rhs / matrices[:, 0]
        return np.where(np.isfinite(step), step, np.nan)
    row_sizes = np.abs(matrices).sum(axis=2)
    matrices, rhs = matrices / row_sizes[..., None], rhs / row_sizes
    singular = ~(np.abs(np.linalg.det(matrices)) > 0)
    matrices[singular], rhs[singular] = np.eye(rhs.shape[1]), np.nan
    return np.linalg.solve(matrices, rhs[..., None])[..., 0].astype(float, copy=False)
