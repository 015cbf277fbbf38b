"""Weak Hamiltonian finite elements for Pyomo.dae.

Importing this registers TransformationFactory("dae.weak_hamiltonian") and
SolverFactory("weak_hamiltonian").
"""

try:
    import pyomo.environ  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'pyomo_ext needs Pyomo. In the project\'s folder, run: pip install ".[pyomo]"', name="pyomo"
    ) from error

from . import _solver, _transformation  # noqa: F401
from ._answer import costate, multiplier, solution

__all__ = ["costate", "multiplier", "solution"]
