"""Compiles a function of blocks once for each shape, and keeps the machine code on disk for the next run.

JAX's own cache is keyed by the traced program, and tracing takes longer than valuing a book. This one is keyed by the
package's source, so it serves built-in models. A plugin's code can change unseen, so it is traced every time.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
import threading
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from diffcb.deal.blocks import Block
from diffcb.engines.base import Engine
from diffcb.runtime.packing import Packed

_MOST_BYTES = 2**30
_STARTED = time.time()
_executables: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = collections.defaultdict(threading.Lock)
_events: collections.Counter[tuple[int, str]] = collections.Counter()  # JAX's, by thread
jax.monitoring.register_event_listener(lambda event, **_: _events.update([(threading.get_ident(), event)]))


def call(function: Callable, devices: tuple[Any, ...], block: Block, setting: Hashable, *arrays: Any) -> Any:
    """`function(block, setting, *arrays)` as NumPy arrays, with an equal share of the bonds on each device."""
    return call_packed(function, devices, Packed.of((block, *arrays), np), setting)


def call_packed(function: Callable, devices: tuple[Any, ...], packed: Packed, setting: Hashable) -> Any:
    """Like `call`, for a block and arrays that are packed already."""
    is_double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    key = (function, devices, packed.structure, setting, packed.layout, packed.bonds, is_double)
    with _locks[key]:
        if key not in _executables:
            _executables[key] = _executable(key, packed)
    return jax.tree.map(np.asarray, _executables[key](packed.buffers)).tree()


def _executable(key: tuple, packed: Packed) -> Any:
    block = packed.tree()[0]
    path = _path(key) if _is_built_in(key[0], block) else None
    if loaded := _loaded(path, key):
        return loaded
    hit = (threading.get_ident(), "/jax/compilation_cache/cache_hits")
    hits, executable = _events[hit], _compiled(key, packed, block.engine)
    # A program that came from JAX's own cache would be saved without its machine code.
    if path is not None and _events[hit] == hits:
        _store(path, executable)
    return executable


def _compiled(key: tuple, packed: Packed, engine: Engine) -> Any:
    function, devices, _, setting, *_ = key

    def flat(buffers: dict[str, Any]) -> Any:
        block, *arrays = dataclasses.replace(packed, buffers=buffers).tree()
        return Packed.of(function(block, setting, *arrays), jnp)

    mesh, by_bond = Mesh(devices, ("bonds",)), PartitionSpec("bonds")
    if len(devices) > 1:
        flat = jax.shard_map(flat, mesh=mesh, in_specs=by_bond, out_specs=by_bond, check_vma=False)
    on_one = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    sharding = NamedSharding(mesh, by_bond) if len(devices) > 1 else on_one(devices[0])
    options: dict[str, Any] = {}
    if devices[0].platform == "cpu":
        # That pass would drop each `optimization_barrier` before the loops that it separates are fused.
        options |= {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"}
        if packed.bonds > 1:  # Blocks fill the cores, so no loop need be shared out.
            options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = engine.needs_fusion_emitters
    return jax.jit(flat, in_shardings=sharding, out_shardings=sharding).lower(packed.buffers).compile(options)


@functools.cache
def folder() -> Path | None:
    """The user's private cache, or `DIFFCB_CACHE`, which turns it off if it is empty."""
    chosen = os.environ.get("DIFFCB_CACHE", platformdirs.user_cache_dir("diffcb"))
    try:
        Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
        status = Path(chosen).stat()
    except OSError:
        return None
    # What it holds is run as code, so nobody else may be able to write there.
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return Path(chosen) if chosen and is_private else None


def _is_built_in(function: Callable, block: Block) -> bool:
    models = [type(held.model) for held in block.problem.models.values()]
    return all(thing.__module__.startswith("diffcb.") for thing in (function, type(block.engine), *models))


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@functools.cache
def _fingerprint() -> bytes:
    """Everything but the arguments that the machine code depends on."""
    import equinox

    processor = platform.node()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), processor)
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
    versions = (jax.__version__, jax.lib.__version__, equinox.__version__, platform.python_version())
    digest = hashlib.sha256(repr((versions, platform.machine(), processor, settings)).encode())
    for source in _sources():
        digest.update(source.read_bytes())
    return digest.digest()


def _path(key: tuple) -> Path | None:
    function, devices, structure, setting, *rest = key
    where = [(device.device_kind, device.id) for device in devices]
    text = repr((function.__module__, function.__qualname__, where, setting, rest, structure))
    cache = folder()
    # A setting that is known only by its address, such as an optimiser, means nothing to another process.
    if cache is None or " at 0x" in repr(setting):
        return None
    return cache / f"{hashlib.sha256(_fingerprint() + re.sub(' at 0x[0-9a-f]+', '', text).encode()).hexdigest()}.xla"


def _loaded(path: Path | None, key: tuple) -> Any:
    if path is None:
        return None
    try:
        code, takes, gives = pickle.loads(path.read_bytes())
        path.touch()
        return serialize_executable.deserialize_and_load(
            code, takes, gives, backend=key[1][0].client, execution_devices=key[1]
        )
    except Exception:  # Missing, cut short or foreign: compile it again.
        return None


def _store(path: Path, executable: Any) -> None:
    with contextlib.suppress(Exception):  # A cache that cannot be written costs only time.
        if all(source.stat().st_mtime < _STARTED for source in _sources()):
            content = pickle.dumps(serialize_executable.serialize(executable))
            _make_room(path.parent)
            with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".xla", delete=False) as file:
                file.write(content)
            Path(file.name).replace(path)


def _make_room(cache: Path) -> None:
    used = 0
    for entry in sorted(cache.glob("*.xla"), key=lambda entry: -entry.stat().st_mtime):
        used += entry.stat().st_size
        if used > _MOST_BYTES:
            entry.unlink()
