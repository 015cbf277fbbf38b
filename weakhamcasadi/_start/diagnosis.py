"""Says why no solution was found, in the user's names."""

from dataclasses import replace

import casadi as ca
import numpy as np

from .._arrays import Floats, largest, lone_entries, runs
from .._conditions.iterate import Iterate
from .._conditions.scales import Scales
from .._kernels import Kernel, column, evaluate
from .._numerics.ipopt import by_casadi
from .._numerics.monitor import Monitor
from .._numerics.program import Program
from .._problem.expressions import names
from .._solvers.minimization import bounded_action, program_of, with_least_durations

# Against the sizes of the variables and constraints.
_RUNAWAY, _INFEASIBLE = 1e7, 1e-5
# A constraint takes part in a conflict if it pulls this share as hard as the hardest.
_PART = 1e-3
_MOST_NAMED = 12
# An end may lie this far outside a state constraint, against its size, as rounded data does.
_BROKEN, _PINNING_STEPS = 1e-6, 20
# Keeps the point of least infeasibility unique, without moving it noticeably.
_ANCHOR = 1e-9


def runaway(last: Iterate, nominal: Scales) -> str | None:
    """What has grown beyond all measure, if anything has."""
    model = last.conditions.model
    growth = dict(
        zip(names(model.constants), np.abs(last.constants) / nominal.constants, strict=True)
    )
    for flow, sizes in zip(last.flows, nominal.primal, strict=True):
        variables = flow.h.phase.state_names + flow.h.phase.control_names
        grown = np.abs(flow.primal(flow.path.points)).max(axis=0) / sizes
        growth |= {
            name: max(size, growth.get(name, 0))
            for name, size in zip(variables, grown, strict=True)
        }
    named = [repr(name) for name, size in growth.items() if size > _RUNAWAY]
    if not named or not last.objective < -(_RUNAWAY**0.5) * nominal.cost:
        return None
    return (
        f"the problem appears to be unbounded: the objective keeps improving as {_listed(named)} "
        f"{'runs' if len(named) == 1 else 'run'} away. Add a bound or a cost"
    )


def broken_at_an_end(guess: Iterate, nominal: Scales) -> str | None:
    """A state constraint that the end conditions break, with no regard to the dynamics.

    Gauss points are interior, so a minimizer would leap back inside before the first of them.
    """
    limits, boundary = guess.conditions.pinned_limits, guess.boundary
    if not limits:
        return None
    pattern, at = boundary.kernel.jacobian, guess.boundary_arguments.copy()
    sizes = nominal.boundary_variables(guess)
    entries = np.flatnonzero(np.append(False, ~boundary.inequality)[pattern.rows])
    turns = [
        entries[turn] for turn in lone_entries(pattern.rows[entries], pattern.columns[entries])
    ]
    # Each equality of a turn has one unknown left, so Newton's method solves them side by side.
    for turn in turns:
        rows, pinned = pattern.rows[turn], pattern.columns[turn]
        for _ in range(_PINNING_STEPS):
            values, slopes = evaluate(boundary.kernel.value, at), evaluate(pattern.function, at)
            step = values[0, rows] / slopes[0, turn]
            at[0, pinned] -= step
            if largest(step / sizes[pinned]) < _BROKEN**2:
                break
        else:
            return None
    kernel = Kernel(boundary.variables, boundary.known, column([limit.g for limit in limits]))
    values, slopes = evaluate(kernel.value, at)[0], np.abs(kernel.jacobian.dense(at)[0])
    for k in np.flatnonzero(values > _BROKEN * (slopes @ sizes))[:1]:
        involved, named = kernel.jacobian.columns[kernel.jacobian.rows == k], [str(limits[k])]
        for turn in reversed(turns):
            rows = pattern.rows[turn[np.isin(pattern.columns[turn], involved)]]
            involved = np.append(involved, pattern.columns[np.isin(pattern.rows, rows)])
            named[:0] = [str(boundary.ends.stated[row - 1]) for row in rows]
        return f"the problem is infeasible. These conflict: {_listed(named, '; ')}. Relax one"
    return None


def least_infeasible(
    start: Iterate, scales: Scales, monitor: Monitor, least_duration: float
) -> tuple[Iterate, str | None]:
    """The trajectory that violates the constraints least and, if it still does, which conflict.

    The dynamics and simple bounds hold exactly, and the other rows are elastic:

        minimize |e|² / 2   subject to   g(z) - e <= 0, or = 0

    The multipliers, which equal e, name the conflict. If IPOPT fails, `start` comes back.
    """
    action = bounded_action(start, scales)
    soft = np.concatenate(
        [action.end_rows, *(places.path_rows.ravel() for places in action.places)]
    )
    soft, count = soft[soft > 0] - 1, len(action.start)
    guess = np.append(action.scaled(action.start), np.zeros(len(soft)))
    elastic = _elastic(
        with_least_durations(program_of(action), action, least_duration), soft.tolist(), guess
    )
    # On the edge of feasibility, the barrier alone leaves |e|² at its own size. So e is magnified.
    options = {"tol": 1e-10, "max_iter": 300, "obj_scaling_factor": 1 / _INFEASIBLE}
    outcome = by_casadi(elastic, guess, options, {}, monitor)
    pulls = np.append(1, outcome.multipliers)
    closest = action.unpack(action.unscaled(outcome.z[:count]), pulls, outcome.on_bounds[:count])
    if outcome.failure is not None:
        return start, None
    if largest(outcome.z[count:]) < _INFEASIBLE:
        return closest, None
    return closest, (
        f"the problem appears to be infeasible. With the dynamics, these conflict: "
        f"{_listed(_conflicting(closest, scales), '; ')}. Relax one of them, or try another guess"
    )


def explained(cause: str, last: Iterate, nominal: Scales) -> str:
    """The cause of a failure, with what the last iterate shows of it."""
    if found := runaway(last, nominal):
        return found
    for flow in last.flows:
        h = flow.h
        loose = np.flatnonzero(h.linear & ~h.uses[:, h.nx :].any(axis=0))
        if loose.size:
            return (
                f"{cause}. Nothing determines the control {h.phase.control_names[loose[0]]!r}: "
                "it enters linearly and has no bounds. Bound it, or give it a cost"
            )
    return f"{cause}. Try a guess nearer the solution, or set_nominal where sizes differ widely"


def _elastic(program: Program, soft: list[int], anchor: Floats) -> Program:
    """Minimize |e|² / 2, where e is taken off the soft rows."""
    count, rows = program.z.numel(), program.g.numel()
    z, inputs = ca.MX.sym("z", len(anchor)), [program.z, *program.weights]
    g, jacobian, hessian = (
        ca.Function("inner", takes, [part]).call([z[:count], 0, program.weights[1]][: len(takes)])[
            0
        ]
        for part, takes in (
            (program.g, inputs[:1]),
            (program.jacobian, inputs[:1]),
            (program.hessian, inputs),
        )
    )
    relief = ca.DM(ca.Sparsity.triplet(rows, len(soft), soft, list(range(len(soft)))), -1)
    weights = ca.DM([_ANCHOR / count] * count + [1.0] * len(soft))
    gradient = weights * (z - anchor)
    free = np.full(len(soft), np.inf)
    return replace(
        program,
        z=z,
        f=ca.dot(gradient, z - anchor) / 2,
        g=g + ca.mtimes(relief, z[count:, 0]),
        gradient=gradient,
        jacobian=ca.horzcat(jacobian, relief),
        hessian=ca.diagcat(hessian, ca.MX(len(soft), len(soft)))
        + program.weights[0] * ca.diag(weights),
        lower=np.append(program.lower, -free),
        upper=np.append(program.upper, free),
    )


def _conflicting(closest: Iterate, scales: Scales) -> list[str]:
    ends = np.abs(closest.multipliers) * scales.boundary_rows(closest)[1:] / scales.cost
    on_paths = []
    for k, flow in enumerate(closest.flows):
        first = 2 * flow.h.nx + flow.h.nu
        on_paths.append(np.abs(flow.path.points[:, first:]) / scales.point(k, flow.h.nx)[first:])
    least = _PART * max(largest(pulls) for pulls in [ends, *on_paths])
    found = [str(closest.conditions.ends.stated[row]) for row in np.flatnonzero(ends > least)]
    for flow, pulls in zip(closest.flows, on_paths, strict=True):
        times = flow.path.point_times
        for row in np.flatnonzero((pulls > least).any(axis=0)).tolist():
            stretches = runs(pulls[:, row] > least)
            ends = times[[stretches[0][0], stretches[-1][1]]]
            start, end = (flow.h.phase.clock.text(time, 3) for time in ends)
            when = f"at t = {start}" if start == end else f"from t = {start} to {end}"
            found.append(f"{flow.h.phase.rows.stated[row]} {when} in phase {flow.h.phase.name!r}")
    return found


def _listed(words: list[str], separator: str = ", ") -> str:
    more = f" and {len(words) - _MOST_NAMED} more" if len(words) > _MOST_NAMED else ""
    return separator.join(words[:_MOST_NAMED]) + more
