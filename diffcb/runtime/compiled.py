"""Compiles a function of blocks once for each shape, and keeps the machine code for as long as its source stands.

JAX's own cache is keyed by the traced program, and tracing takes longer than valuing a book. Ours is keyed by a
fingerprint of the code that tracing would run. Only where that cannot be complete is the traced program the key.
"""

import collections
import functools
import hashlib
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from diffcb.deal.blocks import Block
from diffcb.runtime import cache, compiler
from diffcb.runtime.fingerprint import Fingerprint
from diffcb.runtime.packing import Packed

_programs: dict[Hashable, "Program"] = {}
_tracing = threading.RLock()  # One trace at a time is no slower, and lets the first start to compile sooner.
_caches: set[Callable[[], None]] = set()  # Each clears some results that were kept by code in a fingerprint.
_events: collections.Counter[tuple[int, str]] = collections.Counter()  # JAX's, by thread
jax.monitoring.register_event_listener(lambda event, **_: _events.update([(threading.get_ident(), event)]))


class _Variant(NamedTuple):
    """What tells one program's executables apart."""

    devices: tuple[Any, ...]
    layout: tuple
    bonds: int
    is_double: bool
    is_quick: bool

    @classmethod
    def of(cls, packed: Packed, devices: tuple[Any, ...], is_quick: bool) -> "_Variant":
        return cls(devices, packed.layout, packed.bonds, jax.config.jax_enable_x64, is_quick)  # type: ignore[attr-defined]

    def options(self, packed: Packed) -> dict[str, Any]:
        return compiler.options_for(packed, self.devices[0], is_quick=self.is_quick)

    def name(self, source: str, packed: Packed) -> str:
        """On disk, where `source` stands for the code."""
        where = [(device.device_kind, device.client.platform_version, device.id) for device in self.devices]
        text = repr((source, where, self[1:], self.options(packed), compiler.surroundings()))
        return hashlib.sha256(text.encode()).hexdigest()


class Program:
    """A function, with its static setting and the structure of its arguments, and its machine code for each size."""

    def __init__(self, function: Callable, structure: Any, setting: Hashable) -> None:
        self.function, self.setting = function, setting
        self._roots = (compiler.lowered, Packed, function, structure, setting)
        self._executables: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = collections.defaultdict(threading.Lock)
        self.code = Fingerprint(*self._roots)
        self.last_used = 0.0

    def __call__(self, packed: Packed, devices: tuple[Any, ...], *, is_quick: bool = False) -> Packed:
        """Its results, in NumPy's arrays. With `is_quick`, compiling matters more than running."""
        return jax.tree.map(np.asarray, self.executable(packed, devices, is_quick=is_quick)(packed.buffers))

    def executable(self, packed: Packed, devices: tuple[Any, ...], *, is_quick: bool = False) -> Any:
        key, executables = _Variant.of(packed, devices, is_quick), self._executables
        with self._locks[key]:
            if key not in executables:
                executables[key] = self._built(packed, key)
            return executables[key]

    def is_compiled(self, packed: Packed, devices: tuple[Any, ...]) -> bool:
        """Whether optimised code for this block is at hand, in memory or on disk."""
        key = _Variant.of(packed, devices, False)
        return key in self._executables or cache.holds(key.name(self.code.digest, packed))

    def refresh(self) -> None:
        """Forget the machine code if its source has changed, and all that JAX and that source remember."""
        if not self.code.is_current():
            with _tracing:
                before, self.code = self.code, Fingerprint(*self._roots)
                if not self.code.matches(before):
                    self._executables = {}
                    _clear_traces()

    def _built(self, packed: Packed, variant: _Variant) -> Any:
        devices = variant.devices
        if self.code.is_complete and (found := cache.load(variant.name(self.code.digest, packed), devices)):
            return found
        with _tracing, compiler.in_haste():
            _prepare_to_trace(self)
            code, lowered = self.code, compiler.lowered(self.function, self.setting, packed, devices)
            # What tracing itself changes, such as a plugin's count of calls, is no cause to trace again.
            for program in list(_programs.values()) if not code.is_current() else ():
                program.code = Fingerprint(*program._roots)
            is_covered = code.is_complete and self.code.matches(code)
        name = variant.name(code.digest if is_covered else f"{lowered.as_text()}{lowered.out_tree}", packed)
        if not is_covered and (found := cache.load(name, devices)):
            return found
        hit = (threading.get_ident(), "/jax/compilation_cache/cache_hits")
        hits, executable = _events[hit], compiler.compiled(lowered, variant.options(packed))
        if _events[hit] == hits:  # A program that came from JAX's own cache would be saved without its machine code.
            cache.store(name, executable)
        return executable


def program_for(function: Callable, structure: Any, setting: Hashable) -> Program:
    """The program of the code as it stands now."""
    key = (function, structure, setting)
    program = _programs.get(key) or _programs.setdefault(key, Program(*key))
    program.refresh()
    program.last_used = time.monotonic()
    return program


def call(function: Callable, devices: tuple[Any, ...], block: Block, setting: Hashable, is_quick: bool = False) -> Any:
    """`function(block, setting)` as NumPy arrays, with an equal share of the bonds on each device."""
    packed = Packed.of((block,), np)
    return program_for(function, packed.structure, setting)(packed, devices, is_quick=is_quick).tree()


def jit(function: Callable, static_argnums: int | tuple[int, ...] = ()) -> Callable:
    """Like `jax.jit`, but it traces again after any change to the code that it reaches."""
    jitted = jax.jit(function, static_argnums=static_argnums)

    @functools.wraps(function)
    def checked(*arguments: Any) -> Any:
        known = len(_programs)
        program = program_for(function, jax.tree.structure(arguments), None)
        if len(_programs) > known:
            _prepare_to_trace(program)
        return jitted(*arguments)

    return checked


def plugins_used(since: float) -> set[str]:
    """The modules, other than ours and libraries', whose code has valued anything since a `time.monotonic()`."""
    return {name for program in list(_programs.values()) if program.last_used >= since for name in program.code.plugins}


def clear_cache() -> None:
    """Forget every compiled program, in this process and on disk, and clear JAX's caches too.

    A change of code never calls for it. A change to a file that a plugin reads does, in a process that has used it.
    """
    with _tracing:
        _programs.clear()
        _clear_traces()
        cache.clear()


def _prepare_to_trace(program: Program) -> None:
    """A trace reuses those of the functions inside it, so make sure that none is of older code."""
    with _tracing:
        for each in list(_programs.values()):
            each.refresh()
        for clear in set(program.code.caches) - _caches:  # Nothing watched over what these hold.
            clear()
            _caches.add(clear)


def _clear_traces() -> None:
    jax.clear_caches()
    for clear in _caches:
        clear()
