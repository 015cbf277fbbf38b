"""The result of `compare`: a table and a work-precision plot."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = {"objective_error": "objective", "state_error": "states", "costate_error": "costates"}
# An error of zero is drawn here.
_ROUNDING = 1e-16


class Trial(NamedTuple):
    """One solve. `setting` is its tolerance or its number of elements.

    `seconds` includes building, and `solver_seconds` is a baseline's time in IPOPT alone.
    Errors are relative. A failed run has NaN for them, and the cause as its `status`.
    """

    method: str
    setting: float
    status: str
    seconds: float = math.nan
    solver_seconds: float = math.nan
    objective: float = math.nan
    objective_error: float = math.nan
    state_error: float = math.nan
    costate_error: float = math.nan


@dataclass(frozen=True)
class Comparison:
    """The `runs` of `compare`, and the exact `objective`. It prints as a Markdown table."""

    runs: tuple[Trial, ...]
    objective: float

    def __str__(self) -> str:
        heads = ["Method", "Setting", "Seconds", "In IPOPT", "Objective", "States", "Costates"]
        rows = [[*heads, "Status"], ["---"] * (len(heads) + 1), *map(_cells, self.runs)]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)

    def plot(self) -> "Figure":
        """Error against time, for the objective, the states and the costates."""
        import matplotlib.pyplot as plt
        from matplotlib.ticker import LogLocator, NullFormatter

        figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
        for axis, (measure, title) in zip(axes, _MEASURES.items(), strict=True):
            for method in dict.fromkeys(run.method for run in self.runs):
                runs = [run for run in self.runs if run.method == method]
                errors = [max(getattr(run, measure), _ROUNDING) for run in runs]
                style = {"color": "black", "marker": "s"} if method == "weak" else {"marker": "o"}
                axis.plot(
                    [run.seconds for run in runs], errors, markersize=4, label=method, **style
                )
            axis.set(title=title, xlabel="seconds, building included", xscale="log", yscale="log")
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.xaxis.set_major_formatter("{x:g}")
            axis.xaxis.set_minor_formatter(NullFormatter())
            axis.grid(alpha=0.3)
        axes[0].set_ylabel("relative error")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
        return figure


def _cells(run: Trial) -> list[str]:
    setting = f"tol {run.setting:.3g}" if run.method == "weak" else f"{run.setting} elements"
    figures = [(run.seconds, ".3f"), (run.solver_seconds, ".3f")]
    figures += [(getattr(run, measure), ".1e") for measure in _MEASURES]
    shown = ["" if math.isnan(value) else format(value, form) for value, form in figures]
    return [run.method, setting, *shown, run.status]
