"""Takes back changes to a model, in place, so that the user's references stay good."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Suffix
from pyomo.dae import ContinuousSet, Integral

from .layout import VARIABLES


class Snapshot:
    """What discretizing and solving can change: points, components, their data and values."""

    def __init__(self, model: Any) -> None:
        self._blocks = [
            (block, [(own.local_name, own, own.ctype) for own in block.component_map().values()])
            for block in model.block_data_objects()
        ]
        self._sets, self._data, self._values, self._rows = [], [], [], []
        self._integrals, self._suffixes = [], []
        for _, components in self._blocks:
            for _, own, ctype in components:
                if ctype is ContinuousSet:
                    info = dict(own.get_discretization_info())
                    self._sets.append((own, list(own), own._fe, own.get_changed(), info))
                elif ctype is Suffix:
                    self._suffixes.append((own, list(own.items())))
                elif type(getattr(own, "_data", None)) is dict:
                    self._data.append((own, dict(own._data)))
                    members = own._data.values()
                    if ctype in VARIABLES:
                        self._values += [(v, v._value, v._stale) for v in members]
                    elif ctype is Constraint:
                        self._rows += [(row, row._active) for row in (own, *members)]
                    elif isinstance(own, Integral):
                        self._integrals += [(member, member.expr) for member in members]

    def restore(self) -> None:
        for time, points, edges, changed, info in self._sets:
            set_points(time, points, edges)
            time.set_changed(changed)
            time._discretization_info = dict(info)
        for block, components in self._blocks:
            kept = {id(own) for _, own, _ in components}
            for own in list(block.component_map().values()):
                if id(own) not in kept:
                    block.del_component(own)
            for name, own, ctype in components:
                if block.component(name) is None:
                    block.add_component(name, own)
                if own.ctype is not ctype:
                    block.reclassify_component_type(own, ctype)
        for own, data in self._data:
            own._data = dict(data)
        for member, expression in self._integrals:
            member.set_value(expression)
        for row, active in self._rows:
            row._active = active
        self.restore_values()

    def restore_values(self) -> None:
        for variable, value, stale in self._values:
            variable._value, variable._stale = value, stale
        for suffix, items in self._suffixes:
            suffix.clear()
            suffix.update(items)


def set_points(time: Any, points: list[float], edges: list[float]) -> None:
    time.clear()
    time.update(points)
    time._fe = list(edges)


@contextmanager
def undone_on_error(model: Any) -> Iterator[Snapshot]:
    with PauseGC():
        snapshot = Snapshot(model)
        try:
            yield snapshot
        except BaseException:
            snapshot.restore()
            raise


@contextmanager
def undone(model: Any) -> Iterator[None]:
    with undone_on_error(model) as snapshot:
        yield
        snapshot.restore()
