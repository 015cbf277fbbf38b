"""Matplotlib figures of a solution."""

import math
import re
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from .._arrays import Floats
from .._problem.expressions import names
from .._problem.model import PhaseModel
from .arcs import SolutionArc, junctions_of
from .result import Result

_COLOURS = {
    "state": "#0072B2",
    "costate": "#D55E00",
    "control": "#009E73",
    "hamiltonian": "#444444",
}
_SHADES = {
    "control": ("#E6C700", "control constraint"),
    "state": ("#56B4E9", "state constraint"),
    "singular": ("#CC79A7", "singular arc"),
}
_OPACITY = 0.16
_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi"
    "|omega|Gamma|Delta|Theta|Phi|Psi|Omega"
)
# Beyond this many, all states share one panel, and so do costates and controls.
_MOST_PANELS = 8
# A curve that varies less than this, against its typical size, is drawn flat and not as noise.
# H is a difference of large terms, and so the noisiest.
_FLAT, _FLAT_HAMILTONIAN = 1e-5, 1e-3

Curves = dict[str, list[tuple[Floats, Floats]]]


class Marks(NamedTuple):
    """What every panel shows behind its curves: the arcs, and each phase's start and end."""

    arcs: list[SolutionArc]
    spans: Floats


def trajectories(result: Result) -> Figure:
    return drawn(*_curves(result), Marks(result.arcs, result.reading.spans))


def drawn(curves: dict[str, Curves], sizes: dict[tuple[str, str], float], marks: Marks) -> Figure:
    columns = [_panels(kind, curves[kind]) for kind in ("state", "costate", "control")]
    columns[2].append(("hamiltonian", "$H$", ["H"]))
    titles = "States", "Costates", "Controls and Hamiltonian"
    height = 1.0 + 1.35 * max(map(len, columns))
    figure = plt.figure(figsize=(10, height), layout=ConstrainedLayoutEngine(w_pad=0.12))
    outer, shared = figure.add_gridspec(1, 2, width_ratios=(2, 1)), None
    # One grid for states and costates keeps each pair level.
    pairs = outer[0].subgridspec(max(map(len, columns[:2])), 2, wspace=0.05)
    places = (pairs, 0), (pairs, 1), (outer[1].subgridspec(len(columns[2]), 1), 0)
    for title, panels, (cells, j) in zip(titles, columns, places, strict=True):
        for k, (kind, label, shown) in enumerate(panels):
            axes = figure.add_subplot(cells[k, j], sharex=shared)
            shared, width = shared or axes, 1.5 if len(shown) == 1 else 0.7
            for name in shown:
                for times, values in curves[kind][name]:
                    axes.plot(times, values, color=_COLOURS[kind], lw=width, solid_capstyle="butt")
            flat = _FLAT_HAMILTONIAN if kind == "hamiltonian" else _FLAT
            _flatten_noise(axes, flat * max(sizes[kind, name] for name in shown))
            axes.locator_params(axis="y", nbins=4, min_n_ticks=3)
            _decorate(axes, marks, label, last=k == len(panels) - 1)
            axes.set_title(title if k == 0 else "", fontsize="medium")
        figure.align_ylabels(figure.axes[-len(panels) :])
    present = {arc.kind for arc in marks.arcs}
    patches = [
        Patch(color=colour, alpha=_OPACITY, linewidth=0, label=label)
        for kind, (colour, label) in _SHADES.items()
        if kind in present
    ]
    if patches:
        figure.legend(handles=patches, loc="outside lower center", ncols=3, frameon=False)
    return figure


def mesh(result: Result) -> Figure:
    figure, (widths, degrees, shares) = plt.subplots(
        3, sharex=True, figsize=(7, 5.5), layout="constrained"
    )
    total = result.estimate.bound or 1.0
    for path, local in zip(result.iterate.paths, result.estimate.phases, strict=True):
        edges = path.edges
        values = np.diff(edges), path.mesh.degree, np.abs(local.eta) / total
        for axes, heights in zip((widths, degrees, shares), values, strict=True):
            axes.bar(
                result.model.clock.outer(edges[:-1]),
                heights,
                np.diff(edges),
                align="edge",
                color=_COLOURS["state"],
                edgecolor="white",
                linewidth=0.5,
            )
    widths.set_yscale("log")
    degrees.yaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, label in zip(
        (widths, degrees, shares), ("element width", "points", "share of the error"), strict=True
    ):
        _decorate(axes, Marks(result.arcs, result.reading.spans), label, last=axes is shares)
    figure.align_ylabels()
    return figure


def _curves(result: Result) -> tuple[dict[str, Curves], dict[tuple[str, str], float]]:
    """By kind and name, a piece for each segment, so that no line is drawn across a jump."""
    curves: dict[str, Curves] = {kind: defaultdict(list) for kind in _COLOURS}
    sizes: dict[tuple[str, str], float] = {}
    for k, flow in enumerate(result.iterate.flows):
        phase, labels = flow.h.phase, _labels(flow.h.phase)
        grid = result.reading.inner(k, result.grid(phase.name))
        sizes |= dict(zip(labels, result.curve_sizes(k).tolist(), strict=True))
        # Each piece ends on its left limit, and NaN parts it from the next.
        breaks = np.unique(flow.path.breaks)
        pieces = [grid[(grid >= start) & (grid < end)] for start, end in pairwise(breaks)]
        if not pieces:
            continue
        places = np.repeat(np.cumsum([len(piece) for piece in pieces]), 2)
        inner = np.concatenate(pieces)

        def joined(right: Floats, left: Floats, places: np.ndarray = places) -> Floats:
            gaps = np.stack([left, left * math.nan], axis=1).reshape(len(places), *left.shape[1:])
            return np.insert(right, places, gaps, axis=0)

        values = joined(result.curves(k, inner), result.curves(k, breaks[1:], "left"))
        times = phase.clock.outer(joined(inner, breaks[1:]))
        for (kind, name), curve in zip(labels, values.T, strict=True):
            curves[kind][name].append((times, curve))
    return curves, sizes


def _labels(phase: PhaseModel) -> list[tuple[str, str]]:
    """The kind and name of each of `Result.curves`."""
    declared = phase.declared
    states = declared.x.numel() + declared.quad.numel()
    variables = enumerate(names(declared.variables))
    labels = [("state" if j < states else "control", name) for j, name in variables]
    return [*labels, *(("costate", name) for name in names(declared.x)), ("hamiltonian", "H")]


def _panels(kind: str, curves: Curves) -> list[tuple[str, str, list[str]]]:
    if len(curves) > _MOST_PANELS:
        return [(kind, f"{len(curves)} {kind}s", list(curves))]
    return [(kind, _label(name, costate=kind == "costate"), [name]) for name in curves]


def _label(name: str, *, costate: bool) -> str:
    """Letters, Greek names and their subscripts are set as mathematics, and words as they are."""
    match = re.fullmatch(rf"({_GREEK}|[A-Za-z])(?:_([A-Za-z0-9]+)|(\d+))?", name)
    if match is None:
        text = name.replace("$", r"\$")
        return rf"$\lambda$({text})" if costate else text
    letter, index = match[1], match[2] or match[3]
    symbol = (letter if len(letter) == 1 else "\\" + letter) + (f"_{{{index}}}" if index else "")
    return rf"$\lambda_{{{symbol}}}$" if costate else f"${symbol}$"


def _flatten_noise(axes: Axes, noise: float) -> None:
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    # Any narrower, the ticks need more digits than fit; a constant needs fewer still.
    least = max(noise, (0.1 if high - low < 0.1 * noise else 1e-3) * abs(middle))
    if high - low < least:
        axes.set_ylim(middle - least / 2, middle + least / 2)


def _decorate(axes: Axes, marks: Marks, label: str, *, last: bool) -> None:
    for arc in marks.arcs:
        if arc.kind in _SHADES:
            colour = _SHADES[arc.kind][0]
            axes.axvspan(arc.t0, arc.tf, color=colour, alpha=_OPACITY, linewidth=0, zorder=0)
    spans = marks.spans
    for time in np.union1d(
        junctions_of(marks.arcs), spans[(spans > spans.min()) & (spans < spans.max())]
    ):
        axes.axvline(time, color="0.5", linewidth=0.6, linestyle=":")
    axes.set_ylabel(label, fontsize="large" if label.endswith("$") else "medium")
    axes.spines[["top", "right"]].set_visible(False)
    # A thin layer at the start would hide behind the axis.
    axes.margins(x=0.015)
    axes.tick_params(labelbottom=last, labelsize="small")
    if isinstance(axes.yaxis.get_major_formatter(), ScalarFormatter):
        # An added offset makes a constant of -1 read as zero.
        axes.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 4))
    axes.yaxis.get_offset_text().set_fontsize("small")
    if last:
        axes.set_xlabel("time")
