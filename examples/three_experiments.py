"""Fit the rates of the reactions A → B → C to three batches, each at its own temperature.

Each batch is a phase from t = 0, and all share the four unknown constants. Only B is measured.
"""

import casadi as ca
import numpy as np

import weakhamcasadi as wh

KELVINS, HOURS, NOISE = (330.0, 350.0, 370.0), 4.0, 0.005
# For each reaction: its rate at 350 K in 1/h, and its activation temperature in 1000 K.
TRUTH = np.array([2.0, 0.6, 5.0, 7.0])
CONSTANTS = ca.SX.sym("constants", 4)


def rates(constants, kelvin, exp=np.exp):
    """Arrhenius's law."""
    return constants[:2] * exp(constants[2:] * (1000 / 350 - 1000 / kelvin))


def closed_form(constants, kelvin, t):
    first, second = rates(constants, kelvin)
    return first / (second - first) * (np.exp(-first * t) - np.exp(-second * t))


def measurements(samples: int = 200):
    """The temperature, the times and the noisy readings of each batch."""
    random, times = np.random.default_rng(0), np.linspace(0, HOURS, samples + 1)[1:]
    return [
        (kelvin, times, closed_form(TRUTH, kelvin, times) + random.normal(0, NOISE, samples))
        for kelvin in KELVINS
    ]


def problem(batches) -> wh.Problem:
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    ocp, misfit = wh.Problem(), 0
    ocp.variable(CONSTANTS, guess=[1, 1, 4, 4], lower=0)
    for kelvin, times, readings in batches:
        first, second = ca.vertsplit(rates(CONSTANTS, kelvin, ca.exp))
        dae = {"x": ca.vertcat(a, b), "ode": ca.vertcat(-first * a, first * a - second * b)}
        batch = ocp.phase(dae, t0=0, tf=times[-1], name=f"{kelvin:g} K")
        ocp.subject_to([batch.at_t0(a) == 1, batch.at_t0(b) == 0])
        misfit += ca.sumsqr(batch.at(times, b).T - readings)
    ocp.minimize(misfit)
    return ocp


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    batches = measurements()
    sol = problem(batches).solve()
    print(f"{sol.status}: fitted {sol.value(CONSTANTS).round(3)}, true {TRUTH}")
    figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for kelvin, times, readings in batches:
        name = f"{kelvin:g} K"
        (curve,) = axis.plot(sol.grid(name), sol.value("b", sol.grid(name), phase=name), label=name)
        axis.plot(times, readings, ".", color=curve.get_color(), markersize=3)
    axis.set(xlabel="hours", ylabel="share of B")
    axis.legend()
    figure.savefig("three_experiments.png")
