"""From a source, through a job, to its table."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

from diffcb.io.read.frames import like_source
from diffcb.io.read.sources import ReadOptions, read
from diffcb.jobs.chunk import WHERE, Job
from diffcb.jobs.run import run
from diffcb.schema.errors import InputError

_READING = {field.name for field in dataclasses.fields(ReadOptions)}


def stream(source: Any, job: Job, *, prepare: Any = None, **options: Any) -> Iterator[pl.DataFrame]:
    """A job's table, in pieces. `prepare` may change each row. The options are those of `ReadOptions` and of `run`."""
    reading, running = split_options(options | {"together": prepare is None})
    rows = read(source, reading)
    return run(rows if prepare is None else map(prepare, rows), job, **running)


def split_options(options: dict[str, Any]) -> tuple[ReadOptions, dict[str, Any]]:
    """Those of reading, and the rest, which are those of `run`."""
    reading = ReadOptions(**{name: value for name, value in options.items() if name in _READING})
    return reading, {name: value for name, value in options.items() if name not in _READING}


def table_of(source: Any, job: Job, **options: Any) -> pl.DataFrame:
    return joined(stream(source, job, **options), source)


def joined(pieces: Iterable[pl.DataFrame], source: Any) -> pl.DataFrame:
    tables = list(pieces)
    if not tables:
        raise InputError("", "there are no deals to value")
    return like_source(pl.concat(tables, how="diagonal_relaxed").drop(WHERE), source)
