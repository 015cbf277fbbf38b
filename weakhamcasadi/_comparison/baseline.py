"""A whole model by a direct scheme, solved by IPOPT as an expert would set it up."""

import time
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._conditions.scales import Scales
from .._kernels import column
from .._start.guess import Guess
from .schemes import Scheme
from .transcription import Trace, Transcription

_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    # IPOPT widens bounds by 1e-8 unless told not to, which would cap every scheme's accuracy.
    "bound_relax_factor": 0,
    "nlp_scaling_method": "none",
    # With its weighted matching, MUMPS can take minutes on a long mesh with unknown constants.
    "mumps_permuting_scaling": 0,
}
# Expanding the whole program to SX halves IPOPT's time, but costs more than that to build.
_PLUGIN = {"print_time": False, "show_eval_warnings": False, "detect_simple_bounds": True}


class Answer(NamedTuple):
    """The objective is as minimized. `failure` is None, or IPOPT's word for what went wrong."""

    objective: float
    traces: list[Trace]
    seconds: float
    iterating: float
    failure: str | None


def solve_directly(
    scheme: Scheme, guess: Guess, scales: Scales, elements: int, options: dict[str, Any]
) -> Answer:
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
        if answer.failure in (None, "Maximum_WallTime_Exceeded"):
            break
    return answer


def _attempt(
    scheme: Scheme,
    guess: Guess,
    scales: Scales,
    elements: int,
    weight: float,
    options: dict[str, Any],
) -> Answer:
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
    program = {
        "x": ca.vcat(symbols),
        "f": weight * (terminal + sum(phase.cost for phase in phases)),
        "g": ca.vertcat(*(phase.rows for phase in phases), end_rows),
    }
    solver = ca.nlpsol("baseline", "ipopt", program, _PLUGIN | {"ipopt": _IPOPT | options})
    equality = np.concatenate([*(phase.equality for phase in phases), model.rows.equality])
    start = [*(phase.start for phase in phases), (guess.constants / scales.constants)[known:]]
    built = time.perf_counter()
    found = solver(x0=np.concatenate(start), lbg=np.where(equality, 0, -np.inf), ubg=0)
    finished, report = time.perf_counter(), solver.stats()

    splits = np.cumsum([phase.rows.numel() for phase in phases])
    multipliers = np.split(found["lam_g"].full().ravel() / weight, splits)
    traces = [
        phase.trace([program["x"]], [found["x"]], own)
        for phase, own in zip(phases, multipliers, strict=False)
    ]
    failure = None if report["success"] else report["return_status"]
    seconds = finished - started, finished - built
    return Answer(float(found["f"]) / weight, traces, *seconds, failure)
