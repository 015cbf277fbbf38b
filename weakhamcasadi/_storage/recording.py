"""Makes the record of a result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Floats
from .._elements.gauss import legendre_values
from .._problem.expressions import keys, names
from .._problem.vocabulary import Peak
from .._results.result import Result
from .record import Column, PhaseRecord, Record

# States are polynomials, but controls and the Hamiltonian are not: they need some more terms, and
# pieces halved until the last terms are this small against their size.
_EXTRA_TERMS, _NEGLIGIBLE = 5, 1e-10
# A jump inside an element never gets there, so the halving is limited, and so are the new pieces.
_MOST_HALVINGS, _MOST_NEW_PIECES = 24, 256


def recorded(result: Result) -> Record:
    model = result.model
    origins = [model.clock.origin_of(key) for key in keys(model.constants)]
    values = (result.iterate.constants + origins).tolist()
    for place, symbol in enumerate(model.constants.nonzeros()):
        if isinstance(model.vocabulary.meaning(symbol.element_hash()), Peak):
            values[place] = float(result.reading.value(symbol, None, None, "right"))
    if result.outcome.tail:
        values[model.phases[-1].tf_index] = np.inf
    with np.errstate(all="ignore"):
        phases = [_phase(result, k) for k in range(len(model.phases))]
    return Record(
        result.outcome.status,
        result.outcome.message,
        result.objective,
        result.error_estimate,
        list(zip(names(model.constants), values, strict=True)),
        phases,
        [replace(arc, constraints=()) for arc in result.arcs],
        relaxed_objective=result.outcome.relaxed_objective,
    )


def _phase(result: Result, k: int) -> PhaseRecord:
    phase, path = result.model.phases[k], result.iterate.paths[k]
    declared = phase.declared
    groups = {
        "state": declared.x,
        "quadrature": declared.quad,
        "control": declared.u,
        "algebraic": declared.z,
        "costate": declared.x,
    }
    columns = [Column(kind, name) for kind, symbols in groups.items() for name in names(symbols)]
    sizes, read = result.curve_sizes(k), partial(result.curves, k)
    breaks = _distinct(path.breaks)
    edges = _distinct(np.union1d(np.clip(path.edges, breaks[0], breaks[-1]), breaks))
    if tail := result.reading.tail_of(k):
        breaks, edges = np.append(breaks, tail.edges[-1]), np.union1d(edges, tail.edges)
    fit = _fitted(read, edges, int(path.mesh.degree.max()) + _EXTRA_TERMS, sizes)
    columns.append(Column("hamiltonian", "H"))
    return PhaseRecord(
        phase.name, columns, sizes, breaks, *fit, phase.clock, tail.start if tail else None
    )


def _distinct(times: Floats) -> Floats:
    """The increasing times; for a phase of no length, its one time twice."""
    distinct = np.unique(np.maximum.accumulate(times))
    return distinct if len(distinct) > 1 else np.repeat(distinct, 2)


def _fitted(
    read: Callable[[Floats], Floats], edges: Floats, terms: int, sizes: Floats
) -> tuple[Floats, Floats]:
    """The edges of the pieces, and the coefficients on each."""
    # Chebyshev's extrema include the ends, so no kink can hide beyond the outermost point.
    points = (1 - np.cos(np.linspace(0, np.pi, terms))) / 2
    fit = np.linalg.inv(legendre_values(points, terms - 1))
    inward, left, right = 16 * np.spacing(np.abs(edges).max()), edges[:-1], edges[1:]
    starts, parts, spare = [], [], _MOST_NEW_PIECES
    for halvings_left in range(_MOST_HALVINGS, -1, -1):
        times = left[:, None] + (right - left)[:, None] * points
        # Each end is read on its own side of a jump.
        times[:, [0, -1]] += np.minimum(inward, (right - left) / 2)[:, None] * [1, -1]
        values = read(times.ravel()).reshape(*times.shape, -1)
        # Fitting the change keeps a control that rests on its bound exactly there.
        coefficients = fit @ (values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        tails = np.nan_to_num(np.abs(coefficients[:, -2:]) / sizes).max(axis=(1, 2))
        middle = (left + right) / 2
        rough = np.flatnonzero((tails > _NEGLIGIBLE) & (left < middle) & (middle < right))
        rough = rough[np.argsort(-tails[rough])][: spare // 2 if halvings_left else 0]
        starts.append(np.delete(left, rough))
        parts.append(np.delete(coefficients, rough, axis=0))
        if not rough.size:
            break
        left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
        spare -= len(rough)
    order = np.argsort(np.concatenate(starts))
    return np.append(np.concatenate(starts)[order], edges[-1]), np.concatenate(parts)[order]
