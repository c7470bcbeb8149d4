"""Streams rows through a job, a chunk at a time, so that a book of any length runs in flat memory."""

import collections
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import polars as pl

from diffcb.io.read.rows import Row
from diffcb.jobs.chunk import Job, run_chunk
from diffcb.runtime import cluster
from diffcb.runtime.devices import Hardware
from diffcb.runtime.turns import in_turn

CHUNK_ROWS = 4096
_GPU_CHUNKS = 16


def run(
    rows: Iterable[Row],
    job: Job,
    *,
    chunk_rows: int | None = CHUNK_ROWS,
    device: str | None = None,
    precision: str | None = None,
    scheduler: Any = None,
) -> Iterator[pl.DataFrame]:
    """Yield the output table in pieces, in input order. With `chunk_rows` None, the job sees all the deals at once.

    `scheduler` is the address of a Dask scheduler, "local", or a Dask client.
    """
    hardware = Hardware(device, precision)
    if scheduler is None and hardware.devices()[0].platform != "cpu" and chunk_rows:
        chunk_rows *= _GPU_CHUNKS * len(hardware.devices())
    remaining = iter(rows)
    chunks = iter(lambda: list(itertools.islice(remaining, chunk_rows)), [])
    pending: collections.deque[Callable[[], pl.DataFrame]] = collections.deque()
    with _threads() if scheduler is None else cluster.workers(scheduler) as (submit, in_flight):
        for chunk in chunks:
            pending.append(submit(functools.partial(run_chunk, chunk, job, hardware)))
            if len(pending) > in_flight:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()


@contextlib.contextmanager
def _threads() -> Iterator[tuple[cluster.Submit, int]]:
    # With two chunks in flight, one is read and checked while the other is valued.
    pool, turn = ThreadPoolExecutor(2), threading.Lock()
    try:
        yield (lambda work: functools.partial(_result_of, pool.submit(in_turn, turn, work))), 2
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _result_of(future: Future) -> pl.DataFrame:
    while not wait([future], 0.2).done:  # Polars' signal handler makes a wait with no timeout deaf to Ctrl-C.
        pass
    return future.result()
