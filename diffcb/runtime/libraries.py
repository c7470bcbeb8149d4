"""Whose code an object is: ours, a plugin's, or that of a library which a fingerprint knows by name and version."""

import functools
import os
import sys
import types
from typing import Any

from diffcb.numerics.platforms import PLATFORM

_PURE = {
    *("jax", "jaxlib", "jaxtyping", "equinox", "lineax", "optimistix", "optax", "ml_dtypes", "numpy", "scipy"),
    *("abc", "bisect", "builtins", "cmath", "collections", "contextlib", "copy", "dataclasses", "decimal", "enum"),
    *("fractions", "functools", "itertools", "logging", "math", "numbers", "operator", "re", "statistics", "types"),
    *("reprlib", "typing", "warnings", "weakref"),
}
_IMPURE_PARTS = ("numpy.random", "scipy.io", "scipy.datasets", "equinox._serialisation")
_LIBRARIES = {*_PURE, *sys.stdlib_module_names, "holidays", "pandas", "polars", "typing_extensions"}
_STATEFUL = ("diffcb.runtime.compiled", "diffcb.schema.registry")
"""Our own modules that only remember things, and so are not looked into."""
_HEAP_TYPE = 1 << 9  # the flag of a class that is not written in C
_SELF_DESCRIBING = (
    *(types.UnionType, types.GenericAlias, types.GetSetDescriptorType, types.MemberDescriptorType),
    *(types.MethodDescriptorType, types.ClassMethodDescriptorType, types.WrapperDescriptorType),
)

READS_OUTSIDE = frozenset(
    {"__import__", "eval", "exec", "globals", "input", "open"}
    | {"fromfile", "genfromtxt", "load", "load_npz", "loadtxt", "memmap", "read", "read_bytes", "read_text"}
)
"""Names by which code reaches what no walk over its objects would find."""


def home_of(thing: Any) -> str:
    """The name of the module that defines it, or its class."""
    if isinstance(thing, types.ModuleType):
        return thing.__name__
    if isinstance(thing, types.FunctionType):  # Its `__module__` may have been copied from one that it wraps.
        return thing.__globals__.get("__name__", "")
    if isinstance(thing, types.BuiltinFunctionType):
        return thing.__module__ or type(thing.__self__).__module__
    return (thing if isinstance(thing, type) else type(thing)).__module__


def is_ours(module: str) -> bool:
    return module.partition(".")[0] == "diffcb"


def is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES or module in _STATEFUL


def is_pure(module: str) -> bool:
    """Whether its functions are blind to files, the clock and chance, as far as its name tells."""
    is_blind = module.partition(".")[0].lstrip("_") in _PURE and not module.startswith(_IMPURE_PARTS)
    return is_blind or not is_library(module)


def reads_outside(thing: Any) -> bool:
    """Whether it is a library's way to files, the environment, the clock or chance, under whatever name it is held."""
    if not isinstance(thing, types.FunctionType | types.BuiltinFunctionType | types.ModuleType):
        return thing is os.environ
    home = home_of(thing)
    return not is_pure(home) or (is_library(home) and thing.__name__ in READS_OUTSIDE)


def library_name(thing: Any) -> str | None:
    """The name and version of something that a library defines. None for all else, such as most instances."""
    home = home_of(thing)
    if thing is os.environ or thing is PLATFORM or home in ("logging", "_abc"):
        return "not looked into"
    if isinstance(thing, _SELF_DESCRIBING) or (home == "typing" and not isinstance(thing, types.FunctionType)):
        return repr(thing)
    if not is_library(home):
        return None
    if isinstance(thing, types.ModuleType | types.FunctionType):
        return f"{home} {_version(home)}"
    if isinstance(thing, type):  # A class that was made at run time can claim a library's module.
        is_made = thing.__flags__ & _HEAP_TYPE and any(map(_is_foreign, vars(thing).values()))
        return None if is_made else f"{home} {_version(home)} {thing.__qualname__}"
    home, name = getattr(thing, "__module__", None) or "numpy", getattr(thing, "__name__", None)
    if isinstance(name, str) and is_library(home) and getattr(sys.modules.get(home), name, None) is thing:
        return f"{home} {_version(home)} {name}"
    return None


def _is_foreign(member: Any) -> bool:
    return isinstance(member, types.FunctionType) and not is_library(home_of(member))


@functools.cache
def _version(module: str) -> str:
    package = module.partition(".")[0]
    return "" if package in sys.stdlib_module_names else str(getattr(sys.modules.get(package), "__version__", ""))
