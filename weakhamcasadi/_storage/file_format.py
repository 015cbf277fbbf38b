"""The saved file, as docs/files.md specifies it. Every release must read every earlier version."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Floats
from .._certificate.report import Certificate, Check
from .._problem.clock import Clock
from .._results.arcs import SolutionArc
from .archive import Archive
from .atomic import FilePath, replacing
from .record import Column, PhaseRecord, Record

FORMAT, VERSION = "weakhamcasadi solution", 1
_MOST_BYTES, _MOST_HEADER_BYTES, _MOST_PHASES, _MOST_TERMS = 2**32, 2**25, 4096, 128
# Keeps the sums and differences of times finite.
_MOST_TIME = 1e300
# The keys that the first release did not write, and what their absence means.
_ADDED_KEYS = {"origin": 0.0, "certificate": None, "bracket": None, "relaxed_objective": None}
_FLOATS, _ZIP_SIGNATURE = "<f8", b"PK\x03\x04"
_FROM_ORIGIN = "_from_origin"


def write(record: Record, path: FilePath) -> None:
    origin = record.phases[0].clock.origin
    header = {
        "format": FORMAT,
        "version": VERSION,
        "origin": origin,
        "status": record.status,
        "message": record.message,
        "objective": _or_null(record.objective),
        "error_estimate": _or_null(record.error_estimate),
        "bracket": record.bracket and _bracket_entry(*record.bracket),
        "certificate": None
        if record.certificate is None
        else _certificate_entry(record.certificate),
        "constants": [{"name": name, "value": _or_null(value)} for name, value in record.constants],
        "phases": [
            {"name": phase.name, "columns": [{"kind": k, "name": n} for k, n in phase.columns]}
            | ({} if phase.tail_start is None else {"tail_start": phase.tail_start})
            for phase in record.phases
        ],
        "arcs": [
            {"phase": a.phase, "kind": a.kind, "description": a.description, "t0": a.t0, "tf": a.tf}
            for a in record.arcs
        ],
    }
    if record.relaxed_objective is not None:
        header["relaxed_objective"] = _or_null(record.relaxed_objective)
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for k, phase in enumerate(record.phases):
        parts = {"sizes": phase.sizes, "coefficients": phase.coefficients}
        for name, times in (("breaks", phase.breaks), ("edges", phase.edges)):
            # A reader that knows of no origin gets the user's times, rounded.
            parts[name] = phase.clock.outer(times)
            parts |= {name + _FROM_ORIGIN: times} if origin else {}
        for name, part in parts.items():
            arrays[f"phase{k}.{name}"] = np.ascontiguousarray(part, _FLOATS)
    with replacing(path) as file:
        np.savez(file, **arrays)
        long_header = arrays["header"].size > _MOST_HEADER_BYTES - 2**10  # less its own npy header
        if file.tell() > _MOST_BYTES or long_header or len(record.phases) > _MOST_PHASES:
            raise ValueError("This solution is too large for a file that could be loaded again.")


def read(path: FilePath) -> Record:
    source = Path(path).expanduser()
    size = source.stat().st_size
    try:
        if not source.is_file():  # a pipe would never end
            raise ValueError("it is no ordinary file")
        if size > _MOST_BYTES:
            raise ValueError(f"it has {size:,} bytes, and the limit is {_MOST_BYTES:,}")
        with source.open("rb") as file:
            if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
                raise ValueError("it was not written by sol.save" if size else "it is empty")
            return _record(Archive(file, size))
    except ValueError as cause:
        raise ValueError(f"{source} cannot be loaded as a solution: {cause}.") from None


def _header(archive: Archive) -> Any:
    header = None
    if "header" in archive:
        text = archive.array("header", "u1", 1, _MOST_HEADER_BYTES).tobytes()
        try:
            header = json.loads(text)
        except (ValueError, RecursionError):
            raise ValueError("its header is not valid JSON") from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("it is an archive, but was not written by sol.save")
    version = _field(header, "version", int)
    if not 1 <= version <= VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade weakhamcasadi"
        )
    return _ADDED_KEYS | header


def _record(archive: Archive) -> Record:
    header = _header(archive)
    clock = Clock(_number(header, "origin"))
    if not abs(clock.origin) < _MOST_TIME:
        raise ValueError("its header has no valid 'origin'")
    entries = _field(header, "phases", list)
    phases = [_phase(archive, k, entry, clock) for k, entry in enumerate(entries)]
    if not 1 <= len(phases) <= _MOST_PHASES:
        raise ValueError(f"it has {len(phases)} phases, not 1 to {_MOST_PHASES}")
    constants = [
        (_field(entry, "name", str), _number(entry, "value"))
        for entry in _field(header, "constants", list)
    ]
    return Record(
        _field(header, "status", str),
        _field(header, "message", str),
        _number(header, "objective"),
        _number(header, "error_estimate"),
        constants,
        phases,
        [_arc(entry) for entry in _field(header, "arcs", list)],
        _certificate(_field(header, "certificate", dict, type(None))),
        _bracket(_field(header, "bracket", dict, type(None))),
        None if header["relaxed_objective"] is None else _number(header, "relaxed_objective"),
    )


def _phase(archive: Archive, k: int, entry: Any, clock: Clock) -> PhaseRecord:
    columns = [
        Column(_field(column, "kind", str), _field(column, "name", str))
        for column in _field(entry, "columns", list)
    ]
    kinds = {column.kind for column in columns}
    if not {"state", "costate"} <= kinds or Column("hamiltonian", "H") not in columns:
        raise ValueError(f"phase {k} lacks its states, its costates or its Hamiltonian")
    suffix = _FROM_ORIGIN if clock.origin else ""
    sizes, breaks, edges = (
        archive.array(f"phase{k}.{name}", _FLOATS, 1)
        for name in ("sizes", "breaks" + suffix, "edges" + suffix)
    )
    coefficients = archive.array(f"phase{k}.coefficients", _FLOATS, 3)
    pieces, terms, count = coefficients.shape
    if (pieces + 1, count, count) != (len(edges), len(columns), len(sizes)) or terms > _MOST_TERMS:
        raise ValueError(f"the arrays of phase {k} do not fit together")
    spanned = np.array_equal(breaks[[0, -1]], edges[[0, -1]])
    if not (_in_order(edges) and _in_order(breaks) and spanned):
        raise ValueError(f"the times of phase {k} are not in order")
    tail_start = _number(entry, "tail_start") if "tail_start" in entry else None
    if tail_start is not None and not (
        tail_start > edges[0] and tail_start in edges and tail_start in breaks
    ):
        raise ValueError(f"the tail of phase {k} does not start at one of its breaks")
    return PhaseRecord(
        _field(entry, "name", str), columns, sizes, breaks, edges, coefficients, clock, tail_start
    )


def _arc(entry: Any) -> SolutionArc:
    kind, phase, description = (_field(entry, key, str) for key in ("kind", "phase", "description"))
    start, end = _number(entry, "t0"), _number(entry, "tf")
    if not np.isfinite([start, end]).all():
        raise ValueError("an arc has no times")
    return SolutionArc(kind, (), start, end, phase, description)


def _certificate_entry(certificate: Certificate) -> dict[str, Any]:
    checks = [
        check._asdict() | {"value": _or_null(check.value), "limit": _or_null(check.limit)}
        for check in certificate
    ]
    return {"checks": checks, "undetermined": certificate.undetermined}


def _certificate(entry: Any) -> Certificate | None:
    if entry is None:
        return None
    checks, names = _field(entry, "checks", list), _field(entry, "undetermined", list)
    if not checks:  # of which all would hold
        raise ValueError("its certificate has no checks")
    if not all(isinstance(name, str) for name in names):
        raise ValueError("its header has no valid 'undetermined'")
    return Certificate(tuple(map(_check, checks)), tuple(names))


def _check(entry: Any) -> Check:
    """One with a figure that is not finite does not hold."""
    name, where, advice = (_field(entry, key, str) for key in ("name", "where", "advice"))
    return Check(name, _number(entry, "value", math.inf), _number(entry, "limit"), where, advice)


def _bracket_entry(low: float, high: float) -> dict[str, float | None]:
    return {"low": _or_null(low), "high": _or_null(high)}


def _bracket(entry: Any) -> tuple[float, float] | None:
    if entry is None:
        return None
    return _number(entry, "low", -math.inf), _number(entry, "high", math.inf)


def _in_order(times: Floats) -> bool:
    return len(times) > 1 and bool(
        (np.abs(times) < _MOST_TIME).all() and (np.diff(times) >= 0).all()
    )


def _field(entry: Any, key: str, *kinds: type) -> Any:
    if not isinstance(entry, dict) or key not in entry or type(entry[key]) not in kinds:
        raise ValueError(f"its header has no valid {key!r}")
    return entry[key]


def _number(entry: Any, key: str, null: float = math.nan) -> float:
    value = _field(entry, key, float, int, type(None))
    return float(value) if value is not None and abs(value) <= sys.float_info.max else null


def _or_null(value: float) -> float | None:
    """JSON has neither NaN nor infinity."""
    return value if math.isfinite(value) else None
