"""Curves for a solution in slack form, whose junctions lie inside its elements.

There the polynomials through the points overshoot the controls' bounds and make multipliers
negative, and a point mass of a state constraint shows as a spike in its density. So controls and
multipliers are shrunk towards their means, spikes are gathered on nodes, and the costate follows:

    λ̃(t) = λ(t_right) + Σ masses ∂g/∂x + ∫ H_x dt from t to the element's right end.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats, Mask, runs
from .._elements.piecewise import Piecewise, legendre_values
from .._kernels import evaluate
from .action import path_limits
from .iterate import Flow, Iterate, Path
from .scales import Scales

_LOOKS = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
# A density this many times that of the elements three and four away is a spike, if it is this
# narrow. So is one at a point on an element's end, against the element's other points.
_CONTRAST, _NARROW, _AT_THE_END = 8.0, 5, 4.0
# A mass this small, against the cost's scale, is what the barrier leaves.
_NO_MASS = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class RegularPath(Path):
    """A path to be read, not solved from. `masses` is (element ends, g)."""

    polynomials: tuple[Piecewise, Piecewise]
    masses: Floats

    @property
    def y(self) -> Piecewise:
        return self.polynomials[0]

    @property
    def w(self) -> Piecewise:
        return self.polynomials[1]


def regularized(iterate: Iterate, scales: Scales) -> Iterate:
    if not iterate.structure.slack:
        return iterate
    paths = [
        _regular(flow, sizes / scales.cost) if flow.h.inequalities.size else flow.path
        for flow, sizes in zip(iterate.flows, scales.g, strict=True)
    ]
    return replace(iterate, paths=paths)


def _regular(flow: Flow, prices: Floats) -> RegularPath:
    """`prices` scales the masses of each row."""
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    first, rows = 2 * h.nx + h.nu, np.flatnonzero(h.on_states)
    rows = rows[path.points[:, first + rows].any(axis=0)]
    values, masses = path.points[:, 2 * h.nx :].copy(), np.zeros((len(mesh) + 1, h.ng))
    for row in rows.tolist() if path.duration > 0 else ():
        masses[:, row] = _gathered(path, values[:, h.nu + row], prices[row])
    lower, upper = np.full(h.nu + h.ng, -np.inf), np.full(h.nu + h.ng, np.inf)
    lower[h.nu + h.inequalities] = 0
    for variable, slope, limit in zip(*h.bounds[1:], path_limits(flow), strict=True):
        if variable >= h.nx:
            side, tighter = (upper, min) if slope > 0 else (lower, max)
            side[variable - h.nx] = tighter(side[variable - h.nx], limit)
    w = _shrunk(Piecewise.through(mesh, values), lower, upper)
    y = path.y
    if rows.size:
        change = w(mesh.element_of_point, mesh.local)[:, h.nu :] - path.points[:, first:]
        y = _following(flow, np.where(h.on_states, change, 0), masses)
    return RegularPath(
        mesh, path.breaks, path.nodes, path.points, polynomials=(y, w), masses=masses
    )


def _gathered(path: Path, density: Floats, price: float) -> Floats:
    """Takes the spikes out of the density at the points, and gives their mass at each node."""
    mesh, edges = path.mesh, path.edges
    weights = mesh.weights * np.diff(path.breaks)[mesh.segment_of_point]
    masses, last = np.zeros(len(mesh) + 1), mesh.first_point + mesh.degree - 1
    means = np.add.reduceat(density * weights, mesh.first_point) / np.diff(edges)
    padded = np.pad(means, 4)
    around = np.max([padded[k : k + len(means)] for k in (0, 1, 7, 8)], axis=0)
    before = density.copy()
    if mesh.local[-1] == 1 and mesh.degree.min() > 1:
        others = density.copy()
        others[last] = 0
        others = np.maximum.reduceat(others, mesh.first_point)
        extra = np.where(density[last] > _AT_THE_END * others, density[last] - others, 0)
        extra[extra * weights[last] * price < _NO_MASS] = 0
        masses[1:], density[last] = extra * weights[last], density[last] - extra
    for first, end in runs(means > _CONTRAST * around):
        points = slice(mesh.first_point[first], last[end] + 1)
        shares = before[points] * weights[points]
        # A mass on a node already, as at a knot of a held control, is where it belongs.
        is_settled = density[points] @ weights[points] < 0.01 * shares.sum()
        is_brief = edges[end + 1] - edges[first] < path.duration / _CONTRAST
        if (
            end - first < _NARROW
            and is_brief
            and not is_settled
            and shares.sum() * price > _NO_MASS
        ):
            centre = np.average(path.point_times[points], weights=shares)
            masses[first + 1 : end + 2], density[points] = 0, 0
            place = first + np.interp(centre, edges[first : end + 2], np.arange(end + 2 - first))
            left = min(int(place), end)
            # Two knots share it, which keeps its moment and so the held controls' condition.
            right = place - left if mesh.width[left] == 1 else round(place - left)
            masses[left : left + 2] += shares.sum() * np.array([1 - right, right])
    return masses


def _shrunk(curve: Piecewise, lower: Floats, upper: Floats) -> Piecewise:
    """Each element's polynomial drawn towards its mean, just far enough to be within bounds."""
    coefficients = curve.coefficients.copy()
    mean = coefficients[:, 0]
    swing = legendre_values(_LOOKS, coefficients.shape[1] - 1)[:, 1:] @ coefficients[:, 1:]
    above, below = swing.max(axis=1), -swing.min(axis=1)
    fits: Mask = (above <= upper - mean) & (below <= mean - lower)
    share = np.fmin((upper - mean) / above, (mean - lower) / below)
    coefficients[:, 1:] *= np.where(fits, 1, np.clip(np.nan_to_num(share), 0, 1))[:, None]
    return Piecewise(coefficients)


def _following(flow: Flow, change: Floats, masses: Floats) -> Piecewise:
    """[x, λ], with λ integrated anew for this change of μ at the points, and these masses."""
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    pattern, nx = h.action().jacobian, h.nx
    entries = np.flatnonzero((pattern.rows > nx) & (pattern.columns < nx))
    slopes = np.nan_to_num(evaluate(pattern.function, flow.action_arguments)[:, entries])
    rows, states = pattern.rows[entries] - 1 - nx, np.eye(nx)[pattern.columns[entries]]
    rates = (change[:, rows] * slopes) @ states * np.diff(path.edges)[mesh.element_of_point, None]
    coefficients = path.y.coefficients.copy()
    backwards = -legendre.legint(
        Piecewise.through(mesh, rates).coefficients, lbnd=1, scl=0.5, axis=1
    )
    coefficients[..., nx:] += backwards
    # What has moved to another node is missing from the costates between the two.
    at_nodes = slopes[np.append(0, mesh.first_point + mesh.degree - 1)]
    totals = np.append(
        np.add.reduceat(change * _weights(path), mesh.first_point), 0 * masses[:1], axis=0
    )
    onward = np.cumsum((totals + masses)[::-1], axis=0)[::-1]
    pushes = (
        np.where(np.abs(onward) > 1e-12 * np.abs(masses).max(axis=0), onward, 0)[:, rows] * at_nodes
    ) @ states
    coefficients[:, 0, nx:] += pushes[1:]
    return Piecewise(coefficients)


def _weights(path: Path) -> Floats:
    return (path.mesh.weights * np.diff(path.breaks)[path.mesh.segment_of_point])[:, None]
