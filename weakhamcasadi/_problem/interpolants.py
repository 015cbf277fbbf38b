"""Opens CasADi's interpolants and B-splines, so that their knots become branches.

Along an axis of degree 1, a binary search finds the cell [a, b], and

    f(x) = f(a) + (f(b) - f(a)) (x - a) / (b - a),

which goes on smoothly beyond the cell while its flags are held. It also has the mixed second
derivatives that CasADi leaves out. Along an axis of higher degree the spline has a slope
everywhere and is called as it is. There a search only marks the knots that need an element end.
"""

import math
import re
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import BSpline

from .._arrays import Floats
from .._kernels import column
from .operations import Opened, call_keys, called, operations_of
from .tables import piece_at, searched

# A cubic spline's feature that is wider than this share of its grid shows in the error estimate.
_NARROW = 0.01


class _Axis(NamedTuple):
    # The distinct knots, as numbers or, for a grid that is an input, as a column of symbols.
    knots: Floats | ca.SX
    degree: int


def opened_interpolant(function: ca.Function) -> Opened | None:
    """None for any other kind of function, and for one whose knots cannot be read."""
    inputs = ca.SX.sym("input", function.nnz_in())
    is_linear = function.class_name() == "LinearInterpolant"
    axes, net = (_linear_axes(function, inputs), None) if is_linear else _spline(function)
    if not axes or len(axes) != function.nnz_in(0):
        return None
    point, data = inputs.nonzeros()[: len(axes)], inputs.nonzeros()[len(axes) :]
    trusted: set[int] = set()
    # For each axis, the places at which to call the function, with their weights.
    stencils: list[list[tuple[ca.SX, ca.SX]]] = []
    inside, marks = ca.SX(1), []
    for k, ((knots, degree), x) in enumerate(zip(axes, point, strict=True)):
        if not is_linear:  # a B-spline is 0 beyond its grid
            inside *= (knots[0] <= x) * (x <= knots[-1])
        if degree <= 1:
            a, b = piece_at(x, knots[:-1], ca.horzcat(knots[:-1], knots[1:])).nonzeros()
            share = (x - a) / (b - a)
            stencils.append([(a, 1 - share), (b, share)] if degree else [((a + b) / 2, ca.SX(1))])
            continue
        sharp = knots[1:-1] if degree == 2 else _sharp_knots(net, axes, k)
        marks += searched(x, np.append(knots[0], sharp))
        below, above = x < knots[0], knots[-1] < x
        trusted |= {below.element_hash(), above.element_hash()}
        held = ca.if_else(below, knots[0], ca.if_else(above, knots[-1], x))
        stencils.append([(held, ca.SX(1))])

    def value(place: list[ca.SX]) -> ca.SX:
        if len(place) < len(axes):
            return sum(weight * value([*place, x]) for x, weight in stencils[len(place)])
        outputs = called(function, place + data)
        trusted.update(call_keys(outputs))
        return column(outputs)

    outputs = column([ca.if_else(inside, value([]), 0), *marks])
    return Opened(ca.Function("opened", [inputs], [outputs]), frozenset(trusted), is_table=True)


def is_lone_spline(function: ca.Function) -> bool:
    """Whether the function does nothing but pass its inputs, as they are, to one B-spline."""
    count = function.n_in()
    steps = [ca.OP_INPUT] * count + [ca.OP_BSPLINE, ca.OP_OUTPUT]
    if not function.is_a("MXFunction") or operations_of(function) != steps:
        return False
    # With coefficients as a second input, the point has to be the first.
    point = function.instruction_input(count)[0]
    return bool(function.instruction_MX(point).info()["ind"] == 0)


def _linear_axes(function: ca.Function, inputs: ca.SX) -> list[_Axis]:
    grid, offset = _fields(function, "Interpolant::grid", "Interpolant::offset")
    if not offset.size:
        return []
    if not grid.size:
        grid = inputs[function.nnz_in(0) :]
    return [_Axis(grid[int(offset[k]) : int(offset[k + 1])], 1) for k in range(len(offset) - 1)]


def _spline(function: ca.Function) -> tuple[list[_Axis], Floats | None]:
    """The axes, and the coefficients as (*axes, outputs) unless they are an input."""
    if function.class_name() != "BSplineInterpolant" and not is_lone_spline(function):
        return [], None
    names = (f"BSplineCommon::{name}" for name in ("knots", "offset", "degree"))
    all_knots, offset, degrees, net = _fields(function, *names, "BSpline::coeffs")
    axes = []
    for knots, degree in zip(np.split(all_knots, offset[1:-1]), degrees.tolist(), strict=False):
        distinct, repeats = np.unique(knots, return_counts=True)
        # Each repeat of an inner knot costs a derivative, and so may an end that is not clamped.
        if (repeats[1:-1] > 1).any() or (repeats[[0, -1]] != degree + 1).any():
            return [], None
        axes.append(_Axis(distinct, degree))
    if function.n_in() > 1 or not net.size:
        return axes, None
    counts = [len(knots) + degree - 1 for knots, degree in axes]
    return axes, np.moveaxis(net.reshape(-1, *counts, order="F"), 0, -1)


def _fields(function: ca.Function, *names: str) -> list[np.ndarray]:
    """Vectors of the function's data, empty where it has none of that name.

    CasADi shows a grid only in the serialized function. That has two letters for each byte, and
    with `debug` each vector follows its name and length, with a type letter before each entry.
    """
    letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    stream, vectors = (letters[::2] + 16 * letters[1::2]).tobytes(), []
    for name in names:
        found = re.search(name.encode() + rb"VJ(.{8})(.)", stream, re.DOTALL)
        if found is None:
            vectors.append(np.zeros(0, dtype=int))
            continue
        entry = np.dtype([("type", "u1"), ("value", "<f8" if found[2] == b"d" else "<i8")])
        count = int.from_bytes(found[1], "little")
        vectors.append(np.frombuffer(stream, entry, count, found.end(1))["value"].copy())
    return vectors


def _sharp_knots(net: Floats | None, axes: list[_Axis], axis: int) -> Floats:
    """The inner knots at which a narrow feature can start. Finely sampled smooth data have none.

    If the p-th derivative jumps by J, the spline leaves its polynomial by J d^p / p! at a distance
    d. The knot is sharp if that exceeds the spline's whole range within a narrow distance.
    """
    knots, degree = axes[axis]
    narrow = np.diff(knots) < _NARROW * (knots[-1] - knots[0])
    candidates = narrow[:-1] | narrow[1:]
    inner: Floats = knots[1:-1]
    if not candidates.any() or net is None:
        return inner[candidates]
    # On the lines through the other axes' knots. Axis by axis, as an image has millions of cells.
    for k, other in enumerate(axes):
        net = net if k == axis else _along(other, net, k)(other.knots)
    spline, middles = _along(axes[axis], np.moveaxis(net, axis, 0), 0), (knots[:-1] + knots[1:]) / 2
    spread = np.ptp(spline(np.append(knots, middles)).reshape(-1, net.shape[-1]), axis=0)
    reach = (_NARROW * (knots[-1] - knots[0])) ** degree / math.factorial(degree)
    sharp = np.abs(np.diff(spline(middles, nu=degree), axis=0)) * reach > spread
    return inner[candidates & sharp.reshape(len(inner), -1).any(axis=1)]


def _along(axis: _Axis, net: Floats, place: int) -> BSpline:
    """The clamped spline with these coefficients along one of their dimensions."""
    return BSpline(np.pad(axis.knots, axis.degree, "edge"), net, axis.degree, axis=place)
