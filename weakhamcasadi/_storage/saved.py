"""A solution that has come from a file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from .._arrays import Floats
from .._certificate.report import Certificate
from .._driver.warm import Earlier, Track
from .._problem.expressions import Lowering, brief, instants, names, places_named
from .._problem.phase import Phase
from .._results.arcs import SolutionArc, junctions_of
from .._results.horizon import Horizon
from .._results.reading import shaped
from . import file_format
from .atomic import FilePath
from .export import WRITERS, PhaseRows, export
from .record import VARIABLES, PhaseRecord, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def load(path: FilePath) -> "SavedSolution":
    """Open a file from `Solution.save`. It holds only numbers and text, so it can be anyone's.

    path: a string or a Path.

    A file that is damaged, foreign or from a newer release raises a `ValueError` that says which.
    """
    return SavedSolution(file_format.read(path))


class SavedSolution:
    """What `load` returns: a solution without its model, read by names. It can be a `guess`.

    Its methods take, return and raise what those of `Solution` do. A symbol or a phase stands for
    its name.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        spans = np.array([phase.span for phase in record.phases])
        self._horizon = Horizon(
            [phase.name for phase in record.phases], spans, record.phases[-1].tail_start is not None
        )

    @property
    def status(self) -> str:
        return self._record.status

    @property
    def message(self) -> str:
        return self._record.message

    @property
    def objective(self) -> float:
        return self._record.objective

    @property
    def relaxed_objective(self) -> float | None:
        return self._record.relaxed_objective

    @property
    def error_estimate(self) -> float:
        return self._record.error_estimate

    @property
    def bracket(self) -> tuple[float, float] | None:
        """None if the file was written without one."""
        return self._record.bracket

    @property
    def certificate(self) -> Certificate | None:
        """As it was when saved. None for a failed solve, or a file written without one."""
        return self._record.certificate

    @property
    def arcs(self) -> list[SolutionArc]:
        """Their `constraints` are empty, but `description` names them."""
        return list(self._record.arcs)

    @property
    def junctions(self) -> Floats:
        return junctions_of(self._record.arcs)

    def grid(self, phase: Phase | str | None = None) -> Floats:
        k, phases = self._index(phase), self._record.phases
        return np.unique(np.concatenate([p.grid() for p in (phases if k is None else [phases[k]])]))

    def value(
        self, name: Any, t: Any = None, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        """A variable at the times `t`, or a parameter, an optimized constant or a phase's time."""
        constants = self._record.constants
        places = _places(name, [label for label, _ in constants])
        if not places:
            return self._read(name, VARIABLES, t, phase, side)
        rows = np.array([constants[place][1] for place in places])
        return shaped(np.multiply.outer(rows, np.ones(np.shape(t))), _shape(name, len(rows)))

    def costate(
        self, state: Any, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        return self._read(state, ("costate",), t, phase, side)

    def hamiltonian(
        self, t: Any, *, phase: Phase | str | None = None, side: str = "right"
    ) -> Floats:
        return self._read("H", ("hamiltonian",), t, phase, side)

    def plot(self, *names: str) -> "Figure":
        """As `Solution.plot`, of all variables or of those named."""
        from .plot import plotted

        return plotted(self._record, names)

    def save(self, path: FilePath) -> None:
        if Path(path).suffix.lower() in WRITERS:
            raise ValueError(f"save writes an .npz. For {Path(path).name!r}, use export.")
        file_format.write(self._record, path)

    def export(self, path: FilePath, t: Any = None) -> None:
        phases = self._record.phases
        if t is None:
            parts = [PhaseRows(k, *phase.samples()) for k, phase in enumerate(phases)]
        else:
            times = instants(t, "The time", self._horizon.spans.ravel().tolist()).ravel()
            pairs = enumerate(zip(phases, self._horizon.covering(times), strict=True))
            parts = [
                PhaseRows(k, times[inside], phase.at(times[inside])) for k, (phase, inside) in pairs
            ]
        export(self._record, parts, path)

    def __repr__(self) -> str:
        return f"SavedSolution(status={self.status!r}, objective={self.objective:.12g})"

    def _index(self, phase: Phase | str | None) -> int | None:
        name = phase.name if isinstance(phase, Phase) else phase
        return None if name is None else self._horizon.place(name)

    def _read(
        self, name: Any, kinds: tuple[str, ...], t: Any, phase: Phase | str | None, side: str
    ) -> Floats:
        phases, k = self._record.phases, self._index(phase)
        columns = [_columns(record, name, kinds) for record in phases]
        count = len(next(filter(None, columns if k is None else [columns[k], *columns]), []))
        if not count:
            known = {label for p in phases for kind, label in p.columns if kind in kinds}
            known |= {label for label, _ in self._record.constants if kinds == VARIABLES}
            raise ValueError(f"This solution has no {brief(name)} to read. It has {sorted(known)}.")
        if t is None:
            raise ValueError(f"{brief(name)} varies with time, so give the times too.")

        def read(owner: int, times: Floats) -> Floats:
            if len(columns[owner]) != count:
                return np.full((len(times), count), np.nan)
            return phases[owner].at(times, side)[:, columns[owner]]

        return shaped(self._horizon.over_time(read, count, t, k, side), _shape(name, count))


def as_earlier(solution: SavedSolution) -> Earlier:
    """What a new solve can start from."""
    record = solution._record  # noqa: SLF001
    constants = {name: value for name, value in record.constants if np.isfinite(value)}
    return Earlier(constants, {phase.name: _track(phase) for phase in record.phases}, {})


def _track(phase: PhaseRecord) -> Track | None:
    times = phase.grid()
    if len(times) < 2:
        return None
    kept = [j for j, column in enumerate(phase.columns) if column.kind in VARIABLES]
    fractions = (times - times[0]) / (times[-1] - times[0])
    return Track([phase.columns[j].name for j in kept], fractions, phase.at(times)[:, kept])


def _columns(phase: PhaseRecord, name: Any, kinds: tuple[str, ...]) -> list[int]:
    among = [j for j, column in enumerate(phase.columns) if column.kind in kinds]
    return [among[j] for j in _places(name, [phase.columns[j].name for j in among])]


def _places(name: Any, known: list[str]) -> list[int]:
    """Those of a name, or of the names of some symbols; none unless all are there."""
    if isinstance(name, str):
        wanted, places = [name], places_named(name, known)
    else:
        wanted = names(Lowering().symbols(name, "What is read from a loaded solution"))
        places = [known.index(label) for label in wanted] if set(wanted) <= set(known) else []
    for label in wanted:
        if known.count(label) > 1:
            raise ValueError(f"Several symbols are named {label!r}, so a name cannot choose one.")
    return places


def _shape(name: Any, count: int) -> tuple[int, int]:
    return name.shape if isinstance(name, ca.SX | ca.MX) else (count, 1)
