"""Turns files, dicts and deals into rows."""

import csv
import dataclasses
import json
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from diffcb import keys, limits
from diffcb.book.rows import Row
from diffcb.deal import Deal
from diffcb.errors import InputError
from diffcb.io.overrides import Overrides


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read a source."""

    set: Mapping[str, Any] | None = None
    default: Mapping[str, Any] | None = None
    warn: Callable[[str], None] = lambda message: None


def read(source: Any, reading: Reading) -> Iterator[Row]:
    """The rows of a path, a deal, a dict of keys, or a list of any of them. Raises `InputError` for an unusable file."""
    overrides = Overrides(reading.set, reading.default)
    is_one = isinstance(source, str | os.PathLike | Deal | Mapping)
    for number, item in enumerate([source] if is_one else source, 1):
        if isinstance(item, str | os.PathLike):
            rows = _file(Path(item), reading)
        else:
            rows = iter([_row(item, f"deal {number}", str(number))])
        yield from (_overridden(row, overrides) for row in rows) if overrides else rows


def _overridden(row: Row, overrides: Overrides) -> Row:
    try:
        if isinstance(row.deal, Deal):
            return row._replace(deal=overrides.apply(row.deal.to_dict()))
        return row._replace(deal=overrides.apply(row.deal)) if isinstance(row.deal, dict) else row
    except InputError as error:
        return row._replace(deal=error)


def _row(deal: Any, where: str, fallback_id: str) -> Row:
    name = deal.get("id") if isinstance(deal, Mapping) else getattr(deal, "id", None)
    return Row(fallback_id if name is None else str(name), where, deal, {})


def _file(path: Path, reading: Reading) -> Iterator[Row]:
    try:
        if path.suffix == ".csv":
            yield from _csv(path)
        elif path.suffix == ".jsonl":
            for number, line in enumerate(path.open(), 1):
                yield _row(json.loads(line), f"{path}, line {number}", str(number))
        elif path.stat().st_size > limits.DEAL_FILE_BYTES:
            raise InputError(str(path), "is too large")
        else:
            found = (tomllib.loads if path.suffix == ".toml" else json.loads)(path.read_text())
            for number, deal in enumerate(found if isinstance(found, list) else [found], 1):
                yield _row(deal, f"{path}, deal {number}", path.stem)
    except (OSError, ValueError) as error:
        raise InputError(str(path), str(error)) from None


def _csv(path: Path) -> Iterator[Row]:
    lines = csv.reader(path.open(newline=""))
    header = next(lines)
    paths = [keys.path_of(name) for name in header]
    for number, cells in enumerate(lines, 2):
        deal: dict[str, Any] = {}
        extras = {}
        for name, where, cell in zip(header, paths, cells, strict=False):
            if where is None:
                extras[name] = cell or None
            elif cell and len(where) == 1:
                deal[name] = cell
            elif cell and len(where) == 2:
                deal.setdefault(where[0], {})[where[1]] = cell
            elif cell:
                deal.setdefault("bond", {}).setdefault(where[1], [{}])[0][where[3]] = cell
        yield Row(deal.get("id", str(number)), f"{path}, row {number}", deal, extras)
