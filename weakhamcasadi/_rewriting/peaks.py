"""Refuses a solution that gains from a peak's bound standing above the peak itself."""

from dataclasses import replace

import numpy as np

from .._problem.expressions import keys
from .._problem.peaks import peaks_in, pushed_upward
from .._results.result import Result

# Against the size of each. Between the points of a coarse mesh, a path misses its bound by this.
_LOOSE, _ROUNDING = 1e-6, 1e-9


def check_peaks(result: Result) -> None:
    """Puts each loose bound down on its peak, and sees that nothing gets worse by it."""
    iterate, model = result.iterate, result.model
    places = keys(model.constants)
    for key, (symbol, peak) in peaks_in(model.vocabulary, model.constants).items():
        place, constants = places.index(key), iterate.constants.copy()
        constants[place] = result.reading.largest(peak)
        if not iterate.constants[place] - constants[place] > _LOOSE * abs(constants[place]):
            continue
        count = 1 + len(model.rows)
        before = iterate.boundary_values[:count]
        after = replace(iterate, constants=constants).boundary_values[:count]
        sizes = np.append(result.scales.cost, result.scales.boundary_rows(iterate)[1:count])
        allowed = np.append(before[0], np.maximum(before[1:], 0)) + _ROUNDING * sizes
        for row in np.flatnonzero(after > allowed).tolist():
            culprit = f"The constraint {model.rows.stated[row - 1]}" if row else "The objective"
            raise pushed_upward(symbol, culprit)
