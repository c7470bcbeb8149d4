"""Tells whether two processes hold the same diffcb and plugins, module by module."""

import hashlib
import importlib
import sys
import types
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

from diffcb.runtime.bytecode import constant_text, summary
from diffcb.runtime.libraries import home_of, is_library, is_ours

_OF_NO_PRICE = ("diffcb.__main__", "diffcb.cli", "diffcb.runtime")


def modules_at_work(plugins: Iterable[str]) -> list[str]:
    """Ours that are loaded, and those plugins' that came from a file. Dask sends a script's code by itself."""
    ours = [name for name in list(sys.modules) if is_ours(name) and not name.startswith(_OF_NO_PRICE)]
    return [*sorted(ours), *sorted(set(plugins) - {"__main__", "__mp_main__"})]


def edition(name: str) -> str | None:
    """A digest of a module's file and of its code in memory, since either can change without the other.

    It is None if the module is not here.
    """
    try:
        module = importlib.import_module(name)
        source = Path(module.__file__ or "").read_text("utf-8")
    except Exception:
        return None
    words = [f"{key}={text}" for key, value in sorted(vars(module).items()) if (text := _text(key, value, name))]
    return hashlib.sha256("\n".join([source, *words]).encode()).hexdigest()


def release(module: str) -> str:
    """The installed version of the package that a module is from, for messages."""
    try:
        return metadata.version(module.partition(".")[0])
    except metadata.PackageNotFoundError:
        return "unknown"


def _text(key: str, value: Any, module: str) -> str:
    """Functions, classes and constants. Whatever a run may fill or count in is left out."""
    if isinstance(value, types.FunctionType):
        # `diffcb` itself gains its public names only as they are asked for.
        is_skipped = module == "diffcb" or is_library(home_of(value))
        return "" if is_skipped else summary(value.__code__).digest + constant_text(value.__defaults__)
    if isinstance(value, type) and value.__module__ == module:
        members = sorted(vars(value).items())
        return "".join(_text(name, member, "") for name, member in members if not name.startswith("__"))
    return "" if key.startswith("__") or (module and not key.isupper()) else constant_text(value)
