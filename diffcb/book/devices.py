"""Runs a function of blocks over a book, on every core or device."""

import functools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from diffcb.book.compiled import call
from diffcb.risk.blocks import Batch

Task = tuple[Batch, Hashable, Any]
"""A batch, the static setting to run it with, and further arrays with a leading axis of its bonds, or None."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="diffcb")


def run_blocks(function: Callable, tasks: Iterable[Task]) -> Iterator[tuple[Int[np.ndarray, " bonds"], Any]]:
    """Yield the rows of each block with `function(block, setting)`, or `function(block, setting, arrays)`, for them.

    `function` must be defined at the top of a module, and return arrays with a leading axis of bonds. If it raises,
    the exception is yielded in place of its result, so that one broken plugin costs only its own rows.
    """

    def run(
        batch: Batch, setting: Hashable, arrays: Any, rows: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        extra = () if arrays is None else (jax.tree.map(lambda array: array[places], arrays),)
        try:
            result = call(function, batch.block(places), setting, *extra)
            return rows, jax.tree.map(lambda array: np.asarray(array)[: len(rows)], result)
        except Exception as error:
            if os.environ.get("DIFFCB_DEBUG"):
                raise
            return rows, error

    futures = [
        _pool().submit(run, batch, setting, arrays, rows, places)
        for batch, setting, arrays in tasks
        for rows, places in batch.parts(batch.engine.block_size(batch.shape))
    ]
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def described(error: Exception) -> str:
    """A row's message for an exception that `run_blocks` yielded."""
    return f"the model failed: {type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
