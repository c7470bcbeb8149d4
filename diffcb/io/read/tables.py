"""Rows from a table with one bond a row."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from diffcb.deal.keys import Path, dotted
from diffcb.io.read.cells import Cells
from diffcb.io.read.doubts import meant
from diffcb.io.read.gaps import Gap
from diffcb.io.read.header import Column, is_switch, unread_units
from diffcb.io.read.nested import as_list, as_table
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.rows import Row
from diffcb.io.read.sheet import FAULT, NUMBER, Sheet
from diffcb.io.read.spelling import folded
from diffcb.schema import values
from diffcb.schema.alike import alike
from diffcb.schema.errors import InputError

_TOTAL = r"(?i)^((grand |sub)?totals?|sum|summe|合计|总计|合計):?$"


def table_rows(sheet: Sheet, reading: ReadOptions) -> Iterator[Row]:
    cells, columns, doubts = Cells(sheet, reading), None, sheet.doubts + unread_units(sheet.columns)
    for whole in sheet.pieces():
        piece = _bonds(whole, sheet, reading)
        if piece.is_empty():
            continue
        if columns is None:
            columns = [column for column in sheet.columns if column.header or piece[str(column.place)].count()]
            _announce([column for column in columns if column.is_passed], sheet, reading)
        rows = _rows(piece, columns, cells, sheet.name, reading.together)
        yield from (row._replace(doubts=doubts) for row in rows) if doubts else rows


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
    if unread := [column.name for column in passed if column.meaning.path is None]:  # A position is read too.
        names = (f"{name} (did you mean {guess.key}?)" if (guess := meant(name)) else name for name in unread)
        reading.warn(f"{sheet.name}: columns passed through to the output: {', '.join(names)}")
    if reading.passed is not None:
        reading.passed.extend(column.name for column in passed)


def _rows(piece: pl.DataFrame, columns: list[Column], cells: Cells, name: str, together: bool) -> Iterator[Row]:
    count = len(piece)
    faults = {place: InputError("", piece[FAULT][place]) for place in piece[FAULT].is_not_null().arg_true()}
    keyed, passed, has_gaps = {}, {}, [False] * count
    for column in columns:
        found, gaps = cells.read(piece, column)
        if column.meaning.per:
            other = next(other for other in columns if folded(other.header) == folded(column.meaning.per))
            found = list(map(_ratio, found, cells.read(piece, other._replace(kind="number"))[0]))
        for place in gaps:
            has_gaps[place] = True
            if column.is_passed:  # a position
                faults.setdefault(place, found[place].error())
                found[place] = found[place].text
        if column.meaning.path is None or column.is_passed:
            passed[column.name] = found
        else:
            keyed[column.meaning.path] = found

    for path in [path for path in keyed if len(path) > 2 and is_switch(path)]:
        keyed[path] = _unless_alone(path, keyed)
    words = [column.meaning.path for column in columns if column.kind not in ("number", "time")]
    deals, lines = _together(keyed if together else {}, words, has_gaps)
    alone = [place for place, deal in enumerate(deals) if deal is None]
    own = {path: [found[place] for place in alone] for path, found in keyed.items()}
    top = {key: _shared(inner) if () not in inner else inner[()] for key, inner in _by_first(own).items()}
    for place, deal in zip(alone, _dicts(top, len(alone)), strict=True):
        deals[place] = deal
    for place, fault in faults.items():
        deals[place] = fault
    numbers = piece[NUMBER].cast(pl.String)
    given = zip(keyed.get(("id",)) or [None] * count, numbers.to_list(), strict=True)
    ids = [own if type(own) is str else number for own, number in given]
    extras = _dicts(passed, count, keep_empty=True)
    in_units = tuple(dotted(c.meaning.path) for c in columns if c.meaning.path and c.meaning.divisor != 1)
    each = zip(ids, (f"{name}, row " + numbers).to_list(), deals, extras, has_gaps, lines, strict=True)
    return (Row(own, where, deal, extra, gaps, in_units, line=line) for own, where, deal, extra, gaps, line in each)


def _together(columns: dict[Path, list[Any]], words: list[Any], has_gaps: list[bool]) -> tuple[list[Any], list[Any]]:
    """For each row that is like others, the keys that they share, and its line among them."""
    deals, lines = np.full((2, len(has_gaps)), None)
    if ("id",) in columns:  # Each row keeps its own, so the keys need only say that there is one.
        columns = columns | {("id",): ["given" if type(name) is str else name for name in columns[("id",)]]}
    for places, cells in alike(columns, words):
        if not has_gaps[places[0]]:
            (keys,) = _nested({path: [cell] for path, cell in cells.items()})
            deals[places], lines[places] = keys, np.arange(len(places))
    return deals.tolist(), lines.tolist()


def _unless_alone(switch: Path, columns: dict[Path, list[Any]]) -> list[Any]:
    """A column such as `call_make_whole` says false on the rows that have no call too, and must not give them one."""
    others = [cells for path, cells in columns.items() if path[:-1] == switch[:-1] and not is_switch(path)]
    return [
        None if values.TRUTHS.get(str(cell).lower()) is False and rest.count(None) == len(rest) else cell
        for cell, *rest in zip(columns[switch], *others, strict=True)
    ]


def _shared(columns: dict[Path, list[Any]]) -> list[Any]:
    """One of the deal's tables for each row. Rows with the same cells get the same dict, which is then checked once."""
    places: dict[tuple, int] = {}
    taken = [places.setdefault(cells, len(places)) for cells in zip(*columns.values(), strict=True)]
    if len(places) == len(taken):
        return _nested(columns)
    tables = _nested(dict(zip(columns, map(list, zip(*places, strict=True)), strict=True)))
    return [tables[place] for place in taken]


def _nested(columns: dict[Path, list[Any]]) -> list[Any]:
    """Each row's value, table or list, from columns by their paths within it. It is None where all are empty."""
    whole = columns.get(())
    parts = {key: _nested(inner) for key, inner in _by_first(columns).items()}
    if not parts:
        return columns[()]
    built: list[Any]
    if all(isinstance(key, int) for key in parts):
        items = zip(*(parts[key] for key in sorted(parts)), strict=True)
        built = [[item for item in row if item is not None] or None for row in items]
    else:
        built = [keys or None for keys in _dicts(parts, len(next(iter(parts.values()))))]
    return built if whole is None else list(map(_with_parts, whole, built))


def _by_first(columns: dict[Path, list[Any]]) -> dict[Any, dict[Path, list[Any]]]:
    groups: dict[Any, dict[Path, list[Any]]] = defaultdict(dict)
    for path, cells in columns.items():
        if path:
            groups[path[0]][path[1:]] = cells
    return groups


def _dicts(columns: Mapping[Any, list], count: int, *, keep_empty: bool = False) -> list[dict[str, Any]]:
    """A dict for each row."""
    template = dict.fromkeys(columns if keep_empty else ())
    dicts = [template.copy() for _ in range(count)]
    for key, cells in columns.items():
        for keys_of_row, cell in zip(dicts, cells, strict=True):
            if cell is not None:
                keys_of_row[key] = cell
    return dicts


def _with_parts(whole: Any, parts: Any) -> Any:
    """A list or a table in one cell, with what further columns add. A bad cell is kept, for the error to name."""
    if whole is None or parts is None:
        return parts or whole
    if isinstance(parts, list):
        items = as_list(whole)
        return whole if items is None else items + parts
    is_file_name = isinstance(whole, Gap) or not str(whole).startswith("{")
    keys = {"file": whole} if is_file_name else as_table(whole)
    return whole if keys is None else keys | parts


def _ratio(number: Any, per: Any) -> Any:
    if not isinstance(number, float):
        return number
    if isinstance(per, float) and per:
        return number / per
    return f"{number:g} / {'an empty cell' if per is None else getattr(per, 'text', per)}"
