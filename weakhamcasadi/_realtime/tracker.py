"""Newton's method that follows a root as the parameters move. `c/newton.c` is its twin.

The factors outlive each solve. The first step with them is the prediction by sensitivities, and
they are renewed only when steps stop shrinking quickly.

Each inequality is g + σ = 0 with μ σ = τ. After every step, μ and σ are put back on that curve
with their difference kept. At a tiny τ this is an active-set method: a constraint comes on or
goes off in a single step. Where that fails, as it may for bang-bang controls and state
constraints, τ is raised and followed down again as in an interior-point method.
"""

from enum import IntEnum
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from .._arrays import Floats, Indices, largest
from .._kernels import Batch
from .._solvers.band import SingularError, Solve
from .._solvers.condensation import Condensation
from .._solvers.roots import LAST_BARRIER
from .frame import Frame, flattened
from .parameters import Parameters

# Factors cost some ten steps, so they are kept while each step shrinks at least this much.
KEEP_FACTORS = 0.1
# The error left after a step is about the next step. That is foretold from how the last two
# shrank, with this margin, and never as less than this share.
CAUTION, LEAST_SHRINKING = 2.0, 0.01
LEAST_DAMPING = 1 / 256
# A step this small that no longer shrinks is rounding, magnified by the conditioning.
ROUNDING = 1e-7
# Active sets that have not settled after this many changes are going round in circles.
MOST_SWITCHES = 8
# A step of this many sizes comes from an active set that leaves the solution undetermined.
WILD = 1e2
# The barrier to restart from, its cut, and the share of the way to zero that μ or σ may go.
RESTART_BARRIER, BARRIER_CUT, TO_BOUNDARY = 1e-3, 0.03, 0.995
# A barrier is done with at a residual of NEAR times itself, or of SOLVED times the tolerance.
NEAR, SOLVED = 10.0, 1e-3


class Status(IntEnum):
    CONVERGED = 0
    # Stopped by the cap. The next solve goes on from here.
    CAPPED = 1
    # The pool is back at the last root.
    FAILED = 2
    # The parameters were not taken, and nothing has changed.
    REFUSED = 3


class Tracker:
    def __init__(self, frame: Frame, parameters: Parameters, tol: float) -> None:
        self.frame, self.tol, self.iterations = frame, tol, 0
        self._known = Batch(parameters.function, 1)
        self._residual = _Residual(frame)
        self.pool, self._z = self._residual.pool, self._residual.pool[: frame.size]
        self._condensation = Condensation(frame.form, frame.sizes)
        self._weights, self._pair_sizes = 1 / frame.sizes, frame.sizes[frame.pairs]
        self.load(frame.start)
        self._factor()

    def load(self, pool: Floats) -> None:
        """Goes on from this root."""
        self.pool[:] = pool
        self._root = pool.copy()
        self._solve: Solve | None = None
        self._interior = False
        self._set_barrier(LAST_BARRIER)

    def objective(self) -> None:
        """Left to the solution, which computes it if asked."""

    def run(self, values: Floats, shift: float, cap: int) -> int:
        found, frame, pool = self._known(values)[0], self.frame, self.pool
        count = frame.known.stop - frame.known.start
        if not (np.isfinite(found).all() and (found[count:] >= 0).all()):
            return Status.REFUSED
        self.iterations = 0
        with np.errstate(all="ignore"):
            frame.advance(pool, found[:count], shift)
            status = self._converge(cap)
        if status == Status.CONVERGED:
            self._root[:] = pool
        elif status == Status.FAILED:
            self.load(self._root)
        else:
            self._solve = None
        return status

    def _converge(self, cap: int) -> Status:
        if not self._interior:
            self._centre()
            start = self._z.copy()
            status = self._by_active_sets(cap)
            if status != Status.FAILED or not self.frame.pairs.size:
                return status
            self._z[:], self._interior = start, True
            self._set_barrier(RESTART_BARRIER)
            self._centre()
        return self._by_barriers(cap)

    def _by_active_sets(self, cap: int) -> Status:
        z, switches, damping = self._z, 0, 1.0
        # The last point that was accepted, its step and length, and whether its factors were new.
        base, step, length, fresh = z, z, np.inf, False
        while self.iterations < cap:
            self.iterations += 1
            residual = self._residual()
            switched = self._solve is not None and self._has_switched()
            renewed = (switched or self._solve is None) and bool(np.isfinite(residual).all())
            switches += switched
            if switches > MOST_SWITCHES or (renewed and not self._factor()) or self._solve is None:
                return Status.FAILED
            correction = self._solve(residual)
            size = self._length(correction)
            # Steps on different active sets cannot be compared.
            if not size < (WILD if switched else (1 - damping / 4) * length):
                if length == np.inf or switched:
                    return Status.FAILED
                if not fresh:
                    z[:], self._solve, length = base, None, np.inf
                    continue
                if length < ROUNDING:
                    return Status.CONVERGED
                damping /= 2
                if damping < LEAST_DAMPING:
                    return Status.FAILED
            else:
                measured = length < np.inf and damping == 1 and not switched
                shrinking = max(CAUTION * size / length, LEAST_SHRINKING) if measured else 1.0
                if size * min(shrinking, 1.0) <= self.tol:
                    z -= correction
                    self._centre()
                    return Status.CONVERGED
                if not renewed and size > KEEP_FACTORS * length:
                    if not self._factor():
                        return Status.FAILED
                    correction, renewed = self._solve(residual), True
                    size = self._length(correction)
                base, step, length, fresh = z.copy(), correction, size, renewed
                damping = min(1.0, 4 * damping)
            np.subtract(base, step if damping == 1 else damping * step, out=z)
            self._centre()
        return Status.CAPPED

    def _by_barriers(self, cap: int) -> Status:
        """Judged by the residual, since these problems often have directions that are flat."""
        z, pairs = self._z, self.frame.pairs
        while self.iterations < cap:
            self.iterations += 1
            error = largest(self._residual() / self._row_sizes)
            if error <= max(NEAR * self._barrier, SOLVED * self.tol):
                if self._barrier == LAST_BARRIER:
                    self._interior = False
                    return Status.CONVERGED
                self._set_barrier(max(BARRIER_CUT * self._barrier, LAST_BARRIER))
            if not self._factor() or self._solve is None:
                return Status.FAILED
            step = self._solve(self._residual())
            if not np.isfinite(step).all():
                return Status.FAILED
            z -= TO_BOUNDARY / max(float((step[pairs] / z[pairs]).max()), TO_BOUNDARY) * step
        return Status.CAPPED

    @cached_property
    def _row_sizes(self) -> Floats:
        frame = self.frame
        sizes = abs(frame.form.assembly.jacobian(frame.start)) @ frame.sizes
        return np.where(sizes > 0, sizes, 1.0)

    def _length(self, step: Floats) -> float:
        return largest(step * self._weights)

    def _factor(self) -> bool:
        self.frame.form.data[:] = self.pool[self.frame.size :]
        self._factored_on = self._active()
        try:
            self._solve = self._condensation.factor(self._z)
        except SingularError:
            self._solve = None
        return self._solve is not None

    def _active(self) -> bytes:
        mu, sigma = self._z[self.frame.pairs] / self._pair_sizes
        return bytes((mu > sigma).tobytes())

    def _has_switched(self) -> bool:
        return bool(self.frame.pairs.size) and self._active() != self._factored_on

    def _set_barrier(self, barrier: float) -> None:
        self._barrier = barrier
        self.pool[self.frame.barriers] = barrier * self.frame.barrier_units

    def _centre(self) -> None:
        """Restores μ σ = τ, and keeps μ - σ."""
        if self.frame.pairs.size:
            mu, sigma = self._z[self.frame.pairs] / self._pair_sizes
            half = (mu - sigma) / 2
            larger = np.abs(half) + np.sqrt(half * half + self._barrier)
            both = np.array([larger, self._barrier / larger])
            self._z[self.frame.pairs] = np.where(half > 0, both, both[::-1]) * self._pair_sizes


class _Residual:
    """The weak form's rows at `pool`, as one sparse product with the kernels' outputs."""

    def __init__(self, frame: Frame) -> None:
        assembly = frame.form.assembly
        (rows, sources, weights), ends = flattened(assembly, len(frame.start))
        self._values = np.zeros(ends[-1])
        self.pool, *outputs = np.split(self._values, ends[:-1])
        self._kernels = [
            _Bound(term.kernel.value, term.inputs, own)
            for term, own in zip(assembly.terms, outputs, strict=True)
        ]
        self._matrix = sparse.csr_matrix((weights, (rows, sources)), (frame.size, ends[-1]))

    def __call__(self) -> Floats:
        for kernel in self._kernels:
            kernel(self.pool)
        residual: Floats = self._matrix @ self._values
        return residual


class _Bound:
    """A kernel whose buffers are set once: from places in a pool, into `result`."""

    def __init__(self, function: ca.Function, places: Indices, result: Floats) -> None:
        self._places, self._result = places.ravel(), result
        self._arguments, self._mapped = np.empty(places.size), function.map(len(places))
        self._buffer, self._evaluate = self._mapped.buffer()
        self._buffer.set_arg(0, self._arguments.data)
        self._buffer.set_res(0, result.data)

    def __call__(self, pool: Floats) -> None:
        pool.take(self._places, out=self._arguments, mode="clip")  # "raise" would copy
        self._evaluate()
        if self._buffer.ret():
            self._result.fill(np.nan)
