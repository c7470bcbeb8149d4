"""Opens a file or a frame as a sheet, or as a file of deals."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from diffcb.io.read import documents
from diffcb.io.read.column_map import ColumnMap
from diffcb.io.read.delimited import delimited_sheet
from diffcb.io.read.files import form_of, local_file
from diffcb.io.read.frames import frame_sheet, is_frame, parquet_sheet
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.rows import Row
from diffcb.io.read.sheet import Sheet
from diffcb.io.read.text import text_file
from diffcb.io.read.workbook import workbook_sheet

_DOCUMENTS = {"toml": documents.toml_rows, "json": documents.json_rows, "jsonl": documents.json_lines_rows}


def is_file_or_frame(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or is_frame(source)


def folder_of(source: Any) -> str:
    """Where the files that a source names are looked for."""
    return str(Path(source).parent) if isinstance(source, str | os.PathLike) else ""


@contextlib.contextmanager
def opened(source: Any, mapped: ColumnMap, reading: ReadOptions) -> Iterator[tuple[Sheet | Iterator[Row], str]]:
    """What the source holds, and its name in messages."""
    if is_frame(source):
        yield frame_sheet(source, mapped), "the frame"
        return
    with local_file(source) as (path, name):
        form = form_of(path, name)
        if form == "parquet":
            yield parquet_sheet(path, name, mapped), name
        elif form == "workbook":
            yield workbook_sheet(path, name, mapped, reading), name
        elif form == "csv":
            yield delimited_sheet(text_file(path, name, reading), mapped), name
        else:
            yield _DOCUMENTS[form](text_file(path, name, reading)), name
