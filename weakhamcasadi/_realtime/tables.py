"""One problem on one mesh as C: its kernels, and the tables that the code in `c/` runs on."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from .._elements.assembly import Entries
from .._numerics import tracking
from .._problem.clock import KNOT_SHARE, KNOT_SPACINGS
from .control import LAST_CONTROL_STEP, MOST_CONTROL_STEPS, REACH, algebraic_block
from .frame import Frame, control_columns, flattened
from .fronts import LANES, Plan, by_slopes, padded, places_in
from .limits import ControlLimits
from .listing import Listing, struct
from .parameters import Parameters
from .verdict import verdicts

# The constants that c/newton.c shares with its twin.
_TUNING = [name for name in vars(tracking) if name.isupper()]


class Tables:
    """Lists what the re-solve needs."""

    def __init__(self, listing: Listing, frame: Frame, parameters: Parameters) -> None:
        self._frame, self._assembly = frame, by_slopes(frame.form)
        self._listing, self._add, self.dimensions = listing, listing.table, listing.dimensions
        listing.kernel("kernel_known", parameters.function)
        runs = self._rows()
        self._plans(self._entries())
        self._terms()
        self._phases()
        self._elements()
        self._add("int", "pairs", frame.pairs.ravel())
        self._add("int", "free_times", frame.free_times)
        self._add("Knot", "knots", [struct(*knot) for knot in frame.knots or [(0, 0, 0, 0)]])
        known = frame.known.stop - frame.known.start
        listing.constants |= {name: getattr(tracking, name) for name in _TUNING} | {
            "LAST_CONTROL_STEP": LAST_CONTROL_STEP,
            "MOST_CONTROL_STEPS": MOST_CONTROL_STEPS,
            "REACH": REACH,
            "KNOT_SHARE": KNOT_SHARE,
            "KNOT_SPACINGS": KNOT_SPACINGS,
            "TIME_ORIGIN": f"({frame.origin.conditions.model.clock.origin!r})",
            "LANES": LANES,
            "SIZE": frame.size,
            "PADDED": padded(frame.size),
            "RUNS": runs,
            "POOL_SIZE": len(frame.start),
            "KNOWN": known,
            "GAPS": parameters.function.nnz_out(0) - known,
            "FIRST_BARRIER": frame.barriers[0],
            "PHASES": len(frame.form.parts),
            "ELEMENTS": sum(len(part.mesh) for part in frame.form.parts),
            "PAIRS": frame.pairs.shape[1],
            "KNOTS": len(frame.knots),
            "FREE_TIMES": len(frame.free_times),
        }
        self.dimensions |= {
            "size": frame.size,
            "room": frame.size + LANES,
            "pool_size": len(frame.start),
            "pair_count": frame.pairs.shape[1],
            "phase_count": len(frame.form.parts),
            "parameter_count": parameters.count,
        }

    def _rows(self) -> int:
        """Tables the rows in runs of up to LANES, and returns the number of those."""
        (rows, sources, weights), ends = flattened(self._assembly, len(self._frame.start))
        matrix = sparse.csr_matrix((weights, (rows, sources)), (self._frame.size, ends[-1]))
        firsts: list[int] = []
        pattern = None
        for row, (start, end) in enumerate(pairwise(matrix.indptr)):
            shifted = (matrix.indices[start:end] - row).tobytes(), matrix.data[start:end].tobytes()
            if shifted != pattern or row == firsts[-1] + LANES:
                firsts.append(row)
            pattern = shifted
        runs = matrix[firsts]
        self._add("int", "run_rows", firsts)
        self._add("int", "run_starts", runs.indptr)
        self._add("int", "run_sources", runs.indices)
        self._add("double", "run_weights", runs.data)
        self.dimensions["value_count"] = ends[-1] + LANES
        return len(firsts)

    def _entries(self) -> Entries:
        entries = self._assembly.jacobian_entries
        entries = entries.where(np.argsort(entries.rows, kind="stable"))
        starts = np.searchsorted(entries.rows, np.arange(self._frame.size + 1))
        self._add("int", "entry_starts", starts)
        self._add("int", "entry_columns", entries.columns)
        self._add("int", "entry_sources", entries.sources)
        self._add("double", "entry_weights", entries.weights)
        counts = [
            len(term.inputs) * len(term.kernel.jacobian.rows) for term in self._assembly.terms
        ]
        self.dimensions["nonzero_count"] = 1 + sum(counts)
        return entries

    def _plans(self, entries: Entries) -> None:
        plans = [Plan(self._frame.form, entries, quick=quick) for quick in (True, False)]
        self._add("Plan", "plans", [self._plan(k, plan) for k, plan in enumerate(plans)])
        self.dimensions |= {
            "front_storage": max(plan.storage for plan in plans),
            "order_count": max(sum(len(f.rows) for f in plan.fronts) for plan in plans),
            "column_size": max(max(f.stride, len(f.columns)) for p in plans for f in p.fronts),
        }

    def _plan(self, number: int, plan: Plan) -> str:
        parents = {child: k for k, front in enumerate(plan.fronts) for child in front.children}
        labels: list[int] = []
        structs, rows = [], 0

        def stored(values: np.ndarray) -> int:
            labels.extend(values.tolist())
            return len(labels) - len(values)

        for k, front in enumerate(plan.fronts):
            handed = [-1, 0, 0]
            if k in parents:
                parent = plan.fronts[parents[k]]
                handed = [
                    parents[k],
                    stored(places_in(parent.rows, front.rows[front.pivots :])),
                    stored(places_in(parent.columns, front.columns[front.pivots :])),
                ]
            shape = len(front.rows), len(front.columns), front.stride, front.pivots
            pivoting = front.candidates, int(front.guarded)
            places = front.offset, rows, stored(front.rows), stored(front.columns)
            structs.append(struct(*shape, *pivoting, *places, *handed))
            rows += len(front.rows)
        return struct(
            len(structs) if plan.complete else 0,
            plan.storage,
            self._add("Front", f"fronts_{number}", structs),
            self._add("int", f"labels_{number}", labels),
            self._add("int", f"cells_{number}", plan.cells),
        )

    def _terms(self) -> None:
        structs, parts = [], self._frame.form.parts
        quadratures = [*(part.mesh.weights for part in parts), np.ones(1)]
        terms = zip(self._assembly.terms, verdicts(self._frame), quadratures, strict=True)
        for k, ((kernel, inputs, _), verdict, weights) in enumerate(terms):
            functions = {
                f"kernel_value_{k}": kernel.value,
                f"kernel_jacobian_{k}": kernel.jacobian.function,
                f"kernel_verdict_{k}": verdict,
            }
            add = self._listing.kernel if k < len(parts) else self._listing.boundary_kernel
            for name, function in functions.items():
                add(name, function)
            counts = *inputs.shape, kernel.output_count, len(kernel.jacobian.rows)
            places = self._add("int", f"places_{k}", inputs.ravel())
            quadrature = self._add("double", f"quadrature_{k}", weights)
            structs.append(struct(*functions, *counts, places, quadrature))
        self._add("Term", "terms", structs)

    def _phases(self) -> None:
        structs, controls, widest = [], [], LANES
        limits = ControlLimits(self._frame.origin.conditions.model).functions
        for k, (part, flow) in enumerate(
            zip(self._frame.form.parts, self._frame.origin.flows, strict=True)
        ):
            h, ny, nw = flow.h, part.block.ny, part.block.nw
            block, frozen = algebraic_block(h, part.block)
            controls.append(h.phase.declared.u.numel())
            widest = max(widest, padded(nw))
            lists = (
                self._add("int", f"block_{k}", block.ravel()),
                self._add("int", f"frozen_{k}", frozen),
                self._add("int", f"control_places_{k}", control_columns(h.phase)),
                self._listing.kernel(f"kernel_limited_{k}", limits[k]),
            )
            structs.append(
                struct(ny, nw, h.nu, controls[-1], len(h.inequalities), len(block), *lists)
            )
        self._add("Phase", "phases", structs)
        self.dimensions |= {"control_count": max(controls), "matrix_size": widest * (widest + 1)}
        self.dimensions["column_size"] = max(self.dimensions["column_size"], widest)

    def _elements(self) -> None:
        frame, structs = self._frame, []
        meshes = [part.mesh for part in frame.form.parts]
        rules = {f"{m.scheme.value}_{len(g.rule.points)}": g.rule for m in meshes for g in m.groups}
        for name, rule in rules.items():
            self._add("double", name, [*rule.points, *rule.adjoint_lift, *rule.integration.flat])
        for k, (part, breaks) in enumerate(zip(frame.form.parts, frame.breaks, strict=True)):
            mesh, ny = part.mesh, part.block.ny
            fields = (
                mesh.degree,
                part.nodes.start + ny * mesh.left_node,
                part.points.start + (ny + part.block.nw) * mesh.first_point,
                breaks[mesh.segment],
                breaks[mesh.segment + 1],
                mesh.first_point,
                np.diff(mesh.segment, append=mesh.segment_count),
                mesh.left,
                mesh.width,
            )
            for values in zip(*(field.tolist() for field in fields), strict=True):
                structs.append(struct(k, *values, f"{mesh.scheme.value}_{values[0]}"))
        self._add("Element", "elements", structs)
