"""The features of rockit that mean something only in its NLP, or in discrete time."""

from typing import Any, NoReturn

from ..._errors import ProblemError
from .grid import on_grid

_REFUSALS = {
    "a control on a node": "a control on a node, as in ocp.sum or ocp.next, unless it is held. "
    "Give hold=True",
    "a shifted signal": "ocp.next, ocp.prev and ocp.offset outside constraints and sums",
    "ocp.set_next": "ocp.set_next. Give the state a rate with ocp.set_der",
    "ocp.initial_value": "ocp.initial_value",
    "a named sampler": "a sampler with a name, which would be a CasADi Function. Leave it out",
    "gist": "ocp.sampler, the gist, or ocp.sample between the integrator's steps. Use sol.sampler, "
    "sol.sample, or ocp.sample with grid='control' and refine",
}


def refuse(feature: str) -> NoReturn:
    raise ProblemError(f"WeakHamiltonian does not take {_REFUSALS[feature]}.")


def check_stage(stage: Any) -> None:
    """Refuses what shows in the stage's declarations. The rest is refused where it is used."""
    for kind, declared in (("ocp.parameter", stage.parameters), ("ocp.variable", stage.variables)):
        for grid, symbols in declared.items():
            if len(symbols) and grid not in ("", "control", "control+"):
                raise ProblemError(
                    f"WeakHamiltonian does not take {kind}(grid={grid.rstrip('+')!r}). Use "
                    "grid='control', a control of higher order, or weakhamcasadi.table."
                )
    if stage._state_next:
        refuse("ocp.set_next")
    gridded = on_grid(stage.parameters) + on_grid(stage.variables)
    if not stage.nx and (stage.nu or stage.nz or gridded):
        raise ProblemError("A stage with anything that varies with time needs a state.")
    for symbol in [*stage.controls, *stage.variables[""], *on_grid(stage.variables)]:
        if (domain := stage._catalog[symbol]["domain"]) != "real":
            raise ProblemError(f"WeakHamiltonian does not take domain={domain!r}, only 'real'.")
