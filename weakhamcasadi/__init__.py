"""Optimal control by weak Hamiltonian finite elements, for CasADi models."""

from ._api import Problem
from ._errors import AccuracyWarning, ProblemError, SolveError
from ._problem.phase import Phase
from ._problem.relations import Constraint, bounded
from ._problem.tables import table
from ._problem.times import Free
from ._realtime.resolver import Resolver
from ._results.solution import Solution
from ._storage.saved import SavedSolution, load

__all__ = [
    "AccuracyWarning",
    "Constraint",
    "Free",
    "Phase",
    "Problem",
    "ProblemError",
    "Resolver",
    "SavedSolution",
    "Solution",
    "SolveError",
    "bounded",
    "load",
    "table",
]
