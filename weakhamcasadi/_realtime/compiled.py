"""The generated C solver, behind the methods of `Tracker`."""

import ctypes
from typing import Any

import numpy as np

from .._arrays import Floats
from .._results.reading import Reading
from .compiler import library
from .frame import Frame
from .outputs import Outputs
from .parameters import Parameters
from .source import JIT_NAME, for_jit

_POINTER = ctypes.c_void_p


class Compiled:
    def __init__(self, frame: Frame, parameters: Parameters, outputs: Outputs, tol: float) -> None:
        source, tables = for_jit(frame, parameters, outputs)
        self.frame, self._library, self._outputs = frame, library(source), outputs
        for symbol, values in tables.items():
            table = (ctypes.c_char * values.nbytes).in_dll(self._library, symbol)
            ctypes.memmove(table, values.ctypes.data, values.nbytes)
        layout = (ctypes.c_size_t * 7).in_dll(self._library, f"{JIT_NAME}_layout")
        size, at_parameters, at_tol, at_objective, at_iterations, at_pool, at_fronts = layout
        # Vector loads are quickest where the factors start on a cache line.
        memory = np.zeros(size + 64, dtype=np.uint8)
        self._struct = struct = memory[-(memory.ctypes.data + at_fronts) % 64 :]
        self._address = _POINTER(struct.ctypes.data)
        self._values = np.frombuffer(struct.data, float, parameters.count, at_parameters)
        self.pool: Floats = np.frombuffer(struct.data, float, len(frame.start), at_pool)
        self._objective = ctypes.c_double.from_buffer(struct.data, at_objective)
        self._iterations = ctypes.c_int.from_buffer(struct.data, at_iterations)
        ctypes.c_double.from_buffer(struct.data, at_tol).value = tol
        self._controls = np.zeros(1 + max(flow.h.nx + flow.h.nu for flow in frame.origin.flows))
        self._controls_address = _POINTER(self._controls.ctypes.data)
        self._solve = self._function("solve", ctypes.c_double, ctypes.c_int)
        self._control = self._function("control", ctypes.c_double, _POINTER)
        self._step = self._function("step", ctypes.c_double, _POINTER)
        self._read = self._function("outputs", _POINTER)
        self._entries = np.zeros(outputs.function.nnz_out(0) + 1)
        self._entries_address = _POINTER(self._entries.ctypes.data)
        self._first = self._controls[: frame.origin.flows[0].h.phase.declared.u.numel()]
        self._load = self._function("load", _POINTER, _POINTER, _POINTER)
        self.load(frame.start)

    @property
    def iterations(self) -> int:
        return self._iterations.value

    @property
    def objective(self) -> float:
        return self._objective.value

    def load(self, pool: Floats) -> None:
        arrays = [np.array(array) for array in (pool, self.frame.sizes, self.frame.barrier_units)]
        self._load(self._address, *(array.ctypes.data for array in arrays))

    def run(self, values: Floats, shift: float, cap: int) -> int:
        self._values[:] = values
        status: int = self._solve(self._address, shift, cap)
        return status

    def step(self, values: Floats, shift: float) -> tuple[int, Floats | None]:
        self._values[:] = values
        return self._step(self._address, shift, self._controls_address), self._first.copy()

    def output(self, name: str) -> Floats:
        self._read(self._address, self._entries_address)
        return self._outputs.picked(name, self._entries)

    def reading(self) -> Reading:
        return Reading(self.frame.iterate(self.pool), self.frame.scales)

    def control(self, t: float) -> Floats | None:
        """None outside the horizon."""
        count = self._control(self._address, t, self._controls_address)
        return None if count < 0 else self._controls[:count].copy()

    def _function(self, name: str, *arguments: Any) -> Any:
        function = self._library[f"{JIT_NAME}_{name}"]
        function.argtypes = [_POINTER, *arguments]
        return function
