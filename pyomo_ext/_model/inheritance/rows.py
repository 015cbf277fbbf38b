"""Rows that were added or deactivated at every point."""

from collections.abc import Sequence
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import ConstraintList, Expression, Objective, Param
from pyomo.core.expr import replace_expressions

from weakhamcasadi import ProblemError

from ..layout import Family, TimeLayout, joined, owned, position, split
from ..listed import listed_families
from ..tape import record, variables_in
from .survey import Samples, Survey, following, mentions


class InheritedRows:
    def __init__(self, survey: Survey) -> None:
        self._model, self._time = survey.model, survey.time
        self._rows_off: list[str] = []
        self._rows: list[Samples] = []
        for family in survey.layout.rows.values():
            if survey.everywhere(family.at, lambda row: not row.active):
                self._rows_off.append(family.name)
            elif _is_filled_by_hand(family, survey.time):
                self._read_rows(survey, family)
        for family in listed_families(survey.layout, survey.original):
            component = family.at[survey.original[0]].parent_component()
            if isinstance(component, ConstraintList):
                self._read_rows(survey, family)
            elif component.index_set() is AnyIndex:
                survey.note_left(component.name)

    def __bool__(self) -> bool:
        return bool(self._rows_off or self._rows)

    def give(self, layout: TimeLayout, points: Sequence[float]) -> None:
        for name in self._rows_off:
            for when in layout.rows[name].at.keys() & points:
                layout.rows[name].at[when].deactivate()
        if self._rows:
            self._add_rows(layout, points)

    def _add_rows(self, layout: TimeLayout, points: Sequence[float]) -> None:
        data = [
            (component, place)
            for component in owned(self._model, (Param, Expression))
            if (place := position(component, self._time)) is not None
            if component.ctype is Expression or component.mutable
        ]
        by_time: dict[float, list[tuple[int, Any, int, tuple[Any, ...]]]] = {}
        for component, place in data:
            for index, member in component._data.items():
                when, rest = split(index, place)
                by_time.setdefault(when, []).append((id(member), component, place, rest))
        for rows in self._rows:
            for when, (source, row) in following({t: (t, r) for t, r in rows.items()}, points):
                moved = {
                    key: component[joined(when, rest, place)]
                    for key, component, place, rest in by_time.get(source, ())
                }
                for key in variables_in(row.expr).keys() & layout.place.keys():
                    family, there = layout.place[key]
                    if there == source:
                        moved[key] = family.at[when]
                relation, component = replace_expressions(row.expr, moved), row.parent_component()
                if isinstance(component, ConstraintList):
                    component.add(relation)
                else:
                    place = position(component, self._time) or 0
                    component[joined(when, split(row.index(), place)[1], place)] = relation

    def _read_rows(self, survey: Survey, family: Family) -> None:
        if not (rows := survey.everywhere(family.at, lambda row: row.active)):
            return None
        last = rows[max(rows)]
        name, place = last.parent_component().name, survey.layout.place
        used = {place[key][0] for key in variables_in(last.expr) if key in place}
        on_states, is_listed = (
            used <= survey.states,
            isinstance(last.parent_component(), ConstraintList),
        )
        if on_states and last.equality and is_listed:
            return None
        try:
            forms = {when: _form(row) for when, row in rows.items()}
        except ProblemError:
            return survey.note_left(name)
        varies = len(set(forms.values())) > 1
        # Two equations in a list may as well be a condition at each end.
        at_ends = len(rows) == 2 and is_listed and last.equality and len(used) == 1
        if at_ends and not _has_objective(survey.model):
            at_ends = not survey.is_input(next(iter(used)))
        if at_ends or (varies and (on_states or len(rows) == 2)):
            return survey.note_left(name)
        self._rows.append(rows)
        return survey.note_samples(name, forms)


def _form(row: Any) -> Any:
    """Equal for rows that differ only in the time of their variables and mutable Params."""
    tape = record(row.expr, lambda _: True, data_as_leaves=True)
    return tape.operations, tuple(tape.numbers)


def _is_filled_by_hand(family: Family, time: Any) -> bool:
    component = next(iter(family.at.values())).parent_component()
    rule = component._rule
    return position(component, time) is not None and (rule is None or rule.contains_indices())


def _has_objective(model: Any) -> bool:
    objectives = model.component_data_objects(Objective, active=True)
    return any(mentions(objective.expr, None) for objective in objectives)
