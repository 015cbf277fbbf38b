"""Puts the C solver together, for the compiler or for export."""

import os
import re
from collections.abc import Iterable
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from .._errors import ProblemError
from .._problem.expressions import brief
from .._storage.atomic import replacing
from .frame import Frame
from .listing import Listing, array
from .outputs import Outputs
from .parameters import Parameters
from .step_tables import list_outputs, list_step
from .tables import Tables

# Generated names start with the solver's name and an underscore, as these names do already.
_TAKEN = ("casadi", "optimize")
JIT_NAME = "resolver"
_CODE = ("fronts", "equations", "timeline", "newton", "quadratic", "step", "outputs")


class _Templates:
    def __init__(
        self, frame: Frame, parameters: Parameters, outputs: Outputs, name: str, loaded: bool
    ) -> None:
        self.listing = listing = Listing(name, loaded)
        Tables(listing, frame, parameters)
        list_step(listing, frame)
        list_outputs(listing, frame, outputs)
        self._fields = listing.sizes() | {"name": name, "NAME": name.upper()}

    def filled(self, file: str, **more: str) -> str:
        text = (files(__package__) / "c" / file).read_text(encoding="utf-8")
        return Template(text).substitute(self._fields, **more)

    def solver(self) -> list[str]:
        code = [self.filled(f"{part}.c") for part in _CODE]
        return [self.listing.kernels(), self.filled("types.c"), self.listing.text(), *code]


def for_jit(
    frame: Frame, parameters: Parameters, outputs: Outputs
) -> tuple[str, dict[str, np.ndarray]]:
    """The source, and by their symbols the tables that are left to be filled."""
    source = _Templates(frame, parameters, outputs, JIT_NAME, loaded=True)
    header = source.filled("solver.h", places="")
    return "\n".join([header, *source.solver(), source.filled("bridge.c")]), source.listing.data


def exported(
    frame: Frame,
    parameters: Parameters,
    outputs: Outputs,
    tol: float,
    folder: str | os.PathLike[str],
    name: str,
) -> list[Path]:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        raise ProblemError(
            f"The name must be a letter and then letters, digits or underscores, not {brief(name)}."
        )
    if name in _TAKEN:
        raise ProblemError(f"The generated code uses the name {name!r} itself. Choose another.")
    source = _Templates(frame, parameters, outputs, name, loaded=False)
    places = _macros(
        f"{name.upper()}_P", zip(parameters.names, range(parameters.count), strict=True)
    )
    places += _macros(f"{name.upper()}_O", outputs.first.items())
    start = [
        array("double", "first_pool", frame.start),
        array("double", "first_sizes", frame.sizes),
        array("double", "first_barrier_units", frame.barrier_units),
        source.filled("init.c", tol=repr(tol)),
    ]
    texts = {
        f"{name}.h": source.filled("solver.h", places="\n".join(places)),
        f"{name}.c": "\n".join([f'#include "{name}.h"\n', *source.solver(), *start]),
        f"{name}_main.c": source.filled("main.c"),
    }
    target = Path(folder).expanduser()
    target.mkdir(parents=True, exist_ok=True)
    # All are written out before any takes its place, so that old and new files never mix.
    with ExitStack() as stack:
        for file, text in texts.items():
            partial = stack.enter_context(replacing(target / file))
            partial.write(text.encode("ascii"))
            partial.flush()
            os.fsync(partial.fileno())
    return [target / file for file in texts]


def _macros(prefix: str, places: Iterable[tuple[str, int]]) -> list[str]:
    """A macro for each name, in the letters that C allows."""
    macros: dict[str, int] = {}
    for name, k in places:
        macro = f"{prefix}_{re.sub(r'[^A-Za-z0-9]', '_', name)}"
        while macro in macros:
            macro += f"_{k}"
        macros[macro] = k
    return [f"#define {macro} {k}" for macro, k in macros.items()]
