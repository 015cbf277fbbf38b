"""Curves for a solution in slack form, whose junctions lie inside its elements.

There the polynomials through the points overshoot the controls' bounds and make multipliers
negative, and a point mass of a state constraint shows as a spike in its density. So controls and
multipliers are shrunk towards their means, spikes are gathered on nodes, and the costate follows:

    λ̃(t) = λ(t_right) + Σ masses ∂g/∂x + ∫ H_x dt from t to the element's right end.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats, Mask
from .._elements.piecewise import Piecewise, legendre_values
from .._kernels import evaluate
from .iterate import Flow, Iterate, Path
from .limits import path_limits
from .scales import Scales

_LOOKS = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
# A density this many times the mean on either side of its window is a spike. The window reaches an
# element's width to each side, and between these shares of the phase.
_CONTRAST, _LEAST_REACH, _MOST_REACH = 8.0, 2e-3, 0.06
# A spike of which no element holds this share is a brief arc that the mesh resolves. It is shown as
# a mass all the same, if it lies within this share of the phase.
_RESOLVED, _INSTANT = 0.3, 1e-4
# Gauss and Radau points ring about a density by up to this factor. At a knot, more is a mass.
_RINGING = 4.0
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


def regularized(iterate: Iterate, scales: Scales, *, sharp: bool = False) -> Iterate:
    """Two nodes share a mass that lies between them, unless it is to show as one `sharp` jump."""
    if not iterate.structure.slack:
        return iterate
    paths = [
        _regular(flow, sizes / scales.cost, sharp) if flow.h.inequalities.size else flow.path
        for flow, sizes in zip(iterate.flows, scales.g, strict=True)
    ]
    return replace(iterate, paths=paths)


def _regular(flow: Flow, prices: Floats, sharp: bool) -> RegularPath:
    """`prices` scales the masses of each row."""
    h, path, mesh = flow.h, flow.path, flow.path.mesh
    first, rows = 2 * h.nx + h.nu, np.flatnonzero(h.on_states)
    rows = rows[path.points[:, first + rows].any(axis=0)]
    values, masses = path.points[:, 2 * h.nx :].copy(), np.zeros((len(mesh) + 1, h.ng))
    for row in rows.tolist() if path.duration > 0 else ():
        masses[:, row] = gathered(path, values[:, h.nu + row], prices[row], sharp)
        if h.order(row) > 1:
            values[:, h.nu + row] = _smoothed(path, values[:, h.nu + row])
        elif sharp:
            # Within an instant, only the mass means anything.
            means = Piecewise.through(mesh, values[:, [h.nu + row]]).coefficients[:, 0, 0]
            is_brief = (np.diff(path.edges) < _INSTANT * path.duration)[mesh.element_of_point]
            values[is_brief, h.nu + row] = means[mesh.element_of_point[is_brief]]
    lower, upper = np.full(h.nu + h.ng, -np.inf), np.full(h.nu + h.ng, np.inf)
    lower[h.nu + h.inequalities] = 0
    for variable, slope, limit in zip(*h.bounds[1:], path_limits(flow), strict=True):
        if variable >= h.nx:
            side, tighter = (upper, min) if slope > 0 else (lower, max)
            side[variable - h.nx] = tighter(side[variable - h.nx], limit)
    w = _shrunk(Piecewise.through(mesh, values), lower, upper, h.linked)
    y = path.y
    if rows.size:
        change = w(mesh.element_of_point, mesh.local)[:, h.nu :] - path.points[:, first:]
        y = _following(flow, np.where(h.on_states, change, 0), masses)
    return RegularPath(
        mesh, path.breaks, path.nodes, path.points, polynomials=(y, w), masses=masses
    )


def gathered(path: Path, density: Floats, price: float, sharp: bool = True) -> Floats:
    """Takes the spikes out of the density at the points, and gives their mass at each node."""
    mesh, edges, times = path.mesh, path.edges, path.point_times
    weights, masses = path.point_weights, np.zeros(len(mesh) + 1)
    if mesh.local[-1] == 1 and mesh.degree.min() > 1:
        knots = mesh.first_element[1:-1]
        last = mesh.first_point[knots] - 1
        others = np.maximum(density[last - 1], density[last - mesh.degree[knots - 1] + 1])
        extra = np.where(density[last] > _RINGING * others, density[last] - others, 0)
        extra[extra * weights[last] * price < _NO_MASS] = 0
        masses[knots], density[last] = extra * weights[last], density[last] - extra
    reach = np.maximum(np.diff(edges)[mesh.element_of_point], _LEAST_REACH * path.duration)
    borders = edges[0] + np.append(0, np.cumsum(weights))
    so_far = np.append(0, np.cumsum(density * weights))
    at = np.interp(times + np.array([[-3], [-1], [1], [3]]) * reach, borders, so_far)
    before, after = (at[1] - at[0]) / (2 * reach), (at[3] - at[2]) / (2 * reach)
    is_spike = (density > _CONTRAST * np.maximum(before, after)) & (
        (reach <= _MOST_REACH * path.duration) & ((at[2] - at[1]) * price > _NO_MASS)
    )
    for peak in sorted(np.flatnonzero(is_spike), key=lambda point: -density[point]):
        if density[peak] <= _CONTRAST * max(before[peak], after[peak]):
            continue
        window = slice(*np.searchsorted(times, times[peak] + reach[peak] * np.array([-1, 1])))
        level = np.where(times[window] <= times[peak], before[peak], after[peak])
        excess = np.maximum(density[window] - level, 0)
        shares = excess * weights[window]
        centre = np.average(times[window], weights=shares)
        spread = np.average(np.abs(times[window] - centre), weights=shares) / path.duration
        most = np.bincount(mesh.element_of_point[window], shares).max() / shares.sum()
        if most < _RESOLVED and not (sharp and spread < _INSTANT):
            continue
        density[window] -= excess
        place = np.interp(centre, edges, range(len(edges)))
        left = min(int(place), len(mesh) - 1)
        # Sharing keeps its moment, and so the other costates and the held controls' condition.
        right = round(place - left) if sharp and mesh.width[left] < 1 else place - left
        masses[left : left + 2] += shares.sum() * np.array([1 - right, right])
    return masses


def _smoothed(path: Path, density: Floats) -> Floats:
    """The density's lumped projection on hat functions, which keeps its mass and its moment.

    Points ride a constraint of higher order unevenly, so its multiplier rings however small the
    elements are. Only those two moments of it mean anything.
    """
    mesh, widths = path.mesh, np.diff(path.edges)
    element, masses = mesh.element_of_point, density * path.point_weights
    at_nodes = np.bincount(element, masses * (1 - mesh.local), len(mesh) + 1)
    at_nodes += np.bincount(element + 1, masses * mesh.local, len(mesh) + 1)
    levels = 2 * at_nodes / (np.append(widths, 0) + np.append(0, widths))
    smooth: Floats = levels[element] * (1 - mesh.local) + levels[element + 1] * mesh.local
    return smooth


def _shrunk(curve: Piecewise, lower: Floats, upper: Floats, linked: Mask) -> Piecewise:
    """Each element's polynomial drawn towards its mean, just far enough to be within bounds.

    The first are controls. Those that are `linked` shrink alike, so what links them still holds.
    """
    coefficients = curve.coefficients.copy()
    mean = coefficients[:, 0]
    swing = legendre_values(_LOOKS, coefficients.shape[1] - 1)[:, 1:] @ coefficients[:, 1:]
    above, below = swing.max(axis=1), -swing.min(axis=1)
    fits: Mask = (above <= upper - mean) & (below <= mean - lower)
    share = np.fmin((upper - mean) / above, (mean - lower) / below)
    share = np.where(fits, 1, np.clip(np.nan_to_num(share), 0, 1))
    if len(linked):
        share[:, : len(linked)] = np.where(linked, share[:, None, : len(linked)], 1).min(axis=2)
    coefficients[:, 1:] *= share[:, None]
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
        np.add.reduceat(change * path.point_weights[:, None], mesh.first_point),
        0 * masses[:1],
        axis=0,
    )
    onward = np.cumsum((totals + masses)[::-1], axis=0)[::-1]
    pushes = (
        np.where(np.abs(onward) > 1e-12 * np.abs(masses).max(axis=0), onward, 0)[:, rows] * at_nodes
    ) @ states
    coefficients[:, 0, nx:] += pushes[1:]
    return Piecewise(coefficients)
