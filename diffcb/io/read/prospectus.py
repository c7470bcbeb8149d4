"""A make-whole table in a CSV file, laid out as in a prospectus: dates down the side, stock prices along the top."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from diffcb.io.read import spelling
from diffcb.io.read.delimited import SEPARATORS, split_rows
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.text import text_file
from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.values import Time, shown

_MOST_BYTES = 2**20
_NIL = re.compile(r"[-–—]+")
_NUMBER = re.compile(r"[^\d\s]{0,3} ?\d+([.,]\d+){0,2}( ?\W)?")


class _Cell(NamedTuple):
    text: str
    row: int
    column: int

    def error(self, cause: str) -> InputError:
        letters = chr(64 + (self.column - 1) // 26) * (self.column > 26) + chr(65 + (self.column - 1) % 26)
        place = f"cell {letters}{self.row} (row {self.row}, column {self.column})"
        return InputError("", f"{place}: {shown(self.text)} {cause}")


class PrintedTable(NamedTuple):
    keys: dict[str, Any]  # dates, prices and shares
    largest: _Cell  # of the shares
    lowest: _Cell  # of the prices


def printed_table(path: Path) -> PrintedTable:
    """Raises an `InputError` that names the cell at fault."""
    status = path.stat()
    return _read(path.absolute(), status.st_mtime_ns, status.st_size)


@functools.lru_cache(1024)
def _read(path: Path, changed: int, size: int) -> PrintedTable:
    """`changed` and `size` keep a file that was edited from being taken from the cache."""
    if size > _MOST_BYTES:
        raise InputError("", "is too large for a make-whole table")
    file = text_file(path, str(path), ReadOptions())
    layouts = {separator: _filled(split_rows(file, separator)) for separator in SEPARATORS}
    separator = max(layouts, key=lambda s: sum(_NUMBER.fullmatch(c.text) is not None for r in layouts[s] for c in r))
    rows = layouts[separator]
    has_commas = separator != "," and any(re.search(r"\d,(\d{1,2}|\d{4,})$", c.text) for row in rows for c in row)
    mark = "comma" if has_commas else "point"

    def is_numbers(row: list[_Cell]) -> bool:
        return 2 * sum(spelling.number(_bare(cell), mark) is not None for cell in row[1:]) >= max(len(row) - 1, 1)

    # Titles stand above the table, and small print below it.
    lines = [place for place, row in enumerate(rows) if is_numbers(row) and not _is_title(row)]
    if len(lines) < 2:
        raise InputError("", "expected a row of stock prices, then a row for each date with its shares")
    top, *body = rows[lines[0] : lines[-1] + 1]
    body += [row for row in rows[lines[-1] + 1 :] if _starts_with_time(row)]
    if spelling.date(top[0].text):
        raise top[0].error("starts a row of shares, but no row of stock prices stands above it")
    heads = top if top[0].column > 1 or top[0].text[0] == "$" else top[1:]
    prices, dates = [_number(cell, mark) for cell in heads], _dates([row[0] for row in body])
    _check_rising(heads, prices, "price")
    _check_rising([row[0] for row in body], dates, "date")
    for row in body:
        _check_length(row, heads)
    shares = [[_shares(cell, mark) for cell in row[1:]] for row in body]
    largest = max((cell for row in body for cell in row[1:]), key=lambda cell: _shares(cell, mark))
    return PrintedTable({"dates": dates, "prices": prices, "shares": shares}, largest, heads[0])


def _filled(rows: Iterable[list[str]]) -> list[list[_Cell]]:
    """The cells that hold something. A filing pads its tables with empty cells, and puts each $ in one of its own."""
    found = []
    for number, row in enumerate(rows, 1):
        texts = [unicodedata.normalize("NFKC", text).strip() for text in row]
        cells = [_Cell(re.sub(r"\s*\.{2,}$", "", t), number, c) for c, t in enumerate(texts, 1) if t not in ("", "$")]
        # A date with a comma and no quotes has been split in two.
        if len(cells) > 1 and re.fullmatch(r"[A-Za-z]+\.? \d\d?", cells[0].text):
            cells[:2] = [cells[0]._replace(text=f"{cells[0].text}, {cells[1].text}")]
        if not all(_NIL.fullmatch(cell.text) for cell in cells):  # an empty row, or a rule
            found.append(cells)
    return found


def _is_title(row: list[_Cell]) -> bool:
    """Such as "Additional shares per $1,000", which its comma has split."""
    return len(row) == 2 and re.fullmatch(r".*[A-Za-z].*\d", row[0].text) is not None and row[1].text == "000"


def _starts_with_time(row: list[_Cell]) -> bool:
    """Without shares beside it, a number below the table is a page's, and a date in figures is a stamp."""
    has_shares = len(row) > 1 and _NUMBER.fullmatch(row[1].text)
    may_be_time = spelling.date_readings(row[0].text) or _years(row[0]) is not None
    return bool(spelling.date(row[0].text) or (has_shares and may_be_time))


def _bare(cell: _Cell) -> str:
    return "0" if _NIL.fullmatch(cell.text) else re.sub(r"^[A-Z]{1,3}(?= ?[$\d]) ?", "", cell.text)


def _number(cell: _Cell, mark: str) -> float:
    number = spelling.number(_bare(cell), mark)
    if number is None or number < 0 or cell.text.endswith("%"):
        raise cell.error("is not a number of shares" if cell.text.endswith("%") else "is not a number of 0 or more")
    return number


def _shares(cell: _Cell, mark: str) -> float:
    if re.search("[$€£¥]", cell.text):
        raise cell.error("is money, but the table holds extra shares a bond")
    return _number(cell, mark)


def _dates(cells: list[_Cell]) -> list[Time]:
    """Dates such as 01/02/2030 are read in the order that makes them rise, if only one does."""
    readings = []
    for order in ("mdy", "dmy"):
        found = [spelling.date(c.text) or spelling.date_readings(c.text).get(order) or _years(c) for c in cells]
        readings += [] if found in readings else [found]
    best = [found for found in readings if None not in found] or readings[:1]
    for cell, *times in zip(cells, *best, strict=True):
        if times[0] is None or isinstance(times[0], float) != isinstance(best[0][0], float):
            raise cell.error("is not a date such as June 1, 2030")
        if len(set(times)) > 1:
            raise cell.error("may have its day or its month first; write the month in words")
    return best[0]  # type: ignore[return-value]


def _years(cell: _Cell) -> Time | None:
    number = spelling.number(cell.text, "point")
    time = None if number is None else spelling.time_of(number)
    return None if isinstance(time, float) and abs(time) > limits.YEARS else time


def _check_rising(cells: list[_Cell], found: list[Any], what: str) -> None:
    for place in range(1, len(cells)):
        if found[place] <= found[place - 1]:
            raise cells[place].error(f"follows {shown(cells[place - 1].text)}, but each {what} must exceed the last")


def _check_length(row: list[_Cell], heads: list[_Cell]) -> None:
    if len(row) - 1 > len(heads):
        raise row[len(heads) + 1].error(f"has no stock price above it: the table has {len(heads)} prices")
    if len(row) - 1 < len(heads):
        filled = {cell.column for cell in row}
        head = next((head for head in heads if head.column not in filled), heads[-1])
        cause = f"is empty, under the price {head.text}: the row of {row[0].text} has {len(row) - 1} numbers"
        raise _Cell("", row[0].row, head.column).error(f"{cause} for {len(heads)} prices")
