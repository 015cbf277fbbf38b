"""Reads options as the ipopt executable does, which gets them all as text."""

import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from weakhamcasadi import ProblemError

# These belong to the executable's AMPL interface, and not to IPOPT.
_AMPL = {"halt_on_ampl_error", "outlev", "wantsol"}
_ALIASES = {"maxit": "max_iter"}


def parsed(text: str) -> dict[str, str]:
    """From "name=value name=value"."""
    pairs = [word.partition("=") for word in shlex.split(text)]
    for name, sign, _ in pairs:
        if not sign:
            raise ProblemError(f"Options are written name=value, not {name!r}.")
    return {name: setting for name, _, setting in pairs}


def ipopt_options(given: Mapping[str, Any]) -> dict[str, Any]:
    options = {}
    for key, setting in given.items():
        # Pyomo passes the options with this prefix in a file.
        name = key.removeprefix("OF_")
        if name not in _AMPL and setting is not None:
            options[_ALIASES.get(name, name)] = _typed(setting)
    # The scaling_factor Suffixes are applied in any case, before IPOPT sees the program.
    if options.get("nlp_scaling_method") == "user-scaling":
        del options["nlp_scaling_method"]
    return options


def _typed(setting: Any) -> Any:
    for kind in (int, float) if isinstance(setting, str) else ():
        with suppress(ValueError):
            return kind(setting)
    return setting
