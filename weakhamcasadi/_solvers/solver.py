"""The steps on one mesh, under the user's choice of solver: minimize, and find a root."""

from typing import Any

import numpy as np

from .._conditions.canonical import Canonical
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._errors import Ending
from .._numerics.barrier import LAST_BARRIER, Finder
from .._numerics.factors import SingularError
from .._numerics.monitor import Monitor
from .._numerics.newton import DivergenceError
from .costates import with_fitted_costates
from .minimization import (
    SETTLING,
    WARM_START,
    Style,
    is_nearly_feasible,
    minimized,
)
from .roots import Effort, finder, root_at_barrier

# Points in each element of a slack-form mesh. Junctions inside elements waste a higher order.
COARSE_DEGREE = 3
# The barrier to start from: at a guess, at a solution from another mesh, and at one on this mesh.
GUESS_BARRIER, TRANSFER_BARRIER, SOLUTION_BARRIER = 1e-1, 1e-4, 1e-9


class FailureError(Exception):
    """A step of the solve failed, at the iterate `last`."""

    def __init__(self, cause: str, last: Iterate, ending: Ending = Ending.OTHER) -> None:
        super().__init__(cause)
        self.last, self.ending = last, ending


def root(iterate: Iterate, scales: Scales, tol: float) -> Iterate:
    """By the built-in Newton, outside any solve and its limits."""
    system = Canonical(iterate, scales, TRANSFER_BARRIER)
    return _root(
        system,
        finder(system, "newton", Effort.PERSISTENT, {}, Monitor()),
        TRANSFER_BARRIER,
        LAST_BARRIER,
        tol,
    )


def _root(system: Canonical, find: Finder, barrier: float, last: float, tol: float) -> Iterate:
    try:
        return system.unpack(root_at_barrier(system, find, barrier, last, tol))
    except DivergenceError as error:
        raise FailureError(str(error), system.unpack(error.last)) from None


class Solver:
    def __init__(
        self, first: Iterate, nominal: Scales, name: str, options: dict[str, Any], monitor: Monitor
    ) -> None:
        """`first` is the guess on some mesh, and `nominal` has the sizes that it suggests."""
        self.name, self.options, self.monitor = name, options, monitor
        self.conditions, self.nominal = first.conditions, nominal
        # The latest iterate, for the error that a limit raises.
        self.latest = first

    def scales(self, iterate: Iterate) -> Scales:
        return self.nominal.fitted(iterate)

    def minimize(self, iterate: Iterate, scales: Scales, style: Style = WARM_START) -> Iterate:
        """A slack-form solution on the iterate's mesh, good enough for Newton to start from."""
        if self.name == "newton":
            return self.root_without_costates(iterate, scales)
        found, failure = minimized(iterate, scales, style, self.options, self.monitor)
        if all(np.isfinite(path.points).all() for path in found.paths):
            self.latest = found
        if failure is not None:
            self.monitor.check()
            if not (self.conditions.model.has_kinks and self.latest is found):
                raise FailureError(failure, self.latest)
            # IPOPT circles a minimum that has points on kinks, on and off the dynamics. Any point
            # of that round will do to start from, once it keeps them.
            if not is_nearly_feasible(found, scales):
                found = minimized(found, scales, SETTLING, self.options, self.monitor)[0]
                if not is_nearly_feasible(found, scales):
                    raise FailureError(failure, self.latest)
                self.latest = found
        return found

    def root(
        self,
        iterate: Iterate,
        scales: Scales,
        tol: float,
        barrier: float = TRANSFER_BARRIER,
        *,
        effort: Effort = Effort.PLAIN,
        last_barrier: float = LAST_BARRIER,
    ) -> Iterate:
        """The solution of the weak Hamiltonian system for the iterate's structure and mesh."""
        self.monitor.check_time()
        system = Canonical(iterate, scales, barrier)
        self.monitor.check_time()
        find = finder(system, self.name, effort, self.options, self.monitor)
        self.latest = _root(system, find, barrier, last_barrier, max(tol, 30 * scales.rounding))
        return self.latest

    def root_without_costates(self, iterate: Iterate, scales: Scales) -> Iterate:
        """In slack form, without IPOPT. An iterate that has no costates gets fitted ones."""
        has_costates = any(flow.path.nodes[:, flow.h.nx :].any() for flow in iterate.flows)
        if not has_costates:
            try:
                iterate = with_fitted_costates(iterate, scales)
            except SingularError:
                raise FailureError("the model's derivatives are not finite", iterate) from None
        barrier = TRANSFER_BARRIER if has_costates else GUESS_BARRIER
        return self.root(
            iterate, scales, 1e-6, barrier, effort=Effort.PERSISTENT, last_barrier=SOLUTION_BARRIER
        )
