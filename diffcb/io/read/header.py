"""What the columns of a table mean."""

import collections
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from diffcb.deal import keys
from diffcb.io.read.column_map import MAKE_WHOLE_FILE, POSITIONS, UNITS, ColumnMap, Meaning
from diffcb.io.read.spelling import folded
from diffcb.schema.errors import InputError
from diffcb.schema.fields import MONEY, Spec
from diffcb.schema.values import shown

TITLE_ROWS = 50
"""How far down the header may be."""

MOST_COLUMNS = 2_000
PADDING = " \t\n\r\0\xa0\u200b\u202f\u3000\ufeff"
ColumnKind = Literal["number", "time", "word", "text"]

_KINDS: dict[str, ColumnKind] = {
    **dict.fromkeys(("number", "numbers", "integer"), "number"),
    **dict.fromkeys(("date", "time", "times"), "time"),
}
_UNIT = re.compile(r"[(\[]?(%|bp|-+|[$€£¥]|usd|eur|gbp|jpy|cny|chf|hkd|years?|days?|date|x)[)\]]?", re.IGNORECASE)
_UNIT_IN_HEADER = re.compile(r"(.*?)[\s_]*(?:[(\[]\s*(%|bp)\s*[)\]]|(%))")


class Column(NamedTuple):
    place: int
    header: str  # empty if the column has none
    kind: ColumnKind
    meaning: Meaning

    @property
    def is_passed(self) -> bool:
        return self.meaning.path in (None, *POSITIONS)

    @property
    def name(self) -> str:
        """In the output."""
        if (path := self.meaning.path) in POSITIONS:
            return str(path[0])
        return self.meaning.name or self.header or f"column_{self.place + 1}"

    @property
    def word(self) -> str:
        """The header, folded, and without its unit."""
        with_unit = _UNIT_IN_HEADER.fullmatch(self.header.lower())
        return folded(with_unit[1] if with_unit else self.header)

    @property
    def is_money(self) -> bool:
        return self.kind == "number" and _is_money(self.meaning.path)

    def read_as(self, path: keys.Path | None) -> "Column":
        return self._replace(kind=_kind(path), meaning=self.meaning._replace(path=path))


def best_header(rows: Sequence[Sequence[str]], mapped: ColumnMap) -> tuple[int, int]:
    """How many keys or mapped columns the likeliest header names, and which row it is. Titles may stand above it."""
    best = (0, 0)
    for place, cells in enumerate(rows):
        short = [cell for cell in cells[:MOST_COLUMNS] if 0 < len(cell) < 200]
        count = sum(folded(cell) in mapped or own_meaning(cell).path is not None for cell in short)
        # The ticker SPOT does not make a header of a row of numbers.
        if count > best[0] and (count > 2 or not any(cell.lstrip("-$ ")[:1].isdigit() for cell in cells)):
            best = (count, place)
        if count > max(4, len(cells) / 2):
            break
    return best


def columns_of(headers: Sequence[str], mapped: ColumnMap, name: str) -> list[Column]:
    if len(headers) > MOST_COLUMNS:
        raise InputError(name, f"has {len(headers):,} columns, beyond the limit of {MOST_COLUMNS:,}")
    headers = [header.strip(PADDING) for header in headers]
    present = set(map(folded, headers))
    claimed = {meaning.path for header, meaning in mapped.items() if header in present} - {None}
    # A column that has the name which the map gives to another counts as its repeat.
    names = (meaning.name for header, meaning in mapped.items() if header in present and header != meaning.name)
    columns, repeats = [], collections.Counter(names)
    taken: dict[keys.Path, str] = {}
    for place, header in enumerate(headers):
        meaning = mapped.get(folded(header)) or own_meaning(header)
        if meaning.path in claimed and folded(header) not in mapped:
            meaning = Meaning()
        path = meaning.path
        if path and path in taken:
            cause = f"{shown(taken[path])} and {shown(header)} both give {keys.dotted(path)}; remove one"
            raise InputError(name, f"has a duplicate column: {cause}")
        if meaning.per and folded(meaning.per) not in present:
            raise InputError(name, f"has no column {shown(meaning.per)} to divide {shown(header)} by")
        if path is None:
            repeats[header] += 1
            header = f"{header}_{repeats[header]}" if header and repeats[header] > 1 else header
        elif isinstance(path[-1], int):
            raise InputError(name, f"column {shown(header)} is not a key; a list of numbers is one cell, joined by |")
        else:
            taken[path] = header
        columns.append(Column(place, header, _kind(path), meaning))
    return [column.read_as(None) if _is_stray(column, columns, mapped) else column for column in columns]


def _is_stray(column: Column, columns: list[Column], mapped: ColumnMap) -> bool:
    """A `cds_spread` or a `dividend_date` with no other column of its list describes no item, and is the user's own."""
    path = column.meaning.path or ()
    if len(path) < 4 or path[0] != "market" or "." in column.header or folded(column.header) in mapped:
        return False
    return sum((other.meaning.path or ())[:2] == path[:2] for other in columns) == 1


def unread_units(columns: list[Column]) -> tuple[str, ...]:
    """A doubt for each header that shows a unit, where the map that names it gives none."""
    return tuple(
        f"the column map gives {column.header} no unit, so a number there with no % or bp is read as a decimal"
        for column in columns
        if column.meaning.lacks_unit and column.meaning.divisor == 1 and column.kind == "number"
        if column.word != folded(column.header) and _in_unit(column.meaning, 100).is_in_header
    )


def with_units(columns: list[Column], cells: Sequence[str]) -> list[Column] | None:
    """The columns in the units that the row under the header gives, or None if it is not a row of units."""
    units = {place: _UNIT.fullmatch(text) for place, cell in enumerate(cells) if (text := cell.strip(PADDING))}
    if not units or not all(units.values()):
        return None
    divisors = {place: UNITS.get(unit[1].lower(), 1) for place, unit in units.items() if unit}
    return [
        column._replace(meaning=_in_unit(column.meaning, divisors.get(column.place, 1)))
        if column.meaning.divisor == 1
        else column
        for column in columns
    ]


@functools.lru_cache(4096)
def own_meaning(header: str) -> Meaning:
    text = unicodedata.normalize("NFKC", header).strip(PADDING).lower()
    if with_unit := _UNIT_IN_HEADER.fullmatch(text):
        return _in_unit(own_meaning(with_unit[1]), UNITS[with_unit[2] or with_unit[3]])
    if path := _short_names().get(folded(text)):
        return Meaning(path)
    words = re.sub(r"[\s_-]+", "_", re.sub(r"\s*\.\s*", ".", text))
    if path := keys.path_of(header if _is_field(keys.path_of(header)) else words):
        return Meaning(path)
    # "Credit Hazard" is a key, but "Credit Rating" and "Market Cap" are the user's own.
    path = keys.path_of(words.replace("_", ".", 1))
    return Meaning(path if _is_field(path) else None)


def _in_unit(meaning: Meaning, divisor: float) -> Meaning:
    """Bond prices are in percent of face already, so a % in their header changes nothing."""
    path = meaning.path or ("",)
    is_price = path[-1] in ("price", "redemption", "convertible_price", "takeover_put")
    return meaning if is_price else meaning._replace(divisor=divisor, is_in_header=divisor != 1)


@functools.cache
def _short_names() -> dict[str, keys.Path]:
    names = keys.short_names() | {str(path[0]): path for path in POSITIONS} | {"make_whole_file": MAKE_WHOLE_FILE}
    return {folded(name): path for name, path in names.items()}


def is_switch(path: keys.Path) -> bool:
    return (spec := _spec(path)) is not None and spec.kind == "boolean"


@functools.lru_cache(4096)  # Every cell with a % asks.
def _is_money(path: keys.Path | None) -> bool:
    return path is not None and (spec := _spec(path)) is not None and spec.bounds.hint == MONEY


def _is_field(path: keys.Path | None) -> bool:
    return path is not None and (path[1:] == ("model",) or _spec(path) is not None)


def _kind(path: keys.Path | None) -> ColumnKind:
    if path is None or len(path) == 1:
        return "number" if path in POSITIONS else "time" if path == ("valuation_date",) else "text"
    spec = None if path[1] == "model" else _spec(path)
    return _KINDS.get(spec.kind, "word") if spec else "word"


def _spec(path: keys.Path) -> Spec | None:
    return next((spec for _, spec in keys.specs_at(path)), None)
