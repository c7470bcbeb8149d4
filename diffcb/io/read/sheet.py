"""A table as any source gives it, and the two things that hold for the whole of it: decimal mark and date order."""

import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

import polars as pl

from diffcb.io.read import spelling
from diffcb.io.read.header import PADDING, Column, ColumnKind
from diffcb.schema.errors import InputError
from diffcb.schema.values import shown

PIECE_ROWS = 8192
NUMBER, FAULT = "number", "fault"

_EITHER = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"
_SHOWS = {
    "point": r"^[^\d,]*(\d*\.\d+|\d+(,\d{3})+\.\d+|\d+(,\d{3}){2,})[^\d,.]*(\||$)",
    "comma": r"^[^\d.]*(\d*,\d+|\d+(\.\d{3})+,\d+|\d+(\.\d{3}){2,})[^\d,.]*(\||$)",
}


class Sheet(NamedTuple):
    """`pieces` starts again at each call. A piece has a column for each of `columns`, named by its place, with text
    trimmed and empty cells null; each row's `NUMBER` in the source; and any `FAULT` in its layout."""

    name: str
    columns: list[Column]
    pieces: Callable[[], Iterator[pl.DataFrame]]
    separator: str = ""
    label: str = ""  # follows the name of a column in messages
    doubts: tuple[str, ...] = ()  # for every row
    # How a map says that a vendor's files are spelled, where this is not one. An option would override it for them too.
    vendors_dates: str | None = None
    vendors_decimal: str | None = None

    def texts(self, kind: ColumnKind) -> Iterator[pl.DataFrame]:
        """For each piece, the `text` and `NUMBER` of every cell of this kind that is text."""
        names = [str(column.place) for column in self.columns if column.kind == kind]
        for piece in self.pieces():
            if found := [name for name in names if piece.schema[name] == pl.String]:
                whole = piece.filter(pl.col(FAULT).is_null())
                yield whole.unpivot(found, index=NUMBER, value_name="text").drop_nulls("text")


def trimmed(cells: pl.DataFrame) -> pl.DataFrame:
    text = pl.col(pl.String).str.strip_chars(PADDING)
    return cells.with_columns(text).with_columns(pl.when(pl.col(pl.String) != "").then(pl.col(pl.String)))


def decimal_mark(sheet: Sheet) -> str:
    """The mark that most numbers show, in the first piece where any does. 1,234 and 1.234 show nothing."""
    text, doubt = pl.col("text"), None
    is_json = text.str.starts_with("[")
    for cells in sheet.texts("number"):
        is_either = text.str.contains(_EITHER) & ~is_json
        counts = (text.str.contains(shows).sum().alias(mark) for mark, shows in _SHOWS.items())
        points, commas = cells.filter(~is_either & ~is_json).select(counts).row(0)
        # Between commas, a point is likelier a decimal mark than a stray 62,5 would make it.
        pointed = cells.filter(is_either & text.str.contains(r"\.\d*[1-9]") & pl.lit(sheet.separator == ","))
        has_both = ~is_json & text.str.contains(r"\d\.\d{3},\d")
        if points < commas <= points + len(pointed) and cells.filter(has_both).is_empty():
            doubt = pointed.row(0, named=True)
            break
        if points or commas:
            return "comma" if commas > points else "point"
        # With no sign of a land of decimal commas, 1.234 is taken at its word, and so is 1,000.
        may_have_commas = sheet.separator == ";" or sheet.vendors_decimal == "comma"
        is_usual = (~text.str.contains(",") | text.str.contains(",000")) & pl.lit(not may_have_commas)
        doubts = cells.filter(is_either & ~is_usual)
        doubt = doubt or next(doubts.iter_rows(named=True), None)
    if doubt:
        cause = f"{shown(doubt['text'])} may have a decimal mark or a thousands separator, and the rest do not tell"
        advice = "respell it, as in 1234.5" if sheet.vendors_decimal else "give --decimal point or --decimal comma"
        raise InputError(f"{sheet.name}, row {doubt[NUMBER]}", f"{cause}; {advice}")
    return "point"


def date_order(sheet: Sheet) -> str:
    """The one order of day, month and year that reads every date of the table."""
    dates: dict[str, int] = {}
    for cells in sheet.texts("time"):
        unsure = cells.filter(pl.col("text").str.contains(r"^\d\d?\D|\|")).sort(NUMBER)
        for cell, row in unsure.unique("text", maintain_order=True).select("text", NUMBER).iter_rows():
            for text in filter(spelling.date_readings, map(str.strip, unicodedata.normalize("NFKC", cell).split("|"))):
                dates.setdefault(text, row)

    def refusal(row: int, cause: str, advice: str) -> InputError:
        advice = "respell it, as in 2030-01-15" if sheet.vendors_dates else advice
        return InputError(f"{sheet.name}, row {row}", f"{cause}; {advice}")

    orders, witness = ["dmy", "mdy", "ymd"], ""
    for text, row in dates.items():
        left = [order for order in orders if order in spelling.date_readings(text)]
        if not left:
            cause = f"{shown(text)} cannot have the same order of day and month as {witness}"
            raise refusal(row, cause, "correct it, or give --dates dmy or --dates mdy")
        if left != orders:
            orders, witness = left, f"{shown(text)} in row {row}"
    for text, row in dates.items():
        readings = {order: spelling.date_readings(text)[order] for order in orders}
        if len(set(readings.values())) > 1:
            choices = " or ".join(f"--dates {order} for {day}" for order, day in readings.items())
            cause = f"the date {shown(text)} is ambiguous, and no other date tells the order of day and month"
            raise refusal(row, cause, f"give {choices}")
    return orders[0]
