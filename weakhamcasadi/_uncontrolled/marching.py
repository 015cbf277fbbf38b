"""Initial value problems, one element after another (thesis appendix B; the 1993 report, eq. 15).

Given its left node, an element's point rows hold only its own values X = x_left + Z:

    Z_i - h Σ_j a_ij f(X_j, t_j) = 0

The right node is then the end of the polynomial, as in thesis eq. B.1-9.

The Newton loop here is a twin of `_numerics/newton.py`. It runs once for each of thousands of tiny
elements, and needs no globalization, since an element that fails is made narrower.
tests/uncontrolled/test_marching.py holds a march to the weak form's root on the same mesh.
"""

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dgesv

from .._arrays import Floats
from .._elements.gauss import Rule, gauss
from .._elements.mesh import Mesh
from .._errors import SolveError
from .._kernels import Batch, column
from .._numerics.refinement import refine_to_tolerance
from .curve import EXTRA_POINTS, PROBES, Curve, missed, probing, sizes_of
from .ode import Ode

_MOST_STEPS = 25
# Newton converges quadratically, so what remains after a step this small is rounding. Anything
# less would show as a drift of the energy.
_LAST_STEP = 1e-9
_FIRST_WIDTH, _LEAST_WIDTH, _MOST_WIDTH = 1e-3, 1e-13, 1 / 16
# Elements of the least width are accepted as they are, which passes a jump or a root of time. More
# than this many in a row are a singularity.
_MOST_FORCED = 200
_MOST_ELEMENTS, _MOST_MARCHES = 1_000_000, 4
# Below this, an element's residual is rounding.
LEAST_TOL = 1e-14


class _Element:
    """Solves one element of s points. Places and widths are fractions of the span."""

    def __init__(self, ode: Ode, rule: Rule) -> None:
        self.rule = rule
        self.s = s = len(rule.points)
        left, changes = ca.SX.sym("left", ode.nx), ca.SX.sym("changes", ode.nx, s)
        start, width = ca.SX.sym("start"), ca.SX.sym("width")

        def rates(changes: ca.SX, local: Floats) -> ca.SX:
            times = ode.t0 + ode.duration * (start + width * ca.DM(local).T)
            arguments = ca.vertcat(changes + ca.repmat(left, 1, len(local)), times)
            return ode.duration * width * ode.function.map(len(local))(arguments)

        inputs = [ca.vec(changes), left, column([start, width])]
        rows = ca.vec(changes - rates(changes, self.rule.points) @ self.rule.integration.T)
        jacobian = ca.jacobian(rows, inputs[0])
        self._cells = np.array(jacobian.sparsity().find(), dtype=int)
        nonzeros = ca.sparsity_cast(jacobian, ca.Sparsity.dense(jacobian.nnz(), 1))
        self._rows = Batch(ca.Function("rows", inputs, [column([rows, nonzeros])]), 1)
        values, slopes = probing(rule)
        residuals = ca.vec(changes @ slopes.T - rates(changes @ values.T, PROBES))
        self._residuals = Batch(ca.Function("residuals", inputs, [column([residuals])]), 1)

    def solve(self, left: Floats, place: Floats, seen: Floats) -> Floats | None:
        """The changes at the points, or None. `seen` is the states' largest magnitudes so far."""
        count = self.s * len(left)
        changes, matrix = np.zeros((self.s, len(left))), np.zeros(count * count)
        for iteration in range(_MOST_STEPS):
            outputs = self._rows(changes, left, place)[0]
            matrix[self._cells] = outputs[count:]
            *_, step, singular = dgesv(matrix.reshape(count, count).T, outputs[:count])
            if singular:
                break
            step = step.reshape(changes.shape)
            changes -= step
            if not iteration:
                limit = _LAST_STEP * sizes_of(np.maximum(seen, np.abs(changes).max(axis=0)))
            elif (np.abs(step) <= limit).all():
                return changes
        return None

    def missed(self, changes: Floats, left: Floats, place: Floats) -> Floats:
        return missed(self._residuals(changes, left, place).reshape(len(PROBES), -1), self.s)


def on_mesh(ode: Ode, start: Floats, mesh: Mesh) -> Curve:
    """The mesh has one number of points in all its elements."""
    element, seen = _Element(ode, mesh.groups[0].rule), np.abs(start)
    nodes, points = np.empty((len(mesh) + 1, ode.nx)), np.empty((len(mesh), element.s, ode.nx))
    nodes[0] = start
    for k, place in enumerate(np.column_stack([mesh.left, mesh.width])):
        changes = element.solve(nodes[k], place, seen)
        if changes is None:
            raise SolveError(
                f"The element from t = {ode.t0 + ode.duration * place[0]:.10g} could not be "
                "solved: it is too wide, or the model is not finite there."
            )
        points[k], nodes[k + 1] = nodes[k] + changes, nodes[k] + element.rule.end[1:] @ changes
        seen = np.maximum(seen, np.abs(nodes[k + 1]))
    return Curve(mesh, nodes, points.reshape(-1, ode.nx), np.empty(0))


def enriched(ode: Ode, curve: Curve) -> Curve:
    return on_mesh(ode, curve.nodes[0], curve.mesh.with_degree(curve.mesh.degree + EXTRA_POINTS))


def to_tolerance(ode: Ode, start: Floats, s: int, tol: float) -> tuple[Curve, Curve]:
    """The last march and its enrichment, which agree to `tol` unless a limit was met."""
    return refine_to_tolerance(_Marches(ode, start, s, tol), tol, tol, _MOST_MARCHES)[0]


class _Marches:
    """A `Refinement` of the local tolerance, for errors that grow on the way."""

    def __init__(self, ode: Ode, start: Floats, s: int, tol: float) -> None:
        self._ode, self._start, self._s = ode, start, s
        self._tol = self._aim = tol

    def solve(self, aim: float, coarser: object) -> tuple[Curve, Curve]:
        curve, self._aim = _adaptively(self._ode, self._start, self._s, aim), aim
        return curve, enriched(self._ode, curve)

    def error(self, found: tuple[Curve, Curve]) -> float:
        return found[0].distance(found[1])

    def refine(self, found: object, error: float) -> float | None:
        if self._aim <= LEAST_TOL:
            return None
        # The error is about proportional to the aim. One near 1 says no more than that it is large.
        return max(self._aim * max(self._tol / error, 1e-3) / 4, LEAST_TOL)


def _adaptively(ode: Ode, start: Floats, s: int, tol: float) -> Curve:
    """With each element as wide as keeps what its polynomial misses within `tol`."""
    element, seen = _Element(ode, gauss(s)), np.abs(start)
    edges, nodes, width, forced = [0.0], [start], _FIRST_WIDTH, 0
    points: list[Floats] = []
    while edges[-1] < 1:
        end = 1.0 if edges[-1] + 1.01 * width >= 1 else edges[-1] + width
        place, share, least = np.array([edges[-1], end - edges[-1]]), np.inf, width <= _LEAST_WIDTH
        changes = element.solve(nodes[-1], place, seen)
        if changes is not None:
            reached = np.maximum(seen, np.abs(nodes[-1] + changes).max(axis=0))
            share = (element.missed(changes, nodes[-1], place) / sizes_of(reached)).max() / tol
        forced = forced + 1 if least and share > 1 else 0
        if forced > _MOST_FORCED or len(points) >= _MOST_ELEMENTS:
            cause = "the solution is singular there, or the model is not finite"
            raise SolveError(
                f"The march stopped at t = {ode.t0 + ode.duration * edges[-1]:.10g}: "
                f"{cause if forced else f'it has taken {_MOST_ELEMENTS:,} elements'}."
            )
        if changes is not None and (share <= 1 or least):
            points.append(nodes[-1] + changes)
            nodes.append(nodes[-1] + element.rule.end[1:] @ changes)
            edges.append(end)
            seen = reached
        growth = min(max(0.85 * (share + 1e-30) ** (-1 / (s + 1)), 0.2), 4)
        width = min(max(place[1] * growth, _LEAST_WIDTH), _MOST_WIDTH)
    mesh = Mesh.from_edges([np.array(edges)], s)
    return Curve(mesh, np.array(nodes), np.concatenate(points), np.empty(0))
