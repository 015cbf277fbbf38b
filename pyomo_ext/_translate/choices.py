"""A Binary or a bounded Integer that is indexed by time, as a choice."""

import math
from typing import Any

import casadi as ca
from pyomo.core import Suffix

import weakhamcasadi as wh

from .._model.layout import Family

# As many as a phase can choose among.
_MOST_VALUES = 256


def is_discrete(family: Family) -> bool:
    return any(not (member.fixed or member.is_continuous()) for member in family.at.values())


def choose(model: Any, phase: wh.Phase, control: ca.SX, family: Family) -> None:
    """Its limits come from the model's Suffixes `max_switches` and `dwell`, if it has them."""
    members = [member for member in family.at.values() if not member.fixed]
    if not all(member.is_integer() and None not in member.bounds for member in members):
        raise wh.ProblemError(
            f"{family.name} is discrete, so it must be Binary, or an Integer with two bounds, at "
            "all times."
        )
    lower, upper = min(member.lb for member in members), max(member.ub for member in members)
    values = range(math.ceil(lower), math.floor(upper) + 1)
    if not 2 <= len(values) <= _MOST_VALUES:
        raise wh.ProblemError(
            f"{family.name} has {len(values)} values, and a choice needs 2 to {_MOST_VALUES}. Fix "
            "it, or relax its domain."
        )
    limits = {}
    for name in ("max_switches", "dwell"):
        if isinstance(suffix := model.component(name), Suffix):
            limits[name] = suffix.get(members[0].parent_component(), suffix.get(members[0]))
    phase.choose(control, list(values), **limits)
