"""A candidate solution as plain data, which is all that the certificate sees of it.

Signs are those of a minimization, with H = L + λ·f + μ·g and g <= 0. State constraints are
adjoined directly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices, Mask
from .._elements.piecewise import Piecewise


class Jump(NamedTuple):
    """λ⁻ = λ⁺ + size ∂c/∂x and H⁻ = H⁺ - size ∂c/∂t, where element `edge` starts.

    `row` counts through the path constraints and then the model's switching functions, and c is
    that one's time derivative of this order. Outside the phase, λ is 0.
    """

    edge: int
    row: int
    size: float
    derivative: int = 0


@dataclass(frozen=True, eq=False)
class PhaseCurves:
    """[x, λ, u, μ] as polynomials on elements that follow each other in time."""

    starts: Floats
    widths: Floats
    values: Piecewise
    # The part of the objective that the candidate claims for each element.
    costs: Floats
    # The elements that start at the model's stops.
    stops: Indices
    jumps: list[Jump]
    # Typical sizes of [x, u] and of the path constraints, and how far each control may range.
    sizes: Floats
    g_sizes: Floats
    reach: Floats

    @cached_property
    def duration(self) -> float:
        return float(self.widths.sum())

    @cached_property
    def at_ends(self) -> Floats:
        """The values at the start and at the end of each element, as (elements, 2, values)."""
        coefficients = self.values.coefficients
        signs = (-1.0) ** np.arange(coefficients.shape[1])
        ends: Floats = np.array([signs, np.abs(signs)]) @ coefficients
        return ends

    def time_of(self, edge: int) -> float:
        if edge < len(self.starts):
            return float(self.starts[edge])
        return float(self.starts[-1] + self.widths[-1])


class SecondVariation(NamedTuple):
    """The problem near the candidate, in finitely many scaled unknowns d that are 0 there.

    The Lagrangian is dᵀ `hessian` d / 2 to second order, and `rows` d = 0 keeps the dynamics and
    the active constraints.
    """

    hessian: sparse.csc_matrix
    rows: sparse.csc_matrix
    # Weights of the mean square over time.
    mass: Floats
    # The unknowns whose variable is zero throughout, so that its scale is arbitrary.
    dormant: Mask
    # For each unknown: its place in `names`, or -1, and its time as a fraction of its phase.
    variables: Indices
    fractions: Floats
    names: list[str]
    # After a finite step, with the model free to take its own branches: the Lagrangian and by how
    # much the step misses each of the rows, and then its derivatives.
    values: Callable[[Floats], tuple[float, Floats]]
    gradient: Callable[[Floats], Floats]
    hessian_after: Callable[[Floats], sparse.csc_matrix]
    has_kinks: bool


class Change(NamedTuple):
    """How the solution on another mesh differs from the candidate."""

    objective: float
    # By name, of each state, costate, time or constant, against its size.
    variables: dict[str, float]
    # The same for the expressions that the user wants to the full tolerance.
    named: dict[str, float]
    # The gap of the other solution, if that is the coarser of the two.
    gap: float = 0.0
    # The longest element with a junction inside it, as a share of its phase.
    junctions: float = 0.0


@dataclass(frozen=True, eq=False)
class Curves:
    phases: list[PhaseCurves]
    objective: float
    # The model's constants, known and unknown, and their typical sizes.
    constants: Floats
    constant_sizes: Floats
    # ν of each of the model's rows.
    multipliers: Floats
    # How much the objective changes when the variables change by their sizes. Where it does not
    # at all, `nominal_cost` is what it did at the guess, and otherwise the same.
    cost: float
    nominal_cost: float
    second_variation: Callable[[], SecondVariation]
