"""TransformationFactory("dae.weak_hamiltonian")."""

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue, PositiveInt
from pyomo.core import ConstraintList, Transformation, TransformationFactory, Var
from pyomo.dae import ContinuousSet

from weakhamcasadi import ProblemError
from weakhamcasadi._elements.gauss import Scheme, interpolation

from .._model.checkpoint import undone_on_error
from .._model.expansion import other_indices
from .._model.layout import joined, position
from .._request import warn
from .checks import check_expandable, check_model, staleness, warn_of_reading
from .damping import warn_of_undamped
from .edges import Edges
from .grid import TimeGrid, grid_of, grids, in_use, undiscretized
from .spacing import spread
from .ties import tie, ties_held
from .weak_form import add, discretize, tell_simulator, weighted

# Far above real use. Beyond it the interpolation matrices lose their digits.
_MOST_POINTS = 40
_SCHEMES = {None: Scheme.GAUSS, "LAGRANGE-LEGENDRE": Scheme.GAUSS, "LAGRANGE-RADAU": Scheme.RADAU}
# That of dae.finite_difference which is one Radau point, and like it damps fast modes.
_SCHEMES["BACKWARD"] = Scheme.RADAU


@TransformationFactory.register(
    "dae.weak_hamiltonian", doc="Discretizes a DAE model by weak Hamiltonian finite elements."
)
class WeakHamiltonianTransformation(Transformation):
    """Turns a model into an NLP whose optimality conditions are the weak Hamiltonian system."""

    CONFIG = ConfigDict("dae.weak_hamiltonian")
    CONFIG.declare("nfe", ConfigValue(10, PositiveInt, "The number of finite elements"))
    CONFIG.declare("ncp", ConfigValue(3, PositiveInt, "The number of points in each"))
    CONFIG.declare("wrt", ConfigValue(None, description="The ContinuousSet; by default all"))
    CONFIG.declare("scheme", ConfigValue(None, description="LAGRANGE-LEGENDRE or LAGRANGE-RADAU"))

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        config = self.CONFIG(keywords)
        check_model(model)
        if config.ncp > _MOST_POINTS:
            raise ProblemError(f"ncp is at most {_MOST_POINTS}, not {config.ncp}. Raise nfe.")
        times = _chosen(model, config.wrt)
        for time in times:
            check_expandable(model, time)
        if config.scheme not in _SCHEMES:
            warn(f"scheme={config.scheme!r} is ignored: there are Gauss and Radau elements only.")
        scheme = _SCHEMES.get(config.scheme, Scheme.GAUSS)
        if config.scheme == "BACKWARD" and "ncp" not in keywords:
            warn(
                f"scheme='BACKWARD' gives Radau elements, with {config.ncp} points where backward "
                "Euler has one. If the script sums over the points, or takes them to be evenly "
                f"spaced, pass ncp=1 to keep its meaning. Otherwise pass ncp={config.ncp}."
            )
        with ties_held(), undone_on_error(model):
            made = []
            for time in times:
                given = list(time)
                if len(given) - 1 > config.nfe and "nfe" in keywords:
                    warn(f"{time.name} has {len(given) - 1} elements already; it keeps them all.")
                edges = transform(
                    model, TimeGrid(time, given, spread(given, config.nfe), config.ncp, scheme)
                )
                if in_use(model, [time]):
                    warn_of_reading(edges)
                    warn_of_undamped(edges)
                if edges.grid.stale:
                    warn(f"{edges.grid.stale}, and was not rebuilt for the new points.")
                made.append(edges.grid)
        for grid in made:
            tell_simulator(model, grid)

    def reduce_collocation_points(
        self, instance: Any, var: Any = None, ncp: int | None = None, contset: Any = None
    ) -> Any:
        """Make `var` a polynomial with `ncp` coefficients on each element; 1 holds it constant.

        The value at an element's end belongs to that element.
        """
        if getattr(contset, "ctype", None) is not ContinuousSet:
            raise TypeError("contset= must be a ContinuousSet.")
        if getattr(var, "ctype", None) is not Var:
            raise TypeError("var= must be a Var.")
        grid, place = grid_of(contset), position(var, contset)
        if grid is None:
            raise ProblemError(f"Apply dae.weak_hamiltonian to {contset.name} first.")
        if place is None:
            raise ProblemError(f"{var.name} is not indexed by {contset.name}.")
        if ncp not in range(1, grid.ncp + 1):
            raise ProblemError(f"ncp must be a whole number from 1 to {grid.ncp}, not {ncp!r}.")
        if any(var is reduced for reduced in grid.reduced):
            raise ProblemError(f"{var.name} has been reduced over {contset.name} already.")
        if ncp == grid.ncp:
            return instance
        shares = [*grid.rule.points.tolist(), 1][: len(grid.stages[0])]
        tied = len(shares) - int(ncp or 0)
        weights = interpolation(shares[tied:], shares[:tied]).tolist()
        name = f"{var.local_name}_interpolation_constraints"
        rows = add(instance, name, ConstraintList(), grid.added)
        for rest in other_indices(var, contset):
            for stages in grid.stages:
                values = [var[joined(when, rest, place)] for when in stages]
                for target, row in zip(values, weights, strict=False):
                    rows.add(weighted(target, row, values[tied:]))
        grid.reduced.append(var)
        tie(instance, grid)
        return instance

    def update(self, model: Any) -> None:
        """Decide anew which rows hold at element ends. A model does so itself when it is read."""
        for grid in grids(model):
            tie(model, grid)


def transform(model: Any, grid: TimeGrid) -> Edges:
    discretize(model, grid)
    edges = tie(model, grid)
    grid.stale = staleness(model, edges)
    return edges


def _chosen(model: Any, wrt: Any) -> list[Any]:
    if wrt is None:
        if not (times := undiscretized(model)):
            raise ProblemError(f"{model.name} has no ContinuousSet left to discretize.")
        return times
    if getattr(wrt, "ctype", None) is not ContinuousSet:
        raise TypeError(f"wrt= must be a ContinuousSet, not {type(wrt).__name__}.")
    if scheme := wrt.get_discretization_info().get("scheme"):
        raise ProblemError(f"{wrt.name} has been discretized already, by {scheme}.")
    if wrt.model() is not model.model():
        raise ProblemError(f"{wrt.name} belongs to another model.")
    return [wrt]
