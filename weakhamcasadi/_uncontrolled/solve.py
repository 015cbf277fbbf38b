"""The three public functions, and the checks of their arguments."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._driver.request import DEFAULT_TOL, MOST_POINTS, MOST_UNKNOWNS, positive, whole
from .._elements.mesh import Mesh
from .._errors import AccuracyWarning, ProblemError, missing_derivatives_named
from .._kernels import Kernel, column
from .._problem.access import rows_of
from .._problem.expressions import (
    Lowering,
    brief,
    entries,
    in_order,
    is_symbolic,
    numbers,
    values_for,
)
from .._problem.relations import Bounded, Constraint, bounded
from . import marching
from .curve import Curve
from .marching import LEAST_TOL
from .ode import Ode, check_keys, check_symbols
from .trajectory import Trajectory, curve_of
from .two_point import TwoPoint

_FIRST_ELEMENTS = 16


def solve_initial_value(
    dae: Mapping[str, Any],
    x0: Any,
    *,
    t0: float = 0.0,
    tf: float,
    tol: float | None = None,
    elements: int | None = None,
    points: int | None = None,
) -> Trajectory:
    """March x' = ode from x(t0) = x0.

    dae: a dict with CasADi's keys "x", "ode" and, if used, "t".
    x0: a number for each state.
    t0, tf: the span of time.
    tol: bounds each state's error at all times, against its own largest size (1e-8 by default).
    elements: in place of `tol`, this many equal elements.
    points: Gauss points in each element.

    Returns a trajectory, with an `AccuracyWarning` if it misses `tol`. Raises `ProblemError` if the
    model or an argument is wrong, and `SolveError` if the march cannot go on.
    """
    check_keys(dae, ("x", "ode"), ("t",))
    ode = Ode(dae, t0, tf, Lowering())
    return _reported(_marched(ode, _start(ode, dae["x"], x0, "x0"), tol, elements, points))


def solve_motion(
    system: Mapping[str, Any],
    q0: Any,
    p0: Any,
    *,
    t0: float = 0.0,
    tf: float,
    tol: float | None = None,
    elements: int | None = None,
    points: int | None = None,
) -> Trajectory:
    """The motion of a mechanical system by Hamilton's weak principle (thesis eq. A.1-5).

    system: a dict with the coordinates "q", the momenta "p", the "hamiltonian" and, if used, the
        nonconservative "force" and "t".
    q0, p0: a number for each coordinate and each momentum.
    t0, tf, tol, elements, points: as in `solve_initial_value`. On equal elements the march is
        symplectic, so the energy of a conservative system does not drift.

    It returns and raises as `solve_initial_value` does.
    """
    check_keys(system, ("q", "p", "hamiltonian"), ("force", "t"))
    lower = Lowering()
    q, p = (lower.symbols(system[key], repr(key)) for key in ("q", "p"))
    energy = lower(system["hamiltonian"], "'hamiltonian'")
    force = lower.column(system.get("force", np.zeros(q.numel())), "'force'")
    if not (q.shape == p.shape == force.shape and energy.is_scalar()):
        raise ProblemError(
            f"'q', 'p' and 'force' need one size, and 'hamiltonian' must be a scalar. They have "
            f"{q.numel()}, {p.numel()}, {force.numel()} and {energy.numel()} entries."
        )
    rates = column([ca.gradient(energy, p), force - ca.gradient(energy, q)])
    clock = {"t": system["t"]} if "t" in system else {}
    ode = Ode({"x": column([q, p]), "ode": rates, **clock}, t0, tf, lower)
    check_symbols(energy, ode.inputs, "'hamiltonian'")
    start = np.append(_start(ode, system["q"], q0, "q0"), _start(ode, system["p"], p0, "p0"))
    return _reported(_marched(ode, start, tol, elements, points))


def solve_boundary_value(
    dae: Mapping[str, Any],
    conditions: Callable[..., Any],
    *,
    t0: float = 0.0,
    tf: float,
    guess: Any = 0.0,
    p: Any = 0.0,
    tol: float | None = None,
    elements: int | None = None,
    points: int | None = None,
) -> Trajectory:
    """Solve x' = ode under conditions at both ends.

    dae: as in `solve_initial_value`. It may list unknown constants under "p".
    conditions: given x at t0, x at tf and, if it takes them, the constants, returns an equality or
        a residual for each state and constant.
    t0, tf: the span of time.
    guess: constants, (n, k) evenly spread waypoints, or an earlier Trajectory.
    p: numbers, the guess of the constants.
    tol: bounds each state's error at all times, against its own largest size (1e-8 by default).
    elements, points: without `tol`, a fixed mesh of equal elements; with it, the mesh to start on.

    Returns a trajectory, with an `AccuracyWarning` if it misses `tol`. Raises `ProblemError` if the
    model or an argument is wrong, and `SolveError` if no solution is found.
    """
    check_keys(dae, ("x", "ode"), ("t", "p"))
    ode = Ode(dae, t0, tf, Lowering())
    with missing_derivatives_named():
        problem = TwoPoint(ode, _boundary(ode, dae["x"], conditions))
    start = _guess(ode, guess, p)
    tolerance = _tolerance(tol)
    mesh = _mesh(ode, _FIRST_ELEMENTS if elements is None else elements, points, tolerance)
    with np.errstate(all="ignore"), missing_derivatives_named():
        if tol is None and elements is not None:
            # The second root is held to the sizes that the first has found.
            curve = problem.root(problem.root(start.on(mesh), 1e-6), 1e-12)
            return Trajectory(ode, curve, partial(problem.enriched, curve, 1e-12), None)
        return _reported(Trajectory(ode, *problem.to_tolerance(start, mesh, tolerance), tolerance))


@missing_derivatives_named()
def _marched(ode: Ode, start: Floats, tol: Any, elements: Any, points: Any) -> Trajectory:
    if tol is not None and elements is not None:
        raise ProblemError("A march takes tol or elements, not both.")
    tolerance = _tolerance(tol)
    mesh = _mesh(ode, 1 if elements is None else elements, points, tolerance)
    with np.errstate(all="ignore"):
        if elements is not None:
            curve = marching.on_mesh(ode, start, mesh)
            return Trajectory(ode, curve, partial(marching.enriched, ode, curve), None)
        curves = marching.to_tolerance(ode, start, int(mesh.degree[0]), tolerance)
        return Trajectory(ode, *curves, tolerance)


def _reported(result: Trajectory) -> Trajectory:
    if result.status == "inaccurate":
        warnings.warn(
            f"The solution is inaccurate: its error is about {result.error_estimate:.1e}, and "
            "refinement does not lower it. The problem may be ill-conditioned or singular.",
            AccuracyWarning,
            stacklevel=3,
        )
    return result


def _tolerance(tol: Any) -> float:
    tolerance = DEFAULT_TOL if tol is None else positive(tol, "tol", below=1)
    if tolerance < LEAST_TOL:
        raise ProblemError(f"tol must be at least {LEAST_TOL:g}, to stay clear of rounding.")
    return tolerance


def _mesh(ode: Ode, elements: Any, points: Any, tol: float) -> Mesh:
    # About a point for each digit is quickest. An odd number has a pole on the real axis.
    suited = min(max(2 * round(-math.log10(tol) / 2), 4), 10)
    count, s = whole(elements, "elements"), suited if points is None else whole(points, "points")
    if s > MOST_POINTS or count * (s + 1) * ode.nx > MOST_UNKNOWNS:
        raise ProblemError(
            f"{count:,} elements of {s} points are beyond the limits: {MOST_POINTS} points in an "
            f"element, and {MOST_UNKNOWNS:,} unknowns."
        )
    return Mesh.from_edges([np.linspace(0, 1, count + 1)], s)


def _start(ode: Ode, symbols: Any, values: Any, what: str) -> Floats:
    return values_for(ode.lower(symbols, what), values, what)


def _boundary(ode: Ode, states: Any, conditions: Any) -> Kernel:
    if not callable(conditions):
        raise ProblemError("conditions must be a function, such as lambda a, b: [a[0] == 0, ...].")
    kind = type(states[0] if isinstance(states, list | tuple) else states)
    shape = ode.lower(states, "'x'").shape
    ends = [ca.SX.sym(name, *shape) for name in ("start", "end")]
    arguments = [ode.lower.raised(given, kind, "end") for given in (*ends, ode.p)]
    stated = conditions(*arguments[: _argument_count(conditions, ode)])
    rows, needed = rows_of(Constraint(_relations(stated, ode), ode.lower)), ode.nx + ode.p.numel()
    if len(rows) != needed or not all(row.equality for row in rows):
        raise ProblemError(
            f"conditions must give {needed} equalities, one for each state and constant, but gives "
            f"{sum(row.equality for row in rows)} among {len(rows)} relations."
        )
    variables, g = column([*map(ca.vec, ends), ode.p]), column([row.g for row in rows])
    check_symbols(g, variables, "A condition, which takes the states from its two arguments,")
    return Kernel(variables, ca.SX(0, 1), g)


def _argument_count(conditions: Callable[..., Any], ode: Ode) -> int:
    """2, or 3 for a function that takes the constants too, as SciPy's solve_bvp has it."""
    for count in (2, 3) if ode.p.numel() else (2,):
        with contextlib.suppress(TypeError):
            inspect.signature(conditions).bind(*range(count))
            return count
    raise ProblemError(
        "conditions must take the states at the start and at the end, and may take the constants "
        "third if the model lists some under 'p'."
    )


def _relations(stated: Any, ode: Ode) -> list[Any]:
    """The conditions, with each residual r as r == 0."""
    if isinstance(stated, np.ndarray):
        stated = stated.ravel().tolist()
    if isinstance(stated, list | tuple):
        return [_relations(part, ode) for part in stated]
    if not is_symbolic(stated):
        if isinstance(stated, Bounded):
            return [stated]
        raise ProblemError(
            f"conditions must return equalities or residuals of its arguments, not {brief(stated)}."
        )
    comparisons = (ca.OP_EQ, ca.OP_NE, ca.OP_LE, ca.OP_LT, ca.OP_AND, ca.OP_OR)
    lowered = ode.lower(stated, "A condition").nonzeros()
    return [entry if entry.op() in comparisons else bounded(0, entry, 0) for entry in lowered]


def _guess(ode: Ode, guess: Any, p: Any) -> Curve:
    if isinstance(guess, Trajectory):
        earlier = curve_of(guess)
        if (earlier.nodes.shape[1], len(earlier.constants)) != (ode.nx, ode.p.numel()):
            raise ProblemError("The guess has another number of states or constants.")
        return earlier
    given = numbers(in_order(ode.x, guess, "The guess"), "The guess")
    if ode.nx == 1 and given.size and given.squeeze().ndim <= 1:
        waypoints = given.reshape(-1, 1)
    elif given.ndim == 2 and ode.nx in given.shape and given.size:
        waypoints = given.T if len(given) == ode.nx else given
    else:
        waypoints = entries(given, (ode.nx, 1), "The guess")[None]
    nodes = waypoints if len(waypoints) > 1 else np.repeat(waypoints, 2, axis=0)
    mesh = Mesh.from_edges([np.linspace(0, 1, len(nodes))], 1)
    return Curve(mesh, nodes, (nodes[1:] + nodes[:-1]) / 2, values_for(ode.p, p, "p"))
