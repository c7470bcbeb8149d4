"""Compiles a function of blocks once for each shape."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from diffcb.risk.blocks import Block


@functools.cache
def _jitted(function: Callable) -> Callable:
    return jax.jit(function, static_argnums=1, compiler_options={"xla_cpu_prefer_vector_width": 512})


def call(function: Callable, block: Block, setting: Hashable, *arrays: Any) -> Any:
    return _jitted(function)(block, setting, *arrays)
