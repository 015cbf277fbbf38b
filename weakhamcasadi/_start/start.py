"""From a guess to a first solution in slack form, or to the reason that there is none.

1. IPOPT minimizes on a coarse mesh, in the sizes that the guess and the model suggest.
2. If that fails, once more with plain sizes, a finer mesh, a perturbed guess and damped steps.
3. Then without the guess of the states, which can be worse than none.
4. Then from a simulation under the guessed controls, on the integrator's own steps.
5. If that fails too, the violation of the constraints is minimized, from several starts. One that
   ends feasible leads on to a minimum. If none does, the problem is called infeasible.
"""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._elements.mesh import Mesh
from .._errors import Ending, ProblemError
from .._numerics.monitor import Monitor
from .._problem.constants import constant_sizes
from .._solvers.minimization import COLD_START, Style
from .._solvers.solver import FailureError, Solver
from .diagnosis import broken_at_an_end, explained, least_infeasible, runaway
from .guess import Guess
from .meshes import coarse_meshes
from .simulation import simulated
from .sizing import ensure_finite, nominal_scales, plain_sizes
from .symmetry import is_degenerate, leaps, perturbed

# Damps the path as well as the constants, and lets the barrier rise again where steps are short.
_DAMPED = Style({"theta_max_fact": 1.0, "max_iter": 300, "mu_strategy": "adaptive"}, 10.0, 1.0)
# A mesh of this many points is split no further.
_FINE = 1000
# Least durations, as multiples of the guess, before a problem is called infeasible. The last two
# are for a time that was guessed in the wrong unit, or left at 1.
_LEAST_DURATION, _LONGER = 0.1, (2.0, 6.0, 1e2, 1e4)
# A phase has closed if it is left with this share of its guessed duration.
COLLAPSED = 1e-6
# Perturbations, as shares of a control's size: to leave a symmetry, and to start somewhere else.
_NUDGE, _SHAKE = 0.05, 0.2
# Each round quarters the elements that leap through an obstacle, down to a 2,000th of the phase.
_OBSTACLE_ROUNDS = 4
# A size that falls below this share costs a start a digit of its feasibility.
_SHRUNK = 0.1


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
            raise FailureError(conflict, self.first, Ending.INFEASIBLE)

    def coarse(self) -> Iterate:
        """A slack-form solution on a coarse mesh, from the guess alone."""
        solver, nominal = self.solver, self.solver.nominal
        if solver.name == "newton":
            # Continuation needs a root all along its way, which a coarse mesh may not have.
            with contextlib.suppress(FailureError):
                return solver.root_without_costates(self.first, nominal)
            return solver.root_without_costates(self._guess_on_split_mesh(3), nominal)
        failures = []
        for attempt in (self._from_the_guess, self._with_plain_sizes):
            try:
                return attempt()
            except FailureError as failure:
                failures.append(failure)
        if found := self._without_states() or self._from_a_simulation():
            return found
        if cause := runaway(failures[-1].last, nominal):
            raise FailureError(cause, failures[-1].last, Ending.UNBOUNDED)
        if found := self._from_a_feasible_point():
            return found
        first = failures[0]
        ending = Ending.UNBOUNDED if runaway(first.last, nominal) else Ending.OTHER
        raise FailureError(explained(str(first), first.last, nominal), first.last, ending)

    def _from_the_guess(self) -> Iterate:
        start, nominal = self.first, self.solver.nominal
        if any(
            is_degenerate(flow) or leaps(flow, sizes).any()
            for flow, sizes in zip(start.flows, nominal.primal, strict=True)
        ):
            start = perturbed(start, nominal, _NUDGE)
        found = self.solver.minimize(start, nominal, COLD_START)
        if _has_collapsed(found, start):
            found = self._reopened(found, start)
        return self._around_obstacles(found, nominal)

    def _reopened(self, collapsed: Iterate, start: Iterate) -> Iterate:
        """A phase may have closed only because its controls were poor, and then they cannot mend.

        So they get a phase that is kept open to settle in, which is then let go.
        """
        solver, nominal = self.solver, self.solver.nominal
        with contextlib.suppress(FailureError):
            kept = solver.minimize(
                start, nominal, COLD_START._replace(least_duration=_LEAST_DURATION)
            )
            if (found := solver.minimize(kept, nominal)).objective < collapsed.objective:
                return found
        return collapsed

    def _with_plain_sizes(self) -> Iterate:
        """Changes all that may have been at fault: the sizes, the mesh, the guess and the steps."""
        guess, solver, nominal = self.guess, self.solver, self.solver.nominal
        sizes = [plain_sizes(guess, k) for k in range(len(nominal.primal))]
        plain = nominal_scales(guess, self.first, nominal.constants, sizes)
        start = perturbed(self._guess_on_split_mesh(2), plain, _SHAKE)
        found = solver.minimize(start, plain, _DAMPED)
        # Against a size of 1, any path of nanometres would pass for feasible.
        sizes = list(map(np.minimum, sizes, nominal.fitted(found).primal))
        settled = nominal_scales(guess, self.first, nominal.constants, sizes)
        try:
            found = solver.minimize(found, settled)
        except FailureError:
            # On the edge of feasibility IPOPT may fail even from a solution, which then stands.
            pairs = zip(sizes, plain.primal, strict=True)
            if any((new < _SHRUNK * old).any() for new, old in pairs):
                raise
        found = self._around_obstacles(found, settled)
        solver.nominal = settled
        return found

    def _without_states(self) -> Iterate | None:
        """For a guess far below the ground, say, where drag is beyond all measure."""
        if not self.guess.has_states:
            return None
        return self._from_another(self.guess.without_states(), self.first.meshes)

    def _from_a_simulation(self) -> Iterate | None:
        return self._simulation and self._from_another(*self._simulation)

    @cached_property
    def _simulation(self) -> tuple[Guess, list[Mesh]] | None:
        return simulated(self.guess, self.solver.nominal.primal, self.solver.monitor)

    def _from_another(self, guess: Guess, meshes: list[Mesh]) -> Iterate | None:
        """With the sizes that this guess suggests, which are kept if it succeeds."""
        solver = self.solver
        # The model need not be finite at the states that are made up.
        with contextlib.suppress(FailureError, ProblemError):
            other = Start(guess, meshes, solver.name, solver.options, solver.monitor)
            found = other._from_the_guess()
            self.guess, self.first, solver.nominal = other.guess, other.first, other.solver.nominal
            solver.latest = found
            return found
        return None

    def _from_a_feasible_point(self) -> Iterate | None:
        """Raises with the constraints that conflict, if no search for such a point ends in one."""
        solver, conflicts = self.solver, []
        for start, share in self._elsewhere():
            closest, conflict = least_infeasible(start, solver.nominal, solver.monitor, share)
            if closest is start:
                continue
            # The search is anchored to its start, so what outgrows its size is held short of
            # feasibility. That is no conflict of the constraints.
            fitted = solver.nominal.fitted(closest).at_least(solver.nominal)
            has_outgrown = fitted.has_outgrown(solver.nominal)
            if conflict is None or has_outgrown:
                with contextlib.suppress(FailureError):
                    scales = fitted if has_outgrown else solver.nominal
                    found = solver.minimize(closest, scales, _DAMPED)
                    solver.nominal = scales
                    return found
            if conflict is None:
                return None
            conflicts.append(FailureError(conflict, closest, Ending.INFEASIBLE))
        if conflicts:
            raise conflicts[0]
        return None

    def _around_obstacles(self, found: Iterate, scales: Scales) -> Iterate:
        """A solution that leaps through an obstacle gets points inside it, and a push aside."""
        for _ in range(_OBSTACLE_ROUNDS):
            marks = list(map(leaps, found.flows, scales.primal))
            if not any(marked.any() for marked in marks):
                break
            meshes = [m.split(1 + 3 * hit) for m, hit in zip(found.meshes, marks, strict=True)]
            start = perturbed(found.on(meshes), scales, _NUDGE)
            found = self.solver.minimize(start, scales, COLD_START)
        return found

    def _elsewhere(self) -> Iterator[tuple[Iterate, float]]:
        """Starts for the search for a feasible point, and the least share of their durations.

        Infeasibility has local minima too: at a symmetric guess, or in too short a phase.
        """
        start, model = self._guess_on_split_mesh(3), self.guess.conditions.model
        yield start, _LEAST_DURATION
        start = perturbed(start, self.solver.nominal, _SHAKE)
        yield start, _LEAST_DURATION
        if self._simulation:
            guess, meshes = self._simulation
            yield guess.on(meshes), _LEAST_DURATION
        if model.has_free_duration:
            yield from ((start, share) for share in _LONGER)

    def _guess_on_split_mesh(self, pieces: int) -> Iterate:
        """Meshes that many sampled times or the user have made fine already stay as they are."""
        counts = [min(pieces, max(1, _FINE // mesh.point_count)) for mesh in self.first.meshes]
        return self.guess.on([m.split(n) for m, n in zip(self.first.meshes, counts, strict=True)])


def _has_collapsed(found: Iterate, start: Iterate) -> bool:
    pairs = zip(found.paths, start.paths, strict=True)
    if any(new.duration < COLLAPSED * old.duration for new, old in pairs):
        return True
    vanished = np.abs(found.constants) < COLLAPSED * start.constants
    return bool(vanished.any() and vanished[found.conditions.model.duration_constants].any())
