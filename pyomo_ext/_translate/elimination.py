"""Solves equations for the variables that enter them linearly.

Pyomo states x' = f(x, u) as an equation among three variables. The arcs of a solution can be
found only once it is a formula for x' again, and likewise for explicit algebraic variables.
"""

from collections.abc import Callable, Iterable

import casadi as ca

from .._model.matching import matched

# A pivot this small, against another in its row, is what cancellation left of zero.
_CANCELLED = 1e-12


def column(parts: Iterable[ca.SX]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def keys_in(expression: ca.SX) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


class Elimination:
    """`rows` are zero. `values` has each symbol by name, or its formula once it is eliminated."""

    def __init__(self, rows: dict[str, ca.SX], symbols: dict[str, ca.SX]) -> None:
        self.rows, self.free = dict(rows), dict(symbols)
        self._symbols, self.values = symbols, dict(symbols)

    def substituted(self, expression: ca.SX) -> ca.SX:
        return ca.substitute(
            expression, column(self._symbols.values()), column(self.values.values())
        )

    def eliminate(self, rank: Callable[[str, str, int], int | None]) -> None:
        """By constant coefficients.

        `rank` takes a row, a symbol and the number of symbols in the row. The lowest is chosen,
        and None never.
        """
        while self.rows and self.free:
            pivots: dict[str, tuple[str, float]] = {}
            blocked: set[str] = set()
            for row, slopes in self._slopes().items():
                known = {
                    name: float(slope) for name, slope in slopes.items() if slope.is_constant()
                }
                least = _CANCELLED * max(map(abs, known.values()), default=0.0)
                ranks = {
                    n: rank(row, n, len(slopes)) for n, slope in known.items() if abs(slope) > least
                }
                options = [(order, name) for name, order in ranks.items() if order is not None]
                if not options:
                    continue
                # Within a round no formula may hold another's variable.
                name = min(options)[1]
                if name not in blocked and pivots.keys().isdisjoint(slopes):
                    pivots[name] = row, known[name]
                    blocked.update(slopes)
            if not pivots:
                return
            rows, slopes_of_rows = zip(*pivots.values(), strict=True)
            self._replace(list(rows), list(pivots), lambda rest: -rest / ca.DM(slopes_of_rows))  # noqa: B023

    def solve_for(self, names: set[str], *, alone: bool = False) -> None:
        """For those that enter linearly, by coefficients that hold no other free symbol.

        With `alone`, only from rows that hold no other either.
        """
        if not (self.rows and self.free):
            return
        free = keys_in(column(self.free.values()))
        order, linear = list(self.free), {}
        for row, slopes in self._slopes().items():
            wanted = {name: slope for name, slope in slopes.items() if name in names}
            if alone and len(slopes) > 1:
                continue
            if wanted and free.isdisjoint(keys_in(column(wanted.values()))):
                linear[row] = [order.index(name) for name in wanted]
        partners = zip(linear, matched(list(linear.values())), strict=True)
        pairs = {row: order[k] for row, k in partners if k is not None}
        if pairs:
            rows, solved = list(pairs), list(pairs.values())
            matrix = ca.jacobian(
                column(self.rows[row] for row in rows), column(self.free[name] for name in solved)
            )
            self._replace(rows, solved, lambda rest: ca.solve(matrix, -rest))

    def _slopes(self) -> dict[str, dict[str, ca.SX]]:
        rows, names = list(self.rows), list(self.free)
        jacobian = ca.jacobian(column(self.rows.values()), column(self.free.values()))
        found: dict[str, dict[str, ca.SX]] = {row: {} for row in rows}
        for i, j, slope in zip(
            *jacobian.sparsity().get_triplet(), jacobian.nonzeros(), strict=True
        ):
            found[rows[i]][names[j]] = slope
        return found

    def _replace(self, rows: list[str], names: list[str], solve: Callable[[ca.SX], ca.SX]) -> None:
        symbols = column([self.free.pop(name) for name in names])
        used = column([self.rows.pop(row) for row in rows])
        formulas = ca.densify(solve(ca.substitute(used, symbols, ca.SX.zeros(symbols.shape))))
        for table in (self.rows, self.values):
            changed = ca.substitute(column(table.values()), symbols, formulas).nonzeros()
            table.update(zip(list(table), changed, strict=True))
