"""The steps that a solve is made of, under the user's choice of solver: start, minimize, root."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Floats
from .._conditions.canonical import Canonical
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._elements.mesh import Mesh
from .._errors import ProblemError
from .._numerics.band import SingularError
from .._numerics.monitor import Monitor
from .._numerics.newton import DivergenceError
from .._start.diagnosis import explained, is_nearly_feasible, least_infeasible, runaway
from .._start.guess import Guess
from .._start.sizing import ensure_finite, nominal_scales
from .minimization import (
    CAUTIOUS,
    LASTING,
    NEARBY,
    PLAIN,
    QUICK,
    Style,
    minimized,
    shaken,
    with_fitted_costates,
)
from .roots import LAST_BARRIER, Effort, Finder, finder, follow_barrier

COARSE_DEGREE = 3
_FINE = 1000
# Pieces of each coarse element, and a style. A mesh too coarse for the dynamics can make a
# feasible problem infeasible.
_LADDER = ((1, QUICK), (2, CAUTIOUS), (3, LASTING), (4, PLAIN), (8, QUICK))
# Least durations, as multiples of the guess, before a problem is called infeasible.
_LEAST_DURATION, _LONGER = 0.1, (2.0, 6.0)
# The barrier to start from: at a guess, at a solution from another mesh, and at one on this mesh.
COLD, WARM, HOT = 1e-1, 1e-4, 1e-9


class FailureError(Exception):
    """A step of the solve failed, at the iterate `last`."""

    def __init__(self, cause: str, last: Iterate) -> None:
        super().__init__(cause)
        self.last = last


def root(iterate: Iterate, scales: Scales, tol: float) -> Iterate:
    """By the built-in Newton, outside any solve and its limits."""
    system = Canonical(iterate, scales, WARM)
    return _root(
        system, finder(system, "newton", Effort.PERSISTENT, {}, Monitor()), WARM, LAST_BARRIER, tol
    )


def _root(system: Canonical, find: Finder, barrier: float, last: float, tol: float) -> Iterate:
    try:
        return system.unpack(follow_barrier(system, find, barrier, last, tol))
    except DivergenceError as error:
        raise FailureError(str(error), system.unpack(error.last)) from None


class Solver:
    def __init__(
        self,
        guess: Guess,
        meshes: list[Mesh],
        constant_sizes: Floats,
        name: str,
        options: dict[str, Any],
        monitor: Monitor,
    ) -> None:
        """`meshes` are the coarse ones to start on."""
        self.guess, self.name, self.options, self.monitor = guess, name, options, monitor
        self.conditions = guess.conditions
        self.first = guess.on(meshes)
        self.nominal = nominal_scales(guess, self.first, constant_sizes)
        if ensure_finite(guess, self.first, self.nominal):
            self.first = guess.on(meshes)
        # The latest iterate, for the error that a limit raises.
        self.latest = self.first

    def scales(self, iterate: Iterate) -> Scales:
        return self.nominal.fitted(iterate)

    def start(self) -> Iterate:
        """A slack-form solution on a coarse mesh, from the guess alone."""
        if self.name == "newton":
            return self._start_by_newton()
        failures, cause = [], None
        for pieces, style in _LADDER:
            start = self.first if pieces == 1 else self._guess_on_split_mesh(pieces)
            try:
                found = self.minimize(start, self.nominal, style)
                return self.minimize(found, self.nominal) if style.least_duration else found
            except FailureError as failure:
                failures.append(failure)
            if cause := runaway(failures[-1].last, self.nominal) if len(failures) > 1 else None:
                break
        if afresh := self._start_without_states():
            return afresh
        if cause:
            raise FailureError(cause, failures[-1].last)
        conflicts = []
        for start, share in self._starts_elsewhere():
            closest, conflict = least_infeasible(start, self.nominal, self.monitor, share)
            if conflict is not None:
                conflicts.append(FailureError(conflict, closest))
                continue
            with contextlib.suppress(FailureError):
                return self.minimize(closest, self.nominal, CAUTIOUS)
            if closest is not start:
                conflicts.clear()
                break
        if conflicts:
            raise conflicts[0]
        with contextlib.suppress(FailureError):
            return self._by_newton_alone(self.first, self.nominal)
        first = failures[0]
        raise FailureError(explained(str(first), first.last, self.nominal), first.last)

    def minimize(self, iterate: Iterate, scales: Scales, style: Style = NEARBY) -> Iterate:
        """A slack-form solution on the iterate's mesh, good enough for Newton to start from."""
        if self.name == "newton":
            return self._by_newton_alone(iterate, scales)
        found, failure = minimized(iterate, scales, style, self.options, self.monitor)
        if all(np.isfinite(path.points).all() for path in found.paths):
            self.latest = found
        if failure is not None:
            self.monitor.check()
            # IPOPT cannot settle on a kink of the model, but it gets close enough to start from.
            kinked = any(len(p.branches) or p.branches.rough for p in self.conditions.model.phases)
            if not (kinked and self.latest is found and is_nearly_feasible(found, scales)):
                raise FailureError(failure, self.latest)
        return found

    def minimize_finer(self, iterate: Iterate, scales: Scales) -> Iterate:
        """From a coarser mesh's solution or, as that may be an artefact, from the guess."""
        with contextlib.suppress(FailureError):
            return self.minimize(iterate, scales)
        with contextlib.suppress(FailureError):
            return self.minimize(iterate, scales, CAUTIOUS)
        return self.minimize(self.guess.on(iterate.meshes), self.nominal, CAUTIOUS)

    def root(
        self,
        iterate: Iterate,
        scales: Scales,
        tol: float,
        barrier: float = WARM,
        *,
        effort: Effort = Effort.PLAIN,
        last_barrier: float = LAST_BARRIER,
    ) -> Iterate:
        """The solution of the weak Hamiltonian system for the iterate's structure and mesh."""
        system = Canonical(iterate, scales, barrier)
        find = finder(system, self.name, effort, self.options, self.monitor)
        self.latest = _root(system, find, barrier, last_barrier, tol)
        return self.latest

    def _start_without_states(self) -> Iterate | None:
        """A guess of the states can be worse than none, as one far below the ground is."""
        if not self.guess.has_states:
            return None
        with contextlib.suppress(FailureError, ProblemError):
            guess, settings = self.guess.without_states(), (self.name, self.options, self.monitor)
            other = Solver(guess, self.first.meshes, self.nominal.constants, *settings)
            found = other.minimize(other._guess_on_split_mesh(2), other.nominal, CAUTIOUS)
            self.guess, self.first, self.nominal = guess, other.first, other.nominal
            self.latest = found
            return found
        return None

    def _starts_elsewhere(self) -> Iterator[tuple[Iterate, float]]:
        """Starts for the search for a feasible point, and the least share of their durations.

        Infeasibility has local minima too: at a symmetric guess, or in too short a phase.
        """
        start, model = self._guess_on_split_mesh(3), self.conditions.model
        yield start, _LEAST_DURATION
        start = shaken(start, self.nominal)
        yield start, _LEAST_DURATION
        if any(max(p.t0_index, p.tf_index) >= model.known_count for p in model.phases):
            yield from ((start, share) for share in _LONGER)

    def _by_newton_alone(self, iterate: Iterate, scales: Scales) -> Iterate:
        has_costates = any(flow.path.nodes[:, flow.h.nx :].any() for flow in iterate.flows)
        if not has_costates:
            try:
                iterate = with_fitted_costates(iterate, scales)
            except SingularError:
                raise FailureError("the model's derivatives are not finite", iterate) from None
        barrier = WARM if has_costates else COLD
        return self.root(iterate, scales, 1e-6, barrier, effort=Effort.PERSISTENT, last_barrier=HOT)

    def _start_by_newton(self) -> Iterate:
        with contextlib.suppress(FailureError):
            return self._by_newton_alone(self.first, self.nominal)
        return self._by_newton_alone(self._guess_on_split_mesh(3), self.nominal)

    def _guess_on_split_mesh(self, pieces: int) -> Iterate:
        """Meshes that many sampled times or the user have made fine already stay as they are."""
        counts = [min(pieces, max(1, _FINE // mesh.point_count)) for mesh in self.first.meshes]
        return self.guess.on([m.split(n) for m, n in zip(self.first.meshes, counts, strict=True)])
