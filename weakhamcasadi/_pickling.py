"""Pickles a web of objects that share CasADi expressions.

CasADi pickles an expression only inside a context of its own, and a symbol comes back at another
address. The library keys its tables by those addresses. So all expressions of one web go through
one serializer, and each integer that was a symbol's address is given the new one.
"""

import copyreg
import io
import pickle
from typing import Any

import casadi as ca
import numpy as np

from ._kernels import column

# No object lies in the first pages of memory, so smaller integers are never addresses.
_LEAST_ADDRESS = 2**16


class Portable:
    """Pickles and copies itself whole, with all that it refers to."""

    def __reduce__(self) -> tuple[Any, ...]:
        stream = io.BytesIO()
        pickler = _Pickler(stream)
        pickler.dump(self)
        pickler.dump(pickler.portables)
        return _restored, (stream.getvalue(), *_serialized(pickler.found))

    def _arrived(self, former: dict[int, int]) -> None:
        """Called on the copy once it is whole, with each symbol's former address by its new one."""


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.found: dict[str, list[Any]] = {"SX": [], "MX": [], "Function": []}
        self.portables: list[Portable] = []
        self._places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> str | None:
        if type(value) is int:
            return f"address {value}" if value >= _LEAST_ADDRESS else None
        if type(value) not in (ca.SX, ca.MX, ca.Function):
            return None
        kind = type(value).__name__
        if id(value) not in self._places:
            self._places[id(value)] = len(self.found[kind])
            self.found[kind].append(value)
        return f"{kind} {self._places[id(value)]}"

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Portable):
            return NotImplemented
        self.portables.append(value)
        return copyreg.__newobj__, (type(value),), value.__getstate__()  # type: ignore[attr-defined]


class _Unpickler(pickle.Unpickler):
    def __init__(self, web: bytes, found: dict[str, list[Any]], moved: dict[int, int]) -> None:
        super().__init__(io.BytesIO(web))
        self._found, self._moved = found, moved

    def persistent_load(self, reference: str) -> Any:
        kind, digits = reference.split()
        number = int(digits)
        return self._moved.get(number, number) if kind == "address" else self._found[kind][number]


def _serialized(found: dict[str, list[Any]]) -> tuple[str, list[int], list[int]]:
    """The text, the number of nonzeros in each SX, and the symbols' addresses."""
    # CasADi sorts the graph of each expression that it packs, so they go as one.
    stacked = column([sx if _is_plain(sx) else sx.nz[:].reshape((-1, 1)) for sx in found["SX"]])
    patterns = [sx.sparsity() for sx in found["SX"]]
    serializer = ca.StringSerializer()
    try:
        serializer.pack(stacked)
        for group in (patterns, found["MX"], found["Function"]):
            serializer.pack(len(group))
            for member in group:
                serializer.pack(member)
        text = serializer.encode()
        # A Callback packs, but does not unpack. In a worker, that failure would hang a Pool.
        _unpacked(text)
    except RuntimeError as error:
        raise pickle.PicklingError(
            "The model holds something that CasADi cannot serialize, such as a Callback. Build "
            f"the problem in each process instead. CasADi said: {str(error).splitlines()[-1]}"
        ) from None
    return text, [pattern.nnz() for pattern in patterns], _addresses(stacked, found["MX"])


def _unpacked(text: str) -> list[Any]:
    unpack = ca.StringDeserializer(text).unpack
    return [unpack(), *([unpack() for _ in range(unpack())] for _ in range(3))]


def _restored(web: bytes, text: str, counts: list[int], addresses: list[int]) -> Any:
    stacked, patterns, mx, functions = _unpacked(text)
    parts = ca.vertsplit(stacked, np.cumsum([0, *counts]).tolist()) if counts else []
    sx = [ca.sparsity_cast(part, pattern) for part, pattern in zip(parts, patterns, strict=True)]
    moved = dict(zip(addresses, _addresses(stacked, mx), strict=True))
    unpickler = _Unpickler(web, {"SX": sx, "MX": mx, "Function": functions}, moved)
    root, former = unpickler.load(), {new: old for old, new in moved.items()}
    for portable in unpickler.load():
        portable._arrived(former)  # noqa: SLF001
    return root


def _is_plain(expression: ca.SX) -> bool:
    return bool(expression.is_column() and expression.is_dense())


def _addresses(stacked: ca.SX, mx: list[ca.MX]) -> list[int]:
    return [symbol.element_hash() for symbol in ca.symvar(stacked)] + [
        hash(symbol) for symbol in mx
    ]
