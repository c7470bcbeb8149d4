"""Rows from TOML, JSON and JSON Lines, which hold a deal's nested keys as they are."""

import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

from diffcb.deal.keys import Path, dotted
from diffcb.io.read import gaps, vocabulary
from diffcb.io.read.rows import Row
from diffcb.io.read.text import TextFile
from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.values import encodable, shown

_DEEPEST = 4  # parts in a key


def row_of(deal: Any, where: str, fallback_id: str) -> Row:
    found: list[gaps.Gap] = []
    name = deal.get("id") if isinstance(deal, dict | Mapping) else getattr(deal, "id", None)
    deal = _tidied(deal, (), found)
    return Row(fallback_id if name is None else encodable(str(name)), where, deal, {}, bool(found))


def _tidied(given: Any, path: Path, found: list[gaps.Gap]) -> Any:
    """With its text read as a table's cells are: vendors' words translated, and gaps marked and added to `found`."""
    if type(given) is str and path:
        if not gaps.is_gap(given.strip(), path[-1]):
            return vocabulary.translated(path[-1], given)
        found.append(gaps.Gap(given.strip(), dotted(path)))
        return found[-1]
    if len(path) > _DEEPEST:
        return given
    if type(given) is dict:
        return {k: v if type(v) is float else _tidied(v, (*path, k), found) for k, v in given.items()}
    if type(given) is list and given and type(given[0]) is dict:
        return [_tidied(item, (*path, index), found) for index, item in enumerate(given)]
    return given


def toml_keys(file: TextFile) -> dict[str, Any]:
    text = _whole(file)
    try:
        return tomllib.loads(text.replace("\xa0", " "))  # Text copied from a web page has no-break spaces.
    except (ValueError, RecursionError) as error:
        raise InputError(file.name, f"is not valid TOML: {_cause(error)}") from None


def toml_rows(file: TextFile) -> Iterator[Row]:
    if keys := toml_keys(file):
        yield row_of(keys, file.name, PurePath(file.name).stem)


def json_rows(file: TextFile) -> Iterator[Row]:
    text = _whole(file)
    try:
        found = _DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        if getattr(error, "msg", "") == "Extra data" and text.lstrip().partition("\n")[0].rstrip().endswith("}"):
            yield from json_lines_rows(file)
            return
        raise InputError(file.name, f"is not valid JSON: {_cause(error)}") from None
    if isinstance(found, dict):
        yield row_of(found, file.name, PurePath(file.name).stem)
    elif isinstance(found, list):
        yield from (row_of(deal, f"{file.name}, deal {number}", str(number)) for number, deal in enumerate(found, 1))
    else:
        raise InputError(file.name, f"expected a deal or a list of deals, got {shown(found)}")


def json_lines_rows(file: TextFile) -> Iterator[Row]:
    for number, line in enumerate(file.lines(), 1):
        if line.isspace():
            continue
        try:
            deal = _DECODER.decode(line.rstrip())
        except (ValueError, RecursionError) as error:
            deal = InputError("", f"is not valid JSON: {_cause(error).replace('line 1 ', '')}")
        yield row_of(deal, f"{file.name}, line {number}", str(number))


def _whole(file: TextFile) -> str:
    if file.path.stat().st_size > limits.DEAL_FILE_BYTES:
        cause = (
            f"is beyond the limit of {limits.DEAL_FILE_BYTES >> 20} MB; use CSV, Parquet or JSON Lines, which stream"
        )
        raise InputError(file.name, cause)
    text = file.whole()
    if not text or text.isspace():
        raise InputError(file.name, "is empty")
    return text


def _cause(error: Exception) -> str:
    return "it is nested too deeply" if isinstance(error, RecursionError) else str(error).partition(" (char ")[0]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    "".join(table).encode()  # An escape can spell half a character, which no message could then quote.
    if len(table) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"the key {shown(key)} is given twice")
            seen.add(key)
    return table


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)
