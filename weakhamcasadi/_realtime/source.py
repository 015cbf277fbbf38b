"""Puts the C solver together, for the compiler or for export."""

import os
import re
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from string import Template

from .._errors import ProblemError
from .._problem.expressions import brief
from .._storage.atomic import replacing
from .frame import Frame
from .parameters import Parameters
from .tables import Tables, array

# Generated names start with the solver's name and an underscore, as these names do already.
_TAKEN = ("casadi", "optimize")
JIT_NAME = "resolver"


class _Templates:
    def __init__(self, frame: Frame, parameters: Parameters, name: str) -> None:
        self._tables, self._name = Tables(frame, parameters), name
        self._fields = self._tables.dimensions | {"name": name, "NAME": name.upper()}

    def filled(self, file: str, **more: str) -> str:
        text = (files(__package__) / "c" / file).read_text(encoding="utf-8")
        return Template(text).substitute(self._fields, **more)

    def solver(self) -> list[str]:
        code = map(self.filled, ("fronts.c", "equations.c", "timeline.c", "newton.c"))
        return [self._tables.kernels(self._name), self.filled("types.c"), self._tables.text, *code]


def for_jit(frame: Frame, parameters: Parameters) -> str:
    source = _Templates(frame, parameters, JIT_NAME)
    header = source.filled("solver.h", parameter_places="")
    return "\n".join([header, *source.solver(), source.filled("bridge.c")])


def exported(
    frame: Frame, parameters: Parameters, tol: float, folder: str | os.PathLike[str], name: str
) -> list[Path]:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        raise ProblemError(
            f"The name must be a letter and then letters, digits or underscores, not {brief(name)}."
        )
    if name in _TAKEN:
        raise ProblemError(f"The generated code uses the name {name!r} itself. Choose another.")
    source = _Templates(frame, parameters, name)
    start = [
        array("double", "first_pool", frame.start),
        array("double", "first_sizes", frame.sizes),
        array("double", "first_barrier_units", frame.barrier_units),
        source.filled("init.c", tol=repr(tol)),
    ]
    texts = {
        f"{name}.h": source.filled("solver.h", parameter_places=_places(name, parameters.names)),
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


def _places(name: str, parameters: list[str]) -> str:
    """A macro for each parameter, in the letters that C allows."""
    macros: dict[str, int] = {}
    for k, parameter in enumerate(parameters):
        macro = f"{name.upper()}_P_{re.sub(r'[^A-Za-z0-9]', '_', parameter)}"
        while macro in macros:
            macro += f"_{k}"
        macros[macro] = k
    return "\n".join(f"#define {macro} {k}" for macro, k in macros.items())
