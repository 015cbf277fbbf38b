"""Collects the constants, tables and kernels of the generated C."""

import hashlib
import re
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from .._errors import ProblemError
from .tapes import KernelTape

# The one place where CasADi writes names that a user has chosen.
_SIGNATURE = re.compile(r"^/\* \w+:\(.*?\*/\n(?=static int casadi_f\d+\()", re.M | re.S)
# CasADi writes a call of this as if libm had it.
_NOT_IN_LIBM = re.compile(r"\b(erfinv)\(")
_TYPES = {"int": np.intc, "double": np.double}
# A table longer than this gains nothing from being seen by the compiler, and takes it time.
_SHORT_TABLE = 256


def array(kind: str, name: str, values: Iterable[Any]) -> str:
    """C has no empty arrays, so those get one entry."""
    items = [
        str(value) for value in (values.tolist() if isinstance(values, np.ndarray) else values)
    ]
    items, across = items or ["0"], {"int": 16, "double": 4}.get(kind, 1)
    lines = (", ".join(items[k : k + across]) for k in range(0, len(items), across))
    return f"static const {kind} {name}[] = {{\n  " + ",\n  ".join(lines) + "\n};"


def struct(*fields: Any) -> str:
    return "{" + ", ".join(map(str, fields)) + "}"


class Listing:
    """`dimensions` has the sizes of the arrays in the solver's struct.

    If it is to be `loaded` by Python, long tables are left empty, and `data` has their numbers.
    """

    def __init__(self, prefix: str, loaded: bool) -> None:
        self._prefix, self._loaded = prefix, loaded
        self.constants: dict[str, Any] = {}
        self.dimensions: dict[str, int] = {}
        self.data: dict[str, np.ndarray] = {}
        self._functions: dict[str, ca.Function] = {}
        self._tapes: dict[str, KernelTape] = {}
        self._tables: list[str] = []

    def table(self, kind: str, name: str, values: Iterable[Any]) -> str:
        if kind in _TYPES:
            values = np.array(values, dtype=_TYPES[kind])
            if self._loaded and len(values) > _SHORT_TABLE:
                # The library is known by its source, and all who load it share these tables.
                symbol = (
                    f"{self._prefix}_{name}_{hashlib.sha256(values.tobytes()).hexdigest()[:16]}"
                )
                self.data[symbol] = values
                self._tables.append(f"{kind} {symbol}[{len(values)}];\n#define {name} {symbol}")
                return name
        self._tables.append(array(kind, name, values))
        return name

    def kernel(self, name: str, function: ca.Function) -> str:
        self._functions[name] = function
        return name

    def boundary_kernel(self, name: str, function: ca.Function) -> str:
        """One that grows with the number of knots, and so may be too long to compile."""
        if (tape := KernelTape.of(function)) is not None:
            self._tapes[name] = tape
            codes = self.table("int", f"{name}_codes", tape.codes.ravel())
            numbers = self.table("double", f"{name}_numbers", tape.numbers)
            self._tables.append(tape.caller(name, codes, numbers))
        return self.kernel(name, function)

    def sizes(self) -> dict[str, int]:
        """`dimensions`, and the room that the kernels need."""
        functions = self._functions.values()
        return self.dimensions | {
            "argument_count": max(f.nnz_in(0) for f in functions),
            "result_count": max(max(f.nnz_in(0), f.nnz_out(0)) for f in functions),
            "work_size": 1 + max(f.sz_w() for f in functions),
            "integer_work_size": 1 + max(f.sz_iw() for f in functions),
        }

    def text(self) -> str:
        pointers = max(max(f.sz_arg(), f.sz_res()) for f in self._functions.values())
        constants = self.constants | {"MOST_POINTERS": pointers}
        defines = "\n".join(f"#define {name} {value}" for name, value in constants.items())
        return "\n\n".join([defines, KernelTape.player(self._tapes.values()), *self._tables])

    def kernels(self) -> str:
        """CasADi's C, with each function also under the name that the tables use."""
        prefix, names = self._prefix, [name for name in self._functions if name not in self._tapes]
        generator = ca.CodeGenerator(f"{prefix}_kernels", {"casadi_int": "long long"})
        try:
            for name in names:
                inputs = self._functions[name].sx_in()
                outputs = self._functions[name].call(inputs, True, False)
                generator.add(ca.Function(f"{prefix}_{name}", inputs, outputs, {"cse": True}))
            code = _SIGNATURE.sub("", generator.dump())
        except RuntimeError as error:
            code = f"#error {str(error).splitlines()[-1]}"
        if refusal := re.search(r"^ *#error (.*)", code, re.M):
            raise ProblemError(
                "The model holds something that has no C form, such as a Callback. A resolver "
                f"without jit can run it. CasADi said: {refusal[1]}"
            )
        if missing := _NOT_IN_LIBM.search(code):
            raise ProblemError(
                f"The model uses {missing[1]}, which C's library lacks. A resolver without jit "
                "can run it."
            )
        return code + "".join(f"#define {name} {prefix}_{name}\n" for name in names)
