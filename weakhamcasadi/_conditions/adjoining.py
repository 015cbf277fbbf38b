"""Turns the multipliers of S⁽ᵖ⁾, which a state constraint's arc adjoins, into those of S itself.

If η multiplies S⁽ᵖ⁾ and λ̂ is the costate that goes with it, then with c_k = (-1)ⁱ η⁽ⁱ⁾ for
i = p - 1 - k,

    λ = λ̂ + Σ_k c_k ∂S⁽ᵏ⁾/∂x,        μ = (-1)ᵖ η⁽ᵖ⁾,

and the point mass at a junction is ν_0 + c_0⁻ - c_0⁺. The derivatives of η come from
differentiating G(y, w) = 0 along the flow, which keeps their accuracy that of y.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices
from .._kernels import column, evaluate
from .boundary import Role
from .control_law import sample, solve_each
from .hamiltonian import Regime
from .iterate import Iterate, Path
from .redundancy import coupled_rows, holding_rows, independent
from .scales import Scales


class Mass(NamedTuple):
    """A point mass of a state constraint's multiplier: λ⁻ = λ⁺ + size ∂S/∂x."""

    phase: int
    row: int
    station: int
    size: float


def ridden(iterate: Iterate, phase: int) -> list[int]:
    """The state constraints that have an arc in this phase."""
    h = iterate.flows[phase].h
    return sorted(row for row in iterate.structure.sequences[phase].active if h.on_states[row])


def direct(iterate: Iterate, phase: int, values: Floats, element: Indices, local: Floats) -> Floats:
    """[x, λ, u, μ] at these places, with λ and μ as direct adjoining has them.

    `values` is (places, 2 nx + nu + ng), and holds λ̂ and η, which adjoin S⁽ᵖ⁾ (thesis 7.1.2).
    """
    rows = ridden(iterate, phase)
    if not rows:
        return values
    flow, converted = iterate.flows[phase], values.copy()
    h = flow.h
    for row, rates in zip(rows, _signed_rates(iterate, phase, values, element, local), strict=True):
        gradients = h.pointwise(
            ("gradients", row),
            lambda row=row: ca.vec(ca.jacobian(column(h.chain(row)[-2::-1]), h.phase.x).T),  # type: ignore[misc]
        )
        by_order = flow.evaluate(gradients, values, element, local).reshape(len(values), -1, h.nx)
        converted[:, h.nx : 2 * h.nx] += (rates[:, None, :-1] @ by_order)[:, 0]
        converted[:, 2 * h.nx + h.nu + row] = rates[:, -1]
    return converted


def directly_adjoined(iterate: Iterate, scales: Scales) -> Iterate:
    """The iterate's values converted, as a start for another structure."""
    paths = list(iterate.paths)
    for k, path in enumerate(iterate.paths):
        if ridden(iterate, k):
            mesh = path.mesh
            places = mesh.locate(*mesh.node_places())
            nodes = direct(iterate, k, sample(iterate, scales, k, *places).values, *places)
            points = direct(iterate, k, path.points, mesh.element_of_point, mesh.local)
            converted = Path(mesh, path.breaks, nodes[:, : path.nodes.shape[1]], points)
            paths[k] = converted if np.isfinite(nodes).all() and np.isfinite(points).all() else path
    return replace(iterate, paths=paths)


def boundary_multipliers(iterate: Iterate, scales: Scales) -> tuple[Floats, list[Mass]]:
    """The multipliers of the boundary's rows, converted, and the state constraints' masses.

    The multiplier of the tangency condition S⁽ᵏ⁾ = 0 becomes ν_k + c_k⁻ - c_k⁺. That of S itself is
    the point mass in the jump condition λ⁻ = λ⁺ + mass ∂S/∂x.
    """
    boundary, multipliers = iterate.boundary, iterate.multipliers.copy()
    shifts = {
        k: _shifts(iterate, scales, k) for k in range(len(iterate.paths)) if ridden(iterate, k)
    }
    at_ends = np.zeros(boundary.row_count, dtype=bool)
    for r, row in enumerate(boundary.junction_rows, start=len(boundary.ends)):
        if row.role in (Role.TANGENCY, Role.IMPLIED):
            multipliers[r] += shifts[row.phase][row.which][row.station, row.derivative]
            at_ends[r] = row.station in (0, len(boundary.sequences[row.phase].arcs))
    # Where the end conditions repeat a tangency condition, they take its multiplier.
    for rows, gradients in (
        coupled_rows(iterate, scales, holding_rows(iterate), at_ends) if at_ends.any() else ()
    ):
        order = np.argsort(boundary.inequality[rows], kind="stable")
        kept = order[independent(gradients[order])]
        total, multipliers[rows] = gradients.T @ multipliers[rows], 0
        multipliers[rows[kept]] = np.linalg.lstsq(gradients[kept].T, total)[0]

    sizes = {
        (k, row, station): float(size)
        for k, by_row in shifts.items()
        for row, shift in by_row.items()
        for station, size in enumerate(shift[:, 0])
        if _switches(iterate, k, row, station)
    }
    for r, row in enumerate(boundary.junction_rows, start=len(boundary.ends)):
        if row.derivative == 0 and row.role is not Role.BRANCH:
            sizes[row.phase, row.which, row.station] = float(multipliers[r])
    for limit, r in iterate.conditions.end_limits.items():
        if multipliers[r]:
            key = limit.phase, limit.row, limit.end * len(boundary.sequences[limit.phase].arcs)
            sizes[key] = sizes.get(key, 0.0) + float(multipliers[r])
    return multipliers, [Mass(*key, size) for key, size in sorted(sizes.items())]


def _switches(iterate: Iterate, phase: int, row: int, station: int) -> bool:
    """Whether the constraint's arc starts or ends at this station, or meets a corner there."""
    sequence = iterate.structure.sequences[phase]
    return any(row in arc.active for arc in sequence.arcs[max(station - 1, 0) : station + 1])


def _shifts(iterate: Iterate, scales: Scales, phase: int) -> dict[int, Floats]:
    """c_k⁻ - c_k⁺ for each ridden constraint, as (stations, k)."""
    mesh = iterate.paths[phase].mesh
    element = np.column_stack([mesh.first_element[:-1], mesh.first_element[1:] - 1]).ravel()
    local = np.tile([0.0, 1.0], mesh.segment_count)
    values = sample(iterate, scales, phase, element, local).values
    shifts = {}
    for row, rates in zip(
        ridden(iterate, phase), _signed_rates(iterate, phase, values, element, local), strict=True
    ):
        c = rates[:, -2::-1]
        shifts[row] = np.zeros((mesh.segment_count + 1, c.shape[1]))
        shifts[row][1:] += c[1::2]
        shifts[row][:-1] -= c[0::2]
    return shifts


def _signed_rates(
    iterate: Iterate, phase: int, values: Floats, element: Indices, local: Floats
) -> list[Floats]:
    """(-1)ⁱ η⁽ⁱ⁾ for i from 0 to p, as (places, p + 1), for each ridden constraint.

    η is part of w. Along the flow dⁱG/dτⁱ = G_w w⁽ⁱ⁾ + r_i = 0, where r_i holds only lower rates of
    w, so each w⁽ⁱ⁾ = -G_w⁻¹ r_i follows from those before it.
    """
    flow, rows = iterate.flows[phase], ridden(iterate, phase)
    h, mesh = flow.h, flow.path.mesh
    regime, arcs = (
        iterate.conditions.regime(iterate.structure, phase),
        iterate.structure.sequences[phase].arcs,
    )
    highest, segment, w = (
        max(map(h.order, rows)),
        mesh.segment[element],
        slice(regime.ny, regime.ny + regime.nw),
    )
    modes = np.array([regime.mode(arc) for arc in arcs])[segment]
    arguments = flow.arguments(
        values[:, regime.columns], segment, mesh.fraction(element, local), modes
    )
    by_w = regime.kernel.jacobian.dense(arguments)[:, w, w]
    along_flow = h.kept(("along flow", regime.form), lambda: _along_flow(regime, highest))
    rates = np.zeros((len(values), highest + 1, regime.nw))
    rates[:, 0] = arguments[:, w]
    for i in range(1, highest + 1):
        rest = evaluate(along_flow, arguments, rates[:, 1:]).reshape(len(values), highest, -1)[
            :, i - 1
        ]
        rates[:, i] = -solve_each(by_w, rest)
    rates /= (-np.diff(flow.path.breaks)[segment, None, None]) ** np.arange(highest + 1)[:, None]
    found = []
    for row in rows:
        of_row = rates[:, : h.order(row) + 1, h.nu + regime.rows.tolist().index(row)]
        found.append(
            np.where(np.array([row in arc.active for arc in arcs])[segment, None], of_row, 0)
        )
    return found


def _along_flow(regime: Regime, highest: int) -> ca.Function:
    """The first derivatives of G by τ, given those of w. Each is linear in the highest of them."""
    kernel, ny, nw = regime.kernel, regime.ny, regime.nw
    outputs, inputs = kernel.value(kernel.inputs), kernel.inputs
    rates = ca.SX.sym("rate", nw * highest)
    moving = column([inputs[: ny + nw], rates[: nw * (highest - 1), 0], inputs[-1]])
    speeds = column([outputs[:ny], rates, ca.SX(1)])
    derivatives = [outputs[ny : ny + nw]]
    for _ in range(highest):
        derivatives.append(ca.jtimes(derivatives[-1], moving, speeds))
    return ca.Function("along_flow", [inputs, rates], [column(derivatives[1:])])
