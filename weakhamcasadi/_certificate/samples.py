"""One phase's curves and model, sampled on Lobatto panels that cover its elements."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats, Indices, Mask, counted_up
from .._elements.piecewise import legendre_values
from .curves import PhaseCurves
from .functions import PhaseFunctions, at_each

_LEAST_POINTS = 7
# Cutting a panel in four, this often, reaches 1e-7 of an element.
_PIECES, _MOST_CUTS = 4, 12
# No more panels than this are added for narrow features.
_MOST_ADDED = 20_000
# Samples over a phase that calls a function whose inside is unknown.
_DENSE = 10_000
# An element this short, as a share of its phase, lies between switches that coincide.
_EMPTY = 1e-9
# A constraint that rises by this share of its size from one element to the next has a step.
_STEP = 1e-6


class _Lobatto(NamedTuple):
    points: Floats
    # The integral from 0 to each point, of the values at the points. Its last row is the weights.
    integration: Floats


@cache
def _lobatto(count: int) -> _Lobatto:
    inner = legendre.Legendre.basis(count - 1).deriv().roots()
    points = (np.concatenate([[-1], inner, [1]]) + 1) / 2
    fit = np.linalg.inv(legendre_values(points, count - 1))
    return _Lobatto(points, legendre_values(points, count) @ legendre.legint(fit, lbnd=-1, scl=0.5))


class Samples:
    """Arrays are (panels, samples, ...), and the panels are in the order of time.

    Controls are clipped to their simple bounds, as the user reads them, and `mu` to 0 where it
    belongs to an inequality.
    """

    def __init__(self, functions: PhaseFunctions, curves: PhaseCurves, constants: Floats) -> None:
        self.functions, self.curves, self.constants = functions, curves, constants
        self.lower, self.upper = functions.box(constants)
        coefficients, nx = curves.values.coefficients, functions.nx
        self._rule = _lobatto(max(coefficients.shape[1] + 1, _LEAST_POINTS))
        self._lay_panels()
        self.first_panel: Indices = np.searchsorted(self.element, np.arange(len(curves.widths)))
        # The time that each panel spans, and that each sample stands for.
        self.spans = curves.widths[self.element] * self._share
        self.weights: Floats = self.spans[:, None] * self._rule.integration[-1]
        self.x, self.costate, self.u, self.mu = np.split(
            self.arguments, np.cumsum([nx, nx, functions.nu, functions.ng]), axis=2
        )[:4]
        self.model = functions.pointwise(self.arguments)
        # How much x and λ change over a panel, at their slopes at each sample.
        slopes = legendre.legder(coefficients[..., : 2 * nx], scl=2, axis=1)[self.element]
        changes = self._basis[..., : slopes.shape[1]] @ slopes * self._share[:, None, None]
        spans = self.spans[:, None, None]
        # d = f - x′ and λ′ + H_x, each times the panel's span.
        self.state_defect: Floats = spans * self.model.f - changes[..., :nx]
        self.costate_defect: Floats = spans * self.model.h_x + changes[..., nx:]

    def _lay_panels(self) -> None:
        curves, features = self.curves, self.functions.features
        self.element: Indices = np.arange(len(curves.widths))
        self._left, self._share = np.zeros(len(self.element)), np.ones(len(self.element))
        if features.is_opaque and curves.duration > 0:
            self._cut(np.ceil(_DENSE / len(self._rule.points) * curves.widths / curves.duration))
        self._sample()
        if features.watched is None:
            return
        most = len(self.element) + _MOST_ADDED
        table = at_each(features.watched, self.arguments)
        for _ in range(_MOST_CUTS):
            pieces = np.where(features.unresolved(table, self._share), _PIECES, 1)
            if not len(pieces) < pieces.sum() <= most:
                break
            self._cut(pieces)
            self._sample()
            table = at_each(features.watched, self.arguments)
        if count := len(self.functions.phase.branches):
            self.arguments[..., -count - 1], self.arguments[..., -count:] = 1, features.flags(table)

    def _cut(self, pieces: np.ndarray) -> None:
        counts = np.maximum(pieces, 1).astype(int)
        self.element, self._share = (
            np.repeat(a, counts) for a in (self.element, self._share / counts)
        )
        self._left = np.repeat(self._left, counts) + counted_up(counts) * self._share

    def _sample(self) -> None:
        curves, functions = self.curves, self.functions
        coefficients = curves.values.coefficients[self.element]
        local = self._left[:, None] + self._share[:, None] * self._rule.points
        degree = coefficients.shape[1] - 1
        self._basis = legendre_values(local.ravel(), degree).reshape(*local.shape, -1)
        self.times: Floats = (
            curves.starts[self.element, None] + curves.widths[self.element, None] * local
        )
        self.arguments = functions.arguments(self._basis @ coefficients, self.times, self.constants)
        first_u, first_mu = 2 * functions.nx, 2 * functions.nx + functions.nu
        u, mu = (
            self.arguments[..., a : a + n]
            for a, n in ((first_u, functions.nu), (first_mu, functions.ng))
        )
        # The part of μ that has the wrong sign.
        self.negative_mu: Floats = np.where(functions.equality, 0, np.maximum(-mu, 0))
        np.clip(u, self.lower, self.upper, out=u)
        mu += self.negative_mu

    @cached_property
    def lasting(self) -> Mask:
        """The panels of elements that have a length."""
        return self.curves.widths[self.element] > _EMPTY * self.curves.duration

    @cached_property
    def hamiltonian(self) -> Floats:
        """L + λ·f"""
        found: Floats = self.model.running + (self.costate * self.model.f).sum(axis=2)
        return found

    @cached_property
    def damping(self) -> Floats:
        """The share of a defect's integral that a stiff state keeps, as (panels, 1, states)."""
        rates = np.abs(self.model.stiffness).mean(axis=1, keepdims=True)
        found: Floats = 1 / (1 + self.curves.widths[self.element, None, None] * rates)
        return found

    def integral(self, values: Floats) -> Floats:
        """Over each element, in time."""
        return self.by_element(np.einsum("ps,ps...->p...", self.weights, values))

    def total(self, defects: Floats) -> Floats:
        """The integral over each element, of something that is already times the panel's span."""
        return self.by_element(np.einsum("s,ps...->p...", self._rule.integration[-1], defects))

    def running_total(self, defects: Floats) -> Floats:
        """The same from the start of its element to each sample, for (panels, samples, entries)."""
        within = self._rule.integration @ defects
        if len(self.element) > len(self.first_panel):
            before = np.cumsum(within[:, -1], axis=0) - within[:, -1]
            within += (before - before[self.first_panel[self.element]])[:, None]
        return within

    def by_element(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Panels' values combined."""
        found: Floats = combine.reduceat(values, self.first_panel)
        return found

    def at_edge(self, edge: int, row: int) -> tuple[int, int]:
        """The panel and sample just before this element's start, or else the phase's first.

        Where that path constraint steps up there, it is the sample just after.
        """
        panel, g = int(np.searchsorted(self.element, edge)), self.model.g
        if not panel:
            return 0, 0
        if panel < len(g) and row < self.functions.ng:
            rise = g[panel, 0, row] - g[panel - 1, -1, row]
            if rise > _STEP * self.curves.g_sizes[row]:
                return panel, 0
        return panel - 1, -1

    def narrow_features(self) -> Floats:
        """The start, middle and end of each element's finest panels, where those are far finer."""
        finest = self.by_element(self._share, np.minimum)
        coarsest = self.by_element(self._share, np.maximum)
        is_finest = ((finest * _PIECES < coarsest)[self.element]) & (
            self._share == finest[self.element]
        )
        starts = self.by_element(np.where(is_finest, self.times[:, 0], np.inf), np.minimum)
        ends = self.by_element(np.where(is_finest, self.times[:, -1], -np.inf), np.maximum)
        found = np.isfinite(starts)
        return np.concatenate([starts[found], (starts[found] + ends[found]) / 2, ends[found]])

    def place(self, time: float) -> str:
        phase = self.functions.phase
        return f"near t = {phase.clock.text(time)} in phase {phase.name!r}"
