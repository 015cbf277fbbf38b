"""What follows the last element of a phase without an end: a linear flow into the steady state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from .._arrays import Floats, Mask

# After this many time constants, all that decays is below rounding.
_SETTLED = 40.0


@dataclass(frozen=True, eq=False)
class Tail:
    """At the time τ after `start`, [x, λ, u, μ] = steady + gain e^(τ flow) offset.

    λ and μ are in the money of `start` there, and are then discounted by e^(-τ discount).
    """

    # In the model's time.
    start: float
    steady: Floats
    # (columns, nx), (nx, nx) and (nx,).
    gain: Floats
    flow: Floats
    offset: Floats
    discount: float
    is_dual: Mask

    def current(self, times: Floats) -> Floats:
        """A row for each time, before discounting."""
        delays = times - self.start
        values = np.tile(self.steady, (len(times), 1))
        if (moving := delays * self._rates.real.min() < _SETTLED).any():
            values[moving] += (
                expm(delays[moving, None, None] * self.flow) @ self.offset @ self.gain.T
            )
        return values

    def decay(self, times: Floats) -> Floats:
        """The discount factor since `start`, as a column."""
        delays = np.maximum(times - self.start, 0)[:, None]
        return np.exp(-self.discount * delays) if self.discount else np.ones_like(delays)

    def at(self, times: Floats) -> Floats:
        return self.current(times) * np.where(self.is_dual, self.decay(times), 1.0)

    @cached_property
    def edges(self) -> Floats:
        """Times that widen from the fastest mode's scale until everything has settled."""
        rates = np.append(self._rates, [self.discount] if self.discount else [])
        first, last = 0.5 / np.abs(rates).max(), _SETTLED / rates.real.min()
        count = int(np.log(last / first) / np.log(1.25)) + 2
        return self.start + np.append(0, np.geomspace(first, last, count))

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Times and weights, by Gauss's rule between the edges."""
        points, weights = np.polynomial.legendre.leggauss(8)
        halves = np.diff(self.edges)[:, None] / 2
        return (self.edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()

    @cached_property
    def _rates(self) -> np.ndarray:
        return -np.linalg.eigvals(self.flow)
