"""Lets a pickled copy of a problem understand the symbols of the original."""

from collections import Counter
from collections.abc import Container, Iterable

import casadi as ca


class Aliases:
    """Finds the copy's own symbol by the address that it once had, or else by its name."""

    def __init__(self, made_here: Container[int]) -> None:
        """`made_here` has the addresses of the symbols that the problem's phases make."""
        self._made_here = made_here
        self._own: set[int] = set()
        self._by_address: dict[str, ca.SX] = {}
        self._by_name: dict[str, ca.SX] = {}

    def add(self, symbol: ca.SX | ca.MX, former_address: int, meaning: ca.SX) -> None:
        self._by_address[_label(symbol, former_address)] = meaning
        if isinstance(symbol, ca.SX):
            self._own.add(symbol.element_hash())

    def allow_names(self, symbols: Iterable[ca.SX]) -> None:
        """These symbols go by their names too, unless two of them share one."""
        distinct = {symbol.element_hash(): symbol for symbol in symbols}.values()
        counts = Counter(symbol.name() for symbol in distinct)
        self._by_name = {symbol.name(): symbol for symbol in distinct if counts[symbol.name()] == 1}

    def of_mx(self, symbol: ca.MX) -> ca.SX | None:
        return self._by_address.get(_label(symbol, hash(symbol)))

    def adopted(self, expression: ca.SX) -> ca.SX:
        """The expression in the copy's own symbols, as far as it has them."""
        foreign, local = [], []
        for symbol in ca.symvar(expression):
            address = symbol.element_hash()
            if address in self._own or address in self._made_here:
                continue
            found = self._by_address.get(_label(symbol, address), self._by_name.get(symbol.name()))
            if found is not None:
                foreign.append(symbol)
                local.append(found)
        return ca.substitute(expression, ca.vcat(foreign), ca.vcat(local)) if local else expression


def _label(symbol: ca.SX | ca.MX, address: int) -> str:
    # As text, a former address stays as it is in the next pickle.
    return f"{symbol.name()}@{address}"
