"""`--columns MAP.toml`: what a vendor's headers mean, and in which units."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from diffcb.deal import keys
from diffcb.io.read.documents import toml_keys
from diffcb.io.read.files import local_file
from diffcb.io.read.nested import dotted_keys
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.spelling import folded
from diffcb.io.read.text import text_file
from diffcb.schema import values
from diffcb.schema.errors import InputError, nearest

UNITS = {"decimal": 1.0, "percent": 100.0, "%": 100.0, "bp": 10_000.0}
"""How many of each make one."""

POSITIONS: tuple[keys.Path, ...] = (("position",), ("stock_position",))
"""The passed-through columns that are read as numbers, since commands multiply by them."""

MAKE_WHOLE_FILE: keys.Path = ("bond", "make_whole", "file")

_SETTINGS = ("sheet", "encoding", "dates", "decimal")


class Meaning(NamedTuple):
    """A column without a `path` is passed through."""

    path: keys.Path | None = None
    divisor: float = 1.0
    per: str | None = None  # the header of a column that it is divided by
    missing: tuple[str, ...] = ()  # further spellings of an empty cell
    suffix: str = ""
    words: tuple[tuple[str, str], ...] = ()  # a cell in lower case, and what to read in its place
    is_in_header: bool = False  # whether the table itself gives the divisor, as a % or bp
    lacks_unit: bool = False  # whether a map names the column, and says nothing of its unit
    name: str = ""  # of a passed-through column in the output, in place of its header


ColumnMap = dict[str, Meaning]
"""By `folded` header."""


def with_map(reading: ReadOptions) -> tuple[ReadOptions, ColumnMap, Mapping[str, Any], Sequence[Any]]:
    """The options with the map's settings where they have none, the map's columns, its defaults and its `rows`."""
    given, name = reading.columns or {}, "columns"
    if isinstance(given, str | os.PathLike):
        with local_file(given) as (path, name):
            given = toml_keys(text_file(path, name, ReadOptions()))
    tables = given if isinstance(given.get("columns"), Mapping) else {"columns": given}
    try:
        _only(tables, ("columns", "default", "rows", *_SETTINGS))
        settings: Any = {key: tables[key] for key in _SETTINGS if key in tables and getattr(reading, key) is None}
        columns = {folded(str(header)): _meaning(str(header), entry) for header, entry in tables["columns"].items()}
        defaults = dotted_keys(values.table(tables.get("default", {})))
        return dataclasses.replace(reading, **settings), columns, defaults, values.items(tables.get("rows", ()))
    except InputError as error:
        raise InputError(name, str(error)) from None


def _meaning(header: str, entry: Any) -> Meaning:
    entry = entry if isinstance(entry, Mapping) else {"key": entry}
    try:
        _only(entry, ("key", "unit", "scale", "per", "missing", "suffix", "words"))
        if "key" not in entry:
            raise InputError("key", 'is required; give "" to pass the column through')
        key, scale = values.word(entry["key"]), values.number(entry.get("scale", 1))
        if scale == 0:
            raise InputError("scale", "must not be 0")
        name = key if key == "currency" else ""
        path = None if name or not key else (key,) if (key,) in POSITIONS else keys.known_path(key)
        divisor = UNITS[values.word(entry.get("unit", "decimal"), list(UNITS))] / scale
        if divisor != 1 and path and any(spec.item for _, spec in keys.specs_at(path)):
            raise InputError(key, "holds tables, which have no one unit or scale")
        return Meaning(
            path=path,
            name=name,
            lacks_unit=entry.keys().isdisjoint(("unit", "scale", "per")),
            divisor=divisor,
            per=values.word(entry["per"]) if "per" in entry else None,
            missing=tuple(str(cell) for cell in values.items(entry.get("missing", ()))),
            suffix=values.word(entry.get("suffix", "")),
            words=tuple((str(a).strip().lower(), str(b)) for a, b in values.table(entry.get("words", {})).items()),
        )
    except ValueError as error:
        raise InputError(f"column {values.shown(header)}", str(error)) from None


def _only(table: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in table.keys() - set(known):
        raise InputError(str(key), f"unknown key; {nearest(key, known)}")
