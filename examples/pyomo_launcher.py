"""The two-stage Saturn IB of launcher.py, written in Pyomo.dae. It needs the `pyomo` extra.

Each stage is a Block on its own time from 0 to 1, scaled by a free duration.
"""

from functools import cache
from typing import Any

import launcher
import numpy as np
import pyomo.environ as pyo
from launcher import AREA, BOOSTER, EARTH_RADIUS, MU, UPPER, Stage
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ext

STATES = ["m", "h", "E", "gamma"]


@cache
def fitted(points: tuple[float, ...], values: tuple[float, ...]) -> list[float]:
    return np.polyfit(points, values, 2).tolist()


def coefficients(mach: Any) -> tuple[Any, Any]:
    """C_D0 and C_Nα, a parabola in each range of Mach numbers."""

    def parabola(points: list[float], values: list[float]) -> Any:
        a, b, c = fitted(tuple(points), tuple(values))
        return (a * mach + b) * mach + c

    def by_range(*pieces: Any) -> Any:
        """Takes a value, the Mach number at which it ends, the next value, and so on."""
        value, *rest = pieces
        return pyo.Expr_if(mach < rest[0], value, by_range(*rest[1:])) if rest else value

    drag = by_range(
        *(parabola([0.2, 0.75, 0.98], [1, 0.45, 0.8]), 0.98, 0.8, 1.02),
        *(parabola([1.02, 3.5, 6], [0.8, 0.2, 0.02]), 6, 0.02),
    )
    normal = by_range(
        *(parabola([0, 0.5, 0.98], [6.2, 6.35, 7.7]), 0.98, 7.7, 1.02),
        *(parabola([1.02, 2.5, 4.4], [7.7, 5.2, 4.7]), 4.4),
        *(parabola([4.4, 5, 6], [4.7, 5.5, 6]), 6, 6.0),
    )
    return drag, normal


def rates(stage: Stage, m: Any, h: Any, energy: Any, gamma: Any, alpha: Any) -> dict[str, Any]:
    low, r = h <= 11000, EARTH_RADIUS + h
    cooling = 1 - 2.255e-5 * pyo.Expr_if(low, h, 11000)
    pressure = pyo.Expr_if(low, 101320 * cooling**5.256, 22637 * pyo.exp((11000 - h) / 6350))
    speed = pyo.sqrt(2 * (energy + MU / r))
    drag, normal = coefficients(speed / pyo.Expr_if(low, 340.3 * pyo.sqrt(cooling), 295.03))
    force = 1.225 * pyo.exp(-h / 6700) * speed**2 / 2 * AREA
    thrust = stage.vacuum_thrust - stage.nozzle_area * pressure
    return {
        "m": -stage.mass_flow,
        "h": speed * pyo.sin(gamma),
        "E": (thrust - force * (drag + normal * alpha**2)) * speed / m,
        "gamma": (thrust + force * (normal - drag)) * alpha / (m * speed)
        + (speed / r - MU / (r**2 * speed)) * pyo.cos(gamma),
    }


def fly(b: Any, stage: Stage, duration: float, first: list[float], last: list[float]) -> None:
    """Fills a stage's Block. The guess is a straight line from `first` to `last`."""
    ends = dict(zip(STATES, zip(first, last, strict=True), strict=True))
    b.t = ContinuousSet(bounds=(0, 1))
    b.duration = pyo.Var(bounds=(0, None), initialize=duration)
    b.x = pyo.Var(STATES, b.t, initialize=lambda b, k, t: np.interp(t, [0, 1], ends[k]))
    b.alpha = pyo.Var(b.t, initialize=0)
    b.dx = DerivativeVar(b.x, wrt=b.t)

    @b.Constraint(STATES, b.t)
    def ode(b: Any, k: str, t: float) -> Any:
        return b.dx[k, t] == b.duration * rates(stage, *(b.x[j, t] for j in STATES), b.alpha[t])[k]


def model() -> Any:
    m = pyo.ConcreteModel()
    m.booster, m.upper = pyo.Block(), pyo.Block()
    fly(m.booster, BOOSTER, 100, launcher.START, [192e3, 50e3, -6.1e7, 0.7])
    fly(m.upper, UPPER, 450, [141e3, 50e3, -6.1e7, 0.7], [4e4, 1e5, -4.25e7, 0])
    for k, start in zip(STATES, launcher.START, strict=True):
        m.booster.x[k, 0].fix(start)
    m.booster.x["m", 1].fix(launcher.BURNOUT_MASS)
    m.upper.x["E", 1].fix(launcher.FINAL_ENERGY)

    @m.Constraint(STATES)
    def staging(m: Any, k: str) -> Any:
        return m.upper.x[k, 0] == m.booster.x[k, 1] - (launcher.DROPPED_MASS if k == "m" else 0)

    m.mass = pyo.Objective(expr=m.upper.x["m", 1], sense=pyo.maximize)
    return m


if __name__ == "__main__":
    m = model()
    pyo.assert_optimal_termination(pyo.SolverFactory("weak_hamiltonian").solve(m, tol=1e-10))
    sol = launcher.problem().solve(tol=1e-10)
    rows = [
        ("final mass [kg]", m.mass(), sol.objective),
        ("staging time [s]", m.booster.duration(), sol.grid("booster")[-1]),
        *(
            (f"costate of {k}", pyomo_ext.costate(m.booster.x[k, 0]), sol.costate(k, 0))
            for k in STATES
        ),
    ]
    print(f"{'':17}{'Pyomo':>17}{'CasADi':>17}")
    for name, in_pyomo, in_casadi in rows:
        print(f"{name:17}{in_pyomo:17.10g}{in_casadi:17.10g}")
    pyomo_ext.solution(m).plot().savefig("pyomo_launcher.png")
    print("Saved pyomo_launcher.png")
