"""Weak Hamiltonian finite elements for Pyomo.dae.

Importing this registers TransformationFactory("dae.weak_hamiltonian") and
SolverFactory("weak_hamiltonian"), in `pyomo.contrib.solver` too.
"""

import contextlib

try:
    import pyomo.environ  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'pyomo_ext needs Pyomo. In the project\'s folder, run: pip install ".[pyomo]"', name="pyomo"
    ) from error

from . import _scipy_import  # noqa: F401
from ._load.answer import costate, multiplier, solution
from ._plugin import solver as _solver  # noqa: F401
from ._transform import transformation as _transformation  # noqa: F401

# Older releases of Pyomo have no such interface, or an early form of it.
with contextlib.suppress(ImportError):
    from ._plugin import newer_interface as _newer_interface  # noqa: F401

__all__ = ["costate", "multiplier", "solution"]
