"""A CPU is quickest in a loop over data in its cache. An accelerator pays for each turn of a loop, not its width."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from jax import lax

from diffcb.schema.errors import InputError

PLATFORM: ContextVar[str | None] = ContextVar("platform", default=None)
"""The one that a trace will be lowered for, if that is known. Then the other's way need not be traced."""


def by_platform(sequential: Callable, parallel: Callable, *arguments: Any) -> Any:
    """One of two ways to the same result, chosen by the platform being lowered for, or by `DIFFCB_KERNELS`."""
    chosen = os.environ.get("DIFFCB_KERNELS")
    if chosen and chosen not in ("sequential", "parallel"):
        raise InputError("DIFFCB_KERNELS", f"expected sequential or parallel, got '{chosen}'")
    if chosen or PLATFORM.get():
        is_sequential = chosen == "sequential" if chosen else PLATFORM.get() == "cpu"
        return (sequential if is_sequential else parallel)(*arguments)
    return lax.platform_dependent(*arguments, cpu=sequential, default=parallel)
