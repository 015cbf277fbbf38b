"""Optimal control by weak Hamiltonian finite elements, for CasADi models."""

from ._adapters.opti import OptiPhase
from ._api import Problem
from ._certificate.report import Certificate, Check
from ._comparison.comparison import Comparison
from ._comparison.ladder import compare
from ._comparison.replay import Verification, verify
from ._errors import AccuracyWarning, ProblemError, SolveError
from ._problem.phase import Phase
from ._problem.relations import Constraint, bounded
from ._problem.tables import table
from ._problem.times import Free
from ._realtime.resolver import Resolver
from ._solution import Solution
from ._storage.saved import SavedSolution, load
from ._sweeps.sweep import Sweep, sweep
from ._uncontrolled.find_root import find_root
from ._uncontrolled.solve import solve_boundary_value, solve_initial_value, solve_motion
from ._uncontrolled.trajectory import Trajectory

__all__ = [
    "AccuracyWarning",
    "Certificate",
    "Check",
    "Comparison",
    "Constraint",
    "Free",
    "OptiPhase",
    "Phase",
    "Problem",
    "ProblemError",
    "Resolver",
    "SavedSolution",
    "Solution",
    "SolveError",
    "Sweep",
    "Trajectory",
    "Verification",
    "bounded",
    "compare",
    "find_root",
    "load",
    "solve_boundary_value",
    "solve_initial_value",
    "solve_motion",
    "sweep",
    "table",
    "verify",
]
