"""The switches of chosen controls, among a solution's arcs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .arcs import SolutionArc
from .reading import Reading


def split_at_switches(arcs: list[SolutionArc], reading: Reading) -> list[SolutionArc]:
    """Each arc's description then starts with the values that are taken on it."""
    found = []
    for arc in arcs:
        k = reading.phase_index(arc.phase)
        flow, phase = reading.iterate.flows[k], reading.model.phases[k]
        if not phase.chosen or arc.kind == "touch":
            found.append(arc)
            continue
        stations = phase.restarts[np.isin(phase.restarts[:, 1], list(phase.chosen)), 0]
        switches = phase.clock.outer(np.array(flow.stops)[np.unique(stations) - 1])
        inner = switches[(switches > arc.t0) & (switches < arc.tf)].tolist()
        for start, end in pairwise([arc.t0, *inner, arc.tf]):
            values = reading.at(k, reading.inner(k, np.array([(start + end) / 2])))[0]
            words = [f"{phase.state_names[j]} = {values[j]:g}" for j in phase.chosen]
            description = ", ".join(filter(None, [*words, arc.description]))
            found.append(replace(arc, t0=start, tf=end, description=description))
    return found
