"""The features of rockit that mean something only on its grid, or in its NLP."""

from typing import Any, NoReturn

from ..._errors import ProblemError

_SUM = "Use ocp.integral"
_SHIFT = "Use ocp.der, or a control of order 1"
_ADVICE = {
    "ocp.sum": _SUM,
    "ocp.integral(grid='control')": "Leave out the grid",
    "ocp.next, ocp.prev and ocp.offset": _SHIFT,
    "ocp.DT and ocp.DT_control": _SHIFT,
    "ocp.inf_der and ocp.inf_inert": "Use ocp.der; every constraint holds at all times",
    "ocp.set_next": "Give the state a rate with ocp.set_der",
    "ocp.parameter": "Make the data a function of time: weakhamcasadi.table(times, values)(ocp.t)",
    "ocp.variable": "Use ocp.control",
    "ocp.to_function, ocp.value and ocp.sample": "Call ocp.solve, then sol.value and sol.sample",
    "ocp.sampler and the gist": "Use sol.sampler",
}
# By rockit's own word for each kind of placeholder.
PLACEHOLDERS = {
    "sum_control": "ocp.sum",
    "sum_control_plus": "ocp.sum",
    "integral_control": "ocp.integral(grid='control')",
    "DT": "ocp.DT and ocp.DT_control",
    "DT_control": "ocp.DT and ocp.DT_control",
}


def refuse(feature: str, arguments: str = "") -> NoReturn:
    raise ProblemError(
        f"WeakHamiltonian does not take {feature}{arguments}: it has no fixed grid. "
        f"{_ADVICE[feature]}."
    )


def check_stage(stage: Any) -> None:
    """Refuses what shows in the stage's declarations. Placeholders are refused where used."""
    for kind, declared in (("ocp.parameter", stage.parameters), ("ocp.variable", stage.variables)):
        for grid in (grid for grid, symbols in declared.items() if grid and len(symbols)):
            refuse(kind, f"(grid={grid.rstrip('+')!r})")
    if stage._state_next:
        refuse("ocp.set_next")
    if stage._offsets:
        refuse("ocp.next, ocp.prev and ocp.offset")
    if stage._inf_der or stage._inf_inert:
        refuse("ocp.inf_der and ocp.inf_inert")
    for symbol in [*stage.controls, *stage.variables[""]]:
        if (domain := stage._catalog[symbol]["domain"]) != "real":
            raise ProblemError(f"WeakHamiltonian does not take domain={domain!r}, only 'real'.")
