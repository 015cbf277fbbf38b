"""The initial value problems of the thesis's section 9.1 and of the 1993 report."""

import casadi as ca
import numpy as np

import weakhamcasadi as wh

x, v, t = ca.SX.sym("x"), ca.SX.sym("v"), ca.SX.sym("t")

# Table 9.2: the rate, the start, the solution, and the error of one element as a multiple of Δt³.
# Its last row is f''(0) / 24 for any f(t).
ONE_STEP = {
    "x": (x, 1, np.exp, 1 / 12),
    "1 + cos x": (1 + ca.cos(x), 0, lambda t: 2 * np.arctan(t), 1 / 6),
    "x² cos t": (x**2 * ca.cos(t), 1, lambda t: 1 / (1 - np.sin(t)), 7 / 24),
    "exp t": (ca.exp(t), 0, np.expm1, 1 / 24),
}
# The report's figures 1 to 3: states, rates, start and the exact end. Its spring starts at rest.
FIVE_ELEMENTS = {
    "spring": ([x, v], [v, -x], [1, 0], [np.cos(1), -np.sin(1)]),
    "x' = x²/2": (x, x**2 / 2, 1, 2),
    "x' = exp x": (x, ca.exp(x), -1, -np.log(np.e - 1)),
}


def truncation_constant(name: str, step: float = 2e-4) -> float:
    rate, start, exact, _ = ONE_STEP[name]
    dae = {"x": x, "t": t, "ode": rate}
    sol = wh.solve_initial_value(dae, start, tf=step, elements=1, points=1)
    return abs(sol.value(x, step) - exact(step)) / step**3


def final_error(name: str, points: int) -> float:
    """The largest relative error of a state at t = 1. The report's order m is `points` - 1."""
    states, rates, start, end = FIVE_ELEMENTS[name]
    dae = {"x": states, "ode": rates}
    sol = wh.solve_initial_value(dae, start, tf=1, elements=5, points=points)
    return np.abs(sol.value(states, 1) / end - 1).max()


if __name__ == "__main__":
    for name, (*_, printed) in ONE_STEP.items():
        print(
            f"x' = {name:10} error / Δt³ = {truncation_constant(name):.4f}, printed {printed:.4f}"
        )
    for name in FIVE_ELEMENTS:
        errors = "  ".join(f"{final_error(name, points):.1e}" for points in range(1, 6))
        print(f"{name:11} with 1 to 5 points: {errors}")
