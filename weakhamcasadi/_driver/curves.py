"""Turns a solution, with or without arcs, into the plain curves that the certificate reads."""

from collections.abc import Callable

import numpy as np

from .._accuracy.assessed import Assessed
from .._arrays import Floats
from .._certificate.curves import Curves, Jump, PhaseCurves, SecondVariation
from .._conditions.adjoining import Mass, boundary_multipliers, direct, ridden
from .._conditions.boundary import Role
from .._conditions.iterate import Iterate
from .._conditions.regular import RegularPath, regularized
from .._elements.piecewise import Piecewise


def curves_of(found: Assessed, second_variation: Callable[[], SecondVariation]) -> Curves:
    iterate, scales, model = found.iterate, found.scales, found.iterate.conditions.model
    awake = scales.at_least(found.nominal)
    multipliers, masses = boundary_multipliers(iterate, scales)
    # Arcs have their controls from the optimality condition, at two more points in each element.
    source = regularized(iterate, scales) if iterate.structure.slack else found.estimate.enriched
    phases = []
    for k, flow in enumerate(iterate.flows):
        path, mesh = flow.path, flow.path.mesh
        stops = [j.stop is not None for j in iterate.structure.sequences[k].junctions]
        phases.append(
            PhaseCurves(
                starts=path.time(mesh.segment, mesh.left),
                widths=mesh.width * np.diff(path.breaks)[mesh.segment],
                values=_polynomials(iterate, source, k),
                costs=np.add.reduceat(mesh.weights * flow.action[:, 0], mesh.first_point),
                stops=mesh.first_element[1:-1][stops],
                jumps=_jumps(iterate, source, k, multipliers, masses),
                sizes=scales.primal[k],
                g_sizes=scales.g[k],
                reach=awake.primal[k][flow.h.nx :],
            )
        )
    return Curves(
        phases,
        iterate.objective,
        iterate.constants,
        scales.constants,
        multipliers[: len(model.rows)],
        scales.cost,
        awake.cost,
        second_variation,
    )


def _polynomials(iterate: Iterate, source: Iterate, k: int) -> Piecewise:
    path, nx = source.paths[k], iterate.flows[k].h.nx
    y, w = (
        (path if iterate.structure.slack else iterate.paths[k]).y.coefficients,
        path.w.coefficients,
    )
    parts = [y, w]
    if ridden(iterate, k):
        values = direct(iterate, k, path.points, path.mesh.element_of_point, path.mesh.local)
        parts = [y[..., :nx], Piecewise.through(path.mesh, values[:, nx:]).coefficients]
    terms, first = max(part.shape[1] for part in parts), parts[0].shape[2]
    coefficients = np.zeros((len(path.mesh), terms, path.points.shape[1]))
    coefficients[:, : parts[0].shape[1], :first] = parts[0]
    coefficients[:, : parts[1].shape[1], first:] = parts[1]
    return Piecewise(coefficients)


def _jumps(
    iterate: Iterate, source: Iterate, k: int, multipliers: Floats, masses: list[Mass]
) -> list[Jump]:
    boundary, edges, path = iterate.boundary, iterate.meshes[k].first_element, source.paths[k]
    jumps = [Jump(edges[m.station], m.row, m.size) for m in masses if m.phase == k and m.size]
    if isinstance(path, RegularPath):
        jumps += [Jump(e, row, path.masses[e, row]) for e, row in np.argwhere(path.masses).tolist()]
    for size, row in zip(multipliers[len(boundary.ends) :], boundary.junction_rows, strict=True):
        if row.phase != k or not size:
            continue
        if row.role is Role.BRANCH:
            jumps.append(Jump(edges[row.station], iterate.flows[k].h.ng + row.which, size))
        elif row.derivative and row.station in (0, len(edges) - 1):
            sign = -1 if row.role is Role.GRAZING and row.station else 1
            jumps.append(Jump(edges[row.station], row.which, sign * size, row.derivative))
    return jumps
