"""Spreads samples over processes or a cluster, so that a worker's death costs no other sample."""

import multiprocessing
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from .job import Sample, SampleResult, failure

Task = Callable[[list[Sample]], list[SampleResult]]
Results = Iterator[tuple[int, SampleResult]]

# Enough chunks to keep workers evenly busy and the progress bar moving, each worth its sending.
_CHUNKS, _MOST_IN_A_CHUNK = 100, 50
# ProcessPoolExecutor refuses more there.
_MOST_WORKERS_ON_WINDOWS = 61


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_processes(task: Task, samples: list[Sample], workers: int) -> Results:
    """A process that dies takes its pool with it, so the chunks under way are rerun one by one."""
    if sys.platform == "win32":
        workers = min(workers, _MOST_WORKERS_ON_WINDOWS)
    queue = deque(_chunks(len(samples)))
    while queue:
        suspects: list[int] = []
        with _pool(task, workers) as pool:
            running: dict[futures.Future[list[SampleResult]], range] = {}
            while running or (queue and not suspects):
                while queue and len(running) < workers and not suspects:
                    chunk = queue.popleft()
                    try:
                        running[pool.submit(task, [samples[k] for k in chunk])] = chunk
                    except BrokenProcessPool:
                        suspects += chunk
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    chunk = running.pop(future)
                    if future.exception() is None:
                        yield from zip(chunk, future.result(), strict=True)
                    else:
                        suspects += chunk
        yield from _alone(task, samples, deque(suspects))


def on_cluster(task: Task, samples: list[Sample], client: Any) -> Results:
    """Dask reruns the work of a worker that stops. A chunk that keeps failing is split up."""
    from distributed import as_completed

    chunks: dict[Any, range] = {}
    finished = as_completed(loop=client.loop)

    def submit(chunk: range) -> None:
        future = client.submit(task, [samples[k] for k in chunk], pure=False)
        chunks[future] = chunk
        finished.add(future)

    try:
        client.submit(
            task, [], pure=False
        ).result()  # a worker that cannot start is no sample's fault
        for chunk in _chunks(len(samples)):
            submit(chunk)
        for future in finished:
            chunk = chunks.pop(future)
            try:
                records = future.result()
            except (Exception, futures.CancelledError) as error:
                if len(chunk) > 1 and client.status == "running":
                    for k in chunk:
                        submit(range(k, k + 1))
                    continue
                records = [failure(error)] * len(chunk)
            yield from zip(chunk, records, strict=True)
    finally:
        if chunks and client.status == "running":
            client.cancel(list(chunks))


def _chunks(count: int) -> list[range]:
    size = min(_MOST_IN_A_CHUNK, -(-count // _CHUNKS))
    return [range(count)[start : start + size] for start in range(0, count, size)]


def _pool(task: Task, workers: int) -> futures.ProcessPoolExecutor:
    # Asking for the default context would fix it, and a later set_start_method would then raise.
    method = multiprocessing.get_start_method(allow_none=True)
    context = multiprocessing.get_context(method or multiprocessing.get_all_start_methods()[0])
    pool = futures.ProcessPoolExecutor(workers, context)
    if (error := pool.submit(task, []).exception()) is not None:
        pool.shutdown()
        raise RuntimeError(
            "The worker processes cannot start. A script must call sweep under `if __name__ == "
            '"__main__":`, and functions among the outputs must be importable. workers=1 needs '
            "neither."
        ) from error
    return pool


def _alone(task: Task, samples: list[Sample], queue: deque[int]) -> Results:
    while queue:
        with _pool(task, 1) as pool:
            error = None
            while queue and error is None:
                k = queue.popleft()
                future = pool.submit(task, [samples[k]])
                error = future.exception()
                yield k, future.result()[0] if error is None else failure(error)
