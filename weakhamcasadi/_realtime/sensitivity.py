"""Derivatives of a solution: by parameters, by its own states, and an estimate's covariance.

Each is a solve with one factorization of the Jacobian, which gives the tangent of all unknowns.
What the user reads is a closed function of those, and is differenced along the tangent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from .._arcs.detection import active_points
from .._arrays import Floats, Indices, Mask, largest
from .._conditions.iterate import Path
from .._driver.outcome import Outcome
from .._errors import SolveError
from .._kernels import Nonzeros, evaluate, take
from .._numerics.condensation import Condensation
from .._numerics.factors import SingularError
from .._problem.expressions import brief, instants, keys, names, places_named, symbols_in
from .._results.horizon import Horizon
from .._results.reading import Reading
from .frame import Frame, control_columns
from .parameters import Parameters

# Balances the truncation and the rounding of a central difference, both near 1e-10.
_STEP = 1e-5
# States that answer a unit jump by less than this are not free to move.
_PINNED = 1e-7


class Tangents:
    def __init__(self, outcome: Outcome) -> None:
        if outcome.status == "unconverged":
            raise ValueError(f"An unconverged solution has no derivatives: {outcome.message}.")
        self._reading = Reading(outcome.iterate, outcome.scales, offset=False)
        self._model = self._reading.model
        self._parameters = Parameters(self._model)
        try:
            with np.errstate(all="ignore"):
                self._frame = frame = Frame(outcome.iterate, outcome.scales)
                self._solve = Condensation(frame.form, frame.sizes).factor(
                    frame.start[: frame.size]
                )
        except SingularError:
            raise SolveError(
                "The solution has no derivatives, as it is not isolated: some constraints repeat "
                "each other, or something that is optimized has no effect."
            ) from None

    def sensitivity(
        self, expression: Any, parameter: Any, t: Any, phase: str | None, side: str
    ) -> Floats:
        places, shape = self._parameters.places(parameter, "sensitivity")

        def read(reading: Reading) -> Floats:
            if isinstance(expression, str) and expression == "objective":
                return np.array(self._model.sense * reading.iterate.objective)
            return reading.value(expression, t, phase, side)

        rank = read(self._reading).ndim - np.ndim(t)
        if rank < 0:
            raise ValueError("The objective does not vary with time, so leave the times out.")
        rates = np.array([self._along(self._by_parameter(k), read) for k in places.tolist()])
        denominator = tuple(n for n in shape if n > 1) if shape[1] == 1 else shape
        rates = rates.reshape(denominator + rates.shape[1:], order="F")
        axes = range(len(denominator))
        return np.moveaxis(rates, list(axes), [rank + axis for axis in axes])

    def gain(self, t: Any, phase: str | None, side: str) -> Floats:
        """After a jump of the states, the solution goes on along a neighbouring optimum.

        So K = δu δx⁻¹ over a jump of each state at the start of the element that holds t. Being
        local, this keeps its digits over horizons on which a change at t0 would die out.
        """
        reading = self._reading
        times = instants(t, "The time", reading.horizon.spans.ravel().tolist())
        reading.over_time(lambda *_: np.zeros(1), 1, times, phase, side)  # checks the arguments
        flat, chosen = times.ravel(), None if phase is None else reading.phase_index(phase)
        owners = reading.horizon.owners(flat, chosen, side, None)
        declared = [
            self._model.phases[k].declared for k in np.unique(owners).tolist() or [chosen or 0]
        ]
        shapes = {(symbols.u.numel(), symbols.x.numel()) for symbols in declared}
        if len(shapes) > 1:
            raise ValueError("These phases differ in their states or controls. Choose with phase=.")
        nu, nx = shapes.pop()
        gains = np.empty((len(flat), nu, nx))
        for k in np.unique(owners).tolist():
            inner = reading.inner(k, flat)
            elements = np.where(owners == k, reading.iterate.paths[k].locate(inner, side)[0], -1)
            for element in np.unique(elements[elements >= 0]).tolist():
                inside = elements == element
                gains[inside] = self._gain(k, element, inner[inside], side)[:, :nu, :nx]
        shape = tuple(n for n in (nu, nx) if n != 1)
        return np.moveaxis(gains, 0, -1).reshape(shape + times.shape)

    def covariance(self, variables: Any) -> Floats:
        """Tilting the objective by -ε·θ moves θ by H⁻¹ ε, with H the reduced Hessian.

        The tilt enters a constant's row as ∂Φ/∂c, and a station's jump condition as -∂Φ/∂x.
        """
        frame, form, gradients = self._frame, self._frame.form, self._gradients(variables)
        index, first, rows, places = np.arange(form.size), form.boundary_rows.start, [], []
        for part, flow in zip(form.parts, frame.origin.flows, strict=True):
            stations = part.at_nodes(index)[[0, *part.mesh.end_nodes[:, 1]], : flow.h.nx]
            places.append(stations.ravel())
            rows.append(first + np.arange(stations.size))
            first += part.mesh.segment_count * part.block.ny
        unknown = index[form.statics][: frame.origin.boundary.unknown_count]
        tilts, signs = np.zeros((len(gradients), form.size)), np.ones(gradients.shape[1])
        signs[: len(signs) - len(unknown)] = -1
        tilts[:, np.concatenate([*rows, unknown])] = signs * gradients
        moves = np.array([self._solve(tilt)[np.concatenate([*places, unknown])] for tilt in tilts])
        inverse: Floats = gradients @ moves.T
        return ((inverse + inverse.T) / 2).squeeze()[()]

    def _gradients(self, variables: Any) -> Floats:
        """Of each entry, by the boundary's [stations, unknown constants]."""
        model, iterate = self._model, self._frame.origin
        unknown = take(model.constants, range(model.known_count, model.constants.numel()))
        if isinstance(variables, str):
            given = take(unknown, places_named(variables, names(unknown)))
        else:
            given = model.vocabulary.lower.column(variables, "What covariance is given")
        boundary, used = iterate.boundary, symbols_in(given).keys()
        inputs = boundary.kernel.inputs
        if not used <= set(keys(inputs)) or used.isdisjoint(keys(boundary.variables)):
            raise ValueError(
                f"{brief(variables)} is not made of the optimized constants "
                f"{brief(names(unknown))}, and of states at the ends or at times that the problem "
                "samples."
            )
        slopes = Nonzeros([inputs], ca.jacobian(model.clock.rewritten(given), boundary.variables))
        return slopes.dense(iterate.boundary_arguments)[0]

    def _by_parameter(self, place: int) -> Floats:
        """The tangent of the pool."""
        frame, count = self._frame, self._parameters.count
        tangent, rates = np.zeros(len(frame.start)), np.zeros(frame.size)
        values = frame.start[frame.known][:count]
        tangent[frame.known] = self._parameters.rates(values, np.eye(1, count, place)[0])
        for kernel, inputs, scatter in frame.form.assembly.terms:
            forward: ca.Function = kernel.value.forward(1)
            unused = np.zeros((len(inputs), kernel.output_count))
            outputs = evaluate(forward, frame.start[inputs], unused, tangent[inputs])
            rates += scatter(outputs.ravel(), frame.size)
        tangent[: frame.size] = -self._solve(rates)
        return tangent

    def _gain(self, k: int, element: int, times: Floats, side: str) -> Floats:
        frame, flow = self._frame, self._reading.iterate.flows[k]
        if (control_columns(flow.h.phase) < flow.h.nx).any():
            raise ValueError(
                f"Phase {flow.h.phase.name!r} has a control that is held or has a rate, so it "
                "cannot answer at once. sensitivity(u, p) gives its answer to an initial state p."
            )
        part, nx, sizes = frame.form.parts[k], flow.h.nx, frame.scales.primal[k]
        points, responses = part.mesh.element_of_point == element, []
        for state in range(nx):
            jump, tangent = np.zeros(frame.size), np.zeros(len(frame.start))
            part.at_elements(jump)[element, state] = sizes[state]
            part.at_points(jump)[points, state] = sizes[state]
            tangent[: frame.size] = self._solve(jump)
            part.at_nodes(tangent)[part.mesh.left_node[element], state] += sizes[state]
            responses.append(
                self._along(tangent, lambda near: flow.primal(near.at(k, times, side)))
            )
        moves = np.stack(responses, axis=-1) / sizes[:, None]
        free = np.linalg.svd(np.nan_to_num(moves[:, :nx]), compute_uv=False)[:, -1] > _PINNED
        if self._reading.iterate.structure.slack and flow.h.on_states.any():
            held = active_points(self._reading.iterate, frame.scales, k)[:, flow.h.on_states]
            free &= ~held[points].any()
        gains = np.full((len(times), flow.h.nu, nx), np.nan)
        gains[free] = moves[free, nx:] @ np.linalg.inv(moves[free, :nx])
        return gains * sizes[nx:, None] / sizes[:nx]

    def _along(self, tangent: Floats, read: Callable[[Reading], Floats]) -> Floats:
        frame = self._frame
        known = np.abs(frame.start[frame.known])
        moves = (
            tangent[: frame.size] / frame.sizes,
            tangent[frame.known] / np.where(known, known, 1),
        )
        # A parameter that is zero but for rounding must not make the step vanish.
        unknown, given = map(largest, moves)
        step = _STEP / (max(unknown, min(given, 1e3 * unknown or given)) or 1)
        step = 2.0 ** np.floor(np.log2(step))  # which even a Unix time takes without rounding
        with np.errstate(all="ignore"):
            ahead, behind = (
                read(_Nearby(frame, frame.start + signed * tangent, self._reading))
                for signed in (step, -step)
            )
        return (ahead - behind) / (2 * step)


class _Nearby(Reading):
    """Reads each time in the phase and element that hold it in the original, even past their ends.

    Otherwise a difference would straddle every junction and end that moves.
    """

    def __init__(self, frame: Frame, pool: Floats, original: Reading) -> None:
        iterate = frame.iterate(pool)
        paths: list[Path] = [
            _NearbyPath(moved.mesh, moved.breaks, moved.nodes, moved.points, path)
            for moved, path in zip(iterate.paths, original.iterate.paths, strict=True)
        ]
        super().__init__(replace(iterate, paths=paths), frame.scales, offset=False)
        self.horizon, self._original = _NearbyHorizon(*original.horizon), original

    def inner(self, phase: int, t: Floats) -> Floats:
        return self._original.inner(phase, t)


class _NearbyHorizon(Horizon):
    def covering(self, times: Floats, phase: int | None = None) -> Mask:
        spans = self.spans if phase is None else self.spans[phase]
        return super().covering(np.clip(times, spans.min(), spans.max()), phase)


@dataclass(frozen=True, eq=False)
class _NearbyPath(Path):
    original: Path

    def locate(self, times: Floats, side: str = "right") -> tuple[Indices, Floats]:
        element, local = self.original.locate(times, side)
        start, length = self.edges[element], np.diff(self.edges)[element]
        return element, np.where(length > 0, (times - start) / length, local)
