"""Runs a function of blocks over a book, on every core or device."""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from diffcb.contract.dates import rows_of
from diffcb.deal.blocks import Batch
from diffcb.runtime.compiled import call_packed
from diffcb.runtime.packing import Packed
from diffcb.runtime.turns import result_of
from diffcb.schema.errors import InputError

Task = tuple[Batch, Hashable, Any]
"""A batch, the static setting to run it with, and further arrays with a leading axis of its bonds, or None."""

_BLOCKS_AHEAD = 16  # for each core
_BLOCKS_A_PLAN = 8  # Planned one by one, half of their time would go on calling NumPy.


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

    def run(packed: Packed, setting: Hashable, bonds: int) -> Any:
        with jax.enable_x64(is_double), jax.default_device(devices[0]):
            return rows_of(call_packed(function, devices, packed, setting), slice(bonds))

    def finished() -> tuple[np.ndarray, Any]:
        rows, outcome = pending.popleft()
        return rows, result_of(outcome) if isinstance(outcome, Future) else outcome

    pending: collections.deque[tuple[np.ndarray, Future | Exception]] = collections.deque()
    try:
        # Blocks are planned here, so that the pool's threads hardly need the interpreter's lock. Tasks take turns, so
        # that they compile side by side.
        turns = itertools.zip_longest(*(_planned(task, devices) for task in tasks))
        for rows, packed, setting in filter(None, itertools.chain.from_iterable(turns)):
            is_broken = isinstance(packed, Exception)
            pending.append((rows, packed if is_broken else _pool().submit(_attempt, run, packed, setting, len(rows))))
            if len(pending) > _BLOCKS_AHEAD * cores():
                yield finished()
        while pending:
            yield finished()
    finally:
        for _, outcome in pending:
            if isinstance(outcome, Future):
                outcome.cancel()


def _attempt(work: Callable, *arguments: Any) -> Any:
    """Its result, or what it raised."""
    try:
        return work(*arguments)
    except Exception as error:
        if os.environ.get("DIFFCB_DEBUG"):
            raise
        return error


def _planned(task: Task, devices: tuple[Any, ...]) -> Iterator[tuple[np.ndarray, Any, Hashable]]:
    """Each block's rows, its packed arrays or what planning them raised, and the setting. The last bond pads it."""
    batch, setting, arrays = task
    bonds = len(batch.rows)
    size = block_size(batch.engine.block_size(batch.shape), bonds, devices[0].platform, len(devices))

    def packed(places: np.ndarray) -> Packed:
        return Packed.of((batch.block(places), *(() if arrays is None else (rows_of(arrays, places),))), np)

    for first in range(0, bonds, _BLOCKS_A_PLAN * size):
        starts = range(first, bonds, size)[:_BLOCKS_A_PLAN]
        plan = _attempt(packed, np.minimum(np.arange(first, starts[-1] + size), bonds - 1))
        for start in starts:
            own = plan if isinstance(plan, Exception) else rows_of(plan, slice(start - first, start - first + size))
            yield batch.rows[start : start + size], own, setting


def described(error: Exception) -> str:
    """A row's message for an exception that `run_blocks` yielded."""
    return f"the model failed: {type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
