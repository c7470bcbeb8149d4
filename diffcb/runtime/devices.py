"""Runs a function of blocks over a book, on every core or device."""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from diffcb.contract.dates import rows_of
from diffcb.deal.blocks import Batch
from diffcb.runtime import sizes
from diffcb.runtime.compiled import program_for
from diffcb.runtime.packing import Packed
from diffcb.runtime.turns import result_of
from diffcb.schema.errors import InputError

Task = tuple[Batch, Hashable, Any]
"""A batch, the static setting to run it with, and further arrays with a leading axis of its bonds, or None."""

_BLOCKS_AHEAD = 32  # for each core
_BLOCKS_A_PLAN = 16  # Planned one by one, half of their time would go on calling NumPy.


class Hardware(NamedTuple):
    """None is JAX's own choice."""

    device: str | None = None
    precision: str | None = None
    is_one_off: bool = False  # whether the process values one small book, once, so that compiling is most of its time

    @property
    def is_double(self) -> bool:
        return jax.config.jax_enable_x64 if self.precision is None else self.precision == "float64"  # type: ignore[attr-defined]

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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(platform: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores() if platform == "cpu" else sizes.BLOCKS_IN_FLIGHT, thread_name_prefix="diffcb")


def run_blocks(function: Callable, tasks: Iterable[Task]) -> Iterator[tuple[Int[np.ndarray, " bonds"], Any]]:
    """Yield the rows of each batch with `function(block, setting)`, or `function(block, setting, arrays)`, for them.

    `function` must be defined at the top of a module, and return arrays with a leading axis of bonds. If it raises,
    that block's rows are yielded apart with the exception, so that one broken plugin costs only its own rows.
    """
    done = collections.defaultdict(list)
    with contextlib.closing(_outcomes(function, tasks)) as outcomes:
        for task, rows, outcome in outcomes:
            if isinstance(outcome, Exception):
                yield rows, outcome
            else:
                done[task].append((rows, outcome))
    for blocks in done.values():  # Unpacked together, since a block has dozens of arrays.
        rows, packed = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        yield rows, rows_of(packed, slice(len(rows))).tree()


def _outcomes(function: Callable, tasks: Iterable[Task]) -> Generator[tuple[int, np.ndarray, Packed | Exception]]:
    """For each block in turn, a number for its task, its rows, and its padded results."""
    hardware = _hardware.get() or Hardware()
    devices, is_double = hardware.devices(), hardware.is_double

    def on_hardware(work: Callable[[], Any]) -> Any:
        with jax.enable_x64(is_double), jax.default_device(devices[0]):
            return work()

    def finished() -> tuple[int, np.ndarray, Any]:
        task, rows, outcome = pending.popleft()
        return task, rows, result_of(outcome)

    pending: collections.deque[tuple[int, np.ndarray, Future]] = collections.deque()
    try:
        # Blocks are planned here, so that the pool's threads hardly need the interpreter's lock. Tasks take turns, so
        # that they compile side by side, and the largest is first since it takes longest to compile.
        tasks = sorted(tasks, key=lambda task: -len(task[0].rows))
        turns = itertools.zip_longest(
            *(_planned(function, task, devices, on_hardware, hardware.is_one_off) for task in tasks)
        )
        for task, (rows, work) in (each for turn in turns for each in enumerate(turn) if each[1]):
            pending.append((task, rows, _pool(devices[0].platform).submit(_attempt, on_hardware, work)))
            if len(pending) > _BLOCKS_AHEAD * cores():
                yield finished()
        while pending:
            yield finished()
    finally:
        for *_, outcome in pending:
            outcome.cancel()


def _attempt(work: Callable, *arguments: Any) -> Any:
    """Its result, or what it raised."""
    try:
        return work(*arguments)
    except Exception as error:
        if os.environ.get("DIFFCB_DEBUG"):
            raise
        return error


def _planned(
    function: Callable, task: Task, devices: tuple[Any, ...], on_hardware: Callable, is_one_off: bool
) -> Iterator[tuple[np.ndarray, Callable[[], Any]]]:
    """Each block's rows, and the work that gives its result, or what planning it raised. The last bond pads it."""
    batch, setting, arrays = task
    bonds, size = len(batch.rows), batch.engine.block_size(batch.shape) * len(devices)
    small = sizes.quick_size(size, bonds, devices, is_one_off)
    program = functools.cache(lambda structure: program_for(function, structure, setting))

    def packed(first: int, count: int) -> Packed:
        places = np.minimum(np.arange(first, first + count), bonds - 1)
        return Packed.of((batch.block(places), *(() if arrays is None else (rows_of(arrays, places),))), np)

    def works(starts: range) -> list[Callable[[], Any]]:
        plan = packed(starts[0], len(starts) * size)
        run = functools.partial(program(plan.structure), devices=devices, is_quick=bool(small))
        return [functools.partial(run, rows_of(plan, slice(at, at + size))) for at in range(0, plan.bonds, size)]

    def fitted_to_memory() -> int:
        sample = packed(0, size)
        return sizes.block_size(size, bonds, program(sample.structure).executable(sample, devices), devices)

    def is_compiled() -> bool:
        sample = packed(0, size)
        return program(sample.structure).is_compiled(sample, devices)

    if small and _attempt(on_hardware, is_compiled) is True:
        small = None
    if small:
        size = small
    elif devices[0].platform != "cpu" and bonds > size:
        fitted = _attempt(on_hardware, fitted_to_memory)
        size = size if isinstance(fitted, Exception) else fitted
    for first in range(0, bonds, _BLOCKS_A_PLAN * size):
        starts = range(first, bonds, size)[:_BLOCKS_A_PLAN]
        found = _attempt(works, starts)
        for index, start in enumerate(starts):
            work = (lambda error=found: error) if isinstance(found, Exception) else found[index]
            yield batch.rows[start : start + size], work


def described(error: Exception) -> str:
    """A row's message for an exception that `run_blocks` yielded."""
    return f"the model failed: {type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
