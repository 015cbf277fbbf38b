"""A rigid hub with a uniform appendage (the flexible structures thesis, fig. 4-1), in two models.

The control pushes the hub along the appendage, which is then a rod, or turns it, and the appendage
is a beam. The modal model is what the optimizer sees. The transform element has every mode, and
is what the answer is replayed on. Units are SI.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

LENGTH, DENSITY = 0.5, 2.0


class Modes(NamedTuple):
    """η'' + ω² η = hub · u for each mode. It moves the hub by hub · η, and the tip by tip · η."""

    frequencies: np.ndarray
    hub: np.ndarray
    tip: np.ndarray


@dataclass(frozen=True)
class Rod:
    stiffness: float = 0.05
    hub_inertia: float = 1.0
    # How far the tip moves with the hub.
    lever = 1.0

    @property
    def inertia(self) -> float:
        return self.hub_inertia + DENSITY * LENGTH

    def frequency(self, x):
        """At which the appendage is x radians of a wave long."""
        return x / LENGTH * np.sqrt(self.stiffness / DENSITY)

    def standing_wave(self, x):
        """The control's amplitude that keeps such a wave up, and those of the hub and the tip."""
        pull = self.stiffness * x / LENGTH * np.sin(x)
        return -self.hub_inertia * self.frequency(x) ** 2 * np.cos(x) - pull, np.cos(x), 1.0

    def dynamic_stiffness(self, s: np.ndarray) -> np.ndarray:
        """The forces at the root and the tip from their displacements (eq. 2.52)."""
        beta = s * np.sqrt(DENSITY / self.stiffness)
        decay = np.exp(-beta * LENGTH)
        matrix = np.array([[1 + decay**2, -2 * decay], [-2 * decay, 1 + decay**2]])
        return np.moveaxis(self.stiffness * beta / (1 - decay**2) * matrix, -1, 0)


@dataclass(frozen=True)
class Beam:
    """The thesis prints no rotary inertia for the hub, so that one is a stand-in."""

    stiffness: float = 0.05
    hub_inertia: float = 0.1
    lever = LENGTH

    @property
    def inertia(self) -> float:
        return self.hub_inertia + DENSITY * LENGTH**3 / 3

    def frequency(self, x):
        return (x / LENGTH) ** 2 * np.sqrt(self.stiffness / DENSITY)

    def standing_wave(self, x):
        hub, tip = np.cos(x) + 1 / np.cosh(x), LENGTH / x * (np.tanh(x) + np.sin(x) / np.cosh(x))
        moment = self.stiffness * x / LENGTH * (np.cos(x) * np.tanh(x) - np.sin(x))
        return moment - self.hub_inertia * self.frequency(x) ** 2 * hub, hub, tip

    def dynamic_stiffness(self, s: np.ndarray) -> np.ndarray:
        """For the root's slope and the tip's deflection and slope; the root is on the pivot."""
        return bending_element(s, self.stiffness, DENSITY, LENGTH)[:, 1:, 1:]


def bending_element(s, stiffness=1.0, density=1.0, length=1.0, gains=(0.0, 0.0)) -> np.ndarray:
    """A beam's force and moment at each end, from the deflection and slope at each, as (s, 4, 4).

    With the gains of curvature feedback it obeys EI (1 + k₁) v_xxxx + k₂ √(m EI) v_xxt + m v_tt = 0
    (eq. 7.4). The shape is a sum of four waves exp(k x). Each is measured from the end at which it
    is largest, so that none overflows.
    """
    bending, damping = stiffness * (1 + gains[0]), gains[1] * np.sqrt(density * stiffness)
    k = np.sqrt(np.outer(s, np.roots([bending, damping, density])) + 0j)
    k = np.hstack([k, -k])
    origin = length * (k.real > 0)
    root, tip = np.exp(-k * origin), np.exp(k * (length - origin))
    moment, shear = bending * k**2, bending * k**3 + damping * s[:, None] * k
    displacements = np.stack([root, k * root, tip, k * tip], axis=1)
    forces = np.stack([shear * root, -moment * root, -shear * tip, moment * tip], axis=1)
    return forces @ np.linalg.inv(displacements)


def modes(structure: Rod | Beam, count: int) -> Modes:
    """The first flexible modes, of unit modal mass: the standing waves that need no control."""

    def control(x):
        return structure.standing_wave(x)[0]

    grid = np.arange(0.1, np.pi * (count + 1), 0.1)
    before = grid[np.flatnonzero(np.diff(np.sign(control(grid))))[:count]]
    x = np.array([brentq(control, low, low + 0.1, xtol=1e-15) for low in before])
    _, hub, tip = structure.standing_wave(x)
    # A wave's modal mass is -hub · d(control)/d(ω²). A complex step gives that derivative.
    masses = -hub * control(x + 1e-30j).imag / (structure.frequency(x + 1e-30j) ** 2).imag
    return Modes(structure.frequency(x), hub / np.sqrt(masses), tip / np.sqrt(masses))


def flexibility(structure: Rod | Beam, s: np.ndarray) -> np.ndarray:
    """The exact transfer functions from the control to the hub and to the deflection of the tip."""
    stiffness = structure.dynamic_stiffness(s)
    stiffness[:, 0, 0] += structure.hub_inertia * s**2
    hub, tip = np.linalg.inv(stiffness)[:, :2, 0].T
    return np.array([hub, tip - structure.lever * hub])
