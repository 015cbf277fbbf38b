"""The arguments of a solve, checked."""

import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Floats
from .._elements.gauss import Scheme
from .._errors import ProblemError
from .._problem.expressions import brief, instants, number, numbers
from .._problem.model import Model

SOLVERS = ("auto", "newton", "ipopt", "cyipopt")
DEFAULT_TOL = 1e-8
_DEFAULT_ELEMENTS, _DEFAULT_POINTS = 20, 4
# Far above real use, and checked before any memory is taken.
MOST_POINTS, MOST_UNKNOWNS = 40, 20_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Each phase's element ends, as fractions of it, and the number of points in an element."""

    fractions: list[Floats]
    points: int

    @classmethod
    def of(cls, model: Model, elements: Any, points: Any) -> "Grid":
        points = _DEFAULT_POINTS if points is None else whole(points, "points")
        if points > MOST_POINTS:
            raise ProblemError(f"points is at most {MOST_POINTS}, not {points}. Use more elements.")
        elements = _DEFAULT_ELEMENTS if elements is None else elements
        listed = isinstance(elements, list | tuple) or numbers(elements, "elements").size > 1
        if listed and not isinstance(elements, list | tuple):
            elements = numbers(elements, "elements")
        per_phase = list(elements) if listed else [elements] * len(model.phases)
        if len(per_phase) != len(model.phases):
            raise ProblemError(
                f"elements has {len(per_phase)} entries, but needs one for each of the "
                f"{len(model.phases)} phases: a count, or a list of fractions from 0 to 1."
            )
        given = [instants(entry, "elements", (0, 1)).squeeze() for entry in per_phase]
        counts = [entry.size - 1 if entry.ndim else whole(entry, "elements") for entry in given]
        sizes = [2 * phase.nx + phase.nu + 2 * len(phase.rows) for phase in model.phases]
        unknowns = (points + 1) * sum(n * size for n, size in zip(counts, sizes, strict=True))
        if unknowns > MOST_UNKNOWNS:
            raise ProblemError(
                f"This mesh has about {unknowns:,} unknowns; the limit is {MOST_UNKNOWNS:,}."
            )
        pairs = zip(given, counts, strict=True)
        return cls(
            [_fractions(entry) if entry.ndim else np.linspace(0, 1, n + 1) for entry, n in pairs],
            points,
        )


@dataclass(frozen=True)
class Choices:
    """What the user leaves to a solve to a tolerance."""

    arcs: bool = True
    # The phases whose scheme it may change.
    open_schemes: frozenset[int] = frozenset()


def schemes_of(model: Model, scheme: Any, default: Scheme | None = None) -> list[Scheme | None]:
    """Each phase's scheme, or the default where the choice is left open."""
    names = list(scheme) if isinstance(scheme, list | tuple) else [scheme] * len(model.phases)
    known = tuple(member.value for member in Scheme)
    if len(names) != len(model.phases):
        raise ProblemError(
            f"scheme has {len(names)} entries, but needs one for each of the "
            f"{len(model.phases)} phases, or a single name for all."
        )
    for name in names:
        if not (name is None or isinstance(name, str) and name in known):
            raise ProblemError(f"scheme is one of {known} or None, not {brief(name)}.")
    return [default if name is None else Scheme(name) for name in names]


def whole(value: Any, name: str) -> int:
    given = number(value, name)
    if given < 1 or given != int(given) or isinstance(value, bool):
        raise ProblemError(f"{name} must be a whole number of at least 1, not {brief(value)}.")
    return int(given)


def positive(value: Any, name: str, below: float = np.inf) -> float:
    given = number(value, name, infinite=True)
    if not given > 0 or given >= below > 0 and below < np.inf:
        limit = f" and below {below:g}" if below < np.inf else ""
        raise ProblemError(f"{name} must be above 0{limit}, not {brief(value)}.")
    return given


def check_solver(solver: Any, options: Any) -> None:
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ProblemError(f"solver is one of {SOLVERS}, not {brief(solver)}.")
    if solver == "cyipopt" and importlib.util.find_spec("cyipopt") is None:
        raise ProblemError("solver='cyipopt' needs the cyipopt package. solver='ipopt' does not.")
    if options is not None and not (
        isinstance(options, Mapping) and all(isinstance(k, str) for k in options)
    ):
        raise ProblemError(f"options must be a dict of IPOPT's options, not {brief(options)}.")


def _fractions(given: Floats) -> Floats:
    ends_fit = given.ndim == 1 and given.size > 1 and np.allclose(given[[0, -1]], [0, 1], 0, 1e-12)
    if not ends_fit or (np.diff(given) <= 0).any():
        raise ProblemError(
            f"Element ends must be fractions that rise from 0 to 1, not {brief(given.tolist())}."
        )
    return np.concatenate([[0], given[1:-1], [1]])
