"""Writes SX expressions as text and as LaTeX."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from .._problem.expressions import symbols_in
from .kinks import plainer

_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi"
    "|omega|Gamma|Delta|Theta|Phi|Psi|Omega"
)
# How tightly each kind of expression binds.
_RELATION, _SUM, _NEGATIVE, _PRODUCT, _POWER, _ATOM = range(6)
# A longer term gets a name of its own, or terms that are used twice would grow without bound.
_LONGEST_TERM = 100
# A sum that is wider goes on in the next line.
_WIDEST_SUM = 80
_RELATIONS = {
    ca.OP_LT: ("<", "<"), ca.OP_LE: ("<=", r"\leq"), ca.OP_EQ: ("==", "="),
    ca.OP_NE: ("!=", r"\neq"), ca.OP_AND: ("and", r"\wedge"), ca.OP_OR: ("or", r"\vee"),
}  # fmt: skip
_FUNCTIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_FUNCTIONS |= {ca.OP_FABS: "abs", ca.OP_FMIN: "min", ca.OP_FMAX: "max"}


class Typeset(NamedTuple):
    text: str
    latex: str
    binding: int = _ATOM
    # Whether it starts with a minus, which is kept apart so that sums and products can absorb it.
    negative: bool = False

    def within(self, binding: int = _RELATION) -> "Typeset":
        """With its sign written out, and in brackets unless it binds at least this tightly."""
        if self.negative:
            size = self._replace(negative=False).within(_PRODUCT)
            return Typeset(f"-{size.text}", f"-{size.latex}", _NEGATIVE).within(binding)
        if self.binding >= binding:
            return self
        return Typeset(f"({self.text})", rf"\left({self.latex}\right)")


class Line(NamedTuple):
    text: str
    latex: str

    def then(self, other: "Line") -> "Line":
        return Line(f"{self.text}, so {other.text}", rf"{self.latex} \ \Rightarrow\  {other.latex}")


Section = tuple[str, list[Line]]
ZERO = Typeset("0", "0")


def related(left: Typeset, relation: str, right: Typeset = ZERO) -> Line:
    latex = {"<=": r"\leq", ">=": r"\geq"}.get(relation, relation)
    return Line(f"{left.text} {relation} {right.text}", f"{left.latex} {latex} {right.latex}")


def equal(*sides: Typeset) -> Line:
    return Line(" = ".join(s.text for s in sides), " = ".join(s.latex for s in sides))


def listed(*lines: Line, word: str = "") -> Line:
    """Parted by commas, or by a word."""
    text, latex = (
        (f" {word} ", rf"\quad {latex_words(word)} \quad ") if word else (", ", r", \quad ")
    )
    return Line(text.join(line.text for line in lines), latex.join(line.latex for line in lines))


def remark(words: str) -> Line:
    return Line(words, latex_words(words))


def at(variable: Typeset, time: Typeset) -> Typeset:
    return Typeset(f"{variable.text}({time.text})", f"{variable.latex}({time.latex})")


def sides(time: Typeset) -> list[Typeset]:
    return [Typeset(time.text + sign, f"{{{time.latex}}}^{sign}") for sign in "-+"]


def primed(variable: Typeset, order: int = 1) -> Typeset:
    """Its derivative by time."""
    if not order:
        return variable
    power = f"^{{{order}}}" if order > 1 else ""
    return Typeset(variable.text + "'" * order, rf"\frac{{d{power} {variable.latex}}}{{dt{power}}}")


def latex_letter(name: str) -> str | None:
    """A letter or the name of a Greek one, with any subscript, as mathematics. None for a word."""
    match = re.fullmatch(rf"({_GREEK}|[A-Za-z])(?:_([A-Za-z0-9]+)|(\d+))?", name)
    if match is None:
        return None
    letter, index = match[1], match[2] or match[3]
    return (letter if len(letter) == 1 else "\\" + letter) + (f"_{{{index}}}" if index else "")


def latex_words(words: str) -> str:
    """Upright text, in which no character is a command. Those without an escape are dropped."""
    safe = re.sub(r"[_%#]", r"\\\g<0>", re.sub(r"[\\{}$&^~\n]", " ", words))
    return r"\mathrm{" + safe.replace(" ", r"\ ") + "}"


def named_term(name: str) -> Typeset:
    return Typeset(name, latex_letter(name) or latex_words(name))


class Notation:
    """`symbols` says how to write a symbol, by its key. The others go by their names."""

    def __init__(self, simplify: bool | None) -> None:
        self._simplifier = _simplifier(simplify)
        self._made: list[ca.SX] = []  # kept, so that their keys are not used again
        self.symbols: dict[int, Typeset] = {}
        # Long terms, and the names given to them.
        self.abbreviations: dict[Typeset, Typeset] = {}
        self._powers: dict[int, tuple[ca.SX, int]] = {}
        self._written: dict[int, tuple[ca.SX, Typeset]] = {}

    def __call__(self, expression: ca.SX) -> Typeset:
        return self._typeset(expression).within()

    def summed(self, name: Typeset, terms: list[ca.SX]) -> list[Line]:
        """name = the sum of the terms, on as many lines as that takes."""
        first, *rest = [term for term in terms if not term.is_zero()] or [ca.SX(0)]
        lines = [equal(name, self(first))]
        for term in rest:
            text, latex, *_ = _sum(Typeset("", ""), self._typeset(term))
            if len(lines[-1].text + text) > _WIDEST_SUM:
                lines.append(Line(" ", r"\qquad {}"))
            lines[-1] = Line(lines[-1].text + text, lines[-1].latex + latex)
        return lines

    def simplified(self, expression: ca.SX) -> ca.SX:
        expression = ca.densify(ca.SX(expression))
        if self._simplifier is None or expression.is_leaf():
            return expression
        keys = self.symbols.keys() & symbols_in(expression).keys()
        return self._simplifier(expression, {key: self.symbols[key].text for key in keys})

    def derived(self, expression: ca.SX) -> Typeset:
        """Simplified, unlike what the user stated."""
        return self(self.simplified(expression))

    def symbol(self, written: Typeset) -> ca.SX:
        """A new symbol that is written so."""
        self._made.append(symbol := ca.SX.sym("written"))
        self.symbols[symbol.element_hash()] = written
        return symbol

    def _typeset(self, expression: ca.SX) -> Typeset:
        # Without recursion, since a long sum is a deep graph.
        root = ca.densify(ca.SX(expression))
        waiting = [(root, plainer(root))]
        while waiting:
            node, shown = waiting[-1]
            parts = [shown.dep(k) for k in range(0 if shown.is_leaf() else shown.n_dep())]
            unwritten = [part for part in parts if part.element_hash() not in self._written]
            waiting += [(part, plainer(part)) for part in unwritten]
            if not unwritten and waiting.pop()[0].element_hash() not in self._written:
                self._made.append(shown)
                self._written[node.element_hash()] = node, self._term(shown, parts)
        return self._written[root.element_hash()][1]

    def _term(self, node: ca.SX, parts: list[ca.SX]) -> Typeset:
        if node.is_symbolic():
            return self.symbols.get(node.element_hash()) or named_term(node.name())
        if node.is_constant():
            return written_number(float(node))
        if (power := self._as_power(node, parts)) is not None:
            return _power(self._short(power[0]), written_number(power[1]))
        terms = [self._short(part) for part in parts]
        if node.is_call():
            return _applied(node.which_function().name(), terms)
        if node.is_output():
            call, index = terms[0], node.which_output()
            return Typeset(f"{call.text}[{index}]", f"{call.latex}[{index}]")
        return _operation(node.op(), terms)

    def _as_power(self, node: ca.SX, parts: list[ca.SX]) -> tuple[ca.SX, int] | None:
        """The base and the exponent. CasADi holds a cube as x*x^2."""
        if node.op() not in (ca.OP_SQ, ca.OP_MUL):
            return None
        (base, first), (other, second) = (
            self._powers.get(part.element_hash(), (part, 1)) for part in (parts[0], parts[-1])
        )
        if base.element_hash() != other.element_hash():
            return None
        return self._powers.setdefault(node.element_hash(), (base, first + second))

    def _short(self, node: ca.SX) -> Typeset:
        term = self._written[node.element_hash()][1]
        if len(term.text) <= _LONGEST_TERM:
            return term
        number = len(self.abbreviations) + 1
        name = Typeset(f"⟨{number}⟩", rf"\langle {number} \rangle")
        name = self.abbreviations.setdefault(term.within(), name)
        self._written[node.element_hash()] = node, name
        return name


def _simplifier(simplify: bool | None) -> Callable[[ca.SX, dict[int, str]], ca.SX] | None:
    if simplify is not None and not simplify:
        return None
    try:
        from .simplification import simplified
    except ModuleNotFoundError as error:
        if simplify:
            raise ModuleNotFoundError(
                'simplify=True needs SymPy: pip install "weakhamcasadi[sympy]".', name="sympy"
            ) from error
        return None
    return simplified


def written_number(value: float) -> Typeset:
    text = f"{abs(value):.12g}"
    digits, _, exponent = text.partition("e")
    if exponent:
        return Typeset(text, rf"{digits} \cdot 10^{{{int(exponent)}}}", _PRODUCT, value < 0)
    return Typeset(text, r"\infty" if math.isinf(value) else text, _ATOM, value < 0)


def _operation(operation: int, terms: list[Typeset]) -> Typeset:
    a, b = terms[0], terms[-1]
    match operation:
        case ca.OP_NEG:
            return a._replace(negative=not a.negative)
        case ca.OP_ADD if a == b:  # as CasADi 3.7 writes the slope of a square
            return _product(written_number(2), a)
        case ca.OP_ADD | ca.OP_SUB:
            return _sum(a, b._replace(negative=b.negative != (operation == ca.OP_SUB)))
        case ca.OP_NOT:
            return _operation(ca.OP_SUB, [written_number(1), a])
        case ca.OP_MUL | ca.OP_IF_ELSE_ZERO:
            return _product(a, b)
        case ca.OP_TWICE:
            return _product(written_number(2), a)
        case ca.OP_DIV:
            return _quotient(a, b)
        case ca.OP_INV:
            return _quotient(written_number(1), a)
        case ca.OP_POW | ca.OP_CONSTPOW:
            return _power(a, b)
        case ca.OP_SQRT:
            return Typeset(f"sqrt({a.within().text})", rf"\sqrt{{{a.within().latex}}}")
    if operation in _RELATIONS:
        (text, latex), a, b = _RELATIONS[operation], a.within(_SUM), b.within(_SUM)
        return Typeset(f"({a.text} {text} {b.text})", rf"\left[{a.latex} {latex} {b.latex}\right]")
    return _applied(_FUNCTIONS[operation], terms)


def _sum(a: Typeset, b: Typeset) -> Typeset:
    sign, a = "-" if b.negative else "+", a.within(_SUM)
    b = b._replace(negative=False).within(_PRODUCT if b.negative else _SUM)
    if b.text.startswith("-"):
        b = b.within(_ATOM)
    return Typeset(f"{a.text} {sign} {b.text}", f"{a.latex} {sign} {b.latex}", _SUM)


def _product(a: Typeset, b: Typeset) -> Typeset:
    negative = a.negative != b.negative
    a, b = (term._replace(negative=False).within(_PRODUCT) for term in (a, b))
    if "1" in (a.text, b.text):
        return (b if a.text == "1" else a)._replace(negative=negative)
    if b.latex[0].isdigit():
        a, b = b, a
    between = r" \cdot " if b.latex[0].isdigit() else r"\,"
    return Typeset(f"{a.text}*{b.text}", a.latex + between + b.latex, _PRODUCT, negative)


def _quotient(a: Typeset, b: Typeset) -> Typeset:
    negative, a, b = (
        a.negative != b.negative,
        a._replace(negative=False),
        b._replace(negative=False),
    )
    text = f"{a.within(_PRODUCT).text}/{b.within(_POWER).text}"
    return Typeset(text, rf"\frac{{{a.latex}}}{{{b.latex}}}", _PRODUCT, negative)


def _power(base: Typeset, exponent: Typeset) -> Typeset:
    base = base.within(_ATOM)
    latex = f"{{{base.latex}}}^{{{exponent.within().latex}}}"
    return Typeset(f"{base.text}^{exponent.within(_ATOM).text}", latex, _POWER)


def _applied(name: str, terms: list[Typeset]) -> Typeset:
    terms = [term.within() for term in terms]
    text, latex = ", ".join(t.text for t in terms), ", ".join(t.latex for t in terms)
    return Typeset(f"{name}({text})", rf"{latex_words(name)}\left({latex}\right)")
