"""One sheet of a workbook."""

import functools
import io
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import polars as pl

from diffcb.io.read.column_map import ColumnMap
from diffcb.io.read.header import TITLE_ROWS, Column, best_header, columns_of, with_units
from diffcb.io.read.long_tables import with_plain_headers
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.sheet import FAULT, NUMBER, PIECE_ROWS, Sheet, trimmed
from diffcb.schema.errors import InputError
from diffcb.schema.values import shown

UNPACKED_BYTES = 2**30
_OTHER_TYPES: Any = ("float", "boolean")
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(?=["'])""")
_UNCALCULATED = re.compile(
    rb"""<c( r="\w+")?(?![^>]*t="str")[^>/]*>(<f[^>]*/>|<f[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"""
)
_STYLED_NUMBER = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bs=["'](\d+)["'][^>/]*>(?:(?!c>).)*?<(?:\w+:)?v>)[^<]+""", re.S)
_MARK = -1e300
_PERCENT_FORMATS = ("9", "10")  # those that are built in
_HIDES_ERRORS = "a failed formula reads as an empty cell in this kind of workbook: save it as xlsx or CSV"


def workbook_sheet(path: Path, name: str, mapped: ColumnMap, reading: ReadOptions) -> Sheet:
    import fastexcel

    try:
        parts = _parts(path, name)
        book = fastexcel.read_excel(_zipped(parts, _errors_as_text) if parts else path.read_bytes())
        title = _chosen(book, name, mapped, reading)
        sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
        # A cell's text is rounded, and does not say whether the cell is a number. Only numbers have a truth value.
        texts, numbers, truths = (
            _cells(loaded)
            for loaded in (
                sheet,
                *(book.load_sheet(title, header_row=None, skip_rows=0, dtypes=t) for t in _OTHER_TYPES),
            )
        )
    except (fastexcel.FastExcelError, zipfile.BadZipFile, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(name, f"is not a readable workbook, or has a password: {cause}") from None
    if texts.is_empty():
        raise InputError(name, f"the sheet {shown(title)} is empty")

    top = _top(texts)
    place = best_header(top, mapped)[1]
    columns = columns_of(top[place], mapped, name)
    in_units = with_units(columns, top[place + 1]) if place + 1 < len(top) else None
    skipped, columns = place + (2 if in_units else 1), in_units or columns
    is_money = [column.is_money for column in with_plain_headers(columns)]
    if (any(is_money) or any(column.meaning.divisor != 1 for column in columns)) and (styles := _percent_styles(parts)):
        # A cell that shows 4% holds 0.04, so its column's unit must not divide it again, and it is no sum of money.
        marked = fastexcel.read_excel(_zipped(parts, functools.partial(_percents_as_marks, styles)))
        marks = _cells(marked.load_sheet(title, header_row=None, skip_rows=0, dtypes="float"))
        for place, (column, number, mark) in enumerate(zip(columns, numbers.get_columns(), marks, strict=True)):
            is_shown, text = mark.eq_missing(_MARK), texts[:, place]
            numbers.replace_column(place, (number * column.meaning.divisor).zip_with(is_shown, number))
            if is_money[place]:
                shown_as = (100 * number).round(8).cast(pl.String) + "%"
                texts.replace_column(place, shown_as.zip_with(is_shown, text).alias(text.name))
    texts, numbers, truths = trimmed(texts[skipped:]), numbers[skipped:], truths[skipped:]
    cells = pl.DataFrame(_merged(*parts) for parts in zip(columns, texts, numbers, truths, strict=True))
    cells = cells.with_columns(pl.lit(None, pl.String).alias(FAULT)).with_row_index(NUMBER, skipped + 1)
    doubts = () if "xl/workbook.xml" in parts else (_HIDES_ERRORS,)
    return Sheet(name, columns, lambda: cells.iter_slices(PIECE_ROWS), doubts=doubts)


def _parts(path: Path, name: str) -> dict[str, bytes]:
    """The files in its archive, if it is one."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > UNPACKED_BYTES:
            raise InputError(name, "unpacks to more than the limit of 1 GB; use CSV or Parquet, which stream")
        return {part: archive.read(part) for part in archive.namelist()}


def _zipped(parts: dict[str, bytes], change: Callable[[bytes], bytes]) -> bytes:
    """The workbook, with a change to each sheet of an xlsx."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for part, text in parts.items():
            is_sheet = part.startswith("xl/worksheets/") and part.endswith(".xml")
            archive.writestr(part, change(text) if is_sheet else text)
    return buffer.getvalue()


def _errors_as_text(sheet: bytes) -> bytes:
    """fastexcel reads an error, or a formula with no stored result, as an empty cell."""
    if not re.search(rb"""t=["']e["']|<f[ >]""", sheet):
        return sheet
    return _UNCALCULATED.sub(rb'<c\1 t="str"><v>#UNCALCULATED!</v></c>', _ERROR_TYPE.sub(rb"\1str", sheet))


def _percent_styles(parts: dict[str, bytes]) -> set[int]:
    """The styles that show a number times 100. A % in quotes or after a backslash is only a label."""
    try:
        root = ElementTree.fromstring(parts.get("xl/styles.xml", b""))
    except ElementTree.ParseError:
        return set()
    codes = {each.get("numFmtId"): each.get("formatCode", "") for each in root.iterfind("{*}numFmts/*")}
    formats = {*_PERCENT_FORMATS, *(key for key, code in codes.items() if "%" in re.sub(r'"[^"]*"|[\\_*].', "", code))}
    return {place for place, style in enumerate(root.iterfind("{*}cellXfs/*")) if style.get("numFmtId") in formats}


def _percents_as_marks(styles: set[int], sheet: bytes) -> bytes:
    """fastexcel gives no formats, so `_MARK` takes the place of each number in one of these styles."""

    def marked(cell: re.Match[bytes]) -> bytes:
        is_number = not re.search(rb"""\bt=["'][^n]""", cell[1].partition(b">")[0])
        return cell[1] + b"%g" % _MARK if is_number and int(cell[2]) in styles else cell[0]

    return _STYLED_NUMBER.sub(marked, _errors_as_text(sheet))


def _chosen(book: Any, name: str, mapped: ColumnMap, reading: ReadOptions) -> str:
    """The sheet that is asked for, or else the first that holds a book. A hidden one is read only by its name."""
    if len(book.sheet_names) == 1 and reading.sheet is None:
        return book.sheet_names[0]
    sheets = {t: book.load_sheet(t, header_row=None, n_rows=TITLE_ROWS, dtypes="string") for t in book.sheet_names}
    titles = [title for title, sheet in sheets.items() if sheet.visible == "visible"]
    if reading.sheet is not None:
        by_number = {str(number): title for number, title in enumerate(titles, 1)}
        if title := (by_number | {t.strip().lower(): t for t in sheets}).get(str(reading.sheet).strip().lower()):
            return title
        raise InputError(name, f"has no sheet {shown(reading.sheet)}; its sheets are {', '.join(map(shown, titles))}")
    counts = {title: best_header(_top(_cells(sheet)), mapped)[0] for title, sheet in sheets.items()}
    most = max((counts[title] for title in titles), default=0)
    if not most and (hidden := [title for title in sheets if counts[title]]):
        raise InputError(name, f"has a book only in the hidden sheet {shown(hidden[0])}; to read it, give --sheet")
    if not titles:
        raise InputError(name, "has no visible sheets")
    first, *others = [title for title in titles if counts[title] >= min(3, most)]
    if others and counts[first]:
        reading.warn(f"{name}: read the sheet {shown(first)}; for {' or '.join(map(shown, others))}, give --sheet")
    return first


def _cells(sheet: Any) -> pl.DataFrame:
    return sheet.to_polars() if sheet.width else pl.DataFrame()


def _top(texts: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in texts.head(TITLE_ROWS + 1).iter_rows()]


def _merged(column: Column, text: pl.Series, number: pl.Series, truth: pl.Series) -> pl.Series:
    """A column of numbers if it holds nothing else, and otherwise of text."""
    is_number = truth.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
    if is_number.any() and is_number.sum() == text.count():
        return number.zip_with(is_number, number.clear(len(number))).alias(str(column.place))
    if column.kind in ("number", "time"):
        # With an exponent, a point cannot be taken for a thousands separator where the text cells have decimal commas.
        exact = number.cast(pl.String).str.replace(r"^([^e]*)$", "${1}e0")
        text = exact.zip_with(is_number, text)
    return text.str.strip_suffix(" 00:00:00").alias(str(column.place))
