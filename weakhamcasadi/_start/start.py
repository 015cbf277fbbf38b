"""From a guess to a first solution in slack form, or to the reason that there is none."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._elements.mesh import Mesh
from .._errors import ProblemError
from .._numerics.monitor import Monitor
from .._problem.constants import constant_sizes
from .._solvers.minimization import COLD_START, Style
from .._solvers.solver import FailureError, Solver
from .diagnosis import broken_at_an_end, explained, least_infeasible, runaway
from .guess import Guess
from .meshes import coarse_meshes
from .sizing import ensure_finite, nominal_scales
from .symmetry import is_degenerate, leaps, perturbed
from .x import X

_DAMPED = Style({"theta_max_fact": 1.0, "max_iter": 300, "mu_strategy": "adaptive"}, 10.0, 1.0)
_LEAST_DURATIONS = Style(COLD_START.options | {"max_iter": 300}, 5.0, least_duration=0.9)
_UNDAMPED = Style({"max_iter": 500})
# Pieces of each coarse element, and a style. A mesh too coarse for the dynamics can make a
# feasible problem infeasible.
_LADDER = ((1, COLD_START), (2, _DAMPED), (3, _LEAST_DURATIONS), (4, _UNDAMPED), (8, COLD_START))
_FINE = 1000
# Least durations, as multiples of the guess, before a problem is called infeasible.
_LEAST_DURATION, _LONGER = 0.1, (2.0, 6.0)
# Of a control's size. States, whose guess is usually better, are perturbed by its square.
_SHAKE = 0.2


class Start:
    """The guess of one solve, and the ways from it to a solution in slack form.

    `first` is the guess on `meshes`, or on coarse meshes chosen here. `solver` takes all later
    steps; its nominal sizes are those with which the start succeeded. Each method raises
    `FailureError` with the reason, in the user's names, if it finds nothing.
    """

    def __init__(
        self,
        guess: Guess,
        meshes: list[Mesh] | None,
        name: str,
        options: dict[str, Any],
        monitor: Monitor,
    ) -> None:
        self.guess, model = guess, guess.conditions.model
        meshes = meshes or coarse_meshes(guess)
        self.first = guess.on(meshes)
        sizes = constant_sizes(model, guess.constants)
        nominal = nominal_scales(guess, self.first, sizes)
        if ensure_finite(guess, self.first, nominal):
            self.first = guess.on(meshes)
        self.solver = Solver(self.first, nominal, name, options, monitor)

    def check_ends(self) -> None:
        """Raises if the end conditions break a state constraint, whatever the dynamics."""
        if conflict := broken_at_an_end(self.first, self.solver.nominal):
            raise FailureError(conflict, self.first)

    def coarse(self) -> Iterate:
        """A slack-form solution on a coarse mesh, from the guess alone."""
        solver, nominal = self.solver, self.solver.nominal
        if solver.name == "newton":
            with contextlib.suppress(FailureError):
                return solver.root_without_costates(self.first, nominal)
            return solver.root_without_costates(self._guess_on_split_mesh(3), nominal)
        failures, cause = [], None
        ladder = X("ladder", "a D2pn").split()
        for rung in ladder:
            style, scales, start = COLD_START._replace(options=COLD_START.options | X("o", {})), nominal, self.first
            if rung == "a":
                if X("always") or any(is_degenerate(f) or leaps(f, s).any() for f, s in zip(start.flows, nominal.primal)):
                    start = perturbed(start, nominal, X("nudge", 0.05))
            else:
                if "p" in rung: scales = nominal_scales(self.guess, self.first, nominal.constants, plain=True)
                start = self._guess_on_split_mesh(int(rung[1]))
                if "n" in rung: start = perturbed(start, scales, 0.2)
                style = {"D": _DAMPED, "L": _LEAST_DURATIONS, "U": _UNDAMPED, "C": COLD_START}[rung[0]]
            try:
                found = solver.minimize(start, scales, style)
                solver.nominal = scales
                return self._around_obstacles(solver.minimize(found, scales) if style.least_duration else found)
            except FailureError as failure:
                failures.append(failure)
            if cause := runaway(failures[-1].last, nominal) if len(failures) > 1 else None:
                break
        if X("only"): raise failures[0]
        if afresh := self._without_states():
            return afresh
        if cause:
            raise FailureError(cause, failures[-1].last)
        conflicts = []
        for start, share in self._elsewhere():
            closest, conflict = least_infeasible(start, nominal, solver.monitor, share)
            if conflict is not None:
                conflicts.append(FailureError(conflict, closest))
                continue
            with contextlib.suppress(FailureError):
                return solver.minimize(closest, nominal, _DAMPED)
            if closest is not start:
                conflicts.clear()
                break
        if conflicts:
            raise conflicts[0]
        with contextlib.suppress(FailureError):
            return solver.root_without_costates(self.first, nominal)
        first = failures[0]
        raise FailureError(explained(str(first), first.last, nominal), first.last)

    def finer(self, iterate: Iterate, scales: Scales) -> Iterate:
        """On the iterate's mesh: from it or, as it may be an artefact of a coarser one, afresh."""
        with contextlib.suppress(FailureError):
            return self.solver.minimize(iterate, scales)
        with contextlib.suppress(FailureError):
            return self.solver.minimize(iterate, scales, _DAMPED)
        return self.solver.minimize(self.guess.on(iterate.meshes), self.solver.nominal, _DAMPED)

    def _around_obstacles(self, found: Iterate) -> Iterate:
        """A solution that leaps through an obstacle gets points inside it, and a push aside."""
        nominal = self.solver.nominal
        for _ in range(4):
            marks = [leaps(f, sizes) for f, sizes in zip(found.flows, nominal.primal, strict=True)]
            if not any(marked.any() for marked in marks):
                break
            meshes = [m.split(1 + 3 * marked) for m, marked in zip(found.meshes, marks, strict=True)]
            found = self.solver.minimize(perturbed(found.on(meshes), nominal, X("nudge", 0.05)), nominal, COLD_START)
        return found

    def _without_states(self) -> Iterate | None:
        """A guess of the states can be worse than none, as one far below the ground is."""
        if not self.guess.has_states:
            return None
        solver = self.solver
        with contextlib.suppress(FailureError, ProblemError):
            settings = solver.name, solver.options, solver.monitor
            other = Start(self.guess.without_states(), self.first.meshes, *settings)
            nominal = other.solver.nominal
            found = solver.minimize(other._guess_on_split_mesh(2), nominal, _DAMPED)
            self.guess, self.first, solver.nominal = other.guess, other.first, nominal
            return found
        return None

    def _elsewhere(self) -> Iterator[tuple[Iterate, float]]:
        """Starts for the search for a feasible point, and the least share of their durations.

        Infeasibility has local minima too: at a symmetric guess, or in too short a phase.
        """
        start, model = self._guess_on_split_mesh(3), self.guess.conditions.model
        yield start, _LEAST_DURATION
        start = perturbed(start, self.solver.nominal, 0.2)
        yield start, _LEAST_DURATION
        if any(max(p.t0_index, p.tf_index) >= model.known_count for p in model.phases):
            yield from ((start, share) for share in _LONGER)

    def _guess_on_split_mesh(self, pieces: int) -> Iterate:
        """Meshes that many sampled times or the user have made fine already stay as they are."""
        counts = [min(pieces, max(1, _FINE // mesh.point_count)) for mesh in self.first.meshes]
        return self.guess.on([m.split(n) for m, n in zip(self.first.meshes, counts, strict=True)])
