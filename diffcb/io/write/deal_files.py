"""Writes deals to files that read back to the same values."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from diffcb.deal import Deal
from diffcb.io.write.target import check_writable, opened, write_errors
from diffcb.schema.errors import InputError

_SUFFIXES = (".toml", ".json", ".jsonl", ".ndjson")
_SPOOL_MEMORY = 2**25


def save_deals(deals: Deal | Iterable[Deal], path: str | os.PathLike) -> None:
    """Write deals as JSON or JSON Lines, or one deal as TOML, by the suffix, whole or not at all."""
    with saving(Path(path)) as add:
        for deal in [deals] if isinstance(deals, Deal) else deals:
            add(deal.to_dict())


def check_can_save(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(str(path), "deals are saved as .toml, .json or .jsonl")
    check_writable(path)


@contextlib.contextmanager
def saving(path: Path) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Gives a function that takes each deal's keys. If there are none, the file is left as it was."""
    check_can_save(path)
    suffix = path.suffix.lower()
    with tempfile.SpooledTemporaryFile(_SPOOL_MEMORY) as spool:

        def add(keys: dict[str, Any]) -> None:
            keys["bond"].setdefault("coupon", 0.0)  # Among other bonds, a blank one would be doubted.
            with write_errors(path):
                _append(spool, keys, suffix, path)

        yield add
        if spool.tell():
            spool.seek(0)
            with opened(path) as file:
                shutil.copyfileobj(spool, file)
                file.write(b"\n]\n" if suffix == ".json" else b"")


def _append(spool: IO[bytes], keys: dict[str, Any], suffix: str, path: Path) -> None:
    is_first = spool.tell() == 0
    if suffix == ".toml":
        import tomli_w

        if not is_first:
            raise InputError(str(path), "TOML holds one deal; save several as .json or .jsonl")
        # Read once more, so that dates that came as text are written as dates.
        text = tomli_w.dumps(Deal.from_dict(keys).to_dict())
    else:
        text = json.dumps(keys, default=str, ensure_ascii=False)
        text = ("[\n" if is_first else ",\n") + text if suffix == ".json" else text + "\n"
    spool.write(text.encode(errors="backslashreplace"))
