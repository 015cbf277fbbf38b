"""The reference element on [0, 1], with s Gauss or Gauss-Radau points. All coefficients are here.

With points c and weights b, an element of width h ties y to its rates F in two equivalent ways:

    by integrals    Y_i = y_left + h Σ_j a_ij F_j,     y_right = y_left + h Σ_j b_j F_j
    by slopes       p'(c_i) = h F_i,                   y_right = p(1)

where p is the polynomial of degree s through y_left and the Y_i. The multipliers of these rows,
which are the costates of a control problem, obey the same integrals with the *adjoint tableau*

    â_ij = b_j (1 - a_ji / b_i).

Gauss points are their own adjoint, and have order 2 s. The last Radau point is the element's end,
which costs one order and damps modes that are too fast for the element.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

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


def interpolation(nodes: ArrayLike, targets: ArrayLike) -> Floats:
    """From values at the nodes to their polynomial at the targets, as (targets, nodes)."""
    given, wanted = np.asarray(nodes, dtype=float), np.asarray(targets, dtype=float)
    degree = len(given) - 1
    return legendre_values(wanted, degree) @ np.linalg.inv(legendre_values(given, degree))


@dataclass(frozen=True, eq=False)
class Rule:
    """Matrices on values at the s points, or at [0, points] where their width is s + 1.

    Those of an adjoint variable act on its values at [points, 1]. Its polynomial of degree s has
    the rates as its slopes and meets both nodes, but only Gauss points lie on it.
    """

    points: Floats
    weights: Floats
    # (s, s): a, the integral from 0 to each point.
    integration: Floats
    # (s, s + 1): the slope at each point.
    slope: Floats
    # (s + 1,): the value at 1.
    end: Floats
    # (s, s) and (s + 1, s + 1): Legendre coefficients.
    fit: Floats
    fit_with_start: Floats
    # (s, s): â. It is `integration` itself where the two agree.
    adjoint_integration: Floats
    # (s, s + 1), (s + 1,) and (s + 1, s + 1): the slopes, the value at 0, Legendre coefficients.
    adjoint_slope: Floats
    adjoint_start: Floats
    adjoint_fit: Floats
    # (s,): at the points, that polynomial is Y + lift (y_right - Y_s).
    adjoint_lift: Floats

    @property
    def butcher(self) -> Floats:
        """(s + 1, s): a and then b, the integrals from 0 to each point and to 1."""
        return np.vstack([self.integration, self.weights])

    def direct_count(self, ny: int, adjoint_count: int) -> int:
        """How many leading entries of y take the tableau a, if so many last ones are adjoint."""
        return ny if self.adjoint_integration is self.integration else ny - adjoint_count

    def tableaux(self, ny: int, adjoint_count: int) -> list[tuple[slice, Floats]]:
        """The entries of y that share a tableau, with that tableau."""
        direct = self.direct_count(ny, adjoint_count)
        both = [(slice(0, direct), self.integration), (slice(direct, ny), self.adjoint_integration)]
        return both[: 1 + (direct < ny)]

    def integrals(self, rates: Floats, adjoint_count: int) -> Floats:
        """Σ_j a_ij F_j, or â_ij for the last `adjoint_count` columns of F, as (..., s, columns)."""
        integrals = self.integration @ rates
        if (direct := self.direct_count(rates.shape[-1], adjoint_count)) < rates.shape[-1]:
            integrals[..., direct:] = self.adjoint_integration @ rates[..., direct:]
        return integrals


class Scheme(Enum):
    """A family of rules, one for each number of points."""

    GAUSS = "gauss"
    RADAU = "radau"

    def rule(self, s: int) -> Rule:
        return gauss(s) if self is Scheme.GAUSS else radau(s)


@cache
def gauss(s: int) -> Rule:
    """On the roots of the Legendre polynomial P_s."""
    roots, weights = legendre.leggauss(s)
    return _rule((roots + 1) / 2, weights / 2)


@cache
def radau(s: int) -> Rule:
    """On the roots of P_s - P_(s-1), the last of which is the element's end."""
    series = np.append(np.zeros(s - 1), [-1.0, 1.0])
    roots = np.sort(legendre.legroots(series).real)
    # One Newton step takes the companion matrix's eigenvalues to the last digit.
    roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    roots[-1] = 1
    weights = (1 + roots) / (s * legendre.legval(roots, np.eye(s)[-1])) ** 2
    return _rule((roots + 1) / 2, weights / weights.sum())


def _rule(points: Floats, weights: Floats) -> Rule:
    s = len(points)
    fit: Floats = np.linalg.inv(legendre_values(points, s - 1)).astype(float)
    with_start = np.linalg.inv(legendre_values(np.append(0.0, points), s)).astype(float)
    primitives = legendre.legint(fit, lbnd=-1, scl=0.5)
    integration = legendre_values(points, s) @ primitives
    # An adjoint's polynomial is the points' interpolant p, plus (y_right - p(1)) q.
    if points[-1] < 1:
        adjoint, q, lift = integration, np.eye(s + 1)[-1], np.zeros(s)
    else:
        adjoint = weights * (1 - integration.T / weights[:, None])
        adjoint[:, -1] = 0
        q, lift = primitives[:, -1] / weights[-1], integration[:, -1] / weights[-1]
    adjoint_fit = np.column_stack([np.vstack([fit, np.zeros(s)]) - np.outer(q, fit.sum(axis=0)), q])

    def slopes(coefficients: Floats) -> Floats:
        return legendre_values(points, s - 1) @ legendre.legder(coefficients, scl=2)

    return Rule(
        points,
        weights,
        integration,
        slopes(with_start),
        with_start.sum(axis=0) if points[-1] < 1 else np.eye(s + 1)[-1],
        fit,
        with_start,
        adjoint,
        slopes(adjoint_fit),
        legendre_values(np.zeros(1), s)[0] @ adjoint_fit,
        adjoint_fit,
        lift,
    )
