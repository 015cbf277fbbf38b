"""Samples a phase between its points, most closely where a constraint might be violated."""

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._conditions.control_law import sample
from .._conditions.dense import dense_mesh, on_polynomials
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._kernels import evaluate

# Rounding, magnified by the conditioning, in a quantity of size 1 that Newton has solved for.
EXACT = 1e-10
# A segment this short, as a share of its phase, lies between switches that coincide.
EMPTY = 1e-9
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 15))) / 2
_ZOOM = np.linspace(-1, 1, 9)
_ZOOM_ROUNDS = 4
_SPIKE = 1e-7


class Scan:
    """A phase's [x, λ, u, μ] and scaled constraints, sampled more closely where those peak."""

    def __init__(self, iterate: Iterate, scales: Scales, phase: int) -> None:
        self._iterate, self._scales, self._phase = iterate, scales, phase
        self.flow = flow = iterate.flows[phase]
        mesh, lengths = flow.path.mesh, np.diff(flow.path.breaks)
        elements = np.flatnonzero(lengths[mesh.segment] > EMPTY * flow.path.duration)
        self.element, self.local = (
            np.repeat(elements, len(_SAMPLES)),
            np.tile(_SAMPLES, len(elements)),
        )
        self.values, self.g = self._at(self.element, self.local)
        arcs = iterate.structure.sequences[phase].arcs
        self._on = np.array(
            [[row in arc.active for row in range(flow.h.ng)] for arc in arcs], dtype=bool
        )
        if flow.h.inequalities.size:
            peaks, spikes = self._peaks(), self._spikes()
            self._add(np.append(peaks[0], spikes[0]), np.append(peaks[1], spikes[1]))
        self.segment = mesh.segment[self.element]
        self.times = flow.path.time(self.segment, mesh.fraction(self.element, self.local))
        self.on: Mask = self._on[self.segment]

    def _at(self, element: Indices, local: Floats) -> tuple[Floats, Floats]:
        flow, mesh = self.flow, self.flow.path.mesh
        values = sample(self._iterate, self._scales, self._phase, element, local).values
        arguments = flow.arguments(
            flow.primal(values), mesh.segment[element], mesh.fraction(element, local)
        )
        g = evaluate(flow.h.action().value, arguments)[:, 1 + flow.h.nx :]
        return values, g / self._scales.g[self._phase]

    def _peaks(self) -> tuple[Indices, Floats]:
        """Closes in on each local maximum that might reach zero between its neighbours."""
        h, count = self.flow.h, len(_SAMPLES)
        g = self.g.reshape(len(self.g) // count, count, h.ng)
        padded = np.concatenate([g[:, 1:2], g, g[:, -2:-1]], axis=1)
        lower = np.minimum(padded[:, :-2], padded[:, 2:])
        peaks = (
            (g >= np.maximum(padded[:, :-2], padded[:, 2:])) & (2 * g - lower > 0) & (g < -EXACT)
        )
        off = ~self._on[self.flow.path.mesh.segment[self.element[::count]]] & ~h.phase.rows.equality
        place, k, row = np.nonzero(peaks & off[:, None])
        element, local, reach = (
            self.element[place * count],
            _SAMPLES[k],
            float(np.diff(_SAMPLES).max()),
        )
        each = np.arange(len(place))
        for _ in range(_ZOOM_ROUNDS if place.size else 0):
            near = np.clip(local[:, None] + reach * _ZOOM, 0, 1)
            found = self._at(np.repeat(element, len(_ZOOM)), near.ravel())[1].reshape(
                *near.shape, -1
            )
            local, reach = near[each, found[each, :, row].argmax(axis=1)], reach / 4
        return element, local

    def _spikes(self) -> tuple[Indices, Floats]:
        """The places in and beside violations that are too narrow for the samples to show."""
        flow, mesh = self.flow, self.flow.path.mesh
        _, element, local = dense_mesh(flow)
        g = (
            on_polynomials(flow, element, local)[1][:, 1 + flow.h.nx :]
            / self._scales.g[self._phase]
        )
        seen = np.zeros((len(mesh), flow.h.ng))
        np.maximum.at(seen, self.element, self.g)
        off = ~self._on[mesh.segment[element]] & ~flow.h.phase.rows.equality
        above = (off & (g > np.maximum(2 * seen[element], _SPIKE))).any(axis=1)
        above &= np.diff(flow.path.breaks)[mesh.segment[element]] > EMPTY * flow.path.duration
        near = np.convolve(above, np.ones(3), "same") > 0
        return element[near], local[near]

    def _add(self, element: Indices, local: Floats) -> None:
        if not element.size:
            return
        values, peak_g = self._at(element, local)
        element, local = np.append(self.element, element), np.append(self.local, local)
        order = np.lexsort([local, element])
        self.element, self.local = element[order], local[order]
        self.values, self.g = (
            np.vstack([self.values, values])[order],
            np.vstack([self.g, peak_g])[order],
        )
