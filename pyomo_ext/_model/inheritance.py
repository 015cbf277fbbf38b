"""Carries to new time points what a script did at every one of its own.

What was fixed, bounded, added or deactivated at every point holds at all times. Where the numbers
differ they are samples, read as Pyomo's backward schemes do: each holds on the interval before it.
A state is different, since its values at single times are end conditions or waypoints.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Constraint, ConstraintList, Expression, Objective, Param, value
from pyomo.core.expr import replace_expressions
from pyomo.dae import DerivativeVar

from weakhamcasadi import ProblemError

from .layout import Family, TimeLayout, joined, owned, position, split
from .listed import listed_families
from .matching import undetermined
from .tape import record, variables_in

# Members by their times.
Samples = dict[float, Any]


class Inheritance:
    """Read from a model before `time` is discretized. `notes` says what was open to doubt."""

    def __init__(self, model: Any, time: Any) -> None:
        self.notes: dict[str, None] = {}
        self._model, self._time, self._points = model, time, list(time)
        # Points that were added after the set was built have missed the script's loops.
        self._original = [when for when in time.get_finite_elements() if when in time]
        self._layout = layout = TimeLayout(model, time)
        self._params: list[tuple[Any, int, tuple[Any, ...], Samples]] = []
        self._variables: list[tuple[str, str, Samples]] = []
        self._blocks_off: list[tuple[Any, int, tuple[Any, ...]]] = []
        # Params inside Blocks over time: the Block, where it is, and the Param's name in it.
        self._inner_params: list[tuple[Any, int, tuple[Any, ...], str, Samples]] = []
        self._rows_off: list[str] = []
        self._rows: list[Samples] = []
        self._states, self._rates = self._states_and_rates()
        with LoggingIntercept(None, "pyomo.core"):
            for param in owned(model, Param):
                self._read_param(param)
        for family in layout.variables.values():
            self._read_fixed(family)
            self._read_limits(family)
        for block in owned(model, Block):
            self._read_block(block)
        for family in layout.rows.values():
            if self._everywhere(family.at, lambda row: not row.active):
                self._rows_off.append(family.name)
            elif _is_filled_by_hand(family, time):
                self._read_rows(family)
        for family in listed_families(layout, self._original):
            component = family.at[self._original[0]].parent_component()
            if isinstance(component, ConstraintList):
                self._read_rows(family)
            elif component.index_set() is AnyIndex:
                self._note_left(component.name)
        # These go by ids, which a clone of the model would not keep.
        for name in ("_layout", "_states", "_rates", "_equations"):
            vars(self).pop(name, None)

    def give_params(self, points: Sequence[float]) -> None:
        """Before the rules that use them are called."""
        for param, place, rest, samples in self._params:
            for when, sample in _following(samples, points):
                index = joined(when, rest, place)
                if param.mutable:
                    param[index] = sample
                else:
                    param._data[index] = sample

    def give_the_rest(self, points: Sequence[float]) -> None:
        """After the rules have built their components."""
        for block, place, rest in self._blocks_off:
            for when in points:
                block[joined(when, rest, place)].deactivate()
        for block, place, rest, name, samples in self._inner_params:
            for when, sample in _following(samples, points):
                member = block[joined(when, rest, place)].find_component(name)
                if member is not None and not _was_assigned(member):
                    member.set_value(sample)
        if not (self._variables or self._rows_off or self._rows):
            return
        layout = TimeLayout(self._model, self._time)
        for name, attribute, samples in self._variables:
            members = layout.variables[name].at
            for when, sample in _following(samples, points):
                if when in members:
                    _inherit(members[when], attribute, sample)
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
            for when, (source, row) in _following({t: (t, r) for t, r in rows.items()}, points):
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

    def _states_and_rates(self) -> tuple[set[Family], set[Family]]:
        states, rates, place = set[Family](), set[Family](), self._layout.place
        for rate in owned(self._model, DerivativeVar):
            if rate.get_continuousset_list()[0] is self._time:
                state, order = rate.get_state_var(), len(rate.get_continuousset_list())
                # The first derivative is a state too if there is a second.
                lower = [other() for by, other in state._derivative.items() if len(by) < order]
                pairs = [(states, found) for found in (state, *lower) if found is not None]
                for found, component in (*pairs, (rates, rate)):
                    found.update(place[id(v)][0] for v in component.values() if id(v) in place)
        return states, rates

    def _everywhere(self, members: Samples, holds: Callable[[Any], bool]) -> Samples:
        """The members of which it holds, if those are all, or all that the set was built with."""
        last = members.get(self._points[-1], members.get(self._original[-1]))
        if last is None or not (holds(last) or self._points[-1] != self._original[-1]):
            return {}
        found = {t: members[t] for t in self._points if t in members and holds(members[t])}
        return found if list(found) in (self._points, self._original) else {}

    def _read_param(self, param: Any) -> None:
        if (place := position(param, self._time)) is None:
            return
        series: dict[tuple[Any, ...], Samples] = {}
        for index, member in param._data.items():
            when, rest = split(index, place)
            found = member(exception=False) if param.mutable else member
            if found is not None:
                series.setdefault(rest, {})[when] = found
        for rest, given in series.items():
            born = {t: _by_rule(param, joined(t, rest, place)) for t in self._points}
            known = born | given
            samples = {t: known[t] for t in self._points if known[t] is not None}
            changed = [t for t in samples if samples[t] != born[t]]
            if not changed or changed == self._points[:1]:
                continue
            if changed == self._points[-1:] and born[changed[0]] is not None:
                self._note(
                    f"{param.name} was set only at the last point of {self._time.name}, and has "
                    "its default before that."
                )
            elif samples.keys() >= set(self._original[1:]):
                self._params.append((param, place, rest, samples))
                self._note_samples(param.name, samples)

    def _read_fixed(self, family: Family) -> None:
        members = self._everywhere(family.at, lambda variable: variable.fixed)
        later = [family.at.get(when) for when in self._points[1:]]
        is_nearly = len(later) > 1 and all(v is not None and v.fixed for v in later)
        if is_nearly and not members and family not in self._states:
            self._note(
                f"{_name(family)} is fixed at each point of {self._time.name} but the first, and "
                "is free between them. To mean all times, fix it at the first too."
            )
        if not members or (family in self._states and self._is_differentiated(family)):
            return
        samples = {when: variable.value for when, variable in members.items()}
        is_constant = len(set(samples.values())) == 1
        if (is_constant and len(samples) > 2) or self._is_input(family):
            self._variables.append((family.name, "fixed", samples))
            self._note_samples(_name(family), samples)
        else:
            self._note_left(_name(family), "fixed")

    def _is_differentiated(self, state: Family) -> bool:
        """Whether its rate is used at all. Libraries declare rates that a model may not need."""
        member = state.at[self._original[-1]]
        derivatives = getattr(member.parent_component(), "_derivative", {}).values()
        rates = [rate()[member.index()] for rate in derivatives if rate() is not None]
        if any(
            self._layout.family(r) in self._states or r.fixed or r.bounds != (None, None)
            for r in rates
        ):
            return True
        keys = set(map(id, rates))
        stated = self._model.component_data_objects((Constraint, Objective), active=True)
        return not keys or any(_mentions(row.expr, keys) for row in stated)

    def _is_input(self, family: Family) -> bool:
        """Whether the equations leave it open, at one time and with the states given."""
        if family in self._rates:
            return False
        layout, when = self._layout, self._original[-1]
        inputs = {name for name, attribute, _ in self._variables if attribute == "fixed"}
        unknown = {
            id(other.at[when])
            for other in layout.variables.values()
            if when in other.at and other.name not in inputs
            if other is family or other not in self._states
        }
        rows_there = [[key for key in row if key in unknown] for row in self._equations]
        return id(family.at[when]) in undetermined(rows_there, unknown)

    @cached_property
    def _equations(self) -> list[list[int]]:
        """The variables of each equation at the last point."""
        rows = (family.at.get(self._original[-1]) for family in self._layout.rows.values())
        rows = (row for row in rows if row is not None and row.active and row.equality)
        return [list(variables_in(row.expr)) for row in rows]

    def _read_limits(self, family: Family) -> None:
        for attribute in ("_lb", "_ub", "_domain"):
            members = self._everywhere(family.at, lambda v: _was_set(v, attribute))  # noqa: B023
            samples = {when: getattr(variable, attribute) for when, variable in members.items()}
            if not samples:
                continue
            compared = {when: _comparable(sample) for when, sample in samples.items()}
            if family not in self._states or len(set(compared.values())) == 1:
                self._variables.append((family.name, attribute, samples))
                self._note_samples(_name(family), compared)
            else:
                self._note_left(_name(family), "bounded")

    def _read_block(self, block: Any) -> None:
        if (place := position(block, self._time)) is None:
            return
        series: dict[tuple[Any, ...], Samples] = {}
        for index, member in block.items():
            when, rest = split(index, place)
            series.setdefault(rest, {})[when] = member
        for rest, members in series.items():
            if self._everywhere(members, lambda member: not member.active):
                self._blocks_off.append((block, place, rest))
            last = members.get(self._original[-1])
            params = last.component_data_objects(Param) if last is not None else ()
            for param in filter(_was_assigned, params):
                name = param.getname(fully_qualified=True, relative_to=last)
                namesakes = {when: member.find_component(name) for when, member in members.items()}
                if assigned := self._everywhere(namesakes, _was_assigned):
                    samples = {when: member.value for when, member in assigned.items()}
                    self._inner_params.append((block, place, rest, name, samples))
                    self._note_samples(f"{name} of {block.name}", samples)
        if block._rule is None and any(len(member.component_map()) for member in block.values()):
            self._note_left(block.name, "filled in")

    def _read_rows(self, family: Family) -> None:
        if not (rows := self._everywhere(family.at, lambda row: row.active)):
            return None
        last = rows[max(rows)]
        name, place = last.parent_component().name, self._layout.place
        used = {place[key][0] for key in variables_in(last.expr) if key in place}
        on_states, is_listed = (
            used <= self._states,
            isinstance(last.parent_component(), ConstraintList),
        )
        if on_states and last.equality and is_listed:
            return None
        try:
            forms = {when: _form(row) for when, row in rows.items()}
        except ProblemError:
            return self._note_left(name)
        varies = len(set(forms.values())) > 1
        # Two equations in a list may as well be a condition at each end.
        at_ends = len(rows) == 2 and is_listed and last.equality and len(used) == 1
        if at_ends and not _has_objective(self._model):
            at_ends = not self._is_input(next(iter(used)))
        if at_ends or (varies and (on_states or len(rows) == 2)):
            return self._note_left(name)
        self._rows.append(rows)
        return self._note_samples(name, forms)

    def _note(self, note: str) -> None:
        self.notes[note] = None

    def _note_samples(self, name: str, samples: Samples) -> None:
        first = next(iter(samples.values()))
        if any(sample != first for sample in samples.values()):
            self._note(
                f"{name} is read as samples: each holds from the point of {self._time.name} before "
                "it to its own. To interpolate otherwise, use a rule."
            )

    def _note_left(self, name: str, how: str = "stated") -> None:
        self._note(
            f"{name} was {how} at each of the points of {self._time.name}, and is taken to hold at "
            "those only. To mean all times, say it in a rule."
        )


def _following(samples: Samples, points: Sequence[float]) -> Iterator[tuple[float, Any]]:
    """Each point that has no sample, with the next sample in time."""
    times = sorted(samples)
    for when in points:
        if when not in samples:
            yield when, samples[times[min(bisect_left(times, when), len(times) - 1)]]


def _inherit(variable: Any, attribute: str, sample: Any) -> None:
    """What the rule of its Block has said of a new variable comes first."""
    if attribute != "fixed":
        if not _was_set(variable, attribute):
            setattr(variable, attribute, sample)
    elif not variable.fixed:
        variable.fix(sample, skip_validation=True)


def _by_rule(param: Any, index: Any) -> Any:
    """What a Param's rule or default gives, or None."""
    data, param._data = param._data, {}
    try:
        return value(param[index], exception=False)
    except Exception:  # a rule may fail in any way where the script has data instead
        return None
    finally:
        param._data = data


def _was_assigned(member: Any) -> bool:
    """Whether this is a mutable Param with another value than it was declared with."""
    if getattr(member, "ctype", None) is not Param or not member.parent_component().mutable:
        return False
    param = member.parent_component()
    if (found := member(exception=False)) is None:
        return False
    try:
        born = (
            param.default()
            if param._rule is None
            else param._rule(param.parent_block(), member.index())
        )
    except LookupError:
        return True
    return bool(found != (born if born is param.NoValue or callable(born) else value(born)))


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
    return (
        id(limit)
        if hasattr(limit, "isfinite")
        else limit
        if limit is None
        else value(limit, exception=False)
    )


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
    return any(_mentions(objective.expr, None) for objective in objectives)


def _mentions(expression: Any, keys: set[int] | None) -> bool:
    """Whether it holds one of these variables, or any, inside its Integrals too."""
    found = variables_in(expression, into_integrals=True)
    return bool(found) if keys is None else not keys.isdisjoint(found)


def _name(family: Family) -> str:
    """The same for all members of a component, so that a note is given once."""
    return family.name.rpartition("[")[0] if family.name.endswith("]") else family.name
