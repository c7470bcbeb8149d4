"""Turns a column of cells into Python values.

Polars reads the cells that are spelled plainly, and Python the odd ones. A cell that neither can read is left as its
text, so that the row's error names it.
"""

import functools
import re
import unicodedata
from typing import Any

import polars as pl

from diffcb.io.read import spelling
from diffcb.io.read.header import Column
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.sheet import NUMBER, Sheet, date_order, decimal_mark
from diffcb.schema import limits
from diffcb.schema.values import shown

_IS_EMPTY = re.compile(spelling.EMPTY_CELL).match


class Cells:
    """Reads the columns of one sheet."""

    def __init__(self, sheet: Sheet, reading: ReadOptions) -> None:
        self.sheet, self.reading = sheet, reading
        self.mark = reading.decimal or decimal_mark(sheet)
        self.has_warned = False

    @functools.cached_property
    def order(self) -> str:
        return self.reading.dates or date_order(self.sheet)

    def read(self, piece: pl.DataFrame, column: Column) -> list[Any]:
        """Empty cells are None."""
        cells = piece[str(column.place)]
        if len(cells) > 1 and cells[0] == cells[-1] and cells.eq_missing(cells.head(1)).all():
            return self.read(piece.head(1), column) * len(cells)
        if column.meaning.missing:
            cells = _unless(_is_among(cells, column.meaning.missing), cells)
        plain = self._plain(cells, column)
        found = plain.to_list()
        if plain.null_count() > cells.null_count():
            places = (plain.is_null() & cells.is_not_null()).arg_true()
            odd = cells.gather(places).to_list()
            meanings = {cell: self._odd(cell, column) for cell in dict.fromkeys(odd)}
            for place, cell in zip(places.to_list(), odd, strict=True):
                found[place] = meanings[cell]
            empty = next((cell for cell, value in meanings.items() if value is None), None)
            if empty and not (self.has_warned or column.is_passed):
                self.has_warned = True
                where = f"{self.sheet.name}, row {piece[NUMBER][places[odd.index(empty)]]}"
                self.reading.warn(f"{where}: {shown(empty)} under {column.name} is read as empty, as is any like it")
        return found

    def _plain(self, cells: pl.Series, column: Column) -> pl.Series:
        """The cells that need no second look, and null for the others."""
        kind, dtype = column.kind, cells.dtype
        if column.meaning.path == ("id",):
            cells = cells.cast(pl.String)
            cells = cells.str.strip_suffix(".0") if dtype.is_float() else cells.str.normalize("NFC")
        if cells.dtype != pl.String:
            if kind == "number" and dtype.is_numeric():
                return _divided(cells.cast(pl.Float64), column.meaning.divisor)
            if kind == "time" and dtype.is_numeric():
                return _unless(cells.abs() > limits.YEARS, _divided(cells.cast(pl.Float64), column.meaning.divisor))
            return cells.cast(pl.Date) if kind == "time" and dtype == pl.Datetime else cells
        if kind == "number":
            if self.mark == "comma":
                cells = _unless(cells.str.contains(".", literal=True), cells).str.replace(",", ".", literal=True)
            numbers = cells.cast(pl.Float64, strict=False)
            return _divided(_unless(~numbers.is_finite(), numbers), column.meaning.divisor)
        if kind == "time":
            # Polars would take 15-01-30 for a day of the year 15.
            return _unless(~cells.str.contains("^[12][0-9]{3}-"), cells).str.to_date(
                "%Y-%m-%d", strict=False, cache=False
            )
        if self.mark == "comma" and column.is_passed:  # The output has points, so these numbers get them too.
            cells = cells.str.replace(r"^(-?\d+),(\d+)$", "${1}.${2}")
        odd = spelling.ERROR_CELL if kind == "text" else spelling.EMPTY_CELL + r"|[^\x00-\x7f]"
        return _unless(cells.str.contains(odd), cells)

    def _odd(self, cell: Any, column: Column) -> Any:
        if not isinstance(cell, str):
            return spelling.time_of(cell)
        text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
        if column.kind == "number" and "|" in text:
            return self._numbers(text, column.meaning.divisor)
        if _IS_EMPTY(text):
            return None
        if column.kind == "word":
            return text
        text = text.removesuffix(column.meaning.suffix)
        if column.kind == "time":
            if readings := spelling.date_readings(text):
                return readings.get(self.order, cell)
            if day := spelling.date(text):
                return day
        if text[:1] == "[" and column.meaning.divisor != 1:
            return self._numbers(text.strip("[]").replace(",", "|"), column.meaning.divisor)
        number = spelling.number(text, self.mark, column.meaning.divisor)
        if number is None:
            return None if text == "None" else cell
        return spelling.time_of(number) if column.kind == "time" else number

    def _numbers(self, text: str, divisor: float) -> tuple[Any, ...]:
        parts = text.split("|")
        if self.mark == "point" and divisor == 1:
            try:
                return tuple(map(float, parts))
            except ValueError:
                pass
        # A part that is no number stays as it is, for the error to name.
        numbers = [spelling.number(part, self.mark, divisor) for part in parts]
        return tuple(part if number is None else number for part, number in zip(parts, numbers, strict=True))


def _unless(condition: pl.Series, cells: pl.Series) -> pl.Series:
    return cells.clear(len(cells)).zip_with(condition.fill_null(False), cells) if condition.any() else cells


def _divided(numbers: pl.Series, divisor: float) -> pl.Series:
    return numbers if divisor == 1 else pl.Series(numbers.to_numpy() / divisor, nan_to_null=True)


def _is_among(cells: pl.Series, spellings: tuple[str, ...]) -> pl.Series:
    numbers = pl.Series(spellings).cast(pl.Float64, strict=False).drop_nulls().to_list()
    as_text = cells.cast(pl.String)
    return (as_text.is_in(spellings) | as_text.cast(pl.Float64, strict=False).is_in(numbers)).fill_null(False)
