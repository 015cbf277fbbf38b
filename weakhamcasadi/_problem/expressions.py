"""Brings what users pass in, SX, MX or numbers, down to dense SX and NumPy."""

import math
import re
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from .._arrays import Floats
from .._errors import ProblemError
from .._kernels import column
from .aliases import Aliases
from .labels import by_name, has_fields, in_order_of, is_labelled
from .limits import MOST_NUMBERS, MOST_OPERATIONS, MOST_PRINTED, check_size


def is_symbolic(value: Any) -> bool:
    return isinstance(value, ca.SX | ca.MX)


def numbers(value: Any, what: str, *, infinite: bool = False) -> Floats:
    """A copy of `value` as floats, or an error that says what it was meant to be.

    All numbers from users come through here. A float32 is read as the decimal that it prints as,
    so that 0.1 is one number in either type.
    """
    value = _unwrapped(value)
    try:
        raw = _as_array(value, what)
        if raw.dtype.kind in "mM":
            raise ProblemError(
                f"{what} holds dates or durations. Give numbers in the model's unit."
            )
        if raw.dtype.kind not in "biufOU":
            raise TypeError
        array = _as_floats(raw)
    except ProblemError:
        raise
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise ProblemError(f"{what} must be made of real numbers, not {brief(value)}.") from None
    wrong = np.isnan(array) if infinite else ~np.isfinite(array)
    if wrong.any():
        place = tuple(np.argwhere(wrong)[0].tolist())
        if raw.dtype.kind == "U" and not isinstance(value, np.ndarray):
            # NumPy makes words of all the numbers in a list that has one word.
            return numbers(np.array(value, dtype=object), what, infinite=infinite)
        # One word makes a file's whole column text, and that word is the one to show.
        words = (tuple(k.tolist()) for k in np.argwhere(wrong) if not _is_numeral(raw[tuple(k)]))
        place = next(words, place)
        entry = raw.item(place)
        kind = "finite" if isinstance(entry, float) else "made of real numbers"
        shown = "a gap (nan)" if isinstance(entry, float) and np.isnan(entry) else brief(entry)
        shown = f"the text {shown}" if _is_numeral(entry) else shown
        where = f" at index {place[0] if len(place) == 1 else place}" if place else ""
        if is_labelled(value):
            where += f", in the row labelled {value.index[place[0] : place[0] + 1].tolist()[0]!r}"
        raise ProblemError(f"{what} must be {kind}, but {'has' if place else 'is'} {shown}{where}.")
    return array


def _is_numeral(entry: Any) -> bool:
    """Whether it is text that spells a number."""
    try:
        return isinstance(entry, str) and math.isfinite(float(entry))
    except ValueError:
        return False


def _as_array(value: Any, what: str) -> np.ndarray:
    """With NaN for whatever is masked."""
    check_size(_count(value), MOST_NUMBERS, f"entries in {what[:1].lower()}{what[1:]}")
    if is_symbolic(value):
        value = ca.evalf(value)
    if isinstance(value, ca.DM):
        return value.full()
    if sparse.issparse(value):
        return value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, np.asarray(value))
    if isinstance(value, list | tuple) and not {float, int, str}.issuperset(map(type, value)):
        first = next((part for part in value if is_labelled(part)), None)
        parts = [_as_array(in_order_of(first, part, f"{what}: its parts"), what) for part in value]
        if len({part.shape for part in parts}) > 1 and all(part.size == 1 for part in parts):
            parts = [part.reshape(()) for part in parts]
        return np.array([_as_floats(part) if _is_single(part) else part for part in parts])
    if is_labelled(value) and value.ndim == 2 and value.shape[1]:
        # Each column has its own type.
        return _as_array([column for _, column in value.items()], what).T
    return np.asarray(value)


def _count(value: Any) -> int:
    """Without converting, as a range or a broadcast array takes no memory until then."""
    if isinstance(value, list | tuple | range):
        return len(value) and len(value) * _count(value[0])
    return math.prod(getattr(value, "shape", ()))


def _is_single(value: Any) -> bool:
    """Whether it holds float32, in either byte order or in one of pandas' own types."""
    if isinstance(value, list | tuple):
        return not {float, int}.issuperset(map(type, value)) and any(map(_is_single, value))
    is_frame = is_labelled(value) and value.ndim == 2
    types = value.dtypes if is_frame else [getattr(value, "dtype", None)]
    return any((getattr(t, "kind", ""), getattr(t, "itemsize", 0)) == ("f", 4) for t in types)


def _as_floats(raw: np.ndarray) -> Floats:
    """With NaN for each entry that is no real number."""
    if _is_single(raw):
        return raw.astype(np.float32).astype(str).astype(float)
    if raw.dtype.kind in "OU":
        return np.array([_as_float(entry) for entry in raw.flat], float).reshape(raw.shape)
    return raw.astype(float)


def _as_float(entry: Any) -> float:
    unreal = str | bytes | complex | np.complexfloating | np.timedelta64 | np.datetime64
    if isinstance(entry, unreal) or entry is np.ma.masked:
        return math.nan
    try:
        return float(str(entry) if isinstance(entry, np.float32) else entry)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def instants(value: Any, what: str, ends: Iterable[float | None]) -> Floats:
    """Times. One in single precision that is within a few roundings of an end is that end."""
    times = numbers(value, what)
    if times.size and _is_single(value):
        known = [end for end in ends if end is not None and math.isfinite(end)]
        rounding = 4 * np.spacing(np.float32(max(map(abs, known), default=0.0)))
        # Far from 0, distinct times may be closer than that.
        rounding = min(float(rounding), np.diff(np.unique(times)).min(initial=np.inf) / 2)
        for end in known:
            times = np.where(np.abs(times - end) <= rounding, end, times)
    return times


def number(value: Any, what: str, *, infinite: bool = False) -> float:
    array = numbers(value, what, infinite=infinite)
    if array.size != 1:
        raise ProblemError(f"{what} must be one number, not {array.size}.")
    return float(array.item())


def entries(value: Any, shape: tuple[int, int], what: str, *, infinite: bool = False) -> Floats:
    """A value for each entry of a symbol, by columns. One number serves for all."""
    array, count = numbers(value, what, infinite=infinite), shape[0] * shape[1]
    if array.size == 1:
        return np.full(count, array.item())
    if array.shape == shape or (array.size == count and array.squeeze().ndim == 1):
        return array.ravel(order="F")
    raise ProblemError(f"{what} has shape {array.shape}, but the symbol has shape {shape}.")


def values_for(symbols: ca.SX, value: Any, what: str, *, infinite: bool = False) -> Floats:
    """As `entries`, with labels matched to the names of the symbols."""
    return entries(in_order(symbols, value, what), symbols.shape, what, infinite=infinite)


def in_order(expression: ca.SX, value: Any, what: str) -> Any:
    """A value that is labelled by names, with a row for each entry of the expression in turn."""
    if not (is_labelled(value) or has_fields(value)):
        return value
    return by_name(value, [*map(_label, expression.nonzeros())], what)


def _label(entry: ca.SX) -> str:
    """An entry goes by the name of its one symbol, and a sample x(tf) by that of its variable."""
    if entry.is_symbolic() or len(symbols := ca.symvar(entry)) == 1:
        name = (entry if entry.is_symbolic() else symbols[0]).name()
        return re.sub(r"\([^()]*\.t[0f]\)$", "", name)
    return brief(entry)


def brief(value: Any) -> str:
    if is_symbolic(value) and not value.is_valid_input() and ca.n_nodes(value) > MOST_PRINTED:
        return f"an expression of {ca.n_nodes(value):,} operations"
    text = " ".join((str(value) if is_symbolic(value) else repr(value)).split())
    return text if len(text) <= 70 else text[:67] + "..."


def keys(expression: ca.SX) -> list[int]:
    """An identity for each entry of a column of symbols."""
    return [entry.element_hash() for entry in expression.nonzeros()]


def symbols_in(expression: ca.SX) -> dict[int, ca.SX]:
    if expression.is_constant():
        return {}
    found = expression.nonzeros() if expression.is_valid_input() else ca.symvar(expression)
    return {symbol.element_hash(): symbol for symbol in found}


def places_named(name: str, known: list[str]) -> list[int]:
    """The place of this name, or those of the vector whose entries CasADi names after it."""
    if name in known:
        return [known.index(name)]
    return [k for k, entry in enumerate(known) if re.fullmatch(re.escape(name) + r"_\d+", entry)]


def named(name: str, pool: ca.SX) -> ca.SX | None:
    places = places_named(name, names(pool))
    return pool[places] if places else None


def names(symbols: ca.SX) -> list[str]:
    return [entry.name() for entry in symbols.nonzeros()]


class Lowering:
    """Gives every MX symbol an SX twin, so that the rest of the library sees SX alone."""

    def __init__(self) -> None:
        # The MX symbol is kept so that its address, which is its hash, is never reused.
        self.twins: dict[int, tuple[ca.MX, ca.SX]] = {}
        # Only in a pickled copy.
        self.aliases: Aliases | None = None

    def __call__(self, value: Any, what: str) -> ca.SX:
        value = _unwrapped(value)
        if is_symbolic(value) and not value.is_valid_input():
            check_size(ca.n_nodes(value), MOST_OPERATIONS, "operations in an expression")
        if isinstance(value, ca.MX):
            value = self._expand(value)
        elif isinstance(value, list | tuple) and not _is_numeric(value):
            value = column([ca.vec(self(part, what)) for part in value])
        elif not isinstance(value, ca.SX):
            array = numbers(value, what, infinite=True)
            if array.ndim > 2:
                raise ProblemError(f"{what} has {array.ndim} dimensions; CasADi allows two.")
            value = ca.SX(ca.DM(array)) if array.size else ca.SX(0, 1)
        if self.aliases is not None:
            value = self.aliases.adopted(value)
        return value if value.is_dense() else ca.densify(value)

    def column(self, value: Any, what: str) -> ca.SX:
        lowered = self(value, what)
        return lowered if lowered.is_column() else ca.vec(lowered)

    def symbols(self, value: Any, what: str) -> ca.SX:
        """A column of distinct symbols."""
        lowered = self.column(value, what)
        if lowered.numel() and not lowered.is_valid_input():
            raise ProblemError(
                f"{what} must be made of symbols, as from SX.sym or MX.sym, "
                f"but is the expression {brief(value)}."
            )
        if len(set(keys(lowered))) < lowered.numel():
            raise ProblemError(f"{what} lists a symbol twice: {brief(value)}.")
        return lowered

    def raised(self, expression: ca.SX, kind: type, name: str) -> Any:
        """Something of the user's type, SX or MX, that lowers to `expression`."""
        if kind is ca.SX:
            return expression[:, :]  # a copy, as SX can be assigned into
        symbol = ca.MX.sym(name, *expression.shape)
        self.twins[hash(symbol)] = (symbol, expression)
        return symbol

    def _twin(self, symbol: ca.MX) -> ca.SX:
        if hash(symbol) not in self.twins:
            twin = None if self.aliases is None else self.aliases.of_mx(symbol)
            twin = ca.SX.sym(symbol.name(), symbol.sparsity()) if twin is None else twin
            self.twins.setdefault(hash(symbol), (symbol, twin))  # another thread may be first
        return self.twins[hash(symbol)][1]

    def _expand(self, expression: ca.MX) -> ca.SX:
        if expression.is_symbolic():
            return self._twin(expression)
        symbols = ca.symvar(expression)
        if not symbols:
            return ca.SX(ca.evalf(expression))
        twins = [self._twin(symbol) for symbol in symbols]
        try:
            return ca.Function("model", symbols, [expression]).call(twins)[0]
        except RuntimeError:
            # MX solve and inv have no SX form, but SX can call a function that stays MX.
            opaque = ca.Function("model", symbols, [expression], {"never_inline": True})
            return opaque.call(twins)[0]


def _unwrapped(value: Any) -> Any:
    """A struct of casadi.tools as its column."""
    return value.cat if type(value).__module__.startswith("casadi.tools") else value


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return not is_symbolic(value)
