"""The loop that solves, estimates and refines, for whatever has no certificate to steer by.

Initial and boundary value problems use it, and so do Pyomo models that have no continuous form.
An optimal control problem has a loop of its own, in which refining is one move of several.
"""

from typing import Protocol, TypeVar

Plan = TypeVar("Plan")
Found = TypeVar("Found")


class Refinement(Protocol[Plan, Found]):
    """A plan is what one pass is solved on: a mesh, or the local tolerance that makes one."""

    def solve(self, plan: Plan, coarser: Found | None) -> Found:
        """`coarser` is what the pass before has found, to start from."""

    def error(self, found: Found) -> float:
        """On the scale of the tolerance. Infinite if nothing is known of it yet."""

    def refine(self, found: Found, error: float) -> Plan | None:
        """The next plan, or None at a limit or where refining no longer helps."""


def refine_to_tolerance(
    method: Refinement[Plan, Found], plan: Plan, tol: float, most_passes: int | None = None
) -> tuple[Found, float]:
    """What the last pass has found, and its error. That is above `tol` if a limit was met."""
    found, passes = method.solve(plan, None), 1
    while True:
        error = method.error(found)
        if error <= tol or passes == most_passes or (finer := method.refine(found, error)) is None:
            return found, error
        found, passes = method.solve(finer, found), passes + 1
