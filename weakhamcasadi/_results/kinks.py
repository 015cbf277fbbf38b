"""Undoes, for printing, the rewriting of kinks as choices between branches.

The model holds min(a, b) as if_else(min(a, b) == a, a, b), max(a, b) as if_else(max(a, b) != a,
b, a) and |a| as if_else(a < 0, -a, a). Their derivatives keep those conditions.
"""

import casadi as ca


def plainer(node: ca.SX) -> ca.SX:
    """A node of the same value whose top operation reads better, or else this one."""
    if (choice := _choice(node)) is not None and (kink := _kink(*choice)) is not None:
        return kink
    if node.is_op(ca.OP_NOT):
        inner = _comparison(node.dep(0))
        if inner.is_op(ca.OP_LT):
            return inner.dep(1) <= inner.dep(0)
        if inner.is_op(ca.OP_LE):
            return inner.dep(1) < inner.dep(0)
    return _comparison(node)


def _choice(node: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX] | None:
    """The arguments of an if_else. CasADi holds it as a sum of two terms, less any that is zero."""
    if node.is_op(ca.OP_IF_ELSE_ZERO):
        condition, value = node.dep(0), node.dep(1)
        if condition.is_op(ca.OP_NOT):
            return condition.dep(0), ca.SX(0), value
        return condition, value, ca.SX(0)
    if node.is_op(ca.OP_ADD) and all(node.dep(k).is_op(ca.OP_IF_ELSE_ZERO) for k in (0, 1)):
        first, second = node.dep(0), node.dep(1)
        if second.dep(0).is_op(ca.OP_NOT) and ca.is_equal(first.dep(0), second.dep(0).dep(0)):
            return first.dep(0), first.dep(1), second.dep(1)
    return None


def _kink(condition: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX | None:
    if (found := _extremum(condition)) is not None:
        extremum, a, b = found
        branches = (a, b) if extremum.is_op(ca.OP_FMIN) else (b, a)
        return extremum if all(map(ca.is_equal, (then, otherwise), branches)) else None
    is_sign = condition.is_op(ca.OP_LT) and condition.dep(1).is_zero()
    if is_sign and ca.is_equal(condition.dep(0), otherwise) and ca.is_equal(then, -otherwise, 1):
        return ca.fabs(otherwise)
    return None


def _comparison(condition: ca.SX) -> ca.SX:
    if (found := _extremum(condition)) is None:
        return condition
    extremum, a, b = found
    return a <= b if extremum.is_op(ca.OP_FMIN) else a < b


def _extremum(condition: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX] | None:
    """The min or max, a and b, of min(a, b) == a or max(a, b) != a."""
    for relation, operation in ((ca.OP_EQ, ca.OP_FMIN), (ca.OP_NE, ca.OP_FMAX)):
        if condition.is_op(relation) and (extremum := condition.dep(0)).is_op(operation):
            for k in (0, 1):
                if ca.is_equal(extremum.dep(k), condition.dep(1)):
                    return extremum, extremum.dep(k), extremum.dep(1 - k)
    return None
