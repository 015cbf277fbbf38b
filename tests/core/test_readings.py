"""Seeded properties: what is taken apart, rewritten or converted means what it did before.

The environment variable EXAMPLES sets how many are drawn for each.
"""

import operator
import os
import random
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

import weakhamcasadi as wh
from weakhamcasadi._kernels import column
from weakhamcasadi._problem.branches import flagged
from weakhamcasadi._problem.expressions import Lowering, keys
from weakhamcasadi._problem.model import Rows
from weakhamcasadi._problem.relations import Constraint
from weakhamcasadi._problem.splitting import split

SEEDS = range(int(os.environ.get("EXAMPLES", 100)))
POINTS = 24


def at_points(symbol, expression, points):
    return ca.Function("f", [symbol], [expression]).map(points.shape[1])(points).full()


def side(draw, v, depth=2):
    """A scalar with kinks, that CasADi cannot tell the sign of."""
    if not depth:
        return v[draw.randrange(3)] + draw.uniform(-1, 1)
    a, b = side(draw, v, depth - 1), side(draw, v, draw.randrange(depth))
    forms = (
        lambda: a + draw.uniform(-2, 2) * b,
        lambda: ca.fmax(a, b) / draw.choice([-2, 3]),
        lambda: -ca.fmin(a, b),
        lambda: ca.norm_inf(ca.vertcat(a, b)) - draw.random(),
        lambda: ca.norm_1(ca.vertcat(a, b)) - 1,
        lambda: ca.fabs(a) - b,
        lambda: a**2 - draw.random(),
        lambda: a,
    )
    return draw.choice(forms)()


def chain(draw, sides):
    """The sides in turn, bracketed at random and written in either direction."""
    if len(sides) == 1:
        return sides[0]
    cut = draw.randrange(1, len(sides))
    left, right = chain(draw, sides[:cut]), chain(draw, sides[cut:])
    return left <= right if draw.random() < 0.5 else right >= left


def relation(draw, v):
    """A relation, and the excess of each of its links."""
    sides = [side(draw, v, draw.randrange(3)) for _ in range(draw.choice([1, 1, 2, 3]))]
    low, high = draw.choice([-np.inf, -2, -0.5]), draw.choice([np.inf, 2, 0.5])
    if draw.random() < 0.2:
        sides = [draw.choice([ca.fabs, ca.norm_1, ca.norm_inf, ca.sumsqr])(sides[0])]
        sides.append(type(v)(draw.uniform(0.5, 2)))
    else:
        sides = [type(v)(low)] * draw.randrange(2) + sides + [type(v)(high)]
    return chain(draw, sides), [a - b for a, b in pairwise(sides)]


def test_relations_accept_the_points_that_casadi_does():
    accepted = 0
    for seed in SEEDS:
        draw, points = random.Random(seed), np.random.default_rng(seed).normal(size=(3, POINTS))
        v, lower = draw.choice([ca.SX, ca.MX]).sym("v", 3), Lowering()
        (first, links), (second, more) = relation(draw, v), relation(draw, v)
        joined = draw.choice(
            [ca.vertcat, ca.logic_and, lambda a, b: [a, b], lambda a, b: ca.horzcat(a, b).T, None]
        )
        stated, links = (joined(first, second), links + more) if joined else (first, links)
        found, twin = Constraint(stated, lower)._rows, lower(v, "")
        rows = Rows(found, [None] * len(found))
        rows = split(rows, set(), set(keys(twin)[: draw.randrange(3)]))
        ours = (at_points(twin, column([ca.SX(-1), rows.g]), points) <= 0).all(axis=0)
        theirs = (at_points(v, ca.vertcat(*links), points) <= 0).all(axis=0)
        assert (ours == theirs).all(), (seed, stated)
        accepted += theirs.sum()
    assert 0.1 < accepted / (len(SEEDS) * POINTS) < 0.9


UNARY = (ca.fabs, ca.sign, ca.floor, ca.ceil, ca.sqrt, ca.log, ca.logic_not, operator.neg)
BINARY = (
    *(ca.fmax, ca.fmin, ca.fmod, ca.remainder, ca.hypot, ca.logic_and),
    *(ca.logic_or, ca.lt, ca.le, ca.eq, ca.ne, operator.add, operator.mul),
    lambda a, b: ca.if_else(a, b, 2),
    *(ca.atan2, operator.truediv),
    # The sign of a NaN is up to the processor, so fmax drops it.
    lambda a, b: ca.copysign(a, ca.fmax(b, -9)),
)


def kinked(draw, v, depth):
    if not depth:
        return v[draw.randrange(3)] if draw.random() < 0.8 else ca.SX(draw.choice([-1, 0, 0.5, 2]))
    if draw.random() < 0.35:
        return draw.choice(UNARY)(kinked(draw, v, depth - 1))
    operands = [kinked(draw, v, depth - 1), kinked(draw, v, draw.randrange(depth))]
    return draw.choice(BINARY)(*draw.sample(operands, 2))


def test_rewritten_kinks_keep_their_values_nan_included():
    """Half of the points lie on the kinks themselves."""
    v = ca.SX.sym("v", 3)
    for seed in SEEDS:
        draw, points = random.Random(seed), np.random.default_rng(seed).normal(size=(3, POINTS))
        points[:, ::2] = np.round(2 * points[:, ::2]) / 2 + 0.0
        stated = kinked(draw, v, draw.randint(1, 3))
        rewritten, branches, _ = flagged(stated, v[:2], ca.SX(0, 1), v[2])
        free = ca.substitute(rewritten, column([branches.forced]), ca.SX(0))
        ours, theirs = at_points(v, ca.vertcat(free, stated), points)
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=f"{seed}: {stated}")


def test_a_clipped_factor_keeps_a_nan_and_the_sign_of_its_zero():
    x = ca.SX.sym("x")
    clipped = ca.fmax(x, 0)
    stated = ca.vertcat(
        clipped * ca.sqrt(x), ca.copysign(2, ca.fmin(-clipped, 1)), clipped * ca.sqrt(clipped)
    )
    rewritten, branches, _ = flagged(stated, x, ca.SX(0, 1), ca.SX.sym("t"))
    free = ca.substitute(rewritten, column([branches.forced]), ca.SX(0))
    found = at_points(x, ca.vertcat(free, ca.hessian(free[2], x)[0]), np.array([[-1.0]]))
    assert_allclose(found.ravel(), [np.nan, -2, 0, 0])


CONTAINERS = [
    list,
    tuple,
    np.array,
    np.float32,
    np.longdouble,
    np.ma.array,
    ca.DM,
    lambda values: ca.DM(values).T,
    lambda values: np.array(values)[:, None],
    lambda values: np.array(values, dtype=object),
    lambda values: [Decimal(str(value)) for value in values],
    lambda values: [Fraction(str(value)) for value in values],
    lambda values: [np.float32(value) if k % 2 else value for k, value in enumerate(values)],
    lambda values: [int(value) if value.is_integer() else value for value in values],
]
try:
    import pandas as pd

    CONTAINERS += [pd.Series, pd.DataFrame, pd.Index, lambda values: pd.array(values, "Float32")]
except ImportError:
    pass


def test_a_table_is_the_same_in_every_container():
    for seed in SEEDS:
        draw, digits = random.Random(seed), seed % 4
        steps = sorted(draw.sample(range(-9999, 9999), draw.randint(2, 6)))
        grid = [step / 10**digits for step in steps]
        values = [draw.randrange(-9999, 9999) / 10**digits for _ in grid]
        points = [draw.uniform(grid[0] - 1, grid[-1] + 1) for _ in range(3)]
        found = wh.table(draw.choice(CONTAINERS)(grid), draw.choice(CONTAINERS)(values))(points)
        assert_allclose(found, np.interp(points, grid, values), 1e-12, 1e-10, err_msg=str(seed))
