"""Matplotlib figures of a solution."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from .._arrays import Floats
from .._problem.expressions import brief, names, places_named
from .._problem.model import PhaseModel
from .arcs import SolutionArc, junctions_of
from .notation import latex_letter
from .result import Result

_COLOURS = {
    "state": "#0072B2",
    "costate": "#D55E00",
    "control": "#009E73",
    "switching": "#AA4499",
    "hamiltonian": "#444444",
}
_SHADES = {
    "control": ("#E6C700", "control constraint"),
    "state": ("#56B4E9", "state constraint"),
    "singular": ("#CC79A7", "singular arc"),
}
_OPACITY = 0.16
_PREFIXES = {"costate": r"\lambda", "switching": r"\varphi"}
# Beyond this many, all states share one panel, and so do costates and controls.
_MOST_PANELS = 8
# A longer legend would cover its panel.
_MOST_NAMED = 16
# A curve that varies less than this, against its typical size, is drawn flat and not as noise.
# H is a difference of large terms, and so the noisiest.
_FLAT, _FLAT_HAMILTONIAN = 1e-5, 1e-3
# A white edge would hide the bar of an element that is below this share of the horizon.
_THIN = 0.005

Curves = dict[str, list[tuple[Floats, Floats]]]


class Marks(NamedTuple):
    """What every panel shows behind its curves: the arcs, and each phase's start and end."""

    arcs: list[SolutionArc]
    spans: Floats


class Drawing(NamedTuple):
    """One solution's curves by kind and name, the typical size of each, and its marks."""

    curves: dict[str, Curves]
    sizes: dict[tuple[str, str], float]
    marks: Marks


class _Panel(NamedTuple):
    kind: str
    label: str
    names: list[str]


def names_of(result: Result, variable: Any) -> list[str]:
    """Plots go by names, which solutions of different problems can share."""
    if isinstance(variable, str):
        return [variable]
    symbols = next(found for found in result.reading.by_phase(variable) if found is not None)
    if not symbols.is_valid_input():
        raise ValueError(f"plot takes variables or their names, not {brief(variable)}.")
    return names(symbols)


def trajectories(results: dict[str, Result], picked: Sequence[str], switching: bool) -> Figure:
    """`results` go by their labels."""
    return drawn({label: _drawing(result, switching) for label, result in results.items()}, picked)


def drawn(drawings: dict[str, Drawing], picked: Sequence[str]) -> Figure:
    """Several solutions get a colour each, and no shading, since their arcs differ."""
    shown = _shown(list(drawings.values()), picked)
    columns = [_panels(kind, shown[kind]) for kind in ("state", "costate", "control")]
    columns[2] += [*_panels("switching", shown["switching"]), _Panel("hamiltonian", "$H$", ["H"])]
    titles = "States", "Costates", "Controls and Hamiltonian"
    crowded = any(len(panel.names) > 1 for panels in columns for panel in panels)
    height = 1.0 + 1.35 * max(3 * crowded, *map(len, columns))
    layout = ConstrainedLayoutEngine(w_pad=0.12)
    figure, shared = plt.figure(figsize=(10 if columns[0] else 5, height), layout=layout), None
    outer = figure.add_gridspec(1, 2, width_ratios=(2 if columns[0] else 1e-3, 1))
    # One grid for states and costates keeps each pair level.
    pairs = outer[0].subgridspec(max(1, *map(len, columns[:2])), 2, wspace=0.05)
    places = (pairs, 0), (pairs, 1), (outer[1].subgridspec(len(columns[2]), 1), 0)
    marks = next(iter(drawings.values())).marks if len(drawings) == 1 else None
    for title, panels, (cells, j) in zip(titles, columns, places, strict=True):
        for k, panel in enumerate(panels):
            axes = figure.add_subplot(cells[k, j], sharex=shared)
            shared = shared or axes
            _fill(axes, panel, list(drawings.values()))
            _decorate(axes, marks, panel.label, last=k == len(panels) - 1)
            axes.set_title(title if k == 0 else "", fontsize="medium")
        if panels:
            figure.align_ylabels(figure.axes[-len(panels) :])
    handles: list[Artist]
    if marks is None:
        handles = [
            Line2D([], [], label=_plain(label), **_overlaid(k)) for k, label in enumerate(drawings)
        ]
    else:
        present = {arc.kind for arc in marks.arcs}
        handles = [
            Patch(color=colour, alpha=_OPACITY, linewidth=0, label=label)
            for kind, (colour, label) in _SHADES.items()
            if kind in present
        ]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def portrait(results: dict[str, Result], across: Any, up: Any) -> Figure:
    """One expression against another, from a dot, with a ring at each junction."""
    paths = {label: _path(result, across, up) for label, result in results.items()}
    figure, axes = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    for k, (label, (t, x, y)) in enumerate(paths.items()):
        # A junction's time comes twice, and the ring goes on its right limit.
        is_ring = np.isin(t, junctions_of(results[label].arcs)) & np.isfinite(np.roll(t, -1))
        junctions = np.flatnonzero(is_ring).tolist()
        colour = _COLOURS["state"] if len(paths) == 1 else f"C{k}"
        axes.plot(x, y, "o-", color=colour, markevery=junctions, mfc="white", label=_plain(label))
        axes.plot(x[0], y[0], "o", color=colour)
    axes.set_xlabel(_label(across if isinstance(across, str) else brief(across)))
    axes.set_ylabel(_label(up if isinstance(up, str) else brief(up)))
    axes.spines[["top", "right"]].set_visible(False)
    if len(paths) > 1:
        axes.legend(frameon=False)
    return figure


def mesh(result: Result) -> Figure:
    figure, (widths, degrees, shares) = plt.subplots(
        3, sharex=True, figsize=(7, 5.5), layout="constrained"
    )
    total = result.estimate.bound or 1.0
    for path, local in zip(result.iterate.paths, result.estimate.phases, strict=True):
        edges = path.edges
        values = np.diff(edges), path.mesh.degree, np.abs(local.eta) / total
        is_thin = np.diff(edges) < _THIN * np.ptp(result.reading.spans)
        for axes, heights in zip((widths, degrees, shares), values, strict=True):
            axes.bar(
                result.model.clock.outer(edges[:-1]),
                heights,
                np.diff(edges),
                align="edge",
                color=_COLOURS["state"],
                edgecolor=np.where(is_thin, _COLOURS["state"], "white"),
                linewidth=0.5,
            )
    # Whole decades, or nearly equal widths would look far apart.
    sizes = np.concatenate([np.diff(path.edges) for path in result.iterate.paths])
    decades = np.log10(sizes[sizes > 0] if (sizes > 0).any() else [1.0])
    low, high = np.floor(decades.min() - 0.1), np.ceil(decades.max())
    widths.set(yscale="log", ylim=(10**low, 10**high))
    widths.tick_params(axis="y", which="minor", labelleft=False)
    degrees.yaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, label in zip(
        (widths, degrees, shares), ("element width", "points", "share of the error"), strict=True
    ):
        _decorate(axes, Marks(result.arcs, result.reading.spans), label, last=axes is shares)
    figure.align_ylabels()
    return figure


def _path(result: Result, across: Any, up: Any) -> Floats:
    """The times and both expressions, as three rows, through all phases."""

    def read(k: int, times: Floats, side: str) -> Floats:
        phase = result.model.phases[k]
        t = phase.clock.outer(times)
        values = [result.reading.value(e, t, phase.name, side) for e in (across, up)]
        if any(value.ndim > 1 for value in values):
            raise ValueError("A portrait takes one scalar for each axis, such as x[0] and x[1].")
        return np.column_stack([t, *values])

    lasting = [k for k, path in enumerate(result.iterate.paths) if np.ptp(path.breaks)]
    pieces = [_in_pieces(result, k, partial(read, k)) for k in lasting]
    return np.vstack(pieces or [read(0, result.iterate.paths[0].breaks[:1], "right")]).T


def _in_pieces(result: Result, k: int, read: Callable[[Floats, str], Floats]) -> Floats:
    """A row from `read` for each time to draw, in a phase that has a length.

    Each segment ends on its left limit and then NaN, so that no line is drawn across a jump.
    """
    grid = result.reading.inner(k, result.grid(result.model.phases[k].name))
    breaks = np.unique(result.iterate.flows[k].path.breaks)
    pieces = [grid[(grid >= start) & (grid < end)] for start, end in pairwise(breaks)]
    places = np.repeat(np.cumsum([len(piece) for piece in pieces]), 2)
    right, left = read(np.concatenate(pieces), "right"), read(breaks[1:], "left")
    gaps = np.stack([left, left * math.nan], axis=1).reshape(len(places), *left.shape[1:])
    return np.insert(right, places, gaps, axis=0)


def _drawing(result: Result, switching: bool) -> Drawing:
    """By kind and name, a curve for each phase."""
    curves: dict[str, Curves] = {kind: defaultdict(list) for kind in _COLOURS}
    sizes: dict[tuple[str, str], float] = {}
    for k, flow in enumerate(result.iterate.flows):
        phase, labels = flow.h.phase, _labels(flow.h.phase)
        sizes |= dict(zip(labels, result.curve_sizes(k).tolist(), strict=True))
        if not np.ptp(flow.path.breaks):
            continue
        values = _in_pieces(result, k, partial(result.curves, k))
        times = phase.clock.outer(_in_pieces(result, k, lambda inner, _: inner))
        for (kind, name), curve in zip(labels, values.T, strict=True):
            curves[kind][name].append((times, curve))
        for name, (u, size) in _switching_functions(result, k).items() if switching else ():
            phi = _in_pieces(result, k, partial(_switching, result, phase, u))
            curves["switching"][name].append((times, phi))
            sizes["switching", name] = size
    return Drawing(curves, sizes, Marks(result.arcs, result.reading.spans))


def _switching(result: Result, phase: PhaseModel, u: ca.SX, times: Floats, side: str) -> Floats:
    return result.switching_function(u, phase.clock.outer(times), phase.name, side)


def _labels(phase: PhaseModel) -> list[tuple[str, str]]:
    """The kind and name of each of `Result.curves`."""
    declared = phase.declared
    states = declared.x.numel() + declared.quad.numel()
    variables = enumerate(names(declared.variables))
    labels = [("state" if j < states else "control", name) for j, name in variables]
    return [*labels, *(("costate", name) for name in names(declared.x)), ("hamiltonian", "H")]


def _switching_functions(result: Result, k: int) -> dict[str, tuple[ca.SX, float]]:
    """The phase's declared controls that are not held, and the typical size of each one's φ."""
    phase, scales = result.model.phases[k], result.scales
    return {
        u.name(): (u, scales.cost / scales.durations[k] / scales.primal[k][place])
        for u in phase.declared.u.nonzeros()
        if (place := phase.columns[u.element_hash()]) >= phase.nx
    }


def _shown(drawings: list[Drawing], picked: Sequence[str]) -> dict[str, list[str]]:
    """The names to draw, by kind. A vector's name picks its entries."""
    shown = {
        kind: list({name: None for each in drawings for name in each.curves.get(kind, ())})
        for kind in _COLOURS
    }
    if not picked:
        return shown
    known = shown["state"] + shown["control"]
    wanted: dict[str, None] = {}
    for name in picked:
        if not (isinstance(name, str) and (places := places_named(name, known))):
            raise ValueError(f"No state or control is named {name!r}. There are {known}.")
        wanted |= {known[place]: None for place in places}
    return {kind: [name for name in wanted if name in found] for kind, found in shown.items()}


def _panels(kind: str, shown: list[str]) -> list[_Panel]:
    if len(shown) > _MOST_PANELS:
        plural = "switching functions" if kind == "switching" else f"{kind}s"
        return [_Panel(kind, f"{len(shown)} {plural}", shown)]
    return [_Panel(kind, _label(name, _PREFIXES.get(kind, "")), [name]) for name in shown]


def _fill(axes: Axes, panel: _Panel, drawings: list[Drawing]) -> None:
    """Curves that share a panel run through the rainbow, and the legend names the largest."""
    count, size = len(panel.names), 0.0
    peaks = dict.fromkeys(panel.names, 0.0)
    colours = plt.get_cmap("turbo")(np.linspace(0, 1, count))
    for k, drawing in enumerate(drawings):
        for name, colour in zip(panel.names, colours, strict=True):
            style: dict[str, Any] = {"color": _COLOURS[panel.kind], "lw": 1.5}
            if len(drawings) > 1:
                style |= _overlaid(k)
            if count > 1:
                style |= {"color": colour, "lw": 0.9}
            for times, values in drawing.curves.get(panel.kind, {}).get(name, ()):
                axes.plot(times, values, solid_capstyle="butt", **style)
                peaks[name] = np.abs(values[np.isfinite(values)]).max(initial=peaks[name])
                size = max(size, drawing.sizes[panel.kind, name])
    if panel.kind == "switching":
        axes.axhline(0, color="0.5", linewidth=0.6)
    _flatten_noise(axes, size * (_FLAT_HAMILTONIAN if panel.kind == "hamiltonian" else _FLAT))
    axes.locator_params(axis="y", nbins=4, min_n_ticks=3)
    # Costates have the colours of their states.
    if count > 1 and panel.kind in ("state", "control"):
        named = np.sort(np.argsort(list(peaks.values()))[-_MOST_NAMED:])
        handles = [Line2D([], [], color=colours[j], label=_label(panel.names[j])) for j in named]
        axes.legend(handles=handles, ncols=2, fontsize="x-small", handlelength=1, columnspacing=1)


def _overlaid(k: int) -> dict[str, Any]:
    """The style of one of several solutions. Dashes tell them apart where colours cannot."""
    return {"color": f"C{k}", "linestyle": ("-", "--", ":", "-.")[k % 4]}


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _label(name: str, prefix: str = "") -> str:
    """Letters, Greek names and their subscripts are set as mathematics, and words as they are."""
    if (symbol := latex_letter(name)) is None:
        return f"${prefix}$({_plain(name)})" if prefix else _plain(name)
    return f"${prefix}_{{{symbol}}}$" if prefix else f"${symbol}$"


def _flatten_noise(axes: Axes, noise: float) -> None:
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    # Any narrower, the ticks need more digits than fit; a constant needs fewer still.
    least = max(noise, (0.1 if high - low < 0.1 * noise else 1e-3) * abs(middle))
    if high - low < least:
        axes.set_ylim(middle - least / 2, middle + least / 2)


def _mark(axes: Axes, marks: Marks) -> None:
    for arc in marks.arcs:
        if arc.kind in _SHADES:
            colour = _SHADES[arc.kind][0]
            axes.axvspan(arc.t0, arc.tf, color=colour, alpha=_OPACITY, linewidth=0, zorder=0)
    spans = marks.spans
    for time in np.union1d(
        junctions_of(marks.arcs), spans[(spans > spans.min()) & (spans < spans.max())]
    ):
        axes.axvline(time, color="0.5", linewidth=0.6, linestyle=":")


def _decorate(axes: Axes, marks: Marks | None, label: str, *, last: bool) -> None:
    if marks is not None:
        _mark(axes, marks)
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
