"""A table for people to read. It never cuts a number: columns that do not fit go below, or are named as left out.

Rich measures the text. Its own tables take a millisecond a row, which is too slow for a book.
"""

import math
import re
import textwrap
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl
from rich.cells import cell_len, set_cell_size

from diffcb.io.write.printable import printable
from diffcb.io.write.spool import Spool

_MAIN = ("dirty_price", "delta", "parity", "bond_floor", "gamma", "vega", "premium", "cheapness", "clean_price")
"""The columns of a price, in the order in which they are given room. The rest follow."""

_BENEATH = ("status", "error", "notes")
_GAP = "  "
_SHORT_TABLE = 12  # rows; up to this many, no column is left out
_TEXT_WIDTH = 32
_MOST_MESSAGES, _MOST_NAMES = 40, 4
_IN_POINTS = re.compile(r".*_price|parity|bond_floor|accrued|cheapness|jump_to_default")
_FIXED = dict.fromkeys(
    ("coupons", "change", "time", "stock", "volatility", "rates", "credit", "other", "unexplained"), "z.3f"
)


class _Column(NamedTuple):
    name: str
    width: int
    form: str | None  # of its numbers, or None for text


def table_lines(table: Spool, width: int, passed: Collection[str], measures: Collection[str]) -> Iterator[str]:
    """The `measures` of a plain price may be left out, and so may `passed` columns, which get room last."""
    names = [name for name in table.schema if name in table.filled and name not in _BENEATH]
    passed = {f"input_{name}" if f"input_{name}" in table.schema else name for name in passed}
    if table.rows == 1:
        yield from _upright(next(piece for piece in table if len(piece)), names, width)
    elif names:
        first, *others = _measured(table, names, width)
        optional = {*passed, *(measures if "bond_floor" in names else ())} - {"dirty_price", "standard_error"}
        blocks = _blocks(others, width - first.width, passed, optional if table.rows > _SHORT_TABLE else ())
        for place, block in enumerate(blocks):
            yield from [""] * (place > 0)
            yield from _across(table, [first, *block])
        shown = {column.name for block in blocks for column in block}
        if left_out := [printable(column.name) for column in others if column.name not in shown]:
            yield ""
            yield from _wrapped(f"Also in --format csv, json or xlsx: {', '.join(left_out)}", width)
    for title, column in (("Notes", "notes"), ("Not valued", "error")):
        if column in table.filled:
            yield from ("", f"{title}:", *_messages(table, column, width))


def number_form(name: str, numbers: pl.Series) -> str:
    """A format that gives a typical number of the column about four significant digits."""
    if numbers.dtype.is_float() and (name in _FIXED or name.endswith("_pnl")):  # parts that should be read as a sum
        return _FIXED.get(name, "z.2f")
    sizes = numbers.cast(pl.Float64).abs()
    sizes = sizes.filter(sizes.is_finite() & (sizes > 0))
    if not numbers.dtype.is_float() or sizes.is_empty():
        return ".0f"
    typical: Any = sizes.quantile(0.75, "higher")
    if not 1e-6 <= typical < 1e12:
        return "z.3e"
    if _IN_POINTS.fullmatch(name):
        return "z.3f"
    decimals = min(max(3 - math.floor(math.log10(typical)), 2), 8)
    enough = (places for places in range(decimals) if (sizes.round(places) == sizes).all())
    return f"z.{next(enough, decimals)}f"


def _upright(row: pl.DataFrame, names: Sequence[str], width: int) -> Iterator[str]:
    labels = [printable(name) for name in names]
    indent = max(map(cell_len, labels), default=0) + len(_GAP)
    forms = {name: number_form(name, row[name]) for name in names if row[name].dtype.is_numeric()}
    numbers = {name: format(row[name][0], form) for name, form in forms.items()}
    whole = max((len(text.partition(".")[0]) for text in numbers.values()), default=0)
    for name, label in zip(names, labels, strict=True):
        if name in numbers:
            text = " " * (whole - len(numbers[name].partition(".")[0])) + numbers[name]
        else:
            text = _cut(printable(str(row[name][0])), max(width - indent, 10))
        yield set_cell_size(label, indent) + text


def _measured(table: Spool, names: Sequence[str], width: int) -> list[_Column]:
    widths = {name: cell_len(printable(name)) for name in names}
    samples: dict[str, list[pl.Series]] = {name: [] for name in names if table.schema[name].is_numeric()}
    for piece in table:
        for name in names:
            cells = piece[name].drop_nulls()
            if name in samples and len(cells):
                samples[name] += [cells.gather_every(len(cells) // 509 + 1), cells.top_k(1), cells.bottom_k(1)]
            elif widths[name] < _TEXT_WIDTH and len(cells):
                longest = max(cell_len(printable(str(cell))) for cell in cells.unique())
                widths[name] = max(widths[name], min(longest, _TEXT_WIDTH, width // 2 - 1))
    columns = []
    for name in names:
        form = None
        if name in samples:
            sample = pl.concat(samples[name])
            form = number_form(name, sample)
            widths[name] = max(widths[name], *(len(format(number, form)) for number in sample))
        columns.append(_Column(name, widths[name], form))
    return columns


def _blocks(
    others: list[_Column], room: int, passed: Collection[str], optional: Collection[str]
) -> list[list[_Column]]:
    """The columns of each table to print, with those of `optional` that need no further table."""

    def rank(column: _Column) -> int:
        if column.name in _MAIN:
            return _MAIN.index(column.name)
        return len(_MAIN) + (column.name in passed)

    def fits(block: list[_Column], column: _Column) -> bool:
        return sum(len(_GAP) + each.width for each in (*block, column)) <= room

    def packed(columns: list[_Column]) -> list[list[_Column]]:
        blocks: list[list[_Column]] = [[]]
        for column in columns:
            if blocks[-1] and not fits(blocks[-1], column):
                blocks.append([])
            blocks[-1].append(column)
        return blocks

    chosen = [column for column in others if column.name not in optional]
    count = len(packed(chosen))
    for candidate in sorted((column for column in others if column.name in optional), key=rank):
        trial = [column for column in others if column in chosen or column == candidate]
        if len(packed(trial)) <= count:
            chosen = trial
    return packed(chosen)


def _across(table: Spool, columns: list[_Column]) -> Iterator[str]:
    def cells(column: _Column, values: list[Any]) -> list[str]:
        if column.form is None:
            texts = ("" if value is None else printable(str(value)) for value in values)
            return [set_cell_size(_cut(text, column.width), column.width) for text in texts]
        return [("" if value is None else format(value, column.form)).rjust(column.width) for value in values]

    def title(column: _Column) -> str:
        name = printable(column.name)
        padding = " " * (column.width - cell_len(name))
        return name + padding if column.form is None else padding + name

    yield _GAP.join(map(title, columns)).rstrip()
    yield _GAP.join("-" * column.width for column in columns)
    for piece in table:
        rows = zip(*(cells(column, piece[column.name].to_list()) for column in columns), strict=True)
        errors = piece["error"].to_list() if "error" in piece else [None] * len(piece)
        for row, error in zip(rows, errors, strict=True):
            yield f"{row[0]}{_GAP}error" if error else _GAP.join(row).rstrip()


def _messages(table: Spool, column: str, width: int) -> Iterator[str]:
    """Each message once, with the rows that have it."""
    groups: dict[str, tuple[int, list[str]]] = {}
    beyond = 0
    for piece in table:
        rows = piece.select(name=pl.first().cast(pl.String), message=column).drop_nulls("message")
        listed = rows.group_by("message", maintain_order=True).agg(pl.len(), pl.col("name").head(_MOST_NAMES))
        for text, count, names in listed.iter_rows():
            for message in text.split("; ") if column == "notes" else [text]:
                if message in groups or len(groups) < _MOST_MESSAGES:
                    so_far, earlier = groups.get(message, (0, []))
                    groups[message] = (so_far + count, (earlier + names)[:_MOST_NAMES])
                else:
                    beyond += count
    for message, (count, names) in groups.items():
        more = f" and {count - len(names):,} more rows" if count > len(names) else ""
        whose = (
            "" if table.rows == 1 else f"{', '.join(_cut(str(n), _TEXT_WIDTH) for n in dict.fromkeys(names))}{more}: "
        )
        yield from _wrapped(f"- {printable(whose + message)}", width)
    if beyond:
        yield f"- and {beyond:,} more, in the {column} column of --format csv"


def _wrapped(text: str, width: int) -> list[str]:
    wide_characters = cell_len(text) - len(text)
    return textwrap.wrap(text, max(width - wide_characters, width // 2), subsequent_indent="  ")


def _cut(text: str, width: int) -> str:
    return text if cell_len(text) <= width else set_cell_size(text, width - 1) + "…"
