"""Replays a solution's controls through SUNDIALS, which shares nothing with our elements."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices
from .._elements.gauss import gauss
from .._errors import ProblemError, SolveError
from .._kernels import column, take
from .._problem.expressions import brief, keys
from .._problem.model import PhaseModel, Rows
from .._results.result import Result
from .._solution import Solution, result_of
from .transcription import pointwise

# The controls are handed over as polynomials through this many points on each piece of the mesh.
_RULE = gauss(14)
# A piece is halved, at most this often, while those polynomials miss by more than this.
_MOST_HALVINGS, _FIT = 12, 1e-11
_MOST_PIECES = 4000


@dataclass(frozen=True)
class Verification:
    """What the replayed controls achieve.

    `drift` is the largest gap between a replayed state and the solution's, against that state's
    size. `violation` is the most by which a constraint fails, in its own units.
    """

    objective: float
    drift: float
    violation: float
    _report: str

    def __str__(self) -> str:
        return self._report

    def __repr__(self) -> str:
        return (
            f"Verification(objective={self.objective:.12g}, drift={self.drift:.1e}, "
            f"violation={self.violation:.1e})"
        )


class _Worst(NamedTuple):
    size: float
    where: str


class _Replay(NamedTuple):
    stations: Floats
    cost: float
    drift: _Worst
    violation: _Worst


def verify(solution: Solution) -> Verification:
    """Integrate each phase from its first state under its controls, by CVODES or IDAS.

    solution: from `Problem.solve`. Anything else raises `ProblemError`.

    Returns what the controls achieve. Raises `SolveError` if the integrator fails.
    """
    if not isinstance(solution, Solution):
        raise ProblemError(f"verify needs a Solution from Problem.solve, not {brief(solution)}.")
    result = result_of(solution)
    model = result.model
    with np.errstate(all="ignore"):
        replays = [_replay(solution, k) for k in range(len(model.phases))]
    stations = column([station for phase in model.phases for station in phase.stations])
    ends = ca.Function("ends", [stations, model.constants], [model.objective, model.rows.g])
    terminal, g = ends(
        np.concatenate([replay.stations for replay in replays]), result.iterate.constants
    )
    objective = model.sense * (float(terminal) + sum(replay.cost for replay in replays))
    drift = max(replay.drift for replay in replays)
    violation = max(
        _violation(model.rows, g.full().T, None), *(replay.violation for replay in replays)
    )
    report = (
        f"objective {objective:.12g}, {objective - solution.objective:+.1e} from the solution's\n"
        f"drift     {drift.size:.1e}{drift.where}\n"
        f"violation {violation.size:.1e}{violation.where}"
    )
    return Verification(objective, drift.size, violation.size, report)


def _replay(solution: Solution, k: int) -> _Replay:
    result = result_of(solution)
    phase, path = result.model.phases[k], result.iterate.paths[k]
    nx, (given, algebraic), text = phase.nx, _controls(phase), phase.clock.text
    sizes, q = result.scales.primal[k], result.iterate.constants[phase.q_index]
    edges, times, primal = _pieces(result, k)
    coefficients = _RULE.fit @ primal[:, :, given]
    step = _integrator(result, k)
    stations = np.abs(edges[:, None] - result.iterate.flows[k].stops).argmin(axis=0)
    stations = np.concatenate([[0], stations, [len(edges) - 1]])

    state, at_edges, replayed = np.append(path.nodes[0, :nx] / sizes[:nx], 0), [], primal.copy()
    for j, span in enumerate(zip(edges[:-1], edges[1:], strict=True)):
        at_edges.append(state.copy())
        _, held, places = phase.restarts[stations[phase.restarts[:, 0]] == j].T
        state[held] = result.iterate.constants[places] / sizes[held]
        data = np.concatenate([span, coefficients[j].ravel(), q])
        try:
            found = step(x0=state, p=data, z0=(primal[j, 0] / sizes)[algebraic])
        except RuntimeError:
            raise SolveError(
                f"The replay of phase {phase.name!r} failed after t = {text(span[0])}. The states "
                "run away without feedback, or the algebraic equations are not of index 1.",
                solution,
            ) from None
        x, state = found["xf"].full().T, found["xf"].full()[:, -1]
        replayed[j, :, :nx] = x[:-1, :nx] * sizes[:nx]
        if algebraic.size:
            replayed[j][:, algebraic] = found["zf"].full().T[:-1] * sizes[algebraic]
    states = np.array([*at_edges, state])[:, :nx] * sizes[:nx]

    replayed, times = replayed.reshape(times.size, -1), times.ravel()
    gaps = np.abs(replayed - primal.reshape(replayed.shape))[:, :nx] / sizes[:nx]
    point, which = np.unravel_index(gaps.argmax(), gaps.shape)
    drift = _Worst(float(gaps.max()), f" in {phase.state_names[which]} at t = {text(times[point])}")
    g = pointwise(phase, phase.g).map(len(times))(replayed.T[:nx], replayed.T[nx:], times[None], q)
    return _Replay(
        states[stations].ravel(),
        float(state[-1] * result.scales.cost),
        drift,
        _violation(phase.rows, g.full().T, lambda j: text(times[j])),
    )


def _controls(phase: PhaseModel) -> tuple[Indices, Indices]:
    """The places in [x, u] of what is replayed as it is, and of what the integrator solves for."""
    algebraic = np.array([phase.columns[key] for key in keys(phase.declared.z)], dtype=int)
    return np.setdiff1d(np.arange(phase.nx, phase.nx + phase.nu), algebraic), algebraic


def _pieces(result: Result, k: int) -> tuple[Floats, Floats, Floats]:
    """The pieces' ends, the times as (pieces, points), and the solution's [x, u] there."""
    flow, sizes = result.iterate.flows[k], result.scales.primal[k]
    edges = np.unique(flow.path.edges) if flow.path.duration else flow.path.breaks[[0, -1]]
    for halvings in range(_MOST_HALVINGS + 1):
        times = edges[:-1, None] + np.diff(edges)[:, None] * _RULE.points
        primal = flow.primal(result.reading.at(k, times.ravel())).reshape(*times.shape, -1)
        tails = np.abs(_RULE.fit[-2:] @ (primal / sizes)).max(axis=(1, 2))
        rough = tails * np.diff(edges) > _FIT * flow.path.duration
        if not rough.any() or halvings == _MOST_HALVINGS or len(edges) > _MOST_PIECES:
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
    return edges, times, primal


def _integrator(result: Result, k: int) -> ca.Function:
    """Over one piece, from 0 to 1, in scaled states with the running cost as the last."""
    phase, scales = result.model.phases[k], result.scales
    nx, nz, sizes = phase.nx, phase.declared.z.numel(), scales.primal[k]
    x, z, tau, span = (ca.SX.sym("replay", n) for n in (nx + 1, nz, 1, 2))
    coefficients = ca.SX.sym("coefficients", phase.nu - nz, len(_RULE.points))
    legendre = [ca.SX(1), 2 * tau - 1]
    for n in range(1, len(_RULE.points) - 1):
        legendre.append(((2 * n + 1) * legendre[1] * legendre[n] - n * legendre[n - 1]) / (n + 1))
    given, algebraic = _controls(phase)
    u = column([coefficients @ ca.vcat(legendre), z * ca.DM(sizes[algebraic, None])])
    u = take(u, np.argsort(np.append(given, algebraic)))
    model = pointwise(phase, column([phase.ode, phase.running, take(phase.g, range(nz))]))
    width = span[1] - span[0]
    outputs = model(x[:nx] * ca.DM(sizes[:nx]), u, span[0] + tau * width, phase.q)
    outputs /= np.concatenate([sizes[:nx], [scales.cost], scales.g[k][:nz]])
    dae = {"x": x, "t": tau, "p": column([span, ca.vec(coefficients), phase.q])}
    dae["ode"] = width * outputs[: nx + 1]
    if nz:
        dae |= {"z": z, "alg": outputs[nx + 1 :]}
    tol = 1e-12 if nz else 1e-13
    options = {"abstol": tol, "reltol": tol, "disable_internal_warnings": True}
    grid = [*_RULE.points, 1.0]
    return ca.integrator("replay", "idas" if nz else "cvodes", dae, 0, grid, options)


def _violation(rows: Rows, g: Floats, time_of: Callable[[int], str] | None) -> _Worst:
    """From the constraints' values, with a row for each time."""
    if not len(rows):
        return _Worst(0.0, "")
    excess = np.nan_to_num(np.where(rows.equality, np.abs(g), g), nan=np.inf, posinf=np.inf)
    point, row = np.unravel_index(excess.argmax(), excess.shape)
    if excess.max() <= 0:
        return _Worst(0.0, "")
    when = "" if time_of is None else f" at t = {time_of(int(point))}"
    return _Worst(float(excess.max()), f" of {rows.stated[row]}{when}")
