"""Takes back changes to a model, in place, so that the user's references stay good."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, ConstraintList, Suffix
from pyomo.dae import ContinuousSet, Integral
from pyomo.gdp import Disjunct

from .layout import VARIABLES, Bookkeeping
from .listed import trim


class Checkpoint:
    """What discretizing and solving can change: points, components, their data and values."""

    def __init__(self, model: Any) -> None:
        self._blocks = [
            (
                block,
                [
                    (component.local_name, component, component.ctype)
                    for component in block.component_map().values()
                ],
            )
            for block in model.block_data_objects(descend_into=(Block, Disjunct))
        ]
        self._sets, self._data, self._values, self._rows = [], [], [], []
        self._integrals, self._suffixes, self._states = [], [], []
        for _, components in self._blocks:
            for _, component, ctype in components:
                if ctype is ContinuousSet:
                    info = dict(component.get_discretization_info())
                    self._sets.append(
                        (component, list(component), component._fe, component.get_changed(), info)
                    )
                elif ctype is Suffix:
                    self._suffixes.append((component, list(component.items())))
                elif type(getattr(component, "_data", None)) is dict:
                    self._data.append((component, dict(component._data)))
                    members = component._data.values()
                    if isinstance(component, Bookkeeping):
                        self._states.append((component, dict(vars(component.state))))
                    if ctype in VARIABLES:
                        self._values += [(v, v._value, v.stale) for v in members]
                    elif ctype is Constraint:
                        self._rows += [(row, row._active) for row in (component, *members)]
                    elif isinstance(component, Integral):
                        self._integrals += [(member, member.expr) for member in members]

    def restore(self) -> None:
        for time, points, edges, changed, info in self._sets:
            set_points(time, points, edges)
            time.set_changed(changed)
            time._discretization_info = dict(info)
        for block, components in self._blocks:
            kept = {id(component) for _, component, _ in components}
            for component in list(block.component_map().values()):
                if id(component) not in kept:
                    block.del_component(component)
            for name, component, ctype in components:
                if block.component(name) is None:
                    block.add_component(name, component)
                if component.ctype is not ctype:
                    block.reclassify_component_type(component, ctype)
        for component, data in self._data:
            component._data = dict(data)
            if isinstance(component, ConstraintList):
                trim(component)
        for member, expression in self._integrals:
            member.set_value(expression)
        for component, state in self._states:
            vars(component.state).update(state)
        for row, active in self._rows:
            row._active = active
        self.restore_values()

    def restore_values(self) -> None:
        for variable, value, stale in self._values:
            variable._value, variable.stale = value, stale
        for suffix, items in self._suffixes:
            suffix.clear()
            suffix.update(items)


def set_points(time: Any, points: list[float], edges: list[float]) -> None:
    time.clear()
    time.update(points)
    time._fe = list(edges)


@contextmanager
def undone_on_error(model: Any) -> Iterator[Checkpoint]:
    with PauseGC():
        snapshot = Checkpoint(model)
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
