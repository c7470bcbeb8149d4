"""Writers of the forms that programs read. Users' text stays text in each."""

import io
import re
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import polars as pl

from diffcb.io.write.spool import Spool
from diffcb.schema.errors import InputError

SHEET_ROWS = 1_048_575
CELL_CHARACTERS = 32_767
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d{0,14}[1-9])?", re.ASCII)


def write_json(table: Spool, file: IO[bytes]) -> None:
    opening = b"[\n"
    for piece in table:
        if lines := _bytes(piece.write_ndjson)[:-1]:
            file.write(opening + lines.replace(b"\n", b",\n"))
            opening = b",\n"
    file.write(b"\n]\n" if table.rows else b"[]\n")


def write_json_lines(table: Spool, file: IO[bytes]) -> None:
    for piece in table:
        file.write(_bytes(piece.write_ndjson))


def write_delimited(table: Spool, file: IO[bytes], separator: str) -> None:
    headers = _inert(pl.Series(list(table.schema), dtype=pl.String), file)
    header_row = pl.DataFrame([[header] for header in headers], orient="col")
    file.write(_bytes(header_row.write_csv, include_header=False, separator=separator))
    for piece in table:
        safe = piece.with_columns(_inert(column, file) for column in piece if column.dtype == pl.String)
        file.write(_bytes(safe.write_csv, include_header=False, separator=separator))


def _bytes(write: Callable[..., Any], **options: Any) -> bytes:
    """Python writes to the file, not polars, so that a full disk or a closed pipe raises Python's own error."""
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


def _inert(texts: pl.Series, file: IO[bytes]) -> pl.Series:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if file.isatty():
        texts = texts.str.replace_all(r"[\p{Cc}&&[^\n]]", " ")
    is_formula = texts.str.contains(_FORMULA)
    if not is_formula.any():
        return texts
    is_harmless = texts.str.contains(r"^[+-]*[\d.,]*([eE][+-]?\d+)?%?$")
    return ("'" + texts).zip_with((is_formula & ~is_harmless).fill_null(False), texts).alias(texts.name)


def write_parquet(table: Spool, file: IO[bytes]) -> None:
    from polars.io.plugins import register_io_source

    def pieces(*_: Any) -> Iterator[pl.DataFrame]:
        return iter(table)

    try:
        register_io_source(pieces, schema=table.schema).sink_parquet(file, row_group_size=2**16)
    except pl.exceptions.PolarsError as error:
        raise OSError(str(error)) from None


def write_workbook(table: Spool, file: IO[bytes]) -> None:
    import xlsxwriter

    if table.rows > SHEET_ROWS:
        raise InputError("", f"a sheet holds {SHEET_ROWS:,} rows, not {table.rows:,}; write CSV or Parquet")
    # The workbook is packed in a scratch folder, so that a failure leaves no half-closed archive on `file`.
    with tempfile.TemporaryDirectory(prefix="diffcb-") as scratch, tempfile.TemporaryFile(dir=scratch) as packed:
        options = {"constant_memory": True, "tmpdir": scratch, "nan_inf_to_errors": True, "use_zip64": True}
        book = xlsxwriter.Workbook(packed, {**options, "default_date_format": "yyyy-mm-dd"})
        sheet, bold = book.add_worksheet("diffcb"), book.add_format({"bold": True, "bottom": 1})
        sheet.freeze_panes(1, 1)
        for place, name in enumerate(table.schema):
            sheet.set_column(place, place, min(max(len(name) + 2, 12), 40))
            sheet.write_string(0, place, name, bold)
        numbers = _numbers_in_text(table)
        rows = (
            row for piece in table for row in _cut_short(piece.cast(dict.fromkeys(numbers, pl.Float64))).iter_rows()
        )
        for line, row in enumerate(rows, 1):
            for place, cell in enumerate(row):
                if isinstance(cell, str):
                    sheet.write_string(line, place, cell)
                elif cell is not None:
                    sheet.write(line, place, cell)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None
        packed.seek(0)
        while block := packed.read(2**20):
            file.write(block)


def _cut_short(piece: pl.DataFrame) -> pl.DataFrame:
    """Text beyond what a cell holds is cut. The cell's end says so, and so do the row's notes."""
    for name in [name for name, dtype in piece.schema.items() if dtype == pl.String]:
        is_long = piece[name].str.len_chars() > CELL_CHARACTERS
        if is_long.any():
            note = f"{name[:100]} is cut short, since an xlsx cell holds {CELL_CHARACTERS:,} characters: CSV holds all"
            cut = pl.col(name).str.head(CELL_CHARACTERS - len(note) - 4) + f"… [{note}]"
            piece = piece.with_columns(pl.when(is_long).then(cut).otherwise(pl.col(name)).alias(name))
            if "notes" in piece and name != "notes":
                noted = pl.concat_str(pl.lit(note), "notes", separator="; ", ignore_nulls=True)
                piece = piece.with_columns(notes=pl.when(is_long).then(noted).otherwise("notes"))
    return piece


def _numbers_in_text(table: Spool) -> set[str]:
    """The columns passed through as text that hold only numbers, which lose nothing as numbers: 1.5, but not 007."""
    names = {name for name, dtype in table.schema.items() if dtype == pl.String and name != "id"}
    for piece in table:
        names = {name for name in names if all(map(_PLAIN_NUMBER.fullmatch, piece[name].drop_nulls()))}
    return names
