"""`sweep`: one solve for each sample, gathered into columns."""

import inspect
import pickle
import warnings
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._api import Problem, restored
from .._arrays import Floats
from .._driver.request import whole
from .._errors import ProblemError, SolveError, accuracy_warnings_muted
from .._numerics.interrupts import Interrupts
from .._problem.access import lowering_of, sense_of
from .._problem.expressions import brief
from .._problem.limits import MOST_WORKERS, check_size
from .._solution import Solution
from .job import Job, Readers, Sample, SampleResult, solve_chunk
from .progress import ProgressBar
from .runners import Results, on_cluster, on_processes, usable_cores
from .samples import samples

_SKIPPED = SampleResult("skipped", "the sweep was interrupted")
_OWN_COLUMNS = ("status", "objective", "message")


class Sweep(dict[str, np.ndarray]):
    """Columns with a row for each sample, as `pandas.DataFrame` takes them. Made by `sweep`.

    They are the inputs, "status", "objective", the outputs and "message". A vector has a column
    for each entry, as "x_0" and "x_1". The status is that of the solution, or "failed", or
    "skipped"; those two have NaN for results. The message names a check that fails, and
    `solution(k).certificate` has them all.
    """

    def __init__(self, columns: Mapping[str, np.ndarray], job: Job, rows: list[Sample]) -> None:
        super().__init__(columns)
        self._job, self._samples = job, rows

    @property
    def best(self) -> int:
        """The sample with the best objective. An "inaccurate" one counts only if all are.

        Raises `SolveError` if no sample was solved.
        """
        costs = sense_of(self._job.problem) * self["objective"]
        for statuses in (("optimal", "discrete"), ("inaccurate",)):
            if (solved := np.isin(self["status"], statuses)).any():
                return int(np.where(solved, costs, np.inf).argmin())
        raise SolveError(f"No sample was solved. The first says: {self['message'][0]}")

    def solution(self, sample: int) -> Solution:
        """The whole solution of one sample, solved again here.

        sample: its row, from 0.

        Raises `SolveError` if that solve fails.
        """
        return self._job.solve(self._samples[sample])


def sweep(
    problem: Problem,
    parameters: Any = None,
    *,
    guesses: Any = None,
    outputs: Mapping[str, Any] | None = None,
    workers: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve once for each sample. A failure is recorded, and the problem is left as it was.

    parameters: a dict or DataFrame from parameters' names to values, samples along the first axis.
        Each solve starts from `guess=`, or else from the solution at the problem's own values.
    guesses: likewise, what `set_initial` takes for states, controls, variables and free times.
        This is multistart, so each solve starts from its own guess alone.
    outputs: by name, expressions that are constant in time, or functions of a solution.
    workers: a number of processes, by default one for each core; or a Dask `Client`.
    progress: whether to show a bar. By default it shows in a terminal or a notebook.
    options: those of `Problem.solve`.

    Returns a dict of columns. Raises `ProblemError` if the `problem` or an argument is wrong.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"sweep needs a Problem first, not {brief(problem)}.")
    inspect.signature(problem.solve).bind(**options)
    if guesses is not None and options.get("guess") is not None:
        raise ProblemError("guess= would override the guesses. Give one or the other.")
    if not hasattr(workers, "submit"):
        workers = (
            min(usable_cores(), MOST_WORKERS) if workers is None else whole(workers, "workers")
        )
        check_size(workers, MOST_WORKERS, "workers")
    elif not hasattr(workers, "scheduler_info"):
        raise ProblemError(f"workers is a number or a Dask Client, not {brief(workers)}.")
    inputs = samples(problem, parameters, guesses)
    columns: dict[str, Floats] = {}
    for target, values in inputs:
        columns |= _split(target.name, values)
    expressions, readers = _sorted(outputs, problem, {*columns, *_OWN_COLUMNS})
    job = Job(problem, [target for target, _ in inputs], expressions, dict(options))
    _prepare(job, readers, warm=guesses is None and options.get("guess") is None)

    rows: list[Sample] = list(zip(*(values for _, values in inputs), strict=True))
    try:
        pickled = pickle.dumps(job)
    except pickle.PicklingError as error:
        if workers != 1:
            raise ProblemError(f"{error} Or sweep with workers=1.") from None
        pickled = b""
    else:
        # A copy, so that later changes to the problem do not reach `solution`.
        job = pickle.loads(pickled)
    results = _results(job, pickled, readers, rows, workers)
    found = _columns(_gathered(results, len(rows), progress), list(outputs or ()))
    return Sweep(columns | found, job, rows)


def _sorted(outputs: Any, problem: Problem, taken: set[str]) -> tuple[dict[str, Any], Readers]:
    """The expressions among the outputs, and the functions."""
    if not (outputs is None or isinstance(outputs, Mapping)):
        raise ProblemError(f"outputs must be a dict from names to outputs, not {brief(outputs)}.")
    expressions, readers = {}, {}
    for name, output in (outputs or {}).items():
        if not isinstance(name, str) or name in taken:
            raise ProblemError(f"Each output needs a string of its own as a name, not {name!r}.")
        if callable(output):
            readers[name] = output
        else:
            is_name = isinstance(output, str)
            expressions[name] = (
                output if is_name else lowering_of(problem)(output, f"The output {name!r}")
            )
    return expressions, readers


def _prepare(job: Job, readers: Readers, *, warm: bool) -> None:
    """Solves the problem as it stands, which shows a wrong option or output before the long run."""
    with restored(job.problem), accuracy_warnings_muted():
        try:
            nominal = job.problem.solve(**job.options)
        except SolveError:
            return
    job.outputs(nominal, readers)
    if warm:
        job.options["guess"] = nominal


def _results(
    job: Job, pickled: bytes, readers: Readers, rows: list[Sample], workers: Any
) -> Results:
    task = partial(solve_chunk, pickled, readers)
    if not isinstance(workers, int):
        return on_cluster(task, rows, workers)
    if workers == 1:
        return ((k, job.record(sample, readers)) for k, sample in enumerate(rows))
    for name, read in readers.items():
        try:
            pickle.dumps(read)
        except (pickle.PicklingError, AttributeError, TypeError):
            raise ProblemError(
                f"The output {name!r} cannot be sent to another process. Define it with def at "
                "the top of a module, or give an expression, or sweep with workers=1."
            ) from None
    return on_processes(task, rows, min(workers, len(rows)))


def _gathered(results: Results, count: int, shown: bool | None) -> list[SampleResult]:
    records, bar = [_SKIPPED] * count, ProgressBar(count, shown)
    try:
        with Interrupts().caught():
            for k, record in results:
                records[k] = record
                bar.count(failed=record.status == "failed")
    except KeyboardInterrupt:
        left = sum(record is _SKIPPED for record in records)
        warnings.warn(f"The sweep was interrupted, and {left} samples are skipped.", stacklevel=3)
    finally:
        bar.close()
    return records


def _columns(records: list[SampleResult], names: list[str]) -> dict[str, np.ndarray]:
    columns = {"objective": np.array([record.objective for record in records])}
    messages = [record.message for record in records]
    for name in names:
        found = {
            k: record.outputs[name]
            for k, record in enumerate(records)
            if record.outputs is not None
        }
        shape = (
            Counter(value.shape for value in found.values()).most_common(1)[0][0] if found else ()
        )
        values = np.full((len(records), *shape), np.nan)
        for k, value in found.items():
            if value.shape == shape:
                values[k] = value
            else:
                messages[k] += f"; the output {name!r} has shape {value.shape}, not {shape}"
        columns |= _split(name, values)
    statuses = np.array([record.status for record in records])
    return {"status": statuses, **columns, "message": np.array(messages, dtype=object)}


def _split(name: str, values: Floats) -> dict[str, Floats]:
    """A column for each entry, by columns of a matrix, as CasADi numbers them."""
    flat = values.reshape(len(values), -1, order="F")
    if flat.shape[1] == 1:
        return {name: flat[:, 0]}
    return {f"{name}_{k}": entry for k, entry in enumerate(flat.T)}
