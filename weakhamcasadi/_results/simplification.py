"""Simplifies SX expressions by SymPy, which is an extra. The result is SX again."""

import math
from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import casadi as ca
import sympy
from sympy.simplify.fu import TR5

# Larger expressions gain little in legibility, and would take SymPy seconds each.
_MOST_NODES, _MOST_TERMS = 600, 100
# 2/3 reads better than its decimals, and 1.62 better than 81/50.
_LARGEST_DENOMINATOR = 12
_ARITHMETIC: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: add,
    ca.OP_SUB: lambda a, b: a - b,
    ca.OP_MUL: mul,
    ca.OP_DIV: lambda a, b: a / b,
    ca.OP_NEG: lambda a: -a,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_SQ: lambda a: a**2,
}
_TRIGONOMETRY = {ca.OP_SIN: sympy.sin, ca.OP_COS: sympy.cos}


def simplified(expression: ca.SX, names: dict[int, str]) -> ca.SX:
    """The shortest of a few equal forms. `names`, by the symbols' keys, put the terms in order."""
    if not _is_small(expression):
        return expression
    converter = _Converter(names)
    forms = [form := converter.to_sympy(expression)]
    if _term_count(form) <= _MOST_TERMS:
        forms.append(expanded := sympy.expand(form))
        if form.has(sympy.sin) and form.has(sympy.cos):
            forms.append(sympy.expand(TR5(expanded)))  # sin² becomes 1 - cos²
        factored = [sympy.factor_terms(each, clear=False, sign=False) for each in forms[1:]]
        factored.append(sympy.together(factored[-1]))
        # The common factor of long decimals is tiny, and would leave huge integers behind.
        most = _LARGEST_DENOMINATOR * _largest_number(expanded)
        forms += [each for each in factored if _largest_number(each) <= most]
    shortest = min(forms, key=sympy.count_ops)
    return expression if shortest.has(sympy.zoo, sympy.nan) else converter.to_casadi(shortest)


def _is_small(expression: ca.SX) -> bool:
    """Written out as a tree, in which a shared term counts each time."""
    waiting = [expression]
    for _ in range(_MOST_NODES):
        node = waiting.pop()
        waiting += [node.dep(k) for k in range(0 if node.is_leaf() else node.n_dep())]
        if not waiting:
            return True
    return False


def _term_count(form: Any) -> int:
    """A bound on the terms that expanding makes."""
    counts = [_term_count(part) for part in form.args]
    if form.is_Pow:
        return int(counts[0] ** abs(int(form.exp)))
    return sum(counts) if form.is_Add else math.prod(counts)


def _largest_number(form: Any) -> Any:
    return max([1, *map(abs, form.atoms(sympy.Rational))])


def _place(factor: Any) -> Any:
    base = factor.as_base_exp()[0]
    return not base.is_Symbol, base.sort_key()


class _Converter:
    """Arithmetic, sin and cos go to SymPy. It sees any other operation as a symbol, so kinks,
    tables and branch cuts keep CasADi's meaning."""

    def __init__(self, names: dict[int, str]) -> None:
        self._names = names
        self._atoms: dict[Any, Any] = {}
        self._meanings: dict[Any, ca.SX] = {}

    def to_sympy(self, node: ca.SX) -> Any:
        key = node.element_hash()
        if node.is_constant() and math.isfinite(value := float(node)):
            near = sympy.Rational(value).limit_denominator(_LARGEST_DENOMINATOR)
            return near if float(near) == value else sympy.Rational(repr(value))
        if node.is_symbolic():
            return self._atom(key, self._names.get(key, node.name()), node)
        if node.is_constant() or node.is_call() or node.is_output():
            return self._atom(key, "\uffff", node)
        operation, parts = node.op(), [self.to_sympy(node.dep(k)) for k in range(node.n_dep())]
        if operation in _ARITHMETIC:
            return _ARITHMETIC[operation](*parts)
        # The last character of all sorts functions behind the symbols that multiply them.
        name = f"\uffff{operation}"
        if operation in _TRIGONOMETRY:
            return _TRIGONOMETRY[operation](self._atom(parts[0], name, node.dep(0)))
        if operation in (ca.OP_POW, ca.OP_CONSTPOW) and parts[1].is_Integer:
            return parts[0] ** parts[1]
        return self._atom((operation, *parts), name, node)

    def to_casadi(self, form: Any) -> ca.SX:
        if form in self._meanings:
            return self._meanings[form]
        if form.is_Rational:
            return ca.SX(float(form))
        if form.is_Add:
            # A sum starts with a positive term if it has one.
            terms = sorted(form.as_ordered_terms(), key=lambda term: term.as_coeff_Mul()[0].p < 0)
            return reduce(add, map(self.to_casadi, terms))
        if form.is_Pow and form.exp > 0:
            return self.to_casadi(form.base) ** int(form.exp)
        if form.is_Mul or form.is_Pow:
            return self._product(form)
        return (ca.sin if form.func is sympy.sin else ca.cos)(self.to_casadi(form.args[0]))

    def _product(self, form: Any) -> ca.SX:
        number, rest = form.as_coeff_Mul()
        short = number.q <= _LARGEST_DENOMINATOR
        above = ca.SX(float(abs(number.p if short else number)))
        below = ca.SX(number.q if short else 1)
        # Symbols come before functions, also where those are raised to a power.
        for factor in sorted(rest.args if rest.is_Mul else [rest], key=_place):
            if factor.is_Pow and factor.exp < 0:
                below *= self.to_casadi(factor.base**-factor.exp)
            else:
                above *= self.to_casadi(factor)
        return above / below if number > 0 else -(above / below)

    def _atom(self, key: Any, name: str, meaning: ca.SX) -> Any:
        if key not in self._atoms:
            self._atoms[key] = atom = sympy.Dummy(name)
            self._meanings[atom] = meaning
        return self._atoms[key]
