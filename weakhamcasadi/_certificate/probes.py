"""Finite steps from the candidate, where its Hessian is blind: on a kink, or where it is flat."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from .._arrays import ROUNDING, Floats, largest
from .._numerics.inertia import FLAT, constrained_solver, negative_curvature
from .curves import SecondVariation

# The step across a kink, and the least jump in the slope that counts as one.
_ACROSS, _KINK = 1e-6, 1e-4
# A step over which curvature shows above rounding, and above the next power.
_SHORT = 1e-2
# Each unknown that is tried alone costs two gradients.
_MOST_TRIED = 8
# Steps along a flat direction grow by this factor, over these powers of it. A dormant variable has
# no size of its own, so its steps cover fourteen decades.
_GROWTH, _POWERS, _DORMANT_POWERS = 4.0, range(-4, 1), range(-12, 13)
# A gain that grows as a power of the step between these starts from the candidate itself. A slope
# or a curvature grows more slowly, and the far side of a kink more quickly.
_LOWEST_ORDER, _HIGHEST_ORDER = 2.5, 8.5
# From a gain of this share of the cost, a minimizer feels the slope.
_ENOUGH = 1e-3
# Chord steps back onto the constraints, and the share of the step by which those may still miss.
_CHORD_STEPS, _RESTORED = 6, 1e-9


def ridges(variation: SecondVariation) -> sparse.csc_matrix:
    """Curvature to take off the Hessian, across each kink at which the slope drops.

    One random step finds the unknowns that lie on a kink. Each is then stepped alone, so that a
    valley in one cannot hide a ridge in another.
    """
    gradient, count = variation.gradient, len(variation.mass)

    def jump_over(step: Floats) -> Floats:
        jump = gradient(step) - gradient(-step) - 2 * (variation.hessian @ step)
        return np.where(np.abs(jump) > _KINK, jump, 0)

    random = np.random.default_rng(0)
    step = _ACROSS * random.uniform(0.5, 1, count) * random.choice([-1, 1], count)
    work = jump_over(step) * step
    found = sparse.csc_matrix((count, count))
    for unknown in sorted(np.flatnonzero(work), key=work.__getitem__)[:_MOST_TRIED]:
        jump = jump_over(_ACROSS * (np.arange(count) == unknown))
        if jump[unknown] < 0:
            # As steep as the kink is over a step of _KINK, which leaves other curvature visible.
            normal = sparse.csc_matrix(jump[:, None])
            found += normal @ normal.T / (-jump[unknown] * _KINK)
    return found


def one_sided_descent(variation: SecondVariation, noise: float) -> tuple[float, Floats] | None:
    """The curvature and the direction, if the objective bends down on one side of a kink.

    That is for kinks in the slope, such as x |x|. The Hessian on either side suggests a direction,
    which counts only if a short step along it does gain.
    """
    mass, gain = variation.mass, _gain_function(variation)
    step = _ACROSS * np.random.default_rng(0).uniform(0.5, 1, len(mass))
    for hessian in map(variation.hessian_after, (step, -step)):
        if not largest((hessian - variation.hessian).data) > _KINK * largest(hessian.data):
            continue
        if (direction := negative_curvature(hessian, variation.rows, mass, noise)) is None:
            continue
        for side in (direction, -direction):
            if (bend := 2 * gain(_SHORT * side) / (_SHORT**2 * (mass @ side**2))) > noise:
                return float(bend), side
    return None


def higher_order_descent(
    variation: SecondVariation, flat: Floats, response: Callable[[Floats], Floats]
) -> tuple[float, Floats] | None:
    """The gain and the step, if the objective falls as the cube of a flat step, or a higher power.

    `response` takes a force to a flat direction. The slope a short way along `flat` is such a
    force, and points to where the leading power is greatest.
    """
    is_dormant = largest(flat[variation.dormant]) > 0.1 * largest(flat)
    lengths = _GROWTH ** np.array(_DORMANT_POWERS if is_dormant else _POWERS)
    short, gain = lengths[0] * flat, _gain_function(variation)
    slope = variation.gradient(short) - variation.gradient(0 * short) - variation.hessian @ short
    directions = [flat, -flat]
    if 0 < largest(steepest := response(np.nan_to_num(slope))) < np.inf:
        steepest *= largest(flat) / largest(steepest)
        directions = [steepest, -steepest, *directions]
    for side in directions:
        gains = np.array([gain(length * side) for length in lengths])
        with np.errstate(all="ignore"):
            orders = np.diff(np.log(gains)) / np.log(_GROWTH)
        is_power = (orders > _LOWEST_ORDER) & (orders < _HIGHEST_ORDER)
        if (starts := np.flatnonzero(is_power[:-1] & is_power[1:])).size:
            best = starts[0] + 2
            while best + 1 < len(gains) and gains[best] < min(gains[best + 1], _ENOUGH):
                best += 1
            # Behind a hump, it would be another optimum.
            if gains[best] > FLAT > -gains[:best].min():
                return float(gains[best]), lengths[best] * side
    return None


def _gain_function(variation: SecondVariation) -> Callable[[Floats], float]:
    """By how much a step lowers the objective, once it is back on the constraints.

    A step that gains nothing is not brought back.
    """

    @cache
    def start() -> float:
        return variation.values(np.zeros(len(variation.mass)))[0]

    @cache
    def projection() -> Callable[..., Floats]:
        mass = np.maximum(variation.mass, variation.mass[variation.mass > 0].min())
        return constrained_solver(sparse.diags(mass), variation.rows)

    def gain(step: Floats) -> float:
        level, floor = start(), ROUNDING * (1 + abs(start()))
        for _ in range(_CHORD_STEPS):
            lagrangian, misses = variation.values(step)
            if not floor < level - lagrangian < np.inf:
                return min(0.0, level - lagrangian)
            if largest(misses) <= _RESTORED * largest(step) + ROUNDING:
                return level - lagrangian
            step = step - projection()(np.zeros(len(step)), misses)
        return 0.0

    return gain
