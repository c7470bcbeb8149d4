"""From a function of blocks to machine code: tracing, lowering, and XLA's options."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import os
import platform
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from diffcb.numerics.platforms import PLATFORM
from diffcb.runtime.packing import Packed

_FRAMES = "jax_traceback_in_locations_limit"
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_threefry_partitionable",
)
_REFINEMENTS = "tree_reduction_rewriter,while-loop-invariant-code-motion,post_scatter_expansion_simplification"
_UNROLLED = range(32, 80)  # At higher levels, LLVM unrolls a loop over so many bonds instead of vectorising it.


def on_buffers(function: Callable, setting: Hashable, packed: Packed) -> Callable:
    """`function(block, setting, *arrays)`, from buffers that are laid out like these to packed arrays."""

    def flat(buffers: dict[str, Any]) -> Any:
        block, *arrays = dataclasses.replace(packed, buffers=buffers).tree()
        return Packed.of(function(block, setting, *arrays), jnp)

    return flat


def lowered(function: Callable, setting: Hashable, packed: Packed, devices: tuple[Any, ...]) -> jax.stages.Lowered:
    """With an equal share of the bonds on each device."""
    flat = on_buffers(function, setting, packed)
    mesh, by_bond = Mesh(devices, ("bonds",)), PartitionSpec("bonds")
    if len(devices) > 1:
        flat = jax.shard_map(flat, mesh=mesh, in_specs=by_bond, out_specs=by_bond, check_vma=False)
    on_one = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    sharding = NamedSharding(mesh, by_bond) if len(devices) > 1 else on_one(devices[0])
    context = contextvars.copy_context()
    context.run(PLATFORM.set, devices[0].platform)
    return context.run(jax.jit(flat, in_shardings=sharding, out_shardings=sharding).lower, packed.buffers)


@contextlib.contextmanager
def in_haste() -> Iterator[None]:
    """Garbage collection would take a quarter of tracing, and each operation's Python stack a third of compiling."""
    was_enabled, frames = gc.isenabled(), getattr(jax.config, _FRAMES, None)
    with contextlib.ExitStack() as restore:
        gc.disable()
        if was_enabled:
            restore.callback(gc.enable)
        if frames is not None:
            jax.config.update(_FRAMES, 0)
            restore.callback(jax.config.update, _FRAMES, frames)
        yield


def options_for(packed: Packed, device: Any, *, is_quick: bool) -> dict[str, Any]:
    """They change only speed. A quick program compiles in a third of the time, and runs ten times slower."""
    if device.platform != "cpu":
        return {}
    # That pass would drop each `optimization_barrier` before the loops that it separates are fused.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"}
    if packed.bonds > 1:  # Blocks fill the cores, so no loop need be shared out.
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = packed.tree()[0].engine.needs_fusion_emitters
        options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"  # It fails on a loop with a barrier in it.
    if is_quick:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
        options["xla_disable_hlo_passes"] += f",{_REFINEMENTS}"
    elif packed.bonds in _UNROLLED:
        options["xla_backend_optimization_level"] = 1
    return options


def compiled(program: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """XLA promises none of its options, so any that this version refuses is left out."""
    try:
        return program.compile(options)
    except Exception:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return program.compile(known if known != options else {})


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(jnp.negative).lower(1.0).compile({name: value})
    except Exception:
        return False
    return True


def surroundings() -> tuple:
    """What machine code depends on besides its source, its arguments and its options."""
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    settings = [getattr(jax.config, name, None) for name in _SETTINGS]
    return jax.__version__, jax.lib.__version__, platform.python_version(), _processor(), variables, settings


@functools.cache
def _processor() -> str:
    features = platform.node()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return f"{platform.machine()} {features}"
