"""Two-point boundary value problems, as the weak form's simplest case (the 1993 report, eq. 13)."""

from typing import NamedTuple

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
from .._numerics.refinement import refine_to_tolerance
from .curve import EXTRA_POINTS, PROBES, Curve, missed, probing
from .ode import Ode

_MOST_PASSES, _MOST_ELEMENTS = 60, 20_000
# Aiming this far below the tolerance saves passes, which cost more than unknowns do.
_MARGIN, _MOST_PIECES = 30, 6
# Newton's method leaves this much less than the tolerance, so that the error is the mesh's.
_NEWTON_MARGIN = 100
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
        last, _ = refine_to_tolerance(_Splitting(self, guess, tol), mesh, tol, _MOST_PASSES)
        return last.curve, last.better or self.enriched(last.curve, tol / _NEWTON_MARGIN)

    def shares(self, curve: Curve) -> Floats:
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


class _OnMesh(NamedTuple):
    curve: Curve
    shares: Floats
    # Is solved only once each element's own error is within the aim.
    better: Curve | None


class _Splitting:
    """A `Refinement` that splits each element by its own error."""

    def __init__(self, problem: TwoPoint, guess: Curve, tol: float) -> None:
        self._problem, self._guess, self._tol = problem, guess, tol
        self._aim, self._closest = tol, np.inf

    def solve(self, mesh: Mesh, coarser: _OnMesh | None) -> _OnMesh:
        tol = self._tol / _NEWTON_MARGIN
        curve = self._root(mesh, coarser.curve if coarser else None, tol)
        shares = self._problem.shares(curve)
        better = self._problem.enriched(curve, tol) if shares.max() <= self._aim else None
        return _OnMesh(curve, shares, better)

    def error(self, found: _OnMesh) -> float:
        return found.curve.distance(found.better) if found.better else np.inf

    def refine(self, found: _OnMesh, error: float) -> Mesh | None:
        mesh, shares = found.curve.mesh, found.shares
        if found.better:
            # Refinement that no longer helps has met rounding, or a singular problem.
            if error > self._closest / 2:
                return None
            self._aim, self._closest = shares.max() * min(self._tol / error, 0.5) / 2, error
        # Between the nodes, the error falls as the power s + 1 of the width.
        pieces = np.ceil((_MARGIN * shares / (self._aim or self._tol)) ** (1 / (mesh.degree + 1)))
        finer = mesh.split(np.clip(pieces, 1, _MOST_PIECES).astype(int))
        return None if len(finer) > _MOST_ELEMENTS or finer.width.min() < 1e-14 else finer

    def _root(self, mesh: Mesh, coarser: Curve | None, tol: float) -> Curve:
        """A mesh that is too coarse may have no solution, or one that is a poor start."""
        try:
            return self._problem.root((coarser or self._guess).on(mesh), tol)
        except SolveError as error:
            failure = error
        for pieces in (1, 4) if coarser else (4, 16):
            try:
                return self._problem.root(self._guess.on(mesh.split(pieces)), tol)
            except SolveError:
                continue
        raise failure
