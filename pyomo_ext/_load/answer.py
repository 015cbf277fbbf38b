"""What a solve knows beyond the model's own values, and the public ways to read it."""

from dataclasses import dataclass, field
from typing import Any

import weakhamcasadi as wh

from .._model.layout import VARIABLES

_ATTRIBUTE = "_weak_hamiltonian_answer"

# By the id of a component's member, that member, so that the id stays its own, and a number.
Numbers = dict[int, tuple[Any, float]]


@dataclass(eq=False)
class Answer:
    message: str
    # Why it is not known to be a minimum, or within the tolerance asked for.
    doubt: str | None = None
    costates: Numbers = field(default_factory=dict)
    multipliers: Numbers = field(default_factory=dict)
    # As the ipopt executable gives them: of rows, and of variables' bounds.
    duals: Numbers = field(default_factory=dict)
    reduced_costs: Numbers = field(default_factory=dict)
    solution: wh.Solution | None = None
    # The multipliers of the program on a fixed mesh, to start the next solve from.
    warm: Any = None

    def __reduce__(self) -> Any:
        """A clone or a pickle of the model has other members, and so no answer."""
        return bool, ()


def keep(model: Any, answer: Answer) -> None:
    setattr(model.model(), _ATTRIBUTE, answer)


def kept(component: Any) -> Answer | None:
    return getattr(component.model(), _ATTRIBUTE, None) or None


def solution(model: Any) -> wh.Solution:
    """The full solution of the last solve to a tolerance: certificate, bracket, arcs and plots.

    model: the Pyomo model. Raises `ValueError` if its last solve has no continuous solution.

    It knows variables by their names without the time, as "x" or "c[A]", and phases by the names of
    their ContinuousSets.
    """
    answer = _required(model)
    if answer.solution is None:
        raise ValueError(f"The last solve has no continuous solution: it was {answer.message}.")
    return answer.solution


def costate(state: Any) -> Any:
    """The derivative of the optimal objective by a state.

    state: a Var, or one member of it, as `m.x[0]`.

    Returns a float for a member, and a dict by index for an indexed Var. Raises `ValueError` if it
    is no state, or our solver has not solved its model.
    """
    if getattr(state, "ctype", None) not in VARIABLES:
        raise ValueError(f"costate takes a Var, not {state!r}.")
    return _read(state, _required(state).costates, "is not a state, so it has no costate")


def multiplier(component: Any) -> Any:
    """The multiplier of a Constraint or of a Var's bounds, per unit time if it holds at all times.

    component: a Constraint or a Var, or one member of it.

    Signs follow H = L + λ·f + μ·g with g <= 0. An equality or a two-sided row counts as its upper
    bound does. Returns a float for a member, and a dict by index for an indexed component. Raises
    `ValueError` if our solver has not solved its model, or gave it no multiplier.
    """
    missing = (
        "has no multiplier. It is inactive, fixed or without bounds, or an equation that was "
        "solved for one of its variables; a dual Suffix gives those of all equations"
    )
    return _read(component, _required(component).multipliers, missing)


def _required(component: Any) -> Answer:
    if not hasattr(component, "model") or not hasattr(component, "is_indexed"):
        raise ValueError(f"Expected a Pyomo model or component, not {component!r}.")
    if (answer := kept(component)) is None:
        raise ValueError('Solve the model with SolverFactory("weak_hamiltonian") first.')
    return answer


def _read(component: Any, numbers: Numbers, missing: str) -> Any:
    members = component.items() if component.is_indexed() else [(None, component)]
    found = {index: numbers[id(member)][1] for index, member in members if id(member) in numbers}
    if not found:
        raise ValueError(f"{component.name} {missing}.")
    return found if component.is_indexed() else found[None]
