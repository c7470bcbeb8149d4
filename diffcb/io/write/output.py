"""Writes a table that arrives in pieces."""

import functools
import itertools
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import IO, Any

import polars as pl

from diffcb.io.read.frames import from_pandas, is_pandas
from diffcb.io.write import forms
from diffcb.io.write.spool import Spool
from diffcb.io.write.target import check_writable, opened, write_errors
from diffcb.schema.errors import InputError

_WRITERS: dict[str, Callable[[Spool, IO[bytes]], None]] = {
    "json": forms.write_json,
    "jsonl": forms.write_json_lines,
    "csv": functools.partial(forms.write_delimited, separator=","),
    "tsv": functools.partial(forms.write_delimited, separator="\t"),
    "xlsx": forms.write_workbook,
    "parquet": forms.write_parquet,
}
_SUFFIXES = {f".{form}": form for form in _WRITERS} | {".txt": "table", ".ndjson": "jsonl", ".pq": "parquet"}
_MISLEADING = (".xls", ".xlsm", ".ods", ".html", ".toml", ".pdf", ".gz", ".zip")
_SPOOL_MEMORY = 2**25
_WIDTH_OFF_SCREEN = 160


def form_for(output: Path | None, form: str | None) -> str:
    """The form to write. Raises `InputError` if the output cannot take it."""
    if form not in (None, "table", *_WRITERS):
        raise InputError("format", f"expected one of table, {', '.join(_WRITERS)}, got '{form}'")
    if output is None:
        if form in ("xlsx", "parquet") and sys.stdout.isatty():
            raise InputError("--format", f"{form} is not text; name a file with --output")
        return form or "table"
    if form is None and output.suffix.lower() in _MISLEADING:
        raise InputError(str(output), f"cannot be written in that form; end its name with {', '.join(_SUFFIXES)}")
    check_writable(output)
    return form or _SUFFIXES.get(output.suffix.lower(), "csv")


def write(
    pieces: Iterable[pl.DataFrame],
    output: Path | None,
    form: str | None,
    passed: Collection[str] = (),
    measures: Collection[str] = (),
) -> None:
    """To standard output if `output` is None. Nothing is written unless every piece arrives.

    A table for people may leave out the columns that were `passed` through, and the `measures` of a price.
    """
    form = form_for(output, form)
    with write_errors(output), tempfile.SpooledTemporaryFile(_SPOOL_MEMORY) as scratch:
        table = Spool(pieces, scratch)
        with opened(output) as file:
            if form == "table":
                _write_table(table, file, passed, measures, is_on_screen=output is None)
            else:
                _WRITERS[form](table, file)


def save(table: Any, path: str | os.PathLike, format: str | None = None) -> None:
    """Write a polars or pandas frame as `--output` does: by the suffix, whole or not at all, with no formulas."""
    write([from_pandas(table) if is_pandas(table) else table], Path(path), format)


def _write_table(
    table: Spool, file: IO[bytes], passed: Collection[str], measures: Collection[str], *, is_on_screen: bool
) -> None:
    from diffcb.io.write.terminal import table_lines

    width = shutil.get_terminal_size((_WIDTH_OFF_SCREEN, 0)).columns if is_on_screen else _WIDTH_OFF_SCREEN
    encoding = sys.stdout.encoding if is_on_screen and file.isatty() else "utf-8"
    lines = table_lines(table, max(width, 20), passed, measures)
    while batch := list(itertools.islice(lines, 4096)):
        file.write("".join(f"{line}\n" for line in batch).encode(encoding, "replace"))
