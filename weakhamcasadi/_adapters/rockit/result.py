"""What `ocp.solve()` returns: a solution that reads as rockit's own do."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..._arrays import Floats
from ..._driver.request import whole
from ..._elements.gauss import gauss
from ..._problem.expressions import numbers
from ..._problem.limits import MOST_NUMBERS, check_size
from ..._solution import Solution
from .grid import Timing
from .refusals import refuse
from .translation import Translation


class RockitSolution:
    """`solution` is the library's own, with the status, the certificate and the junctions."""

    def __init__(self, solution: Solution, translation: Translation, stage: Any) -> None:
        self.solution, self._translation, self._stage = solution, translation, stage._original
        if self._stage not in translation.stages:
            raise ValueError("This stage is not part of the problem that was solved.")

    def __call__(self, stage: Any) -> "RockitSolution":
        return RockitSolution(self.solution, self._translation, stage)

    @property
    def stats(self) -> dict[str, Any]:
        status = self.solution.status
        return {"success": status in ("optimal", "discrete"), "return_status": status}

    @property
    def gist(self) -> Any:
        refuse("gist")

    def value(self, expression: Any) -> Any:
        found = np.squeeze(self.solution.value(self._translation(self._stage, expression)))
        return found if found.ndim else float(found)

    def sample(self, expression: Any, grid: str, refine: int | None = 1) -> tuple[Floats, Floats]:
        """The times, and the values with time as their first axis."""
        clock = self._clock(grid, refine)
        return self._times(clock), self._values(expression, clock)

    def costate(self, state: Any, grid: str, refine: int | None = 1) -> tuple[Floats, Floats]:
        """As `sample`, for the costates of some states."""
        clock = self._clock(grid, refine)
        return self._times(clock), self._read(self.solution.costate, state, clock)

    def sampler(self, expressions: Any, *more: Any) -> Callable[[Any], Any]:
        """A function of time, for an expression or a list of them."""
        if more:
            refuse("a named sampler")

        def at(times: Any) -> Any:
            clock = self._on_clock(numbers(times, "The time"))
            if isinstance(expressions, list):
                return [self._values(expression, clock) for expression in expressions]
            return self._values(expressions, clock)

        return at

    def _times(self, clock: Floats) -> Floats:
        if self._timing.is_plain:
            return clock
        phase = self._translation.phase(self._stage)
        return self.solution.value(self._timing.time, clock, phase=phase)

    def _on_clock(self, times: Floats) -> Floats:
        """A time outside the stage stays outside, to be refused."""
        if self._timing.is_plain:
            return times
        nodes = self._timing.nodes(self._stage._method.N)
        ends = self._times(nodes)
        beyond = times - np.clip(times, ends[0], ends[-1])
        return np.interp(times, ends, nodes) + beyond / (np.ptp(ends) or 1.0)

    @property
    def _timing(self) -> Timing:
        self._translation.phase(self._stage)
        return self._translation.timings[self._stage]

    def _values(self, expression: Any, clock: Floats) -> Floats:
        """The last node may have data of its own, which no interval has."""
        found = self._read(self.solution.value, expression, clock)
        stage, translation = self._stage, self._translation
        if isinstance(expression, ca.MX) and translation.has_last_node(stage, expression):
            last = self.solution.value(translation.at_nodes(stage, expression, [stage._method.N]))
            found[clock >= self._timing.nodes(1)[-1]] = np.squeeze(last)
        return found

    def _read(self, reader: Callable[..., Floats], expression: Any, times: Any) -> Floats:
        ours, phase = (
            self._translation(self._stage, expression),
            self._translation.phase(self._stage),
        )
        found = np.moveaxis(reader(ours, np.ravel(times), phase=phase), -1, 0)
        return found.reshape(
            [*[len(found)] * bool(np.ndim(times)), *(n for n in ours.shape if n != 1)]
        )

    def _clock(self, grid: str, refine: int | None) -> Floats:
        """The grid, in the phase's own time."""
        phase, method = self._translation.phase(self._stage), self._stage._method
        kind, pieces = grid.strip("-"), 1 if refine is None else whole(refine, "refine")
        if kind not in ("control", "integrator", "integrator_roots"):
            raise ValueError(
                f"grid is 'control', 'integrator' or 'integrator_roots', not {grid!r}."
            )
        count = method.N * pieces * (1 if kind == "control" else method.M)
        check_size(count, MOST_NUMBERS, "samples")
        start, end = self.solution.value([phase.t0, phase.tf])
        times = np.linspace(start, end, count + 1)
        if kind == "integrator_roots":
            return (
                times[:-1, None] + (end - start) / count * gauss(method.points or 4).points
            ).ravel()
        return times[:-1] if "-" in grid else times
