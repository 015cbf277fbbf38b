"""Finds the root of the weak Hamiltonian system, driving the slack form's barrier to zero."""

import contextlib
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Floats, largest
from .._conditions.canonical import Canonical
from .._elements.assembly import Symbolic
from .._numerics.barrier import Finder, follow_barrier
from .._numerics.condensation import Condensation
from .._numerics.factors import SingularError, Solve
from .._numerics.ipopt import by_casadi, by_cyipopt
from .._numerics.monitor import Monitor
from .._numerics.newton import DivergenceError, SquareSystem, continuation, newton
from .._numerics.program import Program

# Small enough to leave a regular system's step alone, large enough to hide a null direction.
_DAMPING = 1e-9
# Damped factors of the whole Jacobian are slow. Arcs that are right need no more than these.
_MOST_GENERAL = 3
# From a neighbouring solution Newton needs up to 8 factorizations. Damped ones cost far more.
_MOST_FACTORS, _MOST_DAMPED_FACTORS = 20, 12
# Without a barrier or scaling of its own, IPOPT takes plain Newton steps under its line search.
_ROOT_OPTIONS = {
    "tol": 1e-13,
    "constr_viol_tol": 1e-13,
    "acceptable_iter": 3,
    "acceptable_tol": 1e-10,
    "max_iter": 100,
    "nlp_scaling_method": "none",
    "mu_init": 1e-20,
    "bound_push": 1e-30,
}


class Effort(Enum):
    """What the built-in Newton does beyond its plain steps."""

    PLAIN = auto()
    # Conditions that repeat each other make the Jacobian singular, and need least-squares steps.
    LEAST_SQUARES = auto()
    # Plain steps, then least-squares steps, then continuation.
    PERSISTENT = auto()


def finder(
    system: Canonical, solver: str, effort: Effort, options: dict[str, Any], monitor: Monitor
) -> Finder:
    """The function from a start and a tolerance to a root of the system, by this solver."""
    condensation = Condensation(system.form, system.sizes, monitor)
    equations = SquareSystem(
        system.form.residual, condensation.factor, system.sizes, system.positive
    )

    # The path to a root in slack form is known to exist. Arcs are a conjecture, and may be wrong.
    patient = effort is Effort.PERSISTENT or bool(system.positive.size)

    def plain(z: Floats, tol: float) -> Floats:
        most = _MOST_FACTORS if effort is Effort.PLAIN else 2 * _MOST_FACTORS
        return newton(equations, z, tol, monitor, most, patient=patient)

    def least_squares(z: Floats, tol: float) -> Floats:
        def factor(at: Floats) -> Solve:
            # Blocks that turn singular only on the way mean wrong arcs, not worth slow factors.
            is_open = patient or at is z or 0 < condensation.general_count < _MOST_GENERAL
            return condensation.factor(at, _DAMPING, or_general=is_open)

        damped = replace(equations, factor=factor)
        root = newton(damped, z, tol, monitor, _MOST_DAMPED_FACTORS, patient=patient)
        return _checked(condensation, root, tol)

    def persistent(z: Floats, tol: float) -> Floats:
        for method in (plain, least_squares):
            with contextlib.suppress(DivergenceError):
                return method(z, tol)
        return continuation(equations, z, tol, monitor)

    if solver in ("ipopt", "cyipopt"):
        return partial(_by_ipopt, condensation, equations, solver, options, monitor)
    if effort is Effort.LEAST_SQUARES:
        return least_squares
    return plain if effort is Effort.PLAIN else persistent


def root_at_barrier(
    system: Canonical, find: Finder, barrier: float, last: float, tol: float
) -> Floats:
    """The root at the barrier `last`, reached from the system's start at `barrier`."""
    if not system.positive.size:
        return find(system.start, tol)
    return follow_barrier(find, system.set_barrier, system.start, barrier, last, tol)


def _row_sizes(condensation: Condensation, z: Floats) -> Floats:
    sizes = abs(condensation.form.jacobian(z)) @ condensation.sizes
    return np.where(sizes > 0, sizes, 1.0)


def _checked(condensation: Condensation, z: Floats, tol: float) -> Floats:
    """A least-squares step also vanishes where there is no root."""
    if not largest(condensation.form.residual(z) / _row_sizes(condensation, z)) <= max(tol, 1e-11):
        raise DivergenceError("the equations have no root nearby", z)
    return z


def _by_ipopt(
    condensation: Condensation,
    equations: SquareSystem,
    solver: str,
    options: dict[str, Any],
    monitor: Monitor,
    start: Floats,
    tol: float,
) -> Floats:
    """As a program with no objective and as many equalities as unknowns."""
    form, count = condensation.form, len(start)
    # Each μ and σ is its own unit, or IPOPT would take μ σ = barrier to hold already.
    sizes = equations.sizes.copy()
    sizes[equations.positive] = np.sqrt(start * sizes)[equations.positive]
    row_sizes = abs(form.jacobian(start)) @ sizes
    row_sizes[row_sizes == 0] = 1
    z = ca.MX.sym("z", count)
    symbolic = Symbolic(form.assembly, z * ca.DM(sizes), form.data)
    entries = form.assembly.jacobian_entries
    entries = entries._replace(
        weights=entries.weights * sizes[entries.columns] / row_sizes[entries.rows]
    )
    lower = np.full(count, -np.inf)
    lower[equations.positive] = 0
    program = Program(
        z=z,
        f=ca.MX(0),
        g=symbolic.value() / ca.DM(row_sizes),
        gradient=ca.MX.zeros(count),
        jacobian=entries.symbolic(symbolic.jacobian_nonzeros(), (count, count)),
        weights=(ca.MX.sym("f"), ca.MX.sym("g", count)),
        hessian=ca.MX(count, count),
        lower=lower,
        upper=np.full(count, np.inf),
        row_lower=np.zeros(count),
    )
    run = by_cyipopt if solver == "cyipopt" else by_casadi
    outcome = run(program, start / sizes, _ROOT_OPTIONS, options, monitor)
    root = outcome.z * sizes
    # IPOPT is content with a small residual. The size of Newton's step tells if it is a root.
    try:
        step = largest(
            condensation.general(root, _DAMPING**1.5)(form.residual(root)) / equations.sizes
        )
    except SingularError:
        step = np.inf
    if not step <= max(tol, 1e-8):
        monitor.check()
        raise DivergenceError(outcome.failure or "IPOPT stopped short of the root", root)
    return _checked(condensation, root, max(tol, 1e-9))
