"""Predictive control of two tanks in closed loop, through pyomo.contrib.mpc.

A pump fills the upper tank, which drains into the lower one. The controller brings the lower level
to its target without spilling the upper tank. Only the names of the transformation and the solver
are this library's.
"""

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from pyomo.contrib import mpc
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ext  # noqa: F401

DRAIN, TARGET, BRIM = 0.5, 1.0, 1.4
SAMPLE, HORIZON, STEPS = 1.0, 8, 16
# At rest the pump makes up for what the lower tank loses.
REFERENCE = DRAIN * TARGET**0.5


def tanks(samples):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[k * SAMPLE for k in range(samples + 1)])
    m.upper, m.lower = (pyo.Var(m.t, bounds=(0.01, None), initialize=0.2) for _ in range(2))
    m.pump = pyo.Var(m.t, bounds=(0, 1), initialize=0.2)
    m.rise, m.fill = DerivativeVar(m.upper), DerivativeVar(m.lower)
    m.flow = pyo.Expression(m.t, rule=lambda m, t: DRAIN * pyo.sqrt(m.upper[t]))
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.pump[t] - m.flow[t])
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.fill[t] == m.flow[t] - DRAIN * pyo.sqrt(m.lower[t])
    )
    m.miss = Integral(
        m.t,
        wrt=m.t,
        rule=lambda m, t: (m.lower[t] - TARGET) ** 2 + 0.1 * (m.pump[t] - REFERENCE) ** 2,
    )
    pyo.TransformationFactory("dae.weak_hamiltonian").apply_to(
        m, nfe=samples, ncp=3, scheme="LAGRANGE-RADAU"
    )
    for start in (m.upper[0], m.lower[0], m.pump[0]):
        start.fix()
    return m, mpc.DynamicModelInterface(m, m.t)


def closed_loop():
    controller, planned = tanks(HORIZON)
    controller.cost = pyo.Objective(expr=controller.miss)
    controller.brim = pyo.Constraint(
        controller.t, rule=lambda m, t: m.upper[t] <= BRIM if t else pyo.Constraint.Skip
    )
    controller.inputs, controller.held = planned.get_piecewise_constant_constraints(
        [controller.pump], controller.t.get_finite_elements()
    )
    plant, measured = tanks(1)
    plant.pump.fix()
    solver, record = pyo.SolverFactory("weak_hamiltonian"), measured.get_data_at_time([0.0])
    for step in range(STEPS):
        pyo.assert_optimal_termination(solver.solve(controller))
        plant.pump.fix(controller.pump[SAMPLE].value)
        pyo.assert_optimal_termination(solver.solve(plant))
        piece = measured.get_data_at_time(list(plant.t)[1:])
        piece.shift_time_points(step * SAMPLE)
        record.concatenate(piece)
        now = measured.get_data_at_time(SAMPLE)
        measured.load_data(now)
        planned.shift_values_by_time(SAMPLE)
        planned.load_data(now, time_points=0.0)
    return plant, record


if __name__ == "__main__":
    plant, record = closed_loop()
    t = record.get_time_points()
    upper, lower, pump = (
        record.get_data_from_key(v[:]) for v in (plant.upper, plant.lower, plant.pump)
    )
    print(f"level {lower[-1]:.4f} for {TARGET}, pump {pump[-1]:.4f} for {REFERENCE}")
    figure, (levels, flows) = plt.subplots(2, sharex=True, figsize=(6, 4), layout="constrained")
    levels.plot(t, upper, label="upper tank")
    levels.plot(t, lower, label="lower tank")
    levels.axhline(BRIM, color="grey", linestyle=":", label="brim")
    levels.set(ylabel="level")
    levels.legend(frameon=False)
    flows.step(t, pump, where="pre")
    flows.set(xlabel="time", ylabel="pump")
    figure.savefig("pyomo_mpc.png")
