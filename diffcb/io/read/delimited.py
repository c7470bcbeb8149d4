"""CSV and its kin, a piece at a time."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator

import polars as pl

from diffcb.io.read.column_map import ColumnMap
from diffcb.io.read.header import PADDING, TITLE_ROWS, best_header, columns_of, with_units
from diffcb.io.read.sheet import FAULT, NUMBER, PIECE_ROWS, Sheet, trimmed
from diffcb.io.read.text import TextFile
from diffcb.schema.errors import InputError

SEPARATORS = ",;\t|"
_JOINT = "\x1f"
_CELL_LINES = 200  # A quote that stays open for longer was left open by mistake.
_REMARK = re.compile(r"\s*(#|```)")


def delimited_sheet(file: TextFile, mapped: ColumnMap) -> Sheet:
    tops = {separator: list(itertools.islice(split_rows(file, separator), TITLE_ROWS + 1)) for separator in SEPARATORS}
    found = {separator: best_header(rows, mapped) for separator, rows in tops.items()}
    separator = max(found, key=lambda separator: (found[separator][0], max(map(len, tops[separator]), default=0)))
    rows, place = tops[separator], found[separator][1]
    if not any(cell.strip(PADDING) for cells in rows for cell in cells):
        raise InputError(file.name, "is empty")
    headers = rows[place]
    while len(headers) > 1 and not headers[-1].strip(PADDING):
        headers.pop()
    columns = columns_of(headers, mapped, file.name)
    in_units = with_units(columns, rows[place + 1]) if place + 1 < len(rows) else None
    skipped = place + (2 if in_units else 1)

    def pieces() -> Iterator[pl.DataFrame]:
        records = itertools.islice(_records(file, separator), skipped, None)
        for start in itertools.count(skipped + 1, PIECE_ROWS):
            if not (batch := list(itertools.islice(records, PIECE_ROWS))):
                return
            yield _piece(batch, start, len(columns))

    return Sheet(file.name, in_units or columns, pieces, separator)


def split_rows(file: TextFile, separator: str) -> Iterator[list[str]]:
    return (record.split(_JOINT) for record in _records(file, separator))


def _records(file: TextFile, separator: str) -> Iterator[str]:
    """Each row's cells, unquoted and joined by `_JOINT`."""
    again: collections.deque[str] = collections.deque()
    lines = file.lines()

    def running_on(taken: list[str]) -> Iterator[str]:
        yield taken[0]
        while len(taken) < _CELL_LINES and (line := again.popleft() if again else next(lines, "")):
            taken.append(line)
            yield line

    while line := again.popleft() if again else next(lines, ""):
        if '"' not in line:
            yield line.replace(separator, _JOINT)
            continue
        taken = [line]
        try:
            cells = next(csv.reader(running_on(taken), delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            # A stray quote must not swallow the rows below it.
            again.extendleft(reversed(taken[1:]))
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                cells = [line[:100]]
        yield _JOINT.join(cells)


def _piece(records: list[str], start: int, width: int) -> pl.DataFrame:
    cells = pl.Series(records, dtype=pl.String).str.split(_JOINT)
    faults = pl.repeat(None, len(records), dtype=pl.String, eager=True)
    remarks = []
    for place in (cells.list.len() != width).arg_true():
        found = records[place].split(_JOINT)
        if len(found) == 1 and _REMARK.match(found[0]):
            remarks.append(start + place)
        elif len(found) < width or any(cell.strip(PADDING) for cell in found[width:]):
            hint = (
                "a separator or a closing quote is missing"
                if len(found) < width
                else "quote a cell that holds a separator"
            )
            faults[place] = f"the row has {len(found)} cells where the header has {width}; {hint}"
    split = cells.list.to_struct(fields=[str(place) for place in range(width)]).struct.unnest()
    piece = trimmed(split).with_columns(faults.alias(FAULT)).with_row_index(NUMBER, start)
    return piece.filter(~pl.col(NUMBER).is_in(remarks)) if remarks else piece
