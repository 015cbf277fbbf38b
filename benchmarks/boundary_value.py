"""Two-point boundary value problems against SciPy's solve_bvp, at 1e-8.

Both start from the same guess. SciPy gets exact Jacobians. Our time includes building the CasADi
model, differentiating it and estimating the error. SciPy's tolerance bounds a residual, so it is
timed twice: at tol=1e-8, and at the loosest power of ten that happens to give an error of 1e-8.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_bvp
from scipy.optimize import brentq
from scipy.special import erf

import weakhamcasadi as wh

TOL, REPEATS = 1e-8, 7


class Case(NamedTuple):
    """y'' = force(t, y, y') with y given at both ends. `m` is numpy or casadi."""

    name: str
    force: Callable
    # The derivatives of the force by y and y'.
    slopes: Callable
    span: tuple[float, float]
    exact: Callable


THETA = brentq(lambda theta: theta - np.sqrt(2) * np.cosh(theta / 4), 0, 4, xtol=1e-15)
CASES = [
    Case(
        "Bratu, y″ = −exp y",
        lambda m, t, y, v: -m.exp(y),
        lambda t, y, v: (-np.exp(y), 0),
        (0, 1),
        lambda t: -2 * np.log(np.cosh((t - 0.5) * THETA / 2) / np.cosh(THETA / 4)),
    ),
    Case(
        "Boundary layer, 10⁻⁴ y″ = y",
        lambda m, t, y, v: 1e4 * y,
        lambda t, y, v: (1e4, 0),
        (0, 1),
        lambda t: np.exp(-100 * t),
    ),
    Case(
        "Shock, 10⁻⁴ y″ = −t y′",
        lambda m, t, y, v: -1e4 * t * v,
        lambda t, y, v: (0, -1e4 * t),
        (-1, 1),
        lambda t: erf(t / np.sqrt(2e-4)),
    ),
    Case(
        "Waves, y″ = −2500 y",
        lambda m, t, y, v: -2500 * y,
        lambda t, y, v: (-2500, 0),
        (0, 1),
        lambda t: np.sin(50 * t),
    ),
    Case(
        "Corner, 0.05 y″ = 1 − y′²",
        lambda m, t, y, v: 20 * (1 - v**2),
        lambda t, y, v: (0, -40 * v),
        (0, 1),
        lambda t: 1 + np.log(np.cosh(20 * (t - 0.745))) / 20,
    ),
]


def ours(case, ends):
    y, v, t = ca.SX.sym("y"), ca.SX.sym("v"), ca.SX.sym("t")
    dae = {"x": ca.vertcat(y, v), "t": t, "ode": ca.vertcat(v, case.force(ca, t, y, v))}
    sol = wh.solve_boundary_value(
        dae,
        lambda a, b: [a[0] == ends[0], b[0] == ends[1]],
        t0=case.span[0],
        tf=case.span[1],
        guess=[ends, [0, 0]],
        tol=TOL,
    )
    return lambda times: sol.value(y, times)


def scipys(case, ends, tol):
    def jacobian(t, x):
        matrix = np.zeros((2, 2, len(t)))
        matrix[0, 1] = 1
        matrix[1, 0], matrix[1, 1] = case.slopes(t, *x)
        return matrix

    sol = solve_bvp(
        lambda t, x: np.array([x[1], case.force(np, t, *x)]),
        lambda a, b: np.array([a[0], b[0]]) - ends,
        np.linspace(*case.span, 33),
        np.array([np.linspace(*ends, 33), np.zeros(33)]),
        fun_jac=jacobian,
        bc_jac=lambda a, b: (np.array([[1.0, 0], [0, 0]]), np.array([[0, 0], [1.0, 0]])),
        tol=tol,
        max_nodes=10**6,
    )
    return lambda times: sol.sol(times)[0]


def measured(solve, case, *arguments):
    """The least time in milliseconds, and the largest error of y against its largest size."""
    ends, seconds = case.exact(np.array(case.span, dtype=float)), []
    for _ in range(REPEATS):
        started = time.process_time()
        found = solve(case, ends, *arguments)
        seconds.append(time.process_time() - started)
    times = np.linspace(*case.span, 20_001)
    exact = case.exact(times)
    return 1e3 * min(seconds), np.abs(found(times) - exact).max() / np.abs(exact).max()


def main():
    print("| Problem | Ours, ms | Error | SciPy, ms | Error | Ratio | SciPy tuned, ms | Ratio |")
    print("| --- |" + " ---: |" * 7)
    for case in CASES:
        (own, error), (peer, peer_error) = measured(ours, case), measured(scipys, case, TOL)
        attempts = (measured(scipys, case, 10.0**-digits) for digits in range(2, 12))
        tuned = next(spent for spent, reached in attempts if reached <= TOL)
        print(
            f"| {case.name} | {own:.1f} | {error:.0e} | {peer:.1f} | {peer_error:.0e} "
            f"| {peer / own:.1f} | {tuned:.1f} | {tuned / own:.1f} |"
        )


if __name__ == "__main__":
    main()
