"""A dense look at a phase, for features of the model that are narrower than its elements."""

import numpy as np

from .._arrays import Floats, Indices
from .._elements.mesh import Mesh
from .._kernels import evaluate
from .iterate import Flow

# Samples over the phase. Narrow features in time are common: a pulse, a gust, a moving gate.
_SAMPLES, _SAMPLES_IN_TIME = 512, 4096
_DEGREE = 8


def dense_mesh(flow: Flow) -> tuple[Mesh, Indices, Floats]:
    """The mesh cut into small pieces, and each of their points as a place on the flow's mesh."""
    mesh, path = flow.path.mesh, flow.path
    count = (_SAMPLES_IN_TIME if flow.h.varies_in_time else _SAMPLES) / _DEGREE
    shares = np.abs(np.diff(path.edges)) / (abs(path.duration) or 1)
    pieces = np.clip(np.ceil(count * shares), 2, count).astype(int)
    dense = mesh.split(pieces).with_degree(np.repeat(np.maximum(mesh.degree, _DEGREE), pieces))
    element = np.repeat(np.arange(len(mesh)), pieces)[dense.element_of_point]
    return dense, element, (dense.tau - mesh.left[element]) / mesh.width[element]


def on_polynomials(flow: Flow, element: Indices, local: Floats) -> tuple[Floats, Floats]:
    """y and [T L, T f, g] at these places, with the controls read off their polynomials."""
    path, nx = flow.path, flow.h.nx
    y, u = path.y(element, local), path.w(element, local)[:, : flow.h.nu]
    places = path.mesh.segment[element], path.mesh.fraction(element, local)
    return y, evaluate(flow.h.action().value, flow.arguments(np.hstack([y[:, :nx], u]), *places))
