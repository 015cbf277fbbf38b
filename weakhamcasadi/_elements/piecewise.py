"""Polynomials on the elements of a mesh."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Indices
from .gauss import legendre_values
from .mesh import Mesh


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Legendre coefficients as (elements, highest degree + 1, variables), padded with zeros."""

    coefficients: Floats

    @classmethod
    def through(
        cls, mesh: Mesh, points: Floats, nodes: Floats | None = None, adjoint_count: int = 0
    ) -> "Piecewise":
        """Of degree s - 1 through the points, or of degree s through each left node as well.

        The last `adjoint_count` variables meet each right node instead: see `Rule`.
        """
        terms, direct = (
            int(mesh.degree.max()) + (nodes is not None),
            points.shape[1] - adjoint_count,
        )
        coefficients = np.zeros((len(mesh), terms, points.shape[1]))
        for rule, elements, inner in mesh.groups:
            if nodes is None:
                fitted = rule.fit @ points[inner]
            else:
                # Fitting the change keeps the rounding of a large offset out of the high terms.
                anchor = nodes[mesh.left_node[elements]]
                anchor[:, direct:] = nodes[mesh.left_node[elements] + 1, direct:]
                changes = points[inner] - anchor[:, None]
                fitted = rule.fit_with_start[:, 1:] @ changes
                fitted[..., direct:] = rule.adjoint_fit[:, :-1] @ changes[..., direct:]
                fitted[:, 0] += anchor
            coefficients[elements, : fitted.shape[1]] = fitted
        return cls(coefficients)

    def __call__(self, element: Indices, local: Floats) -> Floats:
        basis = legendre_values(local, self.coefficients.shape[1] - 1)
        return (basis[:, None, :] @ self.coefficients[element])[:, 0]
