"""The tables that `c/step.c`, `c/quadratic.c` and `c/outputs.c` run on."""

from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Indices, counted_up
from .._kernels import column, function_of
from .._numerics import quadratic
from .frame import Frame
from .fronts import LANES, padded
from .listing import Listing, struct
from .outputs import Outputs
from .stages import PhaseStages, Stages


def list_step(listing: Listing, frame: Frame) -> None:
    stages, meshes = Stages(frame), [part.mesh for part in frame.form.parts]
    columns = [element for phase in stages.phases for element in phase.columns]
    width, count, rows = padded(max(map(len, columns)) + 1), len(stages.sources), stages.equality
    listing.table("int", "element_columns", np.concatenate(columns))
    listing.table("int", "variable_at", stages.variable)
    listing.table("int", "variable_places", stages.places)
    listing.table("int", "variable_sources", stages.sources)
    listing.table("int", "is_equality", rows)
    listing.table("double", "constant_line", np.eye(width)[-1])
    _list_boundary(listing, stages, _list_envelope(listing, stages))
    groups = [_groups(phase) for phase in stages.phases]
    structs = [_stage(listing, k, phase, groups[k]) for k, phase in enumerate(stages.phases)]
    listing.table("Stage", "stages", structs)
    listing.constants |= {name: value for name, value in vars(quadratic).items() if name.isupper()}
    listing.constants |= {
        "FALLBACK_SHARE": stages.fallback_share,
        "WIDTH": width,
        "VARIABLES": count,
        "ROWS": len(rows),
        "PLACES": len(stages.places),
        "FIRST_END_MULTIPLIER": frame.form.statics.start + frame.origin.boundary.unknown_count,
    }
    degree = max(int(mesh.degree.max()) for mesh in meshes)
    block = degree * max(len(group) for of_phase in groups for group in of_phase)
    points = sum(m.point_count * _z_count(p) for m, p in zip(meshes, stages.phases, strict=True))
    listing.dimensions |= {
        "variable_room": padded(count),
        "row_room": padded(len(rows) + 1),
        "slope_room": padded(len(rows) * width + stages.boundary.jacobian.shape[1] + 1),
        "line_room": points * width,
        "rate_room": degree * max(phase.nx for phase in stages.phases) * width,
        "block_room": block * (padded(block) + width),
        "condensed_room": width * width,
        "derivative_room": degree * max(p.derivatives.function.nnz_out(0) for p in stages.phases),
    }


def _list_envelope(listing: Listing, stages: Stages) -> Indices:
    """Returns the offset of each row."""
    first = stages.envelope()
    index = np.arange(len(first))
    starts = first // LANES * LANES
    lengths = (index // LANES + 1) * LANES - starts
    offsets = np.cumsum(lengths) - lengths - starts
    rows = np.repeat(index, index - first)
    columns = first[rows] + counted_up(index - first)
    order = np.argsort(columns, kind="stable")
    listing.table("int", "envelope_rows", offsets)
    listing.table("int", "hessian_firsts", stages.envelope(of_cost=True))
    listing.table("int", "below", rows[order])
    listing.table("int", "below_starts", _starts(columns[order], len(first)))
    listing.dimensions |= {"envelope_room": int(lengths.sum()), "lower_room": padded(len(rows) + 1)}
    return offsets


def _list_boundary(listing: Listing, stages: Stages, offsets: Indices) -> None:
    ends, variables = stages.boundary, stages.boundary_columns
    rows, columns = variables[ends.hessian]
    listing.boundary_kernel("kernel_ends", ends.function)
    listing.table("int", "end_places", stages.boundary_inputs)
    listing.table("int", "end_starts", _starts(ends.jacobian[0], len(stages.multipliers)))
    listing.table("int", "end_columns", variables[ends.jacobian[1]])
    listing.table("int", "end_cells", np.where(columns <= rows, offsets[rows] + columns, -1))
    listing.constants |= {
        "END_INPUTS": len(stages.boundary_inputs),
        "END_ROWS": len(stages.multipliers),
        "END_COLUMNS": len(variables),
        "END_CURVATURES": len(rows),
    }


def _groups(phase: PhaseStages) -> list[Indices]:
    """The states whose rates depend on each other, each group after those that it depends on."""
    rows, columns = phase.derivatives.jacobian[:, (phase.derivatives.jacobian < phase.nx).all(0)]
    graph = sparse.coo_matrix((np.ones(len(rows)), (rows, columns)), (phase.nx, phase.nx))
    count, labels = connected_components(graph, connection="strong")
    needs = {k: set(labels[columns[labels[rows] == k]].tolist()) - {k} for k in range(count)}
    return [np.flatnonzero(labels == k) for k in TopologicalSorter(needs).static_order()]


def _stage(listing: Listing, k: int, phase: PhaseStages, groups: list[Indices]) -> str:
    (function, jacobian, hessian, _), nx, ng = phase.derivatives, phase.nx, len(phase.equality)
    states, nz = np.concatenate(groups), _z_count(phase)
    is_coupled = np.isin(np.arange(nx), jacobian[0, jacobian[0] == jacobian[1]])
    for group in groups:
        is_coupled[group] |= len(group) > 1
    tables = {
        "moving": phase.moving,
        "states": states,
        "group_starts": np.cumsum([0, *map(len, groups)]),
        "ranks": np.append(np.argsort(states), np.full(nz - nx, -1)),
        "is_coupled": is_coupled,
        "jacobian_starts": _starts(jacobian[0], nx + ng),
        "jacobian_columns": jacobian[1],
        "hessian_starts": _starts(hessian[0], nz),
        "hessian_columns": hessian[1],
    }
    return struct(
        listing.kernel(f"kernel_stage_{k}", function),
        *(nx, ng, nz, function.nnz_out(0), len(phase.moving)),
        *(listing.table("int", f"{name}_{k}", values) for name, values in tables.items()),
    )


def _z_count(phase: PhaseStages) -> int:
    return phase.nx + phase.nu + int(phase.constants.shape[1])


def _starts(sorted_rows: Indices, count: int) -> Indices:
    return np.searchsorted(sorted_rows, np.arange(count + 1))


def list_outputs(listing: Listing, frame: Frame, outputs: Outputs) -> None:
    model, parts = frame.origin.conditions.model, frame.form.parts
    firsts = np.cumsum([0, *(len(part.mesh) for part in parts)]).tolist()
    samples, names = [], [phase.name for phase in model.phases]
    for _, sample in outputs.samples.values():
        phase = model.phases[k := names.index(sample.phase)]
        place = phase.column_of(sample.variable)
        place += phase.nx * (place >= phase.nx)
        absolute = int(isinstance(sample.when, float))
        samples.append(struct(*firsts[k : k + 2], place, absolute, repr(sample.time(0.0, 1.0))))
    integrands = []
    for k, (phase, part) in enumerate(zip(model.phases, parts, strict=True)):
        costates, rest = ca.SX.sym("costate", phase.nx), ca.SX.sym("w", part.block.nw - phase.nu)
        inputs = column([phase.x, costates, phase.u, rest, phase.t, outputs.constant_symbols])
        rates = [
            model.clock.rewritten(integral.integrand) if integral.phase == phase.name else ca.SX(0)
            for _, integral in outputs.integrals.values()
        ]
        function = function_of(inputs, column([*rates, ca.SX(0)]))
        integrands.append(listing.kernel(f"kernel_integrands_{k}", function))
    listing.table("int", "leaf_constants", frame.constant_places[outputs.constants])
    listing.table("Sample", "samples", samples or [struct(0, 0, 0, 0, 0)])
    listing.table("Function", "integrands", integrands)
    listing.boundary_kernel("kernel_readings", outputs.function)
    listing.constants |= {
        "LEAF_CONSTANTS": len(outputs.constants),
        "SAMPLES": len(outputs.samples),
        "INTEGRALS": len(outputs.integrals),
    }
    listing.dimensions |= {
        "leaf_room": outputs.function.nnz_in(0) + 1,
        "output_count": outputs.function.nnz_out(0),
    }
