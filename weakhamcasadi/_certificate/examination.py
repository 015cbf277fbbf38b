"""The checks behind "optimal". Each is made when it is first asked for."""

from enum import Enum
from functools import cached_property, partial

import numpy as np

from .._arrays import ROUNDING, Floats
from .._problem.model import Model
from . import stated
from .curves import Change, Curves
from .ends import Ends
from .functions import Functions
from .gap import Gap, gap, regret
from .goh import circling
from .minimum_principle import Wells, lower_wells
from .report import Certificate, Check
from .samples import Samples
from .second_order import SecondOrder, second_order
from .stated import Miss, worst

# An objective below this share of the cost's scale is what is left of terms that cancel.
_NEAR_ZERO = 1e-4
# Negative curvature counts from this many times the curves' own defects, within these bounds.
_NOISE, _LEAST_NOISE, _MOST_NOISE = 10.0, 1e-7, 1e-2
# A gap this share of what is allowed has closed.
_SETTLED = 0.1
# The slack form smears switches over this many √tol of a phase, in which the control looks free.
_SMEARED, _MOST_SMEARED = 5.0, 0.03
_MOST_NAMED = 4

_LOOSEN = "Allow more time, iterations or elements, or ask for a looser tol"
_ELSEWHERE = "Try another guess"


class Condition(Enum):
    """Each check's name, and what to try if it fails, in the order in which they are made."""

    GAP = "objective gap", f"{_LOOSEN}."
    STATE_EQUATION = "stated dynamics", f"{_LOOSEN}. Smooth any step there, or end a phase on it."
    CONSTRAINTS = "stated constraints", f"{_LOOSEN}, and see that the constraint can be kept there."
    COSTATE_EQUATION = "costate equation", f"{_LOOSEN}."
    SIGNS = "multiplier signs", f"{_ELSEWHERE}, or state the arcs with set_arcs."
    TRANSVERSALITY = "transversality", f"{_ELSEWHERE}, and smooth any kink in the end conditions."
    MINIMUM_PRINCIPLE = (
        "minimum principle",
        "Guess that control, or bound it away. If the optimum chatters, hold it or limit its rate.",
    )
    HAMILTONIAN = "constant Hamiltonian", "Write any step there with if_else, or end a phase on it."
    SECOND_ORDER = "second order", f"{_ELSEWHERE}, and see that the problem is bounded."
    AGREEMENT = "mesh agreement", f"{_LOOSEN}."
    TRAJECTORIES = "trajectories", f"{_LOOSEN}."
    NAMED = "accurate expressions", f"{_LOOSEN}."
    ROUNDING = "rounding", "The tolerance is below the floor of rounding. Ask for a looser tol."


class Examination:
    """Of one candidate. Without a `change` from another mesh, it cannot be certified."""

    def __init__(self, model: Model, curves: Curves, tol: float, change: Change | None) -> None:
        self._model, self._functions = model, Functions.of(model)
        self.curves, self.tol, self.change = curves, tol, change
        self._root_tol = float(np.sqrt(max(tol, ROUNDING)))
        self._checks: dict[Condition, Check] = {}

    def check(self, condition: Condition) -> Check:
        if condition not in self._checks:
            with np.errstate(all="ignore"):
                miss, limit = self._measured(condition)
            name, advice = condition.value
            check = Check(name, float(worst([miss]).value), float(limit))
            self._checks[condition] = (
                check if check.holds else check._replace(where=miss.where(), advice=advice)
            )
        return self._checks[condition]

    @cached_property
    def failed(self) -> Condition | None:
        """The first check that fails. The later ones are not made."""
        return next((kind for kind in self._conditions if not self.check(kind).holds), None)

    @cached_property
    def certificate(self) -> Certificate:
        checks = tuple(map(self.check, self._conditions))
        is_tie = self.second_order.extent > min(_SMEARED * self._root_tol, _MOST_SMEARED)
        flat = self.second_order.names if is_tie else ()
        moving = [name.replace("'", "") for name in self._errors if name not in self._determined]
        return Certificate(checks, flat or tuple(moving[:_MOST_NAMED]))

    @property
    def half_width(self) -> float:
        """Of the bracket about the objective."""
        with np.errstate(all="ignore"):
            wells = sum(float(found.gains.sum()) for found in self.wells if found is not None)
            return self.gap.total + wells + self._floor

    @cached_property
    def allowed(self) -> float:
        """The error that the tolerance allows in the objective."""
        curves, size = self.curves, abs(self.curves.objective)
        # A relative error means nothing where the objective may be zero.
        if size <= min(self.gap.total, _NEAR_ZERO * curves.nominal_cost):
            size = _NEAR_ZERO * curves.nominal_cost
        return max(self.tol * size, self._floor)

    @cached_property
    def gap(self) -> Gap:
        return gap(self.curves, self._phases, self._ends, self._regrets)

    @cached_property
    def wells(self) -> list[Wells | None]:
        return [lower_wells(*pair) for pair in zip(self._phases, self._regrets, strict=True)]

    @cached_property
    def second_order(self) -> SecondOrder:
        return second_order(self.curves.second_variation(), self._noise)

    def indicators(self) -> list[Floats]:
        """For each phase, what each element adds to the gap and what it misses, as two rows.

        An element that misses its equations by √tol counts as much as the whole tolerance does.
        """
        found = []
        with np.errstate(all="ignore"):
            for samples, gaps, wells in zip(
                self._phases, self.gap.elements, self.wells, strict=True
            ):
                defects = (stated.by_element(samples, self.curves.cost) / self._root_tol) ** 2
                gains = 0 if wells is None else wells.gains
                found.append(np.fmax([gaps + gains, defects * self.allowed], 0))
        return found

    def narrow_features(self) -> list[Floats]:
        """For each phase, times around what the model does too quickly for the mesh to see."""
        return [samples.narrow_features() for samples in self._phases]

    @property
    def _conditions(self) -> list[Condition]:
        has_named = self.change is not None and bool(self.change.named)
        return [kind for kind in Condition if has_named or kind is not Condition.NAMED]

    @property
    def _floor(self) -> float:
        return ROUNDING * max(self.curves.cost, abs(self.curves.objective))

    @cached_property
    def _phases(self) -> list[Samples]:
        pairs = zip(self._functions.phases, self.curves.phases, strict=True)
        return [Samples(functions, curves, self.curves.constants) for functions, curves in pairs]

    @cached_property
    def _ends(self) -> Ends:
        return Ends(self._model, self._functions, self.curves, self._phases)

    @cached_property
    def _regrets(self) -> list[Floats]:
        return [regret(samples, self.curves.cost) for samples in self._phases]

    @cached_property
    def _errors(self) -> dict[str, float]:
        """Of the variables, worst first. That of a coarser mesh shrinks as the root of the gap."""
        if self.change is None:
            return {}
        gap = self.change.gap
        share = min(1.0, np.sqrt(self.gap.total / gap)) if gap else 1.0
        ranked = sorted(self.change.variables.items(), key=lambda item: -item[1])
        return {name: share * change for name, change in ranked}

    @cached_property
    def _determined(self) -> dict[str, float]:
        """The errors of those variables that the objective determines.

        A flat direction is not determined, nor is a costate that moves on once the gap is closed.
        """
        within = {name: error for name, error in self._errors.items() if error <= self._root_tol}
        if len(within) == len(self._errors) or self.change is None:
            return self._errors
        if self._is_flat:
            return within
        # A state constraint that holds by itself leaves its multiplier, and so costates, open.
        has_masses = any(s.mu[..., ~s.functions.uses_control].any() for s in self._phases)
        if 0 < self.change.gap <= (1 if has_masses else _SETTLED) * self.allowed:
            return {k: e for k, e in self._errors.items() if k in within or k.startswith("'")}
        return self._errors

    @property
    def _is_flat(self) -> bool:
        return self.second_order.direction is None and bool(self.second_order.names)

    @property
    def _noise(self) -> float:
        equations = Condition.STATE_EQUATION, Condition.COSTATE_EQUATION
        defect = max(self.check(condition).value for condition in equations)
        return float(np.clip(_NOISE * defect, _LEAST_NOISE, _MOST_NOISE))

    def _measured(self, condition: Condition) -> tuple[Miss, float]:
        """The check's value and place, and its limit."""
        phases, ends, cost, change = self._phases, self._ends, self.curves.cost, self.change
        unknown = Miss(np.inf, lambda: "as no other mesh was solved to compare with")
        match condition:
            case Condition.GAP:
                return self._in_elements(self.gap.total, self.gap.elements), self.allowed
            case Condition.MINIMUM_PRINCIPLE:
                return self._lower_well(), self.allowed
            case Condition.SECOND_ORDER:
                return self._way_down(), self._noise
            case Condition.AGREEMENT:
                return Miss(
                    max(change.objective - change.gap, 0)
                ) if change else unknown, self.allowed
            case Condition.NAMED:
                return _largest(change.named if change else {}), self.tol
            case Condition.ROUNDING:
                size = abs(self.curves.objective)
                is_zero = size <= _NEAR_ZERO * self.curves.nominal_cost
                return Miss(ROUNDING if is_zero else self._floor / size), self.tol
            case Condition.STATE_EQUATION:
                pairs = zip(phases, ends.state_jumps, strict=True)
                misses = [stated.state_equation(*pair, cost) for pair in pairs]
            case Condition.COSTATE_EQUATION:
                pairs = zip(phases, ends.costate_jumps, strict=True)
                misses = [stated.costate_equation(*pair, cost) for pair in pairs]
            case Condition.CONSTRAINTS:
                misses = [*map(stated.path_constraints, phases), ends.violated()]
            case Condition.SIGNS:
                misses = [*(stated.signs(samples, cost) for samples in phases), ends.signs()]
            case Condition.TRANSVERSALITY:
                misses = [ends.transversality(), ends.complementarity()]
            case Condition.HAMILTONIAN:
                drifts = zip(phases, ends.drifts, strict=True)
                misses = [stated.hamiltonian(samples, drift.departure) for samples, drift in drifts]
                # Junctions inside elements have no two sides to compare.
                if change and not change.gap and not change.junctions:
                    misses.append(ends.corners())
            case Condition.TRAJECTORIES:
                times = {"a junction's time": change.junctions} if change else {}
                if _largest(times).value > self._root_tol and self._is_flat:
                    times = {}
                misses = [_largest(self._determined | times) if change else unknown]
        return worst(misses), self._root_tol

    def _in_elements(self, total: float, parts: list[Floats]) -> Miss:
        k = int(np.argmax([gaps.max() for gaps in parts]))
        phase, element = self.curves.phases[k], int(parts[k].argmax())
        text = self._model.clock.text
        if parts[k].sum() < 0.1 * total / len(parts):
            return Miss(total, lambda: "in the end conditions")
        return Miss(
            total,
            lambda: (
                f"most of all from t = {text(phase.time_of(element))} to "
                f"{text(phase.time_of(element + 1))} in phase {self._model.phases[k].name!r}"
            ),
        )

    def _way_down(self) -> Miss:
        found = self.second_order
        # Circling gains the square of its measure, and is judged only on curves that are settled.
        if not found.descent and self.gap.total <= self.allowed:
            miss = worst([circling(samples, self.curves.cost) for samples in self._phases])
            if miss.value > max(self._root_tol, _MOST_NOISE):
                return miss
        return Miss(found.descent, lambda: f"along {', '.join(map(repr, found.names))}")

    def _lower_well(self) -> Miss:
        found = [(a, b) for a, b in zip(self._phases, self.wells, strict=True) if b is not None]
        if not found:
            return Miss(0.0)
        samples, wells = max(found, key=lambda pair: pair[1].gains.sum())
        deepest = int(wells.depths.argmax())
        pairs = zip(samples.functions.phase.control_names, wells.controls[deepest], strict=True)
        lower = ", ".join(f"{name} = {value:.4g}" for name, value in list(pairs)[:6])
        where = f"{samples.place(wells.times[deepest])}, where H is lower at {lower}"
        return Miss(sum(pair[1].gains.sum() for pair in found), lambda: where)


def _largest(errors: dict[str, float]) -> Miss:
    return worst([Miss(error, partial("in {}".format, name)) for name, error in errors.items()])
