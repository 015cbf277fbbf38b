"""Variables that were fixed, bounded or given a domain at every point."""

from collections.abc import Sequence
from typing import Any

from pyomo.core import Constraint, Objective, value

from ..layout import Family, TimeLayout
from ..tape import variables_in
from .survey import Samples, Survey, following, mentions, samples_note


class InheritedVariables:
    def __init__(self, survey: Survey) -> None:
        # A family's name, the attribute of its members, and that attribute's values.
        self._variables: list[tuple[str, str, Samples]] = []
        self._points, self._notes = survey.points, survey.notes
        for family in survey.layout.variables.values():
            self._read_fixed(survey, family)
            self._read_limits(survey, family)

    def __bool__(self) -> bool:
        return bool(self._variables)

    def give(self, layout: TimeLayout, points: Sequence[float]) -> None:
        interpolated = _set_between(layout, self._points)
        for name, attribute, samples in self._variables:
            family = layout.variables[name]
            for when, sample in following(samples, points):
                if attribute == "fixed" and id(family.at.get(when)) in interpolated:
                    self._notes.pop(samples_note(_name(family), layout.time), None)
                elif when in family.at:
                    _inherit(family.at[when], attribute, sample)

    def _read_fixed(self, survey: Survey, family: Family) -> None:
        members = survey.everywhere(family.at, lambda variable: variable.fixed)
        later = [family.at.get(when) for when in survey.points[1:]]
        is_nearly = len(later) > 1 and all(v is not None and v.fixed for v in later)
        if is_nearly and not members and family not in survey.states:
            survey.note(
                f"{_name(family)} is fixed at each point of {survey.time.name} but the first, and "
                "is free between them. To mean all times, fix it at the first too."
            )
        if not members or (family in survey.states and _is_differentiated(survey, family)):
            return
        samples = {when: variable.value for when, variable in members.items()}
        is_constant = len(set(samples.values())) == 1
        if (is_constant and len(samples) > 2) or survey.is_input(family):
            self._variables.append((family.name, "fixed", samples))
            survey.fixed.add(family.name)
            survey.note_samples(_name(family), samples)
        else:
            survey.note_left(_name(family), "fixed")

    def _read_limits(self, survey: Survey, family: Family) -> None:
        for attribute in ("_lb", "_ub", "_domain"):
            members = survey.everywhere(family.at, lambda v: _was_set(v, attribute))  # noqa: B023
            samples = {when: getattr(variable, attribute) for when, variable in members.items()}
            if not samples:
                continue
            compared = {when: _comparable(sample) for when, sample in samples.items()}
            if family not in survey.states or len(set(compared.values())) == 1:
                self._variables.append((family.name, attribute, samples))
                survey.note_samples(_name(family), compared)
            else:
                survey.note_left(_name(family), "bounded")


def _is_differentiated(survey: Survey, state: Family) -> bool:
    """Whether its rate is used at all. Libraries declare rates that a model may not need."""
    member = state.at[survey.original[-1]]
    derivatives = getattr(member.parent_component(), "_derivative", {}).values()
    rates = [rate()[member.index()] for rate in derivatives if rate() is not None]
    if any(
        survey.layout.family(r) in survey.states or r.fixed or r.bounds != (None, None)
        for r in rates
    ):
        return True
    keys = set(map(id, rates))
    stated = survey.model.component_data_objects((Constraint, Objective), active=True)
    return not keys or any(mentions(row.expr, keys) for row in stated)


def _set_between(layout: TimeLayout, points: list[float]) -> set[int]:
    """The variables that an equation of the script's own interpolates between its points."""
    found = set()
    for family in layout.rows.values():
        for when, row in family.at.items() if family.at.keys().isdisjoint(points) else ():
            there = [k for k in variables_in(row.expr) if layout.place.get(k, (0, None))[1] == when]
            if row.active and row.equality and len(there) == 1:
                found.add(there[0])
    return found


def _inherit(variable: Any, attribute: str, sample: Any) -> None:
    """What the rule of its Block has said of a new variable comes first."""
    if attribute != "fixed":
        if not _was_set(variable, attribute):
            setattr(variable, attribute, sample)
    elif not variable.fixed:
        variable.fix(sample, skip_validation=True)


def _was_set(variable: Any, attribute: str) -> bool:
    """Whether a bound or the domain is another than the Var's rule gives."""
    component, stated = variable.parent_component(), getattr(variable, attribute)
    where = component.parent_block(), variable.index()
    if attribute == "_domain":
        born = component._rule_domain
        return bool(born.constant()) and stated is not born(*where, component)
    if component._rule_bounds is None:
        return stated is not None
    return bool(
        _comparable(stated) != _comparable(component._rule_bounds(*where)[attribute == "_ub"])
    )


def _comparable(limit: Any) -> Any:
    if hasattr(limit, "isfinite"):  # a domain
        return id(limit)
    return None if limit is None else value(limit, exception=False)


def _name(family: Family) -> str:
    """The same for all members of a component, so that a note is given once."""
    return family.name.rpartition("[")[0] if family.name.endswith("]") else family.name
