"""Turns a column of cells into Python values.

Polars reads the cells that are spelled plainly, and Python the odd ones. A cell that neither can read is left as its
text, so that the row's error names it.
"""

import functools
import unicodedata
from typing import Any

import polars as pl

from diffcb.io.read import gaps, spelling, vocabulary
from diffcb.io.read.header import Column
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.sheet import Sheet, date_order, decimal_mark
from diffcb.schema import limits


class Cells:
    """Reads the columns of one sheet."""

    def __init__(self, sheet: Sheet, reading: ReadOptions) -> None:
        self.sheet, self.reading = sheet, reading
        self.mark = reading.decimal or decimal_mark(sheet)

    @functools.cached_property
    def order(self) -> str:
        return self.reading.dates or date_order(self.sheet)

    def read(self, piece: pl.DataFrame, column: Column) -> tuple[list[Any], list[int]]:
        """The values, with None for an empty cell, and the places of those that are a `Gap`."""
        cells = piece[str(column.place)]
        if len(cells) > 1 and cells[0] == cells[-1] and cells.eq_missing(cells.head(1)).all():
            found, is_gap = self.read(piece.head(1), column)
            return found * len(cells), [*range(len(cells))] if is_gap else []
        if column.meaning.missing:
            cells = _unless(_is_among(cells, column.meaning.missing, self.mark), cells)
        if column.meaning.words:
            cells = _translated(cells, dict(column.meaning.words))
        if column.meaning.is_in_header and column.is_money:  # Each cell takes the unit, for its row's error to show.
            unit = "%" if column.meaning.divisor == 100 else "bp"
            cells = cells.cast(pl.String).str.replace(r"(\d)$", f"${{1}}{unit}")
        plain = self._plain(cells, column)
        found = plain.to_list()
        if plain.null_count() == cells.null_count():
            return found, []
        unread = (plain.is_null() & cells.is_not_null()).arg_true()
        places, odd = unread.to_list(), cells.gather(unread).to_list()
        meanings = {cell: self._odd(cell, column) for cell in set(odd)}
        for place, cell in zip(places, odd, strict=True):
            found[place] = meanings[cell]
        has_gaps = gaps.Gap in map(type, meanings.values())
        return found, [place for place in places if type(found[place]) is gaps.Gap] if has_gaps else []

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
        if kind in ("number", "time"):
            pointed = cells
            if self.mark == "comma":
                pointed = _unless(cells.str.contains(".", literal=True), cells).str.replace(",", ".", literal=True)
            numbers = pointed.cast(pl.Float64, strict=False)
            if kind == "number" or 2 * numbers.count() > cells.count():
                return self._plain(_unless(~numbers.is_finite(), numbers), column)
            # Polars would take 15-01-30 for a day of the year 15.
            iso = _unless(~cells.str.contains("^[12][0-9]{3}-"), cells)
            return iso.str.to_date("%Y-%m-%d", strict=False, cache=False)
        if kind == "word":
            return cells.clear(len(cells))  # A column has few different words, and each is looked at once.
        if not column.is_passed:
            return _unless(cells.str.starts_with("#"), cells)  # An id of NA may be a ticker.
        # The output has decimal points, so the numbers that pass through get them too.
        return cells.str.replace(r"^(-?\d+),(\d+)$", "${1}.${2}") if self.mark == "comma" else cells

    def _odd(self, cell: Any, column: Column) -> Any:
        if not isinstance(cell, str):
            return spelling.time_of(cell)
        text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
        if column.kind == "number" and "|" in text:
            return self._numbers(text, column.meaning.divisor)
        key = (column.meaning.path or ("",))[-1]
        if key == "dates" and column.kind == "time" and "|" in text:
            parts = [(part, self._odd(part.strip(), column)) for part in text.split("|")]
            return tuple(part if type(time) is gaps.Gap else time for part, time in parts)
        if gaps.is_gap(text, key):
            return gaps.Gap(text, column.header + self.sheet.label)
        if key == "calendar" and text.lower() == "none":
            return None
        text = vocabulary.translated(key, text)
        if column.kind in ("word", "text"):
            return text
        text = text.removesuffix(column.meaning.suffix)
        if text.lower().endswith(("%", "bp", "bps")) and column.is_money:
            return text
        if column.kind == "time":
            if readings := spelling.date_readings(text):
                return readings.get(self.order, cell)
            if day := spelling.date(text):
                return day
        if text[:1] == "[" and column.meaning.divisor != 1:
            return self._numbers(text.strip("[]").replace(",", "|"), column.meaning.divisor)
        number = spelling.number(text, self.mark, column.meaning.divisor)
        if number is None:
            return (spelling.tenor(text) if column.kind == "time" or key == "times" else None) or text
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


def _translated(cells: pl.Series, words: dict[str, str]) -> pl.Series:
    texts = cells.cast(pl.String).str.strip_suffix(".0") if cells.dtype.is_float() else cells.cast(pl.String)
    found = texts.str.to_lowercase().replace_strict(words, default=None, return_dtype=pl.String)
    return _unless(found == "", found.zip_with(found.is_not_null(), texts)) if found.count() else cells


def _is_among(cells: pl.Series, spellings: tuple[str, ...], mark: str) -> pl.Series:
    numbers = pl.Series(spellings).cast(pl.Float64, strict=False).drop_nulls().to_list()
    as_text = cells.cast(pl.String)
    pointed = as_text.str.replace(",", ".", literal=True) if mark == "comma" else as_text
    return (as_text.is_in(spellings) | pointed.cast(pl.Float64, strict=False).is_in(numbers)).fill_null(False)
