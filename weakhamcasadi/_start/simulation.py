"""A start that follows the dynamics, on a mesh that can: both come from an adaptive integrator.

A coarse mesh may have no solution at all where the states swing many times, and it overshoots a
step of the data or a fast decay, and with that a limit which the state only rests on.
"""

import numpy as np
from scipy.integrate import Radau

from .._arrays import Floats
from .._elements.mesh import Mesh
from .._kernels import Batch
from .._numerics.monitor import Monitor
from .._problem.snapshot import Waypoints
from .._solvers.solver import COARSE_DEGREE
from .guess import Guess

# The integrator is Radau's of three points, so each of its steps makes one of our coarse elements.
# It has to follow a decay until less is left than the room beyond a bound.
_RELATIVE, _ABSOLUTE = 1e-3, 1e-9
# Beyond these, IPOPT on that mesh would take longer than all the other starts together.
_MOST_STEPS, _MOST_STEPS_TIMES_STATES = 1000, 4000
_IN_A_STEP = np.linspace(0, 1, 9)[1:]


def simulated(
    guess: Guess, sizes: list[Floats], monitor: Monitor
) -> tuple[Guess, list[Mesh]] | None:
    """Under the guessed controls, unless the states run away. `sizes` are those of [x, u]."""
    guess, meshes = guess.without_states(), []
    for k, lines in enumerate(guess.waypoints):
        if (path := _integrated(guess, k, sizes[k], monitor)) is None:
            return None
        fractions, states = path
        lines[: len(states)] = [Waypoints(fractions, values) for values in states]
        meshes.append(guess.mesh(k, fractions[:: len(_IN_A_STEP)], COARSE_DEGREE))
    return guess, meshes


def _integrated(
    guess: Guess, phase: int, sizes: Floats, monitor: Monitor
) -> tuple[Floats, Floats] | None:
    """Fractions of the phase, and the states there as (states, fractions)."""
    h = guess.conditions.hamiltonians[phase]
    nx, action = h.nx, Batch(h.action().value, 1)

    def rates(fraction: float, x: Floats) -> Floats:
        arguments = guess.arguments(phase, np.array([fraction]))
        arguments[0, :nx] = x
        found: Floats = action(arguments)[0, 1 : 1 + nx]
        return found.copy()

    fractions, states = [np.zeros(1)], [guess.at(phase, np.zeros(1))[:, :nx].T]
    try:
        stepper = Radau(rates, 0, states[0][:, 0], 1, 1 / 8, _RELATIVE, _ABSOLUTE * sizes[:nx])
        for _ in range(min(_MOST_STEPS, _MOST_STEPS_TIMES_STATES // max(nx, 1))):
            monitor.check_time()
            if stepper.step() is not None:
                break
            fractions.append(np.interp(_IN_A_STEP, [0, 1], [stepper.t_old, stepper.t]))
            states.append(stepper.dense_output()(fractions[-1]))
            if stepper.status == "finished":
                return np.concatenate(fractions), np.hstack(states)
    except (ValueError, RuntimeError):  # rates that are not finite, or a Callback's own error
        pass
    return None
