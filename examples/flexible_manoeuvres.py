"""Rest-to-rest manoeuvres of least residual energy (the flexible structures thesis, section 4.1.4).

The hub must end at rest in its new place, under a control that starts and ends at zero. The cost
is eq. 4.21: the energy left in the appendage, and the control's rate. The thesis prints no weights
and no duration for the slew, so those are stand-ins.
"""

from functools import partial
from typing import NamedTuple

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from flexible_structures import Beam, Rod, flexibility, modes
from flexible_transform import response
from scipy.linalg import expm

import weakhamcasadi as wh

# With the rigid motion and the control, these make 101 states.
MODES = 49
ENERGY_WEIGHT = 100.0


class Manoeuvre(NamedTuple):
    structure: Rod | Beam
    distance: float
    duration: float
    accuracy: dict


TRANSLATION = Manoeuvre(Rod(), 10.0, 20.0, {"tol": 1e-6})
# A tolerance would have every mode resolved, and the beam's last makes 9,000 cycles. Gauss elements
# stay stable on a mesh that ignores them, and those modes are too weak to change the cost.
SLEW = Manoeuvre(Beam(), 0.1, 4.0, {"elements": 64, "points": 8})


def problem(manoeuvre: Manoeuvre, count: int = MODES) -> wh.Problem:
    omega, hub, _ = map(ca.DM, modes(manoeuvre.structure, count))
    rigid, speed, u, rate = (ca.SX.sym(name) for name in ("rigid", "speed", "u", "rate"))
    eta, eta_rate = ca.SX.sym("eta", count), ca.SX.sym("eta_rate", count)
    states = ca.vertcat(rigid, speed, u, eta, eta_rate)
    ode = [speed, u / manoeuvre.structure.inertia, rate, eta_rate, hub * u - omega**2 * eta]
    ocp = wh.Problem()
    move = ocp.phase({"x": states, "u": rate, "ode": ca.vertcat(*ode)}, tf=manoeuvre.duration)
    energy = (ca.sumsqr(omega * eta) + ca.sumsqr(eta_rate)) / 2
    ocp.minimize(ENERGY_WEIGHT * move.at_tf(energy) + move.integral(rate**2 / 2))
    end = ca.vertcat(
        rigid + ca.dot(hub, eta) - manoeuvre.distance, speed + ca.dot(hub, eta_rate), u
    )
    ocp.subject_to([move.at_t0(states) == 0, move.at_tf(end) == 0])
    return ocp


def closed_form(manoeuvre: Manoeuvre, count: int = MODES):
    """The least cost, and the states as a function of one time, from the controllability Gramian.

    With the final costate p, the states are x(t) = -W(t) exp(Aᵀ (T - t)) p.
    """
    omega, hub, _ = modes(manoeuvre.structure, count)
    n, eta, eta_rate = 3 + 2 * count, 3 + np.arange(count), 3 + count + np.arange(count)
    # Here the coordinates are ω η, which keeps A balanced.
    a, ends, sizes = np.zeros((n, n)), np.eye(3, n), np.ones(n)
    a[0, 1], a[1, 2], a[eta_rate, 2] = 1, 1 / manoeuvre.structure.inertia, hub
    a[eta, eta_rate], a[eta_rate, eta], sizes[eta] = omega, -omega, omega
    ends[0, eta], ends[1, eta_rate] = hub / omega, hub
    canonical = np.block([[a, -np.diag(np.arange(n) == 2).astype(float)], [0 * a, -a.T]])
    flow = expm(canonical * manoeuvre.duration)
    x, costate = flow[:n, n:], flow[n:, n:]
    weights = ENERGY_WEIGHT * (np.arange(n) >= 3)
    system = np.block([[costate - weights[:, None] * x, -ends.T], [ends @ x, np.zeros((3, 3))]])
    unknowns = np.linalg.solve(system, manoeuvre.distance * (np.arange(n + 3) == n))
    cost = -unknowns[n] * manoeuvre.distance / 2
    return cost, lambda t: expm(canonical * t)[:n, n:] @ unknowns[:n] / sizes


class Replay(NamedTuple):
    """Over twice the manoeuvre: the exact hub, and the tip's deflection exactly and as modelled."""

    times: np.ndarray
    hub: np.ndarray
    exact: np.ndarray
    modelled: np.ndarray

    @property
    def residual(self) -> tuple[float, float]:
        """The largest deflection after the manoeuvre, as modelled and exactly."""
        after = slice(len(self.times) // 2, None)
        return np.abs(self.modelled[after]).max(), np.abs(self.exact[after]).max()

    @property
    def spillover(self) -> float:
        """The largest deflection that the model does not know of."""
        return np.abs(self.exact - self.modelled).max()


def replay(manoeuvre: Manoeuvre, sol: wh.Solution) -> Replay:
    structure, end = manoeuvre.structure, manoeuvre.duration

    def control(t: np.ndarray) -> np.ndarray:
        return sol.value("u", np.minimum(t, end)) * (t < end)

    times, motion = response(partial(flexibility, structure), control, 2 * end)
    times, motion = times[::8], motion[:, ::8]
    eta = np.atleast_2d(sol.value("eta", np.minimum(times, end)))
    omega, hub, tip = modes(structure, len(eta))
    # After the end, each mode swings freely.
    angles = np.outer(omega, np.maximum(times - end, 0))
    eta = eta * np.cos(angles) + (sol.value("eta_rate", end) / omega)[:, None] * np.sin(angles)
    return Replay(times, *motion, (tip - structure.lever * hub) @ eta)


if __name__ == "__main__":
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.4), layout="constrained")
    print("| Manoeuvre | States | Cost | Error | Residual, model | Residual, exact | Spillover |")
    print("| --- |" + " ---: |" * 6)
    results = {}
    for row, (name, manoeuvre) in zip(
        axes, {"Rod": TRANSLATION, "Beam": SLEW}.items(), strict=True
    ):
        for count in (1, 4, 16, MODES):
            sol = problem(manoeuvre, count).solve(**manoeuvre.accuracy)
            error = abs(sol.objective / closed_form(manoeuvre, count)[0] - 1)
            played = replay(manoeuvre, sol)
            results[name, count] = sol, played
            sizes = " | ".join(f"{own:.2e}" for own in (*played.residual, played.spillover))
            print(f"| {name} | {3 + 2 * count} | {sol.objective:.7g} | {error:.0e} | {sizes} |")
            row[2].semilogy(played.times, np.abs(played.exact - played.modelled), linewidth=0.7)
        row[0].plot(sol.grid(), sol.value("u", sol.grid()))
        row[1].plot(played.times, played.exact)
        row[0].set(xlabel="time, s", ylabel="force, N" if name == "Rod" else "torque, N m")
        row[1].set(xlabel="time, s", ylabel="tip deflection, m")
        row[2].set(xlabel="time, s", ylabel="spillover, m", ylim=(1e-11, 1))
    figure.legend(row[2].lines, ["5 states", "11", "35", "101"], loc="outside upper right", ncols=4)
    figure.savefig("flexible_manoeuvres.png")
