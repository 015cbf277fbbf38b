"""Tables of a solution, for spreadsheets and MATLAB."""

import csv
import io
from collections import Counter
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .._arrays import Floats, Indices
from .atomic import FilePath, replacing
from .record import Column, Record


class PhaseRows(NamedTuple):
    """Some times in one phase, and a row of its columns for each."""

    phase: int
    times: Floats
    values: Floats


class _Table(NamedTuple):
    """All phases together. A column is NaN in those that lack it."""

    columns: list[Column]
    phases: Indices
    times: Floats
    values: Floats


def export(record: Record, parts: list[PhaseRows], path: FilePath) -> None:
    write = WRITERS.get(Path(path).suffix.lower())
    if write is None:
        raise ValueError(f"export writes .csv or .mat, not {Path(path).name!r}. save writes .npz.")
    with replacing(path) as file:
        write(record, _table(record, parts), file)


def _table(record: Record, parts: list[PhaseRows]) -> _Table:
    places: dict[tuple[Column, int], int] = {}
    by_phase = []
    for phase in record.phases:
        seen: Counter[Column] = Counter()  # symbols may share a name
        positions = []
        for column in phase.columns:
            seen[column] += 1
            positions.append(places.setdefault((column, seen[column]), len(places)))
        by_phase.append(positions)
    counts = [len(part.times) for part in parts]
    values = np.full((sum(counts), len(places)), np.nan)
    for part, end in zip(parts, np.cumsum(counts), strict=True):
        values[end - len(part.times) : end, by_phase[part.phase]] = part.values
    phases = np.repeat([part.phase for part in parts], counts)
    times = np.concatenate([part.times for part in parts])
    return _Table([column for column, _ in places], phases, times, values)


def _csv(record: Record, table: _Table, file: BinaryIO) -> None:
    labels = [f"costate({name})" if kind == "costate" else name for kind, name in table.columns]
    seen: Counter[str] = Counter()
    heading = []
    for label in ["time", "phase", *labels]:
        seen[label] += 1
        heading.append(_as_text(label if seen[label] == 1 else f"{label} ({seen[label]})"))
    # Excel reads UTF-8 only after its byte order mark.
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    # With all text in quotes, a semicolon in a name cannot start a cell either.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(heading)
    for time, phase, row in zip(table.times.tolist(), table.phases, table.values, strict=True):
        cells = [value if value == value else "" for value in row.tolist()]
        writer.writerow([time, _as_text(record.phases[phase].name), *cells])
    text.detach()


def _as_text(name: str) -> str:
    """With an apostrophe before what a spreadsheet could run as a formula, or take for a date."""
    return name if name[:1].isalpha() else f"'{name}"


def _mat(record: Record, table: _Table, file: BinaryIO) -> None:
    from scipy.io import savemat

    def cells(texts: list[str]) -> np.ndarray:
        return np.array(texts, dtype=object)

    # Names go in as text, since few are valid as the names of MATLAB variables.
    content = {
        "status": record.status,
        "objective": record.objective,
        "error_estimate": record.error_estimate,
        "time": table.times,
        "phase": table.phases + 1.0,
        "values": table.values,
        "names": cells([name for _, name in table.columns]),
        "kinds": cells([kind for kind, _ in table.columns]),
        "phase_names": cells([phase.name for phase in record.phases]),
        "constants": np.array([value for _, value in record.constants]),
        "constant_names": cells([name for name, _ in record.constants]),
    }
    savemat(file, content, oned_as="column")


WRITERS = {".csv": _csv, ".mat": _mat}
