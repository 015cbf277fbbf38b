"""Data as a function.

A table finds its piece by comparisons, so that every knot is a branch of the model and the mesh
can put an element end on it. A binary search keeps their number logarithmic, and a long even grid
needs only a floor.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import make_interp_spline

from .._arrays import Floats
from .._errors import ProblemError
from .._kernels import Batch
from .expressions import is_symbolic, numbers
from .labels import on_grid
from .limits import MOST_KNOTS, MOST_SYMBOLIC_KNOTS, check_size

_DEGREES = {"previous": 0, "linear": 1, "cubic": 3}
# Up to this many pieces, choosing by if_else is quicker than calling an interpolant.
_FEW_PIECES = 16
# Knots this near to even ones, against the grid's span, are even but for rounding.
_EVEN = 1e-14


def table(
    grid: Any, values: Any, kind: str = "linear", periodic: bool = False
) -> Callable[[Any], Any]:
    """Returns a function through the points (grid, values), of SX, MX or numbers, entry by entry.

    grid: two or more increasing numbers.
    values: as many numbers, or a parameter with as many entries.
    kind: "linear", "cubic" (a not-a-knot spline) or "previous" (each value holds until the next
        knot).
    periodic: whether it repeats the grid's span. Otherwise it holds its end values beyond the grid.

    Raises `ProblemError` if the data do not fit that.
    """
    if kind not in _DEGREES:
        raise ProblemError(f"A table's kind is 'linear', 'cubic' or 'previous', not {kind!r}.")
    knots = numbers(grid, "A table's grid").squeeze()
    if knots.ndim != 1 or knots.size < 2:
        raise ProblemError("A table's grid must be one list of two or more increasing numbers.")
    for k in np.flatnonzero(np.diff(knots) <= 0)[:1]:
        raise ProblemError(
            f"A table's grid must be increasing, but has {knots[k + 1]:.15g} after "
            f"{knots[k]:.15g}, at index {k + 1}."
        )
    if isinstance(values, list | tuple) and any(map(is_symbolic, values)):
        values = ca.veccat(*values)
    symbolic = is_symbolic(values)
    check_size(knots.size, MOST_SYMBOLIC_KNOTS if symbolic else MOST_KNOTS, "knots in this table")
    values = on_grid(grid, knots, values, "A table's grid and values")
    data = ca.vec(values) if symbolic else numbers(values, "A table's values").squeeze()
    if data.shape != ((knots.size, 1) if symbolic else knots.shape):
        raise ProblemError(
            f"A table has {knots.size} grid points but values of shape {data.shape}."
        )
    if periodic and not symbolic and abs(data[0] - data[-1]) > 1e-9 * np.abs(data).max():
        raise ProblemError(
            f"A periodic table must end on its first value, {data[0]:g}, not on {data[-1]:g}."
        )

    x, given = ca.SX.sym("x"), ca.SX.sym("values", knots.size if symbolic else 0)
    if symbolic:
        maps = _coefficients(knots, np.eye(knots.size), _DEGREES[kind], periodic)
        pieces = ca.hcat([ca.sparsify(ca.DM(matrix)) @ given for matrix in maps])
    else:
        pieces = ca.DM(_coefficients(knots, data, _DEGREES[kind], periodic).T)
    lookup = ca.Function("table", [x, given], [_spline(x, knots, pieces, periodic)])

    def evaluate(at: Any) -> Any:
        if not (symbolic or is_symbolic(at)):
            points = numbers(at, "A table's argument")
            flat = Batch(lookup, points.size)(points.reshape(-1, 1), np.empty((points.size, 0)))
            return flat.reshape(points.shape)[()]
        at = at if is_symbolic(at) else ca.DM(numbers(at, "A table's argument"))
        flat = lookup.map(at.numel())(ca.vec(at).T, data if symbolic else ca.DM(0, 1))
        return ca.reshape(flat, *at.shape)

    return evaluate


def _coefficients(knots: Floats, values: Floats, degree: int, periodic: bool) -> Floats:
    """Taylor coefficients at each piece's left knot, as (degree + 1, pieces, ...).

    Steps have one more piece than the others, from the last knot on.
    """
    degree = degree if periodic else min(degree, knots.size - 1)
    if periodic:
        values = np.concatenate([values[:-1], values[:1]])
    if not degree:
        return values[None]
    ends = "periodic" if periodic and degree > 1 else None
    spline = make_interp_spline(knots, values, k=degree, bc_type=ends)
    factorials = (1, 1, 2, 6)
    # Periodic extrapolation would round a knot into the piece on its left.
    rates = [spline(knots[:-1], nu=k, extrapolate=True) for k in range(degree + 1)]
    return np.array([rate / factorials[k] for k, rate in enumerate(rates)])


def _spline(x: ca.SX, knots: Floats, pieces: Any, periodic: bool) -> ca.SX:
    span = knots[-1] - knots[0]
    # 0.3 is short of the knot 3 · 0.1 by rounding alone, and is meant to have that step's value.
    early = _EVEN * (pieces.size2() == 1)
    if periodic:
        x = x - span * ca.floor((x - (knots[0] - early * span)) / span)
    if pieces.size2() == 1:
        sizes = np.clip(np.abs(knots), np.diff(knots).min(), span)
        return piece_at(x, knots - early * sizes, pieces)
    if not periodic:
        x = ca.fmin(ca.fmax(x, knots[0]), knots[-1])
    rows = ca.horzcat(ca.DM(knots[:-1]), pieces)
    is_long = isinstance(rows, ca.DM) and rows.size1() > _FEW_PIECES
    even = np.linspace(knots[0], knots[-1], knots.size)
    if is_long and np.abs(knots - even).max() <= _EVEN * span:
        # Rounding may take the piece beside a knot, which has the same value there.
        index = ca.floor((x - knots[0]) / span * rows.size1())
        row = _looked_up(rows, ca.fmin(ca.fmax(index, 0), rows.size1() - 1))
    else:
        row = piece_at(x, knots[:-1], rows)
    start, *coefficients = row.nonzeros()
    value = coefficients.pop()
    while coefficients:
        value = value * (x - start) + coefficients.pop()
    return value


def searched(x: ca.SX, starts: Floats | ca.SX) -> list[ca.SX]:
    """The binary digits, the highest first, of the last piece that starts at or before x.

    Before the first start that is piece 0. The count is padded to a power of two with pieces that
    start where the last one does.
    """
    padded = _padded(starts if isinstance(starts, ca.SX) else ca.DM(starts))
    bits: list[ca.SX] = []
    stride = padded.size1()
    while stride > 1:
        bits.append(_chosen(padded[stride // 2 :: stride], bits) <= x)
        stride //= 2
    return bits


def piece_at(x: ca.SX, starts: Floats | ca.SX, rows: ca.DM | ca.SX) -> ca.SX:
    """The row, as a column, of the last piece that starts at or before x, or else the first."""
    return _chosen(_padded(rows), searched(x, starts))


def interval_of(x: ca.SX, knots: ca.SX) -> ca.SX:
    """CasADi's `low`: the number of the interval that holds x, or of the nearest one."""
    starts = ca.evalf(knots[:-1]).full().ravel() if knots.is_constant() else knots[:-1]
    return piece_at(x, starts, ca.DM(np.arange(knots.numel() - 1.0)))


def _padded(rows: Any) -> Any:
    """With the last row repeated, up to a power of two."""
    count = rows.size1()
    return ca.vertcat(rows, ca.repmat(rows[-1, :], 2 ** (count - 1).bit_length() - count, 1))


def _chosen(rows: Any, bits: list[ca.SX]) -> ca.SX:
    """The row, as a column, whose number has these binary digits, the highest first."""
    count = rows.size1()
    if isinstance(rows, ca.DM) and count > _FEW_PIECES:
        return _looked_up(rows, sum(2**k * bit for k, bit in enumerate(reversed(bits))))
    for bit in bits:
        count //= 2
        rows = ca.if_else(bit, rows[count:, :], rows[:count, :])
    return ca.densify(ca.SX(rows)).T


def _looked_up(rows: ca.DM, index: ca.SX) -> ca.SX:
    """The row of this number, as a column."""
    grid, values = [np.arange(float(rows.size1())).tolist()], rows.T.nonzeros()
    # Declaring the index not differentiable would save calls, but CasADi 3.8 then gives NaN or 0
    # for the slopes of other terms.
    return ca.interpolant("piece", "linear", grid, values, {"lookup_mode": ["exact"]})(index)
