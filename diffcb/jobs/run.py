"""Streams rows through a job, a chunk at a time, so that a book of any length runs in flat memory."""

import collections
import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Literal

import polars as pl

from diffcb.deal import Deal
from diffcb.io.read.rows import Row
from diffcb.jobs.chunk import Job, run_chunk
from diffcb.jobs.results import ROW
from diffcb.runtime import cluster
from diffcb.runtime.devices import Hardware
from diffcb.runtime.turns import in_turn

ChunkRunner = Callable[[Any, Job, Hardware], pl.DataFrame]

_CHUNK_ROWS = {"cluster": 4096, "cpu": 8192, "accelerator": 65_536}  # A chunk costs something whatever its size.
_SMALL_BOOK = 512
_GLANCE_SECONDS = 0.1  # Polars' signal handler makes a wait with no timeout deaf to Ctrl-C.
_SINGLE = "valued in float32, which has about seven digits"


def run(
    rows: Iterable[Any],
    job: Job,
    *,
    chunk_rows: int | Literal["auto"] | None = "auto",
    row_cost: float = 1,
    device: str | None = None,
    precision: str | None = None,
    scheduler: Any = None,
    is_one_off: bool = False,
    step: ChunkRunner = run_chunk,
) -> Iterator[pl.DataFrame]:
    """Yield the output table in pieces, in input order. With `chunk_rows` None, the job sees all the deals at once.

    Left to itself, a chunk is smaller by `row_cost`, which is the work on one row, that of a price with Greeks being 1.
    `scheduler` is the address of a Dask scheduler, "local", or a Dask client. A job whose rows are not single deals
    brings a `step` of its own.
    `is_one_off` says that these deals are valued about once, and no others like them, so a small book compiles quickly.
    """
    hardware = Hardware(device, precision)
    size = math.ceil(_usual_chunk(hardware, scheduler) / row_cost) if chunk_rows == "auto" else chunk_rows
    remaining = iter(rows)
    if is_one_off:
        first = list(itertools.islice(remaining, _SMALL_BOOK + 1))
        hardware, remaining = hardware._replace(is_one_off=len(first) <= _SMALL_BOOK), itertools.chain(first, remaining)
    chunks = iter(lambda: list(itertools.islice(remaining, size)), [])
    pending: collections.deque[tuple[list[Row], Future]] = collections.deque()
    workers: _Threads | cluster.Cluster
    with contextlib.closing(_Threads()) if scheduler is None else cluster.connected(scheduler) as workers:
        while True:
            workers.attend()
            for chunk in itertools.islice(chunks, max(workers.capacity + 1 - len(pending), 0)):
                pending.append((chunk, workers.submit(functools.partial(_valued, step, chunk, job, hardware))))
            if not pending:
                return
            if wait([pending[0][1]], _GLANCE_SECONDS).done:
                yield _table(step, *pending.popleft(), job)


def _usual_chunk(hardware: Hardware, scheduler: Any) -> int:
    if scheduler is not None:
        return _CHUNK_ROWS["cluster"]
    devices = hardware.devices()
    return _CHUNK_ROWS["cpu"] if devices[0].platform == "cpu" else _CHUNK_ROWS["accelerator"] * len(devices)


def _valued(step: ChunkRunner, chunk: list[Row], job: Job, hardware: Hardware) -> pl.DataFrame:
    table = step(chunk, job, hardware)
    if hardware.is_double or "notes" not in table.columns:
        return table
    note = _SINGLE if hardware.precision else f"{_SINGLE}, since JAX_ENABLE_X64 is off; pass --precision float64"
    noted = pl.concat_str("notes", pl.lit(note), separator="; ", ignore_nulls=True)
    return table.with_columns(notes=pl.when(pl.col("error").is_null()).then(noted).otherwise("notes"))


def _table(step: ChunkRunner, chunk: list[Row], outcome: Future, job: Job) -> pl.DataFrame:
    """A chunk that a cluster lost costs only its own rows."""

    def unvalued(deals: Sequence[Deal]) -> pl.DataFrame:
        errors = pl.DataFrame({ROW: range(len(deals))}, {ROW: pl.Int64}).with_columns(error=pl.lit(str(failure)))
        return pl.concat([job([]), errors], how="diagonal")

    if isinstance(failure := outcome.exception(), cluster.Lost):
        return step(chunk, unvalued, Hardware())
    return outcome.result()


class _Threads:
    """Like a cluster, in this process. With two chunks in flight, one is read and checked while the other is valued."""

    capacity = 2

    def __init__(self) -> None:
        self._pool, self._turn = ThreadPoolExecutor(self.capacity), threading.Lock()

    def submit(self, work: Callable[[], pl.DataFrame]) -> Future:
        return self._pool.submit(in_turn, self._turn, work)

    def attend(self) -> None:
        pass

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
