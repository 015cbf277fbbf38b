"""One phase of a model, transcribed by a direct scheme."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices
from .._conditions.scales import Scales
from .._kernels import column, dependence, take
from .._problem.model import PhaseModel
from .._start.guess import Guess
from .schemes import DirectScheme


class Trace(NamedTuple):
    """States and costates of one phase, with a row for each of some fractions of it."""

    fractions: Floats
    states: Floats
    costates: Floats


def pointwise(phase: PhaseModel, outputs: ca.SX) -> ca.Function:
    """From x, u, t and the phase's constants, with every kink left to the model."""
    switches = column([phase.branches.forced, phase.branches.flags])
    plain = ca.substitute(outputs, switches, ca.SX.zeros(switches.numel()))
    return ca.Function("pointwise", [phase.x, phase.u, phase.t, phase.q], [plain])


class Transcription:
    """`unknowns` and `rows` are scaled. The rows are the defects, then the path constraints."""

    def __init__(
        self,
        scheme: DirectScheme,
        guess: Guess,
        scales: Scales,
        k: int,
        count: int,
        constants: ca.MX,
    ) -> None:
        self._scheme, self._phase = scheme, guess.conditions.model.phases[k]
        phase, nx = self._phase, self._phase.nx
        self._mesh = mesh = guess.mesh(k, np.linspace(0, 1, count + 1), 1)
        self._sizes, self._row_sizes = scales.primal[k], scales.g[k]
        self._on_states = ~dependence(phase.g, phase.u).any(axis=1)
        self._q = constants[phase.q_index.tolist(), 0] if phase.q.numel() else ca.MX(0, 1)

        self._stride, elements = len(scheme.places) - 1, np.arange(len(mesh))[:, None]
        x_index = self._stride * elements + np.arange(self._stride + 1)
        self._u_index = len(scheme.controlled) * elements + np.arange(len(scheme.controlled))
        if scheme.shares_controls:  # but not across a station, where the control may jump
            self._u_index -= elements - mesh.segment[:, None]
        sites = np.unique(self._u_index, return_index=True)[1]
        self._x = ca.MX.sym("x", nx, x_index.max() + 1)
        u = ca.MX.sym("u", phase.nu, len(sites))
        self.unknowns = ca.veccat(self._x, u)

        # Each element has columns of its own for its states and their times.
        segment = np.repeat(mesh.segment, self._stride + 1)
        tau = (mesh.left[:, None] + mesh.width[:, None] * scheme.places).ravel()
        columns = np.arange(x_index.size).reshape(x_index.shape)
        self._sites = columns[:, scheme.controlled].ravel()[sites]
        stops = [constants[place] for place in phase.stop_index.tolist()] or phase.stops
        breaks = ca.horzcat(constants[phase.t0_index], *stops, constants[phase.tf_index])
        starts, ends = (_columns(breaks, segment + side) for side in (0, 1))
        self._times = starts + ca.DM(tau).T * (ends - starts)
        self._states = x = self._restarted(x_index, constants)

        guessed = guess.breaks[k][segment] + tau * np.diff(guess.breaks[k])[segment]
        first = guess.at(k, _fractions(guessed)) / self._sizes
        distinct = np.unique(x_index, return_index=True)[1]
        self.start = np.append(first[distinct, :nx], first[self._sites, nx:])

        self._element, self._path = self._element_function(), self._path_function()
        spans = _columns(self._times, columns[:, [0, -1]])
        self._arguments = [x, _columns(u, self._u_index), spans, self._q]
        defects, costs = self._element.map(len(mesh))(*self._arguments)
        site_times = _columns(self._times, self._sites)
        self._site_arguments = [_columns(x, self._sites), u, site_times, self._q]
        path = self._path.map(len(self._sites))(*self._site_arguments)
        limits = self._at_ends()
        self.cost, self.rows = ca.sum2(costs), ca.veccat(defects, path, *limits)
        self.equality = np.concatenate(
            [
                np.ones(defects.numel(), dtype=bool),
                np.tile(phase.rows.equality, len(self._sites)),
                np.zeros(sum(limit.numel() for limit in limits), dtype=bool),
            ]
        )
        self._shapes = defects.shape, path.shape

    @property
    def stations(self) -> ca.MX:
        """x at t0, at each sampled time and at tf, stacked."""
        scaled = _columns(self._x, self._stride * self._mesh.first_element)
        return ca.vec(ca.diag(self._sizes[: self._phase.nx]) @ scaled)

    def trace(self, symbols: list[ca.MX], values: list[ca.DM], multipliers: Floats) -> Trace:
        """At each element's left node, from the multipliers of the rows for the unscaled cost.

        The costate there is the derivative, by that node's state, of the element's terms of the
        Lagrangian. This discrete adjoint has the scheme's full order, which the multipliers of
        the defects alone do not have for the schemes that collocate at nodes.
        """
        nx, count = self._phase.nx, len(self._mesh)
        known = ca.Function("known", symbols, [*self._arguments, *self._site_arguments])
        arguments = known.call(values)
        first, second = (rows * columns for rows, columns in self._shapes)
        by_defect = multipliers[:first].reshape(count, -1)
        by_site = multipliers[first : first + second].reshape(len(self._sites), -1)

        slopes = _adjoint(self._element, count, arguments[:4], [by_defect.T, np.ones((1, count))])
        costates = slopes.reshape(count, -1, nx)[:, 0]
        if by_site.size and self._scheme.controlled[0] == 0:
            shares = np.where(self._on_states, self._scheme.on_states, self._scheme.on_controls)
            shares, lefts = np.tile(shares, (len(by_site), 1)), self._u_index[:, 0]
            if self._scheme.shares_controls:
                # At a segment's start, a site lies in one element alone.
                shares[lefts[self._mesh.first_element[:-1]]] = 1
            shares[0, self._on_states] = 0
            seeds = [(by_site * shares).T]
            costates += _adjoint(self._path, len(by_site), arguments[4:], seeds)[lefts]

        states, spans = arguments[0].full().T.reshape(count, -1, nx), arguments[2].full().ravel()
        fractions = _fractions(np.append(spans[::2], spans[-1]))[:-1]
        return Trace(fractions, states[:, 0] * self._sizes[:nx], costates / self._sizes[:nx])

    def _restarted(self, x_index: Indices, constants: ca.MX) -> ca.MX:
        """The elements' states. A held control is a state that takes a new value at each knot."""
        nx, (station, state, constant) = self._phase.nx, self._phase.restarts.T
        picks = x_index[:, :, None] * nx + np.arange(nx)
        picks[self._mesh.first_element[station], 0, state] = self._x.numel() + np.arange(len(state))
        values = _columns(constants.T, constant).T / ca.DM(self._sizes[state, None])
        return ca.reshape(ca.veccat(self._x, values)[picks.ravel().tolist()], nx, -1)

    def _element_function(self) -> ca.Function:
        phase, scheme, nx = self._phase, self._scheme, self._phase.nx
        x = ca.SX.sym("x", nx, len(scheme.places))
        u, t = ca.SX.sym("u", phase.nu, len(scheme.controlled)), ca.SX.sym("t", 1, 2)
        model, width = pointwise(phase, column([phase.ode, phase.running])), t[1] - t[0]
        x_sizes, u_sizes = ca.DM(self._sizes[:nx]), ca.DM(self._sizes[nx:])

        def rate(state: ca.SX, control: ca.SX, place: float) -> ca.SX:
            rates = model(state * x_sizes, control * u_sizes, t[0] + place * width, phase.q)
            return width * rates / ca.vertcat(x_sizes, 1)

        controls = [u[:, j] for j in range(u.size2())]
        defects, cost = scheme.equations(rate, ca.horzsplit(x), controls)
        return ca.Function("element", [x, u, t, phase.q], [column(defects), column([cost])])

    def _path_function(self) -> ca.Function:
        phase = self._phase
        x, u = self._sizes[: phase.nx], self._sizes[phase.nx :]
        g = pointwise(phase, phase.g)(phase.x * ca.DM(x), phase.u * ca.DM(u), phase.t, phase.q)
        scaled = column([g / ca.DM(self._row_sizes)] if g.numel() else [])
        return ca.Function("path", [phase.x, phase.u, phase.t, phase.q], [scaled])

    def _at_ends(self) -> list[ca.MX]:
        """State inequalities at those ends of the phase that have no control beside them."""
        rows = np.flatnonzero(self._on_states & ~self._phase.rows.equality)
        ends = [end for end in (0, self._times.numel() - 1) if end not in self._sites and rows.size]
        return [
            take(self._path(self._states[:, end], 0, self._times[end], self._q), rows)
            for end in ends
        ]


def _columns(matrix: ca.MX, index: Indices) -> ca.MX:
    if not (matrix.size1() and index.size):
        return ca.MX(matrix.size1(), index.size)
    return matrix[:, index.ravel().tolist()]


def _fractions(times: Floats) -> Floats:
    return (times - times[0]) / (times[-1] - times[0] or 1.0)


def _adjoint(function: ca.Function, count: int, arguments: list, seeds: list[Floats]) -> Floats:
    """The seeded outputs' derivative by the first input, with a row for each of its columns."""
    unused = [0] * function.n_out()
    return function.reverse(1).map(count).call([*arguments, *unused, *seeds])[0].full().T
