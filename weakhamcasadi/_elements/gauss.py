"""The reference element: s Gauss points on [0, 1], and the matrices that go with them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats


def legendre_values(local: Floats, degree: int) -> Floats:
    """Legendre polynomials on [0, 1], as (points, degree + 1)."""
    values = np.empty((degree + 1, len(local)))
    x = 2 * local - 1
    values[0] = 1
    if degree:
        values[1] = x
    for k in range(1, degree):
        values[k + 1] = ((2 * k + 1) / (k + 1)) * x * values[k] - (k / (k + 1)) * values[k - 1]
    return values.T


@dataclass(frozen=True, eq=False)
class Rule:
    """Matrices on values at the s points, or at [0, points] where their width is s + 1."""

    points: Floats
    weights: Floats
    # (s, s): the integral from 0 to each point.
    integration: Floats
    # (s, s + 1): the slope at each point.
    slope: Floats
    # (s + 1,): the value at 1.
    end: Floats
    # (s, s) and (s + 1, s + 1): Legendre coefficients.
    fit: Floats
    fit_with_start: Floats


@cache
def gauss(s: int) -> Rule:
    roots, weights = legendre.leggauss(s)
    points = (roots + 1) / 2
    fit: Floats = np.linalg.inv(legendre_values(points, s - 1)).astype(float)
    with_start = np.linalg.inv(legendre_values(np.append(0.0, points), s)).astype(float)
    integration = legendre_values(points, s) @ legendre.legint(fit, lbnd=-1, scl=0.5)
    slope = legendre_values(points, s - 1) @ legendre.legder(with_start, scl=2)
    return Rule(points, weights / 2, integration, slope, with_start.sum(axis=0), fit, with_start)
