"""Expressions mean what Pyomo evaluates."""

import operator
import random

import pytest

from .models import (
    REGULATOR,
    both_ways,
    on_mesh,
    pyo,
    regulator,
)

tape = pytest.importorskip("pyomo_ext._model.tape")
relational = pytest.importorskip("pyomo.core.expr.relational_expr")

_UNARY = [pyo.sin, pyo.cos, pyo.atan, pyo.tanh, pyo.asinh, abs, operator.neg, pyo.floor, pyo.ceil]
_OF_POSITIVE = [pyo.log, pyo.log10, pyo.sqrt, lambda a: 1 / a, lambda a: pyo.acosh(1 + a)]
_OF_SMALL = [pyo.exp, pyo.tan, pyo.asin, pyo.acos, pyo.sinh, pyo.cosh, pyo.atanh]


def random_condition(draw, leaves):
    """On leaves alone, whose few values often tie."""
    a, b, c = (draw.choice(leaves) for _ in range(3))
    strict = draw.random() < 0.5, draw.random() < 0.5
    return draw.choice(
        [
            relational.InequalityExpression((a, b), strict[0]),
            relational.RangedExpression((a, b, c), strict),
            relational.EqualityExpression((a, b)),
            relational.NotEqualExpression((a, b)),
        ]
    )


def random_expression(draw, m, leaves, made):
    a, b = (draw.choice(made) for _ in range(2))
    match draw.randrange(8):
        case 0:
            return draw.choice(_UNARY)(a)
        case 1:
            return draw.choice(_OF_POSITIVE)(0.5 + a**2)
        case 2:
            return draw.choice(_OF_SMALL)(0.9 * pyo.sin(a))
        case 3:
            return (1.5 + pyo.cos(a)) ** draw.choice([*leaves, 2, -1.5, pyo.sin(b)])
        case 4:
            return pyo.Expr_if(random_condition(draw, leaves), a, b)
        case 5:
            m.named[len(m.named)] = a / (2 + pyo.sin(b))
            return m.named[len(m.named) - 1]
    return draw.choice([operator.add, operator.sub, operator.mul])(a, draw.choice([b, 0.7]))


@pytest.mark.parametrize("seed", range(5))
def test_a_random_expression_translates_to_its_value(seed):
    draw, m = random.Random(seed), pyo.ConcreteModel()
    m.free, m.held = (pyo.Var(range(3), initialize=lambda _, k: k - 0.75) for _ in range(2))
    m.data = pyo.Param(range(3), initialize=lambda _, k: k - 0.75, mutable=True)
    m.named = pyo.Expression(pyo.Any)
    m.held.fix()
    leaves = [*m.free.values(), *m.held.values(), *m.data.values()]
    for _ in range(25):
        made = list(leaves)
        for _ in range(10):
            made.append(random_expression(draw, m, leaves, made[-6:] + draw.sample(leaves, 2)))
            operations, unknowns, numbers = tape.record(made[-1])
            found = tape.replay(operations, [v.value for v in unknowns], numbers)
            assert float(found) == pytest.approx(pyo.value(made[-1]), rel=1e-10, abs=1e-12)


@both_ways
def test_a_branch_that_is_not_taken_needs_no_value(way):
    m = regulator()
    m.volume = pyo.Param(initialize=0, mutable=True)
    m.obj.expr = m.cost + pyo.Expr_if(m.volume > 0, m.x[2] * (1 / m.volume), 5)
    way(m)
    assert m.cost() == pytest.approx(REGULATOR)


def test_a_branch_that_is_not_taken_needs_no_derivative():
    m = regulator()
    m.y = pyo.Var(initialize=-1)
    m.obj.expr = m.cost + pyo.Expr_if(m.y > 0, 4 + pyo.sqrt(m.y), (m.y + 2) ** 2)
    assert on_mesh(m).y.value == pytest.approx(-2)


@both_ways
def test_a_fixed_exponent_is_a_number(way):
    m = regulator(initialize=0)
    m.order = pyo.Var(initialize=0.5)
    m.order.fix()
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] ** (2 * m.order) <= 9)
    assert way(m).obj() == pytest.approx(REGULATOR)
