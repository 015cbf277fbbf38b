"""Two-point boundary value problems, as the weak form's simplest case (the 1993 report, eq. 13)."""

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._elements.mesh import Mesh
from .._elements.weak_form import Block, BoundaryValueProblem, WeakForm
from .._errors import SolveError
from .._kernels import Kernel, column, evaluate
from .._numerics.condensation import Condensation
from .._numerics.monitor import Monitor
from .._numerics.newton import DivergenceError, SquareSystem, continuation, newton
from .curve import EXTRA_POINTS, PROBES, Curve, missed, probing
from .ode import Ode

_MOST_PASSES, _MOST_ELEMENTS = 60, 20_000
# Aiming this far below the tolerance saves passes, which cost more than unknowns do.
_MARGIN, _MOST_PIECES = 30, 6
_NONE = np.empty(0, dtype=int)


class TwoPoint:
    def __init__(self, ode: Ode, boundary: Kernel) -> None:
        """`boundary` maps [x(t0), x(tf), p] to the conditions."""
        self.ode = ode
        tau, count = ca.SX.sym("tau"), ode.p.numel()
        rates = ca.substitute(ode.duration * ode.rates, ode.t, ode.t0 + ode.duration * tau)
        self._kernel = Kernel(column([ode.x, ode.p]), tau, rates)
        constants = np.arange(count)[None]
        block = Block(self._kernel, ode.nx, 0, constants, np.empty((1, 0)), _NONE[None])
        self._problem = BoundaryValueProblem([block], boundary, count, np.empty(0))

    def root(self, start: Curve, tol: float) -> Curve:
        """The solution on the start's mesh."""
        mesh = start.mesh
        form = WeakForm(self._problem, [mesh])
        at_nodes, at_points = (np.tile(start.sizes, n) for n in (mesh.node_count, mesh.point_count))
        sizes = np.concatenate([at_nodes, start.constant_sizes, at_points])
        equations = SquareSystem(form.residual, Condensation(form, sizes).factor, sizes, _NONE)
        z = np.concatenate([start.nodes.ravel(), start.constants, start.points.ravel()])
        try:
            z = newton(equations, z, tol, Monitor())
        except DivergenceError as error:
            try:
                z = continuation(equations, z, tol, Monitor())
            except DivergenceError:
                raise SolveError(
                    f"No solution was found on {len(mesh)} elements: {error}. Check that the "
                    "conditions determine one, or give a closer guess."
                ) from None
        part = form.parts[0]
        return Curve(mesh, part.at_nodes(z), part.at_points(z), z[form.statics])

    def enriched(self, curve: Curve, tol: float) -> Curve:
        return self.root(curve.on(curve.mesh.with_degree(curve.mesh.degree + EXTRA_POINTS)), tol)

    def to_tolerance(self, guess: Curve, mesh: Mesh, tol: float) -> tuple[Curve, Curve]:
        """The last solution and its enrichment, which agree to `tol` unless a limit was met."""
        curve, aim, closest = self._first(guess, mesh, tol), tol, np.inf
        for _ in range(_MOST_PASSES):
            shares = self._shares(curve)
            if shares.max() <= aim:
                better = self.enriched(curve, tol / 100)
                distance = curve.distance(better)
                # Refinement that no longer helps has met rounding, or a singular problem.
                if distance <= tol or distance > closest / 2:
                    return curve, better
                aim, closest = shares.max() * min(tol / distance, 0.5) / 2, distance
            # Between the nodes, the error falls as the power s + 1 of the width.
            pieces = np.ceil((_MARGIN * shares / (aim or tol)) ** (1 / (curve.mesh.degree + 1)))
            mesh = curve.mesh.split(np.clip(pieces, 1, _MOST_PIECES).astype(int))
            if len(mesh) > _MOST_ELEMENTS or mesh.width.min() < 1e-14:
                break
            curve = self._first(curve, mesh, tol, otherwise=guess)
        return curve, self.enriched(curve, tol / 100)

    def _first(self, start: Curve, mesh: Mesh, tol: float, otherwise: Curve | None = None) -> Curve:
        """A mesh that is too coarse may have no solution, or one that is a poor start."""
        try:
            return self.root(start.on(mesh), tol / 100)
        except SolveError as error:
            failure = error
        for pieces in (1, 4) if otherwise else (4, 16):
            try:
                return self.root((otherwise or start).on(mesh.split(pieces)), tol / 100)
            except SolveError:
                continue
        raise failure

    def _shares(self, curve: Curve) -> Floats:
        """Each element's own error, against the sizes of the states."""
        mesh, left = curve.mesh, curve.nodes[:-1, None]
        inside = curve.points.reshape(len(mesh), -1, self.ode.nx) - left
        changes, slopes = (matrix @ inside for matrix in probing(mesh.groups[0].rule))
        tau = (mesh.left[:, None] + mesh.width[:, None] * PROBES).ravel()
        states = (left + changes).reshape(len(tau), -1)
        arguments = np.column_stack([states, np.tile(curve.constants, (len(tau), 1)), tau])
        rates = evaluate(self._kernel.value, arguments).reshape(slopes.shape)
        errors = missed(slopes - mesh.width[:, None, None] * rates, inside.shape[1])
        shares: Floats = (errors / curve.sizes).max(axis=1)
        return shares
