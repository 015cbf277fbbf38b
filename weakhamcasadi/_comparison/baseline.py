"""A whole model by a direct scheme, solved by IPOPT as an expert would set it up."""

import time
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._conditions.scales import Scales
from .._kernels import column
from .._numerics.ipopt import IpoptStatus, by_automatic_derivatives
from .._numerics.monitor import Monitor
from .._start.guess import Guess
from .schemes import DirectScheme
from .transcription import Trace, Transcription

# The rows and the cost come scaled. The tolerance is below what any rung of the ladder reaches.
_IPOPT = {"tol": 1e-10, "nlp_scaling_method": "none"}


class DirectSolution(NamedTuple):
    """The objective is as minimized. `failure` is None, or the status that IPOPT ended with."""

    objective: float
    traces: list[Trace]
    seconds: float
    iterating: float
    failure: IpoptStatus | None


def solve_directly(
    scheme: DirectScheme, guess: Guess, scales: Scales, elements: int, options: dict[str, Any]
) -> DirectSolution:
    """The guess, the scales and any failed attempt are free of charge."""
    # The barrier's error grows with the number of inequalities, unless the cost's weight does too.
    # A heavy cost can pull a free time to zero, though, from where IPOPT does not recover.
    attempts: list[tuple[int, dict[str, Any]]] = [
        (elements, {"max_iter": 500}),
        (1, {"compl_inf_tol": 1e-10 / elements, "max_iter": 500}),
        (elements, {"mu_strategy": "adaptive"}),
    ]
    for weight, settings in attempts:
        answer = _attempt(scheme, guess, scales, elements, weight / scales.cost, settings | options)
        if answer.failure in (None, IpoptStatus.Maximum_WallTime_Exceeded):
            break
    return answer


def _attempt(
    scheme: DirectScheme,
    guess: Guess,
    scales: Scales,
    elements: int,
    weight: float,
    options: dict[str, Any],
) -> DirectSolution:
    outline = guess.on(guess.meshes([np.array([0.0, 1.0])] * len(guess.breaks), 1))
    row_sizes = scales.boundary_rows(outline)[1:]
    started = time.perf_counter()
    model, known = guess.conditions.model, guess.conditions.model.known_count
    free = ca.MX.sym("constants", model.unknown_count)
    constants = ca.vertcat(guess.constants[:known], free * ca.DM(scales.constants[known:]))
    phases = [
        Transcription(scheme, guess, scales, k, elements, constants)
        for k in range(len(model.phases))
    ]
    stations = column([station for phase in model.phases for station in phase.stations])
    scaled_rows = model.rows.g / ca.DM(row_sizes[: len(model.rows), None])
    ends = ca.Function("ends", [stations, model.constants], [model.objective, scaled_rows])
    terminal, end_rows = ends(ca.vcat([phase.stations for phase in phases]), constants)
    symbols = [*(phase.unknowns for phase in phases), free]
    # Expanding the whole program to SX halves IPOPT's time, but costs more than that to build.
    program = {
        "x": ca.vcat(symbols),
        "f": weight * (terminal + sum(phase.cost for phase in phases)),
        "g": ca.vertcat(*(phase.rows for phase in phases), end_rows),
    }
    equality = np.concatenate([*(phase.equality for phase in phases), model.rows.equality])
    start = [*(phase.start for phase in phases), (guess.constants / scales.constants)[known:]]
    row_lower = np.where(equality, 0, -np.inf)
    found = by_automatic_derivatives(
        program, row_lower, np.concatenate(start), _IPOPT | options, {}, Monitor()
    )
    seconds = time.perf_counter() - started

    splits = np.cumsum([phase.rows.numel() for phase in phases])
    traces = [
        phase.trace([program["x"]], [ca.DM(found.z)], multipliers)
        for phase, multipliers in zip(
            phases, np.split(found.multipliers / weight, splits), strict=False
        )
    ]
    failure = None if found.converged else found.status
    return DirectSolution(found.objective / weight, traces, seconds, found.seconds, failure)
