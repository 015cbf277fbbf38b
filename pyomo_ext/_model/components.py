"""What single components say: the objective's sense, a row's side, and whose model they are in."""

from types import SimpleNamespace
from typing import Any

from pyomo.core import Objective, minimize

from weakhamcasadi import ProblemError


def objective_of(model: Any) -> tuple[Any, float]:
    """The active objective, or a constant one, and 1 to minimize it or -1 to maximize."""
    for objective in model.component_data_objects(Objective, active=True):
        return objective, 1.0 if objective.sense == minimize else -1.0
    return SimpleNamespace(name="the objective", expr=0.0), 1.0


def sign_of(member: Any) -> int:
    """1 for a row or variable with an upper limit, -1 with only a lower one, 0 with none."""
    return 1 if member.ub is not None else -1 if member.lb is not None else 0


def check_same_model(component: Any, model: Any) -> None:
    if component.model() is not model.model():
        raise ProblemError(
            f"The model uses {component.name} of another model. A rule that names its model "
            "directly still refers to the original after clone(): use the rule's first argument."
        )
