"""Finds each variable's and row's place in time, through Blocks and any layout of indices."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Var
from pyomo.core.base.set import SetDifference
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct

from weakhamcasadi import ProblemError

VARIABLES = (Var, DerivativeVar)
# The key of our grid in a set's discretization info. Kept there, it follows the model's clones.
GRID_KEY = "weak_form"


def has_other_scheme(time: Any) -> bool:
    """Whether one of Pyomo's own transformations has discretized the set."""
    info = time.get_discretization_info()
    return "scheme" in info and GRID_KEY not in info


def factors(component: Any) -> list[Any]:
    """The sets whose product indexes a component. `m.t - [0]` grows with m.t, and counts as it."""
    found = []
    for subset in component.index_set().subsets(expand_all_set_operators=False):
        whole = subset
        while isinstance(whole, SetDifference):
            whole = whole._sets[0]
        found.append(whole if whole.ctype is ContinuousSet else subset)
    return found


def time_sets(component: Any) -> list[Any]:
    """The ContinuousSets that index a component."""
    if not (hasattr(component, "is_indexed") and component.is_indexed()):
        return []
    return [subset for subset in factors(component) if subset.ctype is ContinuousSet]


def position(component: Any, time: Any) -> int | None:
    """Where the time stands in the component's indices, or None if it is not among them."""
    if not any(subset is time for subset in time_sets(component)):
        return None
    place = 0
    for subset in factors(component):
        if subset is time:
            break
        if not isinstance(subset.dimen, int):
            if not len(subset):
                return None
            raise ProblemError(
                f"{component.name} is indexed by {subset.name}, whose members differ in length, "
                f"before {time.name}. Give that Set a dimen."
            )
        place += subset.dimen
    return place


def split(index: Any, place: int) -> tuple[float, tuple[Any, ...]]:
    """The time in an index, and the rest of it."""
    if index.__class__ is not tuple:
        return index, ()
    return index[place], index[:place] + index[place + 1 :]


def joined(time: float, rest: tuple[Any, ...], place: int) -> Any:
    return (*rest[:place], time, *rest[place:]) if rest else time


def as_tuple(index: Any) -> tuple[Any, ...]:
    return () if index is None else index if index.__class__ is tuple else (index,)


def owned(model: Any, ctype: Any = None) -> Iterator[Any]:
    """The components of a model, its Blocks and Disjuncts, without References to others' data."""
    for component in model.component_objects(ctype, descend_into=(Block, Disjunct)):
        if not component.is_reference():
            yield component


class Bookkeeping:
    """A component of ours that no layout shows. Its `state`'s attributes are replaced whole."""

    state: Any


@dataclass(eq=False)
class Family:
    """One scalar variable or row through time. `x[a, t]` for all t is named "x[a]"."""

    name: str
    at: dict[float, Any] = field(default_factory=dict)


class TimeLayout:
    """The families of one ContinuousSet, by name. Rows of deactivated Blocks are left out."""

    def __init__(self, model: Any, time: Any) -> None:
        self.time = time
        self.variables: dict[str, Family] = {}
        self.rows: dict[str, Family] = {}
        # By the id of a variable or row.
        self.place: dict[int, tuple[Family, float]] = {}
        # The active rows that this time does not index.
        self.others: list[Any] = []
        # The Constraints that this time does not index, by name.
        self.timeless: dict[str, Any] = {}
        self._visit(model, "", None, True)

    def family(self, data: Any) -> Family:
        return self.place[id(data)][0]

    def _visit(self, block: Any, prefix: str, now: float | None, active: bool) -> None:
        kinds = (*VARIABLES, Constraint, Block) if active else (*VARIABLES, Block)
        for component in block.component_objects(kinds, descend_into=False):
            if component.is_reference() or isinstance(component, Bookkeeping):
                continue
            place = position(component, self.time) if now is None else None
            stem = prefix + component.local_name
            if component.ctype is Block:
                for index, inner in component.items():
                    when, rest = (now, as_tuple(index)) if place is None else split(index, place)
                    self._visit(inner, _named(stem, rest) + ".", when, active and inner.active)
            elif place is not None or now is not None:
                self._add(component, stem, place, now)
            elif component.ctype is Constraint:
                self.timeless[stem] = component
                self.others += [row for row in component.values() if row.active]

    def _add(self, component: Any, stem: str, place: int | None, now: Any) -> None:
        families = self.rows if component.ctype is Constraint else self.variables
        seen: dict[tuple[Any, ...], Family] = {}
        for index, data in component._data.items():
            when, rest = (now, as_tuple(index)) if place is None else split(index, place)
            family = seen.get(rest)
            if family is None:
                name = _named(stem, rest)
                family = seen[rest] = families.setdefault(name, Family(name))
            family.at[when] = data
            self.place[id(data)] = family, when


def _named(stem: str, index: tuple[Any, ...]) -> str:
    if not index:
        return stem
    # Quotes keep "1" apart from 1, and "a,b" from the pair.
    plain = (
        part if isinstance(part, str) and part.isidentifier() else repr(part) for part in index
    )
    return f"{stem}[{','.join(plain)}]"
