"""A CPU is quickest in a loop over data in its cache. An accelerator pays for each turn of a loop, not its width."""

import os
from collections.abc import Callable
from typing import Any

from jax import lax

from diffcb.schema.errors import InputError


def by_platform(sequential: Callable, parallel: Callable, *arguments: Any) -> Any:
    """One of two ways to the same result, chosen as the program is lowered unless `DIFFCB_KERNELS` names one."""
    chosen = os.environ.get("DIFFCB_KERNELS")
    if not chosen:
        return lax.platform_dependent(*arguments, cpu=sequential, default=parallel)
    if chosen not in ("sequential", "parallel"):
        raise InputError("DIFFCB_KERNELS", f"expected sequential or parallel, got '{chosen}'")
    return (parallel if chosen == "parallel" else sequential)(*arguments)
