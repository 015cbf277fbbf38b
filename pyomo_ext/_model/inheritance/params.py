"""Params that were assigned at every point, and Blocks that were deactivated at every one."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import Block, Param, value

from ..layout import joined, owned, position, split
from .survey import Samples, Survey, following


class InheritedParams:
    def __init__(self, survey: Survey) -> None:
        self._params: list[tuple[Any, int, tuple[Any, ...], Samples]] = []
        with LoggingIntercept(None, "pyomo.core"):
            for param in owned(survey.model, Param):
                self._read_param(survey, param)

    def give(self, points: Sequence[float]) -> None:
        for param, place, rest, samples in self._params:
            for when, sample in following(samples, points):
                index = joined(when, rest, place)
                if param.mutable:
                    param[index] = sample
                else:
                    param._data[index] = sample

    def _read_param(self, survey: Survey, param: Any) -> None:
        if (place := position(param, survey.time)) is None:
            return
        series: dict[tuple[Any, ...], Samples] = {}
        for index, member in param._data.items():
            when, rest = split(index, place)
            found = member(exception=False) if param.mutable else member
            if found is not None:
                series.setdefault(rest, {})[when] = found
        for rest, given in series.items():
            born = {t: _by_rule(param, joined(t, rest, place)) for t in survey.points}
            known = born | given
            samples = {t: known[t] for t in survey.points if known[t] is not None}
            changed = [t for t in samples if samples[t] != born[t]]
            if not changed or changed == survey.points[:1]:
                continue
            if changed == survey.points[-1:] and born[changed[0]] is not None:
                survey.note(
                    f"{param.name} was set only at the last point of {survey.time.name}, and has "
                    "its default before that."
                )
            elif samples.keys() >= set(survey.original[1:]):
                self._params.append((param, place, rest, samples))
                survey.note_samples(param.name, samples)


class InheritedBlocks:
    def __init__(self, survey: Survey) -> None:
        self._blocks_off: list[tuple[Any, int, tuple[Any, ...]]] = []
        # Params inside Blocks over time: the Block, where it is, and the Param's name in it.
        self._inner_params: list[tuple[Any, int, tuple[Any, ...], str, Samples]] = []
        for block in owned(survey.model, Block):
            self._read_block(survey, block)

    def give(self, points: Sequence[float]) -> None:
        for block, place, rest in self._blocks_off:
            for when in points:
                block[joined(when, rest, place)].deactivate()
        for block, place, rest, name, samples in self._inner_params:
            for when, sample in following(samples, points):
                member = block[joined(when, rest, place)].find_component(name)
                if member is not None and not _was_assigned(member):
                    member.set_value(sample)

    def _read_block(self, survey: Survey, block: Any) -> None:
        if (place := position(block, survey.time)) is None:
            return
        series: dict[tuple[Any, ...], Samples] = {}
        for index, member in block.items():
            when, rest = split(index, place)
            series.setdefault(rest, {})[when] = member
        for rest, members in series.items():
            if survey.everywhere(members, lambda member: not member.active):
                self._blocks_off.append((block, place, rest))
            last = members.get(survey.original[-1])
            params = last.component_data_objects(Param) if last is not None else ()
            for param in filter(_was_assigned, params):
                name = param.getname(fully_qualified=True, relative_to=last)
                namesakes = {when: member.find_component(name) for when, member in members.items()}
                if assigned := survey.everywhere(namesakes, _was_assigned):
                    samples = {when: member.value for when, member in assigned.items()}
                    self._inner_params.append((block, place, rest, name, samples))
                    survey.note_samples(f"{name} of {block.name}", samples)
        if block._rule is None and any(len(member.component_map()) for member in block.values()):
            survey.note_left(block.name, "filled in")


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
