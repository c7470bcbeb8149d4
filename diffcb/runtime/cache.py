"""Machine code on disk, in the user's private folder. It imports JAX only to load or store a program."""

import contextlib
import functools
import logging
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

MOST_BYTES = 2**30


class Location(NamedTuple):
    folder: Path | None
    fault: str | None  # why the cache is off, if it is


def location() -> Location:
    """The user's cache folder, or `DIFFCB_CACHE`, which turns the cache off if it is empty."""
    chosen = os.environ.get("DIFFCB_CACHE", platformdirs.user_cache_dir("diffcb"))
    if not chosen:
        return Location(None, "DIFFCB_CACHE is empty")
    folder, other = Path(chosen), "name another folder in DIFFCB_CACHE"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        return Location(None, f"{folder} cannot be made ({error.strerror}); {other}")
    # What it holds is run as code, so nobody else may be able to write there.
    if hasattr(os, "getuid") and status.st_uid != os.getuid():
        return Location(None, f"{folder} belongs to another user; {other}")
    if hasattr(os, "getuid") and status.st_mode & 0o022:
        return Location(None, f"other users can write to {folder}; run chmod go-w on it, or {other}")
    return Location(folder, None)


def entries() -> list[Path]:
    folder = location().folder
    return list(folder.glob("*.xla")) if folder else []


def clear() -> None:
    for entry in entries():
        entry.unlink(missing_ok=True)


def holds(name: str) -> bool:
    return (path := _path(name)) is not None and path.exists()


def load(name: str, devices: tuple[Any, ...]) -> Any:
    """The program that was stored under this name, or None."""
    import jax
    from jax.experimental.serialize_executable import deserialize_and_load

    if (path := _path(name)) is None:
        return None
    try:
        code, takes, gives = pickle.loads(path.read_bytes())
        if b"lapack_" in code:  # JAX binds LAPACK only as it lowers a call to it, and an unbound call crashes.
            jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
        with contextlib.suppress(OSError):
            path.touch()
        return deserialize_and_load(code, takes, gives, backend=devices[0].client, execution_devices=devices)
    except Exception:  # Missing, cut short or foreign: compile it again.
        return None


def store(name: str, executable: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    if (path := _path(name)) is None:
        return
    try:
        content = pickle.dumps(serialize(executable))
    except Exception:  # It calls back into Python, or this backend cannot save programs.
        return
    try:
        _make_room()
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".xla", delete=False) as file:
            file.write(content)
        Path(file.name).replace(path)
    except OSError as error:
        _say_off(f"{path.parent} cannot be written to ({error.strerror})")


def _path(name: str) -> Path | None:
    folder, fault = location()
    if folder is None:
        _say_off(fault)
    return folder and folder / f"{name}.xla"


@functools.cache  # Once is enough.
def _say_off(cause: str) -> None:
    logging.getLogger("diffcb").warning("the cache of compiled programs is off, so each run compiles anew: %s", cause)


def _make_room() -> None:
    """Drop the programs that were used longest ago."""
    used = 0
    with contextlib.suppress(FileNotFoundError):  # Another process is doing the same.
        for entry in sorted(entries(), key=lambda entry: -entry.stat().st_mtime):
            used += entry.stat().st_size
            if used > MOST_BYTES:
                entry.unlink()
