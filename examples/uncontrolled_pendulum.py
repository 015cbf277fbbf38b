"""A pendulum by Hamilton's weak principle (thesis, appendix A), and its energy over a long time.

Time is in units of 1/ω. The pendulum starts from rest at 60 degrees.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk

import weakhamcasadi as wh

START = np.pi / 3
PARAMETER = np.sin(START / 2) ** 2
PERIOD = 4 * ellipk(PARAMETER)

q, p = ca.SX.sym("q"), ca.SX.sym("p")
ENERGY = p**2 / 2 + 1 - ca.cos(q)


def exact(t: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.sqrt(PARAMETER) * ellipj(PERIOD / 4 - t, PARAMETER)[0])


def marched(duration: float, step: float, points: int = 1) -> wh.Trajectory:
    count, system = round(duration / step), {"q": q, "p": p, "hamiltonian": ENERGY}
    return wh.solve_motion(system, START, 0, tf=count * step, elements=count, points=points)


def energy_errors(periods: int, step: float, points: int) -> np.ndarray:
    """The largest relative error in each hundredth of the march."""
    sol = marched(periods * PERIOD, step, points)
    return _envelope(sol.value(ENERGY, sol.nodes))


def energy_errors_of_runge_kutta(periods: int) -> np.ndarray:
    def rates(_: float, x: np.ndarray) -> list[float]:
        return [x[1], -np.sin(x[0])]

    x = solve_ivp(rates, (0, periods * PERIOD), [START, 0], "DOP853", rtol=1e-7, atol=1e-7).y
    return _envelope(x[1] ** 2 / 2 + 1 - np.cos(x[0]))


def _envelope(energy: np.ndarray) -> np.ndarray:
    return np.array([np.abs(part / energy[0] - 1).max() for part in np.array_split(energy, 100)])


if __name__ == "__main__":
    figure, (swing, drift) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    swing.plot(times := np.linspace(0, 8, 200), np.degrees(exact(times)), "k", label="exact")
    for step in (0.4, 0.8, 1.6):
        sol = marched(8, step)
        angles = sol.value(q, sol.nodes)
        error = np.degrees(np.abs(angles - exact(sol.nodes)).max())
        print(f"Steps of {step}: the angle is within {error:.1f} degrees up to t = 8")
        swing.plot(sol.nodes, np.degrees(angles), "o:", markersize=4, label=f"step {step}")
    swing.set(xlabel="time", ylabel="angle, degrees")
    swing.legend(frameon=False)

    histories = {
        "1 point, step 0.4": energy_errors(10_000, 0.4, 1),
        "3 points, step 0.8": energy_errors(10_000, 0.8, 3),
        "SciPy's DOP853 at 1e-7": energy_errors_of_runge_kutta(10_000),
    }
    print("| Method | Periods 1 to 100 | Periods 9,901 to 10,000 |\n| --- | ---: | ---: |")
    for label, errors in histories.items():
        print(f"| {label} | {errors[0]:.3e} | {errors[-1]:.3e} |")
        drift.loglog(100 * np.arange(1, 101), errors, label=label)
    drift.set(xlabel="periods", ylabel="relative error of the energy")
    drift.legend(frameon=False, loc="upper left", bbox_to_anchor=(0, 0.92))
    figure.savefig("uncontrolled_pendulum.png")
