"""Runs a function of blocks over a book, on every core or device."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from diffcb.book.compiled import call
from diffcb.errors import InputError
from diffcb.risk.blocks import Batch

Task = tuple[Batch, Hashable, Any]
"""A batch, the static setting to run it with, and further arrays with a leading axis of its bonds, or None."""


class Hardware(NamedTuple):
    """None is JAX's own choice."""

    device: str | None = None
    precision: str | None = None

    def devices(self) -> tuple[Any, ...]:
        if self.precision not in (None, "float32", "float64"):
            raise InputError("precision", f"expected float64 or float32, got '{self.precision}'")
        try:
            return tuple(jax.local_devices(backend=self.device and self.device.lower()))
        except (RuntimeError, AssertionError):
            advice = "for an NVIDIA card, install diffcb's cuda extra"
            raise InputError(
                "device", f"no '{self.device}' backend is here, only {jax.default_backend()}; {advice}"
            ) from None

    @contextlib.contextmanager
    def chosen(self) -> Iterator[None]:
        """Blocks that this thread runs meanwhile go to this hardware."""
        token = _hardware.set(self)
        try:
            yield
        finally:
            _hardware.reset(token)


_hardware: contextvars.ContextVar[Hardware | None] = contextvars.ContextVar("hardware", default=None)


def block_size(cpu_block: int, bonds: int, platform: str, devices: int) -> int:
    """A CPU core wants a block that fits its cache. A GPU wants tens of thousands of light bonds in flight."""
    if platform == "cpu" or cpu_block == 1:
        return cpu_block * devices
    size = cpu_block
    while size < 2 * cpu_block**2 and size * devices < bonds:
        size *= 4
    return size * devices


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

    hardware = _hardware.get() or Hardware()
    devices = hardware.devices()
    is_double = jax.config.jax_enable_x64 if hardware.precision is None else hardware.precision == "float64"  # type: ignore[attr-defined]

    def run(
        batch: Batch, setting: Hashable, arrays: Any, rows: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        extra = () if arrays is None else (jax.tree.map(lambda array: array[places], arrays),)
        try:
            with jax.enable_x64(is_double), jax.default_device(devices[0]):
                result = call(function, devices, batch.block(places), setting, *extra)
            return rows, jax.tree.map(lambda array: np.asarray(array)[: len(rows)], result)
        except Exception as error:
            if os.environ.get("DIFFCB_DEBUG"):
                raise
            return rows, error

    futures = [
        _pool().submit(run, batch, setting, arrays, rows, places)
        for batch, setting, arrays in tasks
        for rows, places in batch.parts(
            block_size(batch.engine.block_size(batch.shape), len(batch.rows), devices[0].platform, len(devices))
        )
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
