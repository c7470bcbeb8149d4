"""A digest of the code that would run, taken from the live objects and never from files.

From its roots it follows whatever they can reach: a class's members, and a function's bytecode, defaults, closure and
globals. So an edit, an upgrade or a patch changes the digest, whether it is to diffcb, a plugin or a plugin's helper.
Only well-known libraries are taken on trust, by name and version.
"""

import collections
import functools
import hashlib
import os
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from diffcb.runtime.bytecode import dotted_names, summary
from diffcb.runtime.libraries import READS_OUTSIDE, home_of, is_library, is_ours, is_pure, library_name, reads_outside
from diffcb.runtime.watch import Watch, are_identical

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, range, type(...)})
_MOST_OBJECTS = 50_000
_ABSENT = ...


class Fingerprint:
    """`is_complete` is false if the result may depend on more than the digest covers, such as a file or the clock."""

    def __init__(self, *roots: Any) -> None:
        self.is_complete = True
        self.plugins: set[str] = set()  # the modules met that are neither ours nor a library's
        self.caches: list[Callable[[], None]] = []  # each clears the results that a function met has kept
        self._opaque: list[Any] = []
        self._watch = Watch()

        words, waiting = [], collections.deque((root, False) for root in roots)
        seen: dict[int, tuple[int, Any]] = {}  # Each object is held, so that its id stays its own.
        while waiting:
            thing, is_plugins = waiting.popleft()
            if is_plugins and reads_outside(thing):
                self.is_complete = False
            if type(thing) in _PLAIN:
                words.append(repr(thing))
            elif id(thing) in seen:
                words.append(f"#{seen[id(thing)][0]}")
            else:
                if not isinstance(thing, tuple):  # Equal tuples are one object in some processes and two in others.
                    seen[id(thing)] = len(seen), thing
                label, parts = self._opened(thing) if len(seen) < _MOST_OBJECTS else self._closed(thing)
                words.append(f"{label}/{len(parts)}")
                if isinstance(thing, type | types.FunctionType | types.ModuleType) and not is_library(home_of(thing)):
                    is_plugins = not is_ours(home_of(thing))
                waiting.extend((part, is_plugins) for part in parts)
        self.digest = hashlib.sha256("\n".join(words).encode(errors="backslashreplace")).hexdigest()

    def is_current(self) -> bool:
        """Whether everything that was read is still in place. It is far quicker than taking another."""
        return self._watch.is_current()

    def matches(self, other: "Fingerprint") -> bool:
        return self.digest == other.digest and are_identical(self._opaque, other._opaque)

    def _closed(self, thing: Any) -> tuple[str, list]:
        self.is_complete = False
        self._opaque.append(thing)
        return "opaque", []

    def _opened(self, thing: Any) -> tuple[str, list]:
        """A label, and the objects that it holds."""
        try:
            if isinstance(thing, types.FunctionType):
                return self._function(thing)
            if name := library_name(thing):
                return name, []
            if isinstance(thing, type | types.ModuleType):
                return self._namespace(thing)
            return "object", [type(thing), *self._contents(thing)]
        except Exception:  # Such as a lock, or an extension's object.
            return self._closed(thing)

    def _namespace(self, holder: Any) -> tuple[str, list]:
        """A class or a module, without the entries that Python keeps there for itself."""
        self._met(home_of(holder))
        self._watch.read(vars(holder).values)
        members = [
            (name, member)
            for name, member in sorted(vars(holder).items())
            if name != "_abc_impl" and (not name.startswith("__") or hasattr(type(member), "__get__"))
        ]
        return holder.__name__, [*getattr(holder, "__bases__", ()), *members]

    def _contents(self, thing: Any) -> list:
        if isinstance(thing, tuple):
            return list(thing)
        if isinstance(thing, jax.tree_util.PyTreeDef):
            return [thing.node_data(), *thing.children()]
        if isinstance(thing, np.ndarray | np.generic | jax.Array) and thing.dtype != object:
            return self._watch.read(lambda: [_array_digest(np.asarray(thing))])
        if type(thing) in (set, frozenset):
            return self._watch.read(lambda: sorted(thing, key=repr))
        if type(thing) in (list, dict, types.MappingProxyType):
            return self._watch.read(lambda: thing if isinstance(thing, list) else [*thing, *thing.values()])
        if isinstance(thing, property):
            return [thing.fget]
        if isinstance(thing, functools.cached_property):
            return [thing.func]
        if isinstance(thing, types.MethodType | classmethod | staticmethod):
            return [thing.__func__, getattr(thing, "__self__", None)]
        if clear := getattr(thing, "cache_clear", None) or getattr(thing, "clear_cache", None):  # functools, jax.jit
            self.caches.append(clear)
            return [thing.__wrapped__]
        # Anything else is what pickle would make of it.
        if isinstance(thing, list | dict | collections.deque):
            self._watch.read(lambda: thing.values() if isinstance(thing, dict) else thing)
        if slots := [name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ())]:
            self._watch.read(lambda: [getattr(thing, name, None) for name in slots])
        _, *state = reduced = thing.__reduce_ex__(4)
        if isinstance(reduced, str):
            raise TypeError("it is known only by its name")
        return [getattr(thing, "__dict__", None), *state[:2], *(tuple(items or ()) for items in state[2:4])]

    def _function(self, function: Any) -> tuple[str, list]:
        home = home_of(function)
        if is_library(home):  # One that a library makes, as `jax.vmap` does, closes over what it was given.
            return f"{library_name(function)} {function.__code__.co_qualname}", self._closure(function)
        self._met(home)
        code, scope = summary(function.__code__), function.__globals__
        _, *parts = self._watch.named(getattr, function, ("__code__", "__defaults__", "__kwdefaults__"))
        parts += self._closure(function)
        if is_ours(home):  # Any of its names may be a global, or a module's member. It is quicker not to ask which.
            names = [name for name in code.names if name in scope]
            for found in self._watch.named(dict.get, scope, names):
                parts += self._members(found, code.names) if isinstance(found, types.ModuleType) else [found]
        else:
            named = self._watch.read(lambda: [_resolved(scope, dotted) for dotted in dotted_names(function.__code__)])
            self.is_complete &= READS_OUTSIDE.isdisjoint(code.names) and all(is_pure(home_of(each)) for each in named)
            parts += [*named, vars(function)]
        if code.has_imports:
            parts += self._imported(function)
        if not {"environ", "getenv"}.isdisjoint(code.names):
            variables = [text for text in code.texts if text.isidentifier()]
            parts += self._watch.read(lambda: [sys.intern(repr(os.environ.get(name))) for name in variables])
        return code.digest, parts

    def _closure(self, function: Any) -> list:
        cells = function.__closure__ or ()
        assigned = list(filter(_is_assigned, cells))
        if len(assigned) < len(cells):
            self._watch.read(lambda: map(_is_assigned, cells))
        return [value for cell in assigned for value in self._watch.named(getattr, cell, ["cell_contents"])]

    def _members(self, module: types.ModuleType, names: tuple[str, ...]) -> list:
        scope = vars(module)
        held = [name for name in names if name in scope and not isinstance(scope[name], types.ModuleType)]
        return self._watch.named(dict.get, scope, held)

    def _imported(self, function: Any) -> list:
        """What a function's own `import` statements would find. One that first loads a module changes this."""
        names, home = summary(function.__code__).names, home_of(function)
        if is_ours(home):
            ours = [name for name in names if is_ours(name)]
            modules = self._watch.named(dict.get, sys.modules, ours)
            return [member for module in modules if module for member in self._members(module, names)]
        self.is_complete = False  # They may be relative, or name anything.
        prefixes = ("", f"{function.__globals__.get('__package__')}.")
        others = [prefix + name for name in names for prefix in prefixes if not is_library(name)]
        return self._watch.named(dict.get, sys.modules, others)

    def _met(self, module: str) -> None:
        if module in sys.modules and not (is_ours(module) or is_library(module)):
            self.plugins.add(module)


def _array_digest(array: np.ndarray) -> str:
    return sys.intern(f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}")


def _is_assigned(cell: types.CellType) -> bool:
    try:
        _ = cell.cell_contents
    except ValueError:
        return False
    return True


def _resolved(scope: dict[str, Any], dotted: list[str]) -> Any:
    """A global, or the member of a module that is meant."""
    found = scope.get(dotted[0], _ABSENT)
    for name in dotted[1:]:
        if isinstance(found, types.ModuleType):
            found = getattr(found, name, _ABSENT)
    return found
