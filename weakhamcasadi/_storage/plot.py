"""The figure of a loaded solution."""

import numpy as np
from matplotlib.figure import Figure

from .._results.plots import Curves, Drawing, Marks, drawn
from .record import Record

_DRAWN_AS = {"quadrature": "state", "algebraic": "control"}


def plotted(record: Record, picked: tuple[str, ...]) -> Figure:
    curves: dict[str, Curves] = {
        kind: {} for kind in ("state", "costate", "control", "hamiltonian")
    }
    sizes = {}
    for phase in record.phases:
        times, values = phase.samples()
        # NaN parts the two sides of a jump.
        jumps = 1 + np.flatnonzero(np.diff(times) == 0)
        times, values = (np.insert(rows, jumps, np.nan, axis=0) for rows in (times, values))
        for (kind, name), size, curve in zip(phase.columns, phase.sizes, values.T, strict=True):
            if (kind := _DRAWN_AS.get(kind, kind)) in curves:
                curves[kind].setdefault(name, []).append((times, curve))
                sizes[kind, name] = size if np.isfinite(size) else 0.0
    spans = np.array([phase.span for phase in record.phases])
    return drawn({"": Drawing(curves, sizes, Marks(record.arcs, spans))}, picked)
