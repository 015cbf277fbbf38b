"""What is asked of each point of a root: its cost, and whether it can belong to a minimum.

Newton's method is as content with the worst control as with the best, and with a relaxed kink that
has come loose as with a tight one. One kernel looks for both, in Python and in C alike.

The test of H_uu is a twin of `_numerics/inertia.py`, since it must run in the C without allocating.
tests/realtime/test_twins.py holds the two together.
"""

import casadi as ca
import numpy as np

from .._conditions.hamiltonian import Hamiltonian
from .._elements.weak_form import Block
from .._kernels import column, function_of
from .frame import Frame, action_inputs

# Against their sizes: a relaxed kink this near a side is tight, and H_uu this negative is flat.
_TIGHT, _FLAT = 1e-5, 1e-4
# H_uu is positive along the active constraints if it is so with this weight on leaving them.
_PENALTY = 1e7


def verdicts(frame: Frame) -> list[ca.Function]:
    """For each phase and then the boundary, a function to [cost, loose kinks, concave directions].

    A phase's takes its kernel's inputs, then the sizes of w and of H.
    """
    model, functions = frame.origin.conditions.model, []
    for part, flow in zip(frame.form.parts, frame.origin.flows, strict=True):
        block, h = part.block, flow.h
        sizes, h_size = ca.SX.sym("size", block.nw), ca.SX.sym("h_size")
        # Arcs have checks of their own, which look between the points too.
        faults = ca.SX.zeros(2)
        if not frame.has_arcs:
            w = block.kernel.inputs[block.ny : block.ny + block.nw, 0] / sizes
            faults = column([_loose(h, w), _concave(h, block, w, sizes, h_size)])
        running = h.action().value(action_inputs(h, block))[0]
        outputs = column([model.sense * running, faults])
        functions.append(function_of(column([block.kernel.inputs, sizes, h_size]), outputs))
    ends = column([model.sense * model.objective, ca.SX.zeros(2)])
    return [*functions, function_of(frame.form.boundary.inputs, ends)]


def _loose(h: Hamiltonian, w: ca.SX) -> ca.SX:
    """The controls that stand for max(a, b) and are above both, which the true model forbids."""
    slacks = (
        w.numel() - len(h.inequalities) + np.searchsorted(h.inequalities, h.phase.doubtful_kinks)
    )
    return sum((ca.fmin(w[a], w[b]) > _TIGHT for a, b in slacks.tolist()), ca.SX(0))


def _concave(h: Hamiltonian, block: Block, w: ca.SX, sizes: ca.SX, h_size: ca.SX) -> ca.SX:
    """The negative pivots of H_uu along the active constraints (Legendre and Clebsch)."""
    if not h.nu:
        return ca.SX(0)
    inputs, count, rows = block.kernel.inputs, len(h.inequalities), h.nu + h.ng
    algebraic = slice(block.ny, block.ny + rows)
    slopes = ca.jacobian(block.kernel.value(inputs)[algebraic], inputs[algebraic][: h.nu])
    slopes = ca.diag(sizes[:rows] / h_size) @ slopes @ ca.diag(sizes[: h.nu])
    curvature, normals = ca.vertsplit(slopes, [0, h.nu, rows])
    if not curvature.nnz():
        return ca.SX(0)
    matrix = curvature + _FLAT * ca.SX.eye(h.nu)
    if h.ng:
        active = [w[mu] > w[mu + count] for mu in range(rows - count, rows)]
        weights = _PENALTY * column([ca.SX.ones(h.ng - count), *active])
        matrix += normals.T @ ca.diag(weights) @ normals
    return ca.sum1(ca.ldl(ca.triu2symm(ca.triu(matrix)))[0] < 0)
