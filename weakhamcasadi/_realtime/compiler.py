"""Compiles C into a shared library, which is kept in the user's cache under its source's hash."""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

_FLAGS = ("-O2", "-fPIC", "-fno-math-errno", "-ffp-contract=fast")
_NATIVE = "-march=native"


def library(source: str) -> ctypes.CDLL:
    command, machine = _compiler(os.environ.get("CC", ""), os.environ.get("PATH", ""))
    key = hashlib.sha256("\0".join([*command, machine, source]).encode()).hexdigest()[:32]
    try:
        return _cached(command, source, cache_folder() / f"{key}.so")
    except OSError:  # a cache that cannot be written to, or run from, costs only time
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _cached(command, source, Path(folder) / f"{key}.so")


def cache_folder() -> Path:
    if os.path.isabs(given := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(given) / "weakhamcasadi"
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    try:
        return Path.home() / usual / "weakhamcasadi"
    except RuntimeError:
        raise FileNotFoundError("this user has no home folder") from None


def _cached(command: tuple[str, ...], source: str, path: Path) -> ctypes.CDLL:
    if not _is_whole(path):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Built aside and renamed, so that no other process can load half a file.
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            code, built = Path(folder) / "solver.c", Path(folder) / "solver.so"
            code.write_text(source, encoding="ascii")
            done = _run([*command, *_linking(), str(code), "-o", str(built), "-lm"])
            if done.returncode:
                raise RuntimeError(
                    f"{command[0]} could not compile the solver. jit=False needs no compiler. "
                    f"It said:\n{done.stderr[-2000:]}"
                )
            content = built.read_bytes()
            built.write_bytes(content + hashlib.sha256(content).digest())
            os.replace(built, path)
    return ctypes.CDLL(str(path))


def _is_whole(path: Path) -> bool:
    """Loading a damaged library can crash the process, so each ends in its own checksum."""
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


@cache
def _compiler(chosen: str, search_path: str) -> tuple[tuple[str, ...], str]:
    """The command, and its macros, which tell its version and the processor's instructions."""
    for name, *options in (
        [_words(chosen, search_path)] if chosen.strip() else [["cc"], ["gcc"], ["clang"]]
    ):
        if program := shutil.which(name, path=search_path):
            for tuning in ([_NATIVE], []):
                command = (program, *options, *_FLAGS, *tuning)
                macros = _run([*command, "-dM", "-E", "-x", "c", os.devnull])
                if not macros.returncode:
                    return command, "\n".join(sorted(macros.stdout.splitlines()))
    tried = (
        f"CC is {chosen!r}, which does not run"
        if chosen.strip()
        else "cc, gcc and clang are absent"
    )
    raise RuntimeError(
        f"jit=True needs a C compiler, but {tried}. Install gcc or clang, or name one in the "
        "environment variable CC. Everything else, export included, works without one."
    )


def _words(chosen: str, search_path: str) -> list[str]:
    """CC is a path, which may have spaces, or a command line."""
    if shutil.which(chosen.strip(), path=search_path):
        return [chosen.strip()]
    # On Windows a backslash is part of a path, and escapes nothing.
    return shlex.split(chosen.replace("\\", "\\\\") if sys.platform == "win32" else chosen)


def _linking() -> list[str]:
    # MinGW exports only the marked symbols once there is one, and CasADi's code marks its own.
    return ["-shared", *(["-Wl,--export-all-symbols"] if sys.platform == "win32" else [])]


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
