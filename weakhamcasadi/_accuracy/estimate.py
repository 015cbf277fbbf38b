"""Error estimates: the dual weighted residual for the objective, and the trajectories' defects.

With x̃ and λ̃ the polynomials of degree s, and ũ optimal for them, element k adds

    η_k = ∫ H(x̃, λ̃, ũ) dt by s + 2 points, minus H by its own s points, minus ∫ (λ̃ - p)·dx̃,

to exact minus computed objective. The costates are the dual weights, so no second solve is needed.
p is their interpolant at the points, and with Gauss points the last term is zero.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Floats
from .._conditions.control_law import sample
from .._conditions.iterate import Iterate, Path
from .._conditions.scales import Scales
from .._elements.piecewise import Piecewise
from .._kernels import evaluate

EXTRA_POINTS = 2


class Local(NamedTuple):
    """What each element of a phase adds to the error."""

    eta: Floats
    # |η| less the rounding in H, which no finer mesh lowers and large costates make large.
    curable: Floats
    # (elements, y): the part of x and λ that the polynomial misses.
    defect: Floats
    # By how much the Legendre coefficients of the rates fall with each degree.
    decay: Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    phases: list[Local]
    # The same polynomials on meshes with more points, where their residual shows.
    enriched: Iterate

    @property
    def signed(self) -> float:
        """Exact minus computed objective, as minimized."""
        return float(sum(local.eta.sum() for local in self.phases))

    @property
    def bound(self) -> float:
        """Σ |η_k|, which no cancellation between elements can flatter."""
        return float(sum(np.abs(local.eta).sum() for local in self.phases))

    @property
    def curable(self) -> float:
        """The part of the bound that refinement can remove."""
        return float(sum(local.curable.sum() for local in self.phases))


def estimate(iterate: Iterate, scales: Scales) -> Estimate:
    phases, paths = [], []
    for k, path in enumerate(iterate.paths):
        rich = path.mesh.with_degree(path.mesh.degree + EXTRA_POINTS)
        values = sample(iterate, scales, k, rich.element_of_point, rich.local).values
        paths.append(Path(rich, path.breaks, path.nodes, values))
        phases.append(_local(iterate, k, paths[-1], scales.point(k, iterate.flows[k].h.nx)))
    return Estimate(phases, replace(iterate, paths=paths))


def _local(iterate: Iterate, k: int, rich: Path, sizes: Floats) -> Local:
    flow, regime = iterate.flows[k], iterate.conditions.regime(iterate.structure, k)
    mesh, nx, ny, count = flow.path.mesh, flow.h.nx, regime.ny, rich.mesh.point_count
    segment = np.append(rich.mesh.segment_of_point, mesh.segment_of_point)
    tau = np.append(rich.mesh.tau, mesh.tau)
    variables = np.zeros((len(tau), ny + regime.nw))  # σ enters neither H nor the rates
    variables[:, : len(regime.columns)] = np.vstack([rich.points, flow.path.points])[
        :, regime.columns
    ]
    modes = np.array([regime.mode(arc) for arc in iterate.structure.sequences[k].arcs])
    outputs = evaluate(regime.kernel.value, flow.arguments(variables, segment, tau, modes[segment]))

    # The integrands for the two ends are -H + T (1 - τ) H_t and H + T τ H_t.
    at_start, at_end = outputs[:, ny + regime.nw], outputs[:, ny + regime.nw + 1]
    action = ((1 - tau) * at_end - tau * at_start) * np.diff(flow.path.breaks)[segment]
    eta = np.add.reduceat(action[:count] * rich.mesh.weights, rich.mesh.first_point)
    eta -= np.add.reduceat(action[count:] * mesh.weights, mesh.first_point)
    eta -= _off_the_points(flow.path, nx)
    terms = np.abs(flow.path.points[:, nx:ny] * outputs[count:, :nx]).sum(axis=1)
    curable = np.abs(eta) - ROUNDING * np.add.reduceat(terms * mesh.weights, mesh.first_point)

    coefficients = np.abs(Piecewise.through(rich.mesh, outputs[:count, :ny]).coefficients)
    element, s = np.arange(len(mesh)), mesh.degree
    # Pairs of coefficients, since a symmetric solution has only every other one.
    missed = coefficients[element, s] + coefficients[element, s + 1]
    kept = coefficients[element, s - 1] + coefficients[element, np.maximum(s - 2, 0)]
    decay = np.sqrt((missed / sizes[:ny]).max(axis=1) / (kept / sizes[:ny]).max(axis=1))
    defect = missed * (mesh.width / (2 * s + 1))[:, None]
    eta, curable, defect = (np.where(np.isfinite(a), a, np.inf) for a in (eta, curable, defect))
    return Local(eta, np.maximum(curable, 0), defect, np.where(np.isfinite(decay), decay, 0))


def _off_the_points(path: Path, nx: int) -> Floats:
    """∫ (λ̃ - p)·dx̃ over each element, by the orthogonality of Legendre polynomials."""
    mesh, found = path.mesh, np.empty(len(path.mesh))
    for rule, elements, points in mesh.groups:
        s, left = len(rule.points), path.nodes[mesh.left_node[elements], None, :nx]
        slopes = rule.fit @ rule.slope[:, 1:] @ (path.points[points, :nx] - left)
        # λ̃ - p is a multiple of the polynomial in the last column of the adjoint's fit.
        shape = rule.adjoint_fit[:s, -1] / (2 * np.arange(s) + 1)
        right = path.nodes[mesh.left_node[elements] + 1, nx:]
        size = right - rule.fit.sum(axis=0) @ path.points[points, nx : 2 * nx]
        found[elements] = (size * (shape @ slopes)).sum(axis=1)
    return found
