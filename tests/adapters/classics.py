"""Four textbook problems, solved by loops on Opti that share nothing with the library."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np


@dataclass(frozen=True)
class Classic:
    """x has two or three entries and u one. `duration` is None where it is minimized."""

    ode: Callable
    start: tuple
    controls: tuple
    duration: float | None
    running: Callable = lambda x, u: 0 * u
    ends: Callable = lambda x: []
    path: Callable = lambda x: []
    alg: Callable | None = None
    guess: tuple = (0, 0)


CLASSICS = {
    "race car": Classic(
        ode=lambda x, u, z: ca.vertcat(x[1], u - x[1]),
        start=(0, 0),
        controls=(0, 1),
        duration=None,
        ends=lambda x: [x[0] == 1],
        path=lambda x: [x[1] <= 1 - ca.sin(2 * np.pi * x[0]) / 2],
        guess=(0.5, 0.5),
    ),
    "van der pol": Classic(
        ode=lambda x, u, z: ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0]),
        start=(0, 1),
        controls=(-1, 1),
        duration=10,
        running=lambda x, u: ca.sumsqr(x) + u**2,
        path=lambda x: [x[0] >= -0.25],
    ),
    "dae": Classic(
        ode=lambda x, u, z: ca.vertcat(z * x[0] - x[1] + u, x[0]),
        alg=lambda x, z: z + z**3 / 10 - 1 + x[1] ** 2,
        start=(0, 1),
        controls=(-0.75, 1),
        duration=6,
        running=lambda x, u: ca.sumsqr(x) + u**2,
    ),
    "rocket": Classic(
        ode=lambda x, u, z: ca.vertcat(x[1], (u - x[1] ** 2 / 20) / x[2], -(u**2) / 10),
        start=(0, 0, 1),
        controls=(-0.5, 0.5),
        duration=10,
        running=lambda x, u: u**2,
        ends=lambda x: [x[0] == 10, x[1] == 0],
        guess=(5, 1, 1),
    ),
}


def opti_for(problem):
    opti = ca.Opti()
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False}, options)
    if problem.duration is not None:
        return opti, problem.duration
    duration = opti.variable()
    opti.set_initial(duration, 2)
    opti.subject_to(duration >= 0.1)
    return opti, duration


def finish(opti, problem, nodes, duration, cost):
    """What a user writes around either loop, or around an OptiPhase."""
    opti.set_initial(nodes, ca.repmat(ca.DM(problem.guess), 1, nodes.size2()))
    opti.subject_to(nodes[:, 0] == problem.start)
    for relation in problem.ends(nodes[:, -1]):
        opti.subject_to(relation)
    opti.minimize(cost + (duration if problem.duration is None else 0))
    return opti.solve()


@cache
def by_collocation(name, count=120):
    """The objective and the final state, by two-stage Radau IIA."""
    problem = CLASSICS[name]
    opti, duration = opti_for(problem)
    size, step = len(problem.start), duration / count
    x, u, z = ca.SX.sym("x", size), ca.SX.sym("u"), ca.SX.sym("z")
    residual = z if problem.alg is None else problem.alg(x, z)
    excess = ca.vertcat(0 * u - 1, *(own.dep(0) - own.dep(1) for own in problem.path(x)))
    outputs = [problem.ode(x, u, z), problem.running(x, u), residual, excess]
    model = ca.Function("model", [x, u, z], outputs).map(count)
    nodes, inner = opti.variable(size, count + 1), opti.variable(size, count)
    opti.set_initial(inner, ca.repmat(ca.DM(problem.guess), 1, count))
    rates, costs = [], []
    for states in (inner, nodes[:, 1:]):
        controls = opti.variable(1, count)
        rate, cost, residuals, excesses = model(states, controls, opti.variable(1, count))
        opti.subject_to(opti.bounded(problem.controls[0], controls, problem.controls[1]))
        opti.subject_to([residuals == 0, ca.vec(excesses) <= 0])
        rates.append(step * rate)
        costs.append(step * ca.sum2(cost))
    opti.subject_to(inner == nodes[:, :-1] + (5 * rates[0] - rates[1]) / 12)
    opti.subject_to(nodes[:, 1:] == nodes[:, :-1] + (3 * rates[0] + rates[1]) / 4)
    solution = finish(opti, problem, nodes, duration, (3 * costs[0] + costs[1]) / 4)
    return solution.value(opti.f), solution.value(nodes[:, -1])


@cache
def by_shooting(name, count):
    """The objective and the held controls, by RK4, with state constraints at the nodes alone."""
    problem = CLASSICS[name]
    opti, duration = opti_for(problem)
    size = len(problem.start)
    x, u, span = ca.SX.sym("x", size), ca.SX.sym("u"), ca.SX.sym("span")
    dae = {"x": x, "u": u, "p": span, "ode": span * problem.ode(x, u, 0)}
    dae["quad"] = span * problem.running(x, u)
    step = ca.integrator("step", "rk", dae, 0, 1, {"number_of_finite_elements": 40})
    nodes, controls = opti.variable(size, count + 1), opti.variable(1, count)
    found = step.map(count)(x0=nodes[:, :-1], u=controls, p=duration / count)
    opti.subject_to(nodes[:, 1:] == found["xf"])
    opti.subject_to(opti.bounded(problem.controls[0], controls, problem.controls[1]))
    for k in range(count + 1):
        for relation in problem.path(nodes[:, k]):
            opti.subject_to(relation)
    solution = finish(opti, problem, nodes, duration, ca.sum2(found["qf"]))
    return solution.value(opti.f), solution.value(controls)
