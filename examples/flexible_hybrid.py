"""A slew designed on top of distributed feedback (the flexible structures thesis, chapter 7).

Actuators all along a pinned beam bend it against its curvature and its speed. That law is optimal
and local, so the controlled beam is still an exact element. A rigid frame holds the pins, and a
torque turns the frame about one of them. The slew is designed on two modes, and replayed on the
element. The beam's length, density and stiffness are 1. The thesis gives no example, so the frame,
the weights and the slew are ours.
"""

from functools import partial

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from flexible_structures import bending_element
from flexible_transform import response
from scipy.optimize import newton

import weakhamcasadi as wh

FRAME_INERTIA, ANGLE, DURATION = 0.1, 0.1, 1.0


def feedback(strain: float = 1.0, kinetic: float = 1.0, control: float = 100.0) -> np.ndarray:
    """The gains of the moment -k₁ v_xx - k₂ v_t that is best for these weights (eq. 6.83)."""
    k1 = np.sqrt(1 + strain / control) - 1
    return np.array([k1, -np.sqrt(kinetic / control + 2 * k1)])


def poles(gains: np.ndarray, count: int) -> np.ndarray:
    """Where the pinned element's ends turn with no moment, followed from the beam without gains."""

    def determinant(s: complex, share: float) -> complex:
        return np.linalg.det(bending_element(np.array([s]), gains=share * gains)[0, 1::2, 1::2])

    found = 1j * (np.pi * np.arange(1, count + 1)) ** 2
    for share in np.linspace(0.2, 1, 5):
        found = np.array([newton(determinant, s, args=(share,), tol=1e-11) for s in found])
    return found


def flexibility(gains: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The exact transfer functions from the torque to the frame's angle and to the beam's slope
    against the frame, at the pivot."""
    element = bending_element(s, gains=gains)
    # The unknowns are the root's slope, the frame's angle (which is the tip's place) and its slope.
    stiffness = element[:, 1:, 1:]
    # The sensors ride on the frame, so its own turning draws no shear from the actuators.
    stiffness[:, 1, 1] += FRAME_INERTIA * s**2 + gains[1] * s
    slope, angle, _ = np.linalg.inv(stiffness)[:, :, 1].T
    return np.array([angle, slope - angle])


def modal_model(gains: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mass, damping and stiffness, for the frame's angle and the shapes √2 sin(n π x)."""
    waves = np.pi * np.arange(count + 1)
    mass = np.eye(count + 1)
    mass[0, 0] = FRAME_INERTIA + 1 / 3
    mass[0, 1:] = mass[1:, 0] = -np.sqrt(2) * np.cos(waves[1:]) / waves[1:]
    return mass, np.diag(-gains[1] * waves**2), np.diag((1 + gains[0]) * waves**4)


def problem(gains: np.ndarray, count: int = 2) -> wh.Problem:
    """From rest to rest, by the smoothest torque that starts and ends at zero."""
    mass, damping, stiffness = modal_model(gains, count)
    q, speed = ca.SX.sym("q", count + 1), ca.SX.sym("speed", count + 1)
    torque, rate = ca.SX.sym("torque"), ca.SX.sym("rate")
    forces = ca.DM.eye(count + 1)[:, 0] * torque - ca.DM(damping) @ speed - ca.DM(stiffness) @ q
    states = ca.vertcat(q, speed, torque)
    ode = ca.vertcat(speed, ca.DM(np.linalg.inv(mass)) @ forces, rate)
    ocp = wh.Problem()
    slew = ocp.phase({"x": states, "u": rate, "ode": ode}, tf=DURATION)
    ocp.minimize(slew.integral(rate**2 / 2))
    ocp.subject_to([slew.at_t0(states) == 0, slew.at_tf(q[0]) == ANGLE])
    ocp.subject_to(slew.at_tf(states[1:]) == 0)
    return ocp


def replay(gains: np.ndarray, sol: wh.Solution) -> tuple[np.ndarray, np.ndarray]:
    """The times, and `flexibility`'s outputs, over twice the slew."""

    def torque(t: np.ndarray) -> np.ndarray:
        return sol.value("torque", np.minimum(t, DURATION)) * (t < DURATION)

    return response(partial(flexibility, gains), torque, 2 * DURATION, steps=2**12)


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    results = {}
    for name, gains in {"no feedback": np.zeros(2), "curvature feedback": feedback()}.items():
        sol = problem(gains).solve()
        t, (angle, slope) = replay(gains, sol)
        results[name] = sol, t, angle, slope
        left = np.abs(slope[t > 1.5 * DURATION]).max()
        print(f"{name}: {sol.status}, cost {sol.objective:.7g}, slope left ringing {left:.1e}")
        axes[0].plot(sol.grid(), sol.value("torque", sol.grid()), label=name)
        axes[1].plot(t, angle)
        axes[2].semilogy(t, np.abs(slope), linewidth=0.7)
    for panel, label in zip(axes, ("torque", "frame's angle", "slope at the pivot"), strict=True):
        panel.set(xlabel="time", ylabel=label)
    axes[2].set_ylim(1e-9, 1)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig("flexible_hybrid.png")
