"""Lets threads take turns at the host's work, each until it has to wait for a device.

Python runs one thread at a time anyway. Left to itself it switches at each NumPy call, so the thread that is about to
feed an idle device would wait for all the others.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_held: contextvars.ContextVar[Any] = contextvars.ContextVar("turn", default=None)


def in_turn(lock: threading.Lock, work: Callable[[], Any]) -> Any:
    with lock:
        token = _held.set(lock)
        try:
            return work()
        finally:
            _held.reset(token)


def result_of(future: Future) -> Any:
    """Wait for it, and give any turn that this thread holds to another meanwhile."""
    with contextlib.ExitStack() as stack:
        if (lock := _held.get()) and not future.done():
            lock.release()
            stack.callback(lock.acquire)
        return future.result()
