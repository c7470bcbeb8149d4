"""Rows from a table with one bond a row."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from diffcb.deal import keys
from diffcb.io.read.cells import Cells
from diffcb.io.read.column_map import folded
from diffcb.io.read.header import Column, described
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.rows import Row
from diffcb.io.read.sheet import FAULT, NUMBER, Sheet
from diffcb.schema import values
from diffcb.schema.errors import InputError

_TOTAL = r"(?i)^((grand |sub)?totals?|sum|summe|合计|总计|合計):?$"


def table_rows(sheet: Sheet, reading: ReadOptions) -> Iterator[Row]:
    cells, columns = Cells(sheet, reading), None
    for whole in sheet.pieces():
        piece = _bonds(whole, sheet, reading)
        if piece.is_empty():
            continue
        if columns is None:
            columns = [column for column in sheet.columns if column.header or piece[str(column.place)].count()]
            _announce([column for column in columns if column.is_passed], sheet, reading)
        yield from _rows(piece, columns, cells, sheet.name)


def _bonds(piece: pl.DataFrame, sheet: Sheet, reading: ReadOptions) -> pl.DataFrame:
    """The piece without its empty rows and totals. Neither has a maturity, so most pieces need no search."""
    maturity = next((str(c.place) for c in sheet.columns if c.meaning.path == ("bond", "maturity")), None)
    if maturity and not piece[maturity].has_nulls():
        return piece
    piece = piece.filter(pl.any_horizontal(pl.exclude(NUMBER, FAULT).is_not_null()))
    if maturity is None:
        return piece
    first = pl.coalesce(pl.exclude(NUMBER, FAULT).cast(pl.String))
    is_total = pl.col(maturity).is_null() & first.str.contains(_TOTAL)
    for number in piece.filter(is_total)[NUMBER]:
        reading.warn(f"{sheet.name}, row {number}: left out as a row of totals")
    return piece.filter(~is_total)


def _announce(passed: list[Column], sheet: Sheet, reading: ReadOptions) -> None:
    if passed:
        reading.warn(f"{sheet.name}: columns passed through to the output: {', '.join(map(described, passed))}")
    if reading.passed is not None:
        reading.passed.extend(column.name for column in passed)


def _rows(piece: pl.DataFrame, columns: list[Column], cells: Cells, name: str) -> Iterator[Row]:
    count = len(piece)
    holders: dict[keys.Path, dict[Any, list[Any]]] = defaultdict(dict)
    passed = {}
    for column in columns:
        path, found = column.meaning.path, cells.read(piece, column)
        if column.meaning.per:
            other = next(other for other in columns if folded(other.header) == folded(column.meaning.per))
            found = list(map(_ratio, found, cells.read(piece, other._replace(kind="number"))))
        if path is None or column.is_passed:
            passed[column.name] = found
        else:
            holders[path[:-1]][path[-1]] = found

    top, faults = holders.pop((), {}), piece[FAULT].to_list()
    tables = {path[0]: _dicts(holder, count) for path, holder in holders.items() if len(path) == 1}
    for path in sorted(path for path in holders if len(path) > 1):
        if path[0] not in tables:
            tables[path[0]] = _dicts({}, count)
        _append(tables[path[0]], path, _dicts(holders[path], count), faults)

    deals: list[Any] = _dicts(top | tables, count)
    if any(faults):
        deals = [_error(fault) if fault else deal for deal, fault in zip(deals, faults, strict=True)]
    numbers = piece[NUMBER].cast(pl.String)
    ids = [given or number for given, number in zip(top.get("id") or [None] * count, numbers.to_list(), strict=True)]
    return map(Row, ids, (f"{name}, row " + numbers).to_list(), deals, _dicts(passed, count, keep_empty=True))


def _dicts(columns: Mapping[Any, list], count: int, *, keep_empty: bool = False) -> list[dict[str, Any]]:
    """A dict for each row."""
    template = dict.fromkeys(columns if keep_empty else ())
    dicts = [template.copy() for _ in range(count)]
    for key, cells in columns.items():
        for keys_of_row, cell in zip(dicts, cells, strict=True):
            if cell is not None:
                keys_of_row[key] = cell
    return dicts


def _append(tables: list[dict[str, Any]], path: keys.Path, items: list[dict[str, Any]], faults: list[Any]) -> None:
    """Add the clause that a row's own columns describe to any that its list holds."""
    key = str(path[1])
    for place, (table, item) in enumerate(zip(tables, items, strict=True)):
        if item:
            try:
                table[key] = [*values.items(table[key]), item] if key in table else [item]
            except ValueError as error:
                faults[place] = faults[place] or InputError(keys.dotted(path[:2]), str(error))


def _error(fault: str | InputError) -> InputError:
    return fault if isinstance(fault, InputError) else InputError("", fault)


def _ratio(number: Any, per: Any) -> Any:
    if not isinstance(number, float):
        return number
    return number / per if isinstance(per, float) and per else f"{number:g} / {'an empty cell' if per is None else per}"
