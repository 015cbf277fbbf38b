"""Costates without a guess: as the multipliers of the discrete action."""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Mask, largest
from .._conditions.action import Action
from .._conditions.iterate import Flow, Iterate, Path
from .._conditions.scales import Scales
from .._elements.assembly import Scatter, Symbolic
from .._kernels import evaluate
from .._numerics.ipopt import by_casadi
from .._numerics.monitor import Monitor
from .._numerics.program import Program
from .costates import SWOLLEN, deflated
from .working_set import WorkingSet, general_rows

# Each point adds its own barrier term, so a cost of size 1 would drown in them.
COST_WEIGHT = 10.0
# Of the sizes of the states and the end conditions.
_NEARLY_FEASIBLE = 1e-3
# Newton or a finer mesh takes the last digits, so a few iterations that stall near them will do.
_OPTIONS = {"tol": 1e-8, "acceptable_iter": 5, "acceptable_tol": 1e-5}
# On a chain of elements, minimum degree with the constants' dense rows set aside (QAMD) is a third
# quicker than the nested dissection that MUMPS picks for large matrices.
_OPTIONS["mumps_pivot_order"] = 6


class Style(NamedTuple):
    """How IPOPT goes about it. The damping of the Hessian fades with the infeasibility."""

    options: dict[str, Any]
    constant_damping: float = 0.0
    path_damping: float = 0.0
    # Starts from the iterate's costates and multipliers too.
    is_warm: bool = False
    # The share of its duration at the start that each phase must keep.
    least_duration: float = 0.0


# At a guess the multipliers are zero, and the Hessian with them, so the first steps are wild:
# a free time collapses, or a coarse mesh is exploited. The infeasibility may therefore not grow.
COLD_START = Style({"theta_max_fact": 1.0, "max_iter": 150}, 5.0)
# From a solution on another mesh.
WARM_START = Style(
    {"theta_max_fact": 1.0, "max_iter": 300, "mu_init": 1e-4, "bound_push": 1e-3}, 5.0
)
# To the nearest point that is nearly feasible, however far from stationary that is.
SETTLING = Style(
    {
        "max_iter": 50,
        "mu_init": 1e-4,
        "bound_push": 1e-6,
        "acceptable_iter": 1,
        "acceptable_tol": 1e20,
        "acceptable_constr_viol_tol": _NEARLY_FEASIBLE / 10,
    },
    1e4,
    1e4,
)


def minimized(
    iterate: Iterate, scales: Scales, style: Style, options: dict[str, Any], monitor: Monitor
) -> tuple[Iterate, str | None]:
    """IPOPT's minimum from a slack-form iterate's states and controls, and why it failed, if so."""
    working = WorkingSet(iterate, scales)
    while True:
        found, failure = _under(working.rows, iterate, scales, style, options, monitor)
        if not working.grows(found, failure is not None):
            return found, failure


def _under(
    path_rows: list[Mask],
    iterate: Iterate,
    scales: Scales,
    style: Style,
    options: dict[str, Any],
    monitor: Monitor,
) -> tuple[Iterate, str | None]:
    monitor.check()
    action = bounded_action(iterate, replace(scales, cost=scales.cost / COST_WEIGHT), path_rows)
    monitor.check()
    program = _damped(program_of(action), action, style)
    if style.least_duration:
        program = with_least_durations(program, action, style.least_duration)
    defaults = _above_rounding(_OPTIONS | style.options, scales.rounding)
    warm = (action.multipliers()[1:], action.bound_multipliers()) if style.is_warm else None
    outcome = by_casadi(program, action.scaled(action.start), defaults, options, monitor, warm)
    z, multipliers = action.unscaled(outcome.z), np.append(1, outcome.multipliers)
    if outcome.failure is None and largest(multipliers) > SWOLLEN * COST_WEIGHT:
        rows = 1 + np.flatnonzero(program.row_lower == 0)
        jacobian = action.scaled_jacobian(z).tocsr()[rows]
        multipliers[rows] = deflated(multipliers[rows], jacobian)
    found = action.unpack(z, multipliers, outcome.on_bounds)
    return replace(found, paths=[_unwrapped(flow) for flow in found.flows]), outcome.failure


def _above_rounding(options: dict[str, Any], rounding: float) -> dict[str, Any]:
    """With tolerances that the rows can meet: each sums the rounding of an element's states.

    A steep cost amplifies that rounding in the gradient without limit, so tiny steps end it too.
    """
    floors = {name: max(options[name], 30 * rounding) for name in ("tol", "acceptable_tol")}
    return options | floors | {"tiny_step_tol": 1e4 * rounding}


def is_nearly_feasible(iterate: Iterate, scales: Scales) -> bool:
    """Whether the states follow their equations from node to node, and meet the end conditions."""
    for flow, sizes in zip(iterate.flows, scales.primal, strict=True):
        nx, mesh, nodes = flow.h.nx, flow.path.mesh, flow.path.nodes
        change = np.add.reduceat(
            flow.action[:, 1 : 1 + nx] * mesh.weights[:, None], mesh.first_point
        )
        defects = nodes[mesh.left_node + 1, :nx] - nodes[mesh.left_node, :nx] - change
        if not largest(defects / sizes[:nx]) < _NEARLY_FEASIBLE:
            return False
    rows = iterate.boundary_values[1:] / scales.boundary_rows(iterate)[1:]
    return (
        largest(np.where(iterate.boundary.inequality, np.maximum(rows, 0), rows)) < _NEARLY_FEASIBLE
    )


def bounded_action(iterate: Iterate, scales: Scales, path_rows: list[Mask] | None = None) -> Action:
    """With a row for every constraint that is not a simple bound, or for these along the path."""
    end_rows = np.ones(iterate.boundary.row_count, dtype=bool)
    end_rows[iterate.boundary.bounds.rows] = False
    return Action(iterate, scales, path_rows or general_rows(iterate), end_rows)


def with_least_durations(program: Program, action: Action, share: float) -> Program:
    """A phase of no length is a trap: no control acts in it, so nothing leads out of it."""
    lower, upper = action.bounds()
    model = action.iterate.conditions.model
    known = model.known_count
    scaling = [action.constants[model.duration_constants - known]]
    for phase, places in zip(model.phases, action.places, strict=True):
        scaling.append(places.nodes[0, phase.duration_states])
    for place in np.concatenate(scaling):
        if action.start[place] > 0 or lower[place] >= 0:
            lower[place] = max(lower[place], share * max(action.start[place], action.sizes[place]))
    for flow in action.iterate.flows:
        phase, (start, end) = flow.h.phase, flow.path.breaks[[0, -1]]
        if phase.tf_index >= known:
            place = action.constants[phase.tf_index - known]
            lower[place] = max(lower[place], start + share * (end - start))
        elif phase.t0_index >= known:
            place = action.constants[phase.t0_index - known]
            upper[place] = min(upper[place], end - share * (end - start))
    # The user's own bounds come first.
    lower = np.minimum(action.scaled(lower), program.upper)
    upper = np.maximum(action.scaled(upper), program.lower)
    return replace(program, lower=lower, upper=upper)


def _damped(program: Program, action: Action, style: Style) -> Program:
    """With the Hessian W + |violation| M, for a diagonal mass M, as in Levenberg and Marquardt.

    Only the steps change. The KKT points stay, and so does quadratic convergence to them.
    """
    mass = np.zeros(len(action.start))
    mass[action.constants] = style.constant_damping
    for phase, places in zip(action.iterate.conditions.model.phases, action.places, strict=True):
        # Held values are part of the path, and knots only follow the phase's ends.
        knots = action.constants[phase.stop_index - action.iterate.conditions.model.known_count]
        mass[knots] = mass[places.starts] = 0
    for mesh, places in zip(action.iterate.meshes, action.places, strict=True):
        mass[places.points] = style.path_damping * mesh.weights[:, None] / mesh.segment_count
    if not mass.any():
        return program
    below = ca.DM(np.where(program.row_lower < 0, 0.0, -1.0).tolist())
    size = program.weights[0] * ca.norm_2(ca.fmax(program.g, below * program.g))
    diagonal = ca.diag(ca.sparsify(ca.DM((COST_WEIGHT * mass).tolist())))
    return replace(program, hessian=program.hessian + size * diagonal)


def _unwrapped(flow: Flow) -> Path:
    """IPOPT may leave an angle on another turn at each point, which no polynomial can follow."""
    h, mesh, points = flow.h, flow.path.mesh, flow.path.points
    controls = 2 * h.nx + np.arange(h.nu)
    for control in controls[
        np.abs(np.diff(points[:, controls], axis=0)).max(axis=0, initial=0) > np.pi
    ]:
        turned = points.copy()
        turned[:, control] = np.unwrap(points[:, control])
        turned[:, control] -= (
            2 * np.pi * np.rint(np.median(turned[:, control] - points[:, control]) / (2 * np.pi))
        )
        outputs = evaluate(
            h.action().value, flow.arguments(flow.primal(turned), mesh.segment_of_point, mesh.tau)
        )
        if (np.abs(outputs - flow.action) <= 1e-9 * np.abs(flow.action).max(axis=0) + 1e-14).all():
            points = turned
    return replace(flow.path, points=points)


def program_of(action: Action) -> Program:
    """In the unknowns `action.scaled(z)`. Its f and g are the action's scaled rows.

    The gradient (n,), the Jacobian (rows - 1, n) and the upper half of the Lagrangian's Hessian
    (n, n) are linear maps of the kernels' nonzeros, so CasADi differentiates nothing of this size.
    """
    assembly, sizes, iterate = action.assembly, action.sizes, action.iterate
    rows, count = assembly.shape
    z, weights = ca.MX.sym("z", count), (ca.MX.sym("f"), ca.MX.sym("g", rows - 1))
    unscaled = z * ca.DM(sizes.tolist())
    if action.origin.any():
        unscaled += ca.DM(action.origin.tolist())
    symbolic = Symbolic(assembly, unscaled, action.data)
    f, g = ca.vertsplit(symbolic.value(), [0, 1, rows])

    first, nonzeros = assembly.jacobian_entries, symbolic.jacobian_nonzeros()
    first = first._replace(rows=first.rows - 1, weights=first.weights * sizes[first.columns])
    of_f = first.where(first.rows < 0)
    gradient = Scatter(of_f.columns, of_f.sources, of_f.weights).symbolic(nonzeros, count)
    jacobian = first.where(first.rows >= 0).symbolic(nonzeros, (rows - 1, count))
    second = assembly.hessian_entries
    second = second._replace(weights=sizes[second.rows] * sizes[second.columns])
    upper_half = second.where(second.rows <= second.columns)
    hessian = upper_half.symbolic(symbolic.hessian_nonzeros(ca.vertcat(*weights)), (count, count))

    row_lower = np.zeros(rows + 1)
    row_lower[action.end_rows[iterate.boundary.inequality]] = -np.inf
    for flow, places in zip(iterate.flows, action.places, strict=True):
        row_lower[places.path_rows[:, flow.h.inequalities]] = -np.inf
    lower, upper = action.bounds()
    return Program(
        z,
        f,
        g,
        gradient,
        jacobian,
        weights,
        hessian,
        action.scaled(lower),
        action.scaled(upper),
        row_lower[1:-1],
    )
