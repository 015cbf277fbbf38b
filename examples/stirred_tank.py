"""Predictive control of a stirred-tank reactor, from noisy readings of its temperature alone.

The reaction A -> B gives off heat, and the coolant has to hold the tank at its unstable middle
steady state. A moving-horizon estimator supplies the concentration. Each takes one real-time
iteration a sample. Times are in minutes, and the constants are illustrative.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import weakhamcasadi as wh

PERIOD, HORIZON, WINDOW, SAMPLES = 0.05, 20, 10, 120
COLD, TARGET = np.array([0.877, 324.5]), np.array([0.5, 350.0])
COOLANT, LARGEST_MOVE, HOTTEST = (275, 315), 10, 353
# Standard deviations: of a reading, of the disturbance's rates, and of the window's first state.
NOISE, DISTURBANCE, ARRIVAL = 0.3, np.array([0.02, 1.0]), np.array([0.03, 0.5])

x, w = ca.SX.sym("x", 2), ca.SX.sym("w", 2)
coolant, t = ca.SX.sym("coolant"), ca.SX.sym("t")


def rates(cooling):
    """Of the concentration in mol/l and the temperature in K."""
    concentration, temperature = x[0], x[1]
    reaction = 7.2e10 * ca.exp(-8750 / temperature) * concentration
    heating = 350 - temperature + 209 * reaction + 2.09 * (cooling - temperature)
    return ca.vertcat(1 - concentration - reaction, heating)


def controller():
    """Its parameters are the state and the coolant's last temperature."""
    ocp, start, last = wh.Problem(), ca.SX.sym("start", 2), ca.SX.sym("last")
    ocp.parameter(start, COLD)
    ocp.parameter(last, 300)
    ahead = ocp.phase({"x": x, "u": coolant, "ode": rates(coolant)}, tf=HORIZON * PERIOD)
    ahead.hold(coolant, HORIZON)
    moves, miss = ahead.moves(coolant, previous=last), ca.sumsqr((x - TARGET) / [0.1, 5])
    ocp.subject_to([ahead.at_t0(x) == start, wh.bounded(-LARGEST_MOVE, moves, LARGEST_MOVE)])
    ahead.subject_to(wh.bounded(COOLANT[0], coolant, COOLANT[1]))
    ahead.subject_to(x[1] <= HOTTEST, soft=(10, 10))
    ocp.minimize(ahead.integral(miss) + ahead.at_tf(miss) + 0.002 * ca.sumsqr(moves))
    ahead.set_initial(x, np.column_stack([COLD, TARGET]))
    ahead.set_initial(coolant, 300)
    return ocp.solve(elements=HORIZON, points=2).resolver()


def estimator():
    """Its parameters are the window's readings and coolant, and a prior of its first state."""
    ocp, prior = wh.Problem(), ca.SX.sym("prior", 2)
    readings, applied = ca.SX.sym("readings", 1, WINDOW), ca.SX.sym("applied", WINDOW)
    for symbol, value in ((readings, COLD[1]), (applied, 300), (prior, COLD)):
        ocp.parameter(symbol, value)
    knots = PERIOD * np.arange(WINDOW + 1)
    ode = rates(wh.table(knots[:-1], applied, kind="previous")(t)) + DISTURBANCE * w
    past = ocp.phase({"x": x, "u": w, "t": t, "ode": ode}, tf=knots[-1])
    past.hold(w, WINDOW)
    misses = ca.vertcat(
        (past.at_t0(x) - prior) / ARRIVAL, (past.at(knots[1:], x[1]) - readings).T / NOISE
    )
    ocp.minimize((ca.sumsqr(misses) + past.integral(ca.sumsqr(w)) / PERIOD) / 2)
    past.set_initial(x, COLD)
    outputs = {"now": past.at_tf(x), "next prior": past.at(PERIOD, x)}
    return ocp.solve(elements=WINDOW, points=2).resolver(outputs=outputs)


def fly():
    """A row for each sample: the state, its estimate, the reading and the coolant."""
    dae = {"x": x, "u": ca.vertcat(coolant, w), "ode": rates(coolant) + DISTURBANCE * w}
    plant, random = ca.integrator("plant", "cvodes", dae, 0, PERIOD), np.random.default_rng(0)
    control, estimate, rows = controller(), estimator(), []
    state, prior = COLD, COLD - [0.1, 0]
    readings, applied = [COLD[1]] * WINDOW, [300.0] * WINDOW
    for _ in range(SAMPLES):
        readings.append(state[1] + random.normal(0, NOISE))
        estimate.step([*readings[-WINDOW:], *applied[-WINDOW:], *prior], shift=PERIOD)
        now, prior = estimate.output("now"), estimate.output("next prior")
        applied.append(control.step([*now, applied[-1]], shift=PERIOD)[0])
        rows.append([*state, *now, readings[-1], applied[-1]])
        state = plant(x0=state, u=[applied[-1], *random.normal(size=2)])["xf"].full().ravel()
    return np.array(rows)


if __name__ == "__main__":
    flight, times = fly(), PERIOD * np.arange(SAMPLES)
    figure, axes = plt.subplots(3, sharex=True, figsize=(6, 5), layout="constrained")
    axes[1].plot(times, flight[:, 4], ".", color="0.6", markersize=3, label="readings")
    for k, label in enumerate(["concentration, mol/l", "temperature, K"]):
        axes[k].plot(times, flight[:, k], label="true")
        axes[k].plot(times, flight[:, 2 + k], "--", label="estimated")
        axes[k].set_ylabel(label)
    axes[1].legend(frameon=False)
    axes[2].step(times, flight[:, 5], where="post")
    axes[2].set(xlabel="time, min", ylabel="coolant, K")
    figure.savefig("stirred_tank.png")
    print("Mean of the last two minutes:", flight[-40:, :2].mean(axis=0).round(3))
