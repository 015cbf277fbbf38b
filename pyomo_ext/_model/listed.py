"""Finds rows that a loop over the points has put into a ConstraintList, and makes them families."""

from collections import Counter
from typing import Any

from .layout import Family, TimeLayout
from .tape import variables_in


def listed_families(layout: TimeLayout, times: list[float]) -> list[Family]:
    """Rows of one Constraint that differ only in their time and numbers, one at each of `times`."""
    found: list[Family] = []
    for name, component in layout.timeless.items():
        if len(component._data) < max(len(times), 2):
            continue
        families: dict[Any, Family] = {}
        seen: Counter[Any] = Counter()
        for index, row in component._data.items():
            if (placed := _placed(row, layout)) is not None:
                when, kind = placed
                seen[placed] += 1
                family = families.setdefault((kind, seen[placed]), Family(f"{name}[{index}]"))
                family.at[when] = row
        found += [family for family in families.values() if family.at.keys() >= set(times)]
    return found


def full_layout(model: Any, time: Any) -> TimeLayout:
    """Of a discretized set, with the listed rows among the families. Loops often skip the start."""
    layout = TimeLayout(model, time)
    for family in listed_families(layout, list(time)[1:]):
        layout.rows[family.name] = family
        layout.place |= {id(row): (family, when) for when, row in family.at.items()}
    layout.others = [row for row in layout.others if id(row) not in layout.place]
    return layout


def trim(rows: Any) -> None:
    """Takes from a ConstraintList's index the last numbers, whose rows are gone."""
    numbers, last = rows.index_set(), max(rows._data, default=-1)
    if len(kept := [number for number in numbers if number <= last]) < len(numbers):
        numbers.clear()
        numbers.update(kept)


def _placed(row: Any, layout: TimeLayout) -> tuple[float, Any] | None:
    """The one time that a row speaks of, and all else about it but its operations and numbers."""
    times, uses = set[Any](), set[Any]()
    for key in variables_in(row.expr):
        family, when = layout.place.get(key, (key, None))
        uses.add(family)
        times.add(when)
    times.discard(None)
    if len(times) != 1:
        return None
    lower, _, upper = row.to_bounded_expression()
    return times.pop(), (frozenset(uses), row.equality, lower is None, upper is None)
