"""An infinite horizon, as a finite one that is lengthened until its tail is accurate.

The finite phase ends with the cost of the rest, to second order about the steady state:

    V(δx) = L / ρ + λ·δx + δx·P δx / 2,

whose transversality condition puts the end on the stable subspace, δλ = P δx.
"""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from .._arrays import Floats, largest
from .._certificate.report import Check
from .._conditions.pontryagin import Conditions
from .._driver.request import DEFAULT_TOL
from .._driver.tail import Tail
from .._driver.warm import Earlier, Track, guess_for
from .._errors import SolveError
from .._numerics.monitor import LimitError
from .._problem.constants import unchecked_values
from .._problem.endless import latest_sample, truncated
from .._problem.freeze import freeze, snapshot_of
from .._problem.statement import Statement
from .._results.result import Result
from .._solution import Solution, amended, result_of
from .settings import Settings, SolveStatement, earlier_of
from .steady import Stationary, Steady

# The first length, in time constants: δx falls to about 1%, and the tail's cost errs by δx³.
_TIME_CONSTANTS = 5.0
# But in no more than this many of the discount's, after which a path has little weight to set it.
_DISCOUNTED = 12.0
# Together these allow for a way to the steady state that is 200 times as slow as its last part.
_LONGER, _MOST_LENGTHENINGS = 1.7, 10
# On a fixed mesh a longer phase has longer elements, so the tail is held only to this.
_FIXED_MESH_TOL = 1e-4
_FRACTIONS = np.linspace(0, 1, 129)
_ADVICE = "The path has not settled by then. See that it can reach the steady state."


def with_tail(statement: Statement, settings: Settings, solve: SolveStatement) -> Solution:
    try:
        horizon = _EndlessPhase(statement, settings)
    except LimitError as limit:
        raise SolveError(
            f"The solve failed: {limit} before a steady state was found.", ending=limit.ending
        ) from None
    duration, guess, before = horizon.first_duration, horizon.first_guess(), None
    for _ in range(_MOST_LENGTHENINGS):
        settings.monitor.log(f"the phase without an end is solved over a time of {duration:g}")
        finite = solve(
            truncated(statement, duration, horizon.end_cost), replace(settings, guess=guess)
        )
        if finite.status == "unconverged":
            return (
                finite
                if before is None
                else horizon.presented(before, f"over a longer time, {finite.message}")
            )
        before, duration = finite, _LONGER * duration
        if all(check.holds for check in horizon.checks(finite, settings.tol or _FIXED_MESH_TOL)):
            return horizon.presented(finite, None)
        guess = horizon.continued(finite, duration)
    return horizon.presented(finite, "the path does not settle on the steady state")


class _EndlessPhase:
    def __init__(self, statement: Statement, settings: Settings) -> None:
        self._settings, self._earlier = settings, earlier_of(settings.guess)
        self._sampled_until = latest_sample(statement)
        self._outline(statement)
        start, end = self._guessed
        # The probes lie about the guess, and off any zero or symmetry that it may have.
        shifts = np.random.default_rng(0).uniform(-0.1, 0.1, (8, len(end)))
        probes = np.vstack([start, end, end + shifts * np.where(end, np.abs(end), 1)])
        self._equations = Stationary(self._model, self._constants, probes)
        self._steady: Steady = self._equations.steady(end, settings.monitor)
        self._nx, discount, flow = self._equations.nx, self._equations.discount, self._steady.flow
        # Without a flow there is no time scale but the discount's.
        self._rate = (
            (discount or 1.0) if flow is None else -float(np.linalg.eigvals(flow).real.max())
        )
        duration = _TIME_CONSTANTS / max(self._rate, discount * _TIME_CONSTANTS / _DISCOUNTED)
        self.first_duration = max(duration, _LONGER * (self._sampled_until - self._equations.start))

    def _outline(self, statement: Statement) -> None:
        """The model, and the guess of [x, u] at the start and in the end."""
        finite = truncated(statement, 1.0)
        model = freeze(finite, self._settings.monitor)
        start = unchecked_values(model, snapshot_of(finite, model), {})[model.phases[-1].t0_index]
        if self._sampled_until > start + 1:
            finite = truncated(statement, _LONGER * (self._sampled_until - start))
            model = freeze(finite, self._settings.monitor)
        self._model = model
        snapshot = snapshot_of(finite, self._model)
        last = len(self._model.phases) - 1
        guess = guess_for(Conditions(self._model), snapshot, self._earlier)
        self._constants, self._stated = guess.constants, list(snapshot.guesses[last])
        start, end = self._guessed = guess.at(last, np.array([0.0, 1.0]))
        if self._earlier is None:
            # A simulation without control says nothing of where the optimum goes.
            end[:] = np.where(np.isin(np.arange(len(end)), self._stated), end, start)

    def first_guess(self) -> Earlier:
        """What the user has not guessed decays to the steady state."""
        if self._earlier is not None:
            return self._earlier
        phase, steady = self._equations.phase, self._steady.values[~self._equations.is_dual]
        offset = np.where(np.arange(len(steady)) < self._nx, self._guessed[0] - steady, 0)
        values = steady + np.outer(np.exp(-_TIME_CONSTANTS * _FRACTIONS), offset)
        values[:, self._stated] = np.nan
        tracks: dict[str, Track | None] = {p.name: None for p in self._model.phases}
        tracks[phase.name] = Track(phase.state_names + phase.control_names, _FRACTIONS, values)
        return Earlier({}, tracks, {})

    def continued(self, finite: Solution, duration: float) -> Earlier:
        """The solution and then its tail, as the guess for a phase of this length."""
        result, name = result_of(finite), self._equations.phase.name
        earlier, path = Earlier.of(result.iterate), result.iterate.paths[-1]
        track, share = earlier.tracks[name], path.duration / duration
        assert track is not None
        later = share + (1 - share) * _FRACTIONS[1:]
        values = self._tail(result).at(path.breaks[0] + duration * later)[
            :, ~self._equations.is_dual
        ]
        fractions = np.append(share * track.fractions, later)
        earlier.tracks[name] = Track(track.names, fractions, np.vstack([track.values, values]))
        return earlier

    def end_cost(self, at_end: Callable[[ca.SX], ca.SX], time: ca.SX) -> ca.SX:
        equations, nx = self._equations, self._nx
        offset = at_end(equations.phase.x) - self._steady.values[:nx]
        costates, curvature = self._steady.values[nx : 2 * nx], self._steady.gain[nx : 2 * nx]
        cost = self._steady_cost + ca.dot(ca.DM(costates) + ca.DM(curvature) @ offset / 2, offset)
        return ca.exp(-equations.discount * (time - equations.start)) * cost

    def checks(self, finite: Solution, tol: float) -> tuple[Check, ...]:
        """How far the linear tail is from meeting the stated model.

        Its cost errs by ∫ e^(-ρ τ) (H - ρ V) dτ, the residual of the Hamilton-Jacobi-Bellman
        equation. Its states and costates err by no more than about the integrals of their defects.
        """
        result, equations, steady, nx = result_of(finite), self._equations, self._steady, self._nx
        tail, weight, path = self._tail(result), self._weight(result), result.iterate.paths[-1]
        times, weights = tail.quadrature
        times, weights = np.append(tail.start, times), np.append(0, weights)
        values = tail.current(times) / np.where(equations.is_dual, weight, 1)
        constants = self._constants.copy()
        known = self._model.known_count
        constants[known:] = result.iterate.constants[known : len(constants)]
        hamiltonian, rates, residuals = np.hsplit(
            equations.terms(values, constants), [1, 1 + 2 * nx]
        )
        offsets, costates = values[:, :nx] - steady.values[:nx], values[:, nx : 2 * nx]
        scales, objective = result.scales, abs(result.objective)
        if steady.flow is None:
            miss = largest((path.nodes[-1, :nx] - steady.values[:nx]) / scales.primal[-1][:nx])
            cost = miss**2 * objective
        else:
            value = (
                self._steady_cost
                + (offsets * (costates + steady.values[nx : 2 * nx])).sum(axis=1) / 2
            )
            bellman = hamiltonian[:, 0] - equations.discount * value
            cost = weight * abs(weights @ (tail.decay(times)[:, 0] * bellman))
            defects = (
                rates
                + residuals @ steady.mending.T
                - offsets @ (steady.gain[: 2 * nx] @ steady.flow).T
            )
            sizes = np.append(scales.primal[-1][:nx], scales.cost / scales.primal[-1][:nx])
            sizes[nx:] = np.maximum(sizes[nx:], np.abs(costates).max(axis=0))
            miss = largest(weights @ np.abs(defects) / sizes)
        rows = slice(residuals.shape[1] - len(steady.active), None)
        broken = np.where(steady.active, 0, residuals[:, rows] / scales.g[-1])
        signed = steady.active & ~equations.phase.rows.equality
        released = -(values[:, 2 * nx :][:, rows] / steady.values[2 * nx :][rows])[:, signed]
        where = f"after t = {result.model.clock.text(tail.start)}"
        # Half of `tol` is left to the finite part. An objective near 0 is held to its rounding.
        allowed = max(tol * objective / 2, 1e-14 * scales.cost)
        return (
            Check("cost of the tail", float(cost), allowed, where, _ADVICE),
            Check("path of the tail", float(miss), np.sqrt(tol) / 2, where, _ADVICE),
            Check(
                "constraints in the tail",
                float(np.append(broken, released).max(initial=0)),
                tol,
                where,
                _ADVICE,
            ),
        )

    def presented(self, finite: Solution, fault: str | None) -> Solution:
        result, checks = result_of(finite), self.checks(finite, self._settings.tol or DEFAULT_TOL)
        tail, status = self._tail(result), finite.status
        start, steady = (
            result.model.clock.text(tail.start),
            self._equations.text(self._steady.values),
        )
        message = f"{finite.message}. From t = {start} on, it decays to the steady state {steady}"
        if fault is not None:
            failed = next(check for check in checks if not check.holds)
            status, message = "inaccurate", f"{fault}, {steady}. {failed.complaint()}".rstrip(".")
        return amended(finite, status=status, message=message, tail=tail, tail_checks=checks)

    @property
    def _steady_cost(self) -> float:
        discount = self._equations.discount
        return (
            float(self._equations.terms(self._steady.values[None])[0, 0] / discount)
            if discount
            else 0.0
        )

    def _weight(self, result: Result) -> float:
        """The discount factor at the end of the finite part."""
        return float(
            np.exp(
                -self._equations.discount * (result.reading.spans[-1, 1] - self._equations.start)
            )
        )

    def _tail(self, result: Result) -> Tail:
        steady, path, is_dual = self._steady, result.iterate.paths[-1], self._equations.is_dual
        weights: Floats = np.where(is_dual, self._weight(result), 1.0)
        return Tail(
            float(path.breaks[-1]),
            weights * steady.values,
            weights[:, None] * steady.gain,
            -self._rate * np.eye(self._nx) if steady.flow is None else steady.flow,
            path.nodes[-1, : self._nx] - steady.values[: self._nx],
            self._equations.discount,
            is_dual,
        )
