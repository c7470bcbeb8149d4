"""Turns files, frames, dicts and deals into rows."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from diffcb.deal import Deal
from diffcb.io.read import documents
from diffcb.io.read.column_map import ColumnMap, with_map
from diffcb.io.read.delimited import delimited_sheet
from diffcb.io.read.files import check_exists, form_of, local_file
from diffcb.io.read.frames import frame_sheet, is_frame, parquet_sheet
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.overrides import Overrides
from diffcb.io.read.rows import Row
from diffcb.io.read.tables import table_rows
from diffcb.io.read.text import text_file
from diffcb.io.read.workbook import workbook_sheet
from diffcb.schema.errors import InputError
from diffcb.schema.values import shown

__all__ = ["ReadOptions", "read"]

_DOCUMENTS = {"toml": documents.toml_rows, "json": documents.json_rows, "jsonl": documents.json_lines_rows}


def read(source: Any, reading: ReadOptions) -> Iterator[Row]:
    """The rows of a path, a frame, a deal, a dict of keys, or a list of any of them.

    Raises `InputError` for an unusable file or option. A row that cannot be read holds its error.
    """
    reading, mapped, map_defaults = with_map(reading)
    overrides = Overrides(reading.set, reading.default, map_defaults)
    items = [source] if isinstance(source, str | os.PathLike | Deal | Mapping) or is_frame(source) else source
    if not isinstance(items, Iterable) or isinstance(items, bytes):
        raise InputError("", f"expected a path, a data frame, a deal or a list of them, got {shown(source)}")
    if isinstance(items, list | tuple):  # A misspelt last file should not wait for the others to be valued.
        for path in items:
            if isinstance(path, str | os.PathLike):
                check_exists(path)
    for number, item in enumerate(items, 1):
        if isinstance(item, str | os.PathLike):
            rows = _file(item, mapped, reading)
        elif is_frame(item):
            rows = _some(table_rows(frame_sheet(item, mapped), reading), "the frame")
        else:
            rows = iter([documents.row_of(item, f"deal {number}", str(number))])
        yield from (_overridden(row, overrides) for row in rows) if overrides else rows


def _file(given: str | os.PathLike, mapped: ColumnMap, reading: ReadOptions) -> Iterator[Row]:
    with local_file(given) as (path, name):
        form = form_of(path, name)
        if form == "parquet":
            rows = table_rows(parquet_sheet(path, name, mapped), reading)
        elif form == "workbook":
            rows = table_rows(workbook_sheet(path, name, mapped, reading), reading)
        elif form == "csv":
            rows = table_rows(delimited_sheet(text_file(path, name, reading), mapped), reading)
        else:
            rows = _DOCUMENTS[form](text_file(path, name, reading))
        yield from _some(rows, name)


def _some(rows: Iterator[Row], name: str) -> Iterator[Row]:
    first = next(rows, None)
    if first is None:
        raise InputError(name, "holds no deals")
    yield first
    yield from rows


def _overridden(row: Row, overrides: Overrides) -> Row:
    if not isinstance(row.deal, dict | Deal | Mapping):
        return row
    try:
        keys = overrides.apply(row.deal)
    except InputError as error:
        return row._replace(deal=error)
    return Row(row.id if keys.get("id") is None else str(keys["id"]), row.where, keys, row.extras)
