"""A picture of the Jacobian's nonzeros, in the order of time."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from .._arrays import Floats
from .._elements.weak_form import WeakForm
from .._errors import ProblemError

_KINDS = {
    "at the nodes": "#0072B2",
    "at the Gauss points": "#009E73",
    "constants and multipliers": "#D55E00",
}
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
# Beyond this the nonzeros are smaller than a pixel.
_MOST_UNKNOWNS = 5000


def block_pattern(form: WeakForm) -> Figure:
    if form.size > _MOST_UNKNOWNS:
        raise ProblemError(
            f"This Jacobian has {form.size:,} rows, too many to draw. Take a coarser mesh."
        )
    row_places, column_places, blocks = _places(form)
    row_order, column_order = (np.argsort(p, kind="stable") for p in (row_places, column_places))
    entries = form.assembly.jacobian_entries
    rows, columns = np.unique([entries.rows, entries.columns], axis=1)
    corners = np.column_stack([np.argsort(column_order)[columns], np.argsort(row_order)[rows]])
    kinds = np.where(columns < form.statics.start, 0, np.where(columns < form.statics.stop, 2, 1))

    figure, axes = plt.subplots(figsize=(6, 6.3), layout="constrained")
    for middle in blocks:
        top, bottom = np.searchsorted(row_places[row_order], [middle - 0.1, middle + 0.1])
        left, right = np.searchsorted(column_places[column_order], [middle - 0.6, middle + 0.6])
        axes.add_patch(
            Rectangle((left, top), right - left, bottom - top, fc="0.93", ec="0.6", lw=0.5)
        )
    colours = np.array(list(_KINDS.values()))[kinds].tolist()
    squares = list(corners[:, None] + _SQUARE)
    axes.add_collection(PolyCollection(squares, facecolors=colours, linewidths=0, zorder=2))
    axes.set(xlim=(0, form.size), ylim=(form.size, 0), aspect="equal", xlabel="unknowns")
    axes.set_ylabel("equations: a block for each element, then the boundary conditions")
    handles = [Patch(color=colour, label=label) for label, colour in _KINDS.items()]
    figure.legend(
        handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize="small"
    )
    return figure


def _places(form: WeakForm) -> tuple[Floats, Floats, Floats]:
    """Where each row and each unknown lies, counted in nodes, and the middle of each element."""
    rows, columns = np.full((2, form.size), np.inf)
    first, middles = 0, []
    for part in form.parts:
        mesh = part.mesh
        middle = first + mesh.left_node + 0.5
        part.at_nodes(columns)[:] = first + np.arange(mesh.node_count)[:, None]
        part.at_points(columns)[:] = middle[mesh.element_of_point, None]
        part.at_points(rows)[:] = middle[mesh.element_of_point, None]
        part.at_elements(rows)[:] = middle[:, None] + 0.05
        first += mesh.node_count
        middles.append(middle)
    return rows, columns, np.concatenate(middles)
