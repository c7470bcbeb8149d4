"""Streams rows through a job, a chunk at a time, so that a book of any length runs in flat memory."""

import collections
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import polars as pl

from diffcb.book import cluster
from diffcb.book.devices import Hardware
from diffcb.book.results import ROW
from diffcb.book.rows import Row
from diffcb.book.turns import in_turn
from diffcb.deal import Deal
from diffcb.errors import InputError

Job = Callable[[Sequence[Deal]], pl.DataFrame]
"""Values a list of deals, which may be empty. Its table is like that of `Results`, with one or more lines a deal."""

WHERE = "_where"
"""The column that gives each line's file and row. It is for messages, and is not written."""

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


def deal_of(row: Row) -> Deal:
    if isinstance(row.deal, InputError):
        raise row.deal
    return row.deal if isinstance(row.deal, Deal) else Deal.from_dict(row.deal)


def run_chunk(rows: Sequence[Row], job: Job, hardware: Hardware) -> pl.DataFrame:
    deals, places, errors = [], [], {}
    for place, row in enumerate(rows):
        try:
            deals.append(deal_of(row))
            places.append(place)
        except InputError as error:
            errors[place] = str(error)
        except Exception as error:  # A plugin's own checks may raise anything.
            errors[place] = f"{type(error).__name__}: {error}"
    with hardware.chosen():
        valued = job(deals)
    valued = valued.with_columns(pl.Series(ROW, places, pl.Int64).gather(valued[ROW]))
    refused = pl.DataFrame({ROW: list(errors), "error": list(errors.values())}, {ROW: pl.Int64, "error": pl.String})
    table = pl.concat([valued, refused], how="diagonal").sort(ROW, maintain_order=True)

    def given(name: str, values: list) -> pl.Series:
        return pl.Series(name, values, strict=False).gather(table[ROW])

    taken = {"id", "status", *table.columns}
    extras = dict.fromkeys(name for row in rows for name in row.extras)

    def free(name: str, is_own: bool = True) -> str:
        return free(f"input_{name}", False) if name in taken or (name in extras and not is_own) else name

    return table.select(
        given("id", [row.id for row in rows]),
        pl.when(pl.col("error").is_null()).then(pl.lit("ok")).otherwise(pl.lit("error")).alias("status"),
        pl.exclude(ROW),
        *(given(free(name), [row.extras.get(name) for row in rows]) for name in extras),
        given(WHERE, [row.where for row in rows]),
    )
