"""The weak Hamiltonian system itself, for teaching and for other solvers."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from ._arrays import Floats, Indices
from ._conditions.canonical import Canonical
from ._conditions.iterate import Iterate
from ._conditions.scales import Scales
from ._driver.outcome import Outcome
from ._elements.assembly import Symbolic
from ._errors import ProblemError
from ._problem.expressions import names, numbers
from ._problem.snapshot import Snapshot
from ._solution import Solution
from ._solvers.costates import with_fitted_costates
from ._solvers.solver import GUESS_BARRIER

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PhaseUnknowns(NamedTuple):
    """Where one phase's unknowns lie in z. Arrays have a row for each node or Gauss point."""

    states: Indices
    costates: Indices
    point_states: Indices
    point_costates: Indices
    controls: Indices


class System:
    """residual(z) = 0, in the model's own units. Made by `Problem.system`.

    A maximized objective is negated here, and its costates with it.

    residual, jacobian: CasADi Functions of z.
    start: the guess as z, with least-squares costates.
    phases: by name, each one's places in z: `states` and `costates` with a row for each node, and
        `point_states`, `point_costates` and `controls` with a row for each Gauss point.
    constants: the place in z of each optimized constant and free time, by name.
    """

    def __init__(self, guess: Iterate, scales: Scales, snapshot: Snapshot, barrier: float) -> None:
        self._scales, self._snapshot = scales, snapshot
        self._canonical = canonical = Canonical(
            with_fitted_costates(guess, scales), scales, GUESS_BARRIER
        )
        canonical.set_barrier(barrier, scaled=False)
        form, z = canonical.form, ca.MX.sym("z", canonical.form.size)
        symbolic = Symbolic(form.assembly, z, form.data)
        self.residual = ca.Function("residual", [z], [symbolic.value()], ["z"], ["residual"])
        self.jacobian = ca.Function(
            "jacobian_of_residual", [z], [symbolic.jacobian()], ["z"], ["matrix"]
        )
        self.start: Floats = canonical.start.copy()
        self.phases: dict[str, PhaseUnknowns] = {}
        for part, flow in zip(form.parts, guess.flows, strict=True):
            nx, places = flow.h.nx, np.arange(form.size)
            at_points = np.hsplit(part.at_points(places), [nx, 2 * nx, 2 * nx + flow.h.nu])[:3]
            self.phases[flow.h.phase.name] = PhaseUnknowns(
                *np.hsplit(part.at_nodes(places), 2), *at_points
            )
        model = guess.conditions.model
        unknown = names(model.constants)[model.known_count :]
        self.constants: dict[str, int] = {
            name: form.statics.start + k for k, name in enumerate(unknown)
        }

    def solution(self, z: Any) -> Solution:
        """These unknowns, to read and plot. The status is "discrete" if they are a root.

        z: a number for each unknown. Another count raises `ProblemError`.
        """
        given, form, sizes = numbers(z, "z").ravel(), self._canonical.form, self._canonical.sizes
        if given.size != form.size:
            raise ProblemError(
                f"z has {given.size} entries, but the system has {form.size} unknowns."
            )
        with np.errstate(all="ignore"):
            row_sizes = abs(form.jacobian(given)) @ np.maximum(sizes, np.abs(given))
            solved = (np.abs(form.residual(given)) <= 1e-9 * row_sizes).all()
            solved &= (given >= -1e-9 * sizes)[self._canonical.positive].all()
            iterate = self._canonical.unpack(given)
            outcome = Outcome(
                iterate, self._scales.fitted(iterate), "discrete", "a root of the system"
            )
        if not solved:
            outcome = replace(outcome, status="unconverged", message="not a root of the system")
        return Solution(outcome, self._snapshot)


def jacobian_picture(system: System) -> "Figure":
    from ._results.pattern import block_pattern

    return block_pattern(system._canonical.form)  # noqa: SLF001
