"""Models for the re-solve benchmarks, each as a Problem and as the same Gauss collocation NLP."""

import contextlib
import tempfile
from dataclasses import dataclass

import casadi as ca
import numpy as np

import weakhamcasadi as wh

POINTS = 3


@dataclass
class Model:
    name: str
    x: ca.SX
    u: ca.SX
    ode: ca.SX
    running: ca.SX
    terminal: ca.SX
    start: np.ndarray
    horizon: float
    elements: int
    # On the size of each control.
    limit: float = np.inf

    def solution(self) -> wh.Solution:
        """The parameter is the initial state."""
        ocp, start = wh.Problem(), ca.SX.sym("start", len(self.start))
        ocp.parameter(start, self.start)
        main = ocp.phase({"x": self.x, "u": self.u, "ode": self.ode}, t0=0, tf=self.horizon)
        ocp.subject_to(main.at_t0(self.x) == start)
        ocp.minimize(main.integral(self.running) + main.at_tf(self.terminal))
        if self.limit < np.inf:
            main.subject_to(wh.bounded(-self.limit, self.u, self.limit))
        return ocp.solve(elements=self.elements, points=POINTS)


def oscillator() -> Model:
    """Van der Pol's, brought to rest."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    ode = ca.vertcat(x[1], (1 - x[0] ** 2) * x[1] - x[0] + u)
    running = (ca.sumsqr(x) + u**2) / 2
    return Model("oscillator", x, u, ode, running, ca.sumsqr(x), np.array([1.0, 0]), 4.0, 20)


def drone(limit: float = np.inf) -> Model:
    """Two rotors in a vertical plane. The controls are their thrusts less those of a hover."""
    x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
    tilt, lift = x[2], 9.81 + u[0] + u[1]
    ode = ca.vertcat(x[3:], -lift * ca.sin(tilt), lift * ca.cos(tilt) - 9.81, 4 * (u[0] - u[1]))
    running = ca.dot(ca.DM([8, 8, 2, 1, 1, 0.1]), x**2) / 2 + ca.sumsqr(u) / 2
    start = np.array([1.0, -0.5, 0, 0, 0, 0])
    return Model("drone", x, u, ode, running, 4 * ca.sumsqr(x), start, 2.0, 20, limit)


class Peer:
    """IPOPT or FATROP, started from its last answer. A stage is a node and the next element."""

    def __init__(self, name: str, model: Model, jit: bool) -> None:
        nx, nu, width = model.x.numel(), model.u.numel(), model.horizon / model.elements
        rates = ca.Function("rates", [model.x, model.u], [model.ode, model.running]).map(POINTS)
        slopes, ends, weights = ca.collocation_coeff(ca.collocation_points(POINTS, "legendre"))
        self._stage, self._controls = nx + POINTS * (nx + nu), slice(nx * (POINTS + 1), None)
        self._nx, self._nu = nx, nu
        z = ca.SX.sym("z", model.elements * self._stage + nx)
        start, rows, cost = (
            ca.SX.sym("start", nx),
            [],
            ca.substitute(model.terminal, model.x, z[-nx:]),
        )
        for first in range(0, z.numel() - nx, self._stage):
            stage, following = z[first : first + self._stage], z[first + self._stage :][:nx]
            states = stage[: self._controls.start].reshape((nx, -1))
            ode, running = rates(states[:, 1:], stage[self._controls].reshape((nu, -1)))
            rows += [following - states @ ends, ca.vec(states @ slopes - width * ode)]
            rows += [] if first else [states[:, 0] - start]
            cost += width * running @ weights
        nlp = {"x": z, "p": start, "f": cost, "g": ca.vcat(rows)}

        limits = np.full(self._stage, np.inf)
        limits[self._controls] = model.limit
        limits = ca.DM(np.resize(limits, z.numel()))
        self._bounds = {"lbx": -limits, "ubx": limits, "lbg": 0, "ubg": 0}
        options = {"print_time": False, "calc_lam_p": False, "jit": jit, "compiler": "shell"}
        options |= {"jit_options": {"flags": ["-O1"], "cleanup": False}, "jit_cleanup": False}
        options[name] = {"print_level": 0, "mu_init": 1e-6}
        if name == "fatrop":
            options |= {"structure_detection": "auto", "equality": [True] * nlp["g"].numel()}
        else:
            options[name] |= {"sb": "yes", "warm_start_init_point": "yes"}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self._solver = ca.nlpsol(name, name, nlp, options)
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        self._first = ca.nlpsol("cold", "ipopt", nlp, quiet)(p=model.start, **self._bounds)
        self.restart()

    def restart(self) -> None:
        self._last = self._first

    def solve(self, start: np.ndarray, *, shift: bool = False) -> float:
        """With `shift`, it starts one element later."""
        last, z = self._last, self._last["x"]
        if shift:
            z = ca.vertcat(z[self._stage :], z[-self._stage :])
        self._last = self._solver(
            x0=z, lam_x0=last["lam_x"], lam_g0=last["lam_g"], p=start, **self._bounds
        )
        return float(self._last["f"])

    def control(self) -> np.ndarray:
        """In the middle of the first element."""
        first = self._controls.start + POINTS // 2 * self._nu
        return self._last["x"][first : first + self._nu].full()[:, 0]
