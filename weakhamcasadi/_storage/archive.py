"""Reads the arrays of an `.npz` that may come from anyone.

`numpy.load` takes an array's size on trust, and inflates what is compressed. Here every byte of
every array must be in the file, so the file's own size bounds the memory.
"""

import io
import math
import re
import tokenize
import zipfile
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

# What the zip and npy readers raise on nonsense, besides ValueError.
# As NumPy writes it. On other headers its reader may warn, and then go on.
_HEADER = re.compile(
    rb"\{'descr': '[<>|][biufcOSU]\d*', 'fortran_order': (True|False), 'shape': \([\d, ]*\), \} *\n"
)
_NONSENSE = (
    zipfile.BadZipFile, tokenize.TokenError, EOFError, OSError, OverflowError, RuntimeError,
    SyntaxError, TypeError, MemoryError, Warning,
)  # fmt: skip


class Archive:
    """Raises ValueError, with the cause, for all that is wrong with the file."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        try:
            self._zip = zipfile.ZipFile(file)
        except _NONSENSE:
            raise ValueError("its table of contents is damaged, or the file is cut short") from None
        self._members = {member.filename: member for member in self._zip.infolist()}
        self._unread = size

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members

    def array(
        self, name: str, dtype: str, dimensions: int, most_bytes: float = math.inf
    ) -> np.ndarray:
        if name not in self:
            raise ValueError(f"the array {name!r} is missing")
        member = self._members[f"{name}.npy"]
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"the array {name!r} is compressed, which a saved solution never is")
        size = max(member.file_size, member.compress_size)
        if size > min(self._unread, most_bytes):
            raise ValueError(f"the array {name!r} claims {size:,} bytes, more than it may have")
        self._unread -= size
        try:
            content = self._zip.read(member)
            stream = io.BytesIO(content)
            npy.read_magic(stream)
            if not _HEADER.match(content, stream.tell() + 2):
                raise ValueError
            shape, by_columns, found = npy.read_array_header_1_0(stream)
        except (ValueError, *_NONSENSE):
            raise ValueError(f"the array {name!r} is damaged") from None
        if found != np.dtype(dtype) or len(shape) != dimensions:
            raise ValueError(f"the array {name!r} is not of {dtype} in {dimensions} dimensions")
        if min(shape) < 1 or math.prod(shape) * found.itemsize != len(content) - stream.tell():
            raise ValueError(f"the array {name!r} does not fill its shape {shape}")
        flat = np.frombuffer(content, found, offset=stream.tell())
        return flat.reshape(shape, order="F" if by_columns else "C")
